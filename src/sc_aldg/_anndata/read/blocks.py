"""Read some cells and genes of a matrix in memory, on disk or in Dask.

The matrix is cut into a grid of blocks, and only what is wanted of each block is kept. So sparse data stays sparse, and
dense data is never held whole. `cells` are always increasing positions.
"""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._counts.values import stack_cells, to_columns
from ..._typing import Array

BLOCK_VALUES = 2**23  # the number of values in a dense block; a sparse one stores half as many
_SCATTERED = 25  # if under one row in this many is wanted, a sparse HDF5 matrix is read faster row by row


class _Piece(NamedTuple):
    """What is wanted of one block of the grid."""

    rows: Array  # positions in the whole matrix
    columns: Array
    block_row: int  # the block's place in the grid
    block_column: int


class HeldRows:
    """Some cells of a matrix, which are read when first needed and then kept in memory.

    The functions here read from it as from the matrix.
    """

    format = "csr"

    def __init__(self, matrix: Any, cells: Array, columns: Array | None = None) -> None:
        """Note what to hold: these cells in all genes, or in the increasing `columns` alone."""
        self.shape = matrix.shape
        self._matrix = matrix
        self._cells = cells
        self._columns = columns
        self._values: sparse.csr_matrix | None = None
        self._lock: Any = threading.Lock()  # groups that share these rows may be read on several threads

    def locate(self, cells: Array) -> tuple[Any, Array]:
        """Return the matrix to read from, and the rows of these cells in it. They must be among those held."""
        with self._lock:
            if self._values is None:
                self._values = _read_by_row(self._matrix, self._cells, self._columns)
        return self._values, np.searchsorted(self._cells, cells)

    def loaded(self) -> "HeldRows":
        """Read the rows now, and return them free of the matrix and the lock, so that they can be sent to a worker."""
        self.locate(self._cells)
        self._matrix = None
        self._lock = nullcontext()
        return self


def is_csr_in_memory(matrix: Any) -> bool:
    """Return whether the matrix is sparse by row and in memory, so that reading some cells costs only their values."""
    return isinstance(matrix, HeldRows) or (sparse.issparse(matrix) and matrix.format == "csr")


def read_columns(matrix: Any, cells: Array, columns: Array) -> sparse.csc_matrix:
    """Return `matrix[cells][:, columns]`."""
    increasing_columns, order = np.unique(columns, return_inverse=True)
    convert = _to_rows if getattr(matrix, "format", None) == "csr" else _to_columns
    values = _read(matrix, cells, increasing_columns, convert)
    if not np.array_equal(columns, increasing_columns):
        values = values[:, order]
    return values.tocsc()


def read_rows(matrix: Any, cells: Array) -> sparse.csr_matrix:
    """Return these cells x all genes. What is not finite becomes 0, since it is refused only in a chosen gene."""
    values = _read_by_row(matrix, cells)
    is_finite = np.isfinite(values.data)
    if not is_finite.all():
        values.data[~is_finite] = 0
        values.eliminate_zeros()
    return values


def is_dask(matrix: Any) -> bool:
    """Return whether this is a Dask array, without importing Dask."""
    return hasattr(matrix, "blocks") and hasattr(matrix, "compute")


def stored_values(matrix: Any) -> int:
    """Return the number of values that a matrix in memory or on disk stores."""
    if sparse.issparse(matrix):
        return int(matrix.nnz)
    if hasattr(matrix, "group"):  # sparse, on disk
        return int(matrix.group["data"].size)
    return int(matrix.shape[0]) * int(matrix.shape[1])


def _read_by_row(matrix: Any, cells: Array, columns: Array | None = None) -> sparse.csr_matrix:
    """Return these cells x all genes. With increasing `columns`, the other genes are left empty."""
    if columns is None:
        return _read(matrix, cells, np.arange(matrix.shape[1]), _to_rows).tocsr()
    values = _read(matrix, cells, columns, _to_rows).tocsr()
    column_of_entry = columns.astype(values.indices.dtype)[values.indices]
    return sparse.csr_matrix((values.data, column_of_entry, values.indptr), (len(cells), matrix.shape[1]))


def _to_columns(block: Any) -> sparse.csc_matrix:
    """Return a block as a tidy CSC matrix. Cutting it out has already made it a copy."""
    return to_columns(block, copy=False)


def _to_rows(block: Any) -> sparse.csr_matrix:
    """Return the same as `_to_columns`, but stored by row."""
    return _to_columns(block.T).T


