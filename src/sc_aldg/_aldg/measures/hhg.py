"""The Heller-Heller-Gorfine statistic, in O(n^2 log n).

For each ordered pair of cells, the other n - 2 are classed by whether they are as close to the first, in x
and in y. The statistic sums the chi-squares of these 2 x 2 tables; one with an empty margin adds 0.
"""

import numpy as np

from ..._kernels.jit import helper, kernel, signed
from ..._kernels.ranks import Ranks, plant_pair, rank_rows
from ..._kernels.rectangles import count_rectangles, new_plane
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure


class Hhg(Measure):
    name = "hhg"
    label = "HHG"
    fewest_cells = 4

    def nanoseconds(self, n_cells: int) -> float:
        return 25 * n_cells**2

    def measure(self, values: Array, tile: Tile) -> Array:
        ranks = rank_rows(values)
        return _hhg(np.take_along_axis(values, ranks.order, axis=1), ranks, tile.first, tile.second)


@helper
def _balls(ordered: Array, order: Array, centre: int, box: Array, column: int) -> None:
    """Give each cell the run of places that are no further from `centre` than it is."""
    n, origin, low, high = len(ordered), ordered[centre], centre, centre
    while low > 0 or high < n:
        radius = min(origin - ordered[low - 1] if low else np.inf, ordered[high] - origin if high < n else np.inf)
        old_low, old_high = low, high
        while low and origin - ordered[low - 1] <= radius:
            low -= 1
        while high < n and ordered[high] - origin <= radius:
            high += 1
        for k in range(low, old_low):
            box[order[k], column], box[order[k], column + 1] = low, high
        for k in range(old_high, high):
            box[order[k], column], box[order[k], column + 1] = low, high


@kernel
def _hhg(ordered: Array, ranks: Ranks, first: Array, second: Array) -> Array:
    n = ordered.shape[1]
    plane, out, others = new_plane(n, n), np.zeros(len(first)), n - 2.0
    box = plane.box
    for pair in range(len(first)):
        x, y = first[pair], second[pair]
        plant_pair(plane, ranks, x, y)
        for i in range(n):
            _balls(ordered[x], ranks.order[x], signed(ranks.place[x, i]), box, signed(0))
            _balls(ordered[y], ranks.order[y], signed(ranks.place[y, i]), box, signed(2))
            count_rectangles(plane, n, n)
            for j in range(n):
                a, b, c = box[j, 1] - box[j, 0] - 2.0, box[j, 3] - box[j, 2] - 2.0, plane.inside[j] - 2.0
                spread = a * (others - a) * (b * (others - b))
                if j != i and spread > 0:
                    out[pair] += others * (others * c - a * b) ** 2 / spread
    return out
