"""Spend the false discovery rate mostly on the pairs of genes that have signal."""

from typing import NamedTuple

import numpy as np

from .._typing import Array

FAVOURED_UP_TO = 0.05  # a larger p-value gains nothing from a weight above 1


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
