"""Expression values in the one form that the engine takes: finite, sparse, by gene."""

from typing import Any

import numpy as np
from scipy import sparse

from .._messages import listing
from .._typing import Array

_TAME_EXPONENT = 50


def to_columns(block: Any) -> sparse.csc_matrix:
    """A private CSC copy of a 2-D block, in floats, with no stored zeros or duplicates."""
    if block.dtype.kind not in "biuf":
        raise TypeError(f"Expression values must be real numbers, not {block.dtype}. Convert them to float.")
    dtype = np.float32 if block.dtype == np.float32 else np.float64
    if not sparse.issparse(block):
        by_gene = np.ascontiguousarray(np.asarray(block).T, dtype)
        held = by_gene != 0
        cells = np.broadcast_to(np.arange(block.shape[0], dtype=np.int32), held.shape)[held]
        starts = np.concatenate([[0], np.cumsum(held.sum(axis=1))])
        return sparse.csc_matrix((by_gene[held], cells, starts), shape=block.shape)
    columns = sparse.csc_matrix(block, dtype=dtype, copy=True)
    columns.sum_duplicates()
    columns.eliminate_zeros()
    return columns


def check_values(values: sparse.csc_matrix, names: Array, zeros_needed_by: str | None, fix: str) -> None:
    def owners(flags: Array) -> str:
        return listing(names[np.unique(np.searchsorted(values.indptr, np.flatnonzero(flags), "right") - 1)])

    if (broken := ~np.isfinite(values.data)).any():
        raise ValueError(f"NaN or infinite values in {owners(broken)}. Leave those genes out or fill them in.")
    if zeros_needed_by and (negative := values.data < 0).any():
        raise ValueError(
            f"{zeros_needed_by} needs true zeros, but there are negative values in {owners(negative)}: "
            f"the data look scaled. {fix}"
        )


def scale_exponents(values: sparse.csc_matrix) -> Array:
    """For each gene, 0, or if its values are so large or small that their powers would overflow, their power of 2."""
    largest = np.zeros(values.shape[1])
    held = np.diff(values.indptr) > 0
    if values.nnz:
        largest[held] = np.maximum.reduceat(np.abs(values.data), values.indptr[:-1][held])
    exponents = np.frexp(largest)[1]
    return np.where(np.abs(exponents) > _TAME_EXPONENT, exponents, 0)


def tamed(values: sparse.csc_matrix) -> sparse.csc_matrix:
    """With such genes brought near 1. Dividing by a power of 2 changes no digit."""
    exponents = scale_exponents(values)
    if not exponents.any():
        return values
    data = np.ldexp(values.data, -np.repeat(exponents, np.diff(values.indptr)))
    return sparse.csc_matrix((data, values.indices, values.indptr), values.shape)


def density(values: sparse.csc_matrix) -> float:
    return float(values.nnz / max(values.shape[0] * values.shape[1], 1))


def stacked(blocks: list[Any]) -> Any:
    """Sparse blocks of cells, one under the other. A lone block is not copied."""
    return blocks[0] if len(blocks) == 1 else sparse.vstack([block.tocsr() for block in blocks], "csr")


def gene_of_entry(values: sparse.csc_matrix) -> Array:
    return np.repeat(np.arange(values.shape[1]), np.diff(values.indptr))
