"""Any measure, for one pair or for all pairs of a plain matrix."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from .._aldg.methods.registry import make_method
from .._aldg.scores import score_matrix
from .._run.limits import check_scoring_size
from .._run.runner import count_workers, open_runner
from .._typing import Array, Seed
from ._arrays import checked_matrix, checked_pair

if TYPE_CHECKING:
    from distributed import Client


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
    client: "Client | None" = None,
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
    scorer = make_method(
        method,
        threshold=threshold,
        bandwidth=bandwidth,
        min_expression=min_expression,
        window=window,
        alpha=alpha,
        rng=rng,
    )
    expr = checked_matrix(X, scorer, strata, names)
    if not allow_large:
        check_scoring_size(expr, scorer, count_workers(n_jobs, client))
    with open_runner(n_jobs, client, method) as runner:
        return score_matrix(expr, scorer, runner)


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
    scorer = make_method(method, rng=rng, **settings)
    expr = checked_pair(x, y, scorer, strata, names)
    if not allow_large:
        check_scoring_size(expr, scorer, workers=1)
    return float(score_matrix(expr, scorer)[0, 1])
