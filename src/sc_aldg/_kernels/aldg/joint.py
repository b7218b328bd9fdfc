"""Joint counts from the windows' bitsets, for the kernel in `bitset.py`.

A cell's joint count is the number of bits that are set in both genes' windows. Counting bits is the slow step, and CPUs
differ in what they offer for it, so there are three ways with the same result. `count_joint` is the one for this CPU.

Two of the ways count less often by using carry-save adders. Such an adder keeps a binary counter at every bit position,
with the counters' lowest digits in one word, `ones`. Adding two words to it takes a few bitwise operations, and gives
the new `ones` and one word of carries that are worth 2 each. Only the carries have to be counted.

Throughout, x is a pair's first gene and y its second.
"""

from typing import Any, NamedTuple

from ..._typing import Array
from ..jit import helper, inlined, unsigned
from ..simd import LANES, bitwise, byte_popcount, cpu_has, load, popcount, splat, store
from .bit_windows import Workspace

QUAD_SLOTS = 4
QUAD_LANES = QUAD_SLOTS * LANES  # a quad's results for one block of cells
_QUAD_SHIFT = 2  # slot >> _QUAD_SHIFT is the slot's quad
_STEPS_PER_BYTE = 31  # a step adds at most 8 to a byte, so one more step could overflow it

# Add the bits that are set in both x and y to the counters' lowest digits
_add_overlap = bitwise(lambda x, y, ones: ones ^ (x & y))
# The carries of two additions in a row: a digit has carried where it went from 1 to 0
_carries = bitwise(lambda before, between, after: (before & ~between) | (between & ~after))


class Quads(NamedTuple):
    """A tile's pairs in quads: up to four pairs that share their second gene, whose windows are loaded once for all.

    Quad q has the slots 4 q to 4 q + 3, for one pair each. A chunk is a few quads in a row, counted together.
    """

    second: Array  # by quad: its second gene
    repeats_firsts: Array  # by quad: whether its first genes are those of the quad before
    first: Array  # by slot: its first gene
    pair: Array  # by slot: its position among the request's pairs, or -1 if the slot is empty
    bar: Array  # by slot: the gap that a cell must exceed
    n_above: Array  # by slot: the number of cells so far that exceeded the bar
    joint: Array  # flat, quads of the chunk x slots x lanes: c
    expected: Array  # in the same layout: E
    hits: Array  # by quad of the chunk: one bit for each slot and lane, set if that cell exceeds the bar


@inlined
def gene_offsets(quads: Quads, quad: int, items_per_gene: int) -> Any:
    """Return where a quad's four first genes, and then its second gene, begin in a flat array laid out by gene."""
    slot = unsigned(QUAD_SLOTS * quad)
    return (
        quads.first[slot] * items_per_gene,
        quads.first[slot + unsigned(1)] * items_per_gene,
        quads.first[slot + unsigned(2)] * items_per_gene,
        quads.first[slot + unsigned(3)] * items_per_gene,
        quads.second[unsigned(quad)] * items_per_gene,
    )


# By lanes: for AVX-512, which counts the bits of a whole lane in one instruction


