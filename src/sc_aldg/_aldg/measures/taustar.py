"""Bergsma and Dassios's tau*, as a U-statistic with ties, in O(n^2).

Four cells are concordant if x and y part them into the same two pairs, and discordant if into different ones.
"""

import numpy as np

from ..._kernels.jit import kernel, signed, unsigned
from ..._kernels.ranks import Ranks, rank_rows
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure


class TauStar(Measure):
    name = "taustar"
    label = "tau*"
    fewest_cells = 4

    def nanoseconds(self, n_cells: int) -> float:
        return 2 * n_cells**2

    def measure(self, values: Array, tile: Tile) -> Array:
        raw = _taustar(rank_rows(values), tile.first, tile.second)
        return np.where(raw > 0, 1.5, 3) * raw


@kernel
def _taustar(ranks: Ranks, first: Array, second: Array) -> Array:
    n = ranks.order.shape[1]
    out, level, size = np.zeros(len(first)), np.empty(n, np.uintp), float(n)
    # Among the cells to the left in x: how many lie below each level of y, and how many tied pairs
    below, tied = np.empty(n + 1), np.empty(n + 1)
    for pair in range(len(first)):
        x, y = first[pair], second[pair]
        for k in range(n):
            level[k] = ranks.low[y, ranks.order[x, k]]
        for j in range(n + 1):
            below[j] = tied[j] = 0
        left, concordant, discordant = 0, 0.0, 0.0
        for k in range(n):
            while left < ranks.low[x, ranks.order[x, k]]:
                at = signed(level[left])
                equals = below[at + 1] - below[at]
                for j in range(unsigned(at + 1), unsigned(n + 1)):
                    below[j] += 1
                    tied[j] += equals
                left += 1
            for other in range(k + 1, n if left > 1 else 0):
                low, high = min(level[k], level[other]), max(level[k], level[other])
                under, over = below[low], left - below[high + unsigned(1)]
                concordant += (under * (under - 1) + over * (over - 1)) / 2
                if low < high:
                    bottom, top = below[low + unsigned(1)], left - below[high]
                    middle = left - bottom - top
                    distinct = middle * (middle - 1) / 2 - (tied[high] - tied[low + unsigned(1)])
                    discordant += bottom * (middle + top) + middle * top + distinct
        out[pair] = (16 * concordant - 8 * discordant) / (size * (size - 1) * (size - 2) * (size - 3))
    return out
