"""The kernel for plain aLDG in large groups, which counts exactly only the cells whose gap is near the bar.

A COUNT needs only the side of the bar that each gap lies on, and a MAXIMUM only the largest gap. For most cells, bounds
on the gap are enough to tell.

How it works, for a pair of genes x and y under one shuffle:

1. `_match_cells` finds the shared cells, in which neither gene is zero.
2. `_count_on_lines` counts the cells before every crossing of x's and y's lines (see `grid_lines.py`). The number of
   cells in any box between lines then takes four look-ups.
3. `_reduce_shared_cells` bounds each shared cell's joint count by the boxes just outside and just inside its windows.
   It looks at single entries only if the bar lies between the bounds.
4. `_reduce_cells_beside_zeros` does the cells in which a gene is zero. They all have the same window in that gene, so
   running sums along the other gene give their exact joint counts.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import allocator, helper, inlined, kernel, signed, unsigned
from ..shuffle import permute
from ..simd import LANES, greater, load, popcount, splat
from .grid_lines import (
    INNER_HIGH,
    INNER_LOW,
    OUTER_HIGH,
    OUTER_LOW,
    PANEL_LINES,
    Lines,
    Window,
    exact_expected,
    expect_on_lines,
    move_window,
    new_lines,
)
from .masks import count_before, list_marked
from .overlap import most_entries_of_a_gene
from .request import MAXIMUM, MAXIMUM_SLACK_SHARE, TIE_TOLERANCE, Request, starting_bar
from .rows import is_edge

_STRETCH = 32  # consecutive entries that are ruled out together where the other gene is zero
_EXPECTED_ERROR = 1e-10  # times the number of cells, this is far more than the rounding error of E from running sums

# The two sides of a pair, which are the rows of the arrays that have one for each gene
_X = 0
_Y = 1


class PairBuffers(NamedTuple):
    """The working arrays for one pair of genes at a time, long enough for any pair of the tile."""

    partner: Array  # sides x places: the place of the same cell in the other gene
    shared_y: Array  # by shared cell, in y's order: its place in y
    shared_x: Array  # by shared cell: its place in x
    crossing: Array  # by shared cell: the offset in `joint` of the first crossing of lines after it
    joint: Array  # flat, y's lines x x's lines: the number of cells before both lines
    expected: Array  # the same for E; empty if there is one stratum
    joint_beside_zeros: Array  # by place in one gene: the cells before it that are in the window of the other's zeros
    expected_beside_zeros: Array  # sides x places: the same for E
    window: Window
    panels: Array  # working space of `expect_on_lines`
    strip_strata: Array  # likewise


@kernel
def grid_pass(genes: Entries, request: Request, spacing: int, out: Array) -> None:
    """Fill `out`, shuffles x pairs, with a COUNT or a MAXIMUM as `bitset_pass` does.

    `spacing` is the number of entries between lines. All the shuffles are held in memory at once.
    The pass is fastest when pairs that share their first gene are adjacent.
    """
    n_cells = request.bounds[-1]
    n_turns = len(request.shuffles)
    wants_maximum = request.reduction == MAXIMUM
    lines = new_lines(genes, request.bounds, spacing)
    buffers = _new_buffers(genes, lines)
    shuffled_cell = np.empty((n_turns, len(genes.cell)), np.int32)  # shuffles x entries: the cell that it moves to
    place_in_x = np.empty((n_turns, n_cells + 1), np.int32)  # shuffles x cells: its place in the pair's first gene

    target = place_in_x[0]  # borrowed until the pairs begin
    for turn in range(n_turns):
        for gene in range(len(genes.zero)):
            permute(request.shuffle_bounds, genes.seed[gene], request.shuffles[turn], target)
            for entry in range(unsigned(genes.start[gene]), unsigned(genes.start[gene + 1])):
                shuffled_cell[turn, entry] = target[unsigned(genes.cell[entry])]

    previous_x = -1
    for pair in range(len(request.first)):
        x = signed(request.first[pair])
        y = signed(request.second[pair])
        n_x_entries = genes.start[x + 1] - genes.start[x]
        n_y_entries = genes.start[y + 1] - genes.start[y]

        # Shuffles stay inside the strata, so these tables of E serve them all
        if len(lines.cell_share) > 1:
            width = _table_width(lines, x)
            expect_on_lines(lines, x, y, width, buffers.panels, buffers.strip_strata, buffers.expected)
        for side in range(2):
            gene = x if side == _X else y
            zero_gene = y if side == _X else x
            _expect_beside_zeros(genes, lines, buffers, side, gene, zero_gene)

        for turn in range(n_turns):
            if x != previous_x:
                place_in_x[turn].fill(genes.zero[x])
                for place in range(n_x_entries):
                    cell = shuffled_cell[turn, unsigned(genes.start[x] + place)]
                    place_in_x[turn, unsigned(cell)] = place
            y_cells = shuffled_cell[turn, genes.start[y] : genes.start[y + 1]]
            n_shared = _match_cells(genes, buffers, x, y, place_in_x[turn], y_cells)
            _count_on_lines(genes, lines, buffers, x, y, n_shared)

            bar = starting_bar(request, out, turn, pair)
            n_above, bar = _reduce_shared_cells(genes, lines, buffers, x, y, n_shared, n_cells, bar, wants_maximum)
            n_in_either = (n_x_entries - 1) + (n_y_entries - 1) - n_shared
            for side in range(2):
                gene = x if side == _X else y
                zero_gene = y if side == _X else x
                # The cells in which both genes are zero are counted once, on y's side
                n_both_zero = 0 if side == _X else n_cells - n_in_either
                n_more, bar = _reduce_cells_beside_zeros(
                    genes, lines, buffers, side, gene, zero_gene, n_both_zero, n_cells, bar, wants_maximum
                )
                n_above += n_more
            out[turn, pair] = bar if wants_maximum else n_above
        previous_x = x


@allocator
def _new_buffers(genes: Entries, lines: Lines) -> PairBuffers:
    """Allocate the working arrays for the pairs of a tile."""
    most_places = most_entries_of_a_gene(genes) + 1
    padded_strata = len(lines.cell_share)
    most_lines = 0  # with room for padding to whole panels
    for gene in range(len(genes.zero)):
        most_lines = max(most_lines, lines.start[gene + 1] - lines.start[gene] + PANEL_LINES)
    most_crossings = most_lines * most_lines

    # A vector may reach past the last place
    return PairBuffers(
        partner=np.zeros((2, most_places + LANES), np.int32),
        shared_y=np.empty(most_places + LANES, np.int32),
        shared_x=np.empty(most_places, np.int32),
        crossing=np.empty(most_places, np.int32),
        joint=np.empty(most_crossings, np.int32),
        expected=np.empty(most_crossings if padded_strata > 1 else 0),
        joint_beside_zeros=np.empty(most_places + LANES, np.int32),
        expected_beside_zeros=np.empty((2, most_places)),
        window=Window(
            ends=np.empty(2, np.int64),
            cells=np.empty(padded_strata, np.int32),
            shares=np.empty(padded_strata),
        ),
        panels=np.zeros(most_lines * padded_strata),
        strip_strata=np.empty((2, padded_strata + 1), np.int32),
    )


@inlined
def _table_width(lines: Lines, x: int) -> int:
    """Return the length of a row in the tables on the lines: the first gene's lines, padded to whole panels."""
    n_lines = lines.start[x + 1] - lines.start[x]
    return (n_lines + PANEL_LINES - 1) // PANEL_LINES * PANEL_LINES


