"""Pearson's and Spearman's correlation, in O(n) a pair.

Pearson's is the cosine of the angle between two centred genes. Spearman's is Pearson's of their midranks. With strata,
a gene is centred inside each stratum, so that differences between the strata's means do not count.

How it works: each gene is centred and scaled to length 1 once, and a pair is then one inner product.
"""

from itertools import pairwise

import numpy as np

from ..._kernels.ranks import inner_products, rank_rows
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure


class Pearson(Measure):
    """Pearson's correlation, from -1 to 1."""

    name = "pearson"
    label = "Pearson"
    signed = True
    adjustable = True

    def nanoseconds(self, n_cells: int) -> float:
        """Return roughly how long one pair takes on one core."""
        return 0.2 * n_cells

    def measure(self, values: Array, tile: Tile) -> Array:
        """Return each pair's correlation. It is 0 if a gene is constant inside every stratum."""
        centred = np.empty_like(values)
        for begin, end in pairwise(tile.genes.bounds):
            # Subtracting one cell's value first leaves exactly 0 where a gene is constant, which the mean may not
            shifted = values[:, begin:end] - values[:, begin : begin + 1]
            centred[:, begin:end] = shifted - shifted.mean(axis=1, keepdims=True)

        lengths = np.sqrt((centred * centred).sum(axis=1, keepdims=True))
        centred /= np.where(lengths > 0, lengths, 1)
        correlations = inner_products(centred, tile.first, tile.second)
        return np.clip(correlations, -1, 1)


class Spearman(Pearson):
    """Spearman's rank correlation, from -1 to 1. The cells of all strata are ranked together."""

    name = "spearman"
    label = "Spearman"
    gene_cost = 300

    def measure(self, values: Array, tile: Tile) -> Array:
        """Return the correlation of each pair's midranks."""
        ranks = rank_rows(values)
        midranks = (ranks.low + ranks.high) / 2  # 1/2 short of the midranks, which centring makes up for
        return super().measure(midranks, tile)
