"""Plain aLDG in large groups. A coarse grid bounds each cell's gap, and only a cell near the bar is counted exactly.

Under a shuffle just the largest gap matters, and otherwise just the side of the level that a gap lies on.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import allocator, helper, inlined, kernel, signed, unsigned
from ..shuffle import permute
from ..simd import LANES, greater, load, popcount, splat
from .grid_lines import STRIDE, Lines, Window, expect_on_lines, expected_in, new_lines, place_window
from .overlap import longest_run
from .request import MAXIMUM, TIE_TOLERANCE, Request, starting_bar
from .rows import is_edge

_RUN = 16  # entries that are ruled out together where the other gene is zero
_ROUNDING = 1e-10  # of E on the lines, per cell of the group; far more than it can be


class Pair(NamedTuple):
    """Room for one pair. In two-row arrays, row 0 is gene x and row 1 gene y."""

    partner: Array  # by entry: the other gene's entry in the same cell
    shared: Array  # y's entries in which x is not zero
    shared_x: Array  # x's entries in those cells
    square: Array  # their places in `joint`
    joint: Array  # y's lines x x's lines: the cells before both
    expected: Array  # the same for E
    beside_zeros: Array  # running sums along one gene, of c against the window of the other's zeros
    expected_beside_zeros: Array  # the same for E, by gene
    window: Window
    panel: Array
    present: Array


@allocator
def _new_pair(genes: Entries, lines: Lines) -> Pair:
    longest, n_strata, most = longest_run(genes) + 1, len(lines.per_cell), 0
    for gene in range(len(genes.zero)):
        most = max(most, lines.start[gene + 1] - lines.start[gene] + STRIDE)
    return Pair(
        np.zeros((2, longest + LANES), np.int32),
        np.empty(longest, np.int32),
        np.empty(longest, np.int32),
        np.empty(longest, np.int32),
        np.empty(most * most, np.int32),
        np.empty(most * most * (n_strata > 1)),
        np.empty(longest, np.int32),
        np.empty((2, longest)),
        Window(np.empty(2, np.int64), np.empty(n_strata, np.int32), np.empty(n_strata)),
        np.zeros(most * n_strata),
        np.empty((2, n_strata + 1), np.int32),
    )


@inlined
def _width(lines: Lines, gene: int) -> int:
    return (lines.start[gene + 1] - lines.start[gene] + STRIDE - 1) // STRIDE * STRIDE


@helper
def _expect_beside_zeros(genes: Entries, lines: Lines, room: Pair, side: int, gene: int, other: int) -> None:
    begin, size, zero = genes.start[gene], genes.start[gene + 1] - genes.start[gene], genes.zero[gene]
    sums, inside = room.expected_beside_zeros[side], lines.size[genes.start[other] + genes.zero[other]]
    if len(lines.per_cell) == 1:
        share = inside * lines.per_cell[0]
        for k in range(size + 1):
            sums[k] = k * share
    else:
        room.window.ends[0] = -1
        place_window(genes, lines, other, signed(genes.zero[other]), room.window)
        running = sums[0] = 0.0
        for k in range(size):
            running += room.window.shares[unsigned(lines.stratum[unsigned(begin + k)])]
            sums[k + 1] = running
    missing = inside - sums[size]  # the zeros' entry makes up the difference
    for k in range(unsigned(zero + 1), unsigned(size + 1)):
        sums[k] += missing


@helper
def _match(genes: Entries, room: Pair, x: int, y: int, slot: Array, moved_y: Array) -> int:
    """Fill `partner` and `shared` from each cell's entry in x, and return the number of shared cells."""
    of_x, of_y, shared, zero_x = room.partner[0], room.partner[1], room.shared, genes.zero[x]
    for k in range(genes.start[x + 1] - genes.start[x]):
        of_x[k] = genes.zero[y]
    # Loops that only load and loops that store where they loaded are kept apart, or each load would wait
    for k in range(len(moved_y)):
        of_y[k] = slot[unsigned(moved_y[k])]
    m = unsigned(0)
    for k in range(len(moved_y)):
        shared[m] = k
        m += unsigned(of_y[k] != zero_x)
    for i in range(m):
        room.shared_x[i] = of_y[unsigned(shared[i])]
    for i in range(m):
        of_x[unsigned(room.shared_x[i])] = shared[i]
    return signed(m)


