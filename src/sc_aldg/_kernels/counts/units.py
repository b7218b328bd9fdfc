"""Passes over a matrix by cell: the value that stands for one count, the counts, and their sums by donor."""

import numpy as np
from numba.extending import register_jitable

from ..._typing import Array
from ..jit import helper, kernel, unsigned

_MOST_IN_SMALLEST = 20  # counts that a cell's smallest value may stand for
_LARGEST_JUDGED = 30  # up to this many counts every value must be whole
_LARGEST_SEEN = 150  # and up to this many most, since rounded values drift
_TOLERANCE = 0.003  # relative; values are often stored to three decimals
_FEWEST_JUDGED = 3
_REMEMBERED = 256


@helper
def _fits(values: Array, smallest: float, counts: int) -> bool:
    """Whether the values are whole multiples of one count, if the smallest stands for this many."""
    judged = seen = whole = above_smallest = 0
    for value in values:
        multiple = value * counts / smallest
        misfit = abs(multiple - np.rint(multiple))
        if multiple <= _LARGEST_JUDGED:
            if misfit > _TOLERANCE * multiple:
                return False
            judged += 1
            above_smallest += multiple > counts + 0.5
        elif multiple <= _LARGEST_SEEN:
            seen += 1
            whole += misfit < 0.15
    # Ties at the smallest value fit any unit
    return judged >= _FEWEST_JUDGED and whole >= 0.7 * seen and (above_smallest + whole > 0 or judged == len(values))


@kernel
def cell_units(start: Array, values: Array) -> Array:
    """Two lines over the rows of a positive CSR matrix: the unit, and the counts in the row's smallest value.

    Where the values are no whole multiples of anything, those are the smallest value and 0.
    """
    out = np.zeros((2, len(start) - 1))
    for row in range(len(start) - 1):
        own = values[start[row] : start[row + 1]]
        if not len(own):
            continue
        out[0, row] = smallest = own.min()
        for counts in range(1, _MOST_IN_SMALLEST + 1):
            if _fits(own, smallest, counts):
                out[0, row], out[1, row] = smallest / counts, counts
                break
    return out


@kernel
def log1p(values: Array) -> Array:
    """By the C library. numpy's own has other last bits on a CPU with AVX-512."""
    return np.log1p(values)


@kernel
def undo_log1p(values: Array, log_base: float) -> None:
    """In place. A cell has few distinct values, so the last results are remembered."""
    seen, result = np.zeros(_REMEMBERED), np.zeros(_REMEMBERED)
    for entry in range(len(values)):
        value = values[entry]
        slot = unsigned(int(min(abs(value), 1e6) * 4096) % _REMEMBERED)
        if seen[slot] != value:
            seen[slot], result[slot] = value, np.expm1(min(value * log_base, 300))
        values[entry] = result[slot]


@kernel
def to_counts(start: Array, values: Array, unit: Array) -> Array:
    """Each row's values in its unit, made whole where only rounding keeps them from it."""
    counts = np.empty(len(values))
    for row in range(len(unit)):
        for entry in range(unsigned(start[row]), unsigned(start[row + 1])):
            count = values[entry] / unit[row]
            counts[entry] = np.rint(count) if nearly_whole(count) else count
    return counts


@kernel
def times_level_sums(start: Array, gene: Array, counts: Array, cells: Array, ends: Array, n_genes: int) -> Array:
    """Each count times its gene's sum in its level. The levels are runs of `cells`, between `ends`."""
    products, sums = np.empty(len(counts)), np.empty(n_genes)
    for level in range(len(ends) - 1):
        sums.fill(0)
        for cell in cells[ends[level] : ends[level + 1]]:
            for entry in range(unsigned(start[cell]), unsigned(start[cell + 1])):
                sums[unsigned(gene[entry])] += counts[entry]
        for cell in cells[ends[level] : ends[level + 1]]:
            for entry in range(unsigned(start[cell]), unsigned(start[cell + 1])):
                products[entry] = counts[entry] * sums[unsigned(gene[entry])]
    return products


@register_jitable  # for arrays in Python too
def nearly_whole(multiples: Array) -> Array:
    return np.abs(multiples - np.rint(multiples)) <= np.minimum(_TOLERANCE * multiples, 0.1)  # type: ignore[no-any-return]
