"""From a pair's joint counts to its scores, and every reduction of them.

A row is one cell. The last row stands for all the cells that have no row of their own.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..jit import allocator, helper, signed, unsigned
from ..simd import load8, to_float, total
from .request import COUNT, MAXIMUM, Request, Sinks

KNEE_STEPS = 100


class Rows(NamedTuple):
    window: Array  # x from, x to, y from, y to: lines of the table of cumulative counts
    cell: Array
    excess: Array  # c, until `subtract_expected` makes it c - E
    variance: Array
    histogram: Array


@allocator
def new_rows(size: int) -> Rows:
    return Rows(
        np.empty((size, 4), np.int32),
        np.empty(size, np.int32),
        np.empty(size),
        np.empty(size),
        np.empty(KNEE_STEPS + 1, np.int64),
    )


@helper
def table_width(n_strata: int) -> int:
    """Columns of a table by stratum: whole vectors, unless there is one stratum."""
    return 1 if n_strata == 1 else (n_strata + 7) // 8 * 8


@allocator
def stratum_of_cells(bounds: Array) -> Array:
    stratum = np.zeros(bounds[-1] + 1, np.int32)
    for s in range(len(bounds) - 1):
        for cell in range(bounds[s], bounds[s + 1]):
            stratum[cell] = s
    return stratum


@helper
def weigh_strata(bounds: Array, weights: Array) -> None:
    """Fill rows n_s, 1 / n_s and 1 / (n_s^2 (n_s - 1)), with 0 for what is undefined."""
    for s in range(len(bounds) - 1):
        size = float(bounds[s + 1] - bounds[s])
        weights[0, s] = size
        weights[1, s] = 1 / size if size > 0 else 0.0
        weights[2, s] = 1 / (size * size * (size - 1)) if size > 1 else 0.0


@helper
def accumulate(stratum: Array, zero: int, weights: Array, table: Array) -> None:
    """Set `table[k, s]` to the cells of stratum s in entries before k; entry `zero` holds the rest."""
    size, width = len(stratum), table.shape[1]
    for s in range(width):
        table[0, s] = 0
    for k in range(size):
        for s in range(width):
            table[k + 1, s] = table[k, s] + ((s == stratum[k]) & (k != zero))
    if zero >= 0:
        for k in range(zero + 1, size + 1):  # the last line is read before it changes
            for s in range(width):
                table[k, s] += np.int32(weights[0, s]) - table[size, s]


@helper
def subtract_expected(rows: Rows, begin: int, end: int, table: Array, weights: Array, hypergeometric: bool) -> None:
    window, excess, variance, width = rows.window, rows.excess, rows.variance, table.shape[1]
    if width == 1:
        n, per_cell, per_spread = weights[0, 0], weights[1, 0], weights[2, 0]
        for row in range(unsigned(begin), unsigned(end)):
            a = float(table[unsigned(window[row, 1]), 0] - table[unsigned(window[row, 0]), 0])
            b = float(table[unsigned(window[row, 3]), 0] - table[unsigned(window[row, 2]), 0])
            expected = a * b * per_cell
            excess[row] -= expected
            variance[row] = a * (n - a) * (b * (n - b)) * per_spread if hypergeometric else expected
        return
    for row in range(unsigned(begin), unsigned(end)):
        mean = spread = load8(weights, 0) * 0.0
        for step in range(width // 8):
            s = step * 8
            xs = to_float(load8(table, window[row, 1] * width + s) - load8(table, window[row, 0] * width + s))
            ys = to_float(load8(table, window[row, 3] * width + s) - load8(table, window[row, 2] * width + s))
            mean = mean + xs * ys * load8(weights, width + s)
            if hypergeometric:
                size = load8(weights, s)
                spread = spread + xs * ys * ((size - xs) * (size - ys)) * load8(weights, 2 * width + s)
        expected = total(mean)
        excess[row] -= expected
        variance[row] = total(spread) if hypergeometric else expected


@helper
def is_edge(excess: float, variance: float, level: float, slack: float) -> bool:
    return (excess > slack) & ((excess - slack) * (excess - slack) > level * level * variance)


@helper
def _knee(rows: Rows, size: int, rest: int, top: float, slack: float) -> float:
    """The grid level at which the count lies furthest below the chord from 0 to `top`."""
    histogram = rows.histogram
    for step in range(KNEE_STEPS + 1):
        histogram[step] = 0
    above = 0
    for row in range(size):
        if rows.excess[row] > slack:
            weight = rest if row == size - 1 else 1
            if weight:
                score = (rows.excess[row] - slack) / np.sqrt(rows.variance[row])
                histogram[min(int(score / top * KNEE_STEPS), KNEE_STEPS - 1) + 1] += weight
                above += weight
    positive, best, lowest = above, 0, above * KNEE_STEPS
    for step in range(1, KNEE_STEPS + 1):
        above -= histogram[step]
        if above * KNEE_STEPS + step * positive < lowest:
            best, lowest = step, above * KNEE_STEPS + step * positive
    # A curve that never dips under its chord falls only at its end
    return top * best / KNEE_STEPS if best else top


@helper
def reduce_rows(rows: Rows, size: int, rest: int, request: Request, pair: int, slack: float) -> float:
    """Reduce `size` rows, the last of which stands for `rest` cells."""
    excess, variance, level, last = rows.excess, rows.variance, request.level[pair], size - 1
    if request.reduction == COUNT:
        if request.focus >= 0:
            row = 0
            while row < last and rows.cell[row] != request.focus:
                row += 1
            return is_edge(excess[row], variance[row], level, slack)
        count = 0
        for row in range(last):
            count += is_edge(excess[row], variance[row], level, slack)
        return count + rest * is_edge(excess[last], variance[last], level, slack)
    square = 0.0
    for row in range(size if rest else last):
        if excess[row] * abs(excess[row]) > square * variance[row]:
            square = excess[row] * excess[row] / variance[row]
    top = np.sqrt(square)
    return top if request.reduction == MAXIMUM else _knee(rows, size, rest, top, slack)


@helper
def drain_rows(rows: Rows, size: int, request: Request, pair: int, slack: float, sinks: Sinks) -> None:
    """Write the rows' edges, degrees and scores to their cells."""
    excess, variance, level, last = rows.excess, rows.variance, request.level[pair], size - 1
    shared = signed(is_edge(excess[last], variance[last], level, slack))
    if len(sinks.degree):
        x, y = sinks.degree[request.first[pair]], sinks.degree[request.second[pair]]
        x[-1] += shared
        y[-1] += shared
        for row in range(last):
            change = is_edge(excess[row], variance[row], level, slack) - shared
            if change:
                x[rows.cell[row]] += change
                y[rows.cell[row]] += change
    if len(sinks.edges):
        for cell in range(sinks.edges.shape[1]):
            sinks.edges[pair, cell] = shared
        for row in range(last):
            sinks.edges[pair, rows.cell[row]] = is_edge(excess[row], variance[row], level, slack)
    if len(sinks.scores):
        for row in range(last, -1, -1):
            score = excess[row] / np.sqrt(variance[row]) if abs(excess[row]) > slack else 0.0
            if row < last:
                sinks.scores[pair, rows.cell[row]] = score
            else:
                for cell in range(sinks.scores.shape[1]):
                    sinks.scores[pair, cell] = score
