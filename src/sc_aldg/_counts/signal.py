"""Which genes can have edges: those whose counts vary by more than counting (Poisson) noise."""

import numpy as np
from scipy import sparse

from .._kernels.counts.basis import sums_of_squares
from .._typing import Array
from .adjustment import Adjustment

LEAST_SIGNAL = 0.02
ENOUGH_DETECTED = 30  # cells; the signal of a rarer gene is lowered


def excess_variance(counts: sparse.csc_matrix, size: Array | None, adjustment: Adjustment) -> Array:
    """Return the share of each gene's adjusted variance that counting does not explain.

    The variance is that of weight x count / size. A gene's four highest such values are first lowered to its fifth,
    so that a few wild counts do not pass for signal. By chance the share can be negative.
    """
    n_cells = counts.shape[0]
    scale = adjustment.weights if size is None else adjustment.weights / size
    # A Poisson count's variance is its mean, so counting adds the sum of count x scale^2
    squares, fitted_squares, poisson_squares = sums_of_squares(
        counts.indptr.astype(np.int64),
        counts.indices.astype(np.int32, copy=False),
        np.asarray(counts.data, float),
        scale,
        adjustment.basis,
        adjustment.basis.n_columns,
    )
    residual_squares = squares - fitted_squares
    counting_squares = poisson_squares * adjustment.freedom / n_cells  # the covariates take their part of it too
    is_varying = (residual_squares > 1e-9 * squares) & (adjustment.freedom > 0)
    return np.where(is_varying, 1 - counting_squares / np.where(is_varying, residual_squares, 1), 0)


def signal_of(excess: Array, n_detected: Array) -> Array:
    """Return each gene's signal from 0 to 1: its excess variance, lowered if few cells detect it."""
    rounded = excess.astype(np.float32).astype(float)  # drops the last bits, which depend on the genes' order
    detection = np.minimum(n_detected / ENOUGH_DETECTED, 1)
    return np.asarray(np.clip(rounded, LEAST_SIGNAL, 1) * detection**2)


def most_informative(excess: Array, signal: Array, freedom: int, is_allowed: Array, n_genes: int) -> Array:
    """Return a mask of up to `n_genes` allowed genes with the most signal, among those that stand out from counting.

    `freedom` is that of the adjustment under which `excess` was measured.
    """
    by_chance = np.sqrt(2 / max(freedom, 1))  # one standard error of a Poisson gene's excess
    candidates = np.flatnonzero(is_allowed & (excess > by_chance) & (signal > LEAST_SIGNAL))
    best_first = candidates[np.argsort(-signal[candidates], kind="stable")]
    is_chosen = np.zeros(len(signal), bool)
    is_chosen[best_first[:n_genes]] = True
    return is_chosen
