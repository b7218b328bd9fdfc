"""Test whether the ties of some pairs of genes change along time.

The products of a pair's residuals are summed in each bin. A **contrast** weighs the bins by a polynomial in time, and
is 0 on average for a steady tie. "Steady" has two meanings where the means move, each with its **baseline**:

- a steady covariance of the true rates makes the products follow i_a * i_b, where a gene's information i is
  the variance of its residual (see `residuals.py`);
- a steady observed correlation makes them follow the root of that.

A change must show under both baselines, in the plain and in the corrected residuals, and with one sign.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse
from scipy.special import ndtr

from .._run.runner import checkpoint
from .._typing import Array
from .means import GeneMeans
from .residuals import BinModel, CellErrors, Corrected, Residuals, correct, residuals_of

_DEGREES = np.arange(1, 5)  # of the Legendre polynomials
_DEGREE_WEIGHTS = (1 / _DEGREES) / (1 / _DEGREES).sum()  # each degree's share of the error rate


class GeneBlock(NamedTuple):
    """Some genes of a group, ready to be paired."""

    genes: Array  # increasing positions among the group's tested genes
    counts: list[sparse.csr_matrix]  # by bin: its cells x these genes
    means: GeneMeans


class Bins(NamedTuple):
    """What all genes of a group share. Each has an item for each bin."""

    models: list[BinModel]
    errors: list[CellErrors]
    rank: Array  # the mean rank of time


class PairSums(NamedTuple):
    """Sums over the cells of each bin. All are bins x pairs."""

    products: Array  # of the two genes' residuals
    squares: Array  # of those products
    corrected_products: Array
    corrected_squares: Array
    information: Array  # i_a * i_b, which is also the variance of the product for independent genes
    root_information: Array
    first_variance: Array  # the first gene's `Residuals.summed_squares`
    second_variance: Array

    def take(self, pairs: Array) -> "PairSums":
        """Return the sums of only these pairs."""
        return PairSums(*(sums[:, pairs] for sums in self))

    def correlation(self, is_in: Array) -> Array:
        """Return parts x pairs: the correlation in each part of the trajectory, from parts x bins that mark them."""
        return np.asarray(
            is_in @ self.products / np.sqrt((is_in @ self.first_variance) * (is_in @ self.second_variance))
        )

    def bin_correlations(self, n_cells: Array) -> Array:
        """Return bins x pairs: the correlation in each bin, lowered where it rests on a few of the bin's `n_cells`."""
        # One cell with two rare genes makes a correlation near 1. For normal values mean(x^2 y^2) <= 3 var(x) var(y),
        # so `from_few_cells` is the larger only where a few cells dominate.
        usual = np.sqrt(self.first_variance * self.second_variance)
        from_few_cells = np.sqrt(self.squares * n_cells[:, None].astype(np.float32) / 3)
        return np.asarray(self.products / np.maximum(usual, from_few_cells))

    def z(self, is_in: Array) -> Array:
        """Return parts x pairs: the z of the tie in each part of the trajectory, from parts x bins that mark them."""
        return np.asarray(is_in @ self.products / np.sqrt(np.maximum(is_in @ self.squares, is_in @ self.information)))


class _Terms(NamedTuple):
    """What is multiplied of one block's genes in one bin."""

    plain: Residuals
    corrected: Corrected
    squares: Array
    corrected_squares: Array
    root_information: Array


