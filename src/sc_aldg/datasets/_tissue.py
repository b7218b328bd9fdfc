"""Simulated counts of a tissue section, in which each cell holds some RNA of other cell types."""

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._messages import check_count, check_number
from .._typing import Seed

_CELL_TYPES = ("A", "B", "C")
_MARKERS_PER_TYPE = 10
_PROGRAMME_GENES = 10
_SHARED_GENES = 60
_MARKER_RATE = 8  # mean counts in a cell of its type; the other genes have about 2
_PROGRAMME_SD = 0.6  # of the programme's effect on a gene's log rate
_SHARED_GENE_SD = 0.25  # of a shared gene's log level between cell types
_DEPTH_SD = 0.3


def tissue_section(n_cells: int = 300, *, spill_over: float = 0.1, rng: Seed = 0) -> AnnData:
    """Simulate a small panel of genes in three cell types, whose RNA spills into each other's cells.

    The types A, B and C each have ten markers, such as ``A1``, that the others do not express. All have one true
    module, ``PROG1`` to ``PROG10``, and sixty more genes that are independent.

    Parameters
    ----------
    n_cells
        Of each type.
    spill_over
        How much RNA a cell gets from each other type on average, relative to its own. It varies between cells.
    rng
        Seed.

    Returns
    -------
    Log-normalised values, with ``layers["counts"]`` and ``obs["cell_type"]``.

    Examples
    --------
    >>> import sc_aldg
    >>> sc_aldg.datasets.tissue_section(100).shape
    (300, 100)
    """
    check_count("n_cells", n_cells)
    check_number("spill_over", spill_over, 0)
    generator = np.random.default_rng(rng)
    n_types = len(_CELL_TYPES)
    cell_type = np.repeat(np.arange(n_types), n_cells)

    # Types x genes: markers, then the programme, then the other genes
    markers = _MARKER_RATE * np.repeat(np.eye(n_types), _MARKERS_PER_TYPE, axis=1)
    programme = np.full((n_types, _PROGRAMME_GENES), 2.0)
    shared = 2 * np.exp(generator.normal(0, _SHARED_GENE_SD, (n_types, _SHARED_GENES)))
    type_rates = np.hstack([markers, programme, shared])
    names = [f"{name}{number}" for name in _CELL_TYPES for number in range(1, _MARKERS_PER_TYPE + 1)]
    names += [f"PROG{number}" for number in range(1, _PROGRAMME_GENES + 1)]
    names += [f"GENE{number}" for number in range(1, _SHARED_GENES + 1)]

    own_rates = type_rates[cell_type]
    is_in_programme = np.char.startswith(names, "PROG")
    own_rates[:, is_in_programme] *= np.exp(generator.normal(0, _PROGRAMME_SD, (len(cell_type), 1)))
    spilled = generator.exponential(spill_over, (len(cell_type), n_types))  # cells x types
    spilled[np.arange(len(cell_type)), cell_type] = 0
    depth = np.exp(generator.normal(0, _DEPTH_SD, (len(cell_type), 1)))
    counts = generator.poisson(depth * (own_rates + spilled @ type_rates))

    totals = counts.sum(axis=1, keepdims=True)
    values = np.log1p(counts / totals * np.median(totals))
    obs = pd.DataFrame(
        {"cell_type": pd.Categorical.from_codes(cell_type, _CELL_TYPES)},
        index=[f"cell{number}" for number in range(len(cell_type))],
    )
    return AnnData(
        sparse.csr_matrix(values, dtype=np.float32),
        obs=obs,
        var=pd.DataFrame(index=names),
        layers={"counts": sparse.csr_matrix(counts, dtype=np.float32)},
        uns={"log1p": {}},
    )
