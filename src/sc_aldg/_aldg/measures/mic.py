"""The maximal information coefficient (MIC), by the approximation of Reshef et al. (2011).

A grid cuts the scatter plot of n cells into rows and columns. Its score is the mutual information between a cell's row
and its column, divided by log(min(rows, columns)). MIC is the best score of any grid with rows * columns <= n^0.6.

How it works: for each number of rows, one gene is cut into rows of about equal size. The best cuts of the other gene
are then found by dynamic programming. A "clump" is a run of cells, in the order of that gene, that all lie in one row.
A cut inside a clump never helps, so only the clumps' ends are tried, and if there are too many, neighbouring clumps are
joined first. Each gene takes a turn at being cut into rows.

Ties, rows and clumps are all runs of a gene's sort order, and are given by their "ends": the place after each run.
"""

import numpy as np

from ..._kernels.jit import allocator, helper, kernel, unsigned
from ..._kernels.ranks import Ranks, rank_rows
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure

_GRID_EXPONENT = 0.6
_SMALLEST_GRID = 4.0  # 2 x 2 is allowed however few the cells are
_CLUMPS_PER_COLUMN = 15  # at most this many cuts are tried for each column of a grid
_SEVERAL_ROWS = -1  # in place of the row of a tie whose cells lie in different rows


class Mic(Measure):
    """The maximal information coefficient, from 0 to 1."""

    name = "mic"
    label = "MIC"
    fewest_cells = 4

    def nanoseconds(self, n_cells: int) -> float:
        """Return roughly how long one pair takes on one core."""
        return 150 * n_cells**1.6

    def measure(self, values: Array, tile: Tile) -> Array:
        """Return each pair's MIC."""
        counts = np.arange(values.shape[1] + 1.0)
        k_log_k = counts * np.log(np.maximum(counts, 1))
        return _mic(rank_rows(values), tile.first, tile.second, k_log_k)


@helper
def _fill_tie_ends(ranks: Ranks, gene: int, tie_ends: Array) -> int:
    """Fill `tie_ends` with the ends of a gene's runs of equal values, and return their number."""
    n_cells = ranks.order.shape[1]
    n_ties = 0
    end = 0
    while end < n_cells:
        next_cell = ranks.order[gene, end]
        end = ranks.high[gene, next_cell]
        tie_ends[n_ties] = end
        n_ties += 1
    return n_ties


@helper
def _join_evenly(run_ends: Array, n_wanted: int, joined_ends: Array) -> int:
    """Join adjacent runs into at most `n_wanted` of about equal size. Fill `joined_ends`, and return their number."""
    n_cells = run_ends[-1]
    target_size = n_cells / n_wanted
    n_joined = 0
    begin = 0  # of the joined run that is growing
    last_end = 0
    for end in run_ends:
        # Close it before this run, unless it is empty or this run would bring it nearer to the target
        if last_end > begin and abs(end - begin - target_size) >= abs(last_end - begin - target_size):
            joined_ends[n_joined] = last_end
            n_joined += 1
            begin = last_end
            target_size = (n_cells - begin) / (n_wanted - n_joined)
        last_end = end
    joined_ends[n_joined] = n_cells
    return n_joined + 1


@helper
def _fill_clump_ends(order: Array, tie_ends: Array, row_of_cell: Array, clump_ends: Array) -> int:
    """Fill `clump_ends` for the gene with this sort order and these ties, and return the number of clumps.

    No cut can separate tied cells, so a tie that lies in several rows is a clump by itself.
    """
    n_clumps = 0
    begin = 0
    last_row = _SEVERAL_ROWS
    for end in tie_ends:
        row = row_of_cell[order[begin]]
        for place in range(begin, end):
            if row_of_cell[order[place]] != row:
                row = _SEVERAL_ROWS
        if row == _SEVERAL_ROWS or row != last_row:
            n_clumps += 1
        clump_ends[n_clumps - 1] = end
        begin = end
        last_row = row
    return n_clumps


