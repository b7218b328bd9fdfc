"""Which genes can have edges. One whose counts vary no more than counting makes them can show no dependence."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.counts.basis import sums_of_squares
from .._typing import Array
from .adjustment import Adjustment

LEAST_SIGNAL = 0.02
ENOUGH_DETECTED = 30
FAVOURED_UP_TO = 0.05  # a larger p-value gains nothing from a weight above 1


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


def gene_factors(signal: Array, leading: Array, tested: Array) -> Array:
    """Their products have the mean 1 over the pairs of a `leading` gene with another `tested` one."""
    squares = signal**2 * tested
    rows, n_rows = np.sort(squares[leading]), leading.sum()  # sorted, so that the genes' order changes no bit
    total = rows.sum() * np.sort(squares).sum() - (rows.sum() ** 2 + rows @ rows) / 2
    n_pairs = n_rows * tested.sum() - n_rows * (n_rows + 1) / 2
    return np.asarray(squares * np.sqrt(n_pairs / total)) if total > 0 else np.ones(len(signal))


class PairWeights(NamedTuple):
    """Their mean over the tested pairs is 1."""

    factors: Array  # by gene
    even: float  # the share of the level that all pairs get alike
    least: float = 0  # above 0, these are no weights but bounds on them

    def of(self, first: Array, second: Array) -> Array:
        return np.asarray(
            np.maximum(self.even + (1 - self.even) * (self.factors[first] * self.factors[second]), self.least)
        )


def over_weight(pval: Array, weight: Array) -> Array:
    """What Benjamini-Hochberg runs on (Genovese, Roeder and Wasserman 2006)."""
    return np.asarray(pval / np.where(pval <= FAVOURED_UP_TO, weight, np.minimum(weight, 1)))


def largest_passing(level: float, weight: float) -> float:
    """The p-value above which no pair of this weight or less is under `level`."""
    return 1.0 if level >= 1 else max(level * min(weight, 1), min(level * weight, FAVOURED_UP_TO))
