"""Learn an unknown transform, such as a square root or arcsinh, from the values that it made of normalised counts.

Inside a cell, the distinct values are one increasing function of 1, 2, 3 and so on counts. Call g the logarithm of the
normalised count behind a value. If a cell's smallest value v1 stands for one count and its value v for k counts, then

    g(v) - g(v1) = log k.

The first few k are known from the order of the cell's commonest values. Cells differ in depth, so together they pin g
down as a smooth curve. That curve then tells the k of somewhat larger values, which extend it, and so on.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array

_SAME_VALUE = 1e-4  # relative; values that differ by less are one, apart from rounding
_FEWEST_VALUES = 10  # non-zero ones in the typical cell, under which ties say nothing
_ONES_SHARE = 0.2  # the least share of a cell's non-zero values that single counts make up
_MOST_CELLS = 0.8  # as a share; those that must have that many
_SURE_TIES = 3  # a value that this many genes share is unlikely to follow a gap in the counts
_FEWEST_POINTS = 20  # values of known count, to fit a curve to
_REACH = (6, 9, 14, 20, 30, 45, 70, 100, 150, 300)  # the largest count that each round tries to read
_LARGEST_MISFIT = 0.2  # in counts, at which a value is still read as the nearest whole count
_DEGREE = 5  # so that the slope and curvature at the ends are good enough to go on from
_MOST_PIECES = 20  # of the spline
_SMOOTHING = 1e-5  # slight, since the values are exact; it settles only what they leave open
_TABLE_POINTS = 8192


class Curve(NamedTuple):
    """A transform, as a table. The normalised counts are known up to one factor, which no cell's counts depend on."""

    log_values: Array  # increasing
    log_linear: Array  # the logarithm of the normalised count that gave each value

    def undo(self, values: Array) -> Array:
        """Return the normalised counts behind positive values."""
        return np.asarray(np.exp(np.interp(np.log(values), self.log_values, self.log_linear)))


class _Levels(NamedTuple):
    """One item for each distinct non-zero value of each cell, cell by cell and in increasing order."""

    value: Array
    smallest: Array  # the smallest value of its cell
    rank: Array  # in its cell, from 1
    n_genes: Array  # that have it in its cell
    cell: Array


def came_from_counts(values: sparse.csr_matrix) -> bool:
    """Return whether positive values plainly came from counts: in most cells, many genes share the smallest value."""
    n_values = np.diff(values.indptr)
    if not values.nnz or values.data.min() <= 0 or np.median(n_values) < _FEWEST_VALUES:
        return False
    levels = _levels(values)
    is_smallest = levels.rank == 1
    ones_share = levels.n_genes[is_smallest] / n_values[levels.cell[is_smallest]]
    return bool((ones_share >= _ONES_SHARE).mean() >= _MOST_CELLS)


def fit_curve(values: sparse.csr_matrix) -> Curve | None:
    """Return the transform that best explains positive cells x genes values, or None if they give too little to fit.

    The caller must still check that undoing it gives whole counts.
    """
    levels = _levels(values)
    count = levels.rank.astype(float)
    is_known = (levels.rank > 1) & _follows_no_gap(levels)
    curve = _fit_table(levels, count, is_known)
    if curve is None:
        return None
    for reach in _REACH:
        estimate = curve.undo(levels.value) / curve.undo(levels.smallest)
        count = np.rint(estimate)
        is_known = (count > 1) & (count <= reach) & (np.abs(estimate - count) < _LARGEST_MISFIT)
        longer_curve = _fit_table(levels, count, is_known)
        if longer_curve is None:
            break
        curve = longer_curve
    return curve


