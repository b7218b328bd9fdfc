"""Hoeffding's D with midranks, times 30, in O(n log n)."""

import numpy as np

from ..._kernels.jit import kernel
from ..._kernels.ranks import Ranks, plant_pair, rank_rows, set_box
from ..._kernels.rectangles import count_rectangles, new_plane
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure


class Hoeffding(Measure):
    name = "hoeffding"
    label = "Hoeffding"
    fewest_cells = 5
    gene_cost = 3

    def nanoseconds(self, n_cells: int) -> float:
        return 12 * n_cells**1.15

    def measure(self, values: Array, tile: Tile) -> Array:
        return _hoeffding(rank_rows(values), tile.first, tile.second)


@kernel
def _hoeffding(ranks: Ranks, first: Array, second: Array) -> Array:
    n = ranks.order.shape[1]
    plane, out, size = new_plane(n, 4 * n), np.zeros(len(first)), float(n)
    for pair in range(len(first)):
        x, y = first[pair], second[pair]
        plant_pair(plane, ranks, x, y)
        for i in range(n):
            for corner in range(4):
                x_to = ranks.high[x, i] if corner & 1 else ranks.low[x, i]
                y_to = ranks.high[y, i] if corner & 2 else ranks.low[y, i]
                set_box(plane, 4 * i + corner, 0, x_to, 0, y_to)
        count_rectangles(plane, n, 4 * n)
        count, d1, d2, d3 = plane.inside, 0.0, 0.0, 0.0
        for i in range(n):
            # The other cells below this one, in x, in y and in both; a tie counts half
            r, s = (ranks.low[x, i] + ranks.high[x, i] - 1) / 2, (ranks.low[y, i] + ranks.high[y, i] - 1) / 2
            q = (count[4 * i] + count[4 * i + 1] + count[4 * i + 2] + count[4 * i + 3] - 1) / 4
            d1 += q * (q - 1)
            d2 += r * (r - 1) * (s * (s - 1))
            d3 += (r - 1) * (s - 1) * q
        scale = 30 / (size * (size - 1) * (size - 2) * (size - 3) * (size - 4))
        out[pair] = scale * ((size - 2) * (size - 3) * d1 + d2 - 2 * (size - 2) * d3)
    return out
