"""The normalised Hilbert-Schmidt independence criterion (HSIC), in O(n^2) time a pair and O(n) memory a gene.

The similarity of two cells in a gene is the Gaussian a_ij = exp(-d_ij^2 / median(d^2)), where d_ij is the distance
between their values. Let b_ij be the same for the other gene, and a_i and b_i each cell's mean similarity to all cells.
HSIC is the mean product of the two matrices after their rows and columns are centred:

    HSIC(x, y) = mean(a_ij b_ij) - 2 mean(a_i b_i) + mean(a_i) mean(b_i)
    score = HSIC(x, y) / sqrt(HSIC(x, x) HSIC(y, y))

How it works: the matrices are made a few rows at a time, for all of a tile's genes at once, so each exponential is
computed once a gene rather than once a pair. The median distance is found by bisection, without listing the distances.
"""

from collections.abc import Iterator

import numpy as np

from ..._kernels.jit import kernel
from ..._kernels.ranks import inner_products
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure

_BLOCK_VALUES = 2048  # about this many of a gene's similarities are held at a time, or one row if that is more
_LEAST_EXPONENT = -300  # keeps the similarities and their products from being denormal numbers, which are slow

# Where most pairs of cells tie, the median is 0. This share of the gene's squared range then takes its place, so that
# the similarity says only whether two values are equal.
_LEAST_SQUARED_WIDTH = 1e-30


class Hsic(Measure):
    """HSIC with Gaussian similarities of median width, normalised to lie between 0 and 1."""

    name = "hsic"
    label = "HSIC"
    gene_cost = 80

    def nanoseconds(self, n_cells: int) -> float:
        """Return roughly how long one pair takes on one core."""
        return 0.15 * n_cells**2

    def measure(self, values: Array, tile: Tile) -> Array:
        """Return each pair's normalised HSIC."""
        # Every gene is also paired with itself, after the tile's pairs, for the denominator
        n_pairs = len(tile.first)
        genes = np.arange(len(values), dtype=np.int32)
        hsic = _raw_hsic(values, np.concatenate([tile.first, genes]), np.concatenate([tile.second, genes]))
        pair_hsic = hsic[:n_pairs]
        gene_hsic = hsic[n_pairs:]

        scores = pair_hsic / np.sqrt(gene_hsic[tile.first] * gene_hsic[tile.second])
        return np.clip(scores, 0, 1)


def _raw_hsic(values: Array, first: Array, second: Array) -> Array:
    """Return HSIC, before it is normalised, for the rows `first[pair]` and `second[pair]` of genes x cells."""
    n_genes, n_cells = values.shape
    summed_products = np.zeros(len(first))
    block_means = []
    for block in _similarity_blocks(values):
        summed_products += inner_products(block.reshape(n_genes, -1), first, second)
        block_means.append(block.mean(axis=2))
    cell_means = np.concatenate(block_means, axis=1)  # genes x cells
    grand_means = cell_means.mean(axis=1)

    mean_products = summed_products / n_cells**2
    cell_term = 2 * inner_products(cell_means, first, second) / n_cells
    return mean_products - cell_term + grand_means[first] * grand_means[second]


def _similarity_blocks(values: Array) -> Iterator[Array]:
    """Yield every gene's matrix of similarities between cells, a few rows at a time, as genes x rows x cells."""
    n_cells = values.shape[1]
    medians = np.array([_median_squared_distance(sorted_values) for sorted_values in np.sort(values, axis=1)])
    squared_widths = np.maximum(medians, _LEAST_SQUARED_WIDTH * np.ptp(values, axis=1) ** 2)
    rates = -1 / squared_widths[:, None, None]

    rows_per_block = max(_BLOCK_VALUES // n_cells, 1)
    for begin in range(0, n_cells, rows_per_block):
        # exp(rate * distance^2), computed in place
        block = values[:, begin : begin + rows_per_block, None] - values[:, None, :]
        block *= block
        block *= rates
        np.maximum(block, _LEAST_EXPONENT, out=block)
        np.exp(block, out=block)
        yield block


def _median_squared_distance(sorted_values: Array) -> float:
    """Return the median of the squared distances between all pairs of different cells."""
    n_cells = len(sorted_values)
    n_distances = n_cells * (n_cells - 1) // 2
    lower_middle = _ranked_distance(sorted_values, (n_distances + 1) // 2)
    upper_middle = _ranked_distance(sorted_values, n_distances // 2 + 1)
    return (lower_middle**2 + upper_middle**2) / 2


@kernel
def _ranked_distance(sorted_values: Array, rank: int) -> float:
    """Return the `rank`-th smallest distance between two cells, counted from 1.

    Each round counts the distances up to a limit halfway between `low` and `high`. One of these bounds then moves past
    the limit to the nearest distance that occurs, so that the two meet exactly.
    """
    low = 0.0
    high = sorted_values[-1] - sorted_values[0]
    while low < high:
        halfway = low + (high - low) / 2
        limit = halfway if halfway < high else low  # halfway between adjacent floats can round up

        n_within = 0
        largest_within = 0.0
        smallest_beyond = high
        begin = 0  # the lowest place that is within the limit of `place`
        for place in range(len(sorted_values)):
            while sorted_values[place] - sorted_values[begin] > limit:
                begin += 1
            n_within += place - begin
            largest_within = max(largest_within, sorted_values[place] - sorted_values[begin])
            if begin > 0:
                smallest_beyond = min(smallest_beyond, sorted_values[place] - sorted_values[begin - 1])

        if n_within >= rank:
            high = largest_within
        else:
            low = smallest_beyond
    return low
