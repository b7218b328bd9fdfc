"""How surprising each count is, as an e-value: a number that averages 1 by chance. Those of independent genes multiply.

A count is set against a negative binomial whose mean is the cell's size times the gene's rate in the cell's stratum,
such as its donor. docs/reference/rare.md has the formulas.
"""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.modules.surprise import POWER, e_values, surprises
from .._typing import Array

_LEAST_DISPERSION = 0.02
_MOST_DISPERSION = 0.3  # a programme of a few cells widens its own genes, and would hide behind a larger one
_LEAST_RANK = 3  # the highest counts of a gene are no more surprising than its third highest


class CellBlock(NamedTuple):
    """Some cells' counts, with what their means depend on."""

    counts: sparse.csr_matrix  # cells x genes
    size: Array  # by cell
    stratum: Array  # by cell, from 0

    def split(self, n_parts: int) -> Iterator["CellBlock"]:
        """Yield the cells in this many runs, for as many threads."""
        borders = np.linspace(0, len(self.size), n_parts + 1).astype(int)
        for first, last in pairwise(borders):
            yield CellBlock(self.counts[first:last], self.size[first:last], self.stratum[first:last])


class CountModel(NamedTuple):
    """What each count is expected to be."""

    rates: Array  # strata x genes: the mean count for a size of 1
    dispersions: Array  # by gene: the variance is mean + dispersion x mean^2

    @classmethod
    def fit(cls, blocks: Iterable[CellBlock], n_strata: int) -> "CountModel":
        """Return the model of all the blocks' cells together, by their moments."""
        # Sums over the cells of each stratum, and for `squares` over all cells
        counts = counts_by_size = sizes = squared_sizes = squares = np.zeros(())
        for block in blocks:
            n_cells = len(block.size)
            in_stratum = sparse.csr_matrix((np.ones(n_cells), (block.stratum, np.arange(n_cells))), (n_strata, n_cells))
            counts = counts + (in_stratum @ block.counts).toarray()
            counts_by_size = counts_by_size + (in_stratum.multiply(block.size).tocsr() @ block.counts).toarray()
            sizes = sizes + in_stratum @ block.size
            squared_sizes = squared_sizes + in_stratum @ block.size**2
            squares = squares + np.bincount(block.counts.indices, block.counts.data**2, block.counts.shape[1])

        # A stratum's rate is shrunk towards the gene's by one count. A gene with no count is given half of one.
        overall_rates = np.maximum(counts.sum(axis=0), 0.5) / sizes.sum()
        rates = (counts + 1) / (sizes[:, None] + 1 / overall_rates)

        # sum((count - mean)^2) = sum(mean) + dispersion x sum(mean^2)
        squared_means = squared_sizes @ rates**2
        squared_errors = squares - 2 * (counts_by_size * rates).sum(axis=0) + squared_means
        dispersions = (squared_errors - sizes @ rates) / squared_means
        return cls(rates, np.clip(dispersions, _LEAST_DISPERSION, _MOST_DISPERSION))

    def e_values(self, counts: Array, size: Array, stratum: Array) -> Array:
        """Return the e-value of each count in dense cells x genes."""
        return np.asarray(e_values(counts, size, stratum, self.rates, self.dispersions))

    def surprises(self, block: CellBlock) -> sparse.csr_matrix:
        """Return cells x genes: the log of those e-values that are above 1, in whole steps."""
        counts = block.counts
        starts, genes = counts.indptr.astype(np.int64), counts.indices.astype(np.int32, copy=False)
        steps = surprises(starts, genes, counts.data, block.size, block.stratum, self.rates, self.dispersions)
        is_surprising = steps > 0
        n_before = np.concatenate([[0], np.cumsum(is_surprising)])
        return sparse.csr_matrix((steps[is_surprising], genes[is_surprising], n_before[starts]), counts.shape)


def largest_e_value(rank: Array | int, n_cells: int) -> Array:
    """Return the cap on the e-value of a gene's `rank`-th highest count, since the model's far tail is not true."""
    share_above = np.maximum(rank, _LEAST_RANK) / n_cells
    return np.asarray(np.maximum((1 - POWER) * share_above ** (POWER - 1), 1))


def mean_e_value_below(share_above: Array) -> Array:
    """Return the mean e-value, by chance, of the counts that are left when this share of the highest is taken out."""
    return np.asarray((1 - share_above**POWER) / np.maximum(1 - share_above, 1e-9))
