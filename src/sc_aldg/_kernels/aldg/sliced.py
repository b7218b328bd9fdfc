"""The kernel for full tiles of plain aLDG, which finds one gene's joint counts with 256 others at once.

Each of up to 256 second genes has a slot, which is one bit of a vector of 8 int32 lanes: slot s is bit s // 8 of lane
s % 8. A number for every slot is stored as bit planes, where plane p is the vector that holds bit p of all 256 numbers.

How it works: under each shuffle, each cell in turn is the centre of the windows.

1. `_fill_table` makes a table with one vector for each cell. A slot's bit says whether that cell is in the window of
   the slot's gene around the centre.
2. For each first gene, `_count_joint` adds up the table's rows for the cells in that gene's own window, typically a
   fifth of the cells. The sum in each slot is the pair's joint count.
3. `_compare_with_bars` updates each pair's count, or its bar.

The rows are added with carry-save adders (see `joint.py`), which need no instruction for counting bits. So the kernel
suits AVX2 and NEON as well as AVX-512.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import allocator, helper, inlined, kernel, signed, unsigned
from ..memory import aligned
from ..shuffle import permute
from ..simd import greater, load8, popcount, store, to_float32
from .request import MAXIMUM, MAXIMUM_SLACK_SHARE, TIE_TOLERANCE, Request, starting_bar

N_SLOTS = 256  # second genes that are counted at a time
MOST_CELLS = 8000  # so that the offset of a row of the table, 8 * cell, fits in 16 bits

_LANES = 8
_LANE_BITS = 32
_SLOTS_PER_MASK = 64  # the hits of this many slots fit in one integer
_ROWS_PER_STEP = 16
_SUM_PLANES = 16  # a sum has at most two bytes
_LOW_PLANES = 4  # the digits worth 1, 2, 4 and 8, which stay in registers while rows are added
_FLOAT32_ERROR = 0.05  # in cells; more than float32 can be wrong by
_UNREACHABLE_BAR = 1e15  # for a slot that holds no pair; small enough for float32

# The last axis of `Placed.window`
_FIRST_PLACE = 0
_LENGTH = 1

# The three numbers that `_slice_bits` stores for each cell and second gene
_INVERTED_PLACE = 0
_LOW_END = 1
_HIGH_END = 2
_N_KINDS = 3


class Placed(NamedTuple):
    """A tile's genes under one shuffle. Unlike in `Entries`, each cell that is zero has a place of its own."""

    # Genes x (2 * cells): the offset in the table of the row of the cell at each place. The order is stored twice over,
    # so that the cells outside a window are also one range.
    rows: Array
    place: Array  # genes x cells: each cell's place in the gene's sort order
    window: Array  # cells x genes x (first place, length): the window around each cell


class Sums(NamedTuple):
    """The table for one centre cell, and the buffers in which its rows are added up."""

    table: Array  # flat, (cells + 1) x lanes; the last row stays zero
    planes: Array  # flat, planes x lanes: every slot's sum
    short_step: Array  # the rows left over after whole steps, padded with the table's last row
    joint: Array  # by slot: c


class Tally(NamedTuple):
    """Every pair's result so far, and the second genes' margins b at the centre cell."""

    bar: Array  # first genes x slots: the gap that a cell must exceed
    rough_bar: Array  # the same as float32
    n_above: Array  # first genes x slots: the number of cells so far that exceeded the bar
    margin: Array  # by slot: b
    root: Array  # by slot: sqrt(b / sqrt(n)), whose product with the first gene's is sqrt(E)
    rough_root: Array  # the same as float32


