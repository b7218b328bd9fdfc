"""An orthonormal basis over the cells, in which many donors cost no more than one."""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..jit import helper, inlined, kernel, unsigned
from ..simd import LANES, load, splat, store, total, widen


class Basis(NamedTuple):
    """The first columns are shared by all cells. The others belong to one level of a label, and are 0 outside it."""

    values: Array  # cells x (the shared columns, and those of the cell's own level)
    level: Array  # int32, by cell
    n_shared: int
    n_levels: int
    rank: int  # a small level leaves some of its columns 0

    @property
    def n_cells(self) -> int:
        return len(self.level)

    @property
    def n_columns(self) -> int:
        return self.n_shared + self.n_levels * (int(self.values.shape[1]) - self.n_shared)

    def among(self, cells: Array | slice) -> "Basis":
        return self._replace(values=self.values[cells], level=self.level[cells])

    def lines(self, cells: slice) -> "Basis":
        """As the kernels that go along the cells take it: `values` transposed, and in float32."""
        return self._replace(values=np.ascontiguousarray(self.values[cells].T, np.float32), level=self.level[cells])


@helper
def level_runs(level: Array, ends: Array) -> int:
    """Fill `ends` with 0 and the end of each run of one level, and return the number of runs."""
    ends[0] = count = 0
    for cell in range(1, len(level) + 1):
        if cell == len(level) or level[cell] != level[cell - 1]:
            count += 1
            ends[count] = cell
    return count


@helper
def _subtract(line: Array, begin: int, end: int, coefficients: Array, lines: Array, first: int) -> None:
    """From the cells begin..end - 1, these multiples of the lines from `first` on."""
    n, whole = lines.shape[1], begin + (end - begin) // (2 * LANES) * 2 * LANES
    for cell in range(begin, whole, 2 * LANES):
        one, other = load(line, cell), load(line, cell + LANES)
        for k in range(len(coefficients)):
            at = (first + k) * n + cell
            one, other = one - load(lines, at) * coefficients[k], other - load(lines, at + LANES) * coefficients[k]
        store(line, cell, one)
        store(line, cell + LANES, other)
    for k in range(len(coefficients)):
        for cell in range(unsigned(whole), unsigned(end)):
            line[cell] -= coefficients[k] * lines[first + k, cell]


@helper
def subtract_fit(line: Array, coefficients: Array, lines: Basis, ends: Array) -> None:
    """`ends` are those of the levels' runs. Long runs are fastest."""
    shared, own = lines.n_shared, len(lines.values) - lines.n_shared
    _subtract(line, 0, len(line), coefficients[:shared], lines.values, 0)
    for run in range(len(ends) - 1 if own else 0):
        at = shared + lines.level[ends[run]] * own
        _subtract(line, ends[run], ends[run + 1], coefficients[at : at + own], lines.values, shared)


@helper
def _squares_along(line: Array, along: Array, begin: int, end: int) -> float:
    sums, whole = splat(0.0), begin + (end - begin) // LANES * LANES
    for cell in range(begin, whole, LANES):
        sums = sums + widen(load(line, cell) * load(line, cell) * load(along, cell))
    result = total(sums)
    for cell in range(unsigned(whole), unsigned(end)):
        result += line[cell] * line[cell] * along[cell]
    return result


@kernel
def add_projected_squares(features: Array, lines: Basis, out: Array) -> None:
    """Add to `out`, features x columns, the products of each feature's square with the basis."""
    n, shared, own = features.shape[1], lines.n_shared, len(lines.values) - lines.n_shared
    ends = np.empty(n + 1, np.int64)
    n_runs = level_runs(lines.level, ends)
    for row in range(len(features)):
        for k in range(shared):
            out[row, k] += _squares_along(features[row], lines.values[k], 0, n)
        for run in range(n_runs):
            for k in range(own):
                product = _squares_along(features[row], lines.values[shared + k], ends[run], ends[run + 1])
                out[row, shared + lines.level[ends[run]] * own + k] += product


@kernel
def sums_of_squares(start: Array, cell: Array, values: Array, scale: Array, basis: Basis, n_columns: int) -> Array:
    """Three lines over the genes of a CSC matrix, with each cell's values scaled: the sum of squares, the part of it
    that the basis takes, and the sum with the values scaled twice.
    """
    out, fit = np.zeros((3, len(start) - 1)), np.empty(n_columns)
    for gene in range(len(start) - 1):
        fit.fill(0)
        squares = twice = 0.0
        for entry in range(unsigned(start[gene]), unsigned(start[gene + 1])):
            own = unsigned(cell[entry])
            value = values[entry] * scale[own]
            squares, twice = squares + value * value, twice + value * scale[own]
            add_projection(basis, own, value, fit)
        out[0, gene], out[2, gene] = squares, twice
        for coefficient in fit:
            out[1, gene] += coefficient * coefficient
    return out


@inlined
def add_projection(basis: Basis, cell: int, value: float, fit: Array) -> None:
    """Add one cell's value, times each column, to `fit`."""
    shared, width = basis.n_shared, basis.values.shape[1]
    skipped = basis.level[cell] * (width - shared)
    for column in range(unsigned(shared)):
        fit[column] += value * basis.values[cell, column]
    for column in range(shared, width):
        fit[unsigned(skipped + column)] += value * basis.values[cell, unsigned(column)]
