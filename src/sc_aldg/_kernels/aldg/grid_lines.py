"""Lines through each gene's sort order, close enough to its windows' ends that counts on them bound a window's."""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import allocator, helper, inlined, signed, unsigned
from ..simd import LANES, load, loader, splat, store, to_float, total
from .rows import stratum_of_cells

STRIDE = 32  # lines that are summed at a time
_load = loader(STRIDE)


class Lines(NamedTuple):
    """Gene g has the lines start[g]..start[g + 1] - 1. The first is at place 0, and the last at its run's end."""

    start: Array
    place: Array  # by line: the entries before it
    cells: Array  # by line: the cells before it
    by_stratum: Array  # lines x strata: the same; empty with one stratum
    block: Array  # by entry: the last line that is not after it
    around: Array  # entries x 4: the lines at or before its window's start, at or after that, and so for its end
    size: Array  # by entry: the cells in its window
    stratum: Array  # by entry
    per_cell: Array  # by stratum: 1 / its cells. Strata are padded to whole vectors.


class Window(NamedTuple):
    """One window of a gene, by stratum."""

    ends: Array  # -1 before it is placed
    counts: Array
    shares: Array  # of each stratum's cells


@helper
def _draw(low: Array, high: Array, zero: int, spacing: int, is_end: Array, place: Array) -> int:
    """Lines stand only at windows' ends, so that ties need none. No end is over `spacing` from either line."""
    for k in range(len(low) + 1):
        is_end[k] = False
    for k in range(len(low)):
        is_end[unsigned(low[k])] = is_end[unsigned(high[k])] = True
    place[0], count, previous = 0, 1, 0
    for k in range(1, len(low) + 1):
        is_forced = k in (zero, zero + 1, len(low))
        if is_end[k] or is_forced:
            if k - place[count - 1] > spacing and previous > place[count - 1]:
                place[count], count = previous, count + 1
            if is_forced or k - place[count - 1] > spacing:
                place[count], count = k, count + 1
            previous = k
    return count


@helper
def _locate(genes: Entries, lines: Lines, gene: int, n: int, block: Array) -> None:
    begin, size, zero = genes.start[gene], genes.start[gene + 1] - genes.start[gene], genes.zero[gene]
    first, last = lines.start[gene], lines.start[gene + 1] - 1
    place, more_zeros = lines.place[first:], n - size
    for line in range(last - first + 1):
        lines.cells[first + line] = place[line] + more_zeros * (place[line] > zero)
        for k in range(place[line], place[line + 1] if first + line < last else size + 1):
            block[k] = line
    for k in range(size):
        at, low, high = unsigned(begin + k), genes.low[begin + k], genes.high[begin + k]
        below, above = block[unsigned(low)], block[unsigned(high)]
        lines.block[at], lines.size[at] = block[k], high - low + more_zeros * ((low <= zero) & (zero < high))
        lines.around[at, 0], lines.around[at, 1] = below, below + (place[unsigned(below)] < low)
        lines.around[at, 2], lines.around[at, 3] = above, above + (place[unsigned(above)] < high)


@helper
def _count_strata(genes: Entries, lines: Lines, gene: int, bounds: Array) -> None:
    first, last, zero = lines.start[gene], lines.start[gene + 1] - 1, genes.zero[gene]
    table, stratum = lines.by_stratum, lines.stratum[genes.start[gene] :]
    for line in range(first, last):
        for s in range(table.shape[1]):
            table[line + 1, s] = table[line, s]
        for k in range(lines.place[line], lines.place[line + 1]):
            table[line + 1, unsigned(stratum[k])] += k != zero
    for line in range(first, last + 1):  # the last line is read before it changes
        if lines.place[line] > zero:
            for s in range(len(bounds) - 1):
                table[line, s] += bounds[s + 1] - bounds[s] - table[last, s]


