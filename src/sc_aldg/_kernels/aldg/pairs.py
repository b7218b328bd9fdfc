"""List a tile's pairs and file its scores. For small groups, numpy would take a tenth of the run."""

import numpy as np

from ..._typing import Array
from ..jit import kernel


@kernel
def list_pairs(wanted: Array, band: int, rows: Array, columns: Array) -> Array:
    """The wanted (rows[i], columns[j]) as two lines: by bands of rows, and inside a band by column."""
    n_rows, n_columns = wanted.shape
    size = 0
    for i in range(n_rows):
        for j in range(n_columns):
            size += wanted[i, j]
    pairs, at = np.empty((2, size), np.int32), 0
    for top in range(0, n_rows, band):
        for j in range(n_columns):
            for i in range(top, min(top + band, n_rows)):
                if wanted[i, j]:
                    pairs[0, at], pairs[1, at] = rows[i], columns[j]
                    at += 1
    return pairs


@kernel
def file_scores(scores: Array, row_of: Array, genes: Array, pairs: Array, values: Array) -> None:
    for pair in range(len(values)):
        x, y = genes[pairs[0, pair]], genes[pairs[1, pair]]
        scores[row_of[x], y] = scores[row_of[y], x] = values[pair]
