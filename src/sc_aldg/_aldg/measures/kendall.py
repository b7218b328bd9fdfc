"""Kendall's tau-b, in O(n log n) a pair.

Two cells are concordant if x and y put them in the same order, and discordant if in opposite orders. If they tie in
either gene they are neither. Counted over all pairs of cells,

    tau-b = (concordant - discordant) / sqrt(untied in x * untied in y)

How it works: in the plane of the two genes' ranks, take the cells that lie below a given cell. Those to its left are
concordant with it, and those to its right discordant. So each cell needs the number of points in two rectangles.
"""

import numpy as np

from ..._kernels.jit import kernel
from ..._kernels.ranks import Ranks, build_pair_tree, rank_rows, set_box
from ..._kernels.rectangles import count_rectangles, new_plane
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure


class Kendall(Measure):
    """Kendall's tau-b, from -1 to 1."""

    name = "kendall"
    label = "Kendall"
    signed = True
    gene_cost = 3

    def nanoseconds(self, n_cells: int) -> float:
        """Return roughly how long one pair takes on one core."""
        return 8 * n_cells**1.15

    def measure(self, values: Array, tile: Tile) -> Array:
        """Return each pair's tau-b."""
        ranks = rank_rows(values)
        n_untied = ranks.low.sum(axis=1, dtype=float)  # by gene; each untied pair of cells counts at its higher cell
        net_concordant = _net_concordant(ranks, tile.first, tile.second)
        return net_concordant / np.sqrt(n_untied[tile.first] * n_untied[tile.second])


@kernel
def _net_concordant(ranks: Ranks, first: Array, second: Array) -> Array:
    """Return, for each pair of genes, its concordant minus its discordant pairs of cells."""
    n_cells = ranks.order.shape[1]
    n_rectangles = 2 * n_cells  # for each cell, the one to its lower left and then the one to its lower right
    plane = new_plane(n_cells, n_rectangles)
    net_concordant = np.zeros(len(first))
    for pair in range(len(first)):
        gene_x = first[pair]
        gene_y = second[pair]
        build_pair_tree(plane, ranks, gene_x, gene_y)
        for cell in range(n_cells):
            n_below = ranks.low[gene_y, cell]
            set_box(plane, 2 * cell, x_from=0, x_to=ranks.low[gene_x, cell], y_from=0, y_to=n_below)
            set_box(plane, 2 * cell + 1, x_from=ranks.high[gene_x, cell], x_to=n_cells, y_from=0, y_to=n_below)
        count_rectangles(plane, n_cells, n_rectangles)

        net = 0
        for cell in range(n_cells):
            n_concordant = plane.inside[2 * cell]
            n_discordant = plane.inside[2 * cell + 1]
            net += n_concordant - n_discordant
        net_concordant[pair] = net
    return net_concordant
