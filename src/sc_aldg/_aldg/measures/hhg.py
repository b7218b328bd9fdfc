"""The Heller-Heller-Gorfine statistic (HHG), in O(n^2 log n) a pair.

Take one cell as the centre and another as the rim. Each of the other n - 2 cells is either as close to the centre as
the rim is, or not, both in x and in y. That makes a 2 x 2 table. With a cells close in x, b in y and c in both, and
m = n - 2, its chi-square is

    m (m c - a b)^2 / (a (m - a) b (m - b))

HHG is the sum of these over all centres and rims. A table with an empty margin adds 0.

How it works: the cells that are close in one gene are a run of its sort order, and one walk outwards from the centre
finds that run for every rim. The two runs are a rectangle in the plane of the ranks, and its points give c.
"""

import numpy as np

from ..._kernels.jit import helper, kernel, signed
from ..._kernels.ranks import Ranks, build_pair_tree, rank_rows
from ..._kernels.rectangles import X_FROM, X_TO, Y_FROM, Y_TO, count_rectangles, new_plane
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure


class Hhg(Measure):
    """The HHG statistic. It is not normalised, and grows with the number of cells."""

    name = "hhg"
    label = "HHG"
    fewest_cells = 4

    def nanoseconds(self, n_cells: int) -> float:
        """Return roughly how long one pair takes on one core."""
        return 25 * n_cells**2

    def measure(self, values: Array, tile: Tile) -> Array:
        """Return each pair's HHG statistic."""
        ranks = rank_rows(values)
        sorted_values = np.take_along_axis(values, ranks.order, axis=1)
        return _hhg(sorted_values, ranks, tile.first, tile.second)


@helper
def _fill_close_runs(sorted_values: Array, order: Array, centre_place: int, box: Array, from_column: int) -> None:
    """Give each cell the run of a gene's places that are no further from the centre than that cell is.

    `order` holds the cell at each place. A run's two ends go to `box[cell, from_column]` and the column after it.
    """
    n_cells = len(sorted_values)
    centre_value = sorted_values[centre_place]
    to_column = from_column + 1
    begin = centre_place
    end = centre_place
    while begin > 0 or end < n_cells:
        # Widen the run to the nearest cell outside it, and to all others at that distance
        distance_below = centre_value - sorted_values[begin - 1] if begin > 0 else np.inf
        distance_above = sorted_values[end] - centre_value if end < n_cells else np.inf
        radius = min(distance_below, distance_above)
        last_begin = begin
        last_end = end
        while begin > 0 and centre_value - sorted_values[begin - 1] <= radius:
            begin -= 1
        while end < n_cells and sorted_values[end] - centre_value <= radius:
            end += 1

        # This is the run of the cells that have just joined it
        for place in range(begin, last_begin):
            box[order[place], from_column] = begin
            box[order[place], to_column] = end
        for place in range(last_end, end):
            box[order[place], from_column] = begin
            box[order[place], to_column] = end


@kernel
def _hhg(sorted_values: Array, ranks: Ranks, first: Array, second: Array) -> Array:
    """Return each pair's summed chi-squares. `sorted_values` is genes x cells, with each gene in increasing order."""
    n_cells = sorted_values.shape[1]
    n_others = n_cells - 2.0
    plane = new_plane(n_cells, n_cells)
    box = plane.box  # a rectangle for each rim
    scores = np.zeros(len(first))
    for pair in range(len(first)):
        gene_x = first[pair]
        gene_y = second[pair]
        build_pair_tree(plane, ranks, gene_x, gene_y)
        for centre in range(n_cells):
            place_x = signed(ranks.place[gene_x, centre])
            place_y = signed(ranks.place[gene_y, centre])
            _fill_close_runs(sorted_values[gene_x], ranks.order[gene_x], place_x, box, signed(X_FROM))
            _fill_close_runs(sorted_values[gene_y], ranks.order[gene_y], place_y, box, signed(Y_FROM))
            count_rectangles(plane, n_cells, n_cells)

            for rim in range(n_cells):
                # Every count includes the centre and the rim, which the table leaves out
                close_x = box[rim, X_TO] - box[rim, X_FROM] - 2.0
                close_y = box[rim, Y_TO] - box[rim, Y_FROM] - 2.0
                close_both = plane.inside[rim] - 2.0
                margins = close_x * (n_others - close_x) * (close_y * (n_others - close_y))
                if rim != centre and margins > 0:
                    scores[pair] += n_others * (n_others * close_both - close_x * close_y) ** 2 / margins
    return scores
