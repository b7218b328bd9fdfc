"""One pair of genes, cell by cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._aldg.methods.aldg import Aldg
from .._aldg.methods.avgcsn import AvgCsn
from .._aldg.pair import cell_result
from .._run.seeds import base_seed
from .._typing import Array, Seed
from ._arrays import checked_pair


@dataclass(frozen=True)
class AldgResult:
    """What :func:`aldg` returns.

    Attributes
    ----------
    statistic
        The share of cells with an edge.
    threshold
        The threshold t; NaN for a rule when the pair has no bandwidth to scale it by.
    gaps
        The local density gap T of each cell.
    edges
        Whether each cell's gap exceeds the threshold.
    """

    statistic: float
    threshold: float
    gaps: Array
    edges: Array


@dataclass(frozen=True)
class CsnResult:
    """What :func:`csn` returns.

    Attributes
    ----------
    statistic
        avgCSN, the share of cells with an edge.
    scores
        The local test statistic S of each cell.
    edges
        Whether each cell has the edge.
    """

    statistic: float
    scores: Array
    edges: Array


def aldg(
    x: Any,
    y: Any,
    *,
    threshold: str | float = "uniform_error",
    bandwidth: float = 1.0,
    min_expression: float | None = None,
    strata: Any = None,
    names: Sequence[str] | None = None,
    rng: Seed = 0,
) -> AldgResult:
    """The averaged Local Density Gap of two genes.

    Parameters
    ----------
    x, y
        One value per cell each.
    threshold
        ``"uniform_error"``, ``"asymptotic_norm"``, ``"paper"``, ``"inflection_point"``,
        ``"local_test"``, or t itself.
    bandwidth
        Multiplies the windows' half-width, sd * n^(-1/6).
    min_expression
        Use only the cells in which both genes exceed this. The score is still a share of all cells.
    strata
        A label per cell. Dependence that the strata explain does not count; see :func:`make_strata`.
    names
        The two genes' names, which seed their shuffles: pass them, or named Series, to get the
        score of :func:`sc_aldg.tl.coexpression`. Unnamed genes are seeded by their own windows.
    rng
        Seed of the shuffles.

    Returns
    -------
    The score, the threshold, and each cell's gap and edge.

    Examples
    --------
    >>> import numpy as np, sc_aldg
    >>> x = np.linspace(-1, 1, 500)
    >>> sc_aldg.stats.aldg(x, x**2).statistic > 0.9
    True
    """
    method = Aldg(threshold=threshold, bandwidth=bandwidth, min_expression=min_expression, rng=base_seed(rng))
    result = cell_result(checked_pair(x, y, method, strata, names), method)
    return AldgResult(result.score, result.threshold, result.values, result.edges)


def csn(
    x: Any,
    y: Any,
    *,
    window: str = "bandwidth",
    alpha: float | str = 0.01,
    bandwidth: float = 1.0,
    min_expression: float | None = None,
    strata: Any = None,
) -> CsnResult:
    """The cell-specific test of two genes in every cell, and its average, avgCSN.

    Parameters
    ----------
    x, y
        One value per cell each.
    window
        ``"bandwidth"`` (aLDG's), ``"quantile"`` (Dai et al.) or ``"adaptive"`` (locCSN). The last two
        give an edge only to cells that express both genes.
    alpha
        Level of each cell's one-sided test, or ``"1/n"`` for one over the number of cells.
    bandwidth, min_expression
        As in :func:`aldg`, for the bandwidth window only.
    strata
        A label per cell, for the Mantel-Haenszel form of the test.

    Returns
    -------
    The share of cells with an edge, and each cell's statistic and edge.

    Examples
    --------
    >>> import numpy as np, sc_aldg
    >>> x = np.linspace(1, 2, 200)
    >>> sc_aldg.stats.csn(x, x**2, window="quantile").statistic
    1.0
    """
    method = AvgCsn(bandwidth=bandwidth, min_expression=min_expression, window=window, alpha=alpha)
    result = cell_result(checked_pair(x, y, method, strata, None), method)
    return CsnResult(result.score, result.values, result.edges)
