"""Read counts, and so sequencing depth, back out of normalised values."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._kernels.units import cell_units
from .._typing import Array

FEWEST_SUMMED_GENES = 200  # the total of fewer follows their own biology more than depth
_BASES = (np.e, None, 2.0, 10.0)
_READABLE = 0.95  # of the cells


@dataclass(frozen=True)
class Coding:
    """How values were made from counts over depth: perhaps a logarithm of 1 + that, then perhaps scaling by gene."""

    base: float | None = np.e
    mean: Array | None = None  # by column of the whole matrix
    sd: Array | None = None
    ceiling: float = np.inf  # where scaled values were clipped

    def linear(self, values: sparse.csc_matrix, columns: Array) -> sparse.csc_matrix:
        """Counts over depth, up to a factor. Clipped values are left out."""
        values = values.astype(float)
        if self.sd is not None and self.mean is not None:
            column = np.repeat(columns, np.diff(values.indptr))
            unscaled = values.data * self.sd[column] + self.mean[column]
            values.data = np.where((np.abs(unscaled) < 1e-4) | (values.data >= self.ceiling), 0, unscaled)
            values.eliminate_zeros()
        if self.base is not None:
            values.data = np.expm1(np.minimum(values.data * np.log(self.base), 300))
        return values

    def encoded(self, linear: sparse.csc_matrix) -> sparse.csc_matrix:
        """The way back, but for the scaling."""
        return linear if self.base is None else linear.log1p() / np.log(self.base)


def read_coding(probe: sparse.csc_matrix, mean: Array | None = None, sd: Array | None = None) -> Coding | None:
    """The coding under which each cell's values are whole multiples of one count, if there is one.

    `probe` holds some cells, and all genes. `mean` and `sd` are those by which the genes may have been scaled.
    """
    codings = [Coding()]
    if sd is not None and mean is not None:
        ceiling = probe.data.max(initial=0)
        codings += [Coding(mean=shift, sd=sd, ceiling=ceiling) for shift in (mean, 0 * mean)]
    best, best_fit = None, -1.0
    for coding in (replace(each, base=base) for each in codings for base in _BASES):
        if probe.nnz and (coding.sd is not None or probe.data.min() > 0):
            linear = coding.linear(probe, np.arange(probe.shape[1]))
            counts = _units(linear)[1] if linear.nnz and linear.data.min() > 0 else np.zeros(1)
            # Under a wrong logarithm, a few distinct values can be whole multiples of something small by chance
            if (counts > 0).mean() >= _READABLE and (fit := float((counts == 1).mean())) > best_fit:
                best, best_fit = coding, fit
            if best_fit >= _READABLE:
                break
    return best


def depth_from_values(linear: sparse.csc_matrix) -> Array:
    """Proportional to the depth that the values were divided by; NaN for a cell that has none."""
    unit = _units(linear)[0]
    return np.divide(1, unit, out=np.full(len(unit), np.nan), where=unit > 0)


def depth_from_counts(linear: sparse.csc_matrix, counts: sparse.csc_matrix) -> Array | None:
    """The same from the counts themselves, or None if the values are not those counts over one number a cell."""
    with np.errstate(divide="ignore", invalid="ignore"):
        depth = row_sums(counts) / row_sums(linear)
    misfit = abs(sparse.diags(np.nan_to_num(depth, posinf=0)) @ linear - counts).sum()
    return depth if misfit < 0.005 * counts.sum() else None


def row_sums(values: sparse.csc_matrix) -> Array:
    return np.asarray(values.sum(axis=1, dtype=float)).ravel()


def varies(depth: Array) -> bool:
    known = depth[np.isfinite(depth)]
    return bool(len(known) and known.std() > 1e-3 * known.mean())


def is_whole(values: Array) -> bool:
    return bool(np.abs(values).max(initial=0) < 2**31 and not (values % 1).any())  # any huge float is whole


def completed(depth: Array) -> Array:
    """A cell with no counts is given the least depth of the others."""
    known = np.isfinite(depth) & (depth > 0)
    return np.where(known, depth, depth[known].min() if known.any() else 1.0)


def per_count(counts: sparse.csc_matrix, depth: Array) -> sparse.csc_matrix:
    """Counts over depth. The ranks of bare counts would be mostly those of depth."""
    return sparse.csc_matrix((counts.data / depth[counts.indices], counts.indices, counts.indptr), counts.shape)


def _units(linear: sparse.csc_matrix) -> Array:
    by_cell = linear.tocsr()
    return cell_units(by_cell.indptr.astype(np.int64), by_cell.data)
