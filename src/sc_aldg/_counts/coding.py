"""Read counts back out of normalised values. Matrices here are cells x genes, by cell."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._kernels.counts.units import cell_units, log1p, nearly_whole, to_counts, undo_log1p
from .._typing import Array

LARGEST_LOGARITHM = 25
_BASES = (np.e, None, 2.0, 10.0)
_READABLE = 0.95  # of the cells
_MOSTLY = 0.8


@dataclass(frozen=True)
class Coding:
    """How values were made from counts over one number a cell: perhaps a logarithm of 1 + that, perhaps scaling."""

    base: float | None = np.e
    twice: bool = False  # the logarithm was taken again, perhaps after normalising again
    mean: Array | None = None  # by gene
    sd: Array | None = None
    ceiling: float = np.inf  # where scaled values were clipped

    def linear(self, values: sparse.csr_matrix, clipped: bool = True) -> sparse.csr_matrix:
        """Counts over that number. Clipped values are better than nothing, but would mislead a search for the unit."""
        values = sparse.csr_matrix(
            (values.data.astype(float), values.indices.copy(), values.indptr.copy()), values.shape
        )
        if self.sd is not None and self.mean is not None:
            unscaled = values.data * self.sd[values.indices] + self.mean[values.indices]
            # A common gene's zeros are clipped too
            is_zero = (np.abs(unscaled) < 1e-4) | (values.data == -self.ceiling)
            dropped = is_zero | ((values.data >= self.ceiling) & (not clipped))
            values.data = np.where(dropped, 0, unscaled)
            values.eliminate_zeros()
        if self.base is not None:
            undo_log1p(values.data, np.log(self.base))
        if self.twice:
            values.data = np.expm1(np.minimum(over_cells(values, _outer_scale(values)).data, 300))
        return values

    def encoded(self, linear: sparse.csc_matrix) -> sparse.csc_matrix:
        """The way back, but for the scaling."""
        if self.base is None:
            return linear
        return type(linear)((log1p(linear.data), linear.indices, linear.indptr), linear.shape) / np.log(self.base)


def read_coding(values: sparse.csr_matrix, total: Array | None, scaling: tuple[Array, ...]) -> Coding | None:
    """The coding under which each cell's values are whole multiples of one count, if there is one."""
    bases = _BASES if values.data.max(initial=0) <= LARGEST_LOGARITHM else (None,)
    codings = [Coding(base) for base in bases if values.nnz and values.data.min() > 0]
    if scaling and values.nnz:
        (mean, sd), ceiling = scaling, values.data.max()
        codings += [Coding(base, False, shift, sd, ceiling) for shift in (mean, 0 * mean) for base in _BASES]
    best, best_fit = None, -1.0
    for coding in codings:
        linear = coding.linear(values, clipped=False)
        if linear.nnz and linear.data.min() > 0:
            least = units(linear, total)[1][np.diff(linear.indptr) > 0]
            # Under a wrong logarithm, a few distinct values can be whole multiples of something small by chance
            if (least > 0).mean() >= _READABLE and (fit := float((least == 1).mean())) > best_fit:
                best, best_fit = coding, fit
        if best_fit >= _READABLE:
            break
    return best or (Coding(twice=True) if codings and _is_logged_twice(values) else None)


def _is_logged_twice(values: sparse.csr_matrix) -> bool:
    """Two levels of each cell are made to fit, so the others must."""
    if values.data.min() <= 0:
        return False
    linear = Coding(twice=True).linear(values)
    multiples = over_cells(linear, np.maximum(units(linear, None)[0], 1e-300)).data
    others = multiples[multiples > 2.5]
    return bool(len(others) and (nearly_whole(others) & (others < 1e5)).mean() >= _READABLE)


def units(linear: sparse.csr_matrix, total: Array | None) -> Array:
    """Two lines over the cells: the value of one count, and the counts in the smallest value, or 0 if none fits.

    A cell with few genes can be misread. Where most cells were normalised to one target, its `total` settles that.
    """
    found = cell_units(linear.indptr.astype(np.int64), linear.data)
    if total is None or not (known := (found[1] > 0) & (total > 0)).any():
        return found
    targets = found[0] * total
    agrees = np.abs(targets - (target := np.median(targets[known]))) < 0.01 * target
    if agrees[known].mean() >= _MOSTLY:
        cells = np.flatnonzero(~(agrees & known) & (total > 0) & (found[0] > 0))
        misfit = over_cells(linear[cells], target / total[cells])
        misfit.data = ~nearly_whole(misfit.data)
        fits = row_sums(misfit) == 0
        cells, fits = cells[fits | ~known[cells]], fits[fits | ~known[cells]]
        found[:, cells] = target / total[cells], np.rint(targets[cells] / target) * fits
    return found


def in_units(linear: sparse.csr_matrix, unit: Array) -> sparse.csr_matrix:
    """Counts, made whole where only rounding keeps them from it."""
    counts = to_counts(linear.indptr.astype(np.int64), linear.data, np.where(unit > 0, unit, 1.0))
    return sparse.csr_matrix((counts, linear.indices, linear.indptr), linear.shape)


def have_targets(sums: Array) -> bool:
    """Whether cells' sums take just a few values, as normalising leaves them while no gene has been dropped."""
    sums = np.sort(sums[sums > 0])
    return bool(len(sums) > 1 and (np.diff(sums) < 1e-5 * sums[1:]).mean() >= _MOSTLY)


def over_cells(values: sparse.spmatrix, divisor: Array) -> sparse.spmatrix:
    by_entry = np.repeat(divisor, np.diff(values.indptr)) if values.format == "csr" else divisor[values.indices]
    return type(values)((values.data / by_entry, values.indices.copy(), values.indptr.copy()), values.shape)


def row_sums(values: sparse.spmatrix) -> Array:
    return np.asarray(values.sum(axis=1, dtype=float)).ravel()


def varies(amounts: Array) -> bool:
    known = amounts[np.isfinite(amounts)]
    return bool(len(known) and known.std() > 1e-3 * known.mean())


def is_whole(values: Array) -> bool:
    return bool(np.abs(values).max(initial=0) < 2**31 and not (values % 1).any())  # any huge float is whole


def completed(size: Array) -> Array:
    """A cell with no counts is given the least size of the others."""
    known = np.isfinite(size) & (size > 0)
    return np.where(known, size, size[known].min() if known.any() else 1.0)


def _outer_scale(values: sparse.csr_matrix) -> Array:
    """The a of values a log(1 + b count), from each cell's two smallest, which stand for one count and two."""
    scale, held = np.ones(values.shape[0]), np.diff(values.indptr) > 0
    starts, sizes = values.indptr[:-1][held], np.diff(values.indptr)[held]
    one = np.minimum.reduceat(values.data, starts)
    two = np.minimum.reduceat(np.where(values.data > np.repeat(one, sizes) * 1.001, values.data, np.inf), starts)
    b = np.geomspace(1e5, 1e-3, 20_000)
    scale[held] = one / np.interp(two / one, np.log1p(2 * b) / np.log1p(b), np.log1p(b))
    return scale