@inlined
def _slack(n_cells: int, wants_maximum: bool) -> float:
    """Return how far an excess c - E must pass the bar not to be a tie."""
    return TIE_TOLERANCE * n_cells * (MAXIMUM_SLACK_SHARE if wants_maximum else 1.0)


# Steps 1 and 2: the counts on the grid


@helper
def _match_cells(genes: Entries, buffers: PairBuffers, x: int, y: int, place_in_x: Array, y_cells: Array) -> int:
    """Fill `buffers.partner`, `shared_x` and `shared_y`, and return the number of shared cells.

    `place_in_x` has each cell's place in x, and `y_cells` the cell at each place of y, both under the shuffle.
    """
    partner_of_x = buffers.partner[_X]
    partner_of_y = buffers.partner[_Y]
    shared_x = buffers.shared_x
    shared_y = buffers.shared_y
    x_zero = genes.zero[x]
    for x_place in range(genes.start[x + 1] - genes.start[x]):
        partner_of_x[x_place] = genes.zero[y]

    # These loops are kept apart on purpose: in a loop that stores where it has just loaded, each load would wait
    for y_place in range(len(y_cells)):
        partner_of_y[y_place] = place_in_x[unsigned(y_cells[y_place])]
    n_shared = 0
    for y_place in range(0, len(y_cells), LANES):
        partners = load(partner_of_y, y_place)
        is_shared = greater(partners, splat(x_zero)) | greater(splat(x_zero), partners)
        before_end = (1 << min(len(y_cells) - y_place, LANES)) - 1
        n_shared = list_marked(is_shared & before_end, y_place, shared_y, n_shared)
    for shared in range(n_shared):
        shared_x[shared] = partner_of_y[unsigned(shared_y[shared])]
    for shared in range(n_shared):
        partner_of_x[unsigned(shared_x[shared])] = shared_y[shared]
    return n_shared


