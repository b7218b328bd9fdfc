"""Test all pairs of a group's genes in tiles, and keep the edges that pass a false discovery rate.

The rule is Benjamini-Hochberg on each pair's p-value over its weight (see `pair_weights`). There can be far too many
pairs to hold, so each tile hands back only its **candidates**: the pairs whose p-values are small enough to matter.
"""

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
from .pair_weights import PairWeights, count_pairs, gene_factors, largest_passing_pval, weighted_pval
from .terms import PairTests, PairTile

SHAPES = ("rising", "falling", "non-monotone")
RISING, FALLING, NON_MONOTONE = range(len(SHAPES))
CLEAR_TREND = 3  # a first term with this z makes an edge rising or falling, whatever its other terms are
EXPECTED_EDGES = 1_000_000  # if there are more, the tiles are computed a second time
_LEAST_STRENGTH = 1e-6  # so that a sparse matrix can hold a pair with a p-value of 1
_LEAST_PVAL = np.finfo(float).tiny

# Shares of the progress bar
_FITTING_SHARE = 0.1
_TESTING_SHARE = 0.9

# The choice of the even share, which is the part of the false discovery rate that all pairs get alike
_EVEN_SHARES = [tenths / 10 for tenths in range(1, 11)]
_USUAL_FDR = 0.05  # it is always chosen at this rate, so that a stricter `fdr` gives a subset of the edges
_KEPT_SHARE = 0.992  # of the unweighted rule's edges, that the weighted rule must keep
_FEWEST_UNWEIGHTED_EDGES = 10
_NOTABLE_PAIRS = 10_000  # the pairs that it is chosen on include about this many by chance

# From this size on, a second pass over the tiles costs more than computing some needless terms in the first
MANY_CELLS = 1000
_MANY_FEATURES = 2.5  # for each gene, on average

# The upper ends of the bins in which weighted p-values are counted, as shares of `fdr`
_BIN_TOPS = 10.0 ** np.linspace(-12, 0, 241)


class Edges(NamedTuple):
    """A group's edges. Each array has one item for each edge, with the strongest first."""

    first: Array  # the two genes, as columns of the group's values; `first` is the lower
    second: Array
    strength: Array
    shape: Array  # positions in `SHAPES`
    trend: Array  # the adjusted rank correlation
    pval: Array
    pval_adj: Array
    weight: Array  # the pair's weight in the false discovery rate


def find_edges(
    group: NetworkGroup,
    runner: Runner,
    *,
    fdr: float,
    tested: Array,
    anchors: Array | None = None,
    weighted: bool = False,
) -> Edges:
    """Return the pairs of genes that depend on each other, at the false discovery rate `fdr`.

    `tested` is a mask of the genes to test. With `anchors`, which are positions of genes, a pair must include one of
    them. With `weighted`, the rate is spent mostly on pairs of genes that have signal.
    """
    n_cells, n_genes = group.values.shape
    is_tested = tested & (group.adjustment.freedom >= FEWEST_FREE_CELLS)
    is_anchor = is_tested if anchors is None else is_tested & np.isin(np.arange(n_genes), anchors)
    n_pairs = count_pairs(int(is_anchor.sum()), int(is_tested.sum()))
    factors = gene_factors(group.signal, is_anchor, is_tested) if weighted else np.ones(n_genes)

    tiles, n_features = _make_tiles(group, is_anchor, is_tested, factors, runner.part(_FITTING_SHARE))

    if weighted:
        is_large = n_cells >= MANY_CELLS and n_features >= _MANY_FEATURES * is_tested.sum()
        candidates, weights = _weighted_candidates(tiles, factors, n_pairs, fdr, runner, one_pass=is_large or fdr >= 1)
    else:
        weights = PairWeights(factors, even_share=1)
        candidates = _candidates(tiles, weights, n_pairs, fdr, 0, runner.part(_TESTING_SHARE))
    return _passing_edges(candidates, weights, n_pairs, n_cells, fdr)


