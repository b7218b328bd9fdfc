"""The windows of a block of 16 cells as bitsets, for the kernel in `bitset.py`.

A window's bitset has one bit for every cell, set if that cell is in the window, and is stored in words of 32 bits. Each
lane of a vector belongs to one cell of the block, so one vector holds the same word of 16 windows.

How it works: a cell's rank is the place of its entry in the gene's sort order, and the cell is in a window if
low <= rank < high. `place_gene` stores the ranks as bit planes, where plane p of a word holds bit p of 32 cells' ranks.
`build_block` compares the planes with the bits of the windows' ends, from the lowest bit up, and so compares 32 ranks
with 16 ends at once. The bitsets are built anew for each block, which keeps memory linear in the number of cells.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import allocator, helper, inlined, unsigned
from ..memory import aligned
from ..simd import LANE_MASK, LANE_SHIFT, LANES, bitwise, greater, load, popcount, splat, square_root, store, to_float64
from .request import Request

_WORD_BITS = 32
_WORD_SHIFT = 5  # cell >> _WORD_SHIFT is the word that holds the cell's bit
_SIGN_BIT = 31
_WORDS_PER_STEP = 4  # loops take up to this many words at a time, so a bitset is padded to a multiple of it
_PADDING_RANK = -1  # has every bit set, which puts it past the end of every window

# The two ends in `Workspace.ends`
_LOW = 0
_HIGH = 1

# The columns of `Workspace.stratum_factors`, for a stratum of n_s cells
_CELLS = 0  # n_s
_MARGIN_SCALE = 1  # 1 / sqrt(n_s)
_VARIANCE_SCALE = 2  # 1 / (n_s sqrt(n_s - 1))

# One step of the comparison rank < end, given its result `below` for the lower bits. Where this bit of the rank and of
# the end differ, they decide. Where they are equal, the lower bits' result stands.
_still_below = bitwise(lambda below, end, rank: (below & end) | (~rank & (below | end)))


class Workspace(NamedTuple):
    """A tile's genes under one shuffle, and the windows of the block of cells at hand."""

    target: Array  # cells + 1: the cell to which the shuffle moves each cell's value, for the gene being placed
    rank: Array  # by cell, padded to whole words: its rank in the gene being placed
    planes: Array  # genes x words x bits of a rank
    ends: Array  # blocks x genes x (low, high) x lanes: the ends of every cell's window
    end_bits: Array  # flat, bits of a rank x (low, high) x lanes: each bit of a block's ends, repeated to fill a lane
    bits: Array  # flat, genes x words x lanes: the block's windows
    # Flat, genes x strata x lanes: a_s / sqrt(n_s), where a_s is the window's number of cells in stratum s. Two genes'
    # products sum to E. For avgCSN, each gene's margins are followed by its factors of the variance in the same layout.
    margins: Array
    rooted: bool  # true for aLDG with one stratum: `margins` then holds square roots, whose product is sqrt(E)
    margins_per_gene: int  # the number of items that each gene has in `margins`
    stratum_factors: Array  # strata x 3: _CELLS, _MARGIN_SCALE, _VARIANCE_SCALE


@allocator
def new_workspace(genes: Entries, request: Request) -> Workspace:
    """Allocate the workspace for a tile. `place_gene` and `build_block` fill it."""
    bounds = request.bounds
    n_cells = bounds[-1]
    n_strata = len(bounds) - 1
    n_genes = len(genes.zero)
    n_blocks = (n_cells + LANES - 1) // LANES
    cells_per_step = _WORDS_PER_STEP * _WORD_BITS
    n_words = (n_cells + cells_per_step - 1) // cells_per_step * _WORDS_PER_STEP

    # Enough bits for the highest end of a window, which is the gene's number of entries
    n_planes = 1
    for gene in range(n_genes):
        n_entries = genes.start[gene + 1] - genes.start[gene]
        while n_entries >= 1 << n_planes:
            n_planes += 1

    rank = np.empty(n_words * _WORD_BITS + 1, np.int32)
    for cell in range(len(rank)):
        rank[cell] = _PADDING_RANK

    stratum_factors = np.empty((n_strata, 3))
    for stratum in range(n_strata):
        cells = float(bounds[stratum + 1] - bounds[stratum])
        stratum_factors[stratum, _CELLS] = cells
        stratum_factors[stratum, _MARGIN_SCALE] = 1 / np.sqrt(cells)
        stratum_factors[stratum, _VARIANCE_SCALE] = 1 / (cells * np.sqrt(cells - 1)) if cells > 1 else 0.0

    margins_per_gene = n_strata * LANES * (2 if request.hypergeometric else 1)
    return Workspace(
        target=np.empty(n_cells + 1, np.int32),
        rank=rank,
        planes=np.empty((n_genes, n_words, n_planes), np.int32),
        ends=np.zeros((n_blocks, n_genes, 2, LANES), np.int32),
        end_bits=aligned(np.empty((2 * n_planes + 1) * LANES, np.int32)),
        bits=aligned(np.empty((n_genes * n_words + 1) * LANES, np.int32)),
        margins=aligned(np.empty(n_genes * margins_per_gene + LANES)),
        rooted=n_strata == 1 and not request.hypergeometric,
        margins_per_gene=margins_per_gene,
        stratum_factors=stratum_factors,
    )


