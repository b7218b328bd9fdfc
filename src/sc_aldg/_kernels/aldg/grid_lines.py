"""The lines of the coarse grid that the kernel in `grid.py` lays over a pair of genes.

A line cuts a gene's sort order between two entries, and the entries between two neighbouring lines are a strip. Lines
are drawn so that each end of a window has one close by on either side. The two outer lines then enclose the window, and
the two inner lines lie within it:

    outer low <= low end <= inner low ... inner high <= high end <= outer high

With several strata, each line also stores how many cells of each stratum come before it. A window's cells by stratum,
which E needs, then follow from the nearest lines and the few entries between those and the window's ends.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import allocator, helper, inlined, signed, unsigned
from ..simd import LANES, load, make_loader, splat, store, sum_lanes, to_float64
from .rows import stratum_of_cells

PANEL_LINES = 32  # lines whose E is summed at a time, as one vector
_load_panel = make_loader(PANEL_LINES)

# The columns of `Lines.around`
OUTER_LOW = 0  # the last line at or before the window's low end
INNER_LOW = 1  # the first line at or after it
INNER_HIGH = 2  # the last line at or before the window's high end
OUTER_HIGH = 3  # the first line at or after it

# The items of `Window.ends`
_LOW = 0
_HIGH = 1


class Lines(NamedTuple):
    """The lines of all a tile's genes, stored gene after gene. No shuffle changes them.

    A gene's first line is before all its entries, and its last line is after them. `strip` and `around` number a gene's
    lines from 0. With several strata, the arrays by stratum are padded to whole vectors.
    """

    start: Array  # genes + 1: where each gene's lines begin in the arrays by line
    place: Array  # by line: the number of entries before it
    cells_before: Array  # by line: the number of cells before it, counting every cell of the zeros' entry
    cells_by_stratum: Array  # lines x strata: the same for each stratum; empty if there is only one
    strip: Array  # by entry: the last line before it
    around: Array  # entries x 4: the outer and inner lines of its window
    margin: Array  # by entry: the number of cells in its window
    stratum: Array  # by entry: the stratum of its cell
    cell_share: Array  # by stratum: 1 / its number of cells


class Window(NamedTuple):
    """One window of a gene with its cells counted by stratum, which `move_window` slides along the gene."""

    ends: Array  # its low and high end, as places; set the first to -1 to start afresh
    cells: Array  # by stratum: the number of cells in the window
    shares: Array  # by stratum: the share of the stratum's cells that are in the window


# Drawing the lines


@allocator
def new_lines(genes: Entries, bounds: Array, spacing: int) -> Lines:
    """Return the lines of every gene, about `spacing` entries apart. `bounds` are those of the strata."""
    n_cells = bounds[-1]
    n_genes = len(genes.zero)
    n_entries = len(genes.cell)
    n_strata = len(bounds) - 1
    padded_strata = 1 if n_strata == 1 else (n_strata + LANES - 1) // LANES * LANES

    # Any two strips in a row span over `spacing` entries, apart from a few at each gene's forced lines
    most_lines = 2 * n_entries // spacing + 8 * n_genes
    start = np.zeros(n_genes + 1, np.int64)
    place = np.empty(most_lines, np.int32)
    is_end = np.empty(n_cells + 2, np.bool_)
    strip_at_place = np.empty(n_cells + 2, np.int32)
    for gene in range(n_genes):
        run = slice(genes.start[gene], genes.start[gene + 1])
        zero = signed(genes.zero[gene])
        n_drawn = _draw_lines(genes.low[run], genes.high[run], zero, spacing, is_end, place[start[gene] :])
        start[gene + 1] = start[gene] + n_drawn

    n_lines = start[-1]
    lines = Lines(
        start=start,
        place=place,
        cells_before=np.empty(n_lines, np.int32),
        cells_by_stratum=np.zeros((n_lines if n_strata > 1 else 0, padded_strata), np.int32),
        strip=np.empty(n_entries, np.uint16),
        around=np.empty((n_entries, 4), np.uint16),
        margin=np.empty(n_entries, np.int32),
        stratum=np.zeros(n_entries, np.int32),
        cell_share=np.zeros(padded_strata),
    )
    for stratum in range(n_strata):
        lines.cell_share[stratum] = 1 / (bounds[stratum + 1] - bounds[stratum])
    if n_strata > 1:
        stratum_of_cell = stratum_of_cells(bounds)
        for entry in range(n_entries):
            lines.stratum[entry] = stratum_of_cell[unsigned(genes.cell[entry])]
    for gene in range(n_genes):
        _locate_entries(genes, lines, gene, n_cells, strip_at_place)
        if n_strata > 1:
            _count_cells_by_stratum(genes, lines, gene, bounds)
    return lines


@helper
def _draw_lines(low: Array, high: Array, zero: int, spacing: int, is_end: Array, line_places: Array) -> int:
    """Write the places of one gene's lines to `line_places`, and return their number.

    `low` and `high` are the ends of the gene's windows, and `is_end` is working space. Lines are forced at both ends of
    the run, and on both sides of the zeros' entry at the place `zero`. The others stand only at windows' ends, so that
    a long stretch of tied values needs none. No window's end is over `spacing` entries from its line on either side.
    """
    n_entries = len(low)
    for place in range(n_entries + 1):
        is_end[place] = False
    for place in range(n_entries):
        is_end[unsigned(low[place])] = True
        is_end[unsigned(high[place])] = True

    line_places[0] = 0
    n_lines = 1
    previous_end = 0
    for place in range(1, n_entries + 1):
        is_forced = place in (zero, zero + 1, n_entries)
        if is_end[place] or is_forced:
            # If this end is too far from the last line, close the strip at the end before it
            last_line = line_places[n_lines - 1]
            if place - last_line > spacing and previous_end > last_line:
                line_places[n_lines] = previous_end
                n_lines += 1
            # If it is still too far, it gets a line of its own
            if is_forced or place - line_places[n_lines - 1] > spacing:
                line_places[n_lines] = place
                n_lines += 1
            previous_end = place
    return n_lines


@helper
def _locate_entries(genes: Entries, lines: Lines, gene: int, n_cells: int, strip_at_place: Array) -> None:
    """Fill a gene's part of `lines.cells_before`, `strip`, `around` and `margin`. `strip_at_place` is working space."""
    run_start = genes.start[gene]
    n_entries = genes.start[gene + 1] - run_start
    zero = genes.zero[gene]
    extra_zeros = n_cells - n_entries  # the cells that the zeros' entry stands for, less one
    first_line = lines.start[gene]
    n_lines = lines.start[gene + 1] - first_line
    line_places = lines.place[first_line:]

    for line in range(n_lines):
        line_place = line_places[line]
        lines.cells_before[first_line + line] = line_place + (extra_zeros if line_place > zero else 0)
        # The place after the last entry can be a window's end, and belongs to the last line
        strip_end = line_places[line + 1] if line < n_lines - 1 else n_entries + 1
        for place in range(line_place, strip_end):
            strip_at_place[place] = line

    for place in range(n_entries):
        entry = unsigned(run_start + place)
        low = genes.low[entry]
        high = genes.high[entry]
        outer_low = strip_at_place[unsigned(low)]
        inner_high = strip_at_place[unsigned(high)]
        holds_zeros = (low <= zero) & (zero < high)
        lines.strip[entry] = strip_at_place[place]
        lines.margin[entry] = high - low + (extra_zeros if holds_zeros else 0)
        # An end that is on a line has that line as both its inner and its outer one
        lines.around[entry, OUTER_LOW] = outer_low
        lines.around[entry, INNER_LOW] = outer_low + (1 if line_places[unsigned(outer_low)] < low else 0)
        lines.around[entry, INNER_HIGH] = inner_high
        lines.around[entry, OUTER_HIGH] = inner_high + (1 if line_places[unsigned(inner_high)] < high else 0)


