"""Sums of products of features, for the few terms that a fast first product cannot rule out."""

import numpy as np

from .._typing import Array
from .jit import helper, kernel, unsigned
from .simd import LANES, load, splat, total, widen


@helper
def _list_row(products: Array, bars: Array, begin: int, found: Array) -> int:
    size = 0
    for column in range(unsigned(begin), unsigned(len(products))):
        found[unsigned(size)] = column
        size += abs(products[column]) >= bars[column]
    return size


@kernel
def promising_terms(products: Array, bars: Array, degree: Array, begin: Array, lead_row: Array, lead: Array) -> Array:
    """Two lines, of the rows and columns whose product reaches `bars[degree[row], column]`, from `begin[row]` on.

    A pair's first term, at `lead_row[row]` and `lead[column]`, is listed with any of its others.
    """
    n_rows, n_columns = products.shape
    terms, size = np.empty((2, n_rows * n_columns), np.int32), 0  # pages that stay unused cost nothing
    found, listed_with = np.empty(n_columns + 1, np.int32), np.full(n_columns, -1, np.int32)
    for row in range(n_rows):
        for index in range(_list_row(products[row], bars[degree[row]], begin[row], found)):
            column = found[index]
            if listed_with[lead[column]] != lead_row[row]:
                listed_with[lead[column]] = lead_row[row]
                terms[0, size], terms[1, size] = lead_row[row], lead[column]
                size += 1
            if row != lead_row[row] or column != lead[column]:
                terms[0, size], terms[1, size] = row, column
                size += 1
    return terms[:, :size]


@kernel
def add_products(left: Array, right: Array, rows: Array, columns: Array, sums: Array, squares: Array) -> None:
    """Add each term's products and their squares. Unlike BLAS, this sums in one order, whatever the tile."""
    n = left.shape[1]
    for term in range(len(rows)):
        x, y = rows[term], columns[term]
        plain = squared = splat(0.0)
        for step in range(n // LANES):
            product = widen(load(left, x * n + step * LANES) * load(right, y * n + step * LANES))
            plain = plain + product
            squared = squared + product * product
        sums[term] += total(plain)
        squares[term] += total(squared)
        for cell in range(n // LANES * LANES, n):
            last = float(left[x, cell] * right[y, cell])
            sums[term] += last
            squares[term] += last * last
