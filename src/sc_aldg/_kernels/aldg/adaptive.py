"""The kernel for locCSN's adaptive windows (Wang et al. 2021), whose width on one gene depends on the other gene.

A cell's window on x is its value +- the sd of x among the cells in its quantile window on y, and likewise for y. Only
the cells that express both genes get a score.

How it works: the windows belong to a pair, so they cannot be found beforehand. A quantile window is a run of y's
entries, so running sums of x and x^2 along y give each sd by a subtraction. Two binary searches along x then find the
window's ends. From there on, `overlap.py` and `rows.py` count and score as for any other window.
"""

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import helper, kernel, signed, unsigned
from ..rectangles import X_FROM, Y_FROM
from .overlap import Overlap, X, Y, count_shared, match_cells, most_entries_of_a_gene, new_overlap, shuffle_genes
from .request import TIE_TOLERANCE, Request, Sinks
from .rows import new_rows, reduce_rows, subtract_expected, write_to_sinks

# The columns of the running sums
_CELLS = 0
_SUM = 1
_SQUARES = 2

_ROUNDING_NOISE = 1e-14  # a window's sum of squares counts as 0 up to this share of the whole gene's
_SD_MARGIN = 1 + 1e-10  # keeps a value that lies exactly one sd away inside the window, whatever the rounding


@helper
def _first_above(values: Array, limit: float) -> int:
    """Return the place of the first of the sorted `values` that exceeds `limit`, or their number if none does."""
    low = 0
    n_left = len(values)
    while n_left > 1:
        half = n_left >> 1
        # The flag multiplies, because a branch on it would be mispredicted half of the time
        skips_half = values[unsigned(low + half - 1)] <= limit
        low += half * skips_half
        n_left -= half
    return low + (values[low] <= limit)


@helper
def _fit_windows(
    overlap: Overlap,
    genes: Entries,
    side: int,
    gene: int,
    other_gene: int,
    n_shared: int,
    running_sums: Array,
    window: Array,
) -> None:
    """Write each shared cell's adaptive window on `gene` into its row of `window`, as a run of that gene's entries.

    `side` says whether `gene` is X or Y of the pair. `running_sums` (entries + 1 x 3) is working space.
    """
    n_cells = len(overlap.entry_of_cell) - 1
    values = genes.value[genes.start[gene] : genes.start[gene + 1]]
    other_begin = genes.start[other_gene]
    n_other_entries = genes.start[other_gene + 1] - other_begin
    other_side = Y if side == X else X
    entry_of_other_entry = overlap.partner[other_side]

    # Sum over all cells. Deviations from a typical value keep the sums small, and so exact enough to be subtracted.
    centre = values[len(values) // 2] if 2 * len(values) > n_cells else 0.0
    n_unlisted_zeros = n_cells - len(values)  # the zeros' entry lists one of them
    count = float(n_cells)
    summed = -n_unlisted_zeros * centre
    squares = n_unlisted_zeros * centre * centre
    for value in values:
        deviation = value - centre
        summed += deviation
        squares += deviation * deviation

    # Line k sums the cells in the other gene's first k entries. No value is negative, so entry 0 holds that gene's
    # zeros. Going down from the sums over all cells leaves just those cells for line 1, without listing them.
    for line in range(n_other_entries, 0, -1):
        running_sums[line, _CELLS] = count
        running_sums[line, _SUM] = summed
        running_sums[line, _SQUARES] = squares
        deviation = values[entry_of_other_entry[line - 1]] - centre
        count -= 1
        summed -= deviation
        squares -= deviation * deviation
    running_sums[0, _CELLS] = 0.0
    running_sums[0, _SUM] = 0.0
    running_sums[0, _SQUARES] = 0.0

    noise = _ROUNDING_NOISE * running_sums[n_other_entries, _SQUARES]
    from_column = X_FROM if side == X else Y_FROM
    to_column = from_column + 1
    for row in range(n_shared):
        entry_y = overlap.shared_entries[row]
        entry_x = overlap.partner[Y, entry_y]
        entry = entry_x if side == X else entry_y
        other_entry = entry_y if side == X else entry_x

        # The sd of this gene in the cell's quantile window on the other gene
        low = genes.low[other_begin + other_entry]
        high = genes.high[other_begin + other_entry]
        window_count = running_sums[high, _CELLS] - running_sums[low, _CELLS]
        window_sum = running_sums[high, _SUM] - running_sums[low, _SUM]
        window_squares = running_sums[high, _SQUARES] - running_sums[low, _SQUARES]
        centred_squares = window_squares - window_sum * window_sum / window_count
        sd = np.sqrt(centred_squares / window_count) * _SD_MARGIN if centred_squares > noise else 0.0

        just_below_window = np.nextafter(values[entry] - sd, -np.inf)
        window[row, from_column] = _first_above(values, just_below_window)
        window[row, to_column] = _first_above(values, values[entry] + sd)


@kernel
def adaptive_pass(genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
    """Fill `out`, shuffles x pairs, with each pair's number of edges, and `sinks` with the results by cell.

    `genes` must carry locCSN's quantile windows, and the request's reduction must be COUNT.
    """
    n_cells = request.bounds[-1]
    slack = TIE_TOLERANCE * n_cells

    most_entries = most_entries_of_a_gene(genes)
    overlap = new_overlap(genes, request.bounds)
    rows = new_rows(most_entries + 1)
    running_sums = np.empty((most_entries + 1, 3))

    for turn in range(len(request.shuffles)):
        shuffle_genes(overlap, genes, request.shuffle_bounds, request.shuffles[turn])
        for pair in range(len(request.first)):
            gene_x = signed(request.first[pair])
            gene_y = signed(request.second[pair])
            n_shared = match_cells(overlap, genes, gene_x, gene_y)
            for side in range(2):
                gene = gene_x if side == X else gene_y
                other_gene = gene_y if side == X else gene_x
                _fit_windows(overlap, genes, side, gene, other_gene, n_shared, running_sums, rows.window)
            count_shared(overlap, genes, gene_x, gene_y, n_shared, rows)
            subtract_expected(rows, n_shared, overlap.table, overlap.weights, request.hypergeometric)

            # The last row gives all other cells a score of 0, and no cell is counted for it
            rows.excess[n_shared] = 0.0
            rows.variance[n_shared] = 1.0
            n_rows = n_shared + 1
            n_last_cells = signed(0)
            out[turn, pair] = reduce_rows(rows, n_rows, n_last_cells, request, pair, slack)
            write_to_sinks(rows, n_rows, request, pair, slack, sinks)
