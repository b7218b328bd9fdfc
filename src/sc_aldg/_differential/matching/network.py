"""The two conditions as the network compares them: with the same depths, and the same means."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._counts.adjustment import Adjustment
from ..._counts.expression import Expression
from ..._counts.values import divide_cells, gene_of_entry
from ..._kernels.network.features import Features
from ..._network.features import Block, fit_sparse_features
from ..._network.group import NetworkGroup
from ..._typing import Array
from .depths import depth_ratio, depths_differ, kept_shares
from .means import MeanMatch, has_enough_counts
from .thinning import thin_genes

THINNINGS = 8


@dataclass(frozen=True)
class Thinned:
    """Some cells' counts, with the chance that each is kept."""

    counts: sparse.csc_matrix
    chances: sparse.csc_matrix  # with the same stored entries
    size: Array  # after thinning
    seeds: Array  # by gene
    shares: Array  # by gene, in the size

    def __getitem__(self, index: tuple[Array | slice, Array | slice]) -> "Thinned":
        cells, genes = index
        counts, chances = (each[:, genes][cells].sorted_indices() for each in (self.counts, self.chances))
        return Thinned(counts, chances, self.size[cells], self.seeds[genes], self.shares[genes])

    def block(self, genes: Array, adjustment: Adjustment) -> Block:
        """The mean features of several thinnings. Genes are thinned apart, so their product is the mean product."""
        times = THINNINGS if (self.chances.data < 1).any() else 1
        n_cells, counts = len(self.size), self.counts
        keys, values = gene_of_entry(counts) * n_cells + counts.indices, np.zeros((counts.nnz, 4))
        fits = []
        for thinned in thin_genes(counts, self.chances.data, self.seeds, times):
            fit = fit_sparse_features(divide_cells(thinned, self.size), adjustment)
            listed = np.repeat(np.arange(len(genes)), np.diff(fit.start)) * n_cells + fit.cell
            values[np.searchsorted(keys, listed)] += fit.values
            fits.append((fit.coefficients, fit.used))
        coefficients, used = (np.mean(each, axis=0, dtype=float) for each in zip(*fits, strict=True))
        start, cell = counts.indptr.astype(np.int64), counts.indices.astype(np.int32)
        mean = Features(start, cell, (values / times).astype(np.float32), coefficients.astype(np.float32), used > 0.5)
        squares = np.column_stack(
            [np.bincount(gene_of_entry(counts), each**2, len(genes)) for each in values.T / times]
        )
        variances = (squares - (coefficients**2).sum(axis=2)) / n_cells
        return Block(genes, mean, np.zeros((0, 0), np.float32), np.where(mean.used, variances, 1).astype(np.float32))

    def missing_trend(self, variances: Array, first: Array, second: Array) -> Array:
        """What these pairs' trends would gain if the size were made of the thinned counts, and shared their noise."""
        noise = np.maximum(1 - variances, 0)
        of_size = self.shares @ noise / max(self.shares.sum(), 1e-300)
        return np.asarray(np.sqrt(self.shares[first] * self.shares[second]) * (of_size - noise[first] - noise[second]))


class Matched(NamedTuple):
    values: Thinned | sparse.csc_matrix  # the second where there are no counts to thin
    size: Array | None
    testable: Array  # by gene
    log_fold_change: Array
    facts: dict[str, float]


def matched(group: NetworkGroup, is_case: Array, strata: Array, seeds: Array, depths: bool, means: bool) -> Matched:
    counts, size = group.measured.values, group.measured.size
    facts = {"depth_ratio": np.nan if size is None else depth_ratio(size, is_case), "depth_matched": False}
    if not group.measured.are_counts:
        varying = np.all([Expression(counts[side]).varying() for side in (is_case, ~is_case)], axis=0)
        return Matched(counts, size, varying, np.full(len(varying), np.nan), facts)
    kept = np.ones(len(is_case))
    if size is not None and depths and depths_differ(size, is_case):
        kept, facts["depth_matched"] = kept_shares(size, is_case), True
    left = kept if size is None else size * kept
    match = MeanMatch.of(divide_cells(counts, 1 / kept), left, is_case, strata)
    chances = kept[counts.indices] * (match.chances if means else 1)
    by_entry = sparse.csc_matrix((chances, counts.indices, counts.indptr), counts.shape)
    thinned = Thinned(counts, by_entry, left, seeds, group.measured.shares)
    testable = has_enough_counts(counts, chances, is_case) & Expression(group.values).varying()
    return Matched(thinned, None if size is None else left, testable, match.log_fold_change, facts)