@helper
def _count_on_lines(genes: Entries, lines: Lines, buffers: PairBuffers, x: int, y: int, n_shared: int) -> None:
    """Set `buffers.joint[y_line * width + x_line]` to the number of cells before both of those lines.

    Only the shared cells are visited. Each gene's zeros have a strip of their own, which holds all the other cells.
    """
    joint = buffers.joint
    width = _table_width(lines, x)
    x_strips = lines.strip[genes.start[x] :]
    y_strips = lines.strip[genes.start[y] :]
    before_x_line = lines.cells_before[lines.start[x] : lines.start[x + 1]]
    before_y_line = lines.cells_before[lines.start[y] : lines.start[y + 1]]
    n_x_lines = len(before_x_line)
    n_y_lines = len(before_y_line)

    # Count each shared cell at the first crossing after it
    for crossing in range(n_y_lines * width):
        joint[crossing] = 0
    for shared in range(n_shared):
        y_strip = signed(y_strips[unsigned(buffers.shared_y[shared])])
        x_strip = signed(x_strips[unsigned(buffers.shared_x[shared])])
        buffers.crossing[shared] = (y_strip + 1) * width + x_strip + 1
    for shared in range(n_shared):
        joint[unsigned(buffers.crossing[shared])] += 1

    # Make the counts cumulative along both genes, and add the cells in which only x is zero
    line_after_x_zeros = signed(x_strips[genes.zero[x]]) + 1
    line_after_y_zeros = signed(y_strips[genes.zero[y]]) + 1
    for y_line in range(1, n_y_lines):
        row = joint[y_line * width : (y_line + 1) * width]
        previous_row = joint[(y_line - 1) * width : y_line * width]
        shared_in_strip = 0
        for x_line in range(n_x_lines):
            shared_in_strip += row[x_line]
            row[x_line] = shared_in_strip + previous_row[x_line]
        cells_in_strip = before_y_line[y_line] - before_y_line[y_line - 1]
        n_only_x_zero = 0 if y_line == line_after_y_zeros else cells_in_strip - shared_in_strip
        for later_line in range(unsigned(line_after_x_zeros), unsigned(n_x_lines)):
            row[later_line] += n_only_x_zero

    # Add the cells in which y is zero. They are what the last row still lacks, and that row is the last to change.
    last_row = joint[(n_y_lines - 1) * width :]
    for y_line in range(line_after_y_zeros, n_y_lines):
        row = joint[y_line * width :]
        for x_line in range(n_x_lines):
            row[x_line] += before_x_line[x_line] - last_row[x_line]


# Step 3: the cells in which neither gene is zero


