"""Turn the joint counts of a pair's cells into their scores, and reduce these to one number for the pair.

A cell has a window on gene x and one on gene y. With a and b cells in these, c in both, and n in all:

    E = a b / n                         the c that is expected of independent genes
    score = (c - E) / sqrt(variance)    the cell's gap; the cell has an edge if this exceeds the pair's threshold

The variance is E for aLDG. For avgCSN it is the hypergeometric a (n - a) b (n - b) / (n^2 (n - 1)). With strata, E and
the variance are computed in each stratum and summed.

How it works: a kernel writes each cell's c and windows into one row of `Rows`. The last row stands for all the cells
that have no row of their own, such as those that are zero in both genes. A table of cumulative counts along each gene
gives a and b in every stratum by one subtraction. `slack`, in cells, is the margin within which an excess c - E is
taken to equal its bar, so that rounding never decides a tie.

The rows of the table of cumulative counts are called its "lines", to tell them from those of `Rows`.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..jit import allocator, helper, signed, unsigned
from ..rectangles import X_FROM, X_TO, Y_FROM, Y_TO
from ..simd import load8, sum_lanes, to_float64
from .request import COUNT, MAXIMUM, Request, Sinks

# The rows of an array of weights, which has a column for each stratum
STRATUM_SIZE = 0  # n
MEAN_WEIGHT = 1  # 1 / n
VARIANCE_WEIGHT = 2  # 1 / (n^2 (n - 1))
N_WEIGHTS = 3

_STRATA_PER_VECTOR = 8  # what `load8` reads
_KNEE_STEPS = 100  # the knee is sought on a grid of this many steps from 0 to the largest score


class Rows(NamedTuple):
    """Room for one pair's cells, with a row for each."""

    window: Array  # int32, rows x 4: X_FROM, X_TO, Y_FROM and Y_TO, as lines of the table of cumulative counts
    cell: Array  # int32: the cell that each row describes
    excess: Array  # the joint count c, until `subtract_expected` makes it c - E
    variance: Array  # of c, for independent genes
    histogram: Array  # int64, steps + 1: working space of `_knee`


@allocator
def new_rows(most_rows: int) -> Rows:
    """Return unfilled room for this many rows."""
    return Rows(
        window=np.empty((most_rows, 4), np.int32),
        cell=np.empty(most_rows, np.int32),
        excess=np.empty(most_rows),
        variance=np.empty(most_rows),
        histogram=np.empty(_KNEE_STEPS + 1, np.int64),
    )


@helper
def table_width(n_strata: int) -> int:
    """Return the number of columns of a table by stratum: 1 for one stratum, or else enough whole vectors."""
    if n_strata == 1:
        return 1
    n_vectors = (n_strata + _STRATA_PER_VECTOR - 1) // _STRATA_PER_VECTOR
    return n_vectors * _STRATA_PER_VECTOR


@allocator
def stratum_of_cells(bounds: Array) -> Array:
    """Return each cell's stratum, and a 0 after the last cell for a gene's zeros' entry to look up."""
    cell_stratum = np.zeros(bounds[-1] + 1, np.int32)
    for stratum in range(len(bounds) - 1):
        for cell in range(bounds[stratum], bounds[stratum + 1]):
            cell_stratum[cell] = stratum
    return cell_stratum


@helper
def weigh_strata(bounds: Array, weights: Array) -> None:
    """Fill `weights`, N_WEIGHTS x strata, from the strata's bounds. A weight that would divide by 0 is set to 0."""
    for stratum in range(len(bounds) - 1):
        n_cells = float(bounds[stratum + 1] - bounds[stratum])
        weights[STRATUM_SIZE, stratum] = n_cells
        weights[MEAN_WEIGHT, stratum] = 1 / n_cells if n_cells > 0 else 0.0
        weights[VARIANCE_WEIGHT, stratum] = 1 / (n_cells * n_cells * (n_cells - 1)) if n_cells > 1 else 0.0