@allocator
def new_lines(genes: Entries, bounds: Array, spacing: int) -> Lines:
    n, n_genes, n_entries, n_strata = bounds[-1], len(genes.zero), len(genes.cell), len(bounds) - 1
    width = 1 if n_strata == 1 else (n_strata + LANES - 1) // LANES * LANES
    start, place = np.zeros(n_genes + 1, np.int64), np.empty(2 * n_entries // spacing + 8 * n_genes, np.int32)
    is_end, block = np.empty(n + 2, np.bool_), np.empty(n + 2, np.int32)
    for gene in range(n_genes):
        run = slice(genes.start[gene], genes.start[gene + 1])
        drawn = _draw(genes.low[run], genes.high[run], signed(genes.zero[gene]), spacing, is_end, place[start[gene] :])
        start[gene + 1] = start[gene] + drawn
    lines = Lines(
        start,
        place,
        np.empty(start[-1], np.int32),
        np.zeros((start[-1] * (n_strata > 1), width), np.int32),
        np.empty(n_entries, np.uint16),
        np.empty((n_entries, 4), np.uint16),
        np.empty(n_entries, np.int32),
        np.zeros(n_entries, np.int32),
        np.zeros(width),
    )
    for s in range(n_strata):
        lines.per_cell[s] = 1 / (bounds[s + 1] - bounds[s])
    if n_strata > 1:
        of_cell = stratum_of_cells(bounds)
        for k in range(n_entries):
            lines.stratum[k] = of_cell[unsigned(genes.cell[k])]
    for gene in range(n_genes):
        _locate(genes, lines, gene, n, block)
        if n_strata > 1:
            _count_strata(genes, lines, gene, bounds)
    return lines


@inlined
def place_window(genes: Entries, lines: Lines, gene: int, entry: int, window: Window) -> None:
    """Move it forward to an entry's, from where it is or from the lines before those ends, whichever is nearer."""
    begin, first = genes.start[gene], lines.start[gene]
    at = unsigned(begin + entry)
    below, above = unsigned(first + lines.around[at, 0]), unsigned(first + lines.around[at, 2])
    if window.ends[0] < lines.place[below] or window.ends[1] < lines.place[above]:
        for s in range(len(window.counts)):
            window.counts[s] = lines.by_stratum[above, s] - lines.by_stratum[below, s]
        window.ends[0], window.ends[1] = lines.place[below], lines.place[above]
    for k in range(unsigned(begin + window.ends[1]), unsigned(begin + genes.high[at])):
        window.counts[unsigned(lines.stratum[k])] += 1
    for k in range(unsigned(begin + window.ends[0]), unsigned(begin + genes.low[at])):
        window.counts[unsigned(lines.stratum[k])] -= 1
    window.ends[0], window.ends[1] = genes.low[at], genes.high[at]
    for s in range(len(window.counts)):
        window.shares[s] = window.counts[s] * lines.per_cell[s]


@inlined
def _shares_before(lines: Lines, begin: int, below: int, above: int, place: int, shares: Array) -> tuple[int, float]:
    """The line that is nearer to `place`, and the summed shares of the entries from there to it."""
    is_later = lines.place[unsigned(above)] - place < place - lines.place[unsigned(below)]
    line = above if is_later else below
    there, between = signed(lines.place[unsigned(line)]), 0.0
    for k in range(unsigned(begin + min(there, place)), unsigned(begin + max(there, place))):
        between += shares[unsigned(lines.stratum[k])]
    return line, -between if is_later else between


@inlined
def expected_in(genes: Entries, lines: Lines, gene: int, entry: int, other: Window) -> float:
    """E of an entry's window with another gene's."""
    begin, first, shares, table = genes.start[gene], lines.start[gene], other.shares, lines.by_stratum
    at, around, width = unsigned(begin + entry), lines.around, len(shares)
    below, less = _shares_before(
        lines, begin, first + around[at, 0], first + around[at, 1], signed(genes.low[at]), shares
    )
    above, more = _shares_before(
        lines, begin, first + around[at, 2], first + around[at, 3], signed(genes.high[at]), shares
    )
    sums = splat(0.0)
    for s in range(0, width, LANES):
        sums = sums + to_float(load(table, above * width + s) - load(table, below * width + s)) * load(shares, s)
    return total(sums) + more - less


@helper
def expect_on_lines(lines: Lines, x: int, y: int, width: int, panel: Array, present: Array, expected: Array) -> None:
    """Set `expected[j * width + i]` to E of the cells before y's line j and x's line i. No shuffle changes it."""
    table, first_x, first_y = lines.by_stratum, lines.start[x], lines.start[y]
    n_x, n_y, n_strata = lines.start[x + 1] - first_x, lines.start[y + 1] - first_y, table.shape[1]
    for i in range(n_x):
        for s in range(n_strata):
            panel[(i // STRIDE * n_strata + s) * STRIDE + i % STRIDE] = table[first_x + i, s] * lines.per_cell[s]
    for i in range(width):
        expected[i] = 0
    for j in range(1, n_y):
        size = 0
        for s in range(n_strata):
            added = table[first_y + j, s] - table[first_y + j - 1, s]
            present[0, unsigned(size)], present[1, unsigned(size)] = s * STRIDE, added
            size += added > 0
        for part in range(width // STRIDE):
            sums = _load(expected, (j - 1) * width + part * STRIDE)
            for k in range(size):
                sums = sums + _load(panel, part * n_strata * STRIDE + present[0, k]) * present[1, k]
            store(expected, j * width + part * STRIDE, sums)
