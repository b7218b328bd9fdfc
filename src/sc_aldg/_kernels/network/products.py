"""Sums of products of dense features, for the network's terms and for modules.

A "term" is the product, summed over the cells, of one feature of each gene of a pair; see `features.py`. The network
first takes a rough product of two whole blocks of features. `promising_terms` lists the few terms that this cannot
rule out, and `add_products` computes these exactly. The other two kernels serve the modules.

How it works: a sum over the cells goes LANES cells at a time, adds the lanes together, and ends with the cells that do
not fill a vector. Unlike in BLAS, that order is fixed, so a result does not depend on the tile or the threads.
"""

import numpy as np

from ..._typing import Array
from ..jit import helper, kernel, kernel_in_place, unsigned
from ..simd import LANES, load, splat, sum_lanes, widen

_FLOAT32_ZEROS = np.zeros(LANES, np.float32)  # `splat` makes only float64 and int32 vectors


@helper
def _list_reaching(products: Array, bars: Array, begin: int, columns: Array) -> int:
    """List the `columns`, from `begin` on, where the size of a product reaches its bar, and return their number."""
    n_listed = 0
    for column in range(unsigned(begin), unsigned(len(products))):
        # To save a branch every column is listed, and the next overwrites it unless it reaches the bar
        columns[unsigned(n_listed)] = column
        n_listed += abs(products[column]) >= bars[column]
    return n_listed


@kernel
def promising_terms(
    products: Array, bars: Array, degree: Array, begin: Array, first_row_of: Array, first_column_of: Array
) -> Array:
    """Return 2 x terms: the rows and the columns of the rough `products` that are large enough to be computed exactly.

    Rows and columns are features, gene by gene, and `degree[row]` says which of its gene's features a row is. A term
    is listed if its size reaches `bars[degree[row], column]`. In each row, only the columns from `begin[row]` on count.

    A pair's p-value always needs its first term, that of the two genes' first features. So if any term of a pair is
    listed, that one is too, once. `first_row_of[row]` is the row of the first feature of that row's gene, and
    `first_column_of[column]` is the same for a column.
    """
    n_rows, n_columns = products.shape
    terms = np.empty((2, n_rows * n_columns), np.int32)  # memory that is never written costs nothing
    term_row = terms[0]
    term_column = terms[1]
    n_terms = 0

    reaching = np.empty(n_columns + 1, np.int32)
    last_first_row = np.full(n_columns, -1, np.int32)  # by column: the row of the last first term listed there
    for row in range(n_rows):
        first_row = first_row_of[row]
        n_reaching = _list_reaching(products[row], bars[degree[row]], begin[row], reaching)
        for index in range(n_reaching):
            column = reaching[index]
            first_column = first_column_of[column]
            if last_first_row[first_column] != first_row:
                last_first_row[first_column] = first_row
                term_row[n_terms] = first_row
                term_column[n_terms] = first_column
                n_terms += 1
            if row != first_row or column != first_column:
                term_row[n_terms] = row
                term_column[n_terms] = column
                n_terms += 1
    return terms[:, :n_terms]


@kernel_in_place
def add_products(left: Array, right: Array, rows: Array, columns: Array, sums: Array, squares: Array) -> None:
    """Add each term's products over the cells to `sums`, and their squares to `squares`.

    `left` and `right` are features x cells, C-contiguous and in float32. Term k multiplies `left[rows[k]]` and
    `right[columns[k]]`. The products are summed in float64.
    """
    n_cells = left.shape[1]
    n_vectors = n_cells // LANES
    for term in range(len(rows)):
        left_row = rows[term]
        right_row = columns[term]
        lane_sums = splat(0.0)
        lane_squares = splat(0.0)
        for vector in range(n_vectors):
            left_values = load(left, left_row * n_cells + vector * LANES)
            right_values = load(right, right_row * n_cells + vector * LANES)
            products = widen(left_values * right_values)
            lane_sums = lane_sums + products
            lane_squares = lane_squares + products * products
        sums[term] += sum_lanes(lane_sums)
        squares[term] += sum_lanes(lane_squares)

        for cell in range(n_vectors * LANES, n_cells):
            product = float(left[left_row, cell] * right[right_row, cell])
            sums[term] += product
            squares[term] += product * product


@helper
def _sum_with_rest(
    feature: Array, cell_score: Array, own: Array, weight: float, cell_weights: Array, sums: Array
) -> None:
    """Fill `sums` with the four sums of `products_with_rest`. The gene added `own` times `weight` to the cell score."""
    n_cells = len(feature)
    vectors_end = n_cells // LANES * LANES
    lane_weighted = lane_plain = lane_product_squares = lane_rest_squares = load(_FLOAT32_ZEROS, 0)
    for cell in range(0, vectors_end, LANES):
        rests = load(cell_score, cell) - load(own, cell) * weight
        products = load(feature, cell) * rests
        lane_weighted = lane_weighted + products * load(cell_weights, cell)
        lane_plain = lane_plain + products
        lane_product_squares = lane_product_squares + products * products
        lane_rest_squares = lane_rest_squares + rests * rests
    sums[0] = sum_lanes(lane_weighted)
    sums[1] = sum_lanes(lane_plain)
    sums[2] = sum_lanes(lane_product_squares)
    sums[3] = sum_lanes(lane_rest_squares)

    for cell in range(vectors_end, n_cells):
        rest = cell_score[cell] - own[cell] * weight
        product = feature[cell] * rest
        sums[0] += product * cell_weights[cell]
        sums[1] += product
        sums[2] += product**2
        sums[3] += rest * rest


@kernel
def products_with_rest(features: Array, scores: Array, module: Array, weights: Array, cell_weights: Array) -> Array:
    """Return the sums over the cells from which each gene is correlated with the rest of its module.

    `features` is degrees x genes x cells, in float32. `scores` is degrees x modules x cells: the cell scores, to which
    each member has added its feature times its item of `weights`. `rest` is a cell score without that. `module` gives
    each gene's module, counted from 1; a gene with 0 has none, and gets sums of 0.

    The result is the feature's degree x the cell score's degree x genes x these four sums:

    1. feature * rest * cell weight;
    2. feature * rest;
    3. (feature * rest)^2;
    4. rest^2.
    """
    n_degrees = len(features)
    sums = np.zeros((n_degrees, n_degrees, len(module), 4))
    for gene in range(len(module)):  # outermost, so that a gene's features come from memory only once
        if module[gene] == 0:
            continue
        for degree in range(n_degrees):
            for score_degree in range(n_degrees):
                cell_score = scores[score_degree, module[gene] - 1]
                own = features[score_degree, gene]
                term_sums = sums[degree, score_degree, gene]
                _sum_with_rest(features[degree, gene], cell_score, own, weights[gene], cell_weights, term_sums)
    return sums


@kernel
def mean_over_pairs(matrix: Array, sets: Array) -> Array:
    """Return, for each set of genes, the mean of a symmetric genes x genes matrix over the set's pairs.

    `sets` has a row of gene numbers for each set. A gene may be in a set twice, but makes no pair with itself. A set
    with no pair gets 0.
    """
    means = np.zeros(len(sets))
    for row in range(len(sets)):
        genes = sets[row]
        summed = 0.0
        n_pairs = 0
        for position in range(len(genes)):
            gene = genes[position]
            for earlier_gene in genes[:position]:
                if earlier_gene != gene:
                    summed += matrix[gene, earlier_gene]
                    n_pairs += 1
        means[row] = summed / max(n_pairs, 1)
    return means
