"""Pearson's and Spearman's correlation. With strata, each gene is centred inside each."""

from itertools import pairwise

import numpy as np

from ..._kernels.ranks import inner_products, rank_rows
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure


class Pearson(Measure):
    name = "pearson"
    label = "Pearson"
    signed = True
    adjustable = True

    def nanoseconds(self, n_cells: int) -> float:
        return 0.2 * n_cells

    def measure(self, values: Array, tile: Tile) -> Array:
        centred = np.empty_like(values)
        for begin, end in pairwise(tile.genes.bounds):
            shifted = values[:, begin:end] - values[:, begin : begin + 1]  # exactly 0 where constant
            centred[:, begin:end] = shifted - shifted.mean(axis=1, keepdims=True)
        length = np.sqrt((centred * centred).sum(axis=1, keepdims=True))
        centred /= np.where(length > 0, length, 1)
        return np.clip(inner_products(centred, tile.first, tile.second), -1, 1)


class Spearman(Pearson):
    name = "spearman"
    label = "Spearman"
    gene_cost = 300

    def measure(self, values: Array, tile: Tile) -> Array:
        ranks = rank_rows(values)
        return super().measure((ranks.low + ranks.high) / 2, tile)
