"""Match two conditions for the test on the network.

Nothing is drawn at first. Each count only gets its chance to be kept, from the depths and the means together. The
genes' features are then averaged over several thinnings, which loses less to chance than a single one would.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._counts.adjustment import Adjustment
from ..._counts.expression import Expression
from ..._counts.values import divide_cells, gene_of_entry, with_data
from ..._kernels.network.features import N_FEATURES, Features
from ..._network.features import Block, fit_sparse_features
from ..._network.group import NetworkGroup
from ..._typing import Array
from .depths import depth_gap, kept_shares
from .means import fit_mean_match, has_enough_counts
from .thinning import thin_genes

THINNINGS = 8  # that a gene's features are averaged over


@dataclass(frozen=True)
class Thinned:
    """Counts that are yet to be thinned, with all that it takes to thin them."""

    counts: sparse.csc_matrix  # cells x genes
    chances: sparse.csc_matrix  # with the same stored entries: the chance that each molecule is kept
    size: Array  # by cell, after thinning
    seeds: Array  # by gene
    shares: Array  # by gene: how much of the cells' size is made of its counts, before its factor
    factors: Array  # by gene; see `Measured.factors`

    def __getitem__(self, index: tuple[Array | slice, Array | slice]) -> "Thinned":
        """Return some cells and genes, indexed as `[cells, genes]` like the matrix that this stands in for."""
        cells, genes = index
        return Thinned(
            counts=self.counts[:, genes][cells].sorted_indices(),
            chances=self.chances[:, genes][cells].sorted_indices(),
            size=self.size[cells],
            seeds=self.seeds[genes],
            shares=self.shares[genes],
            factors=self.factors[genes],
        )

    def fit_block(self, genes: Array, adjustment: Adjustment) -> Block:
        """Return the features of every column of `counts`, averaged over several thinnings.

        `genes` selects nothing: it has a position for each column, and only labels the block.

        Genes are thinned independently, so the product of two mean features estimates their mean product.
        """
        counts = self.counts
        values, coefficients, is_used = self._mean_features(adjustment)
        features = Features(
            start=counts.indptr.astype(np.int64),
            cell=counts.indices.astype(np.int32),
            values=values.astype(np.float32),
            coefficients=coefficients.astype(np.float32),
            used=is_used,
        )

        # A feature is its values less their projection on an orthonormal basis, so its sum of squares is
        # sum(values^2) - sum(coefficients^2). One thinning has the variance 1, and the mean of several has less.
        gene = gene_of_entry(counts)
        squares = np.column_stack([np.bincount(gene, feature**2, len(genes)) for feature in values.T])
        variances = (squares - (coefficients**2).sum(axis=2)) / len(self.size)
        variances = np.where(is_used, variances, 1).astype(np.float32)
        no_spread = np.zeros((0, 0), np.float32)  # only the test of a single network's edges reads it
        return Block(genes, features, no_spread, variances)

    def _mean_features(self, adjustment: Adjustment) -> tuple[Array, Array, Array]:
        """Return the `values`, `coefficients` and `used` of `Features`, averaged over the thinnings in float64.

        The values are listed for every stored count. A feature is used if most of the thinnings have it.
        """
        counts = self.counts
        n_cells, n_genes = counts.shape
        n_thinnings = THINNINGS if (self.chances.data < 1).any() else 1
        # A thinning lists only some of the stored entries. These increasing keys find their places among all.
        entry_keys = gene_of_entry(counts) * n_cells + counts.indices

        values = np.zeros((counts.nnz, N_FEATURES))
        coefficients = []
        is_used = []
        for thinned in thin_genes(counts, self.chances.data, self.seeds, n_thinnings):
            features = fit_sparse_features(divide_cells(thinned, self.size), adjustment)
            listed_keys = np.repeat(np.arange(n_genes), np.diff(features.start)) * n_cells + features.cell
            values[np.searchsorted(entry_keys, listed_keys)] += features.values
            coefficients.append(features.coefficients)
            is_used.append(features.used)

        values /= n_thinnings
        return values, np.mean(coefficients, axis=0, dtype=float), np.mean(is_used, axis=0) > 0.5

    def missing_trend(self, variances: Array, first: Array, second: Array) -> Array:
        """Return what the mean trend of each pair (`first`, `second`) would gain if the size shared the thinning noise.

        A size is made of the genes' own counts, so adjusting for it shifts their trends a little. On a thinned side the
        size is not made again from the thinned counts, and the part of that shift which their noise would bring is
        missing. For two genes with the shares s in the size, the factors f and the thinning noise t, that part is

            sqrt(s_a s_b) (the mean t of the size's genes - f_a t_a - f_b t_b).

        `variances` has the variance of each gene's mean first feature. What it lacks of 1 is the noise t.
        """
        noise = np.maximum(1 - variances, 0)
        parts_of_noise = self.shares * self.factors**2
        noise_of_size = parts_of_noise @ noise / max(parts_of_noise.sum(), 1e-300)
        noise_in_size = self.factors * noise
        pair_shares = np.sqrt(self.shares[first] * self.shares[second])
        return np.asarray(pair_shares * (noise_of_size - noise_in_size[first] - noise_in_size[second]))


class Matched(NamedTuple):
    """A group's cells as the test on the network compares them."""

    values: Thinned | sparse.csc_matrix  # cells x genes; the plain values if there are no counts to thin
    size: Array | None  # by cell, once depths are matched
    is_testable: Array  # by gene: whether it varies, with enough counts in both conditions
    log_fold_change: Array  # by gene, to base 2; NaN without counts
    depth_ratio: float  # the median size of the case over that of the reference, before matching
    depth_matched: bool


def match_conditions(
    group: NetworkGroup, is_case: Array, strata: Array, seeds: Array, *, depths: bool, means: bool
) -> Matched:
    """Return the group's counts with the chances that give both conditions the same `depths` and `means`, if asked.

    `is_case` and `strata` are by cell, and means are matched inside each stratum. `seeds` is by gene.
    """
    if not group.measured.are_counts:
        return _left_unmatched(group, is_case)
    counts = group.measured.values
    size = group.measured.size

    gap = depth_gap(size, is_case, match_depth=depths)
    kept = np.ones(len(is_case))
    if size is not None and gap.needs_matching:
        kept = kept_shares(size, is_case)
    thinned_size = kept if size is None else size * kept

    # Means are compared in the counts that are expected once depths are matched: counts x kept
    mean_match = fit_mean_match(divide_cells(counts, 1 / kept), thinned_size, is_case, strata)
    chances = kept[counts.indices]
    if means:
        chances = chances * mean_match.chances

    return Matched(
        values=Thinned(
            counts, with_data(counts, chances), thinned_size, seeds, group.measured.shares, group.measured.factors
        ),
        size=None if size is None else thinned_size,
        is_testable=has_enough_counts(counts, chances, is_case) & Expression(group.values).varying(),
        log_fold_change=mean_match.log_fold_change,
        depth_ratio=gap.ratio,
        depth_matched=gap.needs_matching,
    )


def _left_unmatched(group: NetworkGroup, is_case: Array) -> Matched:
    """Return the values unchanged, for a group with no counts. A gene can be tested if it varies in both conditions."""
    values = group.measured.values
    size = group.measured.size
    varies_in_case = Expression(values[is_case]).varying()
    varies_in_reference = Expression(values[~is_case]).varying()
    return Matched(
        values=values,
        size=size,
        is_testable=varies_in_case & varies_in_reference,
        log_fold_change=np.full(values.shape[1], np.nan),
        depth_ratio=depth_gap(size, is_case, match_depth=False).ratio,
        depth_matched=False,
    )
