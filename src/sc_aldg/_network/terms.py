"""Test the pairs of genes in a tile: from the products of their features to a p-value for each pair.

A **term** is the product of one feature of each gene, summed over the cells, so a pair has up to 4 x 4 of them. The
first term, of the two first features, measures the pair's trend. The higher terms find other kinds of dependence.
The formulas are in docs/reference/network.md, under "The test".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri

from .._kernels.counts.basis import Basis
from .._kernels.network.features import N_FEATURES
from .._kernels.network.products import add_products
from .._typing import Array
from .features import Block, cell_chunks
from .screen import TermSums, screen

FIRST_TERM_SHARE = 0.8  # the share of a pair's significance level that its first term gets


def _term_weights() -> Array:
    """Return the 4 x 4 weights by which the terms' p-values are divided.

    Those of the higher terms are proportional to 1 / (k l) for the features k and l, and sum to 1 among themselves.
    """
    degrees = np.arange(1, N_FEATURES + 1)
    weights = 1 / np.outer(degrees, degrees)
    weights[0, 0] = 0
    weights = weights / weights.sum()
    weights[0, 0] = FIRST_TERM_SHARE
    return np.asarray(weights)


_TERM_WEIGHTS = _term_weights()


class PairTests(NamedTuple):
    """The test results of some pairs of genes. Each array has one item for each pair.

    The p-values of terms are kept as logarithms, and have been divided by their term's weight.
    """

    first: Array  # the two genes, as columns of the group's values
    second: Array
    trend: Array  # the mean product of their first features
    z: Array  # of the first term
    log_pval_trend: Array  # of the first term
    log_pval_higher: Array  # of the best higher term; 0 if none was as small as was asked for

    @classmethod
    def concatenate(cls, tests: list["PairTests"]) -> "PairTests":
        """Return the pairs of several results together. The list may be empty."""
        no_genes = np.zeros(0, np.int32)
        no_values = np.zeros(0)
        empty = cls(no_genes, no_genes, no_values, no_values, no_values, no_values)
        fields = zip(empty, *tests, strict=True)
        return cls(*[np.concatenate(arrays) for arrays in fields])

    @property
    def log_pval_beyond_trend(self) -> Array:
        """The log p-value of the higher terms, with the p-value divided by their share, 1 - `FIRST_TERM_SHARE`."""
        return np.asarray(self.log_pval_higher - np.log(1 - FIRST_TERM_SHARE))

    @property
    def log_pval(self) -> Array:
        """The log of each pair's p-value, which is min(p_first / 0.8, p_higher / 0.2, 1)."""
        return np.asarray(np.minimum(np.minimum(self.log_pval_trend, self.log_pval_beyond_trend), 0))

    def take(self, pairs: Array) -> "PairTests":
        """Return the results of just these pairs, given as a mask or as positions."""
        return PairTests(*[array[pairs] for array in self])


class _Terms(NamedTuple):
    """Some terms of a tile. Each array has one item for each term."""

    pair: Array  # its pair's position in the tile's left genes x right genes, flattened
    left_degree: Array  # which feature of the left gene it is made of, from 0
    right_degree: Array
    mean_product: Array
    z: Array