@kernel
def sliced_pass(genes: Entries, request: Request, firsts: Array, seconds: Array, pair_of: Array, out: Array) -> None:
    """Fill `out`, shuffles x pairs, with a COUNT or a MAXIMUM as `bitset_pass` does, for cells in one stratum.

    `firsts` and `seconds` list genes, with at most `N_SLOTS` in `seconds`. `pair_of`, first genes x slots, gives each
    pair's column in `out`, or -1 where the two genes are not a wanted pair.
    """
    n_cells = request.bounds[-1]
    n_genes = len(genes.zero)
    wants_maximum = request.reduction == MAXIMUM
    n_planes = 1  # enough bits for the highest end of a window, which is the number of cells
    while n_cells >> n_planes:
        n_planes += 1

    placed = Placed(
        rows=np.empty((n_genes, 2 * n_cells), np.uint16),
        place=np.empty((n_genes, n_cells), np.int32),
        window=np.empty((n_cells, n_genes, 2), np.int16),
    )
    bits = _aligned_zeros(_N_KINDS * n_cells * n_planes * _LANES).reshape(_N_KINDS, n_cells, n_planes, _LANES)
    sums = Sums(
        table=_aligned_zeros(_LANES * n_cells + _LANES),
        planes=_aligned_zeros(signed(_SUM_PLANES * _LANES)),
        short_step=np.empty(_ROWS_PER_STEP, np.uint16),
        joint=_aligned_zeros(signed(N_SLOTS)),
    )
    by_pair = (len(firsts), N_SLOTS)
    tally = Tally(
        bar=np.empty(by_pair),
        rough_bar=np.empty(by_pair, np.float32),
        n_above=np.empty(by_pair, np.int32),
        margin=_aligned_zeros(signed(N_SLOTS)),
        root=np.ones(N_SLOTS),
        rough_root=np.ones(N_SLOTS, np.float32),
    )
    target = np.empty(n_cells + 1, np.int32)
    numbers = _aligned_zeros(_N_KINDS * N_SLOTS)

    for turn in range(len(request.shuffles)):
        for gene in range(n_genes):
            permute(request.shuffle_bounds, genes.seed[gene], request.shuffles[turn], target)
            _place_gene(placed, genes, gene, target)
        _slice_bits(placed, seconds, numbers, bits)

        for first in range(len(firsts)):
            for slot in range(N_SLOTS):
                pair = pair_of[first, slot]
                bar = _UNREACHABLE_BAR if pair < 0 else min(starting_bar(request, out, turn, pair), _UNREACHABLE_BAR)
                tally.bar[first, slot] = bar
                tally.rough_bar[first, slot] = bar
                tally.n_above[first, slot] = 0

        _tally_cells(placed, bits, sums, tally, firsts, seconds, wants_maximum)

        for first in range(len(firsts)):
            for slot in range(N_SLOTS):
                pair = pair_of[first, slot]
                if pair >= 0:
                    out[turn, pair] = tally.bar[first, slot] if wants_maximum else tally.n_above[first, slot]


@allocator
def _aligned_zeros(length: int) -> Array:
    """Return an array of int32 zeros that starts on a cache line."""
    padding = 16  # one cache line
    return aligned(np.zeros(length + padding, np.int32))[:length]


@helper
def _place_gene(placed: Placed, genes: Entries, gene: int, target: Array) -> None:
    """Fill a gene's part of `placed`, with each cell's value moved to the cell `target[cell]`."""
    n_cells = len(target) - 1
    run_start = genes.start[gene]
    n_entries = genes.start[gene + 1] - run_start
    zero = genes.zero[gene]
    # The zeros' entry becomes one place for each of its cells, so all later entries move up by this much
    shift = n_cells - n_entries

    place = placed.place[gene]
    place.fill(-1)
    for entry in range(n_entries):
        if entry != zero:
            cell = target[genes.cell[run_start + entry]]
            place[cell] = entry + (shift if entry > zero else 0)

    next_zero_place = zero
    for cell in range(n_cells):
        cell_entry = place[cell] - (shift if place[cell] >= zero else 0)
        if place[cell] < 0:  # the gene is zero in this cell
            cell_entry = zero
            place[cell] = next_zero_place
            next_zero_place += 1

        low = genes.low[run_start + cell_entry]
        high = genes.high[run_start + cell_entry]
        first_place = low + (shift if low > zero else 0)
        end_place = high + (shift if high > zero else 0)
        placed.window[cell, gene, _FIRST_PLACE] = first_place
        placed.window[cell, gene, _LENGTH] = end_place - first_place
        placed.rows[gene, place[cell]] = _LANES * cell
        placed.rows[gene, place[cell] + n_cells] = _LANES * cell


@helper
def _slice_bits(placed: Placed, seconds: Array, numbers: Array, bits: Array) -> None:
    """Fill `bits`, kinds x cells x planes x lanes, with the bit planes of three numbers for each cell and slot.

    The three kinds are the cell's place with its bits inverted, and the low and high ends of its window.
    `numbers`, a flat array of kinds x slots, is working space.
    """
    _, n_cells, n_planes, _ = bits.shape
    for cell in range(n_cells):
        for slot in range(len(seconds)):
            low = placed.window[cell, seconds[slot], _FIRST_PLACE]
            numbers[_INVERTED_PLACE * N_SLOTS + slot] = ~placed.place[seconds[slot], cell]
            high = low + placed.window[cell, seconds[slot], _LENGTH]
            numbers[_LOW_END * N_SLOTS + slot] = low
            numbers[_HIGH_END * N_SLOTS + slot] = high

        for kind in range(_N_KINDS):
            for plane in range(n_planes):
                plane_bits = load8(numbers, 0) & 0  # a vector of zeros
                for bit in range(_LANE_BITS):
                    eight_numbers = load8(numbers, kind * N_SLOTS + _LANES * bit)
                    plane_bits = plane_bits | (((eight_numbers >> plane) & 1) << bit)
                store(bits, ((kind * n_cells + cell) * n_planes + plane) * _LANES, plane_bits)


