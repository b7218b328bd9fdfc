"""What the network adjusts for: a weight for each cell, and an orthonormal basis of the weighted covariates.

The size and each numeric covariate enter as a spline. Each level of a label, such as a donor, has its own mean and its
own trend in log size. A level's columns are 0 in all other cells, so `Basis` stores them once for all levels, and a
hundred donors cost no more than one.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._kernels.counts.basis import Basis
from .._strata import is_numeric, make_strata, members
from .._typing import Array

FEWEST_FREE_CELLS = 5  # degrees of freedom that the covariates must leave for a test
SLOPE_CELLS = 20  # a level of a label gets its own slope in log size from this many cells
CURVE_CELLS = 200  # and its own curvature from this many
_MOST_SPLINE_COLUMNS = 12
_COLUMNS_PER_LEVEL = 3  # mean, slope and curvature
_NEGLIGIBLE = 1e-7  # of a column's length; a direction that is shorter is rounding error


class Adjustment(NamedTuple):
    """To adjust a gene, multiply it by `weights` and subtract its projection on `basis`."""

    weights: Array  # by cell
    basis: Basis

    @classmethod
    def for_cells(cls, n_cells: int, size: Array | None = None, covariates: pd.DataFrame | None = None) -> "Adjustment":
        """Return the adjustment for the cells' size and covariates. It has no interactions between covariates."""
        weights = np.ones(n_cells)
        shared_columns = [np.ones((n_cells, 1))]
        if size is not None:
            weights = size_weights(size)
            shared_columns.append(spline(np.log(size)))

        label_bases = []
        for column in _columns(covariates):
            if is_numeric(column):
                amounts = column.to_numpy(float)
                shared_columns.append(spline(np.log(amounts) if amounts.min() > 0 else amounts))
            else:
                level, _ = pd.factorize(column)
                label_bases.append(_label_basis(level, size, weights))

        design = np.hstack(shared_columns) * weights[:, None]
        return cls(weights, _joined_basis(design, label_bases))

    @property
    def freedom(self) -> int:
        """The degrees of freedom that the covariates leave."""
        return self.basis.n_cells - self.basis.rank

    def residuals(self, weighted: Array) -> Array:
        """Return dense, weighted cells x genes less their fit on the basis, in the same type of float."""
        shared = self.basis.values[:, : self.basis.n_shared].astype(weighted.dtype)
        residuals = weighted - shared @ (shared.T @ weighted)
        if self.basis.n_columns > self.basis.n_shared:
            level_columns = _level_columns(self.basis).astype(weighted.dtype)
            residuals -= level_columns @ (level_columns.T @ weighted)
        return np.asarray(residuals)

    def fitted_products(self, weighted: sparse.csc_matrix) -> Array:
        """Return genes x genes: the summed products of the genes' fits on the basis, from weighted cells x genes."""
        on_shared = weighted.T @ self.basis.values[:, : self.basis.n_shared]
        on_levels = (weighted.T @ _level_columns(self.basis)).toarray()
        return np.asarray(on_shared @ on_shared.T + on_levels @ on_levels.T)

    def by_level(self) -> tuple["Adjustment", Array]:
        """Return the adjustment with each level's cells side by side, and each cell's place in that order.

        Features are made fastest in that order.
        """
        order = np.argsort(self.basis.level, kind="stable")
        place = np.argsort(order).astype(np.int32)
        return Adjustment(self.weights[order], self.basis.subset_cells(order)), place


def most_columns(covariates: pd.DataFrame | None) -> int:
    """Return the most columns that one cell can have in the basis, for estimates of cost."""
    columns = _columns(covariates)
    labels = [pd.factorize(column)[0] for column in columns if not is_numeric(column)]
    n_splines = 1 + len(columns) - len(labels)  # the size's, and one for each numeric column
    if not labels:
        return _MOST_SPLINE_COLUMNS * n_splines

    # A cell has the columns of one level of the finest label, and of all levels of any label that crosses that
    *coarser_labels, finest = sorted(labels, key=np.max)
    n_levels = 1
    for label in coarser_labels:
        crosses_finest = make_strata(label.astype(str), finest.astype(str)).max() > finest.max()
        if crosses_finest:
            n_levels += int(label.max()) + 1
    return _MOST_SPLINE_COLUMNS * n_splines + _COLUMNS_PER_LEVEL * n_levels


