"""Joint counts as AND and popcount, sixteen cells at a time: the kernel for small groups."""

from typing import Any, NamedTuple

import numpy as np

from .._typing import Array
from .bit_windows import Workspace, aligned, build_block, new_workspace, place_gene
from .jit import allocator, helper, inlined, kernel, signed, unsigned
from .layout import MAXIMUM, TIE_TOLERANCE, Entries, Request, Sinks
from .shuffle import permute
from .simd import LANES, bitwise, greater, lanes_of, load, popcount, positive_part, splat, store, to_float

_BATCH = 16  # quads judged before their hits are looked at, which keeps branches out of the counting
_QUAD = 4 * LANES
_add_overlap = bitwise(lambda x, y, ones: ones ^ (x & y))
_carries = bitwise(lambda before, between, after: (before & ~between) | (between & ~after))


class Quads(NamedTuple):
    """Pairs in fours that share their second gene."""

    second: Array
    repeats: Array  # whether the first genes are those of the quad before
    first: Array  # four slots a quad, as are the next three
    pair: Array  # -1 in an empty slot
    bar: Array  # the score that a cell must pass
    edges: Array
    joint: Array  # a batch's c and E: quads x 4 x lanes
    expected: Array
    hits: Array  # a batch's cells above their bar, one bit each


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
        aligned(np.empty(_BATCH * _QUAD + LANES, np.int32)),
        aligned(np.empty(_BATCH * _QUAD + LANES)),
        np.empty(_BATCH, np.int64),
    )


@inlined
def _offsets(quads: Quads, quad: int, span: int) -> Any:
    """Where a quad's five genes begin in an array that gives each `span` items."""
    first, at = quads.first, unsigned(4 * quad)
    x0, x1, x2, x3 = first[at], first[at + unsigned(1)], first[at + unsigned(2)], first[at + unsigned(3)]
    return x0 * span, x1 * span, x2 * span, x3 * span, quads.second[unsigned(quad)] * span


@inlined
def _two_words(bits: Array, at: int) -> Any:
    return load(bits, at), load(bits, at + LANES)


@inlined
def _add_two_words(xs: Any, ys: Any, tally: Any) -> Any:
    """A carry-save adder lets one popcount serve two words. A tally is (odd bits, carries)."""
    once = _add_overlap(xs[0], ys[0], tally[0])
    twice = _add_overlap(xs[1], ys[1], once)
    return twice, tally[1] + popcount(_carries(tally[0], once, twice))


@inlined
def _store_tallies(joint: Array, quad: int, tallies: Any) -> None:
    for k in range(4):
        ones, twos = tallies[k]
        store(joint, quad * _QUAD + k * LANES, twos + twos + popcount(ones))


@helper
def _count_joint(work: Workspace, quads: Quads, begin: int, size: int) -> None:
    """Fill a batch's `joint`. Loads slow the adders, so two quads with the same first genes share theirs."""
    bits, n_words, i = work.bits, work.planes.shape[1], 0
    while i < size:
        x0, x1, x2, x3, y = _offsets(quads, begin + i, n_words * LANES)
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0), splat(0)
        if i + 1 < size and quads.repeats[unsigned(begin + i + 1)]:
            z = quads.second[unsigned(begin + i + 1)] * n_words * LANES
            for step in range(n_words // 2):
                at = 2 * step * LANES
                ys, zs, xs = _two_words(bits, y + at), _two_words(bits, z + at), _two_words(bits, x0 + at)
                a0, b0 = _add_two_words(xs, ys, a0), _add_two_words(xs, zs, b0)
                xs = _two_words(bits, x1 + at)
                a1, b1 = _add_two_words(xs, ys, a1), _add_two_words(xs, zs, b1)
                xs = _two_words(bits, x2 + at)
                a2, b2 = _add_two_words(xs, ys, a2), _add_two_words(xs, zs, b2)
                xs = _two_words(bits, x3 + at)
                a3, b3 = _add_two_words(xs, ys, a3), _add_two_words(xs, zs, b3)
            _store_tallies(quads.joint, i, (a0, a1, a2, a3))
            _store_tallies(quads.joint, i + 1, (b0, b1, b2, b3))
            i += 2
            continue
        for step in range(n_words // 2):
            at = 2 * step * LANES
            ys = _two_words(bits, y + at)
            a0 = _add_two_words(_two_words(bits, x0 + at), ys, a0)
            a1 = _add_two_words(_two_words(bits, x1 + at), ys, a1)
            a2 = _add_two_words(_two_words(bits, x2 + at), ys, a2)
            a3 = _add_two_words(_two_words(bits, x3 + at), ys, a3)
        _store_tallies(quads.joint, i, (a0, a1, a2, a3))
        i += 1


@inlined
def _sum_strata(work: Workspace, quads: Quads, quad: int, offset: int) -> Any:
    """The products of each pair's margins, summed over the strata."""
    margins = work.margins
    x0, x1, x2, x3, y = _offsets(quads, quad, work.stride)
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
            at, bar = i * _QUAD + k * LANES, quads.bar[unsigned(4 * (begin + i) + k)]
            store(quads.expected, at, expected[k])
            excess = positive_part(to_float(load(quads.joint, at)) - expected[k] - slack)
            hits |= greater(excess * excess, variance[k] * (bar * bar)) << k * LANES
        quads.hits[i] = hits


@helper
def _judge_rooted(work: Workspace, quads: Quads, begin: int, size: int, slack: float) -> None:
    """With sqrt(E) at hand the test is c > sqrt(E) (sqrt(E) + bar), in half the instructions."""
    for i in range(size):
        genes = _offsets(quads, begin + i, signed(LANES))
        hits, y = 0, load(work.margins, genes[4])
        for k in range(4):
            root = load(work.margins, genes[k]) * y
            least = root * (root + quads.bar[unsigned(4 * (begin + i) + k)]) + slack
            hits |= greater(to_float(load(quads.joint, i * _QUAD + k * LANES)), least) << k * LANES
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
        at, slot, lane = unsigned(i * _QUAD + bit), unsigned(4 * (begin + i) + (bit >> 4)), bit & 15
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
        _count_joint(work, quads, begin, size)
        if work.rooted:
            _judge_rooted(work, quads, begin, size, slack)
        else:
            _judge(work, quads, begin, size, request.hypergeometric, slack)
        if maximum:
            _raise_bars(work, quads, begin, size)
        else:
            _add_edges(quads, begin, size, block, wanted, sinks)


@helper
def _starting_bar(request: Request, out: Array, turn: int, pair: int) -> float:
    if request.reduction != MAXIMUM:
        return request.level[pair]
    if 2 * turn <= len(request.shuffles):
        return 0.0
    # Once most maxima are in, their median is at least the least of them
    least = np.inf
    for earlier in range(len(request.shuffles) // 2 + 1):
        least = min(least, out[earlier, pair])
    return least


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
            quads.bar[slot] = 1e100 if pair < 0 else _starting_bar(request, out, turn, pair)
        for block in range(begin, end):
            build_block(work, request, block)
            _reduce_block(work, quads, request, block, sinks)
        for slot, pair in enumerate(quads.pair):
            if pair >= 0:
                out[turn, pair] = quads.bar[slot] if request.reduction == MAXIMUM else quads.edges[slot]
