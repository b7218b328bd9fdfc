"""The network's first product in 16-bit integers, which x86 multiplies faster than float32. For dense genes.

Each run of cells is scaled to the length 32,000, so no value or sum overflows. Rounding moves each of a run's m values
by half a step at most, and so a product by no more than sqrt(m) / 32,000 of the two rows' lengths multiplied.
"""

import numpy as np

from ..._typing import Array
from ..jit import helper, kernel, signed, unsigned
from ..memory import aligned
from ..simd import LANES, load, loader, pair_products, splat, store, total, widen
from .sparse_products import PANEL_CELLS, WIDTH, fill_panel

_LENGTH = 32_000
ROUNDING = 1.02 * PANEL_CELLS**0.5 / _LENGTH  # that bound, with room for the float32 steps
_ROWS = 4  # at a time
_load = loader(WIDTH)


@helper
def _round_rows(features: Array, begin: int, end: int, rounded: Array, step: Array) -> None:
    for row in range(len(features)):
        line, out = features[row][begin:end], rounded[row]
        step[row] = max(np.sqrt(_sum_of_squares(line)), 1e-6) / _LENGTH
        scale = np.float32(1) / step[row]
        for cell in range(len(line)):
            out[cell] = np.int32(np.rint(line[cell] * scale))
        out[len(line) :].fill(0)


@helper
def _sum_of_squares(line: Array) -> float:
    whole = len(line) // LANES * LANES
    sums = splat(0.0)
    for cell in range(0, whole, LANES):
        values = widen(load(line, cell))
        sums = sums + values * values
    result = total(sums)
    for cell in range(whole, len(line)):
        result += float(line[cell]) ** 2
    return float(result)


@helper
def _sum_rows(left: Array, row: int, n_pairs: int, panel: Array, zeros: Array, sums: Array) -> None:
    """An item of `left` and of `panel` holds two cells."""
    first, second, third, fourth = left[row], left[row + 1], left[row + 2], left[row + 3]
    a = b = c = d = _load(zeros, 0)
    for pair in range(unsigned(n_pairs)):
        others = _load(panel, signed(pair) * WIDTH)
        a = a + pair_products(others, first[pair])
        b = b + pair_products(others, second[pair])
        c = c + pair_products(others, third[pair])
        d = d + pair_products(others, fourth[pair])
    store(sums, 0, a)
    store(sums, WIDTH, b)
    store(sums, 2 * WIDTH, c)
    store(sums, 3 * WIDTH, d)


@helper
def _add_rows(sums: Array, left_step: Array, right_step: Array, out: Array, row: int, column: int) -> None:
    for k in range(min(_ROWS, len(out) - row)):
        line, step = out[row + k], left_step[row + k]
        for lane in range(min(WIDTH, len(line) - column)):
            at = unsigned(column + lane)
            line[at] += np.float32(sums[unsigned(k * WIDTH + lane)]) * step * right_step[at]


@kernel
def add_integer_products(left: Array, right: Array, upper: bool, out: Array) -> None:
    """Add `left @ right.T`, nearly. With `upper`, what lies under the diagonal may be left out."""
    rounded_left = np.zeros((len(left) + _ROWS, PANEL_CELLS), np.int16)
    rounded_right = np.empty((len(right), PANEL_CELLS), np.int16)
    left_pairs, right_pairs = rounded_left.view(np.int32), rounded_right.view(np.int32)
    left_step, right_step = np.empty(len(left), np.float32), np.empty(len(right), np.float32)
    panel = aligned(np.zeros((PANEL_CELLS // 2 + 1) * WIDTH, np.int32))
    zeros, sums = np.zeros(WIDTH, np.int32), np.empty(_ROWS * WIDTH, np.int32)
    for begin in range(0, left.shape[1], PANEL_CELLS):
        end = min(begin + PANEL_CELLS, left.shape[1])
        n_pairs = (end - begin + 1) // 2
        _round_rows(left, begin, end, rounded_left, left_step)
        _round_rows(right, begin, end, rounded_right, right_step)
        for column in range(0, len(right), WIDTH):
            fill_panel(right_pairs[column : column + WIDTH, :n_pairs], panel)
            for row in range(0, min(column + WIDTH, len(left)) if upper else len(left), _ROWS):
                _sum_rows(left_pairs, row, n_pairs, panel, zeros, sums)
                _add_rows(sums, left_step, right_step, out, row, column)
