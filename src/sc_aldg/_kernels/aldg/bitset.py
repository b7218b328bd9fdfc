"""The kernel for small groups, which finds joint counts as the overlaps of bitsets.

How it works: under each shuffle, the cells are taken in blocks of 16, one to a lane of a vector. For each block:

1. `bit_windows.py` builds every gene's windows around those cells, as bitsets over all cells.
2. `joint.py` counts the bits that two genes' windows share, for a chunk of pairs at a time.
3. The cells whose gap exceeds their pair's bar are marked as hits, one bit each.
4. The hits are counted, or for a MAXIMUM they raise the bar.

Only the last step branches on the data. The time for a pair grows with the square of the number of cells.
"""

from typing import Any

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import allocator, helper, inlined, kernel, signed, unsigned
from ..memory import aligned
from ..shuffle import permute
from ..simd import (
    LANE_MASK,
    LANE_SHIFT,
    LANES,
    bits_to_lanes,
    greater,
    load,
    popcount,
    positive_part,
    splat,
    store,
    to_float64,
)
from .bit_windows import Workspace, build_block, new_workspace, place_gene
from .joint import QUAD_LANES, QUAD_SLOTS, Quads, count_joint, gene_offsets
from .request import MAXIMUM, MAXIMUM_SLACK_SHARE, TIE_TOLERANCE, Request, Sinks, starting_bar

_CHUNK_QUADS = 16  # quads that are counted before their hits are looked at, which keeps branches out of the counting
_ALL_LANES = 0xFFFF  # one bit for each cell of a block
_UNREACHABLE_BAR = 1e100  # for a slot that holds no pair


