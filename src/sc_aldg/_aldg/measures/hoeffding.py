"""Hoeffding's D, in O(n log n) a pair.

D estimates the mean squared difference between the joint distribution function of x and y and the product of their own
two. For each of n cells, let r, s and q be the numbers of other cells that are lower in x, in y and in both. A tie in
a gene counts half, as in midranks. With sums over the cells, and the usual factor of 30,

    D1 = sum q (q - 1)        D2 = sum r (r - 1) s (s - 1)        D3 = sum (r - 1) (s - 1) q
    D = 30 ((n - 2) (n - 3) D1 + D2 - 2 (n - 2) D3) / (n (n - 1) (n - 2) (n - 3) (n - 4))

How it works: r and s follow from the ranks. In the plane of the ranks, q is the number of points in the rectangle to a
cell's lower left. To count ties half, it is averaged over four rectangles, with and without the ties in either gene.
"""

import numpy as np

from ..._kernels.jit import kernel
from ..._kernels.ranks import Ranks, build_pair_tree, rank_rows, set_box
from ..._kernels.rectangles import count_rectangles, new_plane
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure

# A cell's four rectangles are numbered by two bits, which say whether they take in the cell's ties
_N_CORNERS = 4
_WITH_X_TIES = 1
_WITH_Y_TIES = 2


class Hoeffding(Measure):
    """Hoeffding's D times 30, which is 1 for a monotone relationship with no ties."""

    name = "hoeffding"
    label = "Hoeffding"
    fewest_cells = 5
    gene_cost = 3

    def nanoseconds(self, n_cells: int) -> float:
        """Return roughly how long one pair takes on one core."""
        return 12 * n_cells**1.15

    def measure(self, values: Array, tile: Tile) -> Array:
        """Return each pair's D."""
        return _hoeffding(rank_rows(values), tile.first, tile.second)


@kernel
def _hoeffding(ranks: Ranks, first: Array, second: Array) -> Array:
    """Return each pair's D, by the formula at the top of this file."""
    n_cells = ranks.order.shape[1]
    n = float(n_cells)  # its fifth power would overflow an integer
    scale = 30 / (n * (n - 1) * (n - 2) * (n - 3) * (n - 4))
    n_rectangles = _N_CORNERS * n_cells
    plane = new_plane(n_cells, n_rectangles)
    scores = np.zeros(len(first))
    for pair in range(len(first)):
        gene_x = first[pair]
        gene_y = second[pair]
        build_pair_tree(plane, ranks, gene_x, gene_y)
        for cell in range(n_cells):
            for corner in range(_N_CORNERS):
                x_to = ranks.high[gene_x, cell] if corner & _WITH_X_TIES else ranks.low[gene_x, cell]
                y_to = ranks.high[gene_y, cell] if corner & _WITH_Y_TIES else ranks.low[gene_y, cell]
                set_box(plane, _N_CORNERS * cell + corner, x_from=0, x_to=x_to, y_from=0, y_to=y_to)
        count_rectangles(plane, n_cells, n_rectangles)

        d1 = 0.0
        d2 = 0.0
        d3 = 0.0
        for cell in range(n_cells):
            n_in_corners = 0
            for corner in range(_N_CORNERS):
                n_in_corners += plane.inside[_N_CORNERS * cell + corner]
            # These are r, s and q. Each sum holds the cell itself once, so 1 is taken off.
            lower_x = (ranks.low[gene_x, cell] + ranks.high[gene_x, cell] - 1) / 2
            lower_y = (ranks.low[gene_y, cell] + ranks.high[gene_y, cell] - 1) / 2
            lower_both = (n_in_corners - 1) / _N_CORNERS
            d1 += lower_both * (lower_both - 1)
            d2 += lower_x * (lower_x - 1) * (lower_y * (lower_y - 1))
            d3 += (lower_x - 1) * (lower_y - 1) * lower_both
        scores[pair] = scale * ((n - 2) * (n - 3) * d1 + d2 - 2 * (n - 2) * d3)
    return scores
