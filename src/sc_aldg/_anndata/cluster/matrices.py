"""A stand-in for a matrix that can be sent to a worker. `read/blocks.py` reads from it as from the matrix itself."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ..._typing import Array
from ..read.blocks import is_dask, read_rows


@dataclass(frozen=True)
class SharedMatrix:
    """A matrix that a worker can open by itself: in an h5ad file, in a zarr store, or as a Dask array."""

    shape: tuple[int, int]
    format: str | None  # "csr" or "csc" on disk, and otherwise None
    lazy: Any = None  # a Dask array, or a zarr array or group. These pickle as a reference to the data.
    h5_place: tuple[str, str] | None = None  # the path of a file, and the matrix's name in it

    def locate(self, cells: Array) -> tuple[Any, Array]:
        """Return the matrix to read from, and the rows of these cells in it."""
        import h5py
        from anndata.io import sparse_dataset

        stored = self.lazy
        if self.h5_place is not None:
            path, name = self.h5_place
            if not os.path.exists(path):
                raise FileNotFoundError(
                    f"A worker cannot see {path!r}, though the workers could when the call began. Put the file where "
                    "all of them can read it, or call again now that this worker has joined."
                )
            try:
                stored = h5py.File(path, "r")[name]
            except OSError:  # the caller has it open for writing
                stored = h5py.File(path, "r", locking=False)[name]
        return (stored if self.format is None else sparse_dataset(stored)), cells


def share_matrix(matrix: Any, client: Any) -> SharedMatrix | None:
    """Return a stand-in through which the cluster's workers can read the matrix, or None if they cannot."""
    shared = _as_shared(matrix)
    if shared is None:
        return None
    # Reading a few cells shows more than the path would: another machine may have another file there
    cells = np.unique([0, matrix.shape[0] // 2, matrix.shape[0] - 1])
    try:
        if is_dask(matrix):  # its chunks may live on any worker, so one trial is enough
            client.submit(read_rows, shared, cells[:1], pure=False).result()
            return shared
        rows_by_worker = client.run(read_rows, shared, cells)
    except Exception:  # every way of not being sent, opened or read leads to the same remedy
        return None
    expected = read_rows(matrix, cells)
    all_agree = all(rows.shape == expected.shape and not (rows != expected).nnz for rows in rows_by_worker.values())
    return shared if all_agree else None


def _as_shared(matrix: Any) -> SharedMatrix | None:
    """Return a stand-in for a matrix that is on disk or lazy, or None for one in memory."""
    if isinstance(matrix, np.ndarray) or sparse.issparse(matrix):
        return None
    layout = getattr(matrix, "format", None)
    stored = matrix if layout is None else matrix.group
    if not type(stored).__module__.startswith("h5py"):
        return SharedMatrix(matrix.shape, layout, lazy=stored)
    stored.file.flush()
    return SharedMatrix(matrix.shape, layout, h5_place=(os.path.abspath(stored.file.filename), stored.name))
