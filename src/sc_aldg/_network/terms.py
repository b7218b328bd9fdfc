"""From two blocks of features to the evidence for each of their pairs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri

from .._kernels.counts.basis import Basis
from .._kernels.network.features import N_FEATURES
from .._kernels.network.products import add_products
from .._typing import Array
from .features import Block, cell_chunks
from .screen import screen

FIRST_WEIGHT = 0.8  # the share of a pair's level that the first term gets


def _higher_weights() -> Array:
    degrees = np.arange(1, N_FEATURES + 1)
    weights = 1 / np.outer(degrees, degrees)
    weights[0, 0] = 0
    return np.asarray(weights / weights.sum())


# A term counts at a level where its two-sided p-value is under that level times its weight
WEIGHTS = _higher_weights()
WEIGHTS[0, 0] = FIRST_WEIGHT


class Evidence(NamedTuple):
    """One item for each pair. The logarithms are of p-values that have been divided by their term's weight."""

    first: Array
    second: Array
    trend: Array
    z: Array  # of the first term
    log_first: Array
    log_higher: Array  # of the best other term; exact only where that is under the level

    @classmethod
    def join(cls, parts: list["Evidence"]) -> "Evidence":
        empty = cls(*(np.zeros(0, kind) for kind in (np.int32, np.int32, float, float, float, float)))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))

    @property
    def log_rest(self) -> Array:
        """Of the higher terms, with their share of the level."""
        return np.asarray(self.log_higher - np.log(1 - FIRST_WEIGHT))

    @property
    def log_pval(self) -> Array:
        return np.asarray(np.minimum(np.minimum(self.log_first, self.log_rest), 0))

    def take(self, which: Array) -> "Evidence":
        return Evidence(*(column[which] for column in self))


class Terms(NamedTuple):
    """One item for each product of two features."""

    pair: Array  # its place in the tile's genes x genes
    degrees: tuple[Array, Array]
    mean: Array
    z: Array


@dataclass(frozen=True)
class PairTile:
    """All pairs of a gene of `left` with one of `right`; with `inside`, the two are one block."""

    left: Block
    right: Block
    inside: bool
    basis: Basis
    shares: Array  # by gene of the group and feature; see `NetworkGroup`

    def evidence(self, level: float) -> Evidence:
        """Of the pairs that have a term which counts at `level`; at 1, of all."""
        bars = -ndtri(level * WEIGHTS / 2)
        if level >= 1:
            bars[0, 0] = 0
        return self._best_terms(self._standardised(*screen(self.left, self.right, self.inside, self.basis, bars)), bars)

    def evidence_of(self, a: Array, b: Array) -> Evidence:
        """Of these pairs of positions in the two blocks."""
        wanted = np.zeros((len(self.left.genes), len(self.right.genes)), bool)
        wanted[a, b] = True
        rows, columns = np.array(np.nonzero(wanted[np.ix_(self.left.rows[0], self.right.rows[0])]), np.int32, order="C")
        sums, squares = np.zeros((2, len(rows)))
        for cells in cell_chunks(self.basis.n_cells):
            left, right = (block.dense(self.basis, cells) for block in (self.left, self.right))
            add_products(left, right, rows, columns, sums, squares)
        return self._best_terms(self._standardised(rows, columns, sums, squares), 0 * WEIGHTS)

    def _standardised(self, rows: Array, columns: Array, sums: Array, squares: Array) -> Terms:
        n_cells = self.basis.n_cells
        (a, degree_a), (b, degree_b) = self.left.rows[:, rows], self.right.rows[:, columns]
        # The sum of squares keeps one shared cell from making an edge. What it would be for independent genes keeps
        # two rare genes that seldom meet from making one: that is n, or more if both vary most in the same cells.
        expected, unused = np.zeros((2, len(rows)))
        add_products(self.left.spread, self.right.spread, rows, columns, expected, unused)
        variance = np.maximum(np.maximum(squares, expected), n_cells) * (n_cells / (n_cells - self.basis.rank))
        # Genes with a share in the size have a correlation of minus the product of these, with no biology behind it
        root_odds = np.sqrt(self.shares / (1 - self.shares))
        allowance = n_cells * root_odds[self.left.genes[a], degree_a] * root_odds[self.right.genes[b], degree_b]
        # Their higher terms of one degree echo it, by up to its square
        echo = n_cells * (root_odds[self.left.genes[a], 0] * root_odds[self.right.genes[b], 0]) ** 2 * (degree_a > 0)
        z = (sums - np.clip(sums, -allowance - echo, echo) * (degree_a == degree_b)) / np.sqrt(variance)
        return Terms(a * len(self.right.genes) + b, (degree_a, degree_b), sums / n_cells, z)

    def _best_terms(self, terms: Terms, bars: Array) -> Evidence:
        """Each pair's first term and the best of its others, if any of them reaches its bar."""
        is_first = np.add(*terms.degrees) == 0
        passes = np.abs(terms.z) >= bars[terms.degrees]
        log_pval = log_pvalue(terms.z) - np.log(WEIGHTS)[terms.degrees]
        log_higher = np.zeros(len(self.left.genes) * len(self.right.genes))
        np.minimum.at(log_higher, terms.pair[passes & ~is_first], log_pval[passes & ~is_first])
        kept = is_first & np.isin(terms.pair, terms.pair[passes], kind="table")
        a, b = np.divmod(terms.pair[kept], len(self.right.genes))
        first, second = self.left.genes[a].astype(np.int32), self.right.genes[b].astype(np.int32)
        trend = np.clip(terms.mean[kept], -1, 1)
        return Evidence(first, second, trend, terms.z[kept], log_pval[kept], log_higher[terms.pair[kept]])


def log_pvalue(z: Array) -> Array:
    return np.asarray(np.log(2) + log_ndtr(-np.abs(z)))