def _make_tiles(
    group: NetworkGroup, is_anchor: Array, is_tested: Array, factors: Array, runner: Runner
) -> tuple[list[PairTile], int]:
    """Return tiles that hold each pair of an anchor with a tested gene once, and the number of all their features."""
    # Features are made fastest when the cells of each donor stand side by side
    adjustment, new_place = group.adjustment.by_level()
    values = sparse.csc_matrix(
        (group.values.data, new_place[group.values.indices], group.values.indptr), group.values.shape
    )

    # Genes of like weight share a block, so that whole tiles have a low weight and few terms to compute
    genes = np.argsort(-factors, kind="stable")
    is_other = is_tested & ~is_anchor
    anchor_blocks = fit_blocks(values, genes[is_anchor[genes]], adjustment, runner.part(is_anchor.mean()))
    other_blocks = fit_blocks(values, genes[is_other[genes]], adjustment, runner.part(is_other.mean()))

    block_pairs = [*combinations_with_replacement(anchor_blocks, 2), *product(anchor_blocks, other_blocks)]
    tiles = [
        PairTile(left, right, left is right, adjustment.basis, group.shares, group.measured.factors)
        for left, right in block_pairs
    ]
    n_features = sum(block.n_rows for block in anchor_blocks + other_blocks)
    return tiles, n_features


def _weighted_candidates(
    tiles: list[PairTile], factors: Array, n_pairs: int, fdr: float, runner: Runner, *, one_pass: bool
) -> tuple[PairTests, PairWeights]:
    """Return the candidates under the weighted rule, and the weights, whose even share depends on the p-values.

    The tiles are computed for the lowest even share. A higher one raises the weights that are under 1, though never
    past 1, so dropped pairs may pass after all and the tiles are computed again. `one_pass` avoids that by taking every
    weight to be at least 1 from the start. The share is chosen on the **notable** pairs: those with a small p-value.
    """
    lowest_share = _EVEN_SHARES[0]
    assumed_weights = PairWeights(factors, lowest_share, floor=1.0 if one_pass else 0.0)
    notable_pval = float(np.clip(_NOTABLE_PAIRS / max(n_pairs, 1), 0.1 * _USUAL_FDR, _USUAL_FDR))
    candidates = _candidates(tiles, assumed_weights, n_pairs, fdr, notable_pval, runner.part(_TESTING_SHARE))

    is_notable = np.exp(candidates.log_pval) <= notable_pval
    weights = PairWeights(factors, _choose_even_share(candidates.take(is_notable), factors, n_pairs))
    if weights.even_share > lowest_share and not one_pass:
        candidates = _candidates(tiles, weights, n_pairs, fdr, 0, runner.extra(_TESTING_SHARE))
    return candidates, weights


def _choose_even_share(notable: PairTests, factors: Array, n_pairs: int) -> float:
    """Return the lowest even share that keeps nearly all the edges which the unweighted rule finds in `notable`."""

    def passes(even_share: float) -> Array:
        """Return which of the pairs are edges under this even share."""
        return _adjusted_pvals(notable, PairWeights(factors, even_share), n_pairs) <= _USUAL_FDR

    is_unweighted_edge = passes(1)
    if is_unweighted_edge.sum() < _FEWEST_UNWEIGHTED_EDGES:  # or independent genes would get two chances of an edge
        return _EVEN_SHARES[0]
    return next(share for share in _EVEN_SHARES if passes(share)[is_unweighted_edge].mean() >= _KEPT_SHARE)


def _candidates(
    tiles: list[PairTile], weights: PairWeights, n_pairs: int, fdr: float, notable_pval: float, runner: Runner
) -> PairTests:
    """Return every pair that could pass or has a p-value up to `notable_pval`, and few others.

    Pairs are kept up to a cutoff on the weighted p-value, which is guessed first. The others are only counted. If the
    counts show that the guess was too low, the tiles are computed again.
    """
    # With k edges, Benjamini-Hochberg ends at fdr k / n_pairs
    cutoff = fdr if fdr >= 1 else fdr * min(EXPECTED_EDGES / max(n_pairs, 1), 1)
    while True:
        candidates_by_tile = []
        histogram = np.zeros(len(_BIN_TOPS), np.int64)
        jobs = (Job((tile, weights, fdr, cutoff, notable_pval), None, 1 / len(tiles)) for tile in tiles)
        for _, (tile_candidates, tile_histogram) in runner.run(_test_tile, jobs):
            candidates_by_tile.append(tile_candidates)
            histogram += tile_histogram

        needed_cutoff = _highest_possible_cutoff(histogram, n_pairs, fdr)
        if needed_cutoff <= cutoff:
            return PairTests.concatenate(candidates_by_tile)
        cutoff = needed_cutoff
        runner = runner.extra(1)


