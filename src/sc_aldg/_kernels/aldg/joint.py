"""A batch's joint counts, in the way that suits the CPU. Each way gives the same counts."""

from typing import Any, NamedTuple

from ..._typing import Array
from ..jit import helper, inlined, unsigned
from ..simd import LANES, bitwise, byte_popcount, cpu_has, load, popcount, splat, store
from .bit_windows import Workspace

QUAD = 4 * LANES
_STEPS_A_BYTE = 31  # of at most 8 each, before a byte could overflow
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


@inlined
def offsets(quads: Quads, quad: int, span: int) -> Any:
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
        store(joint, quad * QUAD + k * LANES, twos + twos + popcount(ones))


@helper
def _by_lanes(work: Workspace, quads: Quads, begin: int, size: int) -> None:
    """For a CPU that counts a lane's bits in one step. Loads slow the adders, so two quads with the same first
    genes share theirs.
    """
    bits, n_words, i = work.bits, work.planes.shape[1], 0
    while i < size:
        x0, x1, x2, x3, y = offsets(quads, begin + i, n_words * LANES)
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
def _sum_bytes(counts: Any) -> Any:
    halves = (counts & 0x00FF00FF) + ((counts >> 8) & 0x00FF00FF)
    return (halves & 0xFFFF) + (halves >> 16)


@inlined
def _add_two(ones: Any, a: Any, b: Any) -> Any:
    """A carry-save adder: the new odd bits, and the carries."""
    once = ones ^ a
    twice = once ^ b
    return twice, _carries(ones, once, twice)


@inlined
def _overlap(bits: Array, x: int, y: int, word: int) -> Any:
    return load(bits, x + word * LANES) & load(bits, y + word * LANES)


@helper
def _by_adders(work: Workspace, quads: Quads, begin: int, size: int) -> None:
    """For AVX2, with few registers and bits counted by table: a pair at a time, and one count for four words."""
    bits, n_words = work.bits, work.planes.shape[1]
    for slot in range(4 * size):
        x = quads.first[unsigned(4 * begin + slot)] * n_words * LANES
        y = quads.second[unsigned(begin + (slot >> 2))] * n_words * LANES
        ones = twos = fours = splat(0)
        word = 0
        while word < n_words:
            in_bytes, stop = splat(0), min(word + 4 * _STEPS_A_BYTE, n_words)
            while word < stop:
                ones, first = _add_two(ones, _overlap(bits, x, y, word), _overlap(bits, x, y, word + 1))
                ones, second = _add_two(ones, _overlap(bits, x, y, word + 2), _overlap(bits, x, y, word + 3))
                twos, carried = _add_two(twos, first, second)
                in_bytes = in_bytes + byte_popcount(carried)
                word += 4
            fours = fours + _sum_bytes(in_bytes)
        # These bytes add up to under 128, so one multiplication sums them
        rest = (byte_popcount(ones) + (byte_popcount(twos) << 1)) * 0x01010101 >> 24
        store(quads.joint, slot * LANES, (fours << 2) + rest)


@helper
def _by_bytes(work: Workspace, quads: Quads, begin: int, size: int) -> None:
    """For NEON, which counts each byte's bits in one step, so that adders would only slow it."""
    bits, n_words = work.bits, work.planes.shape[1]
    for i in range(size):
        x0, x1, x2, x3, y = offsets(quads, begin + i, n_words * LANES)
        for k in range(4):
            store(quads.joint, i * QUAD + k * LANES, splat(0))
        for start in range(0, n_words, _STEPS_A_BYTE):
            a = b = c = d = splat(0)
            for word in range(start, min(start + _STEPS_A_BYTE, n_words)):
                at = word * LANES
                ys = load(bits, y + at)
                a, b = a + byte_popcount(load(bits, x0 + at) & ys), b + byte_popcount(load(bits, x1 + at) & ys)
                c, d = c + byte_popcount(load(bits, x2 + at) & ys), d + byte_popcount(load(bits, x3 + at) & ys)
            counts = a, b, c, d
            for k in range(4):
                at = i * QUAD + k * LANES
                store(quads.joint, at, load(quads.joint, at) + _sum_bytes(counts[k]))


WAYS = {"lanes": _by_lanes, "bytes": _by_bytes, "adders": _by_adders}
WAY = "lanes" if cpu_has("avx512vpopcntdq") else "bytes" if cpu_has("neon") else "adders"
count_joint = WAYS[WAY]
