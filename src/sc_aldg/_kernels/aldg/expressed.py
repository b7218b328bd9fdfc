"""The kernel for `min_expression`, where a pair is scored on just the cells in which both genes exceed a limit.

The genes come with entries only for the cells above the limit, so the work grows with those cells. A pair's "shared"
cells are those that both genes list.

How it works: each pair has its own cells, and therefore its own bandwidths, windows, strata and shuffles. The kernel
gathers the shared cells and numbers them afresh, as if they were a small group by themselves. For each shuffle it
places them in a plane by their order in x and in y, where a cell's joint count is the number of points in a rectangle.
`rows.py` turns the counts into scores.
"""

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import helper, kernel, signed, unsigned
from ..rectangles import X_FROM, X_TO, Y_FROM, Y_TO, build_tree, count_rectangles, new_plane
from ..shuffle import permute, threshold_shuffles
from ..simd import popcount
from .overlap import NO_GENE, X, Y, most_entries_of_a_gene
from .request import COUNT, TIE_TOLERANCE, Request, Sinks
from .rows import (
    N_WEIGHTS,
    fill_cumulative_counts,
    new_rows,
    reduce_rows,
    stratum_of_cells,
    subtract_expected,
    table_width,
    weigh_strata,
    write_to_sinks,
)
from .windows import half_width, slide_window

FEWEST_CELLS = 11  # a pair with fewer shared cells scores 0

_MOST_THRESHOLD_SHUFFLES = threshold_shuffles(FEWEST_CELLS)
_NO_ENTRY = -1

# A bitmap has a line for each word of 64 keys, with two columns
_WORD_BITS = 6
_WORD_MASK = (1 << _WORD_BITS) - 1
_BITS = 0  # which of the word's keys are present
_KEYS_BEFORE = 1  # how many keys are present in earlier words


@helper
def _rank_distinct(keys: Array, limit: int, bitmap: Array, ranks: Array) -> None:
    """Fill `ranks` with the rank, from 0, of each of the `keys`, which are distinct integers under `limit`.

    No sort is needed: each key sets a bit in `bitmap`, and its rank is the number of set bits before its own.
    """
    n_words = (limit >> _WORD_BITS) + 1
    for word in range(n_words):
        bitmap[word, _BITS] = 0
    for key in keys:
        bitmap[key >> _WORD_BITS, _BITS] |= 1 << (key & _WORD_MASK)

    n_seen = 0
    for word in range(n_words):
        bitmap[word, _KEYS_BEFORE] = n_seen
        n_seen += popcount(bitmap[word, _BITS])

    for index in range(len(keys)):
        word = keys[index] >> _WORD_BITS
        lower_bits = (1 << (keys[index] & _WORD_MASK)) - 1
        ranks[index] = bitmap[word, _KEYS_BEFORE] + popcount(bitmap[word, _BITS] & lower_bits)


