"""Ranks with ties, and inner products: the steps that several measures of dependence share.

A cell's "place" is its position when a gene's cells are sorted by value. Cells of equal value form a tie, and fill a
run of places. With one gene's places as x and another's as y, the cells are points of a plane, and a question such as
"how many cells are lower than this one in both genes?" is a count of the points in a rectangle.
"""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from .jit import helper, kernel
from .rectangles import X_FROM, X_TO, Y_FROM, Y_TO, Plane, build_tree
from .simd import LANES, load, splat, sum_lanes


class Ranks(NamedTuple):
    """Each gene's sort order and ties. Every array is genes x cells, in int32."""

    order: Array  # the cell at each place
    place: Array  # each cell's place; tied cells keep their order
    low: Array  # for each cell, the number of cells with a smaller value; its tie fills places low..high - 1
    high: Array  # for each cell, the number of cells with a smaller or equal value


def rank_rows(values: Array) -> Ranks:
    """Return the ranks of the cells in each row of `values`, which is genes x cells."""
    order = np.argsort(values, axis=1, kind="stable").astype(np.int32)
    ranks = Ranks(order=order, place=np.empty_like(order), low=np.empty_like(order), high=np.empty_like(order))
    _fill_ranks(values, ranks)
    return ranks


@kernel
def _fill_ranks(values: Array, ranks: Ranks) -> None:
    """Fill `ranks.place`, `ranks.low` and `ranks.high` from `ranks.order`."""
    for gene in range(len(values)):
        order = ranks.order[gene]
        n_cells = len(order)
        tie_begin = 0
        for tie_end in range(1, n_cells + 1):
            if tie_end == n_cells or values[gene, order[tie_end]] != values[gene, order[tie_begin]]:
                for place in range(tie_begin, tie_end):
                    cell = order[place]
                    ranks.place[gene, cell] = place
                    ranks.low[gene, cell] = tie_begin
                    ranks.high[gene, cell] = tie_end
                tie_begin = tie_end


@helper
def build_pair_tree(plane: Plane, ranks: Ranks, gene_x: int, gene_y: int) -> None:
    """Put each cell in the plane at its places in the two genes, ready for `count_rectangles`."""
    n_cells = ranks.order.shape[1]
    for place_y in range(n_cells):
        cell = ranks.order[gene_y, place_y]
        plane.rank[place_y] = ranks.place[gene_x, cell]
    build_tree(plane, n_cells)


@helper
def set_box(plane: Plane, rectangle: int, x_from: int, x_to: int, y_from: int, y_to: int) -> None:
    """Set one rectangle to the places x_from..x_to - 1 of gene x and y_from..y_to - 1 of gene y."""
    plane.box[rectangle, X_FROM] = x_from
    plane.box[rectangle, X_TO] = x_to
    plane.box[rectangle, Y_FROM] = y_from
    plane.box[rectangle, Y_TO] = y_to


@kernel
def inner_products(rows: Array, first: Array, second: Array) -> Array:
    """Return `rows[first[pair]] @ rows[second[pair]]` for each pair. `rows` is C-contiguous, in float64.

    Unlike BLAS, this sums in one order, whatever the other pairs and the number of threads.
    """
    n_columns = rows.shape[1]
    n_vectors = n_columns // LANES
    products = np.empty(len(first))
    for pair in range(len(first)):
        row_x = first[pair]
        row_y = second[pair]
        sums = splat(0.0)
        for vector in range(n_vectors):
            x = load(rows, row_x * n_columns + vector * LANES)
            y = load(rows, row_y * n_columns + vector * LANES)
            sums = sums + x * y
        products[pair] = sum_lanes(sums)
        for column in range(n_vectors * LANES, n_columns):
            products[pair] += rows[row_x, column] * rows[row_y, column]
    return products
