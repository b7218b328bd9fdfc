"""Bergsma and Dassios's tau*, as the U-statistic with ties, in O(n^2) a pair.

A gene splits four cells if two of them have strictly lower values than the other two. Four cells are concordant if x
and y split them into the same two pairs, and discordant if into different pairs. If either gene does not split them,
they are neither. Counted over all sets of four of the n cells,

    tau* = (16 concordant - 8 discordant) / (n (n - 1) (n - 2) (n - 3))

This lies between -1/3 and 2/3. As in the paper's figures, it is multiplied by 3/2 if positive and by 3 if negative.

How it works: the loops go over the two cells of a set that are higher in x, the "right" cells. The other two may be
any cells that are lower in x than both, the "left" cells. How many choices of these are concordant or discordant
depends only on how many left cells lie below, between and above the right cells in y. A cumulative count gives that.
"""

import numpy as np

from ..._kernels.jit import kernel, signed, unsigned
from ..._kernels.ranks import Ranks, rank_rows
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure


class TauStar(Measure):
    """Bergsma and Dassios's tau*, scaled to lie between -1 and 1."""

    name = "taustar"
    label = "tau*"
    fewest_cells = 4

    def nanoseconds(self, n_cells: int) -> float:
        """Return roughly how long one pair takes on one core."""
        return 2 * n_cells**2

    def measure(self, values: Array, tile: Tile) -> Array:
        """Return each pair's scaled tau*."""
        unscaled = _taustar(rank_rows(values), tile.first, tile.second)
        scale = np.where(unscaled > 0, 1.5, 3)  # takes 2/3 to 1, and -1/3 to -1
        return scale * unscaled


@kernel
def _taustar(ranks: Ranks, first: Array, second: Array) -> Array:
    """Return each pair's tau*, before it is scaled."""
    n_cells = ranks.order.shape[1]
    n = float(n_cells)  # its fourth power could overflow an integer
    rank_y = np.empty(n_cells, np.uintp)  # by place in x: the number of cells that are lower in y
    # Item r describes the left cells whose rank in y is under r: their number, and how many pairs of them tie in y
    left_under = np.empty(n_cells + 1)
    ties_under = np.empty(n_cells + 1)

    scores = np.zeros(len(first))
    for pair in range(len(first)):
        gene_x = first[pair]
        gene_y = second[pair]
        for place in range(n_cells):
            rank_y[place] = ranks.low[gene_y, ranks.order[gene_x, place]]
        for rank in range(n_cells + 1):
            left_under[rank] = 0
            ties_under[rank] = 0

        n_left = 0
        n_concordant = 0.0
        n_discordant = 0.0
        for place in range(n_cells):  # of the right cell that comes first in x
            # The cells that are strictly lower in x become left cells
            n_lower_x = ranks.low[gene_x, ranks.order[gene_x, place]]
            while n_left < n_lower_x:
                new_rank = signed(rank_y[n_left])
                n_new_ties = left_under[new_rank + 1] - left_under[new_rank]
                for higher_rank in range(unsigned(new_rank + 1), unsigned(n_cells + 1)):
                    left_under[higher_rank] += 1
                    ties_under[higher_rank] += n_new_ties
                n_left += 1
            if n_left < 2:
                continue

            for later_place in range(place + 1, n_cells):  # of the other right cell
                low = min(rank_y[place], rank_y[later_place])
                high = max(rank_y[place], rank_y[later_place])

                # Concordant: both left cells lie below both right cells in y, or both above
                n_below = left_under[low]
                n_above = n_left - left_under[high + unsigned(1)]
                n_concordant += (n_below * (n_below - 1) + n_above * (n_above - 1)) / 2

                # Discordant: the lower two in y are one left and one right cell. So the left cells must differ in y,
                # and be neither both at the bottom (up to `low`) nor both at the top (from `high` on).
                if low < high:
                    after_low = low + unsigned(1)
                    n_bottom = left_under[after_low]
                    n_top = n_left - left_under[high]
                    n_middle = n_left - n_bottom - n_top
                    untied_in_middle = n_middle * (n_middle - 1) / 2 - (ties_under[high] - ties_under[after_low])
                    n_discordant += n_bottom * (n_middle + n_top) + n_middle * n_top + untied_in_middle

        scores[pair] = (16 * n_concordant - 8 * n_discordant) / (n * (n - 1) * (n - 2) * (n - 3))
    return scores