@helper
def _tally_cells(
    placed: Placed, bits: Array, sums: Sums, tally: Tally, firsts: Array, seconds: Array, wants_maximum: bool
) -> None:
    """Update every pair's count, or its bar, with all the cells under one shuffle."""
    n_cells = bits.shape[1]
    margin_scale = 1 / np.sqrt(n_cells)
    slack = TIE_TOLERANCE * n_cells * (MAXIMUM_SLACK_SHARE if wants_maximum else 1.0)
    for centre in range(n_cells):
        _fill_table(bits, centre, sums.table)
        for slot in range(len(seconds)):
            tally.margin[slot] = placed.window[centre, seconds[slot], _LENGTH]
            second_root = np.sqrt(tally.margin[slot] * margin_scale)
            tally.rough_root[slot] = second_root
            tally.root[slot] = second_root

        for first in range(len(firsts)):
            gene = firsts[first]
            first_place = signed(placed.window[centre, gene, _FIRST_PLACE])
            length = signed(placed.window[centre, gene, _LENGTH])
            _count_joint(sums, placed.rows[gene], first_place, length, tally.margin)
            first_root = np.sqrt(length * margin_scale)
            _compare_with_bars(tally, sums.joint, first, first_root, wants_maximum, slack)


# Step 1: the table


@helper
def _fill_table(bits: Array, centre: int, table: Array) -> None:
    """Set each cell's row of `table` to the slots whose window around the cell `centre` holds that cell.

    A cell is in a window if low <= place < high. Places and ends are compared plane by plane, from the lowest bit up.
    """
    _, n_cells, n_planes, _ = bits.shape
    items_per_number = _LANES * n_planes
    low_offset = (_LOW_END * n_cells + centre) * items_per_number
    high_offset = (_HIGH_END * n_cells + centre) * items_per_number
    zeros = load8(table, _LANES * n_cells)

    # Two cells at a time share the loads of the ends
    for cell0 in range(0, n_cells, 2):
        cell1 = min(cell0 + 1, n_cells - 1)
        below_low0 = below_high0 = below_low1 = below_high1 = zeros
        for plane in range(n_planes):
            low_bits = load8(bits, low_offset + _LANES * plane)
            high_bits = load8(bits, high_offset + _LANES * plane)
            inverted_place0 = load8(bits, cell0 * items_per_number + _LANES * plane)
            inverted_place1 = load8(bits, cell1 * items_per_number + _LANES * plane)
            below_low0 = _still_below(below_low0, low_bits, inverted_place0)
            below_high0 = _still_below(below_high0, high_bits, inverted_place0)
            below_low1 = _still_below(below_low1, low_bits, inverted_place1)
            below_high1 = _still_below(below_high1, high_bits, inverted_place1)
        store(table, _LANES * cell0, below_high0 ^ below_low0)
        store(table, _LANES * cell1, below_high1 ^ below_low1)


@inlined
def _still_below(below: Any, end: Any, inverted_place: Any) -> Any:
    """Return the slots in which place < end up to this plane, given the result `below` for the lower planes.

    Where this bit of the place and of the end differ, they decide. Where they are equal, the lower planes do.
    """
    return (end & inverted_place) | (below & (end | inverted_place))


# Step 2: the joint counts


