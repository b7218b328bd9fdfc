"""The kernel for large or sparse groups, whose time grows with the non-zero values rather than with the cells.

How it works: a pair's cells are of three kinds, and each gets its joint count c in its own way.

1. A cell that is non-zero in both genes needs a count of the points in a rectangle; see `overlap.py`.
2. The cells that are zero in y all have the same window on y. One running sum along x, of the cells in that window,
   gives each of them its c as a difference. The same goes for the cells that are zero in x.
3. The cells that are zero in both genes all have the same two windows, so one row stands for all of them.

`rows.py` then turns the counts into scores, and defines c and E.
"""

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import helper, kernel, signed, unsigned
from ..rectangles import X_FROM, X_TO, Y_FROM, Y_TO
from .overlap import Overlap, X, Y, count_shared, match_cells, most_entries_of_a_gene, new_overlap, shuffle_genes
from .request import TIE_TOLERANCE, Request, Sinks
from .rows import MEAN_WEIGHT, Rows, new_rows, reduce_rows, subtract_expected, write_to_sinks

# The columns of the running sums
_JOINT = 0
_EXPECTED = 1


@helper
def _append_one_sided_rows(
    overlap: Overlap,
    genes: Entries,
    side: int,
    gene: int,
    other_gene: int,
    hypergeometric: bool,
    running_sums: Array,
    stratum_share: Array,
    rows: Rows,
    n_rows: int,
) -> int:
    """Append a row for each cell that is non-zero in `gene` and zero in `other_gene`, and return the new `n_rows`.

    The row of the cells that are zero in both genes is written after these, but is not counted. `side` says whether
    `gene` is X or Y of the pair. `running_sums` (entries + 1 x 2) and `stratum_share` (strata) are working space.

    For aLDG the rows are complete, with c - E and the variance. With `hypergeometric` they hold c and the windows, and
    still need `subtract_expected`.
    """
    begin = genes.start[gene]
    end = genes.start[gene + 1]
    n_entries = end - begin
    low = genes.low[begin:end]
    high = genes.high[begin:end]
    entry_stratum = overlap.entry_stratum[begin:end]
    shuffled_cell = overlap.shuffled_cell[begin:end]
    partner = overlap.partner[side]
    table = overlap.table
    zero_entry = genes.zero[gene]

    # The "fixed window" is that of the other gene's zeros. Find the share of each stratum that lies in it.
    other_zero_entry = genes.zero[other_gene]
    fixed_low = genes.low[genes.start[other_gene] + other_zero_entry]
    fixed_high = genes.high[genes.start[other_gene] + other_zero_entry]
    other_first_line = genes.start[other_gene] + other_gene
    n_in_fixed = 0
    for stratum in range(table.shape[1]):
        n_inside = table[other_first_line + fixed_high, stratum] - table[other_first_line + fixed_low, stratum]
        stratum_share[stratum] = n_inside * overlap.weights[MEAN_WEIGHT, stratum]
        n_in_fixed += n_inside

    # Along this gene, sum the cells that lie in the fixed window, and the number that is expected to
    fixed_length = unsigned(fixed_high - fixed_low)
    joint = 0
    expected = 0.0
    entry_of_row = rows.cell  # holds entries until the last loop replaces them by their cells
    next_row = unsigned(n_rows)
    for entry in range(len(low)):
        running_sums[entry, _JOINT] = joint
        running_sums[entry, _EXPECTED] = expected
        joint += unsigned(partner[entry] - fixed_low) < fixed_length  # tests both ends: a negative number wraps round
        expected += stratum_share[unsigned(entry_stratum[entry])]
        # To save a branch every entry is listed, and the next overwrites it unless it needs a row
        entry_of_row[next_row] = entry
        needs_row = (partner[entry] == other_zero_entry) & (entry != zero_entry)
        next_row += unsigned(needs_row)
    running_sums[n_entries, _JOINT] = joint
    running_sums[n_entries, _EXPECTED] = expected
    entry_of_row[next_row] = zero_entry

    # The zeros' entry was counted as one cell. Both sums must end at the window's size, so it gets what is missing.
    missing_joint = n_in_fixed - joint
    missing_expected = n_in_fixed - expected
    for entry in range(zero_entry + 1, n_entries + 1):
        running_sums[unsigned(entry), _JOINT] += missing_joint
        running_sums[unsigned(entry), _EXPECTED] += missing_expected

    excess = rows.excess
    variance = rows.variance
    first_line = begin + gene
    for row in range(unsigned(n_rows), next_row + unsigned(1)):
        row_entry = unsigned(entry_of_row[row])
        window_begin = unsigned(low[row_entry])
        window_end = unsigned(high[row_entry])
        entry_of_row[row] = shuffled_cell[row_entry]
        excess[row] = running_sums[window_end, _JOINT] - running_sums[window_begin, _JOINT]
        if hypergeometric:
            # E and the variance are symmetric in the genes, so it does not matter which is called x
            rows.window[row, X_FROM] = first_line + low[row_entry]
            rows.window[row, X_TO] = first_line + high[row_entry]
            rows.window[row, Y_FROM] = other_first_line + fixed_low
            rows.window[row, Y_TO] = other_first_line + fixed_high
        else:
            row_expected = running_sums[window_end, _EXPECTED] - running_sums[window_begin, _EXPECTED]
            variance[row] = row_expected
            excess[row] -= row_expected
    return signed(next_row)


