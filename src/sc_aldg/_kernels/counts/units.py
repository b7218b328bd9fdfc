"""Passes over a CSR matrix of cells x genes: the value that stands for one count, the counts, and their sums by donor.

A cell's "unit" is the value that one count became when the cell was normalised.

`start` is always the matrix's `indptr`: cell i has the stored values from `start[i]` up to `start[i + 1]`.
"""

import numpy as np
from numba.extending import register_jitable

from ..._typing import Array
from ..jit import helper, kernel, unsigned

_MOST_COUNTS_IN_SMALLEST = 20  # counts that a cell's smallest value may stand for
_LARGEST_EXACT_COUNT = 30  # the exact range: up to this many counts, every value must be a whole number of units
_LARGEST_ROUGH_COUNT = 150  # the rough range: from there up to this, most must, since rounding errors grow
_TOLERANCE = 0.003  # relative; values are often stored to three decimals
FEWEST_EXACT_VALUES = 3  # values that a cell must have in the exact range
_MEMO_SLOTS = 256  # results that `undo_log1p` remembers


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
        if count <= _LARGEST_EXACT_COUNT:
            if misfit > _TOLERANCE * count:
                return False
            n_exact += 1
            if count > smallest_count + 0.5:
                n_exact_above_smallest += 1
        elif count <= _LARGEST_ROUGH_COUNT:
            n_rough += 1
            if misfit < 0.15:  # in counts; 30% of arbitrary values would come this close by chance
                n_rough_whole += 1
    # 70% of the values in the rough range must be nearly whole
    if n_exact < FEWEST_EXACT_VALUES or n_rough_whole < 0.7 * n_rough:
        return False
    # Ties at the smallest value fit any unit. They suffice only where the cell has nothing else.
    return n_exact_above_smallest + n_rough_whole > 0 or n_exact == len(values)


@kernel
def cell_units(start: Array, values: Array) -> tuple[Array, Array]:
    """Return each cell's unit, and how many counts its smallest value stands for. The values must be positive.

    If no unit fits a cell's values, it gets its smallest value and 0. An empty cell gets 0 and 0.
    """
    n_cells = len(start) - 1
    unit = np.zeros(n_cells)
    smallest_counts = np.zeros(n_cells)
    for cell in range(n_cells):
        cell_values = values[start[cell] : start[cell + 1]]
        if not len(cell_values):
            continue
        smallest = cell_values[0]
        for value in cell_values:  # a loop compiles far sooner than `min`
            if value < smallest:
                smallest = value
        unit[cell] = smallest
        for smallest_count in range(1, _MOST_COUNTS_IN_SMALLEST + 1):
            if _are_multiples(cell_values, smallest, smallest_count):
                unit[cell] = smallest / smallest_count
                smallest_counts[cell] = smallest_count
                break
    return unit, smallest_counts


@kernel
def log1p(values: Array) -> Array:
    """Return log(1 + x) by the C library. numpy's differs in the last bits on a CPU with AVX-512."""
    return np.log1p(values)


@kernel
def undo_log1p(values: Array, log_base: float) -> None:
    """Replace each value x by exp(x log_base) - 1. A cell has few distinct values, so recent results are reused."""
    last_value = np.zeros(_MEMO_SLOTS)
    last_result = np.zeros(_MEMO_SLOTS)
    for entry in range(len(values)):
        value = values[entry]
        # A cheap hash: the value in steps of 1 / 4096, capped so that it fits an integer
        slot = unsigned(int(min(abs(value), 1e6) * 4096) % _MEMO_SLOTS)
        if last_value[slot] != value:
            last_value[slot] = value
            last_result[slot] = np.expm1(min(value * log_base, 300))  # capped against overflow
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
def times_donor_sums(start: Array, gene: Array, counts: Array, cells: Array, bounds: Array, n_genes: int) -> Array:
    """Return each stored count times its gene's sum over all the cells of the same donor.

    `gene` and `counts` are the matrix's indices and data. Donor d has the cells `cells[bounds[d] : bounds[d + 1]]`.
    """
    products = np.empty(len(counts))
    gene_sums = np.empty(n_genes)
    for donor in range(len(bounds) - 1):
        donor_cells = cells[bounds[donor] : bounds[donor + 1]]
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
    """Return whether each count is whole but for rounding: within the relative tolerance, and 0.1 at most."""
    is_near: Array = np.abs(counts - np.rint(counts)) <= np.minimum(_TOLERANCE * counts, 0.1)
    return is_near