@inlined
def _count_joint(sums: Sums, rows: Array, first_place: int, length: int, second_margins: Array) -> None:
    """Fill `sums.joint` for one first gene, whose window is `length` places from `first_place` on.

    `rows` is that gene's row of `Placed.rows`, and `second_margins` has the length of each slot's window.
    """
    n_cells = len(rows) // 2
    joint = sums.joint
    # If the window holds most cells, it is quicker to add up the others and subtract
    sums_outside = 2 * length > n_cells
    begin = first_place + length if sums_outside else first_place
    n_rows = n_cells - length if sums_outside else length
    _sum_rows(sums, rows, begin, n_rows)

    # Unpack the planes into one int32 a slot. Byte m of vector k holds the eight slots whose bit is 8 m + k.
    low_bytes = _planes_to_bytes(sums.planes, signed(0))
    for vector in range(8):
        for byte in range(4):
            slot = _LANES * (8 * byte + vector)
            store(joint, slot, (low_bytes[vector] >> (8 * byte)) & 0xFF)

    if n_rows > 0xFF:  # the sums may have a second byte, in the next eight planes
        high_bytes = _planes_to_bytes(sums.planes, signed(8 * _LANES))
        for vector in range(8):
            for byte in range(4):
                slot = _LANES * (8 * byte + vector)
                high_byte = (high_bytes[vector] >> (8 * byte)) & 0xFF
                store(joint, slot, load8(joint, slot) + (high_byte << 8))

    if sums_outside:
        for step in range(N_SLOTS // _LANES):
            slot = _LANES * step
            store(joint, slot, load8(second_margins, slot) - load8(joint, slot))


@inlined
def _sum_rows(sums: Sums, rows: Array, begin: int, n_rows: int) -> None:
    """Fill `sums.planes` with each slot's sum over the table's rows at the offsets `rows[begin : begin + n_rows]`."""
    table = sums.table
    planes = sums.planes
    zero_row = len(table) - _LANES
    zeros = load8(table, zero_row)

    # Enough planes for half the cells, len(rows) / 4, which is the most that is ever summed. A shorter window could do
    # with fewer, but a loop whose length varies is slow.
    n_planes = _LOW_PLANES + 1
    while len(rows) >> (n_planes + 2):
        n_planes += 1
    for plane in range(_LOW_PLANES, _SUM_PLANES):
        store(planes, _LANES * plane, zeros)

    # The short step goes first: it has under 16 rows, so it cannot carry out of the low planes
    n_steps = n_rows // _ROWS_PER_STEP
    for in_step in range(_ROWS_PER_STEP):
        position = n_steps * _ROWS_PER_STEP + in_step
        sums.short_step[in_step] = rows[unsigned(begin + position)] if position < n_rows else zero_row
    low_planes, _ = _add_sixteen_rows(table, sums.short_step, signed(0), (zeros, zeros, zeros, zeros))

    # The carries of two steps are added to each other first, which halves the trips through the high planes
    sixteens = zeros
    for double_step in range(n_steps // 2):
        step = 2 * double_step
        low_planes, first_sixteens = _add_sixteen_rows(table, rows, begin + step * _ROWS_PER_STEP, low_planes)
        low_planes, second_sixteens = _add_sixteen_rows(table, rows, begin + (step + 1) * _ROWS_PER_STEP, low_planes)
        sixteens, thirty_twos = _carry_save(sixteens, first_sixteens, second_sixteens)
        _carry_up(planes, signed(_LOW_PLANES + 1), n_planes, thirty_twos)
    store(planes, _LANES * _LOW_PLANES, sixteens)

    if n_steps & 1:  # an odd step is left
        low_planes, last_sixteens = _add_sixteen_rows(table, rows, begin + (n_steps - 1) * _ROWS_PER_STEP, low_planes)
        _carry_up(planes, signed(_LOW_PLANES), n_planes, last_sixteens)
    for plane in range(_LOW_PLANES):
        store(planes, _LANES * plane, low_planes[plane])


@inlined
def _add_sixteen_rows(table: Array, rows: Array, begin: int, low_planes: Any) -> Any:
    """Add the rows `rows[begin : begin + 16]` to the four low planes, and return those and the carries worth 16."""
    ones, twos, fours, eights = low_planes

    ones, twos, first_fours = _add_four_rows(table, rows, begin, ones, twos)
    ones, twos, second_fours = _add_four_rows(table, rows, begin + 4, ones, twos)
    fours, first_eights = _carry_save(fours, first_fours, second_fours)

    ones, twos, first_fours = _add_four_rows(table, rows, begin + 8, ones, twos)
    ones, twos, second_fours = _add_four_rows(table, rows, begin + 12, ones, twos)
    fours, second_eights = _carry_save(fours, first_fours, second_fours)

    eights, sixteens = _carry_save(eights, first_eights, second_eights)
    return (ones, twos, fours, eights), sixteens


@inlined
def _add_four_rows(table: Array, rows: Array, begin: int, ones: Any, twos: Any) -> Any:
    """Add the rows `rows[begin : begin + 4]` to the two lowest planes, and return those and the carries worth 4."""
    row0 = load8(table, rows[unsigned(begin)])
    row1 = load8(table, rows[unsigned(begin + 1)])
    ones, first_twos = _carry_save(ones, row0, row1)
    row2 = load8(table, rows[unsigned(begin + 2)])
    row3 = load8(table, rows[unsigned(begin + 3)])
    ones, second_twos = _carry_save(ones, row2, row3)
    twos, fours = _carry_save(twos, first_twos, second_twos)
    return ones, twos, fours


@inlined
def _carry_save(plane: Any, first: Any, second: Any) -> Any:
    """Add two vectors of bits to a plane, and return the new plane and the carries into the next."""
    exactly_one = first ^ second
    return plane ^ exactly_one, (first & second) | (exactly_one & plane)


@inlined
def _carry_up(planes: Array, first_plane: int, end_plane: int, carries: Any) -> None:
    """Add a vector of carries to the plane `first_plane`, and pass the new carries on through the higher planes."""
    for plane in range(first_plane, end_plane):
        digits = load8(planes, _LANES * plane)
        store(planes, _LANES * plane, digits ^ carries)
        carries = digits & carries


@inlined
def _planes_to_bytes(planes: Array, offset: int) -> Any:
    """Return the eight planes from `offset` on as eight vectors of whole bytes.

    In each lane, byte m of vector k is the number that the planes held at bit 8 m + k. This transposes blocks of
    8 x 8 bits in three rounds, which swap single bits, then twos and then fours.
    """
    v0, v1 = _swap_bits(load8(planes, offset), load8(planes, offset + _LANES), 1, 0x55555555)
    v2, v3 = _swap_bits(load8(planes, offset + 2 * _LANES), load8(planes, offset + 3 * _LANES), 1, 0x55555555)
    v4, v5 = _swap_bits(load8(planes, offset + 4 * _LANES), load8(planes, offset + 5 * _LANES), 1, 0x55555555)
    v6, v7 = _swap_bits(load8(planes, offset + 6 * _LANES), load8(planes, offset + 7 * _LANES), 1, 0x55555555)

    v0, v2 = _swap_bits(v0, v2, 2, 0x33333333)
    v1, v3 = _swap_bits(v1, v3, 2, 0x33333333)
    v4, v6 = _swap_bits(v4, v6, 2, 0x33333333)
    v5, v7 = _swap_bits(v5, v7, 2, 0x33333333)

    v0, v4 = _swap_bits(v0, v4, 4, 0x0F0F0F0F)
    v1, v5 = _swap_bits(v1, v5, 4, 0x0F0F0F0F)
    v2, v6 = _swap_bits(v2, v6, 4, 0x0F0F0F0F)
    v3, v7 = _swap_bits(v3, v7, 4, 0x0F0F0F0F)
    return v0, v1, v2, v3, v4, v5, v6, v7


@inlined
def _swap_bits(first: Any, second: Any, distance: int, mask: int) -> Any:
    """Return two vectors after swapping the bits of `second` under `mask` with those of `first` `distance` higher."""
    differences = ((first >> distance) ^ second) & mask
    return first ^ (differences << distance), second ^ differences


# Step 3: the comparison with the bars


@inlined
def _compare_with_bars(
    tally: Tally, joint: Array, first: int, first_root: float, wants_maximum: bool, slack: float
) -> None:
    """Update the count, or the bar, of each pair of one first gene with the centre cell.

    The cell exceeds a bar if c > sqrt(E) * (sqrt(E) + bar) + slack. A lenient test in float32 rules out nearly every
    slot, and the rest are tested in float64 as in the other kernels. `first` is the gene's row in `tally`, and
    `first_root` its factor of sqrt(E).
    """
    for mask in range(N_SLOTS // _SLOTS_PER_MASK):
        first_slot = _SLOTS_PER_MASK * mask
        candidates = 0  # one bit for each slot that passes the lenient test
        for step in range(_SLOTS_PER_MASK // _LANES):
            offset = first_slot + _LANES * step
            rough_roots = load8(tally.rough_root, offset) * first_root
            rough_bars = load8(tally.rough_bar, first * N_SLOTS + offset)
            least_joint = rough_roots * (rough_roots + rough_bars) - _FLOAT32_ERROR
            candidates |= greater(to_float32(load8(joint, offset)), least_joint) << (_LANES * step)

        while candidates:
            # Take the lowest candidate, and clear its bit
            slot = unsigned(first_slot + popcount((candidates & -candidates) - 1))
            candidates &= candidates - 1
            root_expected = first_root * tally.root[slot]
            if joint[slot] > root_expected * (root_expected + tally.bar[first, slot]) + slack:
                if wants_maximum:
                    gap = joint[slot] / root_expected - root_expected
                    raised_bar = max(tally.bar[first, slot], gap)
                    tally.rough_bar[first, slot] = raised_bar
                    tally.bar[first, slot] = raised_bar
                else:
                    tally.n_above[first, slot] += 1
