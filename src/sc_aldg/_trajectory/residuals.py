"""How far each cell's counts are from their means, with and without the cell's own errors of size and time.

For a count y with the mean m and the dispersion phi:

    residual    t = (y - m) / (1 + phi m)
    information i = m / (1 + phi m), which is the variance of t

If two genes' true log rates have the covariance s, the product of their residuals has the mean s * i_a * i_b.

A wrong size moves all of a cell's genes alike, and a wrong time moves each by the slope of its mean. Either ties
unrelated genes together. So each cell's residuals are also **corrected**: both directions are taken out of them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array
from .means import GeneMeans, MeanModel, expected_counts

_LEAST_MEAN = 1e-6  # keeps the products of four small numbers inside single precision


class BinModel(NamedTuple):
    """The rows of a `MeanModel` for the cells of one bin, in single precision."""

    design: sparse.csr_matrix
    time_slopes: sparse.csr_matrix
    log_size: Array

    @classmethod
    def of(cls, model: MeanModel, cells: slice) -> "BinModel":
        """Return the model of these cells."""
        parts = model.design[cells], model.time_slopes[cells], model.log_size[cells]
        return cls(*(part.astype(np.float32) for part in parts))


class Residuals(NamedTuple):
    """Some genes in the cells of one bin. All are cells x genes."""

    values: Array
    information: Array
    slope: Array  # of log(mean) along the rank of time

    @property
    def summed_squares(self) -> Array:
        """By gene, the sum of its squared residuals, or half of what is expected if that is more."""
        # Without the floor, two genes with no counts in these cells would have a correlation of 1
        return np.asarray(np.maximum(np.square(self.values).sum(axis=0), self.information.sum(axis=0) / 2))


class CellErrors(NamedTuple):
    """What all genes together say of the size and the time of each cell of one bin. All are cells x 1."""

    size_information: Array  # sum(i)
    mean_slope: Array  # sum(i x slope) / sum(i); a time's error is measured on the slopes less this
    time_information: Array  # sum(i x centred slope^2)
    size_error: Array  # in log size
    time_error: Array  # in rank


class Corrected(NamedTuple):
    """Residuals without the cells' errors. All are cells x genes.

    Taking a direction out of independent genes lowers their product. Two genes' `along_size` multiplied, plus the same
    of `along_time`, is what that took, and is added back.
    """

    values: Array
    along_size: Array
    along_time: Array


def residuals_of(counts: sparse.csr_matrix, model: BinModel, means: GeneMeans) -> Residuals:
    """Return the residuals of one bin's `counts`, which are cells x the genes of `means`."""
    coefficients = means.coefficients.astype(np.float32)
    mean = np.maximum(expected_counts(model.design, model.log_size, coefficients), _LEAST_MEAN)
    scale = 1 / (1 + means.dispersion.astype(np.float32) * mean)
    return Residuals((counts.toarray() - mean) * scale, mean * scale, model.time_slopes @ coefficients)


def measure_errors(blocks: list[tuple[sparse.csr_matrix, GeneMeans]], model: BinModel) -> CellErrors:
    """Return the errors of one bin's cells, by weighted least squares over all blocks of (counts, means)."""
    n_cells = len(model.log_size)
    information, slopes, squared_slopes, residuals, residuals_by_slope = np.zeros((5, n_cells, 1))
    for counts, means in blocks:
        block = residuals_of(counts, model, means)
        weighted_slope = block.information * block.slope
        information += _row_sums(block.information)
        slopes += _row_sums(weighted_slope)
        squared_slopes += _row_sums(weighted_slope * block.slope)
        residuals += _row_sums(block.values)
        residuals_by_slope += _row_sums(block.values * block.slope)

    mean_slope = slopes / information
    # The floor matters only where no mean moves, and there a wrong time does no harm
    time_information = np.maximum(squared_slopes - mean_slope * slopes, 1e-6 * information)
    time_error = (residuals_by_slope - mean_slope * residuals) / time_information
    errors = information, mean_slope, time_information, residuals / information, time_error
    return CellErrors(*(column.astype(np.float32) for column in errors))


def correct(residuals: Residuals, errors: CellErrors) -> Corrected:
    """Return the residuals less what the cells' errors explain. The genes must be among those that gave the errors."""
    by_time = residuals.information * (residuals.slope - errors.mean_slope)
    return Corrected(
        values=residuals.values - residuals.information * errors.size_error - by_time * errors.time_error,
        along_size=residuals.information / np.sqrt(errors.size_information),
        along_time=by_time / np.sqrt(errors.time_information),
    )


def _row_sums(values: Array) -> Array:
    """Return cells x 1: the sums over the genes, in double precision."""
    return np.asarray(values.sum(axis=1, keepdims=True, dtype=float))
