"""Turn the units' sums into a difference between the conditions, and tell how noisy that difference is.

For one term, unit u has the sum S_u over n_u effective cells, and so the mean product y_u = S_u / n_u. The difference
between the conditions is the coefficient of x in the weighted least-squares fit

    y_u = an intercept for the unit's block + difference * x_u,

where x_u is 1 for a case and 0 for a reference, and the weights w_u are those of `sample_weights`. Every such fit is
linear in the sums, so one vector of coefficients over the units serves all pairs of genes at once.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .design import Design, sample_weights
from .unit_terms import UnitTerms

_LEAST_CELLS = 1e-9  # keeps a unit whose covariates use up all its cells from dividing by 0
_LEAST_VARIANCE = 1e-6


class Weighing:
    """The weighted least-squares fit over a design's units. `is_case` is always a labelling of those units."""

    def __init__(self, terms: UnitTerms, design: Design) -> None:
        """Give each unit its weight, which is the same under every labelling."""
        self.effective_cells = np.maximum(terms.effective_cells, _LEAST_CELLS)
        self.weights = sample_weights(self.effective_cells)
        self.block = design.block

    def centred_labels(self, is_case: Array) -> Array:
        """Return x, less its weighted mean in each block. Below, x stands for these centred labels."""
        return self._centred(is_case.astype(float))

    def information(self, is_case: Array) -> float:
        """Return sum(w x^2). If each y_u has the variance s^2 / w_u, the difference has s^2 over this."""
        return float(self.centred_labels(is_case) ** 2 @ self.weights)

    def difference_coefficients(self, is_case: Array) -> Array:
        """Return what multiplies each unit's sum to estimate case minus reference: c = w x / sum(w x^2) / n."""
        labels = self.centred_labels(is_case)
        return np.asarray(labels * self.weights / (labels**2 @ self.weights) / self.effective_cells)

    def mean_coefficients(self, is_on_side: Array) -> Array:
        """Return what multiplies each unit's sum to give the weighted mean of y over the marked units."""
        side_weights = np.where(is_on_side, self.weights, 0)
        return np.asarray(side_weights / self.weights[is_on_side].sum() / self.effective_cells)

    def sampling_variance(self, coefficients: Array) -> float:
        """Return the variance of sum(c S) if the cells' products are independent with variance 1: sum(c^2 n)."""
        return float(coefficients**2 @ self.effective_cells)

    def block_residuals(self) -> Array:
        """Return the units x units matrix that turns the sums into each y_u less the mean of its block."""
        return self._centred(np.diag(1 / self.effective_cells))

    def fit_residuals(self, is_case: Array) -> Array:
        """Return the units x units matrix that turns the sums into the residuals of the whole fit."""
        to_fitted = np.outer(self.centred_labels(is_case), self.difference_coefficients(is_case))
        return np.asarray(self.block_residuals() - to_fitted)

    def sum_of_squares(self, to_residuals: Array, sums: Array) -> Array:
        """Return sum(w residual^2) for each term. `to_residuals` is units x units, and `sums` has the units first."""
        squares = np.zeros(sums.shape[1:])
        for coefficients, weight in zip(to_residuals, self.weights, strict=True):  # one unit at a time saves memory
            squares += weight * combine_units(coefficients, sums) ** 2
        return squares

    def expected_sum_of_squares(self, to_residuals: Array) -> float:
        """Return what `sum_of_squares` would be on average, were there only the noise of products with variance 1."""
        return float(self.weights @ to_residuals**2 @ self.effective_cells)

    def _centred(self, values: Array) -> Array:
        """Return values that have the units first, less their weighted mean in each unit's block."""
        is_member = self.block == np.unique(self.block)[:, None]  # blocks x units
        share_in_block = np.where(is_member, self.weights, 0) / (is_member @ self.weights)[:, None]
        block_means = share_in_block @ values
        return np.asarray(values - is_member.T @ block_means)


def combine_units(coefficients: Array, sums: Array, dtype: type = float) -> Array:
    """Return sum(c S) over the units, which are the first axis of `sums`.

    It is computed in float32 whatever the `dtype` of the result, since a float64 copy of all the sums would be large.
    """
    return np.asarray(np.tensordot(coefficients.astype(np.float32), sums, 1), dtype)


class SideNoise(NamedTuple):
    """How much one condition's products vary from cell to cell."""

    n_cells: float  # effective
    variance: Array  # channels x pairs: the mean square of a cell's product

    def variance_of_mean(self) -> Array:
        """Return the sampling variance of the condition's mean product, as channels x pairs."""
        return self.variance / self.n_cells


def noise_by_side(terms: UnitTerms, design: Design) -> tuple[SideNoise, SideNoise]:
    """Return the noise of the case and of the reference, under the real labelling."""
    case = _side_noise(terms.case_squares, terms.effective_cells[design.is_case])
    reference = _side_noise(terms.reference_squares, terms.effective_cells[~design.is_case])
    return case, reference


def _side_noise(squares: Array, unit_cells: Array) -> SideNoise:
    """Return one condition's noise, from its summed squared products and its units' effective cells."""
    n_cells = np.maximum(unit_cells.sum(), _LEAST_CELLS)
    return SideNoise(n_cells, np.maximum(squares.astype(float) / n_cells, _LEAST_VARIANCE))


def pooled_variance(terms: UnitTerms) -> Array:
    """Return the mean square of a cell's product over both conditions, as channels x pairs. It ignores the labels."""
    n_cells = np.float32(terms.effective_cells.sum())
    return np.asarray(np.maximum((terms.case_squares + terms.reference_squares) / n_cells, _LEAST_VARIANCE))


def cautious_variance(terms: UnitTerms, design: Design) -> Array:
    """Return the variance of a cell's product that the real difference is judged by, as channels x pairs.

    The smaller condition brings most of a difference's noise, so for variances v in n cells this is
    (v1 / n1 + v2 / n2) / (1 / n1 + 1 / n2), or the pooled variance if that is larger.
    """
    case, reference = noise_by_side(terms, design)
    variance_of_difference = case.variance_of_mean() + reference.variance_of_mean()
    variance = variance_of_difference / (1 / case.n_cells + 1 / reference.n_cells)
    return np.asarray(np.maximum(pooled_variance(terms), variance))


def noise_imbalance(terms: UnitTerms, design: Design) -> Array:
    """Return the squared correlation of the conditions' difference with their pooled mean, as channels x pairs.

    For variances v in n cells it is (v1 - v2)^2 / (v1 / n1 + v2 / n2) / (v1 n1 + v2 n2), so 0 if both vary alike.
    """
    case, reference = noise_by_side(terms, design)
    variance_of_difference = case.variance_of_mean() + reference.variance_of_mean()
    variance_of_total = case.variance * case.n_cells + reference.variance * reference.n_cells
    return np.asarray((case.variance - reference.variance) ** 2 / variance_of_difference / variance_of_total)
