"""Test all pairs of a group in tiles, and keep the edges that pass a false discovery rate."""

from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._counts.adjustment import FEWEST_FREE_CELLS
from .._fdr import benjamini_hochberg_among
from .._run.runner import Job, Runner
from .._typing import Array
from .features import fit_blocks
from .group import NetworkGroup
from .pair_weights import PairWeights, gene_factors, largest_passing, over_weight
from .terms import Evidence, PairTile

SHAPES = ("rising", "falling", "non-monotone")
RISING, FALLING, NON_MONOTONE = range(3)
CLEAR_TREND = 3  # in z
EXPECTED_EDGES = 1_000_000  # with more than this, the tiles are gone through a second time
WEAKEST = 1e-6  # the strength of a pair with no evidence at all
_TINY = np.finfo(float).tiny
_EVEN_SHARES = [tenths / 10 for tenths in range(1, 11)]
_USUAL_FDR, _KEPT, _FEWEST_PLAIN = 0.05, 0.992, 10
MANY_CELLS, _MANY_FEATURES = 1000, 2.5  # with fewer, or fewer for each gene, the exact terms are the dear part
_NOTABLE_PAIRS = 10_000  # by chance, among those whose p-values choose the even share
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
    weight: Array


def find_edges(
    group: NetworkGroup,
    runner: Runner,
    *,
    fdr: float,
    tested: Array,
    anchors: Array | None = None,
    weighted: bool = False,
) -> Edges:
    """Among the genes that the mask `tested` marks."""
    adjustment, place = group.adjustment.by_level()
    values = sparse.csc_matrix(
        (group.values.data, place[group.values.indices], group.values.indptr), group.values.shape
    )
    n_cells, n_genes = values.shape
    tested = tested & (adjustment.freedom >= FEWEST_FREE_CELLS)
    leading = tested if anchors is None else tested & np.isin(np.arange(n_genes), anchors)
    factors = gene_factors(group.signal, leading, tested) if weighted else np.ones(n_genes)
    order = np.argsort(-factors, kind="stable")  # so that whole tiles have a low weight, and little to compute
    rows, others = (
        fit_blocks(values, order[mask[order]], adjustment, runner.part(0.1 * mask.mean()))
        for mask in (leading, tested & ~leading)
    )
    blocks = [*combinations_with_replacement(rows, 2), *product(rows, others)]
    tiles = [PairTile(left, right, left is right, adjustment.basis, group.shares) for left, right in blocks]
    n_rows = int(leading.sum())
    n_pairs = n_rows * int(tested.sum()) - n_rows * (n_rows + 1) // 2
    weights = PairWeights(factors, _EVEN_SHARES[0] if weighted else 1)
    notable = float(np.clip(_NOTABLE_PAIRS / max(n_pairs, 1), 0.1 * _USUAL_FDR, _USUAL_FDR)) * weighted
    # The even share may rise, and light pairs' weights with it, up to 1. A large group allows for that at once.
    n_features = sum(block.rows.shape[1] for block in rows + others)
    is_final = fdr >= 1 or (n_cells >= MANY_CELLS and n_features >= _MANY_FEATURES * tested.sum())
    evidence = _candidates(tiles, weights._replace(least=float(is_final)), n_pairs, fdr, notable, runner.part(0.9))
    even = _even_share(evidence.take(np.exp(evidence.log_pval) <= notable), factors, n_pairs) if weighted else 1
    if even > weights.even and not is_final:  # pairs that were passed over may pass now
        evidence = _candidates(tiles, PairWeights(factors, even), n_pairs, fdr, 0, runner.extra(0.9))
    return _decide(evidence, PairWeights(factors, even), n_pairs, n_cells, fdr)


def _even_share(notable: Evidence, factors: Array, n_pairs: int) -> float:
    """The least that keeps nearly all edges of the plain rule. It is chosen at one level, so that levels nest."""

    def passing(even: float) -> Array:
        return _adjusted(notable, PairWeights(factors, even), n_pairs) <= _USUAL_FDR

    plain = passing(1)
    if plain.sum() < _FEWEST_PLAIN:  # or independent genes would get two chances of an edge
        return _EVEN_SHARES[0]
    return next(even for even in _EVEN_SHARES if passing(even)[plain].mean() >= _KEPT)


