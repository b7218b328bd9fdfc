"""How a labelling weighs the units' sums."""

import numpy as np

from .._typing import Array
from .design import Design, sample_weights
from .unit_terms import UnitTerms

_TINY = 1e-6


class Weighing:
    """How a labelling turns the units' sums into a difference."""

    def __init__(self, terms: UnitTerms, design: Design) -> None:
        self.effective_cells = np.maximum(terms.effective_cells, 1e-9)
        self.weights = sample_weights(self.effective_cells)
        self.block = design.block

    def within_blocks(self, values: Array) -> Array:
        """Units x anything, less the weighted mean of each unit's block."""
        member = self.block == np.unique(self.block)[:, None]
        share = member * self.weights / (member @ self.weights)[:, None]
        return np.asarray(values - member.T @ (share @ values))

    def contrast(self, is_case: Array) -> Array:
        """What multiplies each unit's sum to estimate case minus reference."""
        centred = self.within_blocks(is_case.astype(float))
        return np.asarray(centred * self.weights / (centred**2 @ self.weights) / self.effective_cells)

    def sampling_variance(self, contrast: Array) -> float:
        """Of that estimate, for products of variance 1."""
        return float(contrast**2 @ self.effective_cells)

    def information(self, is_case: Array) -> float:
        return float(self.within_blocks(is_case.astype(float)) ** 2 @ self.weights)

    def scatter(self, sums: Array) -> tuple[Array, float]:
        """The units' weighted sum of squares inside blocks, and what products of variance 1 would make it."""
        to_residuals = self.within_blocks(np.diag(1 / self.effective_cells))
        expected = self.weights @ to_residuals**2 @ self.effective_cells
        return _sum_of_squares(to_residuals, self.weights, sums), float(expected)


def product_variance(terms: UnitTerms) -> Array:
    """Channels x pairs, over the cells of both conditions."""
    return np.asarray(np.maximum(terms.squares.sum(axis=0) / np.float32(terms.effective_cells.sum()), _TINY))


def difference_variance(terms: UnitTerms, design: Design) -> Array:
    """The same, or if that is more, with each condition counting as it does in their difference."""
    cells, by_side = _variance_by_side(terms, design)
    return np.asarray(np.maximum(product_variance(terms), (by_side / cells).sum(axis=0) / (1 / cells).sum()))


def imbalance(terms: UnitTerms, design: Design) -> Array:
    """The squared correlation of the conditions' difference with their mean, which is 0 if they vary alike."""
    cells, by_side = _variance_by_side(terms, design)
    return np.asarray((by_side[0] - by_side[1]) ** 2 / (by_side / cells).sum(axis=0) / (by_side * cells).sum(axis=0))


def _variance_by_side(terms: UnitTerms, design: Design) -> tuple[Array, Array]:
    cells = np.array([terms.effective_cells[side].sum() for side in (design.is_case, ~design.is_case)])
    cells = np.maximum(cells, 1e-9)[:, None, None]
    return cells, np.maximum(terms.squares / cells, _TINY)


def _weighted(weights: Array, sums: Array) -> Array:
    return np.asarray(np.tensordot(weights.astype(np.float32), sums, 1), float)


def _sum_of_squares(to_residuals: Array, weights: Array, sums: Array) -> Array:
    total = np.zeros(sums.shape[1:])
    for row, weight in zip(to_residuals, weights, strict=True):
        total += weight * _weighted(row, sums) ** 2
    return total
