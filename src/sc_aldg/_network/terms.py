"""From two blocks of features to the evidence for each of their pairs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri

from .._kernels.features import N_FEATURES
from .._kernels.integer_products import add_integer_products
from .._kernels.products import add_products, promising_terms
from .._kernels.simd import cpu_has
from .._kernels.sparse_products import add_sparse_products
from .._typing import Array
from .features import Block, cell_chunks

FIRST_WEIGHT = 0.8  # the share of a pair's level that the first term gets
_SPARSE_SHARE = 0.4  # of the dense product's multiplications, under which the sparse product is faster
_ROUNDING = 0.02  # in z: far more than the first product is wrong by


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

    def take(self, which: Array) -> "Evidence":
        return Evidence(*(column[which] for column in self))


@dataclass(frozen=True)
class PairTile:
    """All pairs of a gene of `left` with one of `right`; with no `right`, those inside `left`."""

    left: Block
    right: Block | None
    basis: Array
    closure: Array  # by gene of the sample; see `closure_of`

    def evidence(self, level: float) -> Evidence:
        """Of the pairs that have a term which counts at `level`; at 1, of all."""
        right = self.right or self.left
        n_cells, n_columns = self.basis.shape
        inflation = n_cells / (n_cells - n_columns)
        bars = -ndtri(level * WEIGHTS / 2)
        if level >= 1:
            bars[0, 0] = 0
        rows, columns, sums, squares = self._promising((bars - _ROUNDING) * np.sqrt(n_cells * inflation))
        (gene_a, degree_a), (gene_b, degree_b) = self.left.rows, right.rows
        first, second = self.left.genes[gene_a[rows]], right.genes[gene_b[columns]]
        degrees = degree_a[rows], degree_b[columns]
        leads = (degrees[0] == 0) & (degrees[1] == 0)

        allowance = n_cells * self.closure[first] * self.closure[second] * leads
        # The sum of squares keeps one shared cell from making an edge. What it would be for independent genes keeps
        # two rare genes that seldom meet from making one: that is n, or more if both vary most in the same cells.
        expected, unused = np.zeros((2, len(rows)))
        add_products(self.left.spread, right.spread, rows, columns, expected, unused)
        variance = np.maximum(np.maximum(squares, expected), n_cells) * inflation
        z = (sums - np.clip(sums, -allowance, 0)) / np.sqrt(variance)
        counts = np.abs(z) >= bars[degrees]
        pair = gene_a[rows] * len(right.genes) + gene_b[columns]
        kept = np.zeros(len(self.left.genes) * len(right.genes), bool)
        kept[pair[counts]] = True
        higher = np.flatnonzero(counts & ~leads)
        log_higher = np.zeros(len(kept))
        weights = WEIGHTS[degrees[0][higher], degrees[1][higher]]
        np.minimum.at(log_higher, pair[higher], log_pvalue(z[higher]) - np.log(weights))
        lead = np.flatnonzero(leads & kept[pair])
        return Evidence(
            first=first[lead].astype(np.int32),
            second=second[lead].astype(np.int32),
            trend=np.clip(sums[lead] / n_cells, -1, 1),
            z=z[lead],
            log_first=log_pvalue(z[lead]) - np.log(FIRST_WEIGHT),
            log_higher=log_higher[pair[lead]],
        )

    def _promising(self, bars: Array) -> tuple[Array, Array, Array, Array]:
        """The terms whose sum of products reaches its bar, with that sum and its sum of squares.

        A term's variance is at least n, so the sum alone bounds z, and most terms need no second product.
        """
        chunks = cell_chunks(len(self.basis))
        gene, degree = self.left.rows
        other_gene, other_degree = (self.right or self.left).rows
        products = np.zeros((len(gene), len(other_gene)), np.float32)
        way = self._way()
        for cells in chunks:
            left, right = self._dense(cells)
            if way == "sparse":
                add_sparse_products(self.left.features, cells.start, right, products)
            elif way == "integers":
                add_integer_products(left, right, products)
            else:
                products += left @ right.T
        begin = np.searchsorted(gene, gene, "right") if self.right is None else np.zeros_like(gene)
        by_column = np.ascontiguousarray(bars[:, other_degree], np.float32)
        leads = np.searchsorted(gene, gene), np.searchsorted(other_gene, other_gene)
        rows, columns = promising_terms(products, by_column, np.ascontiguousarray(degree), begin, *leads)
        sums, squares = np.zeros((2, len(rows)))
        rows, columns = np.ascontiguousarray(rows), np.ascontiguousarray(columns)
        for cells in reversed(chunks):
            if cells != chunks[-1]:  # the last is still at hand
                left, right = self._dense(cells)
            add_products(left, right, rows, columns, sums, squares)
        return rows, columns, sums, squares

    def _way(self) -> str:
        """The fastest way to the first product. It only screens, so every way gives the same edges."""
        n_cells, features = len(self.basis), self.left.features
        is_sparse = N_FEATURES * features.start[-1] < _SPARSE_SHARE * np.count_nonzero(features.used) * n_cells
        # The sparse product leaves out a part that is 0 but for rounding, which grows with what the covariates took
        lengths = [np.sqrt(n_cells) + block.fitted_size for block in (self.left, self.right or self.left)]
        if is_sparse and 1e-6 * lengths[0] * lengths[1] < _ROUNDING * np.sqrt(n_cells):
            return "sparse"
        return "integers" if cpu_has("avx2") else "blas"

    def _dense(self, cells: slice) -> tuple[Array, Array]:
        left = self.left.dense(self.basis, cells)
        return left, left if self.right is None else self.right.dense(self.basis, cells)


def log_pvalue(z: Array) -> Array:
    return np.asarray(np.log(2) + log_ndtr(-np.abs(z)))


def closure_of(shares: Array) -> Array:
    """Genes that share a fixed total have a correlation of minus the product of these, with no biology behind it."""
    if shares.sum() > 1.5:  # so the depth behind them is a size factor, and no total
        return np.zeros(len(shares))
    shares = np.clip(shares, 0, 0.5)
    return np.asarray(np.sqrt(shares / (1 - shares)))
