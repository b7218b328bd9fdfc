"""Which genes can have edges. One whose counts vary no more than counting makes them can show no dependence."""

import numpy as np
from scipy import sparse

from .._kernels.counts.basis import sums_of_squares
from .._typing import Array
from .adjustment import Adjustment

LEAST_SIGNAL = 0.02
ENOUGH_DETECTED = 30


def excess_variance(counts: sparse.csc_matrix, size: Array | None, adjustment: Adjustment) -> Array:
    """The share of each gene's adjusted variance that counting does not explain. By chance it can be negative."""
    scale = adjustment.weights / (1 if size is None else size)
    columns = (
        counts.indptr.astype(np.int64),
        counts.indices.astype(np.int32, copy=False),
        np.asarray(counts.data, float),
    )
    squares, fitted, poisson = sums_of_squares(*columns, scale, adjustment.basis, adjustment.basis.n_columns)
    left = squares - fitted
    varies = (left > 1e-9 * squares) & (adjustment.freedom > 0)
    counting = poisson * adjustment.freedom / counts.shape[0]
    return np.where(varies, 1 - counting / np.where(varies, left, 1), 0)


def signal_of(excess: Array, detected: Array) -> Array:
    share = np.clip(excess.astype(np.float32).astype(float), LEAST_SIGNAL, 1)  # its last bits follow the genes' order
    return np.asarray(share * np.minimum(detected / ENOUGH_DETECTED, 1) ** 2)
