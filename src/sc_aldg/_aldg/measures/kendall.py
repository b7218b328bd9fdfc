"""Kendall's tau-b, in O(n log n)."""

import numpy as np

from ..._kernels.jit import kernel
from ..._kernels.ranks import Ranks, plant_pair, rank_rows, set_box
from ..._kernels.rectangles import count_rectangles, new_plane
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure


class Kendall(Measure):
    name = "kendall"
    label = "Kendall"
    signed = True
    gene_cost = 3

    def nanoseconds(self, n_cells: int) -> float:
        return 8 * n_cells**1.15

    def measure(self, values: Array, tile: Tile) -> Array:
        first, second = tile.first, tile.second
        ranks = rank_rows(values)
        untied = ranks.low.sum(axis=1, dtype=float)
        return _net_concordant(ranks, first, second) / np.sqrt(untied[first] * untied[second])


@kernel
def _net_concordant(ranks: Ranks, first: Array, second: Array) -> Array:
    n = ranks.order.shape[1]
    plane, out = new_plane(n, 2 * n), np.zeros(len(first))
    for pair in range(len(first)):
        x, y = first[pair], second[pair]
        plant_pair(plane, ranks, x, y)
        for i in range(n):
            set_box(plane, 2 * i, 0, ranks.low[x, i], 0, ranks.low[y, i])
            set_box(plane, 2 * i + 1, ranks.high[x, i], n, 0, ranks.low[y, i])
        count_rectangles(plane, n, 2 * n)
        net = 0
        for i in range(n):
            net += plane.inside[2 * i] - plane.inside[2 * i + 1]
        out[pair] = net
    return out
