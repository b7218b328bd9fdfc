"""What the network adjusts for, as a weight for each cell and an orthonormal basis."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._kernels.counts.basis import Basis
from .._strata import is_numeric, make_strata, members
from .._typing import Array

FEWEST_FREE_CELLS = 5
SLOPE_CELLS = 20  # a level of a label gets its own slope in log size from this many cells
CURVE_CELLS = 200  # and its own curvature from this many
_MOST_SPLINES, _OWN_COLUMNS = 12, 3
_NOTHING = 1e-7  # of a column's length


class Adjustment(NamedTuple):
    weights: Array
    basis: Basis  # spans the weighted covariates

    @classmethod
    def of(cls, n_cells: int, size: Array | None = None, covariates: pd.DataFrame | None = None) -> "Adjustment":
        """Covariates add rather than cross, so many small donors cost few columns."""
        columns, labels, weights = [np.ones((n_cells, 1))], [], np.ones(n_cells)
        if size is not None:
            columns.append(spline(np.log(size)))
            weights = size_weights(size)
        for _, column in () if covariates is None else covariates.items():
            if is_numeric(column):
                values = column.to_numpy(float)
                columns.append(spline(np.log(values) if values.min() > 0 else values))
            else:
                labels.append(_label_basis(pd.factorize(column)[0], size, weights))
        return cls(weights, _joined(np.hstack(columns) * weights[:, None], labels))

    @property
    def freedom(self) -> int:
        return self.basis.n_cells - self.basis.rank

    def by_level(self) -> tuple["Adjustment", Array]:
        """With each level's cells side by side, where features are made fastest; and each cell's new place."""
        order = np.argsort(self.basis.level, kind="stable")
        return Adjustment(self.weights[order], self.basis.among(order)), np.argsort(order).astype(np.int32)


def most_columns(covariates: pd.DataFrame | None) -> int:
    """That one cell has in the basis. Only a label that crosses the largest one adds columns for each level."""
    columns = [] if covariates is None else [column for _, column in covariates.items()]
    labels = sorted((pd.factorize(column)[0] for column in columns if not is_numeric(column)), key=np.max)
    crossing = [
        each for each in labels[:-1] if make_strata(each.astype(str), labels[-1].astype(str)).max() > labels[-1].max()
    ]
    n_levels = bool(labels) + sum(int(each.max()) + 1 for each in crossing)
    return _MOST_SPLINES * (1 + len(columns) - len(labels)) + _OWN_COLUMNS * n_levels


def size_weights(size: Array) -> Array:
    """A small cell's values are mostly sampling noise; past the typical size, more counts add less and less."""
    return np.asarray(size / (size + np.median(size)))


def spline(values: Array) -> Array:
    """Cubic B-splines with knots at quantiles: about n^(1/4) + 1 columns, from 4 to 12."""
    from scipy.interpolate import BSpline

    if np.ptp(values) <= 1e-6 * np.abs(values).max():
        return np.zeros((len(values), 0))
    n_columns = int(np.clip(round(len(values) ** 0.25) + 1, 4, _MOST_SPLINES))
    knots = np.unique(np.quantile(values, np.linspace(0, 1, n_columns - 2)))
    return np.asarray(BSpline.design_matrix(values, np.pad(knots, 3, "edge"), 3).toarray())


def _label_basis(codes: Array, size: Array | None, weights: Array) -> Basis:
    """Each level's own mean, and as far as its cells allow its own trend in log size."""
    own, rank = np.zeros((len(codes), _OWN_COLUMNS)), 0
    for cells in members(codes):
        degree = 0 if size is None else (len(cells) >= SLOPE_CELLS) + (len(cells) >= CURVE_CELLS)
        along = np.zeros(len(cells)) if size is None else np.log(size[cells])
        design = np.vander(along - along.mean(), degree + 1) * weights[cells, None]
        vectors = _orthonormal(design, float(np.linalg.norm(weights[cells])))
        own[cells, : vectors.shape[1]], rank = vectors, rank + vectors.shape[1]
    return Basis(own[:, own.any(axis=0)], codes.astype(np.int32), 0, int(codes.max()) + 1, rank)


def _joined(design: Array, labels: list[Basis]) -> Basis:
    """The largest label keeps its levels apart. What the rest adds to it becomes the shared columns."""
    no_label = Basis(np.zeros((len(design), 0)), np.zeros(len(design), np.int32), 0, 1, 0)
    *others, largest = sorted([no_label, *labels], key=lambda label: label.rank)
    scale, own = float(np.linalg.norm(design[:, 0])), _own_columns(largest)
    left = np.hstack([design - own @ (own.T @ design), *(_beyond(own, _own_columns(label)) for label in others)])
    shared = _orthonormal(left, scale)
    values = np.ascontiguousarray(np.hstack([shared, largest.values]))
    return largest._replace(values=values, n_shared=shared.shape[1], rank=largest.rank + shared.shape[1])


def _beyond(own: sparse.csr_matrix, other: sparse.csr_matrix) -> Array:
    """What is left of the other's columns, at the length of a column of ones. Donors leave nothing beside samples."""
    left = (other - own @ (own.T @ other)).tocsc()
    return np.asarray(left[:, np.ravel(left.power(2).sum(axis=0)) > _NOTHING**2].toarray() * np.sqrt(own.shape[0]))


def _own_columns(basis: Basis) -> sparse.csr_matrix:
    own = basis.values[:, basis.n_shared :]
    n_cells, width = own.shape
    columns = basis.level[:, None] * width + np.arange(width)
    return sparse.csr_matrix(
        (own.ravel(), columns.ravel(), np.arange(n_cells + 1) * width), (n_cells, basis.n_levels * width)
    )


def _orthonormal(design: Array, scale: float) -> Array:
    vectors, sizes, _ = np.linalg.svd(design, full_matrices=False)
    return np.asarray(vectors[:, sizes > _NOTHING * scale])
