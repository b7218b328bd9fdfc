"""Distance correlation, as the V-statistic, in O(n log n) a pair.

Let a_ij = |x_i - x_j| and b_ij = |y_i - y_j| be the distances between cells, and a_i and b_i each cell's mean distance
to all cells. The distance covariance is the mean product of the two matrices after their rows and columns are centred:

    V(x, y) = mean(a_ij b_ij) - 2 mean(a_i b_i) + mean(a_i) mean(b_i)
    dCor = sqrt(V(x, y) / sqrt(V(x, x) V(y, y)))

How it works: no matrix is made. The a_i follow from cumulative sums of the sorted values. For the first term,
a_ij b_ij is (x_i - x_j) (y_i - y_j) if the two cells are concordant, and minus that if not. The sum of this product
over all pairs of cells has a closed form, so only its sum over the concordant pairs is needed. Going through the cells
in order of x, a Fenwick tree over y gives each cell the sums of 1, x, y and xy over the cells that are lower in both.
"""

import numpy as np

from ..._kernels.jit import kernel, signed
from ..._kernels.ranks import Ranks, inner_products, rank_rows
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure

# The columns of the Fenwick tree: what it sums over cells
_COUNT = 0
_SUM_X = 1
_SUM_Y = 2
_SUM_XY = 3
_N_SUMS = 4


class Dcor(Measure):
    """Distance correlation, from 0 to 1."""

    name = "dcor"
    label = "dCor"
    gene_cost = 3

    def nanoseconds(self, n_cells: int) -> float:
        """Return roughly how long one pair takes on one core."""
        return 15 * n_cells**1.15

    def measure(self, values: Array, tile: Tile) -> Array:
        """Return each pair's distance correlation."""
        first = tile.first
        second = tile.second
        n_cells = values.shape[1]
        ranks = rank_rows(values)
        values = values - values.mean(axis=1, keepdims=True)
        cell_means = _mean_distances(values, ranks)
        grand_means = cell_means.mean(axis=1)

        # V(x, x), by gene. The mean squared distance between centred values is twice their mean square.
        mean_squared_distances = 2 * (values * values).mean(axis=1)
        variances = mean_squared_distances - 2 * (cell_means * cell_means).mean(axis=1) + grand_means * grand_means

        # V(x, y), by pair
        mean_products = _distance_products(values, ranks, first, second) / n_cells**2
        centring = grand_means[first] * grand_means[second] - 2 * inner_products(cell_means, first, second) / n_cells
        covariances = mean_products + centring

        squared_correlations = covariances / np.sqrt(variances[first] * variances[second])
        return np.sqrt(np.clip(squared_correlations, 0, 1))


def _mean_distances(centred: Array, ranks: Ranks) -> Array:
    """Return each cell's mean distance to all cells, as genes x cells, for genes whose values sum to 0."""
    n_cells = centred.shape[1]
    sorted_values = np.take_along_axis(centred, ranks.order, axis=1)
    # If the k smallest values sum to S, the others sum to -S. The k-th value v then has the summed distances
    # (k v - S) to those below it and (-S - (n - k) v) to those above it, which make (2 k - n) v - 2 S.
    multiples = 2 * np.arange(1, n_cells + 1) - n_cells
    sorted_means = (multiples * sorted_values - 2 * np.cumsum(sorted_values, axis=1)) / n_cells
    return np.take_along_axis(sorted_means, ranks.place, axis=1)


@kernel
def _distance_products(centred: Array, ranks: Ranks, first: Array, second: Array) -> Array:
    """Return each pair's sum of |x_i - x_j| |y_i - y_j| over all cells i and j, for genes whose values sum to 0."""
    n_cells = centred.shape[1]
    tree = np.empty((n_cells + 1, _N_SUMS))  # its nodes count from 1, so the cell at place p in y is at node p + 1
    sums = np.zeros(len(first))
    for pair in range(len(first)):
        gene_x = first[pair]
        gene_y = second[pair]
        for node in range(n_cells + 1):
            for column in range(_N_SUMS):
                tree[node, column] = 0

        # Sums of (x_i - x_j) (y_i - y_j) over i < j. Tied cells add 0, so it does not matter how ties are ordered.
        over_concordant = 0.0
        over_all = 0.0
        for cell in ranks.order[gene_x]:
            x = centred[gene_x, cell]
            y = centred[gene_y, cell]
            place_y = signed(ranks.place[gene_y, cell])

            # The tree holds the cells that are lower in x. Sum over those that are also lower in y.
            node = place_y
            while node > 0:
                over_concordant += (
                    tree[node, _COUNT] * x * y - tree[node, _SUM_X] * y - tree[node, _SUM_Y] * x + tree[node, _SUM_XY]
                )
                node &= node - 1

            # Add this cell to the tree
            node = place_y + 1
            while node <= n_cells:
                tree[node, _COUNT] += 1
                tree[node, _SUM_X] += x
                tree[node, _SUM_Y] += y
                tree[node, _SUM_XY] += x * y
                node += node & -node

            over_all += n_cells * x * y  # the closed form for centred values is n * sum(xy)

        # Concordant minus discordant is 2 * concordant - all, and each pair of cells counts in both orders
        sums[pair] = 2 * (2 * over_concordant - over_all)
    return sums
