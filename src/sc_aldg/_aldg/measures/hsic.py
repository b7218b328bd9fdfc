"""Normalised HSIC with Gaussian kernels of median width, in O(n^2) time and O(n) memory a gene."""

from collections.abc import Iterator

import numpy as np

from ..._kernels.jit import kernel
from ..._kernels.ranks import inner_products
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure

_BLOCK_VALUES = 2048  # of one gene's kernel matrix at a time


class Hsic(Measure):
    name = "hsic"
    label = "HSIC"
    gene_cost = 80

    def nanoseconds(self, n_cells: int) -> float:
        return 0.15 * n_cells**2

    def measure(self, values: Array, tile: Tile) -> Array:
        first, second = tile.first, tile.second
        n_genes, n = values.shape
        widths = np.array([_median_square(row) for row in np.sort(values, axis=1)])
        genes = np.arange(n_genes, dtype=np.int32)
        left, right = np.concatenate([first, genes]), np.concatenate([second, genes])
        joint, means = np.zeros(len(left)), []
        for block in _kernel_rows(values, widths):
            joint += inner_products(block.reshape(n_genes, -1), left, right)
            means.append(block.mean(axis=2))
        row_means = np.concatenate(means, axis=1)
        grand = row_means.mean(axis=1)
        joint = joint / n**2 - 2 * inner_products(row_means, left, right) / n + grand[left] * grand[right]
        own = joint[len(first) :]
        return np.clip(joint[: len(first)] / np.sqrt(own[first] * own[second]), 0, 1)


def _kernel_rows(values: Array, widths: Array) -> Iterator[Array]:
    step = max(_BLOCK_VALUES // values.shape[1], 1)
    # Where most pairs of cells tie the median is 0, and the kernel tells only whether two values are equal
    rate = -1 / np.maximum(widths, 1e-30 * np.ptp(values, axis=1) ** 2)[:, None, None]
    for begin in range(0, values.shape[1], step):
        block = values[:, begin : begin + step, None] - values[:, None, :]
        block *= block
        block *= rate
        yield np.exp(np.maximum(block, -300, out=block), out=block)  # denormal numbers are slow


def _median_square(ordered: Array) -> float:
    n_pairs = len(ordered) * (len(ordered) - 1) // 2
    return (_distance(ordered, (n_pairs + 1) // 2) ** 2 + _distance(ordered, n_pairs // 2 + 1) ** 2) / 2


@kernel
def _distance(ordered: Array, rank: int) -> float:
    """The `rank`-th smallest distance between two cells, by bisection onto distances that occur."""
    low, high = 0.0, ordered[-1] - ordered[0]
    while low < high:
        limit = low + (high - low) / 2
        limit = limit if limit < high else low
        within, begin, largest_in, least_out = 0, 0, 0.0, high
        for k in range(len(ordered)):
            while ordered[k] - ordered[begin] > limit:
                begin += 1
            within += k - begin
            largest_in = max(largest_in, ordered[k] - ordered[begin])
            if begin:
                least_out = min(least_out, ordered[k] - ordered[begin - 1])
        low, high = (low, largest_in) if within >= rank else (least_out, high)
    return low