def sum_pairs(left: GeneBlock, right: GeneBlock, bins: Bins) -> PairSums:
    """Return the sums of every gene of `left` with every gene of `right`, with the pairs in row-major order."""
    shape = (len(bins.rank), len(left.genes), len(right.genes))
    sums = PairSums(*(np.empty(shape, np.float32) for _ in PairSums._fields))
    for index in range(len(bins.rank)):
        checkpoint()
        first = _terms_in_bin(left, bins, index)
        second = first if right is left else _terms_in_bin(right, bins, index)
        sums.products[index] = first.plain.values.T @ second.plain.values
        sums.squares[index] = first.squares.T @ second.squares
        sums.corrected_products[index] = first.corrected.values.T @ second.corrected.values
        sums.corrected_products[index] += first.corrected.along_size.T @ second.corrected.along_size
        sums.corrected_products[index] += first.corrected.along_time.T @ second.corrected.along_time
        sums.corrected_squares[index] = first.corrected_squares.T @ second.corrected_squares
        sums.information[index] = first.plain.information.T @ second.plain.information
        sums.root_information[index] = first.root_information.T @ second.root_information
        sums.first_variance[index] = first.plain.summed_squares[:, None]
        sums.second_variance[index] = second.plain.summed_squares
    return PairSums(*(by_gene.reshape(shape[0], -1) for by_gene in sums))


def change_z(sums: PairSums, rank: Array) -> Array:
    """Return degrees x pairs: the most cautious z of the plain and corrected residuals under both baselines."""
    polynomials = legvander(2 * rank - 1, _DEGREES[-1])[:, 1:].T.astype(np.float32)  # degrees x bins
    information = _Moments.of(sums.information, polynomials)
    centres = [information.centre, _Moments.of(sums.root_information, polynomials).centre]

    all_z = []
    for products, squares in ((sums.products, sums.squares), (sums.corrected_products, sums.corrected_squares)):
        product_moments = _Moments.of(products, polynomials)
        square_moments = _Moments.of(squares, polynomials)
        for centre in centres:
            # Less its centre, a polynomial adds up to 0 over any products that follow the baseline
            contrast = product_moments.first - centre * product_moments.total
            # The observed squares guard against wild cells, and the expected ones against genes that seldom meet
            variance = np.maximum(square_moments.around(centre), information.around(centre))
            all_z.append(contrast / np.sqrt(np.maximum(variance, 1e-6 * information.total)))

    # All positive: the lowest. All negative: the highest. Mixed: 0.
    lowest = np.min(all_z, axis=0)
    highest = np.max(all_z, axis=0)
    return np.asarray(np.maximum(lowest, 0) + np.minimum(highest, 0))


def change_pval(z: Array) -> Array:
    """Return each pair's p-value, from its `change_z`: the least of the degrees', each over its weight."""
    by_degree = two_sided_pval(z.astype(float)) / _DEGREE_WEIGHTS[:, None]
    return np.asarray(np.clip(by_degree.min(axis=0), np.finfo(float).tiny, 1))


def two_sided_pval(z: Array) -> Array:
    """Return the p-values of these z."""
    return np.asarray(2 * ndtr(-np.abs(z)))


class _Moments(NamedTuple):
    """Sums over the bins of some bins x pairs, times the powers of each polynomial P."""

    total: Array  # by pair
    first: Array  # degrees x pairs: times P
    second: Array  # times P^2

    @classmethod
    def of(cls, by_bin: Array, polynomials: Array) -> "_Moments":
        """Return the moments under degrees x bins of `polynomials`."""
        return cls(by_bin.sum(axis=0), polynomials @ by_bin, np.square(polynomials) @ by_bin)

    @property
    def centre(self) -> Array:
        """The weighted mean of each polynomial."""
        return np.asarray(self.first / self.total)

    def around(self, centre: Array) -> Array:
        """Return the sums times (P - centre)^2."""
        return np.asarray(self.second - 2 * centre * self.first + np.square(centre) * self.total)


def _terms_in_bin(block: GeneBlock, bins: Bins, index: int) -> _Terms:
    """Return a block's terms in one bin. They are made anew for each tile, which saves much memory."""
    plain = residuals_of(block.counts[index], bins.models[index], block.means)
    corrected = correct(plain, bins.errors[index])
    return _Terms(
        plain=plain,
        corrected=corrected,
        squares=np.square(plain.values),
        corrected_squares=np.square(corrected.values),
        root_information=np.sqrt(plain.information),
    )
