"""One pair of genes, cell by cell."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels.layout import NO_SINKS
from .._typing import Array, Seed
from ._arrays import pair_sample
from ._estimator import Estimator
from ._sample import Sample, sort_genes, stratum_order
from ._seeds import base_seed
from ._tile import Tile
from ._tiling import Pairs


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


def pair_tile(sample: Sample, estimator: Estimator) -> Tile:
    """The first two genes, on the kernel that can report each cell's score."""
    kernel = "adaptive" if estimator.window == "adaptive" else "sweep"
    kernel = kernel if estimator.min_expression is None else "expressed"
    pairs = Pairs.listed(np.array([0]), np.array([1]))
    return pairs.tile(sort_genes(sample, estimator), kernel if estimator.is_local else "measure")[0]


def cell_scores(tile: Tile, shuffle: int = 0) -> Array:
    """r or S for the cells of a one-pair tile, in the tile's order."""
    scores = np.zeros((1, tile.genes.n_cells))
    tile.count(np.zeros(1), np.array([shuffle]), NO_SINKS._replace(scores=scores))
    return scores[0]


def gap_scale(tile: Tile) -> float:
    """r / T, or 0 for a pair with no bandwidth."""
    n, area = tile.extent()
    return float(2 * np.sqrt(n[0] * area[0]))


def local_result(sample: Sample, estimator: Estimator) -> AldgResult:
    """For avgCSN, `gaps` holds S and `threshold` the limit on S."""
    tile, position = pair_tile(sample, estimator), stratum_order(sample)[0]
    level, edges = tile.levels(), np.zeros((1, sample.n_cells), np.uint8)
    tile.count(level, sinks=NO_SINKS._replace(edges=edges))
    scale = gap_scale(tile) if estimator.method == "aldg" else 1.0
    if isinstance(estimator.threshold, str):
        threshold = float(level[0] / scale) if scale else np.nan
    else:
        threshold = float(estimator.threshold)
    gaps = cell_scores(tile)[position] / (scale or 1.0)
    return AldgResult(float(edges.mean()), threshold, gaps, edges[0, position].astype(bool))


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
    estimator = Estimator("aldg", threshold, bandwidth, min_expression, rng=base_seed(rng))
    return local_result(pair_sample(x, y, estimator, strata, names), estimator)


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
    estimator = Estimator("avgcsn", bandwidth=bandwidth, min_expression=min_expression, window=window, alpha=alpha)
    result = local_result(pair_sample(x, y, estimator, strata, None), estimator)
    return CsnResult(result.statistic, result.gaps, result.edges)
