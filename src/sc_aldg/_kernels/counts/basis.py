"""An orthonormal basis of the covariates, stored so that many donors cost no more than one.

Regressing the covariates out of a gene takes two steps: its products with the basis's columns are the coefficients,
and the columns times these coefficients are the fit to subtract.

How it works: most columns belong to one level of a label, such as one donor, and are 0 in all other cells. A cell
therefore stores only the columns that all cells share, and those of its own level. In a vector of coefficients the
shared columns come first, then those of level 0, those of level 1, and so on. The kernels that read sparse genes go
cell by cell. Those that read dense features go along runs of cells of one level, with vector instructions, and take
the transposed form that `Basis.transposed` returns.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..jit import helper, inlined, kernel, kernel_in_place, signed, unsigned
from ..simd import LANES, load, splat, store, sum_lanes, widen

N_WILD_COUNTS = 4  # the cells of a gene that may be doublets or bursts, and so give it no signal


class Basis(NamedTuple):
    """Orthonormal columns over the cells: first those that all cells share, then some for each level of a label."""

    values: Array  # cells x (the shared columns, and then those of the cell's own level)
    level: Array  # int32: each cell's level
    n_shared: int  # the number of shared columns
    n_levels: int
    rank: int  # the number of columns that are not 0; a small level leaves some of its own unused

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return len(self.level)

    @property
    def n_columns(self) -> int:
        """The number of columns of the whole basis, with those of every level."""
        columns_per_level = int(self.values.shape[1]) - self.n_shared
        return self.n_shared + self.n_levels * columns_per_level

    @property
    def run_bounds(self) -> Array:
        """Where each run of adjacent cells with one level begins, and last where the cells end."""
        return np.flatnonzero(np.diff(self.level, prepend=-1, append=-1))

    def subset_cells(self, cells: Array | slice) -> "Basis":
        """Return the rows of the basis for these cells, in their order."""
        return self._replace(values=self.values[cells], level=self.level[cells])

    def transposed(self, cells: slice) -> "Basis":
        """Return the basis for these cells as the dense kernels take it: `values` is columns x cells, in float32.

        The result's `n_columns`, `subset_cells` and `transposed` must not be used: they expect cells x columns.
        """
        transposed = np.ascontiguousarray(self.values[cells].T, np.float32)
        return self._replace(values=transposed, level=self.level[cells])


@inlined
def add_projection(basis: Basis, cell: int, value: float, coefficients: Array) -> None:
    """Add one cell's part of a gene's coefficients: its value times its row of the basis."""
    n_shared = basis.n_shared
    n_stored = basis.values.shape[1]
    earlier_level_columns = basis.level[cell] * (n_stored - n_shared)
    for column in range(unsigned(n_shared)):
        coefficients[column] += value * basis.values[cell, column]
    for level_column in range(n_shared, n_stored):
        basis_value = basis.values[cell, unsigned(level_column)]
        coefficients[unsigned(earlier_level_columns + level_column)] += value * basis_value


@inlined
def _insert_if_high(highest: Array, value: float) -> None:
    """Put `value` in its place among the falling `highest`, if it beats the last of them, which then drops out."""
    place = len(highest) - 1
    if value <= highest[place]:
        return
    while place > 0 and highest[place - 1] < value:
        highest[place] = highest[place - 1]
        place -= 1
    highest[place] = value


@kernel
def sums_of_squares(start: Array, cell: Array, values: Array, scale: Array, basis: Basis, n_columns: int) -> Array:
    """Return 3 x genes: the sums from which a gene's variance is compared with that of counting alone.

    `start`, `cell` and `values` are the indptr, indices and data of a CSC matrix of counts, cells x genes. `n_columns`
    is `basis.n_columns`, which compiled code cannot read. With y = count * scale[cell], and each gene's four highest y
    lowered to its fifth, the three rows are:

    1. the sum of y^2;
    2. the part of that sum which the basis explains;
    3. the sum of y * scale, which estimates the summed variance of y if the counts are Poisson.
    """
    n_genes = len(start) - 1
    sums = np.zeros((3, n_genes))
    total_squares = sums[0]
    fitted_squares = sums[1]
    poisson_variance = sums[2]

    coefficients = np.empty(n_columns)
    highest = np.empty(N_WILD_COUNTS + 1)  # of one gene's y, in falling order
    for gene in range(n_genes):
        highest.fill(0)
        for entry in range(unsigned(start[gene]), unsigned(start[gene + 1])):
            _insert_if_high(highest, values[entry] * scale[unsigned(cell[entry])])
        ceiling = highest[N_WILD_COUNTS]

        coefficients.fill(0)
        squares = 0.0
        variance = 0.0
        for entry in range(unsigned(start[gene]), unsigned(start[gene + 1])):
            entry_cell = unsigned(cell[entry])
            scaled = min(values[entry] * scale[entry_cell], ceiling)
            squares += scaled * scaled
            variance += scaled * scale[entry_cell]
            add_projection(basis, entry_cell, scaled, coefficients)
        total_squares[gene] = squares
        poisson_variance[gene] = variance
        for coefficient in coefficients:
            fitted_squares[gene] += coefficient * coefficient
    return sums


@helper
def _subtract_columns(
    feature: Array, begin: int, end: int, coefficients: Array, columns: Array, first_column: int
) -> None:
    """Subtract `coefficients[k] * columns[first_column + k]`, for every k, from `feature[begin:end]`."""
    n_cells = columns.shape[1]
    step = 2 * LANES  # two vectors at a time, so that neither has to wait for its last subtraction
    vectors_end = begin + (end - begin) // step * step
    for cell in range(begin, vectors_end, step):
        lower = load(feature, cell)
        upper = load(feature, cell + LANES)
        for k in range(len(coefficients)):
            offset = (first_column + k) * n_cells + cell
            lower = lower - load(columns, offset) * coefficients[k]
            upper = upper - load(columns, offset + LANES) * coefficients[k]
        store(feature, cell, lower)
        store(feature, cell + LANES, upper)

    for k in range(len(coefficients)):
        for cell in range(unsigned(vectors_end), unsigned(end)):
            feature[cell] -= coefficients[k] * columns[first_column + k, cell]


@helper
def subtract_fit(feature: Array, coefficients: Array, transposed: Basis, run_bounds: Array) -> None:
    """Subtract the basis times `coefficients` from a dense feature, in place.

    `transposed` comes from `Basis.transposed`, and `run_bounds` is its own. Long runs are fastest.
    """
    n_shared = transposed.n_shared
    columns_per_level = len(transposed.values) - n_shared
    _subtract_columns(feature, signed(0), len(feature), coefficients[:n_shared], transposed.values, signed(0))
    if columns_per_level == 0:
        return
    for run in range(len(run_bounds) - 1):
        begin = run_bounds[run]
        end = run_bounds[run + 1]
        first_of_level = n_shared + transposed.level[begin] * columns_per_level
        level_coefficients = coefficients[first_of_level : first_of_level + columns_per_level]
        _subtract_columns(feature, begin, end, level_coefficients, transposed.values, n_shared)


@helper
def _project_square(feature: Array, column: Array, begin: int, end: int) -> float:
    """Return the sum of feature^2 * column over the cells begin..end - 1. Products are float32, and sums float64."""
    vectors_end = begin + (end - begin) // LANES * LANES
    sums = splat(0.0)
    for cell in range(begin, vectors_end, LANES):
        values = load(feature, cell)
        sums = sums + widen(values * values * load(column, cell))
    projection = sum_lanes(sums)
    for cell in range(unsigned(vectors_end), unsigned(end)):
        projection += feature[cell] * feature[cell] * column[cell]
    return projection


@kernel_in_place
def add_projected_squares(features: Array, transposed: Basis, run_bounds: Array, out: Array) -> None:
    """Add the coefficients of each feature's square to `out`, which is features x columns of the basis.

    `features` is features x cells, in float32, and `transposed` comes from `Basis.transposed` for the same cells.
    `run_bounds` is its property, which compiled code cannot read.
    """
    n_features, n_cells = features.shape
    n_shared = transposed.n_shared
    columns_per_level = len(transposed.values) - n_shared
    for row in range(n_features):
        for column in range(n_shared):
            out[row, column] += _project_square(features[row], transposed.values[column], signed(0), n_cells)
        for run in range(len(run_bounds) - 1):
            begin = run_bounds[run]
            end = run_bounds[run + 1]
            first_of_level = n_shared + transposed.level[begin] * columns_per_level
            for column in range(columns_per_level):
                projection = _project_square(features[row], transposed.values[n_shared + column], begin, end)
                out[row, first_of_level + column] += projection
