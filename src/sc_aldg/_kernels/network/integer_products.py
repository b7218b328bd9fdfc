"""The network's rough product of two blocks of features, for dense genes.

It is computed in 16-bit integers, which x86 multiplies faster than float32. It needs AVX2.

How it works: the cells are taken PANEL_CELLS at a time. In these, each feature is scaled to the length 32,000 and
rounded, so that no value overflows an int16 and no sum of products an int32. Two adjacent cells are then read as one
int32, and one instruction multiplies both and adds the results. The right features are laid out in panels as in
`sparse_products.py`, and four left features at a time are multiplied with a panel.

Rounding moves each of m values by half a step at most. It therefore moves a product by no more than sqrt(m) / 32,000
times the product of the two features' lengths.
"""

import numpy as np

from ..._typing import Array
from ..jit import helper, kernel, signed, unsigned
from ..memory import aligned
from ..simd import LANES, load, make_loader, pair_products, splat, store, sum_lanes, to_float32, widen
from .sparse_products import PANEL_CELLS, WIDTH, fill_panel

_ROUNDED_LENGTH = 32_000
_LEAST_LENGTH = 1e-6  # keeps a feature that is 0 throughout a panel from being divided by 0
_ROWS_AT_ONCE = 4  # `_multiply_rows` is written out for this number

# The bound on a product's relative error that is derived above, with 2% of room for the steps in float32
ROUNDING_ERROR = 1.02 * PANEL_CELLS**0.5 / _ROUNDED_LENGTH

_load_wide = make_loader(WIDTH)


@helper
def _sum_of_squares(values: Array) -> float:
    """Return the sum of the squares of float32 values, summed in float64."""
    vectors_end = len(values) // LANES * LANES
    sums = splat(0.0)
    for cell in range(0, vectors_end, LANES):
        vector = widen(load(values, cell))
        sums = sums + vector * vector
    squares = sum_lanes(sums)
    for cell in range(vectors_end, len(values)):
        squares += float(values[cell]) ** 2
    return float(squares)


@helper
def _round_features(features: Array, begin: int, end: int, rounded: Array, step: Array) -> None:
    """Fill `rounded`, features x PANEL_CELLS, with the cells begin..end - 1 of `features` as integers, and then zeros.

    `step` gets what one integer stands for in each feature.
    """
    for row in range(len(features)):
        values = features[row][begin:end]
        integers = rounded[row]
        length = max(np.sqrt(_sum_of_squares(values)), _LEAST_LENGTH)
        step[row] = length / _ROUNDED_LENGTH
        scale = np.float32(1) / step[row]
        for cell in range(len(values)):
            integers[cell] = np.int32(np.rint(values[cell] * scale))
        integers[len(values) :].fill(0)


@helper
def _multiply_rows(left: Array, row: int, n_items: int, panel: Array, zeros: Array, sums: Array) -> None:
    """Fill `sums`, 4 x WIDTH and flat, with the products of `left[row : row + 4]` and the panel's features.

    An item of `left` or `panel` is an int32 that holds two cells. `zeros` is WIDTH zeros.
    """
    left_0 = left[row]
    left_1 = left[row + 1]
    left_2 = left[row + 2]
    left_3 = left[row + 3]
    sums_0 = sums_1 = sums_2 = sums_3 = _load_wide(zeros, 0)
    for item in range(unsigned(n_items)):
        right_values = _load_wide(panel, signed(item) * WIDTH)
        sums_0 = sums_0 + pair_products(right_values, left_0[item])
        sums_1 = sums_1 + pair_products(right_values, left_1[item])
        sums_2 = sums_2 + pair_products(right_values, left_2[item])
        sums_3 = sums_3 + pair_products(right_values, left_3[item])
    store(sums, 0, sums_0)
    store(sums, WIDTH, sums_1)
    store(sums, 2 * WIDTH, sums_2)
    store(sums, 3 * WIDTH, sums_3)


@helper
def _add_rescaled(sums: Array, left_step: Array, right_step: Array, out: Array, row: int, column: int) -> None:
    """Add the integer `sums`, times the steps of both features, to `out` from `row` and `column` on."""
    n_rows = min(_ROWS_AT_ONCE, len(out) - row)  # the last four rows, and the last panel, may not be full
    n_lanes = min(WIDTH, out.shape[1] - column)
    for sums_row in range(n_rows):
        products = out[row + sums_row]
        row_step = left_step[row + sums_row]
        if n_lanes == WIDTH:
            in_steps = to_float32(_load_wide(sums, sums_row * WIDTH))
            store(products, column, _load_wide(products, column) + in_steps * row_step * _load_wide(right_step, column))
        else:
            for lane in range(n_lanes):
                product_in_steps = np.float32(sums[sums_row * WIDTH + lane])
                products[column + lane] += product_in_steps * row_step * right_step[column + lane]


@kernel
def add_integer_products(left: Array, right: Array, upper: bool, out: Array) -> None:
    """Add `left @ right.T` to `out`, up to the error that ROUNDING_ERROR bounds. Both are features x cells, in float32.

    With `upper`, the products under the diagonal are not needed, and some are left out.
    """
    n_left, n_cells = left.shape
    n_right = len(right)
    rounded_left = np.zeros((n_left + _ROWS_AT_ONCE, PANEL_CELLS), np.int16)  # the last four rows may run over
    rounded_right = np.empty((n_right, PANEL_CELLS), np.int16)
    left_items = rounded_left.view(np.int32)  # two cells an item
    right_items = rounded_right.view(np.int32)
    left_step = np.empty(n_left, np.float32)
    right_step = np.empty(n_right, np.float32)
    panel = aligned(np.zeros((PANEL_CELLS // 2 + 1) * WIDTH, np.int32))  # one line more, for what aligning drops
    zeros = np.zeros(WIDTH, np.int32)
    sums = np.empty(_ROWS_AT_ONCE * WIDTH, np.int32)

    for begin in range(0, n_cells, PANEL_CELLS):
        end = min(begin + PANEL_CELLS, n_cells)
        n_items = (end - begin + 1) // 2
        _round_features(left, begin, end, rounded_left, left_step)
        _round_features(right, begin, end, rounded_right, right_step)
        for column in range(0, n_right, WIDTH):
            fill_panel(right_items[column : column + WIDTH, :n_items], panel)
            n_rows = min(column + WIDTH, n_left) if upper else n_left
            for row in range(0, n_rows, _ROWS_AT_ONCE):
                _multiply_rows(left_items, row, n_items, panel, zeros, sums)
                _add_rescaled(sums, left_step, right_step, out, row, column)
