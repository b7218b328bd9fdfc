"""Each entry's window, as a run in its gene's sort order."""

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import helper, kernel


@helper
def half_width(value: Array, more_zeros: int, bandwidth: float) -> float:
    """h = bandwidth * sd * n^(-1/6) of the sorted values and `more_zeros` zeros; 0 if constant."""
    n = len(value) + more_zeros
    mean = 0.0
    for item in value:
        mean += item
    mean /= n
    squares = more_zeros * mean * mean
    for item in value:
        squares += (item - mean) * (item - mean)
    if value[0] == value[-1] and (more_zeros == 0 or value[0] == 0):
        return 0.0
    return bandwidth * np.sqrt(squares / (n - 1)) * n ** (-1 / 6)


@helper
def slide(value: Array, h: float, low: Array, high: Array) -> None:
    below = above = 0
    for k in range(len(value)):
        while value[k] - value[below] > h:
            below += 1
        while above < len(value) and value[above] - value[k] <= h:
            above += 1
        low[k], high[k] = below, above


@kernel
def bandwidth_windows(genes: Entries, n: int, bandwidth: float, widths: Array) -> None:
    """Fill `genes.low`, `genes.high` and each gene's half-width."""
    held = np.empty(n + 1)
    for gene in range(len(genes.zero)):
        begin, end = genes.start[gene], genes.start[gene + 1]
        size = 0
        for k in range(begin, end):
            held[size] = genes.value[k]
            size += genes.cell[k] < n
        widths[gene] = half_width(held[:size], n - size, bandwidth) if size else 0.0
        slide(genes.value[begin:end], widths[gene], genes.low[begin:end], genes.high[begin:end])


@kernel
def quantile_windows(genes: Entries, n: int, of_all_cells: bool) -> None:
    """Dai's windows, or with `of_all_cells` locCSN's, for genes with no negative value."""
    for gene in range(len(genes.zero)):
        begin, end = genes.start[gene], genes.start[gene + 1]
        value, low, high = genes.value[begin:end], genes.low[begin:end], genes.high[begin:end]
        zeros = n - (len(value) - 1)
        reach = ((n if of_all_cells else n - zeros) + 10) // 20  # 5%, halves up
        floor = zeros if zeros > reach and not of_all_cells else 0
        tie = 0
        while tie < len(value):
            after = tie + 1
            while after < len(value) and value[after] == value[tie]:
                after += 1
            # Entry k > 0 stands at position zeros + k - 1 among the sorted cells
            p, q = zeros + tie - 1 if tie else 0, zeros + after - 2
            below, above = tie, after
            if q - p < reach:
                below = max(max(p - reach, floor) - zeros + 1, 0)
                above = min(q + reach, n - 1) - zeros + 2
                while below > 0 and value[below - 1] == value[below]:
                    below -= 1
                while above < len(value) and value[above] == value[above - 1]:
                    above += 1
            for k in range(tie, after):
                low[k], high[k] = below, above
            tie = after