@helper
def _count_cells_by_stratum(genes: Entries, lines: Lines, gene: int, bounds: Array) -> None:
    """Fill a gene's rows of `lines.cells_by_stratum`."""
    first_line = lines.start[gene]
    last_line = lines.start[gene + 1] - 1
    zero = genes.zero[gene]
    cells = lines.cells_by_stratum
    stratum_at_place = lines.stratum[genes.start[gene] :]

    # First the cells in which the gene is not zero
    for line in range(first_line, last_line):
        for stratum in range(cells.shape[1]):
            cells[line + 1, stratum] = cells[line, stratum]
        for place in range(lines.place[line], lines.place[line + 1]):
            cells[line + 1, unsigned(stratum_at_place[place])] += 1 if place != zero else 0

    # The rest of each stratum is zero, and comes before every line after the zeros' entry.
    # The last line, which says how many cells were not zero, is the last to change.
    for line in range(first_line, last_line + 1):
        if lines.place[line] > zero:
            for stratum in range(len(bounds) - 1):
                n_zeros = bounds[stratum + 1] - bounds[stratum] - cells[last_line, stratum]
                cells[line, stratum] += n_zeros


# Expected counts with several strata: E = sum over strata s of a_s b_s / n_s


@inlined
def move_window(genes: Entries, lines: Lines, gene: int, place: int, window: Window) -> None:
    """Set `window` to the window of a gene's entry at `place`. It can only move forward, unless it starts afresh."""
    run_start = genes.start[gene]
    first_line = lines.start[gene]
    entry = unsigned(run_start + place)
    low_line = unsigned(first_line + lines.around[entry, OUTER_LOW])
    high_line = unsigned(first_line + lines.around[entry, INNER_HIGH])

    # Jump to the lines just before the new ends, unless the window is already past them
    if window.ends[_LOW] < lines.place[low_line] or window.ends[_HIGH] < lines.place[high_line]:
        for stratum in range(len(window.cells)):
            before_high = lines.cells_by_stratum[high_line, stratum]
            before_low = lines.cells_by_stratum[low_line, stratum]
            window.cells[stratum] = before_high - before_low
        window.ends[_LOW] = lines.place[low_line]
        window.ends[_HIGH] = lines.place[high_line]

    # Go the rest of the way entry by entry
    for entering in range(unsigned(run_start + window.ends[_HIGH]), unsigned(run_start + genes.high[entry])):
        window.cells[unsigned(lines.stratum[entering])] += 1
    for leaving in range(unsigned(run_start + window.ends[_LOW]), unsigned(run_start + genes.low[entry])):
        window.cells[unsigned(lines.stratum[leaving])] -= 1
    window.ends[_LOW] = genes.low[entry]
    window.ends[_HIGH] = genes.high[entry]

    for stratum in range(len(window.cells)):
        window.shares[stratum] = window.cells[stratum] * lines.cell_share[stratum]


