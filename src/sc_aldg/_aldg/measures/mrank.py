"""Matching ranks (MRank), in O(n log n) a pair.

A set of five cells matches if x and y put them in the same order, or in exactly opposite orders. The score is half the
share of all such sets that match. A set with a tie has no order and does not match, so shared zeros add nothing.

How it works: a matching set is a "chain" of cells along which x rises and y always rises, or always falls. The chains
of k + 1 cells that end at a cell are the chains of k cells that end at any cell lower in both genes. Going through the
cells in order of x, a Fenwick tree over y gives that sum for every k. Falling chains are counted with y reversed.
"""

import math

import numpy as np

from ..._kernels.jit import kernel
from ..._kernels.ranks import Ranks, rank_rows
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure

_CHAIN_CELLS = 5


class Mrank(Measure):
    """Matching ranks of five cells, from 0 to 1/2."""

    name = "mrank"
    label = "MRank"
    fewest_cells = _CHAIN_CELLS
    gene_cost = 3

    def nanoseconds(self, n_cells: int) -> float:
        """Return roughly how long one pair takes on one core."""
        return 30 * n_cells**1.15

    def measure(self, values: Array, tile: Tile) -> Array:
        """Return half of each pair's share of matching sets."""
        n_chains = _count_chains(rank_rows(values), tile.first, tile.second)
        n_sets = math.comb(values.shape[1], _CHAIN_CELLS)
        return n_chains / float(2 * n_sets)


@kernel
def _count_chains(ranks: Ranks, first: Array, second: Array) -> Array:
    """Return each pair's number of rising and falling chains, as floats, since it can overflow an integer."""
    n_cells = ranks.order.shape[1]
    n_links = _CHAIN_CELLS - 1  # of a whole chain; a single cell is a chain of 0 links
    # By place in x: the number of cells that are lower in y, and the number of chains that end there, by their links
    rank_y = np.empty(n_cells, np.int64)
    chains_ending = np.empty((n_cells, n_links + 1))
    tree = np.empty((n_cells + 1, n_links))  # sums `chains_ending` over y; rank r is at node r + 1

    n_chains = np.zeros(len(first))
    for pair in range(len(first)):
        gene_x = first[pair]
        gene_y = second[pair]
        for is_falling in range(2):
            for place in range(n_cells):
                cell = ranks.order[gene_x, place]
                rank_y[place] = n_cells - ranks.high[gene_y, cell] if is_falling else ranks.low[gene_y, cell]
                chains_ending[place, 0] = 1
                for links in range(n_links):
                    chains_ending[place, links + 1] = 0
                    tree[place + 1, links] = 0

            n_in_tree = 0
            for place in range(n_cells):
                # Add the cells that are strictly lower in x to the tree. Those that tie with this one must wait.
                n_lower_x = ranks.low[gene_x, ranks.order[gene_x, place]]
                while n_in_tree < n_lower_x:
                    node = rank_y[n_in_tree] + 1
                    while node <= n_cells:
                        for links in range(n_links):
                            tree[node, links] += chains_ending[n_in_tree, links]
                        node += node & -node
                    n_in_tree += 1

                # Extend every chain that ends strictly lower in y by this cell
                node = rank_y[place]
                while node > 0:
                    for links in range(n_links):
                        chains_ending[place, links + 1] += tree[node, links]
                    node &= node - 1
                n_chains[pair] += chains_ending[place, n_links]
    return n_chains
