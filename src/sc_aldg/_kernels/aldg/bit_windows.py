"""The windows of sixteen cells at a time, as bitsets over all cells.

They are rebuilt for each block from the bit planes of the genes' ranks, so memory is linear in
the number of cells.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import allocator, helper, inlined, unsigned
from ..memory import aligned
from ..simd import LANES, bitwise, greater, load, popcount, splat, square_root, store, to_float
from .request import Request

WORD = 32
_still_below = bitwise(lambda below, bound, rank: (below & bound) | (~rank & (below | bound)))


class Workspace(NamedTuple):
    target: Array
    rank: Array  # of each cell in one gene; padding has every bit set, which is past every window
    planes: Array  # genes x words x bits of the rank
    ends: Array  # blocks x genes x (low, high) x lanes
    end_bits: Array  # one block's ends, each bit spread over its lane
    bits: Array  # one block's windows: genes x words x lanes
    margins: Array  # by gene: a_s / sqrt(n_s) for each stratum, then its factors of avgCSN's variance
    rooted: bool  # aLDG with one stratum: `margins` holds square roots, whose product is sqrt(E)
    stride: int  # of `margins`
    factors: Array  # by stratum: n_s, and the scale of either kind of margin


@allocator
def new_workspace(genes: Entries, request: Request) -> Workspace:
    bounds = request.bounds
    n, n_strata, n_genes = bounds[-1], len(bounds) - 1, len(genes.zero)
    n_words, n_planes = (n + 4 * WORD - 1) // (4 * WORD) * 4, 1
    for gene in range(n_genes):
        while genes.start[gene + 1] - genes.start[gene] >= 1 << n_planes:
            n_planes += 1
    rank = np.empty(n_words * WORD + 1, np.int32)
    for cell in range(len(rank)):
        rank[cell] = -1
    factors = np.empty((n_strata, 3))
    for s in range(n_strata):
        size = float(bounds[s + 1] - bounds[s])
        factors[s, 0], factors[s, 1] = size, 1 / np.sqrt(size)
        factors[s, 2] = 1 / (size * np.sqrt(size - 1)) if size > 1 else 0.0
    stride = n_strata * LANES * (2 if request.hypergeometric else 1)
    return Workspace(
        np.empty(n + 1, np.int32),
        rank,
        np.empty((n_genes, n_words, n_planes), np.int32),
        np.zeros(((n + LANES - 1) // LANES, n_genes, 2, LANES), np.int32),
        aligned(np.empty((2 * n_planes + 1) * LANES, np.int32)),
        aligned(np.empty((n_genes * n_words + 1) * LANES, np.int32)),
        aligned(np.empty(n_genes * stride + LANES)),
        n_strata == 1 and not request.hypergeometric,
        stride,
        factors,
    )


@helper
def place_gene(work: Workspace, genes: Entries, gene: int) -> None:
    """Write a gene's rank planes and window ends, with its cells moved to `work.target`."""
    target, rank, planes, ends = work.target, work.rank, work.planes, work.ends
    begin, n = genes.start[gene], len(target) - 1
    for cell in range(n):
        rank[cell] = genes.zero[gene]
    for k in range(genes.start[gene + 1] - begin):
        rank[unsigned(target[unsigned(genes.cell[unsigned(begin + k)])])] = k
    rank[n] = -1
    for cell in range(n):
        entry = unsigned(begin + rank[cell])
        ends[cell >> 4, gene, 0, cell & 15] = genes.low[entry]
        ends[cell >> 4, gene, 1, cell & 15] = genes.high[entry]
    none = splat(0)
    for word in range(planes.shape[1]):
        head, tail = load(rank, word * WORD), load(rank, word * WORD + LANES)
        for plane in range(planes.shape[2]):
            bit = 1 << plane
            planes[gene, word, plane] = greater(head & bit, none) | greater(tail & bit, none) << LANES


@inlined
def _build_windows(work: Workspace, gene: int, block: int) -> None:
    """Compare every cell's rank with a block's window ends, from the lowest bit up."""
    planes, end_bits, bits = work.planes, work.end_bits, work.bits
    n_genes, n_words, n_planes = planes.shape
    at = (block * n_genes + gene) * 2 * LANES
    low, high = load(work.ends, at), load(work.ends, at + LANES)
    for plane in range(n_planes):
        store(end_bits, 2 * plane * LANES, (low << (31 - plane)) >> 31)
        store(end_bits, (2 * plane + 1) * LANES, (high << (31 - plane)) >> 31)
    for step in range(n_words // 4):
        word = 4 * step
        low0 = low1 = low2 = low3 = high0 = high1 = high2 = high3 = splat(0)
        for plane in range(n_planes):
            low, high = load(end_bits, 2 * plane * LANES), load(end_bits, (2 * plane + 1) * LANES)
            rank0, rank1 = splat(planes[gene, word, plane]), splat(planes[gene, word + 1, plane])
            rank2, rank3 = splat(planes[gene, word + 2, plane]), splat(planes[gene, word + 3, plane])
            low0, high0 = _still_below(low0, low, rank0), _still_below(high0, high, rank0)
            low1, high1 = _still_below(low1, low, rank1), _still_below(high1, high, rank1)
            low2, high2 = _still_below(low2, low, rank2), _still_below(high2, high, rank2)
            low3, high3 = _still_below(low3, low, rank3), _still_below(high3, high, rank3)
        # Below `low` implies below `high`, so subtracting clears just those bits
        at = (gene * n_words + word) * LANES
        store(bits, at, high0 - low0)
        store(bits, at + LANES, high1 - low1)
        store(bits, at + 2 * LANES, high2 - low2)
        store(bits, at + 3 * LANES, high3 - low3)


@inlined
def _count_margins(work: Workspace, gene: int, bounds: Array, hypergeometric: bool) -> None:
    bits, factors, n_strata = work.bits, work.factors, len(bounds) - 1
    at = gene * work.planes.shape[1] * LANES
    whole, before, word = splat(0), splat(0), 0
    for s in range(n_strata):
        stop = bounds[s + 1]
        while word < (stop - 1) >> 5:
            whole = whole + popcount(load(bits, at + word * LANES))
            word += 1
        through = whole + popcount(load(bits, at + word * LANES) & ((1 << (stop - word * WORD)) - 1))
        a, before = to_float(through - before), through
        margin = a * factors[s, 1]
        store(work.margins, gene * work.stride + s * LANES, square_root(margin) if work.rooted else margin)
        if hypergeometric:
            spread = a * (splat(factors[s, 0]) - a) * factors[s, 2]
            store(work.margins, gene * work.stride + (n_strata + s) * LANES, spread)


@helper
def build_block(work: Workspace, request: Request, block: int) -> None:
    """Fill `work.bits` and `work.margins` for a block of cells."""
    for gene in range(len(work.planes)):
        _build_windows(work, gene, block)
        _count_margins(work, gene, request.bounds, request.hypergeometric)
