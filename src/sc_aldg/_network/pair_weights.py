"""Weights that spend the false discovery rate mostly on the pairs of genes that have signal.

Benjamini-Hochberg keeps its rate if it runs on p / weight, for weights with the mean 1 (Genovese, Roeder and Wasserman
2006). A pair's weight is c + (1 - c) q / mean(q), where q is the squared product of its two genes' signals, and the
**even share** c is the part of the rate that all pairs get alike.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array

_LARGEST_FAVOURED_PVAL = 0.05  # a larger p-value gains nothing from a weight above 1


class PairWeights(NamedTuple):
    """The weights of all pairs of a group's genes."""

    factors: Array  # by gene, from `gene_factors`
    even_share: float
    floor: float = 0  # lifts the lower weights, which gives upper bounds while the even share is not yet known

    def for_pairs(self, first: Array, second: Array) -> Array:
        """Return the weight of each pair of genes (`first[i]`, `second[i]`)."""
        weight = self.even_share + (1 - self.even_share) * (self.factors[first] * self.factors[second])
        return np.asarray(np.maximum(weight, self.floor))


def count_pairs(n_anchors: int, n_genes: int) -> int:
    """Return the number of pairs among `n_genes` genes that include one of `n_anchors` of them."""
    return n_anchors * n_genes - n_anchors * (n_anchors + 1) // 2


def gene_factors(signal: Array, is_anchor: Array, is_tested: Array) -> Array:
    """Return each gene's squared signal, scaled so that the product of two has the mean 1 over the tested pairs.

    Those are the pairs of an anchor with any other tested gene. Where no anchors were named, all tested genes are.
    """
    squares = np.where(is_tested, signal**2, 0)

    # Sums are taken in sorted order, so that the order of the genes does not change their rounding
    anchor_squares = np.sort(squares[is_anchor])
    anchor_sum = anchor_squares.sum()
    # Anchors x genes has each anchor with itself, and each pair of anchors twice
    surplus = (anchor_sum**2 + anchor_squares @ anchor_squares) / 2
    sum_over_pairs = anchor_sum * np.sort(squares).sum() - surplus

    if sum_over_pairs > 0:
        n_pairs = count_pairs(int(is_anchor.sum()), int(is_tested.sum()))
        return np.asarray(squares * np.sqrt(n_pairs / sum_over_pairs))
    return np.ones(len(signal))


def weighted_pval(pval: Array, weight: Array) -> Array:
    """Return each p-value over its pair's weight, which is what Benjamini-Hochberg runs on."""
    effective_weight = np.where(pval <= _LARGEST_FAVOURED_PVAL, weight, np.minimum(weight, 1))
    return np.asarray(pval / effective_weight)


def largest_passing_pval(fdr: float, weight: float) -> float:
    """Return the largest p-value with which a pair of this weight, or less, could pass `fdr`."""
    if fdr >= 1:
        return 1.0
    if_favoured = min(fdr * weight, _LARGEST_FAVOURED_PVAL)
    if_not_favoured = fdr * min(weight, 1)
    return max(if_favoured, if_not_favoured)