@allocator
def _best_score(
    order: Array, clump_ends: Array, row_of_cell: Array, n_rows: int, most_columns: int, k_log_k: Array
) -> float:
    """Return the best score of a grid with the given rows and up to `most_columns` columns, cut at the clumps' ends.

    `order` is the sort order of the gene that is cut into columns.
    """
    n_cells = len(order)
    n_clumps = len(clump_ends)

    # cumulative[t, row]: the cells of that row in the first t clumps. One more item holds those of all rows.
    all_rows = n_rows
    cumulative = np.zeros((n_clumps + 1, n_rows + 1), np.int64)
    for clump in range(n_clumps):
        for row in range(n_rows):
            cumulative[clump + 1, row] = cumulative[clump, row]
        for place in range(cumulative[clump, all_rows], clump_ends[clump]):
            cumulative[clump + 1, row_of_cell[order[place]]] += 1
        cumulative[clump + 1, all_rows] = clump_ends[clump]

    # A column of k cells, k_r of them in row r, has the purity sum(k_r log k_r) - k log k. The purities of a grid's
    # columns add up to -n H(row | column). best[t, c] is their best sum for the first t clumps with up to c cuts.
    best = np.zeros((n_clumps + 1, most_columns))
    for end in range(1, n_clumps + 1):
        for begin in range(end):  # the last column holds the clumps begin..end - 1
            purity = -k_log_k[unsigned(cumulative[end, all_rows] - cumulative[begin, all_rows])]
            for row in range(n_rows):
                purity += k_log_k[unsigned(cumulative[end, row] - cumulative[begin, row])]
            if begin == 0:
                for cuts in range(most_columns):
                    best[end, cuts] = purity
            else:
                for cuts in range(most_columns - 1):
                    best[end, cuts + 1] = max(best[end, cuts + 1], best[begin, cuts] + purity)

    # With no cut the sum is -n H(row), and the mutual information is H(row) - H(row | column)
    score = 0.0
    for cuts in range(1, most_columns):
        information = (best[n_clumps, cuts] - best[n_clumps, 0]) / n_cells
        score = max(score, information / np.log(min(cuts + 1, n_rows)))
    return score


@kernel
def _mic(ranks: Ranks, first: Array, second: Array, k_log_k: Array) -> Array:
    """Return each pair's MIC. `k_log_k` is a table of k log k for k = 0..cells."""
    n_cells = ranks.order.shape[1]
    largest_grid = max(n_cells**_GRID_EXPONENT, _SMALLEST_GRID)
    tie_ends_x = np.empty(n_cells, np.int64)
    tie_ends_y = np.empty(n_cells, np.int64)
    row_ends = np.empty(n_cells, np.int64)
    row_of_cell = np.empty(n_cells, np.int64)
    clump_ends = np.empty(n_cells, np.int64)
    joined_ends = np.empty(n_cells, np.int64)

    scores = np.zeros(len(first))
    for pair in range(len(first)):
        both_ways = ((first[pair], second[pair]), (second[pair], first[pair]))
        for gene_x, gene_y in both_ways:
            order_x = ranks.order[gene_x]
            n_ties_x = _fill_tie_ends(ranks, gene_x, tie_ends_x)
            n_ties_y = _fill_tie_ends(ranks, gene_y, tie_ends_y)
            for n_wanted_rows in range(2, int(largest_grid / 2) + 1):
                most_columns = int(largest_grid / n_wanted_rows)

                # Cut y into rows. Large ties can leave fewer rows than are wanted.
                n_rows = _join_evenly(tie_ends_y[:n_ties_y], n_wanted_rows, row_ends)
                if n_rows < 2:
                    continue
                row = 0
                for place in range(n_cells):
                    if place == row_ends[row]:
                        row += 1
                    row_of_cell[ranks.order[gene_y, place]] = row

                # Find the places at which x may be cut
                n_clumps = _fill_clump_ends(order_x, tie_ends_x[:n_ties_x], row_of_cell, clump_ends)
                possible_cuts = clump_ends[:n_clumps]
                most_clumps = _CLUMPS_PER_COLUMN * most_columns
                if n_clumps > most_clumps:
                    n_joined = _join_evenly(possible_cuts, most_clumps, joined_ends)
                    possible_cuts = joined_ends[:n_joined]

                score = _best_score(order_x, possible_cuts, row_of_cell, n_rows, most_columns, k_log_k)
                scores[pair] = max(scores[pair], score)
        scores[pair] = min(scores[pair], 1.0)  # rounding can take it just over
    return scores