@helper
def _count_on_lines(genes: Entries, lines: Lines, room: Pair, x: int, y: int, m: int) -> None:
    joint, width = room.joint, _width(lines, x)
    block_x, block_y = lines.block[genes.start[x] :], lines.block[genes.start[y] :]
    cells_x, cells_y = (
        lines.cells[lines.start[x] : lines.start[x + 1]],
        lines.cells[lines.start[y] : lines.start[y + 1]],
    )
    for at in range(len(cells_y) * width):
        joint[at] = 0
    for i in range(m):
        above, beside = signed(block_y[unsigned(room.shared[i])]), signed(block_x[unsigned(room.shared_x[i])])
        room.square[i] = (above + 1) * width + beside + 1
    for i in range(m):
        joint[unsigned(room.square[i])] += 1
    # The zeros have a block of their own in each gene, which holds what the shared cells leave
    zero_x, zero_y, last = signed(block_x[genes.zero[x]]), signed(block_y[genes.zero[y]]), len(cells_x) - 1
    for j in range(1, len(cells_y)):
        row, before, running = joint[j * width : (j + 1) * width], joint[(j - 1) * width : j * width], 0
        for i in range(last + 1):
            running += row[i]
            row[i] = running + before[i]
        left = (cells_y[j] - cells_y[j - 1] - running) * (j != zero_y + 1)
        for i in range(unsigned(zero_x + 1), unsigned(last + 1)):
            row[i] += left
    whole = joint[(len(cells_y) - 1) * width :]
    for j in range(zero_y + 1, len(cells_y)):  # the last line is read before it changes
        row = joint[j * width :]
        for i in range(last + 1):
            row[i] += cells_x[i] - whole[i]


@inlined
def _box(table: Array, width: int, x_from: int, x_to: int, y_from: int, y_to: int) -> float:
    top, bottom = y_to * width, y_from * width
    upper = table[unsigned(top + x_to)] - table[unsigned(top + x_from)]
    return upper - (table[unsigned(bottom + x_to)] - table[unsigned(bottom + x_from)])


@inlined
def _between(partner: Array, begin: int, end: int, low: int, high: int) -> int:
    """How many of the entries begin..end - 1 have a partner in low..high - 1."""
    count, least, most = 0, splat(low - 1), splat(high)
    for at in range(begin, end, LANES):
        some = load(partner, at)
        count += popcount(greater(some, least) & greater(most, some) & ((1 << min(end - at, LANES)) - 1))
    return count


@inlined
def _off_the_window(genes: Entries, lines: Lines, room: Pair, x: int, y: int, at_x: int, at_y: int) -> int:
    """The cells that are inside the lines around two entries' windows, and not in both windows."""
    place_x, place_y = lines.place[lines.start[x] :], lines.place[lines.start[y] :]
    x0, x3 = signed(place_x[lines.around[at_x, 0]]), signed(place_x[lines.around[at_x, 3]])
    y0, y3 = signed(place_y[lines.around[at_y, 0]]), signed(place_y[lines.around[at_y, 3]])
    x1, x2, y1, y2 = (
        signed(genes.low[at_x]),
        signed(genes.high[at_x]),
        signed(genes.low[at_y]),
        signed(genes.high[at_y]),
    )
    of_x, of_y = room.partner[0], room.partner[1]
    beside = _between(of_x, x0, x1, y0, y3) + _between(of_x, x2, x3, y0, y3)
    return beside + _between(of_y, y0, y1, x1, x2) + _between(of_y, y2, y3, x1, x2)


@helper
def _judge_shared(
    genes: Entries, lines: Lines, room: Pair, x: int, y: int, m: int, n: int, bar: float, raises: bool
) -> tuple[int, float]:
    """The shared cells above `bar`; or with `raises`, the bar raised to the largest of them."""
    around, joint, width, count = lines.around, room.joint, _width(lines, x), 0
    begin_x, begin_y = genes.start[x], genes.start[y]
    has_strata, per_cell, doubt, slack = len(lines.per_cell) > 1, 1 / n, _ROUNDING * n, _slack(n, raises)
    room.window.ends[0] = -1
    for i in range(m):
        k, entry = signed(room.shared[i]), signed(room.shared_x[i])
        at_x, at_y = unsigned(begin_x + entry), unsigned(begin_y + k)
        x0, x3, y0, y3 = (
            signed(around[at_x, 0]),
            signed(around[at_x, 3]),
            signed(around[at_y, 0]),
            signed(around[at_y, 3]),
        )
        x1, x2, y1, y2 = (
            signed(around[at_x, 1]),
            signed(around[at_x, 2]),
            signed(around[at_y, 1]),
            signed(around[at_y, 2]),
        )
        x2, y2 = max(x1, x2), max(y1, y2)
        if has_strata:
            least = max(_box(room.expected, width, x1, x2, y1, y2) - doubt, 0.0)
        else:
            least = float(lines.size[at_x]) * lines.size[at_y] * per_cell
        c = _box(joint, width, x0, x3, y0, y3)
        if not is_edge(c - least, least, bar, slack):
            continue
        most = _box(room.expected, width, x0, x3, y0, y3) + doubt if has_strata else least
        if not raises and is_edge(_box(joint, width, x1, x2, y1, y2) - most, most, bar, slack):
            count += 1
            continue
        c -= _off_the_window(genes, lines, room, x, y, signed(at_x), signed(at_y))
        if not is_edge(c - least, least, bar, slack):
            continue
        if has_strata and (raises or not is_edge(c - most, most, bar, slack)):
            place_window(genes, lines, y, k, room.window)
            most = expected_in(genes, lines, x, entry, room.window)
        if is_edge(c - most, most, bar, slack):
            count += 1
            bar = (c - most) / np.sqrt(most) if raises else bar
    return count, bar