@helper
def place_gene(work: Workspace, genes: Entries, gene: int) -> None:
    """Fill a gene's part of `work.planes` and `work.ends`, with its values moved to the cells in `work.target`."""
    rank = work.rank
    planes = work.planes
    run_start = genes.start[gene]
    n_cells = len(work.target) - 1

    for cell in range(n_cells):
        rank[cell] = genes.zero[gene]
    for place in range(genes.start[gene + 1] - run_start):
        original_cell = unsigned(genes.cell[unsigned(run_start + place)])
        rank[unsigned(work.target[original_cell])] = place
    rank[n_cells] = _PADDING_RANK  # the zeros' entry has just been written here

    for cell in range(n_cells):
        entry = unsigned(run_start + rank[cell])
        block = cell >> LANE_SHIFT
        lane = cell & LANE_MASK
        work.ends[block, gene, _LOW, lane] = genes.low[entry]
        work.ends[block, gene, _HIGH, lane] = genes.high[entry]

    zeros = splat(0)
    for word in range(planes.shape[1]):
        # The ranks of a word's 32 cells take two vectors
        first_ranks = load(rank, word * _WORD_BITS)
        last_ranks = load(rank, word * _WORD_BITS + LANES)
        for plane in range(planes.shape[2]):
            bit = 1 << plane
            planes[gene, word, plane] = greater(first_ranks & bit, zeros) | (greater(last_ranks & bit, zeros) << LANES)


@helper
def build_block(work: Workspace, request: Request, block: int) -> None:
    """Fill `work.bits` and `work.margins` with every gene's windows around the 16 cells of a block."""
    for gene in range(len(work.planes)):
        _build_windows(work, gene, block)
        _count_margins(work, gene, request.bounds, request.hypergeometric)


@inlined
def _build_windows(work: Workspace, gene: int, block: int) -> None:
    """Fill a gene's part of `work.bits`, by comparing every cell's rank with the ends of a block's windows."""
    planes = work.planes
    end_bits = work.end_bits
    n_genes, n_words, n_planes = planes.shape

    ends_offset = (block * n_genes + gene) * 2 * LANES
    lows = load(work.ends, ends_offset)
    highs = load(work.ends, ends_offset + LANES)
    for plane in range(n_planes):
        # Shifting a bit up to the sign and back down fills its lane with it
        store(end_bits, 2 * plane * LANES, (lows << (_SIGN_BIT - plane)) >> _SIGN_BIT)
        store(end_bits, (2 * plane + 1) * LANES, (highs << (_SIGN_BIT - plane)) >> _SIGN_BIT)

    # Four words, numbered 0 to 3, share each load of the ends' bits
    for step in range(n_words // _WORDS_PER_STEP):
        word = _WORDS_PER_STEP * step
        below_low0 = below_low1 = below_low2 = below_low3 = splat(0)
        below_high0 = below_high1 = below_high2 = below_high3 = splat(0)
        for plane in range(n_planes):
            low_bit = load(end_bits, 2 * plane * LANES)
            high_bit = load(end_bits, (2 * plane + 1) * LANES)
            rank_bits0 = splat(planes[gene, word, plane])
            rank_bits1 = splat(planes[gene, word + 1, plane])
            rank_bits2 = splat(planes[gene, word + 2, plane])
            rank_bits3 = splat(planes[gene, word + 3, plane])
            below_low0 = _still_below(below_low0, low_bit, rank_bits0)
            below_high0 = _still_below(below_high0, high_bit, rank_bits0)
            below_low1 = _still_below(below_low1, low_bit, rank_bits1)
            below_high1 = _still_below(below_high1, high_bit, rank_bits1)
            below_low2 = _still_below(below_low2, low_bit, rank_bits2)
            below_high2 = _still_below(below_high2, high_bit, rank_bits2)
            below_low3 = _still_below(below_low3, low_bit, rank_bits3)
            below_high3 = _still_below(below_high3, high_bit, rank_bits3)
        # A rank below the low end is also below the high end, so subtracting leaves the cells between the two
        offset = (gene * n_words + word) * LANES
        store(work.bits, offset, below_high0 - below_low0)
        store(work.bits, offset + LANES, below_high1 - below_low1)
        store(work.bits, offset + 2 * LANES, below_high2 - below_low2)
        store(work.bits, offset + 3 * LANES, below_high3 - below_low3)


@inlined
def _count_margins(work: Workspace, gene: int, bounds: Array, hypergeometric: bool) -> None:
    """Fill a gene's part of `work.margins`, by counting its windows' bits in each stratum."""
    factors = work.stratum_factors
    n_strata = len(bounds) - 1
    bits_offset = gene * work.planes.shape[1] * LANES
    margins_offset = gene * work.margins_per_gene

    # A stratum is a range of bits, so its count is the difference between the running counts at its two ends
    in_whole_words = splat(0)
    before_stratum = splat(0)
    word = 0
    for stratum in range(n_strata):
        end_cell = bounds[stratum + 1]
        last_word = (end_cell - 1) >> _WORD_SHIFT
        while word < last_word:
            in_whole_words = in_whole_words + popcount(load(work.bits, bits_offset + word * LANES))
            word += 1
        before_end_mask = (1 << (end_cell - word * _WORD_BITS)) - 1
        through_stratum = in_whole_words + popcount(load(work.bits, bits_offset + word * LANES) & before_end_mask)
        in_window = to_float64(through_stratum - before_stratum)
        before_stratum = through_stratum

        margin = in_window * factors[stratum, _MARGIN_SCALE]
        store(work.margins, margins_offset + stratum * LANES, square_root(margin) if work.rooted else margin)
        if hypergeometric:
            # Two genes' factors multiply to the variance a (n - a) b (n - b) / (n^2 (n - 1))
            outside_window = splat(factors[stratum, _CELLS]) - in_window
            variance_factor = in_window * outside_window * factors[stratum, _VARIANCE_SCALE]
            store(work.margins, margins_offset + (n_strata + stratum) * LANES, variance_factor)
