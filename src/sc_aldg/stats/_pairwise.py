"""Any measure, for one pair or for all pairs of a plain matrix."""

from collections.abc import Sequence
from typing import Any

from .._typing import Array, Seed
from ._arrays import matrix_sample, pair_sample
from ._cost import matrix_bytes, matrix_seconds
from ._estimator import Estimator
from ._limits import check_size
from ._matrix import score_matrix
from ._runner import count_workers, open_runner
from ._sample import Sample
from ._seeds import base_seed


def check_sample_size(sample: Sample, estimator: Estimator, workers: int, repeats: int = 1) -> None:
    n_cells, n_genes = sample.values.shape
    density = sample.values.nnz / max(n_cells * n_genes, 1)
    check_size(
        f"{estimator.method} on {n_genes:,} genes x {n_cells:,} cells",
        repeats * matrix_seconds(estimator, n_cells, n_genes, n_genes, density) / workers,
        matrix_bytes(n_cells, n_genes, n_genes, density, 0),
        "Pass fewer genes or cells",
    )


def pairwise(
    X: Any,
    method: str = "aldg",
    *,
    threshold: str | float = "uniform_error",
    bandwidth: float = 1.0,
    min_expression: float | None = None,
    window: str = "bandwidth",
    alpha: float | str = 0.01,
    strata: Any = None,
    names: Sequence[str] | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: Any = None,
    allow_large: bool = False,
) -> Array:
    """Score all pairs of columns.

    Parameters
    ----------
    X
        Cells x genes: an array, a sparse matrix or a DataFrame, whose columns name the genes.
    method
        ``"aldg"``, ``"avgcsn"``, ``"pearson"``, ``"spearman"``, ``"kendall"``, ``"taustar"``, ``"dcor"``,
        ``"hsic"``, ``"hoeffding"``, ``"hhg"``, ``"mic"`` or ``"mrank"``.
    threshold, bandwidth, min_expression, strata, names, rng
        As in :func:`aldg`.
    window, alpha
        As in :func:`csn`.
    n_jobs, client, allow_large
        As in :func:`sc_aldg.tl.coexpression`.

    Returns
    -------
    A symmetric genes x genes array. Its diagonal, and the scores of a constant gene, are 0.

    Examples
    --------
    >>> import numpy as np, sc_aldg
    >>> X = np.random.default_rng(0).normal(size=(200, 3))
    >>> sc_aldg.stats.pairwise(X).shape
    (3, 3)
    """
    estimator = Estimator(method, threshold, bandwidth, min_expression, window, alpha, base_seed(rng))
    sample = matrix_sample(X, estimator, strata, names)
    if not allow_large:
        check_sample_size(sample, estimator, count_workers(n_jobs, client))
    with open_runner(n_jobs, client, method) as runner:
        return score_matrix(sample, estimator, runner)


def dependence(
    x: Any,
    y: Any,
    method: str = "aldg",
    *,
    strata: Any = None,
    names: Sequence[str] | None = None,
    rng: Seed = 0,
    allow_large: bool = False,
    **settings: Any,
) -> float:
    """One measure of the dependence of two genes; 0 if either is constant.

    Parameters
    ----------
    x, y
        One value per cell each.
    method, strata, names, rng, allow_large
        As in :func:`pairwise`.
    **settings
        ``threshold``, ``bandwidth``, ``min_expression``, ``window`` or ``alpha``, where the method has them.

    Returns
    -------
    The score.

    Examples
    --------
    >>> import sc_aldg
    >>> round(sc_aldg.stats.dependence([1, 2, 3, 4], [1, 3, 2, 4], "spearman"), 3)
    0.8
    """
    estimator = Estimator(method, rng=base_seed(rng), **settings)
    sample = pair_sample(x, y, estimator, strata, names)
    if not allow_large:
        check_sample_size(sample, estimator, 1)
    return float(score_matrix(sample, estimator)[0, 1])