@helper
def _judge_one_sided(
    genes: Entries,
    lines: Lines,
    room: Pair,
    side: int,
    gene: int,
    other: int,
    neither: int,
    n: int,
    bar: float,
    raises: bool,
) -> tuple[int, float]:
    """The same for the cells in which `other` is zero. The zeros' entry stands for `neither` of them."""
    begin, end, zero, other_zero = genes.start[gene], genes.start[gene + 1], genes.zero[gene], genes.zero[other]
    low, high, partner = genes.low[begin:end], genes.high[begin:end], room.partner[side]
    joint, expected, at = room.beside_zeros, room.expected_beside_zeros[side], genes.start[other] + other_zero
    first, span, running, count, slack = (
        genes.low[at],
        unsigned(genes.high[at] - genes.low[at]),
        0,
        0,
        _slack(n, raises),
    )
    for k in range(len(low)):
        joint[k] = running
        running += unsigned(partner[k] - first) < span
    joint[len(low)], missing = running, lines.size[at] - running
    for k in range(unsigned(zero + 1), unsigned(len(low) + 1)):
        joint[k] += missing
    for head in range(0, len(low), _RUN):
        tail = min(head + _RUN, len(low)) - 1
        least = max(expected[unsigned(high[head])] - expected[unsigned(low[tail])] - _ROUNDING * n, 0.0)
        if is_edge(joint[unsigned(high[tail])] - joint[unsigned(low[head])] - least, least, bar, slack):
            for k in range(unsigned(head), unsigned(tail + 1)):
                below, above = unsigned(low[k]), unsigned(high[k])
                mean = expected[above] - expected[below]
                excess, cells = joint[above] - joint[below] - mean, neither if k == zero else partner[k] == other_zero
                passing = cells * is_edge(excess, mean, bar, slack)
                count += passing
                if raises and passing:
                    bar = excess / np.sqrt(mean)
    return count, bar


@inlined
def _slack(n: int, raises: bool) -> float:
    """For a maximum it only keeps tied cells from raising the bar again and again."""
    return TIE_TOLERANCE * n * (1e-3 if raises else 1.0)


@kernel
def grid_pass(genes: Entries, request: Request, spacing: int, out: Array) -> None:
    """Fill `out[shuffle, pair]` with a COUNT or a MAXIMUM, as `bitset_pass` does. All the shuffles are held at once.

    Fastest when pairs that share their first gene are adjacent.
    """
    n, n_turns, raises = request.bounds[-1], len(request.shuffles), request.reduction == MAXIMUM
    lines = new_lines(genes, request.bounds, spacing)
    room, moved = _new_pair(genes, lines), np.empty((n_turns, len(genes.cell)), np.int32)
    slots, held = np.empty((n_turns, n + 1), np.int32), -1
    for turn in range(n_turns):
        for gene in range(len(genes.zero)):
            permute(request.runs, genes.seed[gene], request.shuffles[turn], slots[0])
            for k in range(unsigned(genes.start[gene]), unsigned(genes.start[gene + 1])):
                moved[turn, k] = slots[0, unsigned(genes.cell[k])]
    for pair in range(len(request.first)):
        x, y = signed(request.first[pair]), signed(request.second[pair])
        size_x, size_y = genes.start[x + 1] - genes.start[x], genes.start[y + 1] - genes.start[y]
        if len(lines.per_cell) > 1:
            expect_on_lines(lines, x, y, _width(lines, x), room.panel, room.present, room.expected)
        for side in range(2):
            _expect_beside_zeros(genes, lines, room, side, y if side else x, x if side else y)
        for turn in range(n_turns):
            if held != x:
                slots[turn].fill(genes.zero[x])
                for k in range(size_x):
                    slots[turn, unsigned(moved[turn, unsigned(genes.start[x] + k)])] = k
            m = _match(genes, room, x, y, slots[turn], moved[turn, genes.start[y] : genes.start[y + 1]])
            _count_on_lines(genes, lines, room, x, y, m)
            count, bar = _judge_shared(genes, lines, room, x, y, m, n, starting_bar(request, out, turn, pair), raises)
            for side in range(2):
                gene, other, neither = (y, x, n + 2 + m - size_x - size_y) if side else (x, y, 0)
                more, bar = _judge_one_sided(genes, lines, room, side, gene, other, neither, n, bar, raises)
                count += more
            out[turn, pair] = bar if raises else count
        held = x
