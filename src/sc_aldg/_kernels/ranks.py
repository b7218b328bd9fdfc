"""Ranks and inner products, which several measures need."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .jit import helper, kernel
from .rectangles import Plane, plant
from .simd import LANES, load, splat, total


class Ranks(NamedTuple):
    """Genes x cells, int32."""

    order: Array  # the cell at each place of the sort order
    place: Array  # each cell's place, with ties broken anyhow
    low: Array  # the cell's ties fill places low..high - 1
    high: Array


def rank_rows(values: Array) -> Ranks:
    order = np.argsort(values, axis=1, kind="stable").astype(np.int32)
    ranks = Ranks(order, *(np.empty_like(order) for _ in range(3)))
    _fill_ranks(values, ranks)
    return ranks


@kernel
def _fill_ranks(values: Array, ranks: Ranks) -> None:
    for gene in range(len(values)):
        order, begin = ranks.order[gene], 0
        for end in range(1, len(order) + 1):
            if end == len(order) or values[gene, order[end]] != values[gene, order[begin]]:
                for k in range(begin, end):
                    cell = order[k]
                    ranks.place[gene, cell], ranks.low[gene, cell], ranks.high[gene, cell] = k, begin, end
                begin = end


@helper
def plant_pair(plane: Plane, ranks: Ranks, x: int, y: int) -> None:
    """Make rectangles countable: places in x are the ranks, and places in y the positions."""
    n = ranks.order.shape[1]
    for k in range(n):
        plane.rank[k] = ranks.place[x, ranks.order[y, k]]
    plant(plane, n)


@helper
def set_box(plane: Plane, index: int, x_from: int, x_to: int, y_from: int, y_to: int) -> None:
    plane.box[index, 0], plane.box[index, 1] = x_from, x_to
    plane.box[index, 2], plane.box[index, 3] = y_from, y_to


@kernel
def inner_products(rows: Array, first: Array, second: Array) -> Array:
    """Unlike BLAS, this sums in one order whatever the other pairs and the number of threads."""
    out, n = np.empty(len(first)), rows.shape[1]
    for pair in range(len(first)):
        x, y, lanes = first[pair], second[pair], splat(0.0)
        for step in range(n // LANES):
            lanes = lanes + load(rows, x * n + step * LANES) * load(rows, y * n + step * LANES)
        out[pair] = total(lanes)
        for cell in range(n // LANES * LANES, n):
            out[pair] += rows[x, cell] * rows[y, cell]
    return out
