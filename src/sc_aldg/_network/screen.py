"""Rule out most terms of two blocks by a fast, rough matrix product, and compute only the others exactly.

The rough product is never wrong by more than `margin`, and a term is ruled out only if it misses by more than that.
So the edges do not depend on how the rough product was computed.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from .._kernels.counts.basis import Basis
from .._kernels.jit import is_worth_compiling
from .._kernels.network.features import N_FEATURES
from .._kernels.network.integer_products import ROUNDING_ERROR, add_integer_products
from .._kernels.network.products import add_products, promising_terms
from .._kernels.network.sparse_products import PANEL_CELLS, add_sparse_products
from .._kernels.simd import cpu_has
from .._typing import Array
from .features import Block, cell_chunks

_SPARSE_SHARE = 0.4  # of the dense product's multiplications, under which the sparse product is faster
_COMPILE_SECONDS = 2  # of either kernel for the rough product
_SECONDS_SAVED = 1e-11  # by either over BLAS, for each multiplication
_FLOAT32_ERROR = 2.0**-24  # the relative error of one operation


class TermSums(NamedTuple):
    """Some terms of two blocks, with their sums over the cells. Each array has one item for each term."""

    rows: Array  # int32: the feature of the left block, as a row of that block
    columns: Array  # int32: the same for the right block
    products: Array  # the sum of the two features' products
    squares: Array  # the sum of the squares of those products

    @classmethod
    def zeros(cls, rows: Array, columns: Array) -> "TermSums":
        """Return these terms with sums of 0."""
        return cls(np.ascontiguousarray(rows), np.ascontiguousarray(columns), np.zeros(len(rows)), np.zeros(len(rows)))

    def add_cells(self, left_features: Array, right_features: Array) -> None:
        """Add some cells to the sums, in place. The arguments are each block's rows x those cells."""
        add_products(left_features, right_features, self.rows, self.columns, self.products, self.squares)


def screen(left: Block, right: Block, is_one_block: bool, basis: Basis, least_z: Array) -> TermSums:
    """Return the exact sums of the terms whose z may reach `least_z`, and of the first terms of the same pairs.

    `least_z` is 4 x 4, by the degrees of the two features. If `is_one_block`, each pair of genes is taken once.
    """
    chunks = cell_chunks(basis.n_cells)

    @lru_cache(2)
    def dense(block: Block, chunk: int) -> Array:
        """Return a block's rows x the cells of one chunk. The last chunk of both blocks is remembered."""
        return block.dense(basis, chunks[chunk])

    rows, columns = _terms_to_compute(left, right, is_one_block, basis, least_z, dense)
    sums = TermSums.zeros(rows, columns)
    for chunk in reversed(range(len(chunks))):  # start with the chunk that the rough product ended on
        sums.add_cells(dense(left, chunk), dense(right, chunk))
    return sums


def margin(n_cells: int) -> float:
    """Return the most that a rough product of two features can be wrong by.

    Features have the length sqrt(n), so a product is at most n. Its relative error is that of rounding the features to
    integers, plus one float32 addition for each panel of cells.
    """
    return (ROUNDING_ERROR + _FLOAT32_ERROR * n_cells / PANEL_CELLS) * n_cells


def fastest_product(left: Block, right: Block, basis: Basis) -> Literal["sparse", "integers", "blas"]:
    """Return the fastest algorithm for the rough product of two blocks whose error stays inside the margin."""
    n_cells = basis.n_cells
    n_entries = left.features.start[-1]
    is_sparse = N_FEATURES * n_entries < _SPARSE_SHARE * left.n_rows * n_cells
    if is_sparse and _sparse_product_error(left, right, basis) < margin(n_cells):
        return "sparse"
    return "integers" if cpu_has("avx2") else "blas"


def _sparse_product_error(left: Block, right: Block, basis: Basis) -> float:
    """Return the most that the sparse product can be wrong by.

    It takes the left features as they were before the covariates were taken out. So it sums larger numbers, and it
    omits the product of their fitted part with the right features, which is 0 but for rounding.
    """
    n_cells, n_columns = basis.values.shape
    left_length = np.sqrt(n_cells) + left.longest_fit
    right_length = np.sqrt(n_cells) + right.longest_fit
    from_summing = (PANEL_CELLS + n_cells / PANEL_CELLS) * left_length
    from_omitting = (n_columns + 3) ** 1.5 * left.longest_fit
    return float(_FLOAT32_ERROR * (from_summing + from_omitting) * right_length)


def _terms_to_compute(
    left: Block, right: Block, is_one_block: bool, basis: Basis, least_z: Array, dense: Callable[[Block, int], Array]
) -> Array:
    """Return the rows and the columns (2 x terms) of the terms that the rough product cannot rule out."""
    # A term's variance is at least n^2 / (n - rank), so its sum alone sets a bound on its z
    n_cells = basis.n_cells
    least_sums = least_z * n_cells / np.sqrt(n_cells - basis.rank) - margin(n_cells)
    least_by_column = np.ascontiguousarray(least_sums[:, right.row_degree], np.float32)  # left degrees x columns

    if is_one_block:  # a gene is paired only with later genes
        start_column = np.searchsorted(left.row_gene, left.row_gene, "right")
    else:
        start_column = np.zeros_like(left.row_gene)
    # Where the first feature of each row's gene stands, and of each column's
    first_row = np.searchsorted(left.row_gene, left.row_gene)
    first_column = np.searchsorted(right.row_gene, right.row_gene)

    products = _rough_products(left, right, is_one_block, basis, dense)
    return promising_terms(products, least_by_column, left.row_degree, start_column, first_row, first_column)


def _rough_products(
    left: Block, right: Block, is_one_block: bool, basis: Basis, dense: Callable[[Block, int], Array]
) -> Array:
    """Return the sums of all terms to within the margin, as left rows x right rows.

    `dense` gives a block's features in the chunk of cells with a given number.
    """
    products = np.zeros((left.n_rows, right.n_rows), np.float32)
    algorithm = fastest_product(left, right, basis)
    if algorithm != "blas":
        kernel = add_sparse_products if algorithm == "sparse" else add_integer_products
        if not is_worth_compiling(kernel, _COMPILE_SECONDS, _SECONDS_SAVED * products.size * basis.n_cells):
            algorithm = "blas"
    for chunk, cells in enumerate(cell_chunks(basis.n_cells)):
        if algorithm == "sparse":
            add_sparse_products(left.features, cells.start, dense(right, chunk), is_one_block, products)
        elif algorithm == "integers":
            add_integer_products(dense(left, chunk), dense(right, chunk), is_one_block, products)
        else:  # summing a chunk's 4,096 cells in float32 uses a quarter of the margin at most
            products += dense(left, chunk) @ dense(right, chunk).T
    return products
