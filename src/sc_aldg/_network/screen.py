"""Rule out most terms of two blocks by a rough product, and compute the others exactly."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from .._kernels.counts.basis import Basis
from .._kernels.network.features import N_FEATURES
from .._kernels.network.integer_products import ROUNDING, add_integer_products
from .._kernels.network.products import add_products, promising_terms
from .._kernels.network.sparse_products import PANEL_CELLS, add_sparse_products
from .._kernels.simd import cpu_has
from .._typing import Array
from .features import Block, cell_chunks

_SPARSE_SHARE = 0.4  # of the dense product's multiplications, under which the sparse product is faster
_EPSILON = 2.0**-24  # of a step in float32


def screen(left: Block, right: Block, inside: bool, basis: Basis, bars: Array) -> tuple[Array, Array, Array, Array]:
    """The rows and columns of the terms whose z may reach `bars`, with their sums of products and of squares.

    A term's variance is at least n, so the sum alone bounds z, and most terms need no second product.
    """
    n_cells = basis.n_cells
    (gene, degree), (other_gene, other_degree) = left.rows, right.rows
    least_sums = bars * n_cells / np.sqrt(n_cells - basis.rank) - margin(n_cells)
    begin = np.searchsorted(gene, gene, "right") if inside else np.zeros_like(gene)
    leads = np.searchsorted(gene, gene), np.searchsorted(other_gene, other_gene)
    by_column = np.ascontiguousarray(least_sums[:, other_degree], np.float32)
    chunks = cell_chunks(n_cells)
    dense = lru_cache(2)(lambda block, chunk: block.dense(basis, chunks[chunk]))  # the last chunk serves both passes
    terms = promising_terms(_rough_products(left, right, inside, basis, dense), by_column, degree, begin, *leads)
    rows, columns = map(np.ascontiguousarray, terms)
    sums, squares = np.zeros((2, len(rows)))
    for chunk in reversed(range(len(chunks))):
        add_products(dense(left, chunk), dense(right, chunk), rows, columns, sums, squares)
    return rows, columns, sums, squares


def margin(n_cells: int) -> float:
    """The most that a rough product is wrong by. Features have the length sqrt(n), and each panel adds a step."""
    return (ROUNDING + _EPSILON * n_cells / PANEL_CELLS) * n_cells


def _rough_products(
    left: Block, right: Block, inside: bool, basis: Basis, dense: Callable[[Block, int], Array]
) -> Array:
    products = np.zeros((left.rows.shape[1], right.rows.shape[1]), np.float32)
    way = fastest_way(left, right, basis)
    for chunk, cells in enumerate(cell_chunks(basis.n_cells)):
        if way == "sparse":
            add_sparse_products(left.features, cells.start, dense(right, chunk), inside, products)
        elif way == "integers":
            add_integer_products(dense(left, chunk), dense(right, chunk), inside, products)
        else:  # a chunk's 4,096 steps in float32 are a quarter of the margin at most
            products += dense(left, chunk) @ dense(right, chunk).T
    return products


def fastest_way(left: Block, right: Block, basis: Basis) -> str:
    """Every way stays inside the margin, so all give the same edges."""
    n_cells, n_columns = basis.values.shape
    is_sparse = N_FEATURES * left.features.start[-1] < _SPARSE_SHARE * left.rows.shape[1] * n_cells
    # The sparse product sums features before the covariates are taken out, and leaves out a part that is 0 but for
    # rounding. Both errors grow with what the covariates took.
    length, other = (np.sqrt(n_cells) + block.fitted_size for block in (left, right))
    summing, leaving = (PANEL_CELLS + n_cells / PANEL_CELLS) * length, (n_columns + 3) ** 1.5 * left.fitted_size
    if is_sparse and _EPSILON * (summing + leaving) * other < margin(n_cells):
        return "sparse"
    return "integers" if cpu_has("avx2") else "blas"
