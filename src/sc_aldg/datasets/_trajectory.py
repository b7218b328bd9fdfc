"""Simulated counts along a trajectory, in which ties form and break while the genes' means move."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.special import expit

from .._messages import check_count, check_number
from .._typing import Array, Seed

_PROGRAMME_GENES = 10
_MOVING_GENES = 50
_FLAT_GENES = 100
_PROGRAMME_SD = 0.5  # of a programme's effect on a gene's log rate
_SWITCH_WIDTH = 0.015  # of the time that a tie takes to form or break
_DEPTH_SD = 0.3


def trajectory(n_cells: int = 2000, *, time_error: float = 0.01, rng: Seed = 0) -> AnnData:
    """Simulate 200 genes along a pseudotime from 0 to 1.

    Five sets of ten genes are tied. ``EARLY1`` to ``EARLY10`` are so until 0.4, ``MIDDLE`` from 0.35 to 0.65, ``LATE``
    from 0.6, and ``STEADY`` throughout. So is ``FLIP``, but its second half turns against its first at 0.5. Fifty
    ``MOVING`` genes rise and fall with no tie, and a hundred ``FLAT`` ones do nothing.

    Parameters
    ----------
    n_cells
        Spread evenly along the time.
    time_error
        The standard deviation of the error with which the time is read.
    rng
        Seed.

    Returns
    -------
    Log-normalised values, with ``layers["counts"]``, ``obs["pseudotime"]``, and an arc in ``obsm["X_umap"]``.

    Examples
    --------
    >>> import sc_aldg
    >>> sc_aldg.datasets.trajectory(300).shape
    (300, 200)
    """
    check_count("n_cells", n_cells)
    check_number("time_error", time_error, 0)
    generator = np.random.default_rng(rng)
    time = generator.random((n_cells, 1))

    def after(moment: float) -> Array:
        """Return cells x 1: near 0 before this moment, and near 1 after it."""
        return np.asarray(expit((time - moment) / _SWITCH_WIDTH))

    # Cells x genes, or cells x 1 for all genes alike: how far a gene follows its set's state
    is_turning = np.arange(_PROGRAMME_GENES) >= _PROGRAMME_GENES / 2
    loadings = {
        "EARLY": 1 - after(0.4),
        "MIDDLE": after(0.35) - after(0.65),
        "LATE": after(0.6),
        "FLIP": np.where(is_turning, 1 - 2 * after(0.5), 1),
        "STEADY": np.ones((n_cells, 1)),
    }
    log_rates = {}
    for name, loading in loadings.items():
        effect = _PROGRAMME_SD * loading * np.ones(_PROGRAMME_GENES)
        state = generator.normal(size=(n_cells, 1))
        log_rates[name] = np.log(4) + effect * state - effect**2 / 2  # the last term keeps the mean level
    peaks = generator.random(_MOVING_GENES)
    log_rates["MOVING"] = 2.5 * np.exp(-np.square((time - peaks) / 0.3))
    log_rates["FLAT"] = np.tile(generator.normal(1, 0.5, _FLAT_GENES), (n_cells, 1))

    depth = np.exp(generator.normal(0, _DEPTH_SD, (n_cells, 1)))
    counts = generator.poisson(depth * np.exp(np.hstack(list(log_rates.values()))))
    totals = counts.sum(axis=1, keepdims=True)
    names = [f"{name}{number + 1}" for name, rates in log_rates.items() for number in range(rates.shape[1])]
    pseudotime = time[:, 0] + generator.normal(0, time_error, n_cells)
    arc = np.hstack([-np.cos(np.pi * time), np.sin(np.pi * time)])
    return AnnData(
        sparse.csr_matrix(np.log1p(counts / totals * np.median(totals)), dtype=np.float32),
        obs=pd.DataFrame({"pseudotime": pseudotime}, index=[f"cell{number}" for number in range(n_cells)]),
        var=pd.DataFrame(index=names),
        obsm={"X_umap": arc + generator.normal(0, 0.08, arc.shape)},
        layers={"counts": sparse.csr_matrix(counts, dtype=np.float32)},
        uns={"log1p": {}},
    )
