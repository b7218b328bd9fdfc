"""Matching ranks: the share of sets of five cells that x and y order alike or in reverse, halved.

A set with a tie has no order and does not count, so shared zeros add nothing. O(n log n).
"""

import math

import numpy as np

from ..._kernels.jit import kernel
from ..._kernels.ranks import Ranks, rank_rows
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure

CHAIN = 5


class Mrank(Measure):
    name = "mrank"
    label = "MRank"
    fewest_cells = 5
    gene_cost = 3

    def nanoseconds(self, n_cells: int) -> float:
        return 30 * n_cells**1.15

    def measure(self, values: Array, tile: Tile) -> Array:
        return _count_chains(rank_rows(values), tile.first, tile.second) / float(2 * math.comb(values.shape[1], CHAIN))


@kernel
def _count_chains(ranks: Ranks, first: Array, second: Array) -> Array:
    n = ranks.order.shape[1]
    # Chains of each length: Fenwick sums over y, and those that end at each place in x
    out, tree, ending = np.zeros(len(first)), np.empty((n + 1, CHAIN - 1)), np.empty((n, CHAIN))
    level = np.empty(n, np.int64)
    for pair in range(len(first)):
        x, y = first[pair], second[pair]
        for falling in range(2):
            for k in range(n):
                cell = ranks.order[x, k]
                level[k] = n - ranks.high[y, cell] if falling else ranks.low[y, cell]
                ending[k, 0] = 1
                for length in range(CHAIN - 1):
                    tree[k + 1, length] = ending[k, length + 1] = 0
            left = 0
            for k in range(n):
                while left < ranks.low[x, ranks.order[x, k]]:
                    node = level[left] + 1
                    while node <= n:
                        for length in range(CHAIN - 1):
                            tree[node, length] += ending[left, length]
                        node += node & -node
                    left += 1
                node = level[k]
                while node > 0:
                    for length in range(CHAIN - 1):
                        ending[k, length + 1] += tree[node, length]
                    node &= node - 1
                out[pair] += ending[k, CHAIN - 1]
    return out
