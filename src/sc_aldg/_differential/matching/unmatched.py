"""Find the genes whose edges will look changed because their means were not matched between the conditions.

`values` is cells x genes, transformed in any way, and `is_case` is by cell.
"""

import numpy as np
from scipy import sparse

from ..._typing import Array
from .means import detections_by_side

# A shift in a gene's mean counts only if it exceeds all three of these
_SHIFT_IN_ERRORS = 4  # standard errors, to be clear
_SHIFT_IN_SDS = 0.25  # standard deviations of the gene, to matter
_SHIFT_OF_ROUNDING = 1e-6  # of the mean, or a constant gene would differ

_SURELY_SEEN = 100  # a gene that is expected in this many cells, and seen in none, is not missing by chance


def shifted_genes(values: sparse.csc_matrix, is_case: Array) -> Array:
    """Return the positions of the genes whose means differ between the conditions, clearly and by enough to matter."""
    case_mean, case_variance = _mean_and_variance(values[is_case])
    reference_mean, reference_variance = _mean_and_variance(values[~is_case])
    shift = np.abs(case_mean - reference_mean)
    variance = (case_variance + reference_variance) / 2
    standard_error = np.sqrt(variance * (1 / is_case.sum() + 1 / (~is_case).sum()))

    is_clear = shift > _SHIFT_IN_ERRORS * standard_error
    is_large = shift > _SHIFT_IN_SDS * np.sqrt(variance)
    is_beyond_rounding = shift > _SHIFT_OF_ROUNDING * np.abs(case_mean)
    return np.flatnonzero(is_clear & is_large & is_beyond_rounding)


def _mean_and_variance(values: sparse.csc_matrix) -> tuple[Array, Array]:
    """Return each gene's mean and variance over these cells, in float64."""
    values = values.astype(float)
    mean = np.ravel(values.mean(axis=0))
    mean_square = np.ravel(values.power(2).mean(axis=0))
    return mean, np.maximum(mean_square - mean**2, 0)


def absent_genes(values: sparse.csc_matrix, is_case: Array) -> Array:
    """Return the positions of the genes that are common in one condition and never seen in the other."""
    in_case, in_reference = detections_by_side(values, is_case)
    n_case = is_case.sum()
    n_reference = (~is_case).sum()
    is_never_seen = (in_case == 0) | (in_reference == 0)

    # The cells in which even the smaller condition would show the gene, were it as common there as where it is seen
    detection_rate = np.maximum(in_case / n_case, in_reference / n_reference)
    expected_cells = detection_rate * min(n_case, n_reference)
    return np.flatnonzero(is_never_seen & (expected_cells >= _SURELY_SEEN))
