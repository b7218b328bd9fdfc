"""Find the cells in which both genes of a pair are non-zero, the "shared" cells, and give them their joint counts.

A cell's joint count is the number of cells that lie in its windows on both genes. The sweep and adaptive kernels use
this file in three steps: `shuffle_genes` once a shuffle, and then `match_cells` and `count_shared` once a pair.

How it works: the shared cells are points in a plane, placed by their order in x and in y. A cell's two windows are a
rectangle there, whose points `count_rectangles` counts. The cells that are zero in a gene are not in the plane. They
all have one value, so a window holds all of them or none, and their number follows from the windows' sizes. The work
thus grows with the non-zero values rather than with the cells.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import allocator, helper, signed, unsigned
from ..rectangles import X_FROM, X_TO, Y_FROM, Y_TO, Plane, build_tree, count_rectangles, new_plane
from ..shuffle import permute
from .rows import N_WEIGHTS, Rows, fill_cumulative_counts, stratum_of_cells, table_width, weigh_strata

# The rows of an array that has one for each gene of a pair
X = 0
Y = 1

NO_GENE = -1


class Overlap(NamedTuple):
    """What the pairs of a tile share, and room for matching the cells of one pair."""

    # Fixed for the tile
    entry_stratum: Array  # int32, entries of all genes; a shuffle keeps each value in its stratum
    table: Array  # int32, lines x strata: cumulative counts; gene g has entries + 1 lines, from start[g] + g on
    weights: Array  # N_WEIGHTS x strata

    # Set for each shuffle
    shuffled_cell: Array  # int32, entries of all genes: the cell that each has moved to

    # Set for each pair. Entries are numbered from 0 within their gene.
    entry_of_cell: Array  # int32, cells + 1: each cell's entry in `indexed_gene`
    indexed_gene: Array  # int64, one item; an array, because a tuple's fields cannot be assigned
    partner: Array  # int32, (X, Y) x entries: the other gene's entry for the same cell
    shared_before: Array  # int32, (X, Y) x (entries + 1): how many of the earlier entries are shared cells
    shared_entries: Array  # int32: the entries of gene y that are shared cells, in increasing order
    plane: Plane


@helper
def most_entries_of_a_gene(genes: Entries) -> int:
    """Return the greatest number of entries that any gene has."""
    longest = 0
    for gene in range(len(genes.zero)):
        longest = max(longest, genes.start[gene + 1] - genes.start[gene])
    return longest


@allocator
def new_overlap(genes: Entries, bounds: Array) -> Overlap:
    """Return the `Overlap` of a tile's genes with its fixed parts filled. `bounds` are those of the strata."""
    n_cells = bounds[-1]
    n_genes = len(genes.zero)
    n_entries = len(genes.cell)
    most_entries = most_entries_of_a_gene(genes)
    width = table_width(len(bounds) - 1)

    weights = np.zeros((N_WEIGHTS, width))
    weigh_strata(bounds, weights)

    cell_stratum = stratum_of_cells(bounds)
    entry_stratum = np.empty(n_entries, np.int32)
    for entry in range(n_entries):
        entry_stratum[entry] = cell_stratum[genes.cell[entry]]

    table = np.empty((n_entries + n_genes, width), np.int32)
    for gene in range(n_genes):
        begin = genes.start[gene]
        end = genes.start[gene + 1]
        fill_cumulative_counts(entry_stratum[begin:end], signed(genes.zero[gene]), weights, table[begin + gene :])

    return Overlap(
        entry_stratum=entry_stratum,
        table=table,
        weights=weights,
        shuffled_cell=np.empty(n_entries, np.int32),
        entry_of_cell=np.empty(n_cells + 1, np.int32),
        indexed_gene=np.empty(1, np.int64),
        partner=np.empty((2, most_entries + 1), np.int32),
        shared_before=np.empty((2, most_entries + 1), np.int32),
        shared_entries=np.empty(most_entries + 1, np.int32),
        plane=new_plane(most_entries, most_entries),
    )


@helper
def shuffle_genes(overlap: Overlap, genes: Entries, bounds: Array, shuffle: int) -> None:
    """Fill `overlap.shuffled_cell` for one shuffle of every gene, inside the runs of cells that `bounds` marks."""
    target = overlap.entry_of_cell  # borrowed as working space, since a shuffle makes its contents stale anyway
    shuffled_cell = overlap.shuffled_cell
    original_cell = genes.cell
    for gene in range(len(genes.zero)):
        permute(bounds, genes.seed[gene], shuffle, target)
        for entry in range(unsigned(genes.start[gene]), unsigned(genes.start[gene + 1])):
            shuffled_cell[entry] = target[unsigned(original_cell[entry])]
    overlap.indexed_gene[0] = NO_GENE


