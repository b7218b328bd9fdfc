"""Joint counts of one gene with 256 others at once, by adders alone: the kernel for full tiles of plain aLDG.

For a cell i, row j of a table has a bit for each second gene: whether j is in that gene's window around i. A first
gene's joint counts are the column sums over the rows of its own window, which is about a fifth of the cells. That
needs no popcount instruction, so it suits AVX2 and NEON as well as AVX-512.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import allocator, helper, inlined, kernel, signed, unsigned
from ..memory import aligned
from ..shuffle import permute
from ..simd import greater, load8, popcount, store, to_single
from .request import MAXIMUM, TIE_TOLERANCE, Request, starting_bar

WIDTH = 256  # second genes at a time; the one in slot s is bit s // 8 of lane s % 8
MOST_CELLS = 8000  # so that a row's offset fits 16 bits
_ROWS_A_STEP = 16
_ROUNDING = 0.05  # in counts: more than float32 can be wrong by
_NEVER = 1e15  # the bar of a slot that holds no pair


class Placed(NamedTuple):
    """A tile's genes under one shuffle, with every cell given its own place in the sort order."""

    order: Array  # genes x 2 cells: the offset of the row of the cell at each place, twice over
    place: Array  # genes x cells
    window: Array  # cells x genes x (first place, size)


class Sums(NamedTuple):
    table: Array  # (cells + 1) x 8; the last row stays empty
    planes: Array  # 16 x 8: bit k of every column's sum
    tail: Array  # a last, short step's rows
    counts: Array  # by slot


@helper
def _place(placed: Placed, genes: Entries, gene: int, target: Array) -> None:
    n = len(target) - 1
    begin, size, zero = genes.start[gene], genes.start[gene + 1] - genes.start[gene], genes.zero[gene]
    extra = n - size  # places that the zeros' entry takes beyond one
    place = placed.place[gene]
    place.fill(-1)
    for k in range(size):
        if k != zero:
            place[target[genes.cell[begin + k]]] = k + extra * (k > zero)
    next_zero = zero
    for cell in range(n):
        entry = place[cell] - extra * (place[cell] >= zero)
        if place[cell] < 0:
            entry, place[cell] = zero, next_zero
            next_zero += 1
        low, high = genes.low[begin + entry], genes.high[begin + entry]
        low, high = low + extra * (low > zero), high + extra * (high > zero)
        placed.window[cell, gene, 0], placed.window[cell, gene, 1] = low, high - low
        placed.order[gene, place[cell]] = placed.order[gene, place[cell] + n] = 8 * cell


@helper
def _slice_bits(placed: Placed, seconds: Array, numbers: Array, bits: Array) -> None:
    """Fill `bits[kind, cell, plane, lane]` with the inverted place of each cell, and the two ends of its window."""
    _, n, n_planes, _ = bits.shape
    for cell in range(n):
        for slot in range(len(seconds)):
            low = placed.window[cell, seconds[slot], 0]
            numbers[slot] = ~placed.place[seconds[slot], cell]
            numbers[WIDTH + slot], numbers[2 * WIDTH + slot] = low, low + placed.window[cell, seconds[slot], 1]
        for kind in range(3):
            for plane in range(n_planes):
                word = load8(numbers, 0) & 0
                for bit in range(32):
                    word = word | (((load8(numbers, kind * WIDTH + 8 * bit) >> plane) & 1) << bit)
                store(bits, ((kind * n + cell) * n_planes + plane) * 8, word)


@inlined
def _still_under(under: Any, end: Any, inverted: Any) -> Any:
    return (end & inverted) | (under & (end | inverted))


@helper
def _fill_table(bits: Array, centre: int, table: Array) -> None:
    """Compare every cell's place with the ends of the windows around `centre`, from the lowest bit up."""
    _, n, n_planes, _ = bits.shape
    span = 8 * n_planes
    none = load8(table, 8 * n)
    for cell in range(0, n, 2):
        other = min(cell + 1, n - 1)  # two cells at a time share the loads of the ends
        low0 = high0 = low1 = high1 = none
        for plane in range(n_planes):
            low, high = load8(bits, (n + centre) * span + 8 * plane), load8(bits, (2 * n + centre) * span + 8 * plane)
            first, second = load8(bits, cell * span + 8 * plane), load8(bits, other * span + 8 * plane)
            low0, high0 = _still_under(low0, low, first), _still_under(high0, high, first)
            low1, high1 = _still_under(low1, low, second), _still_under(high1, high, second)
        store(table, 8 * cell, high0 ^ low0)
        store(table, 8 * other, high1 ^ low1)


@inlined
def _add(held: Any, a: Any, b: Any) -> Any:
    """A carry-save adder: the new low bits, and the carries."""
    odd = a ^ b
    return held ^ odd, (a & b) | (odd & held)