@helper
def _reduce_shared_cells(
    genes: Entries,
    lines: Lines,
    buffers: PairBuffers,
    x: int,
    y: int,
    n_shared: int,
    n_cells: int,
    bar: float,
    wants_maximum: bool,
) -> tuple[int, float]:
    """Return the number of shared cells whose gap exceeds `bar`, and the bar.

    With `wants_maximum`, the bar is raised to the largest of those gaps. A gap rises with c and falls with E, so each
    cell goes through ever tighter bounds on the two, until one of them settles it.
    """
    around = lines.around
    joint = buffers.joint
    expected = buffers.expected
    width = _table_width(lines, x)
    x_start = genes.start[x]
    y_start = genes.start[y]
    has_strata = len(lines.cell_share) > 1
    cell_share = 1 / n_cells
    expected_error = _EXPECTED_ERROR * n_cells
    slack = _slack(n_cells, wants_maximum)
    buffers.window.ends[0] = -1  # start afresh

    n_above = 0
    for shared in range(n_shared):
        y_place = signed(buffers.shared_y[shared])
        x_place = signed(buffers.shared_x[shared])
        x_entry = unsigned(x_start + x_place)
        y_entry = unsigned(y_start + y_place)

        # The lines of the outer box, which encloses the cell's two windows, and of the inner box, which may be empty
        x_outer_low = signed(around[x_entry, OUTER_LOW])
        x_outer_high = signed(around[x_entry, OUTER_HIGH])
        y_outer_low = signed(around[y_entry, OUTER_LOW])
        y_outer_high = signed(around[y_entry, OUTER_HIGH])
        x_inner_low = signed(around[x_entry, INNER_LOW])
        x_inner_high = max(x_inner_low, signed(around[x_entry, INNER_HIGH]))
        y_inner_low = signed(around[y_entry, INNER_LOW])
        y_inner_high = max(y_inner_low, signed(around[y_entry, INNER_HIGH]))

        # Most cells stay below the bar even with the largest c and the smallest E that they could have
        if has_strata:
            inner_expected = _sum_in_box(expected, width, x_inner_low, x_inner_high, y_inner_low, y_inner_high)
            least_expected = max(inner_expected - expected_error, 0.0)
        else:  # E is known exactly
            least_expected = float(lines.margin[x_entry]) * lines.margin[y_entry] * cell_share
        outer_joint = _sum_in_box(joint, width, x_outer_low, x_outer_high, y_outer_low, y_outer_high)
        if not is_edge(outer_joint - least_expected, least_expected, bar, slack):
            continue

        # Some exceed it even with the smallest c and the largest E, which is all that a COUNT needs to know
        if has_strata:
            outer_expected = _sum_in_box(expected, width, x_outer_low, x_outer_high, y_outer_low, y_outer_high)
            most_expected = outer_expected + expected_error
        else:
            most_expected = least_expected
        if not wants_maximum:
            inner_joint = _sum_in_box(joint, width, x_inner_low, x_inner_high, y_inner_low, y_inner_high)
            if is_edge(inner_joint - most_expected, most_expected, bar, slack):
                n_above += 1
                continue

        # The rest need the exact c
        exact_joint = outer_joint - _count_outside_windows(
            genes, lines, buffers, x, y, signed(x_entry), signed(y_entry)
        )
        if not is_edge(exact_joint - least_expected, least_expected, bar, slack):
            continue

        # The exact E is the slowest step: it is for a cell that is still in doubt, or whose gap is itself wanted
        if has_strata and (wants_maximum or not is_edge(exact_joint - most_expected, most_expected, bar, slack)):
            move_window(genes, lines, y, y_place, buffers.window)
            most_expected = exact_expected(genes, lines, x, x_place, buffers.window)
        if is_edge(exact_joint - most_expected, most_expected, bar, slack):
            n_above += 1
            if wants_maximum:
                bar = (exact_joint - most_expected) / np.sqrt(most_expected)
    return n_above, bar