@helper
def _median(values: Array) -> float:
    """Return the median of a few values, which are sorted in place by insertion."""
    n_values = len(values)
    for n_sorted in range(1, n_values):
        value = values[n_sorted]
        place = n_sorted
        while place > 0 and values[place - 1] > value:
            values[place] = values[place - 1]
            place -= 1
        values[place] = value
    return (values[(n_values - 1) // 2] + values[n_values // 2]) / 2


@kernel
def expressed_pass(genes: Entries, request: Request, sinks: Sinks, out: Array, bandwidth: float, extent: Array) -> None:
    """Fill `out` with the reduction that `request` asks for, and `sinks` with the results by cell.

    For COUNT, `out` is shuffles x pairs. For MAXIMUM and KNEE the number of shuffles depends on a pair's cells, so the
    kernel chooses the shuffles itself and writes their median to `out[0, pair]`.

    `extent`, pairs x 2, gets each pair's number of shared cells and the product of its half-widths, h_x * h_y. A pair
    with too few shared cells, or with a gene that is constant in them, is skipped, and none of its outputs is written.
    """
    n_cells = request.bounds[-1]
    n_strata = len(request.bounds) - 1
    n_runs = len(request.shuffle_bounds) - 1  # the runs of cells that shuffles stay inside
    cell_stratum = stratum_of_cells(request.bounds)
    cell_run = stratum_of_cells(request.shuffle_bounds)
    is_count = request.reduction == COUNT
    has_sinks = len(sinks.degree) + len(sinks.edges) + len(sinks.scores) > 0
    capacity = most_entries_of_a_gene(genes) + 1

    # For finding the shared cells
    indexed_gene = NO_GENE
    entry_of_cell = np.empty(n_cells + 1, np.int32)  # in `indexed_gene`
    bitmap = np.empty(((n_cells >> _WORD_BITS) + 2, 2), np.int64)

    # By shared cell, in the order of gene y
    shared_entry_x = np.empty(capacity, np.int32)  # counted from the gene's first entry
    shared_entry_y = np.empty(capacity, np.int32)  # counted from the first entry of all genes
    shared_cell = np.empty(capacity, np.int32)
    shared_place_x = np.empty(capacity, np.int32)  # its place when the shared cells are sorted by x
    shared_number = np.empty(capacity, np.int32)  # its new number; cells keep their order, so strata stay runs

    # (X, Y) x places, with the shared cells sorted by that gene
    sorted_value = np.empty((2, capacity))
    sorted_number = np.empty((2, capacity), np.int32)
    sorted_stratum = np.empty((2, capacity), np.int32)
    low = np.empty((2, capacity), np.int32)
    high = np.empty((2, capacity), np.int32)

    # The strata and runs among the shared cells
    stratum_bounds = np.empty(n_strata + 1, np.int64)
    run_bounds = np.empty(n_runs + 1, np.int64)
    width = table_width(n_strata)
    weights = np.zeros((N_WEIGHTS, width))
    table = np.empty((2 * capacity, width), np.int32)  # the cumulative counts of x, and then those of y

    # For one shuffle. `target` and `place_x_of_number` go by the cells' new numbers.
    target = np.empty((2, capacity), np.int32)
    place_x_of_number = np.empty(capacity, np.int32)
    plane = new_plane(capacity, capacity)
    rows = new_rows(capacity)
    shuffled_results = np.empty(_MOST_THRESHOLD_SHUFFLES)

    for pair in range(len(request.first)):
        gene_x = request.first[pair]
        gene_y = request.second[pair]
        begin_x = genes.start[gene_x]

        # 1. Find the shared cells. The index of gene x is kept for the next pair.
        if gene_x != indexed_gene:
            indexed_gene = gene_x
            for cell in range(n_cells):
                entry_of_cell[cell] = _NO_ENTRY
            for entry in range(begin_x, genes.start[gene_x + 1]):
                entry_of_cell[genes.cell[entry]] = entry - begin_x
            entry_of_cell[n_cells] = _NO_ENTRY  # the zeros' entries must not match
        n_shared = 0
        for entry_y in range(unsigned(genes.start[gene_y]), unsigned(genes.start[gene_y + 1])):
            # To save a branch every entry is listed, and the next overwrites it unless it is shared
            entry_x = entry_of_cell[unsigned(genes.cell[entry_y])]
            shared_entry_x[unsigned(n_shared)] = entry_x
            shared_entry_y[unsigned(n_shared)] = entry_y
            n_shared += entry_x >= 0
        if n_shared < FEWEST_CELLS:
            continue

        # 2. Number them afresh, and sort them by either gene
        for place_y in range(n_shared):
            shared_cell[place_y] = genes.cell[shared_entry_y[place_y]]
        _rank_distinct(shared_entry_x[:n_shared], capacity, bitmap, shared_place_x)
        _rank_distinct(shared_cell[:n_shared], n_cells, bitmap, shared_number)
        for place_y in range(n_shared):
            place_x = shared_place_x[place_y]
            number = shared_number[place_y]
            stratum = cell_stratum[shared_cell[place_y]]
            sorted_value[X, place_x] = genes.value[begin_x + shared_entry_x[place_y]]
            sorted_value[Y, place_y] = genes.value[shared_entry_y[place_y]]
            sorted_number[X, place_x] = number
            sorted_number[Y, place_y] = number
            sorted_stratum[X, place_x] = stratum
            sorted_stratum[Y, place_y] = stratum
            rows.cell[place_y] = shared_cell[place_y]

        # 3. Find the bounds of their strata and runs, as cumulative sums of the sizes
        for bound in range(n_strata + 1):
            stratum_bounds[bound] = 0
        for bound in range(n_runs + 1):
            run_bounds[bound] = 0
        for place_y in range(n_shared):
            stratum_bounds[sorted_stratum[Y, place_y] + 1] += 1
            run_bounds[cell_run[shared_cell[place_y]] + 1] += 1
        for bound in range(n_strata):
            stratum_bounds[bound + 1] += stratum_bounds[bound]
        for bound in range(n_runs):
            run_bounds[bound + 1] += run_bounds[bound]
        weigh_strata(stratum_bounds, weights)

        # 4. Find either gene's windows and cumulative counts. No zeros are among these cells.
        lines_per_gene = n_shared + 1
        width_product = 1.0  # h_x * h_y
        for side in range(2):
            reach = half_width(sorted_value[side, :n_shared], signed(0), bandwidth)
            width_product *= reach
            slide_window(sorted_value[side, :n_shared], reach, low[side], high[side])
            gene_table = table[side * lines_per_gene :]
            fill_cumulative_counts(sorted_stratum[side, :n_shared], signed(_NO_ENTRY), weights, gene_table)
        if width_product == 0:
            continue
        extent[pair, 0] = n_shared
        extent[pair, 1] = width_product

        # 5. Count and score under each shuffle
        slack = TIE_TOLERANCE * n_shared
        n_shuffles = len(request.shuffles) if is_count else threshold_shuffles(n_shared)
        for turn in range(n_shuffles):
            shuffle = request.shuffles[turn] if is_count else turn + 1
            permute(run_bounds, genes.seed[gene_x], shuffle, target[X])
            permute(run_bounds, genes.seed[gene_y], shuffle, target[Y])

            # Pair each value of y with the value of x that the shuffle has moved to the same cell
            for place in range(n_shared):
                receiver = target[X, unsigned(sorted_number[X, place])]
                place_x_of_number[unsigned(receiver)] = place
            for row in range(n_shared):  # a row's number is its place in y
                receiver = target[Y, unsigned(sorted_number[Y, row])]
                paired_place = unsigned(place_x_of_number[unsigned(receiver)])
                x_from = low[X, paired_place]
                x_to = high[X, paired_place]
                y_from = low[Y, row]
                y_to = high[Y, row]

                plane.rank[row] = paired_place
                plane.box[row, X_FROM] = x_from
                plane.box[row, X_TO] = x_to
                plane.box[row, Y_FROM] = y_from
                plane.box[row, Y_TO] = y_to
                rows.window[row, X_FROM] = x_from
                rows.window[row, X_TO] = x_to
                rows.window[row, Y_FROM] = lines_per_gene + y_from
                rows.window[row, Y_TO] = lines_per_gene + y_to

            build_tree(plane, n_shared)
            count_rectangles(plane, n_shared, n_shared)
            for row in range(n_shared):
                rows.excess[row] = plane.inside[row]
            subtract_expected(rows, n_shared, table, weights, request.hypergeometric)

            # The last row gives all other cells a score of 0, and no cell is counted for it
            rows.excess[n_shared] = 0.0
            rows.variance[n_shared] = 1.0
            n_rows = n_shared + 1
            n_last_cells = signed(0)
            result = reduce_rows(rows, n_rows, n_last_cells, request, pair, slack)
            if is_count:
                out[turn, pair] = result
            else:
                shuffled_results[turn] = result
            if has_sinks:
                write_to_sinks(rows, n_rows, request, pair, slack, sinks)

        if not is_count:
            out[0, pair] = _median(shuffled_results[:n_shuffles])