def _candidates(
    tiles: list[PairTile], weights: PairWeights, n_pairs: int, fdr: float, notable: float, runner: Runner
) -> Evidence:
    """Every pair that could pass or has a `notable` p-value, and few others, so that memory follows the edges."""
    cut = fdr if fdr >= 1 else fdr * min(EXPECTED_EDGES / max(n_pairs, 1), 1)
    while True:
        parts = []
        counts = np.zeros(len(_STEPS), np.int64)
        jobs = (Job((tile, weights, fdr, cut, notable), None, 1 / len(tiles)) for tile in tiles)
        for _, (part, by_step) in runner.run(_screen, jobs):
            parts.append(part)
            counts += by_step
        # Benjamini-Hochberg can end inside a step only if the pairs up to its top would do for its bottom
        reachable = np.flatnonzero(np.cumsum(counts)[1:] >= n_pairs * _STEPS[:-1])
        needed = fdr * _STEPS[reachable.max(initial=-1) + 1]
        if needed <= cut:
            return Evidence.join(parts)
        cut, runner = needed, runner.extra(1)


def _screen(tile: PairTile, weights: PairWeights, fdr: float, cut: float, notable: float) -> tuple[Evidence, Array]:
    heaviest = weights.of(*(block.genes[weights.factors[block.genes].argmax()] for block in (tile.left, tile.right)))
    evidence = tile.evidence(max(largest_passing(fdr, float(heaviest)), notable))
    pval = np.exp(np.minimum(evidence.log_first, evidence.log_higher))
    least = np.minimum(over_weight(pval, weights.of(evidence.first, evidence.second)), 1)
    steps = np.searchsorted(fdr * _STEPS, least[least <= fdr])
    return evidence.take((least <= cut) | (np.exp(evidence.log_pval) <= notable)), np.bincount(
        steps, minlength=len(_STEPS)
    )


def _is_monotone(evidence: Evidence) -> Array:
    return np.asarray((np.abs(evidence.z) >= CLEAR_TREND) | (evidence.log_first <= evidence.log_rest))


def _adjusted(evidence: Evidence, weights: PairWeights, n_pairs: int) -> Array:
    pval, weight = np.maximum(np.exp(evidence.log_pval), _TINY), weights.of(evidence.first, evidence.second)
    adjusted = np.maximum(benjamini_hochberg_among(over_weight(pval, weight), n_pairs), pval)
    # False edges would gather in this class, which the many monotone ones let in, so it must pass alone too
    trendless = ~_is_monotone(evidence)
    alone = benjamini_hochberg_among(over_weight(np.exp(evidence.log_higher), weight)[trendless], n_pairs)
    adjusted[trendless] = np.maximum(adjusted[trendless], alone)
    return np.asarray(adjusted)


def _decide(evidence: Evidence, weights: PairWeights, n_pairs: int, n_cells: int, fdr: float) -> Edges:
    log_pval, adjusted = evidence.log_pval, _adjusted(evidence, weights, n_pairs)
    first, second = np.sort([evidence.first, evidence.second], axis=0)
    kept = np.flatnonzero(adjusted <= fdr)
    kept = kept[np.lexsort((second[kept], first[kept], log_pval[kept]))]
    surprise = -2 * log_pval[kept]
    return Edges(
        first=first[kept],
        second=second[kept],
        strength=np.maximum(np.sqrt(surprise / (n_cells + surprise)), WEAKEST),
        shape=np.where(_is_monotone(evidence), np.where(evidence.trend > 0, RISING, FALLING), NON_MONOTONE)[kept],
        trend=evidence.trend[kept],
        pval=np.maximum(np.exp(log_pval[kept]), _TINY),
        pval_adj=adjusted[kept],
        weight=weights.of(first[kept], second[kept]),
    )