def _read(matrix: Any, cells: Array, columns: Array, convert: Callable[[Any], Any]) -> Any:
    """Return these cells x increasing `columns`. `convert` turns each block into CSR or CSC."""
    if hasattr(matrix, "locate"):  # a `HeldRows`, or a worker's `SharedMatrix`
        matrix, cells = matrix.locate(cells)
    row_bounds, column_bounds = _grid(matrix)
    columns_by_block = _split(columns, column_bounds)
    pieces = []  # a list for each row of the grid that holds wanted cells
    for block_row, rows in _split(cells, row_bounds).items():
        row = [_Piece(rows, wanted, block_row, block_column) for block_column, wanted in columns_by_block.items()]
        pieces.append(row)

    if is_dask(matrix):
        blocks = _read_dask_pieces(matrix, pieces, convert)
    else:
        blocks = [[_cut(matrix, piece.rows, piece.columns, convert) for piece in row] for row in pieces]
    # Join the blocks of each row of the grid side by side, and then stack those rows
    return stack_cells([row[0] if len(row) == 1 else sparse.hstack(row, row[0].format) for row in blocks])


def _read_dask_pieces(matrix: Any, pieces: list[list[_Piece]], convert: Callable[[Any], Any]) -> list[list[Any]]:
    """Return the pieces of a Dask array, computed in one graph so that a lazy mean or sd is computed once."""
    import dask

    row_bounds, column_bounds = _grid(matrix)
    chunks = matrix.to_delayed()
    delayed_cut = dask.delayed(_cut)

    def delayed(piece: _Piece) -> Any:
        rows = piece.rows - row_bounds[piece.block_row]
        columns = piece.columns - column_bounds[piece.block_column]
        return delayed_cut(chunks[piece.block_row, piece.block_column], rows, columns, convert)

    (blocks,) = dask.compute([[delayed(piece) for piece in row] for row in pieces])
    return list(blocks)


def _grid(matrix: Any) -> tuple[Array, Array]:
    """Return the bounds of the blocks' rows and columns: Dask's chunks, or else strips of whole rows or columns."""
    if is_dask(matrix):
        row_chunks, column_chunks = matrix.chunks
        return np.cumsum([0, *row_chunks]), np.cumsum([0, *column_chunks])

    n_rows, n_columns = matrix.shape
    layout = getattr(matrix, "format", None)  # None if dense
    block_area = BLOCK_VALUES
    if layout is not None:
        # Grow the block by 1 / (2 x density), so that it stores about `BLOCK_VALUES / 2` values
        growth = n_rows * n_columns // max(2 * stored_values(matrix), 1)
        block_area *= max(growth, 1)

    def strips(length: int, width: int) -> Array:
        """Return the bounds that cut an axis of this `length` into blocks, if the other axis has this `width`."""
        return np.append(np.arange(0, length, max(block_area // width, 1)), length)

    if layout == "csc":
        return np.array([0, n_rows]), strips(n_columns, n_rows)
    return strips(n_rows, n_columns), np.array([0, n_columns])


def _split(positions: Array, bounds: Array) -> dict[int, Array]:
    """Return the increasing `positions` by the block that they fall in. Blocks with none are left out."""
    spans = pairwise(np.searchsorted(positions, bounds))
    return {block: positions[begin:end] for block, (begin, end) in enumerate(spans) if end > begin}


def _cut(matrix: Any, rows: Array, columns: Array, convert: Callable[[Any], Any]) -> Any:
    """Return `matrix[rows][:, columns]`, converted, by the way that is fastest for this kind of matrix."""
    if isinstance(matrix, np.ndarray):
        return convert(np.asarray(matrix).take(rows, axis=0).take(columns, axis=1))
    if getattr(matrix, "format", None) == "csc":
        return convert(matrix[:, columns][rows])

    is_scattered = _SCATTERED * len(rows) < rows[-1] - rows[0] and getattr(matrix, "backend", None) == "hdf5"
    if sparse.issparse(matrix):
        matrix = matrix.tocsr()[rows]
    elif is_scattered:
        matrix = matrix[rows]
    else:  # on disk, where one run of rows reads fastest
        matrix = matrix[int(rows[0]) : int(rows[-1]) + 1]
        if len(rows) < matrix.shape[0]:
            matrix = matrix[rows - rows[0]]
    if len(columns) < matrix.shape[1]:
        matrix = matrix[:, columns]
    return convert(matrix)
