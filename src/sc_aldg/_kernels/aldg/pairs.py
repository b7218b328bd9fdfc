"""List a tile's pairs of genes, and write their scores into the result.

These loops are compiled because, for small groups, numpy's indexing would take a tenth of the whole run.
"""

import numpy as np

from ..._typing import Array
from ..jit import kernel, kernel_in_place


@kernel
def list_pairs(wanted: Array, band: int, rows: Array, columns: Array) -> Array:
    """Return the wanted pairs as 2 x pairs: the first gene of each, and the second.

    `wanted[i, j]` says whether the pair of genes `rows[i]` and `columns[j]` is wanted. Rows are taken `band` at a time,
    and inside a band the pairs are ordered by column. With a band of 1 they are simply ordered by row.
    """
    n_rows, n_columns = wanted.shape
    n_pairs = 0
    for row in range(n_rows):
        for column in range(n_columns):
            n_pairs += wanted[row, column]

    pairs = np.empty((2, n_pairs), np.int32)
    first = pairs[0]
    second = pairs[1]
    pair = 0
    for band_begin in range(0, n_rows, band):
        band_end = min(band_begin + band, n_rows)
        for column in range(n_columns):
            for row in range(band_begin, band_end):
                if wanted[row, column]:
                    first[pair] = rows[row]
                    second[pair] = columns[column]
                    pair += 1
    return pairs


@kernel_in_place
def write_scores(scores: Array, row_of: Array, genes: Array, pairs: Array, values: Array) -> None:
    """Write each pair's value into `scores` twice, once in the row of either gene.

    `pairs` comes from `list_pairs` and numbers the genes within a tile. `genes` gives the column of `scores` for each
    such number, and `row_of` gives the row of `scores` for the gene of each column.
    """
    first = pairs[0]
    second = pairs[1]
    for pair in range(len(values)):
        gene_x = genes[first[pair]]
        gene_y = genes[second[pair]]
        score = values[pair]
        scores[row_of[gene_x], gene_y] = score
        scores[row_of[gene_y], gene_x] = score