@helper
def match_cells(overlap: Overlap, genes: Entries, gene_x: int, gene_y: int) -> int:
    """Fill `partner`, `shared_before` and `shared_entries` for a pair, and return its number of shared cells."""
    entry_of_cell = overlap.entry_of_cell
    partner = overlap.partner
    shared_before = overlap.shared_before
    shared_entries = overlap.shared_entries
    cells_x = overlap.shuffled_cell[genes.start[gene_x] : genes.start[gene_x + 1]]
    cells_y = overlap.shuffled_cell[genes.start[gene_y] : genes.start[gene_y + 1]]
    zero_x = genes.zero[gene_x]
    zero_y = genes.zero[gene_y]

    # Only this step visits every cell, so its result is kept for the next pair with the same gene x
    if overlap.indexed_gene[0] != gene_x:
        overlap.indexed_gene[0] = gene_x
        for cell in range(len(entry_of_cell)):
            entry_of_cell[cell] = zero_x
        for entry_x in range(len(cells_x)):
            entry_of_cell[unsigned(cells_x[entry_x])] = entry_x

    # Along gene y. To save a branch every entry is listed, and the next overwrites it unless it is shared.
    n_shared = 0
    for entry_y in range(len(cells_y)):
        partner_x = entry_of_cell[unsigned(cells_y[entry_y])]
        partner[Y, entry_y] = partner_x
        shared_before[Y, entry_y] = n_shared
        shared_entries[unsigned(n_shared)] = entry_y
        n_shared += partner_x != zero_x
    shared_before[Y, len(cells_y)] = n_shared

    # Along gene x, whose partners are those of y turned round
    for entry_x in range(len(cells_x)):
        partner[X, entry_x] = zero_y
    for shared in range(n_shared):
        partner_y = shared_entries[shared]
        partner_x = partner[Y, unsigned(partner_y)]
        partner[X, unsigned(partner_x)] = partner_y
    n_seen = 0
    for entry_x in range(len(cells_x)):
        shared_before[X, entry_x] = n_seen
        n_seen += partner[X, entry_x] != zero_y
    shared_before[X, len(cells_x)] = n_seen
    return n_shared


@helper
def count_shared(overlap: Overlap, genes: Entries, gene_x: int, gene_y: int, n_shared: int, rows: Rows) -> None:
    """Write the shared cells and their joint counts into the first `n_shared` rows, in the order of gene y.

    The caller must have set these rows' windows, as runs of each gene's entries. They are turned into lines of
    `overlap.table`, which is what `subtract_expected` takes.
    """
    plane = overlap.plane
    box = plane.box
    shared_before = overlap.shared_before
    window = rows.window
    zero_x = genes.zero[gene_x]
    zero_y = genes.zero[gene_y]
    begin_x = genes.start[gene_x]
    begin_y = genes.start[gene_y]
    first_line_x = begin_x + gene_x
    first_line_y = begin_y + gene_y

    n_cells = len(overlap.entry_of_cell) - 1
    n_nonzero_x = genes.start[gene_x + 1] - begin_x - 1
    n_nonzero_y = genes.start[gene_y + 1] - begin_y - 1
    n_zero_in_both = n_cells - n_nonzero_x - n_nonzero_y + n_shared

    for row in range(n_shared):
        entry_y = unsigned(overlap.shared_entries[row])
        entry_x = unsigned(overlap.partner[Y, entry_y])
        plane.rank[row] = shared_before[X, entry_x]
        rows.cell[row] = overlap.shuffled_cell[unsigned(begin_y) + entry_y]

        x_from = window[row, X_FROM]
        x_to = window[row, X_TO]
        y_from = window[row, Y_FROM]
        y_to = window[row, Y_TO]
        box[row, X_FROM] = shared_before[X, unsigned(x_from)]
        box[row, X_TO] = shared_before[X, unsigned(x_to)]
        box[row, Y_FROM] = shared_before[Y, unsigned(y_from)]
        box[row, Y_TO] = shared_before[Y, unsigned(y_to)]

        # Count the cells that the plane lacks. One that expresses only x is in both windows if it is in x's window and
        # y's window holds the zeros. The flags multiply, because branches on them would be hard to predict.
        holds_zeros_x = (x_from <= zero_x) & (zero_x < x_to)
        holds_zeros_y = (y_from <= zero_y) & (zero_y < y_to)
        holds_both_zeros = holds_zeros_x & holds_zeros_y
        n_only_x = x_to - x_from - holds_zeros_x - (box[row, X_TO] - box[row, X_FROM])
        n_only_y = y_to - y_from - holds_zeros_y - (box[row, Y_TO] - box[row, Y_FROM])
        rows.excess[row] = holds_zeros_y * n_only_x + holds_zeros_x * n_only_y + holds_both_zeros * n_zero_in_both

        window[row, X_FROM] = first_line_x + x_from
        window[row, X_TO] = first_line_x + x_to
        window[row, Y_FROM] = first_line_y + y_from
        window[row, Y_TO] = first_line_y + y_to

    build_tree(plane, n_shared)
    count_rectangles(plane, n_shared, n_shared)
    for row in range(n_shared):
        rows.excess[row] += plane.inside[row]
