"""Joint counts as AND and popcount, sixteen cells at a time: the kernel for small groups."""

from typing import Any

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import allocator, helper, inlined, kernel, signed, unsigned
from ..memory import aligned
from ..shuffle import permute
from ..simd import LANES, greater, lanes_of, load, popcount, positive_part, splat, store, to_float
from .bit_windows import Workspace, build_block, new_workspace, place_gene
from .joint import QUAD, Quads, count_joint, offsets
from .request import MAXIMUM, TIE_TOLERANCE, Request, Sinks, starting_bar

_BATCH = 16  # quads judged before their hits are looked at, which keeps branches out of the counting


@allocator
def _new_quads(request: Request) -> Quads:
    n_pairs = len(request.first)
    second, size, filled = np.empty(n_pairs, np.int32), 0, 4
    first, pair = np.empty(4 * n_pairs, np.int32), np.empty(4 * n_pairs, np.int32)
    for index in range(n_pairs):
        if filled == 4 or request.second[index] != second[size - 1]:
            second[size], size, filled = request.second[index], size + 1, 0
            for slot in range(4 * size - 4, 4 * size):
                first[slot], pair[slot] = request.first[index], -1
        first[4 * size - 4 + filled], pair[4 * size - 4 + filled] = request.first[index], index
        filled += 1
    repeats = np.empty(size, np.bool_)
    for quad in range(size):
        repeats[quad] = quad > 0
        for slot in range(4 * quad, 4 * quad + 4):
            repeats[quad] &= first[slot] == first[max(slot - 4, 0)]
    return Quads(
        second[:size],
        repeats,
        first,
        pair[: 4 * size],
        np.empty(4 * size),
        np.empty(4 * size, np.int32),
        aligned(np.empty(_BATCH * QUAD + LANES, np.int32)),
        aligned(np.empty(_BATCH * QUAD + LANES)),
        np.empty(_BATCH, np.int64),
    )


@inlined
def _sum_strata(work: Workspace, quads: Quads, quad: int, offset: int) -> Any:
    """The products of each pair's margins, summed over the strata."""
    margins = work.margins
    x0, x1, x2, x3, y = offsets(quads, quad, work.stride)
    sum0 = sum1 = sum2 = sum3 = splat(0.0)
    for s in range(len(work.factors)):
        at = offset + s * LANES
        b = load(margins, y + at)
        sum0, sum1 = sum0 + load(margins, x0 + at) * b, sum1 + load(margins, x1 + at) * b
        sum2, sum3 = sum2 + load(margins, x2 + at) * b, sum3 + load(margins, x3 + at) * b
    return sum0, sum1, sum2, sum3