def size_weights(size: Array) -> Array:
    """Return each cell's weight. A small cell's values are mostly noise; past the typical size, counts add less."""
    return np.asarray(size / (size + np.median(size)))


def spline(values: Array) -> Array:
    """Return cells x cubic B-splines, with knots at quantiles: about n^(1/4) + 1 columns, from 4 to 12."""
    from scipy.interpolate import BSpline

    is_constant = np.ptp(values) <= 1e-6 * np.abs(values).max()
    if is_constant:
        return np.zeros((len(values), 0))
    n_columns = int(np.clip(round(len(values) ** 0.25) + 1, 4, _MOST_SPLINE_COLUMNS))
    knots = np.unique(np.quantile(values, np.linspace(0, 1, n_columns - 2)))
    return np.asarray(BSpline.design_matrix(values, np.pad(knots, 3, "edge"), 3).toarray())


def _columns(covariates: pd.DataFrame | None) -> list[pd.Series]:
    """Return the columns of a table that may be absent."""
    return [] if covariates is None else [column for _, column in covariates.items()]


def _label_basis(level: Array, size: Array | None, weights: Array) -> Basis:
    """Return the basis of one label: each level's mean and, as far as its cells allow, its trend in log size."""
    values = np.zeros((len(level), _COLUMNS_PER_LEVEL))
    rank = 0
    for cells in members(level):
        log_size = np.zeros(len(cells)) if size is None else np.log(size[cells])
        if size is None or len(cells) < SLOPE_CELLS:
            degree = 0
        elif len(cells) < CURVE_CELLS:
            degree = 1
        else:
            degree = 2
        design = np.vander(log_size - log_size.mean(), degree + 1) * weights[cells, None]
        vectors = _orthonormal(design, scale=float(np.linalg.norm(weights[cells])))
        values[cells, : vectors.shape[1]] = vectors
        rank += vectors.shape[1]
    is_used = values.any(axis=0)
    return Basis(values[:, is_used], level.astype(np.int32), n_shared=0, n_levels=int(level.max()) + 1, rank=rank)


def _joined_basis(design: Array, label_bases: list[Basis]) -> Basis:
    """Return one basis for the columns of `design` and all labels.

    The largest label keeps its levels' own columns. What everything else adds to those becomes the shared columns.
    """
    n_cells = len(design)
    no_label = Basis(np.zeros((n_cells, 0)), np.zeros(n_cells, np.int32), n_shared=0, n_levels=1, rank=0)
    *smaller_labels, largest = sorted([no_label, *label_bases], key=lambda basis: basis.rank)
    level_columns = _level_columns(largest)

    remainders = [design - level_columns @ (level_columns.T @ design)]
    remainders += [_remainder(_level_columns(label), level_columns) for label in smaller_labels]
    shared = _orthonormal(np.hstack(remainders), scale=float(np.linalg.norm(design[:, 0])))

    n_shared = shared.shape[1]
    values = np.ascontiguousarray(np.hstack([shared, largest.values]))
    return largest._replace(values=values, n_shared=n_shared, rank=largest.rank + n_shared)


def _remainder(columns: sparse.csr_matrix, taken_out: sparse.csr_matrix) -> Array:
    """Return the residuals of `columns` on `taken_out`, times sqrt(cells). Both have orthonormal columns.

    Columns with no residual are dropped, as a donor's are once those of its samples are taken out.
    """
    left = (columns - taken_out @ (taken_out.T @ columns)).tocsc()
    is_left = np.ravel(left.power(2).sum(axis=0)) > _NEGLIGIBLE**2
    return np.asarray(left[:, is_left].toarray() * np.sqrt(taken_out.shape[0]))


def _level_columns(basis: Basis) -> sparse.csr_matrix:
    """Return cells x the columns of all levels of a basis, written out."""
    values = basis.values[:, basis.n_shared :]
    n_cells, width = values.shape
    columns = basis.level[:, None] * width + np.arange(width)
    cell_starts = np.arange(n_cells + 1) * width
    return sparse.csr_matrix((values.ravel(), columns.ravel(), cell_starts), (n_cells, basis.n_levels * width))


def _orthonormal(design: Array, scale: float) -> Array:
    """Return orthonormal columns that span `design`, but for directions that are negligible beside `scale`."""
    vectors, lengths, _ = np.linalg.svd(design, full_matrices=False)
    return np.asarray(vectors[:, lengths > _NEGLIGIBLE * scale])
