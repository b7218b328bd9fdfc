"""Distance correlation (the V-statistic), in O(n log n)."""

import numpy as np

from ..._kernels.jit import kernel, signed
from ..._kernels.ranks import Ranks, inner_products, rank_rows
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure


class Dcor(Measure):
    name = "dcor"
    label = "dCor"
    gene_cost = 3

    def nanoseconds(self, n_cells: int) -> float:
        return 15 * n_cells**1.15

    def measure(self, values: Array, tile: Tile) -> Array:
        first, second = tile.first, tile.second
        n = values.shape[1]
        ranks = rank_rows(values)
        values = values - values.mean(axis=1, keepdims=True)
        ordered = np.take_along_axis(values, ranks.order, axis=1)
        # Each cell's mean distance to all cells; the values sum to 0
        means = ((2 * np.arange(1, n + 1) - n) * ordered - 2 * np.cumsum(ordered, axis=1)) / n
        means = np.take_along_axis(means, ranks.place, axis=1)
        grand = means.mean(axis=1)
        own = 2 * (values * values).mean(axis=1) - 2 * (means * means).mean(axis=1) + grand * grand
        joint = _distance_products(values, ranks, first, second) / n**2
        joint += grand[first] * grand[second] - 2 * inner_products(means, first, second) / n
        return np.sqrt(np.clip(joint / np.sqrt(own[first] * own[second]), 0, 1))


@kernel
def _distance_products(values: Array, ranks: Ranks, first: Array, second: Array) -> Array:
    """The sum of |x_i - x_j| |y_i - y_j| over all i and j, for centred values."""
    n = values.shape[1]
    out, tree = np.zeros(len(first)), np.empty((n + 1, 4))  # Fenwick sums of 1, x, y and xy
    for pair in range(len(first)):
        gene_x, gene_y = first[pair], second[pair]
        for node in range(n + 1):
            tree[node, 0] = tree[node, 1] = tree[node, 2] = tree[node, 3] = 0
        concordant = net = 0.0
        for cell in ranks.order[gene_x]:
            x, y = values[gene_x, cell], values[gene_y, cell]
            node = signed(ranks.place[gene_y, cell])
            while node > 0:
                concordant += tree[node, 0] * x * y - tree[node, 1] * y - tree[node, 2] * x + tree[node, 3]
                node &= node - 1
            node = ranks.place[gene_y, cell] + 1
            while node <= n:
                tree[node, 0] += 1
                tree[node, 1] += x
                tree[node, 2] += y
                tree[node, 3] += x * y
                node += node & -node
            net += n * x * y
        out[pair] = 2 * (2 * concordant - net)
    return out
