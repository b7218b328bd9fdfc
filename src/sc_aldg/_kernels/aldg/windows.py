"""Find each cell's window on a gene: the cells whose values count as close to its own.

How it works: a gene's entries are sorted by value, so every window is a run of entries, low..high - 1. Both ends of a
window only move up as the value grows, so one pass over a gene finds all its windows. All zeros share one entry, and
so one window.
"""

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import helper, kernel

_CELLS_PER_REACH = 20  # a quantile window reaches over a twentieth, or 5%, of the cells on either side


@helper
def half_width(values: Array, n_zeros: int, bandwidth: float) -> float:
    """Return h = bandwidth * sd * n^(-1/6) of the sorted `values` and `n_zeros` more zeros, or 0 if all are equal."""
    n_cells = len(values) + n_zeros
    mean = 0.0
    for value in values:
        mean += value
    mean /= n_cells

    squares = n_zeros * mean * mean
    for value in values:
        squares += (value - mean) * (value - mean)

    # The values are compared, because rounding can leave a constant gene with a sum of squares above 0
    if values[0] == values[-1] and (n_zeros == 0 or values[0] == 0):
        return 0.0
    sd = np.sqrt(squares / (n_cells - 1))
    return bandwidth * sd * n_cells ** (-1 / 6)


@helper
def slide_window(values: Array, reach: float, low: Array, high: Array) -> None:
    """Fill `low` and `high` so that `values[low[k] : high[k]]` are the sorted values within `reach` of `values[k]`."""
    begin = 0
    end = 0
    for place in range(len(values)):
        while values[place] - values[begin] > reach:
            begin += 1
        while end < len(values) and values[end] - values[place] <= reach:
            end += 1
        low[place] = begin
        high[place] = end


@kernel
def bandwidth_windows(genes: Entries, n_cells: int, bandwidth: float, widths: Array) -> None:
    """Fill `genes.low` and `genes.high` with aLDG's windows, value +- h, and `widths` with each gene's h."""
    nonzero_values = np.empty(n_cells + 1)
    for gene in range(len(genes.zero)):
        begin = genes.start[gene]
        end = genes.start[gene + 1]
        n_nonzero = 0
        for entry in range(begin, end):
            nonzero_values[n_nonzero] = genes.value[entry]
            n_nonzero += genes.cell[entry] < n_cells  # the zeros' entry is not counted, so the next overwrites it

        if n_nonzero:
            widths[gene] = half_width(nonzero_values[:n_nonzero], n_cells - n_nonzero, bandwidth)
        else:
            widths[gene] = 0.0
        slide_window(genes.value[begin:end], widths[gene], genes.low[begin:end], genes.high[begin:end])


@kernel
def quantile_windows(genes: Entries, n_cells: int, of_all_cells: bool) -> None:
    """Fill `genes.low` and `genes.high` with windows that reach a fixed number of cells to either side.

    By default these are the windows of Dai et al. (2019), whose reach is 5% of the cells that express the gene. With
    `of_all_cells` they are locCSN's, whose reach is 5% of all cells. A window never splits a tie, and a tie of more
    cells than the reach is a window by itself.

    No value may be negative. Entry 0 then holds the zeros, and entry k > 0 is at position n_zeros + k - 1 among the
    sorted cells.
    """
    for gene in range(len(genes.zero)):
        begin = genes.start[gene]
        end = genes.start[gene + 1]
        values = genes.value[begin:end]
        low = genes.low[begin:end]
        high = genes.high[begin:end]
        n_entries = len(values)
        n_zeros = n_cells - (n_entries - 1)

        n_counted = n_cells if of_all_cells else n_cells - n_zeros
        reach = (n_counted + _CELLS_PER_REACH // 2) // _CELLS_PER_REACH  # halves are rounded up
        # Dai's windows stop short of the zeros, unless these are too few for a window of their own
        lowest_position = n_zeros if n_zeros > reach and not of_all_cells else 0

        tie_begin = 0
        while tie_begin < n_entries:
            tie_end = tie_begin + 1
            while tie_end < n_entries and values[tie_end] == values[tie_begin]:
                tie_end += 1
            first_position = n_zeros + tie_begin - 1 if tie_begin else 0
            last_position = n_zeros + tie_end - 2

            window_begin = tie_begin
            window_end = tie_end
            if last_position - first_position < reach:
                bottom_position = max(first_position - reach, lowest_position)
                top_position = min(last_position + reach, n_cells - 1)
                window_begin = max(bottom_position - n_zeros + 1, 0)
                window_end = top_position - n_zeros + 2
                # Take in the whole of the ties at both ends
                while window_begin > 0 and values[window_begin - 1] == values[window_begin]:
                    window_begin -= 1
                while window_end < n_entries and values[window_end] == values[window_end - 1]:
                    window_end += 1

            for entry in range(tie_begin, tie_end):
                low[entry] = window_begin
                high[entry] = window_end
            tie_begin = tie_end
