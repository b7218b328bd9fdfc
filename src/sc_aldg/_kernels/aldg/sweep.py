"""Joint counts in time that follows the non-zeros: the kernel for large or sparse groups.

Cells that are zero in both genes share one row. A cell that is zero in one gene needs only a
running sum along the other. The rest are rectangle counts.
"""

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import helper, kernel, signed, unsigned
from .overlap import Overlap, count_shared, longest_run, match_cells, new_overlap, shuffle_genes
from .request import TIE_TOLERANCE, Request, Sinks
from .rows import Rows, drain_rows, new_rows, reduce_rows, subtract_expected


@helper
def _one_sided_rows(
    state: Overlap,
    genes: Entries,
    side: int,
    gene: int,
    other: int,
    hypergeometric: bool,
    sums: Array,
    share: Array,
    rows: Rows,
    size: int,
) -> int:
    """Append the cells in which `gene` is non-zero and `other` zero, and then the zeros' row.

    Returns the number of rows before that last one.
    """
    begin, end = genes.start[gene], genes.start[gene + 1]
    low, high, stratum = genes.low[begin:end], genes.high[begin:end], state.stratum[begin:end]
    moved, partner, table = state.moved[begin:end], state.partner[side], state.table
    zero, other_zero = genes.zero[gene], genes.zero[other]
    other_low = genes.low[genes.start[other] + other_zero]
    other_high = genes.high[genes.start[other] + other_zero]
    line = genes.start[other] + other
    other_size = 0
    for s in range(table.shape[1]):
        inside = table[line + other_high, s] - table[line + other_low, s]
        share[s] = inside * state.weights[1, s]
        other_size += inside

    # Running sums, along this gene, of c and of E against the window of the other's zeros
    joint, expected, count, row = 0, 0.0, unsigned(other_high - other_low), unsigned(size)
    entry_of_row = rows.cell
    for k in range(len(low)):
        sums[k, 0], sums[k, 1] = joint, expected
        joint += unsigned(partner[k] - other_low) < count
        expected += share[unsigned(stratum[k])]
        entry_of_row[row] = k
        row += unsigned((partner[k] == other_zero) & (k != zero))
    sums[len(low), 0], sums[len(low), 1] = joint, expected
    entry_of_row[row] = zero
    # Either sum must reach the size of that window; the zeros' entry makes up the difference
    missing_joint, missing_expected = other_size - joint, other_size - expected
    for k in range(zero + 1, len(low) + 1):
        sums[unsigned(k), 0] += missing_joint
        sums[unsigned(k), 1] += missing_expected

    excess, variance = rows.excess, rows.variance
    for at in range(unsigned(size), row + unsigned(1)):
        k = unsigned(entry_of_row[at])
        below, above = unsigned(low[k]), unsigned(high[k])
        entry_of_row[at] = moved[k]
        excess[at] = sums[above, 0] - sums[below, 0]
        if hypergeometric:
            rows.window[at, 0], rows.window[at, 1] = begin + gene + low[k], begin + gene + high[k]
            rows.window[at, 2], rows.window[at, 3] = line + other_low, line + other_high
        else:
            variance[at] = sums[above, 1] - sums[below, 1]
            excess[at] -= variance[at]
    return signed(row)


@kernel
def sweep_pass(genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
    """Fill `out[shuffle, pair]`. Fastest when pairs that share their first gene are adjacent."""
    n, longest, hypergeometric = request.bounds[-1], longest_run(genes), request.hypergeometric
    state, rows = new_overlap(genes, request.bounds), new_rows(2 * longest + 1)
    sums, share = np.empty((longest + 1, 2)), np.empty(state.table.shape[1])
    window, slack, start = rows.window, TIE_TOLERANCE * n, signed(0)
    draining = len(sinks.degree) + len(sinks.edges) + len(sinks.scores) > 0
    for turn in range(len(request.shuffles)):
        shuffle_genes(state, genes, request.runs, request.shuffles[turn])
        for pair in range(len(request.first)):
            x, y = signed(request.first[pair]), signed(request.second[pair])
            m = match_cells(state, genes, x, y)
            begin_x, begin_y = genes.start[x], genes.start[y]
            for i in range(m):
                k = state.shared[1, i]
                entry_x, entry_y = unsigned(begin_x + state.partner[1, unsigned(k)]), unsigned(begin_y + k)
                window[i, 0], window[i, 1] = genes.low[entry_x], genes.high[entry_x]
                window[i, 2], window[i, 3] = genes.low[entry_y], genes.high[entry_y]
            count_shared(state, genes, x, y, m, rows)
            size = m
            for side in range(2):
                gene, other = (y, x) if side else (x, y)
                size = _one_sided_rows(state, genes, side, gene, other, hypergeometric, sums, share, rows, size)
            end = size + 1 if hypergeometric else m
            subtract_expected(rows, start, end, state.table, state.weights, hypergeometric)
            out[turn, pair] = reduce_rows(rows, size + 1, n - size, request, pair, slack)
            if draining:
                drain_rows(rows, size + 1, request, pair, slack, sinks)