@helper
def fill_cumulative_counts(entry_stratum: Array, zero_entry: int, weights: Array, table: Array) -> None:
    """Set `table[k, s]` to the number of cells of stratum s in a gene's first k entries, for k = 0..entries.

    Every entry is one cell, but for `zero_entry`, which holds all the remaining cells. It is -1 if there is none.
    """
    n_entries = len(entry_stratum)
    width = table.shape[1]
    for stratum in range(width):
        table[0, stratum] = 0
    for entry in range(n_entries):
        for stratum in range(width):
            is_counted = (stratum == entry_stratum[entry]) & (entry != zero_entry)
            table[entry + 1, stratum] = table[entry, stratum] + is_counted

    if zero_entry >= 0:
        # The last line counts the non-zero cells. It can be read throughout, because it is the last to change.
        for line in range(zero_entry + 1, n_entries + 1):
            for stratum in range(width):
                n_zeros = np.int32(weights[STRATUM_SIZE, stratum]) - table[n_entries, stratum]
                table[line, stratum] += n_zeros


@helper
def subtract_expected(rows: Rows, n_rows: int, table: Array, weights: Array, hypergeometric: bool) -> None:
    """Turn the first `n_rows` of `rows.excess` from c into c - E, and fill their variances.

    `table` holds the cumulative counts of both genes, and `rows.window` points to its lines.
    """
    window = rows.window
    excess = rows.excess
    variance = rows.variance
    width = table.shape[1]

    if width == 1:  # one stratum needs no vectors
        n_cells = weights[STRATUM_SIZE, 0]
        mean_weight = weights[MEAN_WEIGHT, 0]
        variance_weight = weights[VARIANCE_WEIGHT, 0]
        for row in range(unsigned(n_rows)):
            in_x = float(table[unsigned(window[row, X_TO]), 0] - table[unsigned(window[row, X_FROM]), 0])
            in_y = float(table[unsigned(window[row, Y_TO]), 0] - table[unsigned(window[row, Y_FROM]), 0])
            expected = in_x * in_y * mean_weight
            excess[row] -= expected
            if hypergeometric:
                variance[row] = in_x * (n_cells - in_x) * (in_y * (n_cells - in_y)) * variance_weight
            else:
                variance[row] = expected
        return

    for row in range(unsigned(n_rows)):
        expected_sums = load8(weights, 0) * 0.0  # a vector of eight zeros
        variance_sums = expected_sums
        for vector in range(width // _STRATA_PER_VECTOR):
            stratum = vector * _STRATA_PER_VECTOR  # the first of the eight
            up_to_x = load8(table, window[row, X_TO] * width + stratum)
            below_x = load8(table, window[row, X_FROM] * width + stratum)
            strata_in_x = to_float64(up_to_x - below_x)
            up_to_y = load8(table, window[row, Y_TO] * width + stratum)
            below_y = load8(table, window[row, Y_FROM] * width + stratum)
            strata_in_y = to_float64(up_to_y - below_y)

            mean_weights = load8(weights, MEAN_WEIGHT * width + stratum)
            expected_sums = expected_sums + strata_in_x * strata_in_y * mean_weights
            if hypergeometric:
                strata_sizes = load8(weights, STRATUM_SIZE * width + stratum)
                outside_product = (strata_sizes - strata_in_x) * (strata_sizes - strata_in_y)
                variance_weights = load8(weights, VARIANCE_WEIGHT * width + stratum)
                variance_sums = variance_sums + strata_in_x * strata_in_y * outside_product * variance_weights
        expected = sum_lanes(expected_sums)
        excess[row] -= expected
        variance[row] = sum_lanes(variance_sums) if hypergeometric else expected


@helper
def is_edge(excess: float, variance: float, threshold: float, slack: float) -> bool:
    """Return whether (excess - slack) / sqrt(variance) exceeds `threshold`, which must not be negative.

    Both sides are squared to save the root, and `&` in place of `and` saves a branch.
    """
    clear_excess = excess - slack
    return (excess > slack) & (clear_excess * clear_excess > threshold * threshold * variance)


@helper
def _knee(rows: Rows, n_rows: int, n_last_cells: int, top_score: float, slack: float) -> float:
    """Return the knee of the curve that gives the number of edges for each threshold from 0 to `top_score`.

    The knee is the threshold, on a grid, at which the curve lies furthest below the straight line between its ends.
    The last row stands for `n_last_cells` cells.
    """
    histogram = rows.histogram  # by step of the grid: the cells that lose their edge there
    for step in range(_KNEE_STEPS + 1):
        histogram[step] = 0
    n_positive = 0
    for row in range(n_rows):
        if rows.excess[row] > slack:
            n_cells = n_last_cells if row == n_rows - 1 else 1
            if n_cells:
                score = (rows.excess[row] - slack) / np.sqrt(rows.variance[row])
                last_step = min(int(score / top_score * _KNEE_STEPS), _KNEE_STEPS - 1)
                histogram[last_step + 1] += n_cells
                n_positive += n_cells

    # The line is n_positive * (1 - step / steps). `height` is the curve minus the line, shifted and scaled to integers.
    n_edges = n_positive
    best_step = 0
    least_height = n_positive * _KNEE_STEPS
    for step in range(1, _KNEE_STEPS + 1):
        n_edges -= histogram[step]
        height = n_edges * _KNEE_STEPS + step * n_positive
        if height < least_height:
            best_step = step
            least_height = height

    if best_step == 0:  # a curve that never dips under the line falls only at its end
        return top_score
    return top_score * best_step / _KNEE_STEPS


@helper
def reduce_rows(rows: Rows, n_rows: int, n_last_cells: int, request: Request, pair: int, slack: float) -> float:
    """Return what `request.reduction` asks for: the number of edges, the largest score, or the knee.

    The last of the `n_rows` rows stands for `n_last_cells` cells, which may be none.
    """
    excess = rows.excess
    variance = rows.variance
    threshold = request.thresholds[pair]
    last_row = n_rows - 1

    if request.reduction == COUNT:
        if request.only_cell >= 0:
            # Only this cell counts. If it has no row of its own, the search ends at the last row.
            row = 0
            while row < last_row and rows.cell[row] != request.only_cell:
                row += 1
            return is_edge(excess[row], variance[row], threshold, slack)

        n_edges = 0
        for row in range(last_row):
            n_edges += is_edge(excess[row], variance[row], threshold, slack)
        if is_edge(excess[last_row], variance[last_row], threshold, slack):
            n_edges += n_last_cells
        return n_edges

    # Scores are compared as signed squares, so that only a new maximum costs a division
    top_square = 0.0
    n_occupied_rows = n_rows if n_last_cells else last_row
    for row in range(n_occupied_rows):
        if excess[row] * abs(excess[row]) > top_square * variance[row]:
            top_square = excess[row] * excess[row] / variance[row]
    top_score = np.sqrt(top_square)
    if request.reduction == MAXIMUM:
        return top_score
    return _knee(rows, n_rows, n_last_cells, top_score, slack)


@helper
def write_to_sinks(rows: Rows, n_rows: int, request: Request, pair: int, slack: float, sinks: Sinks) -> None:
    """Write a pair's degrees, edges and scores by cell, into those arrays of `sinks` that are not empty.

    Every cell first gets the result of the last row. The cells that have a row of their own are then corrected.
    """
    excess = rows.excess
    variance = rows.variance
    threshold = request.thresholds[pair]
    last_row = n_rows - 1
    default_edge = signed(is_edge(excess[last_row], variance[last_row], threshold, slack))

    if len(sinks.degree):
        degree_x = sinks.degree[request.first[pair]]
        degree_y = sinks.degree[request.second[pair]]
        # The last column is added to every cell afterwards
        degree_x[-1] += default_edge
        degree_y[-1] += default_edge
        for row in range(last_row):
            correction = is_edge(excess[row], variance[row], threshold, slack) - default_edge
            if correction:
                degree_x[rows.cell[row]] += correction
                degree_y[rows.cell[row]] += correction

    if len(sinks.edges):
        for cell in range(sinks.edges.shape[1]):
            sinks.edges[pair, cell] = default_edge
        for row in range(last_row):
            sinks.edges[pair, rows.cell[row]] = is_edge(excess[row], variance[row], threshold, slack)

    if len(sinks.scores):
        for row in range(last_row, -1, -1):  # backwards, so that the last row is written first
            score = excess[row] / np.sqrt(variance[row]) if abs(excess[row]) > slack else 0.0
            if row == last_row:
                for cell in range(sinks.scores.shape[1]):
                    sinks.scores[pair, cell] = score
            else:
                sinks.scores[pair, rows.cell[row]] = score