@inlined
def _add_four(table: Array, rows: Array, at: int, ones: Any, twos: Any) -> Any:
    ones, first = _add(ones, load8(table, rows[unsigned(at)]), load8(table, rows[unsigned(at + 1)]))
    ones, second = _add(ones, load8(table, rows[unsigned(at + 2)]), load8(table, rows[unsigned(at + 3)]))
    twos, fours = _add(twos, first, second)
    return ones, twos, fours


@inlined
def _add_sixteen(table: Array, rows: Array, at: int, low: Any) -> Any:
    """To the four low planes. Also returns the carries into the fifth."""
    ones, twos, a = _add_four(table, rows, at, low[0], low[1])
    ones, twos, b = _add_four(table, rows, at + 4, ones, twos)
    fours, first = _add(low[2], a, b)
    ones, twos, a = _add_four(table, rows, at + 8, ones, twos)
    ones, twos, b = _add_four(table, rows, at + 12, ones, twos)
    fours, second = _add(fours, a, b)
    eights, sixteens = _add(low[3], first, second)
    return (ones, twos, fours, eights), sixteens


@inlined
def _carry_up(planes: Array, begin: int, end: int, carry: Any) -> None:
    for plane in range(begin, end):
        held = load8(planes, 8 * plane)
        store(planes, 8 * plane, held ^ carry)
        carry = held & carry


