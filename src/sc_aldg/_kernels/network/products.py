"""Sums of products of features, for the few terms that a fast first product cannot rule out."""

import numpy as np

from ..._typing import Array
from ..jit import helper, kernel, unsigned
from ..simd import LANES, load, splat, total, widen

_ZEROS = np.zeros(LANES, np.float32)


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


@kernel
def products_with_rest(
    features: Array, parts: Array, scores: Array, module: Array, weights: Array, cell_weights: Array
) -> Array:
    """For each gene in a module, sums over the cells of its feature times `rest`, that module's score without its part.

    The lines are the weighted sum, the plain sum, the sum of squares, and that of `rest` alone. Modules count from 1.
    """
    n, out = features.shape[1], np.zeros((4, len(module)))
    for gene in range(len(module)):
        if not module[gene]:
            continue
        own, part, score, weight = features[gene], parts[gene], scores[module[gene] - 1], weights[gene]
        weighted = plain = squared = alone = load(_ZEROS, 0)
        for cell in range(0, n // LANES * LANES, LANES):
            rest = load(score, cell) - load(part, cell) * weight
            product = load(own, cell) * rest
            weighted, plain = weighted + product * load(cell_weights, cell), plain + product
            squared, alone = squared + product * product, alone + rest * rest
        out[0, gene], out[1, gene], out[2, gene], out[3, gene] = (
            total(weighted),
            total(plain),
            total(squared),
            total(alone),
        )
        for cell in range(n // LANES * LANES, n):
            last = score[cell] - part[cell] * weight
            out[0, gene] += own[cell] * last * cell_weights[cell]
            out[1, gene] += own[cell] * last
            out[2, gene] += (own[cell] * last) ** 2
            out[3, gene] += last * last
    return out


@kernel
def mean_over_pairs(matrix: Array, sets: Array) -> Array:
    """For each row of `sets`, the symmetric matrix's mean over its pairs. A gene that is there twice is no pair."""
    means = np.zeros(len(sets))
    for row in range(len(sets)):
        genes, summed, count = sets[row], 0.0, 0
        for one in range(len(genes)):
            for other in genes[:one]:
                if other != genes[one]:
                    summed, count = summed + matrix[genes[one], other], count + 1
        means[row] = summed / max(count, 1)
    return means
