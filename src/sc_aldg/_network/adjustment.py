"""What the network adjusts for, as a weight for each cell and an orthonormal basis."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._engine.strata import is_numeric, members
from .._typing import Array

FEWEST_FREE_CELLS = 5
SLOPE_CELLS = 20  # a level of a label gets its own slope in log size from this many cells
CURVE_CELLS = 200  # and its own curvature from this many


class Adjustment(NamedTuple):
    weights: Array
    basis: Array  # cells x columns; spans the weighted covariates

    @classmethod
    def of(cls, n_cells: int, size: Array | None = None, covariates: pd.DataFrame | None = None) -> "Adjustment":
        """Covariates add rather than cross, so many small donors cost few columns."""
        columns = [np.ones((n_cells, 1))]
        weights = np.ones(n_cells)
        if size is not None:
            columns.append(spline(np.log(size)))
            weights = size_weights(size)
        for _, column in () if covariates is None else covariates.items():
            if is_numeric(column):
                values = column.to_numpy(float)
                columns.append(spline(np.log(values) if values.min() > 0 else values))
            else:
                columns += _level_columns(pd.factorize(column)[0], size)
        return cls(weights, _orthonormal(np.hstack(columns) * weights[:, None]))

    @property
    def freedom(self) -> int:
        return int(self.basis.shape[0] - self.basis.shape[1])


def size_weights(size: Array) -> Array:
    """A small cell's values are mostly sampling noise; past the typical size, more counts add less and less."""
    return np.asarray(size / (size + np.median(size)))


def spline(values: Array) -> Array:
    """Cubic B-splines with knots at quantiles: about n^(1/4) + 1 columns, from 4 to 12."""
    from scipy.interpolate import BSpline

    if np.ptp(values) <= 1e-6 * np.abs(values).max():
        return np.zeros((len(values), 0))
    n_columns = int(np.clip(round(len(values) ** 0.25) + 1, 4, 12))
    knots = np.unique(np.quantile(values, np.linspace(0, 1, n_columns - 2)))
    return np.asarray(BSpline.design_matrix(values, np.pad(knots, 3, "edge"), 3).toarray())


def _level_columns(codes: Array, size: Array | None) -> list[Array]:
    blocks = []
    for cells in members(codes):
        degree = 0 if size is None else (len(cells) >= SLOPE_CELLS) + (len(cells) >= CURVE_CELLS)
        along = np.zeros(len(cells)) if size is None else np.log(size[cells])
        block = np.zeros((len(codes), degree + 1))
        block[cells] = np.vander(along - along.mean(), degree + 1)
        blocks.append(block)
    return blocks


def _orthonormal(design: Array) -> Array:
    vectors, sizes, _ = np.linalg.svd(design, full_matrices=False)
    return np.ascontiguousarray(vectors[:, sizes > 1e-7 * sizes[0]])