@inlined
def exact_expected(genes: Entries, lines: Lines, gene: int, place: int, other_window: Window) -> float:
    """Return E for the window of a gene's entry at `place` and a window of the pair's other gene.

    Each cell in the first window adds the share b_s / n_s that the other window holds of the cell's stratum.
    """
    run_start = genes.start[gene]
    first_line = lines.start[gene]
    entry = unsigned(run_start + place)
    shares = other_window.shares
    padded_strata = len(shares)

    outer_low = first_line + lines.around[entry, OUTER_LOW]
    inner_low = first_line + lines.around[entry, INNER_LOW]
    low_line, low_correction = _nearest_line(lines, run_start, outer_low, inner_low, signed(genes.low[entry]), shares)
    inner_high = first_line + lines.around[entry, INNER_HIGH]
    outer_high = first_line + lines.around[entry, OUTER_HIGH]
    high_line, high_correction = _nearest_line(
        lines, run_start, inner_high, outer_high, signed(genes.high[entry]), shares
    )

    between_lines = splat(0.0)
    for stratum in range(0, padded_strata, LANES):
        before_high = load(lines.cells_by_stratum, high_line * padded_strata + stratum)
        before_low = load(lines.cells_by_stratum, low_line * padded_strata + stratum)
        between_lines = between_lines + to_float64(before_high - before_low) * load(shares, stratum)
    return sum_lanes(between_lines) + high_correction - low_correction


@inlined
def _nearest_line(
    lines: Lines, run_start: int, line_before: int, line_after: int, place: int, shares: Array
) -> tuple[int, float]:
    """Return whichever of two lines is nearer to `place`, and what to add to E at that line to get E at `place`.

    That correction is the sum of `shares`, by stratum, over the entries in between. It is negative for the later line.
    """
    distance_after = lines.place[unsigned(line_after)] - place
    distance_before = place - lines.place[unsigned(line_before)]
    takes_later_line = distance_after < distance_before
    line = line_after if takes_later_line else line_before

    line_place = signed(lines.place[unsigned(line)])
    first_entry = unsigned(run_start + min(line_place, place))
    end_entry = unsigned(run_start + max(line_place, place))
    summed_shares = 0.0
    for entry in range(first_entry, end_entry):
        summed_shares += shares[unsigned(lines.stratum[entry])]
    correction = -summed_shares if takes_later_line else summed_shares
    return line, correction


@helper
def expect_on_lines(
    lines: Lines, x: int, y: int, width: int, panels: Array, strip_strata: Array, expected: Array
) -> None:
    """Set `expected[y_line * width + x_line]` to E for the cells before both of those lines of the genes x and y.

    `width` is x's number of lines, padded to whole panels. `panels` and the two rows of `strip_strata` are working
    space. No shuffle changes the result.
    """
    cells = lines.cells_by_stratum
    n_strata = cells.shape[1]
    x_start = lines.start[x]
    y_start = lines.start[y]
    n_x_lines = lines.start[x + 1] - x_start
    n_y_lines = lines.start[y + 1] - y_start

    # The share of each stratum that is before each of x's lines, laid out as panels x strata x lines of a panel
    for x_line in range(n_x_lines):
        for stratum in range(n_strata):
            offset = (x_line // PANEL_LINES * n_strata + stratum) * PANEL_LINES + x_line % PANEL_LINES
            panels[offset] = cells[x_start + x_line, stratum] * lines.cell_share[stratum]

    for x_line in range(width):
        expected[x_line] = 0

    # Each row is the row before, plus what the cells in one strip of y add
    stratum_offsets = strip_strata[0]
    stratum_cells = strip_strata[1]
    for y_line in range(1, n_y_lines):
        # List the strata that have cells in the strip. An empty one is overwritten by the next, which avoids a branch.
        n_listed = 0
        for stratum in range(n_strata):
            in_strip = cells[y_start + y_line, stratum] - cells[y_start + y_line - 1, stratum]
            stratum_offsets[unsigned(n_listed)] = stratum * PANEL_LINES
            stratum_cells[unsigned(n_listed)] = in_strip
            n_listed += in_strip > 0

        for panel in range(width // PANEL_LINES):
            sums = _load_panel(expected, (y_line - 1) * width + panel * PANEL_LINES)
            for listed in range(n_listed):
                x_shares = _load_panel(panels, panel * n_strata * PANEL_LINES + stratum_offsets[listed])
                sums = sums + x_shares * stratum_cells[listed]
            store(expected, y_line * width + panel * PANEL_LINES, sums)
