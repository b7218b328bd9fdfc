"""Test all pairs of a group in tiles, and keep the edges that pass a false discovery rate."""

from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from .._engine.runner import Job, Runner
from .._typing import Array
from .adjustment import FEWEST_FREE_CELLS
from .features import fit_blocks
from .group import NetworkGroup
from .terms import Evidence, PairTile

SHAPES = ("rising", "falling", "non-monotone")
RISING, FALLING, NON_MONOTONE = range(3)
CLEAR_TREND = 3  # in z
EXPECTED_EDGES = 1_000_000  # with more than this, the tiles are gone through a second time
WEAKEST = 1e-6  # the strength of a pair with no evidence at all
_STEPS = 10.0 ** np.linspace(-12, 0, 241)  # as shares of the level, for counting the pairs that are not kept


class Edges(NamedTuple):
    """One item for each supported edge, strongest first."""

    first: Array
    second: Array
    strength: Array
    shape: Array  # positions in `SHAPES`
    trend: Array
    pval: Array
    pval_adj: Array


def find_edges(
    group: NetworkGroup, runner: Runner, *, fdr: float, tested: Array, anchors: Array | None = None
) -> Edges:
    """Among the genes that the mask `tested` marks."""
    values, adjustment = group.values, group.adjustment
    n_cells, n_genes = values.shape
    genes = np.flatnonzero(tested) if adjustment.freedom >= FEWEST_FREE_CELLS else np.zeros(0, int)
    leading = np.isin(genes, genes if anchors is None else anchors)
    rows = fit_blocks(values, genes[leading], adjustment, runner.part(0.1 * leading.sum() / n_genes))
    others = fit_blocks(values, genes[~leading], adjustment, runner.part(0.1 * (~leading).sum() / n_genes))
    blocks = [*combinations_with_replacement(rows, 2), *product(rows, others)]
    tiles = [PairTile(left, right, left is right, adjustment.basis, group.shares) for left, right in blocks]
    n_rows = int(leading.sum())
    n_pairs = n_rows * (n_rows - 1) // 2 + n_rows * (len(genes) - n_rows)
    return _decide(_candidates(tiles, n_pairs, fdr, runner.part(0.9)), n_pairs, n_cells, fdr)


def _candidates(tiles: list[PairTile], n_pairs: int, fdr: float, runner: Runner) -> Evidence:
    """Every pair that could pass, and few others, so that memory follows the edges."""
    cut = fdr if fdr >= 1 else fdr * min(EXPECTED_EDGES / max(n_pairs, 1), 1)
    while True:
        parts = []
        counts = np.zeros(len(_STEPS), np.int64)
        jobs = (Job((tile, fdr, cut), None, 1 / len(tiles)) for tile in tiles)
        for _, (part, by_step) in runner.run(_screen, jobs):
            parts.append(part)
            counts += by_step
        # Benjamini-Hochberg can end inside a step only if the pairs up to its top would do for its bottom
        reachable = np.flatnonzero(np.cumsum(counts)[1:] >= n_pairs * _STEPS[:-1])
        needed = fdr * _STEPS[reachable.max(initial=-1) + 1]
        if needed <= cut:
            return Evidence.join(parts)
        cut = needed


def _screen(tile: PairTile, fdr: float, cut: float) -> tuple[Evidence, Array]:
    evidence = tile.evidence(fdr)
    least = np.exp(np.minimum(np.minimum(evidence.log_first, evidence.log_higher), np.log(fdr)))
    steps = np.minimum(np.searchsorted(fdr * _STEPS, least), len(_STEPS) - 1)
    return evidence if cut >= fdr else evidence.take(least <= cut), np.bincount(steps, minlength=len(_STEPS))


def _decide(evidence: Evidence, n_pairs: int, n_cells: int, fdr: float) -> Edges:
    log_pval = evidence.log_pval
    monotone = (np.abs(evidence.z) >= CLEAR_TREND) | (evidence.log_first <= evidence.log_rest)
    pval = np.maximum(np.exp(log_pval), np.finfo(float).tiny)
    adjusted = benjamini_hochberg_among(pval, n_pairs)
    # False edges would gather in this class, which the many monotone ones let in, so it must pass alone too
    alone = benjamini_hochberg_among(np.exp(evidence.log_higher[~monotone]), n_pairs)
    adjusted[~monotone] = np.maximum(adjusted[~monotone], alone)

    kept = np.flatnonzero(adjusted <= fdr)
    kept = kept[np.lexsort((evidence.second[kept], evidence.first[kept], log_pval[kept]))]
    surprise = -2 * log_pval[kept]
    return Edges(
        first=evidence.first[kept],
        second=evidence.second[kept],
        strength=np.maximum(np.sqrt(surprise / (n_cells + surprise)), WEAKEST),
        shape=np.where(monotone, np.where(evidence.trend > 0, RISING, FALLING), NON_MONOTONE)[kept],
        trend=evidence.trend[kept],
        pval=pval[kept],
        pval_adj=adjusted[kept],
    )


def benjamini_hochberg_among(smallest: Array, n_tests: int) -> Array:
    """Adjust the smallest of `n_tests` p-values. Those that pass a level are exact if all that pass it are here."""
    order = np.argsort(smallest)
    adjusted = np.empty(len(order))
    adjusted[order[::-1]] = np.minimum.accumulate((smallest[order] * n_tests / np.arange(1, len(order) + 1))[::-1])
    return np.minimum(adjusted, 1)
