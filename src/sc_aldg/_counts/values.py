"""Small operations on expression values, which are held as sparse matrices of cells x genes."""

from typing import Any

import numpy as np
from scipy import sparse

from .._messages import listing
from .._typing import Array

_LARGEST_SAFE_EXPONENT = 50  # of 2; powers of values beyond it, or as far below 1, could overflow


def to_columns(block: Any, copy: bool = True) -> sparse.csc_matrix:
    """Return a dense or sparse block as CSC, in floats, with no stored zeros or duplicates.

    Without `copy`, a sparse block may be changed, so it must not be the user's.
    """
    if block.dtype.kind not in "biuf":
        raise TypeError(f"Expression values must be real numbers, not {block.dtype}. Convert them to float.")
    dtype = np.float32 if block.dtype == np.float32 else np.float64
    if sparse.issparse(block):
        columns = sparse.csc_matrix(block, dtype=dtype, copy=copy)
        columns.sum_duplicates()
        if not columns.data.all():
            columns.eliminate_zeros()
        return columns
    # By hand, since scipy would go through the larger COO form
    by_gene = np.ascontiguousarray(np.asarray(block).T, dtype)
    is_stored = by_gene != 0
    cells = np.broadcast_to(np.arange(block.shape[0], dtype=np.int32), is_stored.shape)[is_stored]
    gene_starts = np.concatenate([[0], np.cumsum(is_stored.sum(axis=1))])
    return sparse.csc_matrix((by_gene[is_stored], cells, gene_starts), shape=block.shape)


def check_values(values: sparse.csc_matrix, names: Array, zeros_needed_by: str | None, fix: str) -> None:
    """Refuse values that are not finite, and negative ones if `zeros_needed_by` is given.

    `zeros_needed_by` names the user's setting that takes 0 to mean "not detected". `names` are the genes' names, and
    `fix` is a sentence that tells how to get unscaled values.
    """

    def genes_with(is_bad: Array) -> str:
        genes = np.searchsorted(values.indptr, np.flatnonzero(is_bad), "right") - 1
        return listing(names[np.unique(genes)])

    is_broken = ~np.isfinite(values.data)
    if is_broken.any():
        raise ValueError(f"NaN or infinite values in {genes_with(is_broken)}. Leave those genes out or fill them in.")
    if zeros_needed_by and (values.data < 0).any():
        raise ValueError(
            f"{zeros_needed_by} needs true zeros, but there are negative values in {genes_with(values.data < 0)}: "
            f"the data look scaled. {fix}"
        )


def reduce_genes(operation: np.ufunc, by_entry: Array, gene_starts: Array) -> Array:
    """Return the sum, or the like, of each gene's entries, or 0 if it has none. `gene_starts` is a CSC `indptr`."""
    by_gene = np.zeros(len(gene_starts) - 1)
    has_entries = np.diff(gene_starts) > 0
    by_gene[has_entries] = operation.reduceat(by_entry, gene_starts[:-1][has_entries])
    return by_gene


def scale_exponents(values: sparse.csc_matrix) -> Array:
    """Return each gene's power of 2 if its values are so large or small that their powers would overflow, else 0."""
    largest = reduce_genes(np.maximum, np.abs(values.data), values.indptr)
    _, exponents = np.frexp(largest)
    return np.where(np.abs(exponents) > _LARGEST_SAFE_EXPONENT, exponents, 0)


def rescale_extremes(values: sparse.csc_matrix) -> sparse.csc_matrix:
    """Return the values with genes of extreme magnitude brought near 1. Dividing by a power of 2 changes no digit."""
    exponents = scale_exponents(values)
    if not exponents.any():
        return values
    return with_data(values, np.ldexp(values.data, -np.repeat(exponents, np.diff(values.indptr))))


def with_data(values: sparse.spmatrix, data: Array) -> sparse.spmatrix:
    """Return a matrix that holds `data` in the places of the stored values. It shares its indices with `values`."""
    return type(values)((data, values.indices, values.indptr), values.shape)


def divide_cells(values: sparse.spmatrix, divisor: Array) -> sparse.spmatrix:
    """Return a copy of a CSR or CSC matrix with each cell's values divided by its `divisor`."""
    by_entry = np.repeat(divisor, np.diff(values.indptr)) if values.format == "csr" else divisor[values.indices]
    return type(values)((values.data / by_entry, values.indices.copy(), values.indptr.copy()), values.shape)


def row_sums(values: sparse.spmatrix) -> Array:
    """Return each cell's sum, in float64."""
    return np.asarray(values.sum(axis=1, dtype=float)).ravel()


def density(values: sparse.spmatrix) -> float:
    """Return the share of the values that are not 0."""
    n_cells, n_genes = values.shape
    return float(values.nnz / max(n_cells * n_genes, 1))


def stack_cells(blocks: list[Any]) -> Any:
    """Return sparse blocks of cells one under the other. A lone block is not copied."""
    if len(blocks) == 1:
        return blocks[0]
    return sparse.vstack([block.tocsr() for block in blocks], "csr")


def gene_of_entry(values: sparse.csc_matrix) -> Array:
    """Return the gene of each stored value."""
    return np.repeat(np.arange(values.shape[1]), np.diff(values.indptr))


def varies(amounts: Array) -> bool:
    """Return whether positive amounts, such as the cells' totals, differ by more than rounding."""
    known = amounts[np.isfinite(amounts)]
    return bool(len(known) and known.std() > 1e-3 * known.mean())


def fill_empty_cells(size: Array) -> Array:
    """Return the sizes, with the least of the others in place of each that is 0 or unknown."""
    is_known = np.isfinite(size) & (size > 0)
    least = size[is_known].min() if is_known.any() else 1.0
    return np.where(is_known, size, least)


def keep_columns(values: sparse.csr_matrix, is_kept: Array) -> sparse.csr_matrix:
    """Return cells x genes with every gene that is not kept set to 0."""
    if is_kept.all():
        return values
    return sparse.csr_matrix(values @ sparse.diags(is_kept.astype(float)))