@inlined
def _sum_rows(sums: Sums, rows: Array, begin: int, size: int) -> None:
    """Fill `sums.planes` with the column sums of `rows[begin : begin + size]`."""
    table, planes, tail = sums.table, sums.planes, sums.tail
    empty = len(table) - 8
    none = load8(table, empty)
    n_planes = 5
    while len(rows) >> (n_planes + 2):  # the same for every window, since a loop of varying length is slow
        n_planes += 1
    for plane in range(4, 16):
        store(planes, 8 * plane, none)
    whole = size // _ROWS_A_STEP
    for k in range(_ROWS_A_STEP):
        at = whole * _ROWS_A_STEP + k
        tail[k] = rows[unsigned(begin + at)] if at < size else empty
    low = _add_sixteen(table, tail, signed(0), (none, none, none, none))[0]
    # Two steps' carries are added first, which halves the trips through the high planes
    sixteens = none
    for step in range(whole // 2):
        low, first = _add_sixteen(table, rows, begin + 2 * step * _ROWS_A_STEP, low)
        low, second = _add_sixteen(table, rows, begin + (2 * step + 1) * _ROWS_A_STEP, low)
        sixteens, carry = _add(sixteens, first, second)
        _carry_up(planes, signed(5), n_planes, carry)
    store(planes, 32, sixteens)
    if whole & 1:
        low, carry = _add_sixteen(table, rows, begin + (whole - 1) * _ROWS_A_STEP, low)
        _carry_up(planes, signed(4), n_planes, carry)
    for plane in range(4):
        store(planes, 8 * plane, low[plane])


@inlined
def _swap(a: Any, b: Any, distance: int, mask: int) -> Any:
    moved = ((a >> distance) ^ b) & mask
    return a ^ (moved << distance), b ^ moved


@inlined
def _as_bytes(planes: Array, at: int) -> Any:
    """Turn eight planes about, so that byte m of vector k holds their bits of column 8 m + k."""
    p0, p1 = _swap(load8(planes, at), load8(planes, at + 8), 1, 0x55555555)
    p2, p3 = _swap(load8(planes, at + 16), load8(planes, at + 24), 1, 0x55555555)
    p4, p5 = _swap(load8(planes, at + 32), load8(planes, at + 40), 1, 0x55555555)
    p6, p7 = _swap(load8(planes, at + 48), load8(planes, at + 56), 1, 0x55555555)
    (p0, p2), (p1, p3) = _swap(p0, p2, 2, 0x33333333), _swap(p1, p3, 2, 0x33333333)
    (p4, p6), (p5, p7) = _swap(p4, p6, 2, 0x33333333), _swap(p5, p7, 2, 0x33333333)
    (p0, p4), (p1, p5) = _swap(p0, p4, 4, 0x0F0F0F0F), _swap(p1, p5, 4, 0x0F0F0F0F)
    (p2, p6), (p3, p7) = _swap(p2, p6, 4, 0x0F0F0F0F), _swap(p3, p7, 4, 0x0F0F0F0F)
    return p0, p1, p2, p3, p4, p5, p6, p7


@helper
def _count_joint(sums: Sums, rows: Array, low: int, size: int, sizes: Array) -> None:
    """Fill `sums.counts` for one first gene's window. `sizes` are those of the second genes' windows."""
    n, counts = len(rows) // 2, sums.counts
    outside = 2 * size > n  # then the cells outside it are fewer to add
    summed = n - size if outside else size
    _sum_rows(sums, rows, low + size if outside else low, summed)
    packed = _as_bytes(sums.planes, signed(0))
    for k in range(8):
        for byte in range(4):
            store(counts, 64 * byte + 8 * k, (packed[k] >> 8 * byte) & 255)
    if summed > 255:
        packed = _as_bytes(sums.planes, signed(64))
        for k in range(8):
            for byte in range(4):
                at = 64 * byte + 8 * k
                store(counts, at, load8(counts, at) + (((packed[k] >> 8 * byte) & 255) << 8))
    if outside:
        for step in range(WIDTH // 8):
            store(counts, 8 * step, load8(sizes, 8 * step) - load8(counts, 8 * step))


class Tally(NamedTuple):
    """The first three are first genes x slots, and the others by slot, for the cell at hand."""

    bar: Array
    rough_bar: Array  # float32
    edges: Array
    sizes: Array
    root: Array  # its product with the first gene's is sqrt(E)
    rough_root: Array


@helper
def _judge(tally: Tally, counts: Array, row: int, root: float, maximum: bool, slack: float) -> None:
    """float32 rules out nearly every slot, and the rest are judged as the other kernels do."""
    for quarter in range(WIDTH // 64):
        hits = 0
        for step in range(8):
            at = 64 * quarter + 8 * step
            roots = load8(tally.rough_root, at) * root
            least = roots * (roots + load8(tally.rough_bar, row * WIDTH + at)) - _ROUNDING
            hits |= greater(to_single(load8(counts, at)), least) << 8 * step
        while hits:
            slot = unsigned(64 * quarter + popcount((hits & -hits) - 1))
            hits &= hits - 1
            both = root * tally.root[slot]
            if counts[slot] > both * (both + tally.bar[row, slot]) + slack:
                if maximum:
                    tally.rough_bar[row, slot] = tally.bar[row, slot] = max(
                        tally.bar[row, slot], counts[slot] / both - both
                    )
                else:
                    tally.edges[row, slot] += 1


@helper
def _pass(placed: Placed, bits: Array, sums: Sums, tally: Tally, firsts: Array, seconds: Array, maximum: bool) -> None:
    n = bits.shape[1]
    scale, slack = 1 / np.sqrt(n), TIE_TOLERANCE * n * (1e-3 if maximum else 1.0)
    for cell in range(n):
        _fill_table(bits, cell, sums.table)
        for slot in range(len(seconds)):
            tally.sizes[slot] = placed.window[cell, seconds[slot], 1]
            tally.rough_root[slot] = tally.root[slot] = np.sqrt(tally.sizes[slot] * scale)
        for row in range(len(firsts)):
            low, size = signed(placed.window[cell, firsts[row], 0]), signed(placed.window[cell, firsts[row], 1])
            _count_joint(sums, placed.order[firsts[row]], low, size, tally.sizes)
            _judge(tally, sums.counts, row, np.sqrt(size * scale), maximum, slack)


@allocator
def _zeros(size: int) -> Array:
    return aligned(np.zeros(size + 16, np.int32))[:size]


@kernel
def sliced_pass(genes: Entries, request: Request, firsts: Array, seconds: Array, pair_of: Array, out: Array) -> None:
    """Fill `out[shuffle, pair]` as `bitset_pass` does, for one stratum and the pairs `pair_of[first, slot]`, or -1."""
    n, n_genes, maximum = request.bounds[-1], len(genes.zero), request.reduction == MAXIMUM
    n_planes = 1
    while n >> n_planes:
        n_planes += 1
    placed = Placed(
        np.empty((n_genes, 2 * n), np.uint16), np.empty((n_genes, n), np.int32), np.empty((n, n_genes, 2), np.int16)
    )
    bits = _zeros(3 * n * n_planes * 8).reshape(3, n, n_planes, 8)
    sums = Sums(_zeros(8 * n + 8), _zeros(128), np.empty(_ROWS_A_STEP, np.uint16), _zeros(WIDTH))
    shape = len(firsts), WIDTH
    tally = Tally(
        np.empty(shape),
        np.empty(shape, np.float32),
        np.empty(shape, np.int32),
        _zeros(WIDTH),
        np.ones(WIDTH),
        np.ones(WIDTH, np.float32),
    )
    target, numbers = np.empty(n + 1, np.int32), _zeros(3 * WIDTH)
    for turn in range(len(request.shuffles)):
        for gene in range(n_genes):
            permute(request.runs, genes.seed[gene], request.shuffles[turn], target)
            _place(placed, genes, gene, target)
        _slice_bits(placed, seconds, numbers, bits)
        for row in range(len(firsts)):
            for slot in range(WIDTH):
                pair = pair_of[row, slot]
                bar = _NEVER if pair < 0 else min(starting_bar(request, out, turn, pair), _NEVER)
                tally.bar[row, slot], tally.rough_bar[row, slot], tally.edges[row, slot] = bar, bar, 0
        _pass(placed, bits, sums, tally, firsts, seconds, maximum)
        for row in range(len(firsts)):
            for slot in range(WIDTH):
                if pair_of[row, slot] >= 0:
                    out[turn, pair_of[row, slot]] = tally.bar[row, slot] if maximum else tally.edges[row, slot]
