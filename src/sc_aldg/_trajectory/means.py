"""Fit each gene's expected count in each cell, by Poisson regression on time, size and the covariates.

    log(mean) = log(size) + spline(rank of time) + slope x log(size) + covariates

Two genes whose means move together are not tied, so whatever this fit misses could pass for a tie.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.adjustment import spline
from .._run.runner import checkpoint
from .._strata import is_numeric
from .._typing import Array

_FEWEST_TIME_COLUMNS = 8
_MOST_TIME_COLUMNS = 40
_PENALTY = 0.05  # worth a twentieth of a count: it keeps the fit finite where a gene is off, and little else
_MOST_STEPS = 40
_LONGEST_STEP = 2.0  # in log(mean); from a poor start, Newton's method would overshoot
_CONVERGED = 0.01  # about twice the log-likelihood that a further step would gain
_MOST_VALUES = 1_000_000  # of one array of genes by cells, or by pairs of columns, that is fitted at once


class MeanModel(NamedTuple):
    """What the means of one group's genes may depend on. The rows are its cells, in the order of time."""

    design: sparse.csr_matrix  # cells x columns, with the spline in time first
    time_slopes: sparse.csr_matrix  # cells x columns: the derivative of each by the rank of time
    log_size: Array
    n_time_columns: int

    @classmethod
    def for_cells(cls, rank: Array, size: Array, covariates: pd.DataFrame) -> "MeanModel":
        """Return the model for cells with these ranks of time, sizes and covariates."""
        from scipy.interpolate import BSpline

        # With more cells a smaller misfit stands out, so the spline must bend more
        n_time_columns = int(np.clip(round(len(rank) ** (1 / 3)), _FEWEST_TIME_COLUMNS, _MOST_TIME_COLUMNS))
        knots = np.pad(np.linspace(0, 1, n_time_columns - 2), 3, "edge")
        time_spline = BSpline(knots, np.eye(n_time_columns), 3)
        log_size = np.log(size / np.median(size))

        columns = [sparse.csr_matrix(time_spline(rank)), sparse.csr_matrix(log_size[:, None])]
        for _, covariate in covariates.items():
            if is_numeric(covariate):
                columns.append(sparse.csr_matrix(spline(covariate.to_numpy(float))))
            else:
                level, _ = pd.factorize(covariate)
                columns.append(sparse.csr_matrix((np.ones(len(level)), (np.arange(len(level)), level))))
        design = sparse.hstack(columns, "csr")
        time_slopes = sparse.csr_matrix(time_spline.derivative()(rank))
        time_slopes.resize(design.shape)  # the other columns do not depend on time
        return cls(design, time_slopes, log_size, n_time_columns)

    @property
    def genes_per_fit(self) -> int:
        """How many genes `fit_means` should be given at once."""
        n_cells, n_columns = self.design.shape
        return max(_MOST_VALUES // max(n_cells, n_columns**2), 16)


class GeneMeans(NamedTuple):
    """The fitted means of some genes."""

    coefficients: Array  # columns of the design x genes
    dispersion: Array  # by gene: variance = mean + dispersion x mean^2

    def of_genes(self, genes: Array) -> "GeneMeans":
        """Return the same for the genes at these positions."""
        return GeneMeans(self.coefficients[:, genes], self.dispersion[genes])


def column_products(model: MeanModel) -> sparse.csr_matrix:
    """Return pairs of the design's columns x cells: their products, in the order of `np.triu_indices`."""
    by_column = model.design.T.tocsr()
    products = []
    for column in range(by_column.shape[0]):
        products.append(by_column[column:] @ sparse.diags(by_column[column].toarray().ravel()))
    return sparse.vstack(products, "csr")


def fit_means(counts: sparse.csc_matrix, model: MeanModel, products: sparse.csr_matrix) -> GeneMeans:
    """Return the fit of each gene of `counts` (cells x genes), by Newton's method. `products` is `column_products`."""
    observed = counts.toarray(order="C").astype(float)
    n_columns = model.design.shape[1]
    penalty = _penalty_matrix(model)
    products = products.tocsc()  # so that a product with it goes through the cells once, in order
    rows, columns = np.triu_indices(n_columns)
    observed_sums = model.design.T @ observed

    # Start from a mean that follows the size alone. The spline's columns add up to 1.
    coefficients = np.zeros((n_columns, observed.shape[1]))
    coefficients[: model.n_time_columns] = np.log((observed.sum(axis=0) + 0.1) / np.exp(model.log_size).sum())

    unfinished = np.arange(observed.shape[1])
    for _ in range(_MOST_STEPS):
        checkpoint()
        current = coefficients[:, unfinished]
        mean = expected_counts(model.design, model.log_size, current)
        gradient = (observed_sums[:, unfinished] - model.design.T @ mean - penalty @ current).T  # genes x columns
        curvature = np.empty((len(unfinished), n_columns, n_columns))
        curvature[:, rows, columns] = curvature[:, columns, rows] = (products @ mean).T
        step = np.linalg.solve(curvature + penalty, gradient[:, :, None])[:, :, 0]

        shortening = np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        coefficients[:, unfinished] += (step / shortening).T
        unfinished = unfinished[(gradient * step).sum(axis=1) > _CONVERGED]
        if not len(unfinished):
            break

    mean = expected_counts(model.design, model.log_size, coefficients)
    beyond_counting = (np.square(observed - mean) - mean).sum(axis=0)
    return GeneMeans(coefficients, dispersion=np.maximum(beyond_counting / np.square(mean).sum(axis=0), 0))


def expected_counts(design: sparse.csr_matrix, log_size: Array, coefficients: Array) -> Array:
    """Return cells x genes: the means under these coefficients, for some rows of a model."""
    log_mean = design @ coefficients
    log_mean += log_size[:, None]
    return np.asarray(np.exp(log_mean, out=log_mean))


def _penalty_matrix(model: MeanModel) -> Array:
    """Return columns x columns: a penalty on the steps between the spline's coefficients, and on all the others."""
    penalty = np.eye(model.design.shape[1])
    steps = np.diff(np.eye(model.n_time_columns), axis=0)
    penalty[: model.n_time_columns, : model.n_time_columns] = steps.T @ steps
    return _PENALTY * penalty