@kernel
def sweep_pass(genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
    """Fill `out`, shuffles x pairs, with the reduction that `request` asks for, and `sinks` with the results by cell.

    It is fastest when the pairs that share their first gene are adjacent.
    """
    n_cells = request.bounds[-1]
    hypergeometric = request.hypergeometric
    slack = TIE_TOLERANCE * n_cells
    has_sinks = len(sinks.degree) + len(sinks.edges) + len(sinks.scores) > 0

    most_entries = most_entries_of_a_gene(genes)
    overlap = new_overlap(genes, request.bounds)
    rows = new_rows(2 * most_entries + 1)
    window = rows.window
    running_sums = np.empty((most_entries + 1, 2))
    stratum_share = np.empty(overlap.table.shape[1])

    for turn in range(len(request.shuffles)):
        shuffle_genes(overlap, genes, request.shuffle_bounds, request.shuffles[turn])
        for pair in range(len(request.first)):
            gene_x = signed(request.first[pair])
            gene_y = signed(request.second[pair])

            # The cells that are non-zero in both genes
            n_shared = match_cells(overlap, genes, gene_x, gene_y)
            begin_x = genes.start[gene_x]
            begin_y = genes.start[gene_y]
            for row in range(n_shared):
                shared_entry = overlap.shared_entries[row]
                entry_x = unsigned(begin_x + overlap.partner[Y, unsigned(shared_entry)])
                entry_y = unsigned(begin_y + shared_entry)
                window[row, X_FROM] = genes.low[entry_x]
                window[row, X_TO] = genes.high[entry_x]
                window[row, Y_FROM] = genes.low[entry_y]
                window[row, Y_TO] = genes.high[entry_y]
            count_shared(overlap, genes, gene_x, gene_y, n_shared, rows)

            # The cells that are non-zero in one gene, and a last row for those that are zero in both
            n_expressing = n_shared
            for side in range(2):
                gene = gene_x if side == X else gene_y
                other_gene = gene_y if side == X else gene_x
                n_expressing = _append_one_sided_rows(
                    overlap,
                    genes,
                    side=side,
                    gene=gene,
                    other_gene=other_gene,
                    hypergeometric=hypergeometric,
                    running_sums=running_sums,
                    stratum_share=stratum_share,
                    rows=rows,
                    n_rows=n_expressing,
                )
            n_rows = n_expressing + 1
            n_zero_in_both = n_cells - n_expressing

            n_rows_lacking_expected = n_rows if hypergeometric else n_shared
            subtract_expected(rows, n_rows_lacking_expected, overlap.table, overlap.weights, hypergeometric)
            out[turn, pair] = reduce_rows(rows, n_rows, n_zero_in_both, request, pair, slack)
            if has_sinks:
                write_to_sinks(rows, n_rows, request, pair, slack, sinks)
