"""The cells in which both genes of a pair are non-zero, and the joint counts that they settle."""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import allocator, helper, signed, unsigned
from ..rectangles import Plane, count_rectangles, new_plane, plant
from ..shuffle import permute
from .rows import Rows, accumulate, stratum_of_cells, table_width, weigh_strata


class Overlap(NamedTuple):
    """State shared by the pairs of a tile. In two-row arrays, row 0 is gene x and row 1 gene y."""

    stratum: Array  # of each entry
    table: Array  # cumulative counts by stratum; gene g's lines begin at start[g] + g
    weights: Array
    moved: Array  # each entry's cell under the current shuffle
    slot: Array  # each cell's entry in gene `held`
    held: Array
    partner: Array  # the other gene's entry in the same cell
    before: Array  # shared entries before this one
    shared: Array  # the shared entries, in order
    plane: Plane


@helper
def longest_run(genes: Entries) -> int:
    longest = 0
    for gene in range(len(genes.zero)):
        longest = max(longest, genes.start[gene + 1] - genes.start[gene])
    return longest


@allocator
def new_overlap(genes: Entries, bounds: Array) -> Overlap:
    n_entries, longest, width = len(genes.cell), longest_run(genes), table_width(len(bounds) - 1)
    weights = np.zeros((3, width))
    weigh_strata(bounds, weights)
    of_cell, stratum = stratum_of_cells(bounds), np.empty(n_entries, np.int32)
    for k in range(n_entries):
        stratum[k] = of_cell[genes.cell[k]]
    table = np.empty((n_entries + len(genes.zero), width), np.int32)
    for gene in range(len(genes.zero)):
        begin, end = genes.start[gene], genes.start[gene + 1]
        accumulate(stratum[begin:end], signed(genes.zero[gene]), weights, table[begin + gene :])
    return Overlap(
        stratum,
        table,
        weights,
        np.empty(n_entries, np.int32),
        np.empty(bounds[-1] + 1, np.int32),
        np.empty(1, np.int64),
        np.empty((2, longest + 1), np.int32),
        np.empty((2, longest + 1), np.int32),
        np.empty((2, longest + 1), np.int32),
        new_plane(longest, longest),
    )


@helper
def shuffle_genes(state: Overlap, genes: Entries, bounds: Array, shuffle: int) -> None:
    target, moved, cell = state.slot, state.moved, genes.cell
    for gene in range(len(genes.zero)):
        permute(bounds, genes.seed[gene], shuffle, target)
        for k in range(unsigned(genes.start[gene]), unsigned(genes.start[gene + 1])):
            moved[k] = target[unsigned(cell[k])]
    state.held[0] = -1


@helper
def match_cells(state: Overlap, genes: Entries, x: int, y: int) -> int:
    """Fill `partner`, `before` and `shared`, and return the number of shared cells."""
    slot, partner, before, shared = state.slot, state.partner, state.before, state.shared
    cells_x = state.moved[genes.start[x] : genes.start[x + 1]]
    cells_y = state.moved[genes.start[y] : genes.start[y + 1]]
    zero_x, zero_y = genes.zero[x], genes.zero[y]
    if state.held[0] != x:
        state.held[0] = x
        for cell in range(len(slot)):
            slot[cell] = zero_x
        for k in range(len(cells_x)):
            slot[unsigned(cells_x[k])] = k
    m = 0
    for k in range(len(cells_y)):
        entry = slot[unsigned(cells_y[k])]
        partner[1, k], before[1, k], shared[1, unsigned(m)] = entry, m, k
        m += entry != zero_x
    before[1, len(cells_y)] = m
    for k in range(len(cells_x)):
        partner[0, k] = zero_y
    for i in range(m):
        partner[0, unsigned(partner[1, unsigned(shared[1, i])])] = shared[1, i]
    m = 0
    for k in range(len(cells_x)):
        before[0, k], shared[0, unsigned(m)] = m, k
        m += partner[0, k] != zero_y
    before[0, len(cells_x)] = m
    return m


@helper
def count_shared(state: Overlap, genes: Entries, x: int, y: int, m: int, rows: Rows) -> None:
    """Give the shared cells, in y's order, their joint counts.

    `rows.window` comes in as places in each gene's run and goes out as lines of `state.table`.
    """
    plane, before, window = state.plane, state.before, rows.window
    box, zero_x, zero_y = plane.box, genes.zero[x], genes.zero[y]
    begin_x, begin_y = genes.start[x], genes.start[y]
    neither = len(state.slot) + 1 + m - (genes.start[x + 1] - begin_x) - (genes.start[y + 1] - begin_y)
    for i in range(m):
        k = unsigned(state.shared[1, i])
        plane.rank[i] = before[0, unsigned(state.partner[1, k])]
        rows.cell[i] = state.moved[unsigned(begin_y) + k]
        x0, x1, y0, y1 = window[i, 0], window[i, 1], window[i, 2], window[i, 3]
        box[i, 0], box[i, 1] = before[0, unsigned(x0)], before[0, unsigned(x1)]
        box[i, 2], box[i, 3] = before[1, unsigned(y0)], before[1, unsigned(y1)]
        # A window that spans a gene's zeros also takes in cells that the plane lacks
        spans_x, spans_y = (x0 <= zero_x) & (zero_x < x1), (y0 <= zero_y) & (zero_y < y1)
        only_x = x1 - x0 - spans_x - (box[i, 1] - box[i, 0])
        only_y = y1 - y0 - spans_y - (box[i, 3] - box[i, 2])
        rows.excess[i] = spans_y * only_x + spans_x * only_y + (spans_x & spans_y) * neither
        window[i, 0], window[i, 1] = begin_x + x + x0, begin_x + x + x1
        window[i, 2], window[i, 3] = begin_y + y + y0, begin_y + y + y1
    plant(plane, m)
    count_rectangles(plane, m, m)
    for i in range(m):
        rows.excess[i] += plane.inside[i]