@dataclass(frozen=True)
class PairTile:
    """All pairs of a gene of the block `left` with a gene of the block `right`."""

    left: Block
    right: Block
    is_one_block: bool  # `left` and `right` are the same, so each pair is taken once
    basis: Basis  # of the covariates
    shares: Array  # the group's genes x features, from `NetworkGroup.shares`
    factors: Array  # by gene of the group, from `Measured.factors`

    def test_all(self, max_pval: float) -> PairTests:
        """Return the pairs that have a term whose p-value, over its weight, is at most `max_pval`. At 1 that is all."""
        least_z = -ndtri(max_pval * _TERM_WEIGHTS / 2)
        if max_pval >= 1:
            least_z[0, 0] = 0
        terms = self._standardise(screen(self.left, self.right, self.is_one_block, self.basis, least_z))
        return self._summarise_pairs(terms, least_z)

    def test_listed(self, left_genes: Array, right_genes: Array) -> PairTests:
        """Return the results of the listed pairs, significant or not. The genes are positions in their blocks.

        The pairs come back in the tile's order, without those of a gene that has no feature.
        """
        is_listed = np.zeros((len(self.left.genes), len(self.right.genes)), bool)
        is_listed[left_genes, right_genes] = True
        rows, columns = np.nonzero(is_listed[np.ix_(self.left.row_gene, self.right.row_gene)])

        sums = TermSums.zeros(rows.astype(np.int32), columns.astype(np.int32))
        for cells in cell_chunks(self.basis.n_cells):
            sums.add_cells(self.left.dense(self.basis, cells), self.right.dense(self.basis, cells))
        return self._summarise_pairs(self._standardise(sums), least_z=np.zeros_like(_TERM_WEIGHTS))

    def _standardise(self, sums: TermSums) -> _Terms:
        """Return the terms with their z-scores."""
        left_gene = self.left.row_gene[sums.rows]
        right_gene = self.right.row_gene[sums.columns]
        z = (sums.products - self._explained_by_size(sums)) / np.sqrt(self._variance(sums))
        return _Terms(
            pair=left_gene * len(self.right.genes) + right_gene,
            left_degree=self.left.row_degree[sums.rows],
            right_degree=self.right.row_degree[sums.columns],
            mean_product=sums.products / self.basis.n_cells,
            z=z,
        )

    def _variance(self, sums: TermSums) -> Array:
        """Return the variance of each term's sum. It is the largest of three estimates, which each stop a false edge.

        - The sum of the squared products stops an edge that comes from one shared cell.
        - The number of cells stops one between two rare genes that never meet.
        - What the covariates predict for that sum stops one between two genes that both vary most in deep cells.
        """
        n_cells = self.basis.n_cells
        predicted = np.zeros(len(sums.rows))
        unused_squares = np.zeros(len(sums.rows))
        add_products(self.left.spread, self.right.spread, sums.rows, sums.columns, predicted, unused_squares)
        variance = np.maximum(np.maximum(sums.squares, predicted), n_cells)
        return np.asarray(variance * (n_cells / (n_cells - self.basis.rank)))

    def _explained_by_size(self, sums: TermSums) -> Array:
        """Return how much of each term's sum may come from the two genes' being part of the cells' size.

        Genes with the shares s and t in the size, and the factors f and g, have with no biology behind it a correlation
        of (1 - f - g) sqrt(s t / ((1 - s) (1 - t))). It is negative for genes that are in the size (f = 1), and
        positive for genes that were taken out (f = 0), as those only share its noise. Their higher terms of two equal
        degrees echo that, by up to its square in either direction.
        """
        n_cells = self.basis.n_cells
        root_odds = np.sqrt(self.shares / (1 - self.shares))
        left_gene = self.left.genes[self.left.row_gene[sums.rows]]
        right_gene = self.right.genes[self.right.row_gene[sums.columns]]
        left_degree = self.left.row_degree[sums.rows]
        right_degree = self.right.row_degree[sums.columns]

        multiplier = 1 - self.factors[left_gene] - self.factors[right_gene]
        direct = n_cells * root_odds[left_gene, left_degree] * root_odds[right_gene, right_degree] * multiplier
        echo = n_cells * (root_odds[left_gene, 0] * root_odds[right_gene, 0] * multiplier) ** 2
        echo[left_degree == 0] = 0
        explained = np.clip(sums.products, np.minimum(direct, 0) - echo, np.maximum(direct, 0) + echo)
        return np.where(left_degree == right_degree, explained, 0)

    def _summarise_pairs(self, terms: _Terms, least_z: Array) -> PairTests:
        """Return the first term and the best higher term of each pair in which some term reaches `least_z` (4 x 4)."""
        degrees = (terms.left_degree, terms.right_degree)
        is_first = (terms.left_degree == 0) & (terms.right_degree == 0)
        passes = np.abs(terms.z) >= least_z[degrees]
        log_pval = _two_sided_log_pval(terms.z) - np.log(_TERM_WEIGHTS)[degrees]

        is_passing_higher = passes & ~is_first
        best_higher = np.zeros(len(self.left.genes) * len(self.right.genes))  # by pair
        np.minimum.at(best_higher, terms.pair[is_passing_higher], log_pval[is_passing_higher])

        # A pair's first term is always among the terms, and stands for the pair
        is_kept = is_first & np.isin(terms.pair, terms.pair[passes], kind="table")
        pairs = terms.pair[is_kept]
        left_gene, right_gene = np.divmod(pairs, len(self.right.genes))
        return PairTests(
            first=self.left.genes[left_gene].astype(np.int32),
            second=self.right.genes[right_gene].astype(np.int32),
            trend=np.clip(terms.mean_product[is_kept], -1, 1),
            z=terms.z[is_kept],
            log_pval_trend=log_pval[is_kept],
            log_pval_higher=best_higher[pairs],
        )


def _two_sided_log_pval(z: Array) -> Array:
    """Return the logarithm of the two-sided normal p-value, which stays finite however large z is."""
    return np.asarray(np.log(2) + log_ndtr(-np.abs(z)))