@helper
def _judge(work: Workspace, quads: Quads, begin: int, size: int, hypergeometric: bool, slack: float) -> None:
    """Fill a batch's `expected` and `hits`."""
    for i in range(size):
        variance = expected = _sum_strata(work, quads, begin + i, signed(0))
        if hypergeometric:
            variance = _sum_strata(work, quads, begin + i, work.stride // 2)
        hits = 0
        for k in range(4):
            at, bar = i * QUAD + k * LANES, quads.bar[unsigned(4 * (begin + i) + k)]
            store(quads.expected, at, expected[k])
            excess = positive_part(to_float(load(quads.joint, at)) - expected[k] - slack)
            hits |= greater(excess * excess, variance[k] * (bar * bar)) << k * LANES
        quads.hits[i] = hits


@helper
def _judge_rooted(work: Workspace, quads: Quads, begin: int, size: int, slack: float) -> None:
    """With sqrt(E) at hand the test is c > sqrt(E) (sqrt(E) + bar), in half the instructions."""
    for i in range(size):
        genes = offsets(quads, begin + i, signed(LANES))
        hits, y = 0, load(work.margins, genes[4])
        for k in range(4):
            root = load(work.margins, genes[k]) * y
            least = root * (root + quads.bar[unsigned(4 * (begin + i) + k)]) + slack
            hits |= greater(to_float(load(quads.joint, i * QUAD + k * LANES)), least) << k * LANES
        quads.hits[i] = hits


@helper
def _raise_bars(work: Workspace, quads: Quads, begin: int, size: int) -> None:
    pending = 0
    for i in range(size):
        pending |= signed(quads.hits[i] != 0) << i
    i, hits = 0, 0
    while hits | pending:
        # One flat loop over the batch's hits, so that the processor guesses wrong only at its end
        fresh = -signed(hits == 0)
        i ^= (i ^ popcount((pending & -pending) - 1)) & fresh
        hits |= quads.hits[unsigned(i)] & fresh
        pending &= pending + fresh
        bit = popcount((hits & -hits) - 1)
        hits &= hits - 1
        at, slot, lane = unsigned(i * QUAD + bit), unsigned(4 * (begin + i) + (bit >> 4)), bit & 15
        if work.rooted:
            root = work.margins[unsigned(quads.first[slot] * LANES + lane)]
            root *= work.margins[unsigned(quads.second[unsigned(begin + i)] * LANES + lane)]
            score = quads.joint[at] / root - root
        else:
            score = (quads.joint[at] - quads.expected[at]) / np.sqrt(quads.expected[at])
        quads.bar[slot] = max(quads.bar[slot], score)


@helper
def _add_edges(quads: Quads, begin: int, size: int, block: int, wanted: int, sinks: Sinks) -> None:
    degree, edges = sinks.degree, sinks.edges
    for i in range(size):
        if not quads.hits[i]:
            continue
        for k in range(4):
            slot, hits = unsigned(4 * (begin + i) + k), (quads.hits[i] >> k * LANES) & wanted
            quads.edges[slot] += popcount(hits)
            if len(degree):
                for gene in (quads.first[slot], quads.second[begin + i]):
                    at = gene * degree.shape[1] + block * LANES
                    store(degree, at, load(degree, at) + lanes_of(hits))
            if len(edges) and hits:
                for lane in range(min(LANES, edges.shape[1] - block * LANES)):
                    edges[quads.pair[slot], block * LANES + lane] = (hits >> lane) & 1


@helper
def _reduce_block(work: Workspace, quads: Quads, request: Request, block: int, sinks: Sinks) -> None:
    maximum = request.reduction == MAXIMUM
    # For a maximum the slack only keeps tied cells from raising the bar again and again
    slack = TIE_TOLERANCE * request.bounds[-1] * (1e-3 if maximum else 1.0)
    wanted = 0xFFFF if request.focus < 0 else 1 << request.focus % LANES
    for begin in range(0, len(quads.second), _BATCH):
        size = min(_BATCH, len(quads.second) - begin)
        count_joint(work, quads, begin, size)
        if work.rooted:
            _judge_rooted(work, quads, begin, size, slack)
        else:
            _judge(work, quads, begin, size, request.hypergeometric, slack)
        if maximum:
            _raise_bars(work, quads, begin, size)
        else:
            _add_edges(quads, begin, size, block, wanted, sinks)


@kernel
def bitset_pass(genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
    """Fill `out[shuffle, pair]` with a COUNT or, for aLDG, a MAXIMUM.

    Maxima that cannot change their median over the shuffles may come out too large.
    Fastest when the pairs come in fours that share their second gene.
    """
    work, quads = new_workspace(genes, request), _new_quads(request)
    begin, end = 0, len(work.ends)
    if request.focus >= 0:
        begin, end = request.focus // LANES, request.focus // LANES + 1
    for turn in range(len(request.shuffles)):
        for gene in range(len(genes.zero)):
            permute(request.runs, genes.seed[gene], request.shuffles[turn], work.target)
            place_gene(work, genes, gene)
        for slot, pair in enumerate(quads.pair):
            quads.edges[slot] = 0
            quads.bar[slot] = 1e100 if pair < 0 else starting_bar(request, out, turn, pair)
        for block in range(begin, end):
            build_block(work, request, block)
            _reduce_block(work, quads, request, block, sinks)
        for slot, pair in enumerate(quads.pair):
            if pair >= 0:
                out[turn, pair] = quads.bar[slot] if request.reduction == MAXIMUM else quads.edges[slot]