def _levels(values: sparse.csr_matrix) -> _Levels:
    """Return each cell's distinct values."""
    cell = np.repeat(np.arange(values.shape[0]), np.diff(values.indptr))
    ordered = values.data[np.lexsort((values.data, cell))].astype(float)
    begins_cell = np.diff(cell, prepend=-1) > 0
    begins_level = begins_cell | (np.diff(ordered, prepend=0) > _SAME_VALUE * ordered)

    starts = np.flatnonzero(begins_level)
    position = np.arange(len(starts))
    first_of_cell = np.maximum.accumulate(np.where(begins_cell[starts], position, 0))
    return _Levels(
        value=ordered[starts],
        smallest=ordered[starts][first_of_cell],
        rank=position - first_of_cell + 1,
        n_genes=np.diff(starts, append=len(ordered)),
        cell=cell[starts],
    )


def _follows_no_gap(levels: _Levels) -> Array:
    """Return which levels are common, as are all below them in their cell, so that their rank is their count."""
    is_rare = levels.n_genes < _SURE_TIES
    n_rare_so_far = np.cumsum(is_rare)
    first_of_cell = np.arange(len(is_rare)) - levels.rank + 1
    n_rare_in_earlier_cells: Array = (n_rare_so_far - is_rare)[first_of_cell]
    return np.asarray(n_rare_so_far == n_rare_in_earlier_cells)


def _fit_table(levels: _Levels, count: Array, is_known: Array) -> Curve | None:
    """Return the curve through the known levels' counts, extended beyond them; None if no increasing one fits."""
    from scipy.interpolate import BSpline

    if is_known.sum() < _FEWEST_POINTS:
        return None
    log_value = np.log(levels.value[is_known])
    log_smallest = np.log(levels.smallest[is_known])
    low = log_smallest.min()
    high = log_value.max()

    # g is a spline in log(value). Counts that were not normalised have few distinct values, and get few pieces.
    n_pieces = int(np.clip(len(np.unique(log_value)) // 2, 1, _MOST_PIECES))
    spacing = (high - low) / n_pieces * (1 + 1e-9)
    knots = low + spacing * np.arange(-_DEGREE, n_pieces + _DEGREE + 1)
    design = BSpline.design_matrix(log_value, knots, _DEGREE) - BSpline.design_matrix(log_smallest, knots, _DEGREE)
    spline = BSpline(knots, _robust_fit(design.toarray(), np.log(count[is_known])), _DEGREE)

    # Other cells may have values far beyond those that were fitted
    log_values = np.linspace(low - np.log(20), high + np.log(1000), _TABLE_POINTS)
    nearest_fitted = np.clip(log_values, low, high)
    slope = spline(nearest_fitted, 1)
    if slope.min() <= 0:
        return None
    # There dv/dg goes on as a straight line in v, which is exact for a power (bend = 1) and a logarithm (bend = 0)
    distance = log_values - nearest_fitted
    bend = np.maximum(1 - spline(nearest_fitted, 2) / slope, 1e-9)
    bend[distance < 0] = np.minimum(bend[distance < 0], 1)  # or the line would reach 0 before v does
    beyond = slope * np.log1p(bend * np.expm1(distance)) / bend
    return Curve(log_values, np.minimum(spline(nearest_fitted) + beyond, 300))


def _robust_fit(design: Array, target: Array) -> Array:
    """Return smooth spline coefficients that fit most rows closely. Rows whose count was misread end with no weight."""
    n_columns = design.shape[1]
    identity = np.eye(n_columns)
    # Where the values leave the curve open, prefer a smooth one, and among those a power, which is a straight line
    roughness = np.vstack([np.diff(identity, 4, axis=0), 0.03 * np.diff(identity, 2, axis=0)])
    penalty = _SMOOTHING * roughness.T @ roughness + 1e-9  # the last fixes the constant that g is free by

    weights = np.ones(len(target))
    for _ in range(6):
        weighted = design.T * weights
        coefficients = np.linalg.lstsq(weighted @ design + penalty, weighted @ target, rcond=None)[0]
        misfit = np.abs(design @ coefficients - target)
        scale = max(3 * float(np.median(misfit)), 1e-4)
        weights = 1 / (1 + (misfit / scale) ** 2) ** 2  # Geman and McClure's
    return np.asarray(coefficients)