@helper
def _count_by_lanes(work: Workspace, quads: Quads, first_quad: int, n_quads: int) -> None:
    """Fill `quads.joint` for a chunk of quads, with one count of bits for every two words.

    Loads are what slows the adders, so two quads in a row that have the same first genes share their loads.
    """
    bits = work.bits
    n_words = work.planes.shape[1]
    in_chunk = 0
    while in_chunk < n_quads:
        quad = first_quad + in_chunk
        x0, x1, x2, x3, y = gene_offsets(quads, quad, n_words * LANES)
        empty_tally = (splat(0), splat(0))
        tally0 = tally1 = tally2 = tally3 = empty_tally

        if in_chunk + 1 < n_quads and quads.repeats_firsts[unsigned(quad + 1)]:
            next_y = quads.second[unsigned(quad + 1)] * n_words * LANES
            next_tally0 = next_tally1 = next_tally2 = next_tally3 = empty_tally
            for step in range(n_words // 2):
                offset = 2 * step * LANES
                y_words = _load_two_words(bits, y + offset)
                next_y_words = _load_two_words(bits, next_y + offset)

                x_words = _load_two_words(bits, x0 + offset)
                tally0 = _tally_overlaps(x_words, y_words, tally0)
                next_tally0 = _tally_overlaps(x_words, next_y_words, next_tally0)

                x_words = _load_two_words(bits, x1 + offset)
                tally1 = _tally_overlaps(x_words, y_words, tally1)
                next_tally1 = _tally_overlaps(x_words, next_y_words, next_tally1)

                x_words = _load_two_words(bits, x2 + offset)
                tally2 = _tally_overlaps(x_words, y_words, tally2)
                next_tally2 = _tally_overlaps(x_words, next_y_words, next_tally2)

                x_words = _load_two_words(bits, x3 + offset)
                tally3 = _tally_overlaps(x_words, y_words, tally3)
                next_tally3 = _tally_overlaps(x_words, next_y_words, next_tally3)
            _store_tallies(quads.joint, in_chunk, (tally0, tally1, tally2, tally3))
            _store_tallies(quads.joint, in_chunk + 1, (next_tally0, next_tally1, next_tally2, next_tally3))
            in_chunk += 2
        else:
            for step in range(n_words // 2):
                offset = 2 * step * LANES
                y_words = _load_two_words(bits, y + offset)
                tally0 = _tally_overlaps(_load_two_words(bits, x0 + offset), y_words, tally0)
                tally1 = _tally_overlaps(_load_two_words(bits, x1 + offset), y_words, tally1)
                tally2 = _tally_overlaps(_load_two_words(bits, x2 + offset), y_words, tally2)
                tally3 = _tally_overlaps(_load_two_words(bits, x3 + offset), y_words, tally3)
            _store_tallies(quads.joint, in_chunk, (tally0, tally1, tally2, tally3))
            in_chunk += 1


@inlined
def _load_two_words(bits: Array, offset: int) -> Any:
    """Return two consecutive words of a block's windows, as two vectors."""
    return load(bits, offset), load(bits, offset + LANES)


@inlined
def _tally_overlaps(x_words: Any, y_words: Any, tally: Any) -> Any:
    """Return a tally with the overlaps of two words added. A tally is an adder's `ones` and its number of carries."""
    ones, n_carries = tally
    after_first = _add_overlap(x_words[0], y_words[0], ones)
    after_second = _add_overlap(x_words[1], y_words[1], after_first)
    return after_second, n_carries + popcount(_carries(ones, after_first, after_second))


@inlined
def _store_tallies(joint: Array, in_chunk: int, tallies: Any) -> None:
    """Write the four tallies of the quad at position `in_chunk` to `joint`, as counts."""
    for in_quad in range(QUAD_SLOTS):
        ones, n_carries = tallies[in_quad]
        store(joint, in_chunk * QUAD_LANES + in_quad * LANES, n_carries + n_carries + popcount(ones))


# By adders: for AVX2, which has few registers and counts bits slowly, by looking them up in a table


@helper
def _count_by_adders(work: Workspace, quads: Quads, first_quad: int, n_quads: int) -> None:
    """Fill `quads.joint` for a chunk of quads, one pair at a time, with one count of bits for every four words."""
    bits = work.bits
    n_words = work.planes.shape[1]
    for chunk_slot in range(QUAD_SLOTS * n_quads):
        x = quads.first[unsigned(QUAD_SLOTS * first_quad + chunk_slot)] * n_words * LANES
        y = quads.second[unsigned(first_quad + (chunk_slot >> _QUAD_SHIFT))] * n_words * LANES
        # `ones` and `twos` are the counters' two lowest digits, and `n_fours` counts the carries out of them
        ones = twos = n_fours = splat(0)
        word = 0
        while word < n_words:
            fours_by_byte = splat(0)
            end_word = min(word + 4 * _STEPS_PER_BYTE, n_words)
            while word < end_word:
                ones, first_twos = _carry_save(ones, _overlap(bits, x, y, word), _overlap(bits, x, y, word + 1))
                ones, second_twos = _carry_save(ones, _overlap(bits, x, y, word + 2), _overlap(bits, x, y, word + 3))
                twos, fours = _carry_save(twos, first_twos, second_twos)
                fours_by_byte = fours_by_byte + byte_popcount(fours)
                word += 4
            n_fours = n_fours + _sum_bytes(fours_by_byte)
        rest_by_byte = byte_popcount(ones) + (byte_popcount(twos) << 1)
        # These four bytes add up to under 128, so one multiplication can sum them into the top byte
        rest = (rest_by_byte * 0x01010101) >> 24
        store(quads.joint, chunk_slot * LANES, (n_fours << 2) + rest)


@inlined
def _overlap(bits: Array, x: int, y: int, word: int) -> Any:
    """Return one word of the cells that are in both genes' windows. `x` and `y` are the genes' offsets in `bits`."""
    return load(bits, x + word * LANES) & load(bits, y + word * LANES)


@inlined
def _carry_save(digits: Any, first: Any, second: Any) -> Any:
    """Add two words to one digit of the counters, and return the new digits and the carries into the next."""
    after_first = digits ^ first
    after_second = after_first ^ second
    return after_second, _carries(digits, after_first, after_second)


@inlined
def _sum_bytes(counts: Any) -> Any:
    """Return the sum of the four bytes in each lane."""
    halves = (counts & 0x00FF00FF) + ((counts >> 8) & 0x00FF00FF)
    return (halves & 0xFFFF) + (halves >> 16)


# By bytes: for ARM's NEON, which counts the bits of each byte in one instruction, so that adders would only slow it


@helper
def _count_by_bytes(work: Workspace, quads: Quads, first_quad: int, n_quads: int) -> None:
    """Fill `quads.joint` for a chunk of quads, with a count of bits for every word."""
    bits = work.bits
    n_words = work.planes.shape[1]
    for in_chunk in range(n_quads):
        x0, x1, x2, x3, y = gene_offsets(quads, first_quad + in_chunk, n_words * LANES)
        for in_quad in range(QUAD_SLOTS):
            store(quads.joint, in_chunk * QUAD_LANES + in_quad * LANES, splat(0))

        for first_word in range(0, n_words, _STEPS_PER_BYTE):
            by_byte0 = by_byte1 = by_byte2 = by_byte3 = splat(0)
            for word in range(first_word, min(first_word + _STEPS_PER_BYTE, n_words)):
                offset = word * LANES
                y_word = load(bits, y + offset)
                by_byte0 = by_byte0 + byte_popcount(load(bits, x0 + offset) & y_word)
                by_byte1 = by_byte1 + byte_popcount(load(bits, x1 + offset) & y_word)
                by_byte2 = by_byte2 + byte_popcount(load(bits, x2 + offset) & y_word)
                by_byte3 = by_byte3 + byte_popcount(load(bits, x3 + offset) & y_word)

            by_byte = (by_byte0, by_byte1, by_byte2, by_byte3)
            for in_quad in range(QUAD_SLOTS):
                joint_offset = in_chunk * QUAD_LANES + in_quad * LANES
                store(quads.joint, joint_offset, load(quads.joint, joint_offset) + _sum_bytes(by_byte[in_quad]))


def _fastest_way() -> str:
    """Return the key in `WAYS` of the way that suits this CPU."""
    if cpu_has("avx512vpopcntdq"):
        return "lanes"
    if cpu_has("neon"):
        return "bytes"
    return "adders"


WAYS = {"lanes": _count_by_lanes, "adders": _count_by_adders, "bytes": _count_by_bytes}
count_joint = WAYS[_fastest_way()]
