"""Passes over a CSR matrix of cells x genes: the value that stands for one count, the counts, and their sums by donor.

`start` is always the matrix's `indptr`: cell i has the stored values from `start[i]` up to `start[i + 1]`.
"""

import numpy as np
from numba.extending import register_jitable

from ..._typing import Array
from ..jit import helper, kernel, unsigned

_MOST_IN_SMALLEST = 20  # counts that a cell's smallest value may stand for
_LARGEST_EXACT = 30  # up to this many counts every value must be whole
_LARGEST_ROUGH = 150  # and up to this many most, since rounded values drift
_TOLERANCE = 0.003  # relative; values are often stored to three decimals
_FEWEST_EXACT = 3  # values that a cell must have in the exact range
_MEMO_SLOTS = 256


@helper
def _are_multiples(values: Array, smallest: float, smallest_count: int) -> bool:
    """Return whether a cell's values are whole multiples of one count, if the smallest stands for `smallest_count`."""
    n_exact = 0
    n_exact_above_smallest = 0
    n_rough = 0
    n_rough_whole = 0
    for value in values:
        count = value * smallest_count / smallest
        misfit = abs(count - np.rint(count))
        if count <= _LARGEST_EXACT:
            if misfit > _TOLERANCE * count:
                return False
            n_exact += 1
            if count > smallest_count + 0.5:
                n_exact_above_smallest += 1
        elif count <= _LARGEST_ROUGH:
            n_rough += 1
            if misfit < 0.15:
                n_rough_whole += 1
    if n_exact < _FEWEST_EXACT or n_rough_whole < 0.7 * n_rough:
        return False
    # Ties at the smallest value fit any unit. They suffice only where the cell has nothing else.
    return n_exact_above_smallest + n_rough_whole > 0 or n_exact == len(values)


@kernel
def cell_units(start: Array, values: Array) -> tuple[Array, Array]:
    """Return each cell's unit, and how many counts its smallest value stands for. The values must be positive.

    Where a cell's values are no whole multiples of anything, those two are its smallest value and 0.
    """
    n_cells = len(start) - 1
    unit = np.zeros(n_cells)
    smallest_counts = np.zeros(n_cells)
    for cell in range(n_cells):
        cell_values = values[start[cell] : start[cell + 1]]
        if not len(cell_values):
            continue
        smallest = cell_values.min()
        unit[cell] = smallest
        for smallest_count in range(1, _MOST_IN_SMALLEST + 1):
            if _are_multiples(cell_values, smallest, smallest_count):
                unit[cell] = smallest / smallest_count
                smallest_counts[cell] = smallest_count
                break
    return unit, smallest_counts


@kernel
def log1p(values: Array) -> Array:
    """Return log(1 + x) by the C library. numpy's own has other last bits on a CPU with AVX-512."""
    return np.log1p(values)


@kernel
def undo_log1p(values: Array, log_base: float) -> None:
    """Replace each value x by exp(x log_base) - 1. A cell has few distinct values, so recent results are reused."""
    last_value = np.zeros(_MEMO_SLOTS)
    last_result = np.zeros(_MEMO_SLOTS)
    for entry in range(len(values)):
        value = values[entry]
        slot = unsigned(int(min(abs(value), 1e6) * 4096) % _MEMO_SLOTS)
        if last_value[slot] != value:
            last_value[slot] = value
            last_result[slot] = np.expm1(min(value * log_base, 300))
        values[entry] = last_result[slot]


@kernel
def to_counts(start: Array, values: Array, unit: Array) -> Array:
    """Return each value over its cell's unit, made whole where only rounding keeps it from that."""
    counts = np.empty(len(values))
    for cell in range(len(unit)):
        for entry in range(unsigned(start[cell]), unsigned(start[cell + 1])):
            count = values[entry] / unit[cell]
            counts[entry] = np.rint(count) if nearly_whole(count) else count
    return counts


@kernel
def times_donor_sums(start: Array, gene: Array, counts: Array, cells: Array, ends: Array, n_genes: int) -> Array:
    """Return each count times its gene's sum in the cell's donor. Donor d has `cells[ends[d] : ends[d + 1]]`."""
    products = np.empty(len(counts))
    gene_sums = np.empty(n_genes)
    for donor in range(len(ends) - 1):
        donor_cells = cells[ends[donor] : ends[donor + 1]]
        gene_sums.fill(0)
        for cell in donor_cells:
            for entry in range(unsigned(start[cell]), unsigned(start[cell + 1])):
                gene_sums[unsigned(gene[entry])] += counts[entry]
        for cell in donor_cells:
            for entry in range(unsigned(start[cell]), unsigned(start[cell + 1])):
                products[entry] = counts[entry] * gene_sums[unsigned(gene[entry])]
    return products


@register_jitable  # so that Python can call it on arrays, and kernels on numbers
def nearly_whole(counts: Array) -> Array:
    """Return whether only rounding keeps these counts from being whole."""
    is_near: Array = np.abs(counts - np.rint(counts)) <= np.minimum(_TOLERANCE * counts, 0.1)
    return is_near
