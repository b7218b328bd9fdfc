"""What differs between conditions that were not matched."""

import numpy as np
from scipy import sparse

from ..._typing import Array


def shifted_genes(values: sparse.csc_matrix, is_case: Array) -> Array:
    """For values with no counts: the genes whose means differ clearly, and by over a quarter of their sd."""
    sides = [values[side].astype(float) for side in (is_case, ~is_case)]
    means, squares = (np.array([np.ravel(side.power(power).mean(axis=0)) for side in sides]) for power in (1, 2))
    variances, gap = np.maximum(squares - means**2, 0), np.abs(means[0] - means[1])
    error = np.sqrt(variances.mean(axis=0) * (1 / is_case.sum() + 1 / (~is_case).sum()))
    rounding = 1e-6 * np.abs(means[0])  # or a constant gene would differ
    return np.flatnonzero(gap > np.max([4 * error, 0.25 * np.sqrt(variances.mean(axis=0)), rounding], axis=0))