@kernel
def bitset_pass(genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
    """Fill `out`, shuffles x pairs, with a COUNT or, for aLDG, a MAXIMUM.

    A maximum that cannot change the median over the shuffles may come out too large (see `starting_bar`).
    The pass is fastest when the pairs come in fours that share their second gene.
    """
    work = new_workspace(genes, request)
    quads = _new_quads(request)
    first_block = 0
    end_block = len(work.ends)
    if request.only_cell >= 0:
        first_block = request.only_cell // LANES
        end_block = first_block + 1

    for turn in range(len(request.shuffles)):
        for gene in range(len(genes.zero)):
            permute(request.shuffle_bounds, genes.seed[gene], request.shuffles[turn], work.target)
            place_gene(work, genes, gene)

        for slot, pair in enumerate(quads.pair):
            quads.n_above[slot] = 0
            quads.bar[slot] = _UNREACHABLE_BAR if pair < 0 else starting_bar(request, out, turn, pair)

        for block in range(first_block, end_block):
            build_block(work, request, block)
            _reduce_block(work, quads, request, block, sinks)

        for slot, pair in enumerate(quads.pair):
            if pair >= 0:
                out[turn, pair] = quads.bar[slot] if request.reduction == MAXIMUM else quads.n_above[slot]


@allocator
def _new_quads(request: Request) -> Quads:
    """Return the request's pairs packed into quads, in their given order."""
    n_pairs = len(request.first)
    # At worst, every pair has a quad to itself
    second = np.empty(n_pairs, np.int32)
    first = np.empty(QUAD_SLOTS * n_pairs, np.int32)
    pair_in_slot = np.empty(QUAD_SLOTS * n_pairs, np.int32)

    n_quads = 0
    n_filled = QUAD_SLOTS  # slots of the latest quad; starting full makes the first pair open a quad
    for pair in range(n_pairs):
        if n_filled == QUAD_SLOTS or request.second[pair] != second[n_quads - 1]:
            second[n_quads] = request.second[pair]
            # Empty slots are counted along with the others, so they too need a valid gene
            for slot in range(QUAD_SLOTS * n_quads, QUAD_SLOTS * (n_quads + 1)):
                first[slot] = request.first[pair]
                pair_in_slot[slot] = -1
            n_quads += 1
            n_filled = 0
        free_slot = QUAD_SLOTS * (n_quads - 1) + n_filled
        first[free_slot] = request.first[pair]
        pair_in_slot[free_slot] = pair
        n_filled += 1

    repeats_firsts = np.empty(n_quads, np.bool_)
    for quad in range(n_quads):
        repeats_firsts[quad] = quad > 0
        for slot in range(QUAD_SLOTS * quad, QUAD_SLOTS * quad + QUAD_SLOTS):
            repeats_firsts[quad] &= first[slot] == first[max(slot - QUAD_SLOTS, 0)]

    n_slots = QUAD_SLOTS * n_quads
    return Quads(
        second=second[:n_quads],
        repeats_firsts=repeats_firsts,
        first=first,
        pair=pair_in_slot[:n_slots],
        bar=np.empty(n_slots),
        n_above=np.empty(n_slots, np.int32),
        joint=aligned(np.empty(_CHUNK_QUADS * QUAD_LANES + LANES, np.int32)),
        expected=aligned(np.empty(_CHUNK_QUADS * QUAD_LANES + LANES)),
        hits=np.empty(_CHUNK_QUADS, np.int64),
    )


@helper
def _reduce_block(work: Workspace, quads: Quads, request: Request, block: int, sinks: Sinks) -> None:
    """Update every pair's count, or its bar, with the block of cells whose windows are in `work`."""
    wants_maximum = request.reduction == MAXIMUM
    n_cells = request.bounds[-1]
    slack = TIE_TOLERANCE * n_cells * (MAXIMUM_SLACK_SHARE if wants_maximum else 1.0)
    wanted_lanes = _ALL_LANES if request.only_cell < 0 else 1 << (request.only_cell % LANES)

    for first_quad in range(0, len(quads.second), _CHUNK_QUADS):
        n_quads = min(_CHUNK_QUADS, len(quads.second) - first_quad)
        count_joint(work, quads, first_quad, n_quads)
        if work.rooted:
            _mark_hits_from_roots(work, quads, first_quad, n_quads, slack)
        else:
            _mark_hits(work, quads, first_quad, n_quads, request.hypergeometric, slack)
        if wants_maximum:
            _raise_bars(work, quads, first_quad, n_quads)
        else:
            _count_hits(quads, first_quad, n_quads, block, wanted_lanes, sinks)


@helper
def _mark_hits(
    work: Workspace, quads: Quads, first_quad: int, n_quads: int, hypergeometric: bool, slack: float
) -> None:
    """Fill `quads.expected` and `quads.hits` for a chunk of quads.

    A cell is a hit if c - E - slack > bar * sqrt(variance). Both sides are squared, which saves the root.
    """
    for in_chunk in range(n_quads):
        quad = first_quad + in_chunk
        expected = _sum_margin_products(work, quads, quad, signed(0))
        variance = expected
        if hypergeometric:
            variance = _sum_margin_products(work, quads, quad, work.margins_per_gene // 2)

        hits = 0
        for in_quad in range(QUAD_SLOTS):
            offset = in_chunk * QUAD_LANES + in_quad * LANES
            bar = quads.bar[unsigned(QUAD_SLOTS * quad + in_quad)]
            store(quads.expected, offset, expected[in_quad])
            joint = to_float64(load(quads.joint, offset))
            excess = positive_part(joint - expected[in_quad] - slack)
            hits |= greater(excess * excess, variance[in_quad] * (bar * bar)) << (in_quad * LANES)
        quads.hits[in_chunk] = hits


@inlined
def _sum_margin_products(work: Workspace, quads: Quads, quad: int, start: int) -> Any:
    """Return one vector for each pair of a quad: the products of its two genes' margins, summed over the strata.

    `start` is where to begin among each gene's items of `work.margins`: 0 gives E, and halfway gives avgCSN's variance.
    """
    margins = work.margins
    x0, x1, x2, x3, y = gene_offsets(quads, quad, work.margins_per_gene)
    sum0 = sum1 = sum2 = sum3 = splat(0.0)
    for stratum in range(len(work.stratum_factors)):
        offset = start + stratum * LANES
        y_margin = load(margins, y + offset)
        sum0 = sum0 + load(margins, x0 + offset) * y_margin
        sum1 = sum1 + load(margins, x1 + offset) * y_margin
        sum2 = sum2 + load(margins, x2 + offset) * y_margin
        sum3 = sum3 + load(margins, x3 + offset) * y_margin
    return sum0, sum1, sum2, sum3


@helper
def _mark_hits_from_roots(work: Workspace, quads: Quads, first_quad: int, n_quads: int, slack: float) -> None:
    """Fill `quads.hits` for a chunk of quads, when the margins are stored as square roots.

    The test is then c > sqrt(E) * (sqrt(E) + bar) + slack, which takes half the instructions of `_mark_hits`.
    """
    for in_chunk in range(n_quads):
        quad = first_quad + in_chunk
        offsets = gene_offsets(quads, quad, signed(LANES))
        y_root = load(work.margins, offsets[QUAD_SLOTS])  # the second gene comes after the four first genes
        hits = 0
        for in_quad in range(QUAD_SLOTS):
            root_expected = load(work.margins, offsets[in_quad]) * y_root
            bar = quads.bar[unsigned(QUAD_SLOTS * quad + in_quad)]
            joint_at_bar = root_expected * (root_expected + bar) + slack
            joint = to_float64(load(quads.joint, in_chunk * QUAD_LANES + in_quad * LANES))
            hits |= greater(joint, joint_at_bar) << (in_quad * LANES)
        quads.hits[in_chunk] = hits


@helper
def _raise_bars(work: Workspace, quads: Quads, first_quad: int, n_quads: int) -> None:
    """Raise the bar of each pair in a chunk of quads to the largest gap among its hits."""
    pending_quads = 0  # one bit for each quad whose hits are still to be visited
    for position in range(n_quads):
        pending_quads |= signed(quads.hits[position] != 0) << position

    # One flat loop visits all the chunk's hits, so that the processor mispredicts a branch only at its end
    in_chunk = 0
    hits = 0
    while hits | pending_quads:
        # Without a branch: if this quad has no hits left, move to the lowest pending quad and take its hits
        move_on = -signed(hits == 0)  # all bits set, or none
        lowest_pending = popcount((pending_quads & -pending_quads) - 1)
        in_chunk ^= (in_chunk ^ lowest_pending) & move_on
        hits |= quads.hits[unsigned(in_chunk)] & move_on
        pending_quads &= pending_quads + move_on

        # Take the lowest hit, and clear its bit
        bit = popcount((hits & -hits) - 1)
        hits &= hits - 1

        quad = first_quad + in_chunk
        offset = unsigned(in_chunk * QUAD_LANES + bit)
        slot = unsigned(QUAD_SLOTS * quad + (bit >> LANE_SHIFT))
        lane = bit & LANE_MASK
        if work.rooted:
            x_root = work.margins[unsigned(quads.first[slot] * LANES + lane)]
            y_root = work.margins[unsigned(quads.second[unsigned(quad)] * LANES + lane)]
            root_expected = x_root * y_root
            gap = quads.joint[offset] / root_expected - root_expected
        else:
            gap = (quads.joint[offset] - quads.expected[offset]) / np.sqrt(quads.expected[offset])
        quads.bar[slot] = max(quads.bar[slot], gap)


@helper
def _count_hits(quads: Quads, first_quad: int, n_quads: int, block: int, wanted_lanes: int, sinks: Sinks) -> None:
    """Add the hits of a chunk of quads to `quads.n_above`, and to the sinks that are not empty.

    `wanted_lanes` has a bit set for each cell of the block that is to be counted.
    """
    degree = sinks.degree
    edges = sinks.edges
    first_cell = block * LANES
    for in_chunk in range(n_quads):
        if not quads.hits[in_chunk]:
            continue
        quad = first_quad + in_chunk
        for in_quad in range(QUAD_SLOTS):
            slot = unsigned(QUAD_SLOTS * quad + in_quad)
            hits = (quads.hits[in_chunk] >> (in_quad * LANES)) & wanted_lanes
            quads.n_above[slot] += popcount(hits)
            if len(degree):
                for gene in (quads.first[slot], quads.second[quad]):
                    offset = gene * degree.shape[1] + first_cell
                    store(degree, offset, load(degree, offset) + bits_to_lanes(hits))
            if len(edges) and hits:
                for lane in range(min(LANES, edges.shape[1] - first_cell)):
                    edges[quads.pair[slot], first_cell + lane] = (hits >> lane) & 1