@inlined
def _sum_in_box(table: Array, width: int, x_low: int, x_high: int, y_low: int, y_high: int) -> float:
    """Return c or E for the box between two lines of x and two lines of y, from the cumulative table on the lines."""
    high_row = y_high * width
    low_row = y_low * width
    before_y_high = table[unsigned(high_row + x_high)] - table[unsigned(high_row + x_low)]
    before_y_low = table[unsigned(low_row + x_high)] - table[unsigned(low_row + x_low)]
    return before_y_high - before_y_low


@inlined
def _count_outside_windows(
    genes: Entries, lines: Lines, buffers: PairBuffers, x: int, y: int, x_entry: int, y_entry: int
) -> int:
    """Return the number of cells that are in the outer box around two entries' windows, but not in both windows."""
    x_line_places = lines.place[lines.start[x] :]
    y_line_places = lines.place[lines.start[y] :]
    x_box_low = signed(x_line_places[lines.around[x_entry, OUTER_LOW]])
    x_box_high = signed(x_line_places[lines.around[x_entry, OUTER_HIGH]])
    y_box_low = signed(y_line_places[lines.around[y_entry, OUTER_LOW]])
    y_box_high = signed(y_line_places[lines.around[y_entry, OUTER_HIGH]])
    x_low = signed(genes.low[x_entry])
    x_high = signed(genes.high[x_entry])
    y_low = signed(genes.low[y_entry])
    y_high = signed(genes.high[y_entry])
    partner_of_x = buffers.partner[_X]
    partner_of_y = buffers.partner[_Y]

    # These cells form a frame. Its left and right sides have the box's full height, and so include the corners.
    left = _count_partners(partner_of_x, x_box_low, x_low, y_box_low, y_box_high)
    right = _count_partners(partner_of_x, x_high, x_box_high, y_box_low, y_box_high)
    bottom = _count_partners(partner_of_y, y_box_low, y_low, x_low, x_high)
    top = _count_partners(partner_of_y, y_high, y_box_high, x_low, x_high)
    return left + right + bottom + top


@inlined
def _count_partners(partner: Array, begin: int, end: int, low: int, high: int) -> int:
    """Return how many of `partner[begin:end]` are at least `low` and below `high`."""
    below_range = splat(low - 1)
    above_range = splat(high)
    n_in_range = 0
    for place in range(begin, end, LANES):
        partners = load(partner, place)
        in_range = greater(partners, below_range) & greater(above_range, partners)
        before_end = (1 << min(end - place, LANES)) - 1
        n_in_range += popcount(in_range & before_end)
    return n_in_range


# Step 4: the cells in which a gene is zero


@helper
def _expect_beside_zeros(
    genes: Entries, lines: Lines, buffers: PairBuffers, side: int, gene: int, zero_gene: int
) -> None:
    """Fill `buffers.expected_beside_zeros[side]` with running sums along `gene`, which is on that side of the pair.

    The sum at a place is E for the cells before it and the window of the zeros of `zero_gene`, the pair's other gene.
    """
    run_start = genes.start[gene]
    n_entries = genes.start[gene + 1] - run_start
    zero = genes.zero[gene]
    expected_before = buffers.expected_beside_zeros[side]
    zeros_margin = lines.margin[genes.start[zero_gene] + genes.zero[zero_gene]]

    if len(lines.cell_share) == 1:
        window_share = zeros_margin * lines.cell_share[0]
        for place in range(n_entries + 1):
            expected_before[place] = np.int32(place) * window_share  # AVX2 converts only 32-bit integers in vectors
    else:
        buffers.window.ends[0] = -1  # start afresh
        move_window(genes, lines, zero_gene, signed(genes.zero[zero_gene]), buffers.window)
        running_sum = 0.0
        expected_before[0] = 0.0
        for place in range(n_entries):
            stratum = unsigned(lines.stratum[unsigned(run_start + place)])
            running_sum += buffers.window.shares[stratum]
            expected_before[place + 1] = running_sum

    # So far the gene's own zeros' entry has counted as one cell. E over all cells must equal the window's margin, so
    # what is missing belongs to that entry.
    missing = zeros_margin - expected_before[n_entries]
    for later_place in range(unsigned(zero + 1), unsigned(n_entries + 1)):
        expected_before[later_place] += missing


