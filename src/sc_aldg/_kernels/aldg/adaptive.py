"""The kernel for locCSN's windows, whose width on one gene depends on the other gene."""

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import helper, kernel, signed, unsigned
from .overlap import Overlap, count_shared, longest_run, match_cells, new_overlap, shuffle_genes
from .request import TIE_TOLERANCE, Request, Sinks
from .rows import drain_rows, new_rows, reduce_rows, subtract_expected


@helper
def _first_above(value: Array, limit: float) -> int:
    low, size = 0, len(value)
    while size > 1:
        half = size >> 1
        low += half * (value[unsigned(low + half - 1)] <= limit)
        size -= half
    return low + (value[low] <= limit)


@helper
def _fit_windows(
    state: Overlap, genes: Entries, side: int, gene: int, other: int, m: int, sums: Array, window: Array
) -> None:
    """Give each shared cell the window: value +- sd of `gene` in the quantile window of `other`."""
    value = genes.value[genes.start[gene] : genes.start[gene + 1]]
    begin, size = genes.start[other], genes.start[other + 1] - genes.start[other]
    n, partner = len(state.slot) - 1, state.partner[1 - side]
    centre = value[len(value) // 2] if 2 * len(value) > n else 0.0  # keeps the sums small
    # Entry 0 of `other` holds its zeros: all cells, less those of its later entries
    zeros = n - len(value)
    count, first, second = float(n), -zeros * centre, zeros * centre * centre
    for item in value:
        first += item - centre
        second += (item - centre) * (item - centre)
    for k in range(size, 0, -1):
        sums[k, 0], sums[k, 1], sums[k, 2] = count, first, second
        item = value[partner[k - 1]] - centre
        count, first, second = count - 1, first - item, second - item * item
    sums[0, 0] = sums[0, 1] = sums[0, 2] = 0.0
    noise = 1e-14 * sums[size, 2]
    for i in range(m):
        entry_y = state.shared[1, i]
        entry_x = state.partner[1, entry_y]
        own, theirs = (entry_y, entry_x) if side else (entry_x, entry_y)
        low, high = genes.low[begin + theirs], genes.high[begin + theirs]
        count, first = sums[high, 0] - sums[low, 0], sums[high, 1] - sums[low, 1]
        squares = sums[high, 2] - sums[low, 2] - first * first / count
        # The margin keeps a value that lies exactly one sd away inside, whatever the rounding
        sd = np.sqrt(squares / count) * (1 + 1e-10) if squares > noise else 0.0
        window[i, 2 * side] = _first_above(value, np.nextafter(value[own] - sd, -np.inf))
        window[i, 2 * side + 1] = _first_above(value, value[own] + sd)


@kernel
def adaptive_pass(genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
    """Fill `out[shuffle, pair]` with a COUNT. `genes` carry locCSN's quantile windows."""
    n, longest = request.bounds[-1], longest_run(genes)
    state, rows = new_overlap(genes, request.bounds), new_rows(longest + 1)
    sums, slack, start = np.empty((longest + 1, 3)), TIE_TOLERANCE * n, signed(0)
    for turn in range(len(request.shuffles)):
        shuffle_genes(state, genes, request.runs, request.shuffles[turn])
        for pair in range(len(request.first)):
            x, y = signed(request.first[pair]), signed(request.second[pair])
            m = match_cells(state, genes, x, y)
            for side in range(2):
                gene, other = (y, x) if side else (x, y)
                _fit_windows(state, genes, side, gene, other, m, sums, rows.window)
            count_shared(state, genes, x, y, m, rows)
            subtract_expected(rows, start, m, state.table, state.weights, request.hypergeometric)
            rows.excess[m], rows.variance[m] = 0.0, 1.0
            out[turn, pair] = reduce_rows(rows, m + 1, start, request, pair, slack)
            drain_rows(rows, m + 1, request, pair, slack, sinks)
