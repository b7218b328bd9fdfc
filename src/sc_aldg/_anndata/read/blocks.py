"""Read some cells and genes of a matrix in memory, on disk or in Dask, a block at a time."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ..._counts.values import stack_cells, to_columns
from ..._typing import Array

BLOCK_VALUES = 2**23  # of a dense block; a sparse one stores half as many
_THIN = 25  # with one row in this many, a sparse HDF5 matrix is read faster row by row


def read_columns(matrix: Any, cells: Array, columns: Array) -> sparse.csc_matrix:
    """`matrix[cells][:, columns]` for increasing `cells`. Sparse data stays sparse throughout."""
    return read_parts(matrix, [cells], [columns])[0]


def read_parts(matrix: Any, cells: list[Array], columns: list[Array]) -> list[sparse.csc_matrix]:
    """The same for several sets of cells, each with its own columns, in one pass."""
    rows, wanted = (np.unique(np.concatenate(each)) for each in (cells, columns))
    whole = _read(matrix, rows, wanted, _to_rows if getattr(matrix, "format", None) == "csr" else to_columns)
    whole, parts = whole if len(cells) == 1 else whole.tocsr(), []
    for own, picks in zip(cells, columns, strict=True):
        part = whole if len(own) == len(rows) else whole[np.searchsorted(rows, own)]
        parts.append((part if np.array_equal(picks, wanted) else part[:, np.searchsorted(wanted, picks)]).tocsc())
    return parts


def read_rows(matrix: Any, cells: Array) -> sparse.csr_matrix:
    """All genes. What is not finite is read as 0, since it is refused only where its gene is chosen."""
    values = _read(matrix, cells, np.arange(matrix.shape[1]), _to_rows).tocsr()
    values.data[~np.isfinite(values.data)] = 0
    values.eliminate_zeros()
    return values


def _to_rows(block: Any) -> sparse.csr_matrix:
    return to_columns(block.T).T


def _read(matrix: Any, cells: Array, wanted: Array, convert: Callable[[Any], Any]) -> Any:
    row_edges, column_edges = _grid(matrix)
    parts = [
        [(rows, picks, (i, j)) for j, picks in enumerate(_split(wanted, column_edges)) if len(picks)]
        for i, rows in enumerate(_split(cells, row_edges))
        if len(rows)
    ]
    if is_dask(matrix):
        import dask

        # In one graph, so that a lazy mean or sd upstream is computed once and not for every block
        blocks = matrix.to_delayed()
        cut = dask.delayed(_cut)
        (grid,) = dask.compute(
            [
                [
                    cut(blocks[i, j], rows - row_edges[i], picks - column_edges[j], convert)
                    for rows, picks, (i, j) in line
                ]
                for line in parts
            ]
        )
    else:
        grid = [[_cut(matrix, rows, picks, convert) for rows, picks, _ in line] for line in parts]
    return stack_cells([line[0] if len(line) == 1 else sparse.hstack(line, line[0].format) for line in grid])


def is_dask(matrix: Any) -> bool:
    return hasattr(matrix, "blocks") and hasattr(matrix, "compute")


def stored_values(matrix: Any) -> int:
    """Of a matrix in memory or on disk."""
    if sparse.issparse(matrix):
        return int(matrix.nnz)
    return int(matrix.group["data"].size) if hasattr(matrix, "group") else int(matrix.shape[0]) * int(matrix.shape[1])


def _grid(matrix: Any) -> tuple[Array, Array]:
    if is_dask(matrix):
        return np.cumsum([0, *matrix.chunks[0]]), np.cumsum([0, *matrix.chunks[1]])
    n_rows, n_columns = matrix.shape
    layout = getattr(matrix, "format", None)
    size = BLOCK_VALUES * (1 if layout is None else max(n_rows * n_columns // max(2 * stored_values(matrix), 1), 1))
    if layout == "csc":
        return np.array([0, n_rows]), np.append(np.arange(0, n_columns, max(size // n_rows, 1)), n_columns)
    return np.append(np.arange(0, n_rows, max(size // n_columns, 1)), n_rows), np.array([0, n_columns])


def _split(positions: Array, edges: Array) -> list[Array]:
    return [positions[begin:end] for begin, end in pairwise(np.searchsorted(positions, edges))]


def _cut(matrix: Any, rows: Array, columns: Array, convert: Callable[[Any], Any]) -> Any:
    return convert(_fetch(matrix, rows, columns))


def _fetch(matrix: Any, rows: Array, columns: Array) -> Any:
    if isinstance(matrix, np.ndarray):
        return np.asarray(matrix).take(rows, axis=0).take(columns, axis=1)
    if getattr(matrix, "format", None) == "csc":
        return matrix[:, columns][rows]
    is_thin = _THIN * len(rows) < rows[-1] - rows[0] and getattr(matrix, "backend", None) == "hdf5"
    if not sparse.issparse(matrix) and not is_thin:  # on disk, where one run of rows reads fastest
        matrix, rows = matrix[int(rows[0]) : int(rows[-1]) + 1], rows - rows[0]
    block = (matrix.tocsr() if sparse.issparse(matrix) else matrix)[rows]
    return block if len(columns) == block.shape[1] else block[:, columns]