def _test_tile(
    tile: PairTile, weights: PairWeights, fdr: float, cutoff: float, notable_pval: float
) -> tuple[PairTests, Array]:
    """Return a tile's candidates, and a histogram over `_BIN_TOPS` of all its weighted p-values up to `fdr`."""
    heaviest_left = tile.left.genes[weights.factors[tile.left.genes].argmax()]
    heaviest_right = tile.right.genes[weights.factors[tile.right.genes].argmax()]
    largest_weight = float(weights.for_pairs(heaviest_left, heaviest_right))
    tests = tile.test_all(max(largest_passing_pval(fdr, largest_weight), notable_pval))

    # The higher terms' p-value also counts on its own (see `_adjusted_pvals`), and may be under the pair's
    least_pval = np.exp(np.minimum(tests.log_pval_trend, tests.log_pval_higher))
    weighted = np.minimum(weighted_pval(least_pval, weights.for_pairs(tests.first, tests.second)), 1)
    bins = np.searchsorted(fdr * _BIN_TOPS, weighted[weighted <= fdr])
    is_candidate = (weighted <= cutoff) | (np.exp(tests.log_pval) <= notable_pval)
    return tests.take(is_candidate), np.bincount(bins, minlength=len(_BIN_TOPS))


def _highest_possible_cutoff(histogram: Array, n_pairs: int, fdr: float) -> float:
    """Return a bound on the weighted p-value at which Benjamini-Hochberg ends, from a histogram over `_BIN_TOPS`."""
    # It can end inside a bin only if the pairs up to the bin's top would be enough at the bin's bottom
    pairs_up_to_top = np.cumsum(histogram)[1:]
    pairs_needed_at_bottom = n_pairs * _BIN_TOPS[:-1]
    possible_bins = np.flatnonzero(pairs_up_to_top >= pairs_needed_at_bottom) + 1
    return float(fdr * _BIN_TOPS[possible_bins.max(initial=0)])


def _is_monotone(tests: PairTests) -> Array:
    """Return which pairs rise or fall: those whose first term is clear, or gave the pair its p-value."""
    return np.asarray((np.abs(tests.z) >= CLEAR_TREND) | (tests.log_pval_trend <= tests.log_pval_beyond_trend))


def _adjusted_pvals(tests: PairTests, weights: PairWeights, n_pairs: int) -> Array:
    """Return the lowest false discovery rate at which each of these pairs passes, among `n_pairs` that were tested."""
    pval = np.maximum(np.exp(tests.log_pval), _LEAST_PVAL)
    weight = weights.for_pairs(tests.first, tests.second)
    adjusted = np.maximum(benjamini_hochberg_among(weighted_pval(pval, weight), n_pairs), pval)

    # The many monotone edges loosen the cutoff, and false edges would gather among the few non-monotone ones.
    # So those must also pass as a class of their own.
    is_non_monotone = ~_is_monotone(tests)
    weighted_higher = weighted_pval(np.exp(tests.log_pval_higher), weight)[is_non_monotone]
    adjusted_in_class = benjamini_hochberg_among(weighted_higher, n_pairs)
    adjusted[is_non_monotone] = np.maximum(adjusted[is_non_monotone], adjusted_in_class)
    return np.asarray(adjusted)


def _passing_edges(candidates: PairTests, weights: PairWeights, n_pairs: int, n_cells: int, fdr: float) -> Edges:
    """Return the candidates that pass `fdr`, each with its strength and shape."""
    log_pval = candidates.log_pval
    pval_adj = _adjusted_pvals(candidates, weights, n_pairs)
    first = np.minimum(candidates.first, candidates.second)
    second = np.maximum(candidates.first, candidates.second)

    # Ties are broken by the genes, since the tiles finish in any order
    edges = np.flatnonzero(pval_adj <= fdr)
    edges = edges[np.lexsort((second[edges], first[edges], log_pval[edges]))]

    # Strength = sqrt(e / (n + e)) with e = -2 log p. It ranks edges as p does, and settles as cells are added.
    surprise = -2 * log_pval[edges]
    strength = np.maximum(np.sqrt(surprise / (n_cells + surprise)), _LEAST_STRENGTH)

    trend = candidates.trend[edges]
    shape = np.where(trend > 0, RISING, FALLING)
    shape[~_is_monotone(candidates)[edges]] = NON_MONOTONE
    return Edges(
        first=first[edges],
        second=second[edges],
        strength=strength,
        shape=shape,
        trend=trend,
        pval=np.maximum(np.exp(log_pval[edges]), _LEAST_PVAL),
        pval_adj=pval_adj[edges],
        weight=weights.for_pairs(first[edges], second[edges]),
    )