@helper
def _reduce_cells_beside_zeros(
    genes: Entries,
    lines: Lines,
    buffers: PairBuffers,
    side: int,
    gene: int,
    zero_gene: int,
    n_both_zero: int,
    n_cells: int,
    bar: float,
    wants_maximum: bool,
) -> tuple[int, float]:
    """Return the number of cells whose gap exceeds `bar` among those in which `zero_gene` is zero, and the bar.

    With `wants_maximum`, the bar is raised to the largest of those gaps. `gene` is the pair's other gene, on the side
    `side`, and its own zeros' entry counts as `n_both_zero` cells.
    """
    run_start = genes.start[gene]
    run_end = genes.start[gene + 1]
    zero = genes.zero[gene]
    low = genes.low[run_start:run_end]
    high = genes.high[run_start:run_end]
    n_entries = len(low)
    partner = buffers.partner[side]
    joint_before = buffers.joint_beside_zeros
    expected_before = buffers.expected_beside_zeros[side]
    expected_error = _EXPECTED_ERROR * n_cells
    slack = _slack(n_cells, wants_maximum)

    # All these cells have one window in `zero_gene`: that of its zeros
    partner_zero = genes.zero[zero_gene]
    zeros_entry = genes.start[zero_gene] + partner_zero
    below_window = splat(genes.low[zeros_entry] - 1)
    above_window = splat(genes.high[zeros_entry])

    n_so_far = 0
    for place in range(0, n_entries + 1, LANES):
        partners = load(partner, place)
        is_in_window = greater(partners, below_window) & greater(above_window, partners)
        n_so_far = count_before(is_in_window, n_so_far, joint_before, place)
    # So far the gene's own zeros' entry has counted as one cell. The window's missing cells belong to that entry.
    missing = lines.margin[zeros_entry] - joint_before[n_entries]
    for later_place in range(unsigned(zero + 1), unsigned(n_entries + 1)):
        joint_before[later_place] += missing

    n_above = 0
    for first in range(0, n_entries, _STRETCH):
        # Windows move up with the place. So those of a stretch all lie within an outer range, and hold an inner one.
        last = min(first + _STRETCH, n_entries) - 1
        outer_low = unsigned(low[first])
        outer_high = unsigned(high[last])
        inner_high = unsigned(high[first])
        inner_low = unsigned(min(low[last], high[first]))  # the inner range may be empty
        inner_expected = expected_before[inner_high] - expected_before[inner_low]
        least_expected = max(inner_expected - expected_error, 0.0)
        most_joint = joint_before[outer_high] - joint_before[outer_low]
        most_excess = most_joint - least_expected

        # A second bound is tighter where most cells are zero. Each cell between the two ranges adds at most 1 - e to
        # the excess, where e is its part of E. That does not hold for the zeros' entry, which is many cells.
        n_between = (high[last] - high[first]) + (signed(inner_low) - low[first])
        if not low[first] <= zero < high[last]:
            inner_joint = joint_before[inner_high] - joint_before[inner_low]
            outer_expected = expected_before[outer_high] - expected_before[outer_low]
            most_excess = min(most_excess, inner_joint + n_between - outer_expected + expected_error)
        if not is_edge(most_excess, least_expected, bar, slack):
            continue

        for candidate in range(unsigned(first), unsigned(last + 1)):
            low_end = unsigned(low[candidate])
            high_end = unsigned(high[candidate])
            expected = expected_before[high_end] - expected_before[low_end]
            excess = joint_before[high_end] - joint_before[low_end] - expected
            # The entry of a shared cell stands for no cell here
            entry_cells = n_both_zero if candidate == zero else signed(partner[candidate] == partner_zero)
            # Multiplying by 1 or 0 keeps out a branch that the processor could not predict
            passes = signed(is_edge(excess, expected, bar, slack))
            n_passing = entry_cells * passes
            n_above += n_passing
            if wants_maximum and n_passing:
                bar = excess / np.sqrt(expected)
    return n_above, bar
