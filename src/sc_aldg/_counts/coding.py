"""Read counts back out of normalised values.

Normalising divides a cell's counts by one number. So once any transform and scaling are undone, the cell's values are
whole multiples of one **unit**, the value of a single count. Matrices here are cells x genes, in CSR.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.counts.units import FEWEST_EXACT_VALUES, cell_units, log1p, nearly_whole, to_counts, undo_log1p
from .._typing import Array
from .curve import Curve, came_from_counts, fit_curve
from .values import divide_cells, row_sums, with_data

LARGEST_LOGARITHM = 25  # a matrix with a larger value is assumed not to be logged
_BASES = (np.e, None, 2.0, 10.0)  # the commonest first; None is no logarithm
_LEAST_LIMIT = 3  # of the `max_value` that scaled values may have been clipped at
_READABLE_SHARE = 0.95  # of the cells, in which a coding must give whole counts
_AGREEING_SHARE = 0.8  # of the cells, that must agree on a target sum or a learnt transform


@dataclass(frozen=True)
class Coding:
    """What was done to normalised counts: perhaps log(1 + x) or another transform, and perhaps scaling."""

    base: float | None = np.e  # of the logarithm; None if none was taken
    twice: bool = False  # the logarithm was taken again, perhaps after normalising again
    mean: Array | None = None  # by gene: what `sc.pp.scale` subtracted
    sd: Array | None = None  # by gene: what it divided by
    ceiling: float = np.inf  # where it clipped
    curve: Curve | None = None  # in place of a logarithm: a transform that was learnt from the values
    zero: float = 0  # what that transform made of no counts, as Anscombe's makes 1.22

    def linear(self, values: sparse.csr_matrix, keep_clipped: bool = True) -> sparse.csr_matrix:
        """Return the normalised counts, with this coding undone.

        Clipped values are better than nothing, but would mislead a search for the unit. Without `keep_clipped` they
        become 0.
        """
        linear = sparse.csr_matrix(
            (values.data.astype(float), values.indices.copy(), values.indptr.copy()), values.shape
        )
        if self.sd is not None and self.mean is not None:
            unscaled = linear.data * self.sd[linear.indices] + self.mean[linear.indices]
            # A common gene's zeros lie so far below its mean that they are clipped too
            is_dropped = (np.abs(unscaled) < 1e-4) | self._is_clipped_below(linear.data)
            if not keep_clipped:
                is_dropped |= linear.data >= self.ceiling
            linear.data = np.where(is_dropped, 0, unscaled)
            linear.eliminate_zeros()
        if self.zero:
            above_zero = linear.data - self.zero
            linear.data = np.where(above_zero < 1e-4, 0, above_zero)
            linear.eliminate_zeros()
        if self.curve is not None:
            linear.data = self.curve.undo(np.maximum(linear.data, 1e-300))
        if self.base is not None:
            undo_log1p(linear.data, np.log(self.base))
        if self.twice:
            logarithms = divide_cells(linear, _second_normalisation(linear)).data
            linear.data = np.expm1(np.minimum(logarithms, 300))
        return linear

    def is_clipped(self, values: sparse.csr_matrix) -> bool:
        """Return whether some of these values, which the coding was read from, are at a limit of scaling."""
        if self.sd is None:
            return False
        is_at_ceiling = self.ceiling % 0.5 == 0 and (values.data == self.ceiling).any()
        return bool(is_at_ceiling or self._is_clipped_below(values.data).any())

    def _is_clipped_below(self, scaled: Array) -> Array:
        """Return which scaled values were raised to the lower limit.

        The probed cells may hold no clipped value, and then do not show the limit. But users choose a round one.
        """
        is_clipped = scaled == -self.ceiling
        far_below = np.flatnonzero(scaled <= -_LEAST_LIMIT)
        is_clipped[far_below] |= scaled[far_below] % 0.5 == 0
        return np.asarray(is_clipped)

    def encoded(self, linear: sparse.csc_matrix) -> sparse.csc_matrix:
        """Return normalised counts under this coding's logarithm. They are not scaled."""
        if self.base is None:
            return linear
        return with_data(linear, log1p(linear.data)) / np.log(self.base)


class Units(NamedTuple):
    """The value of one count in each cell, and how it was found. Both arrays are by cell."""

    unit: Array  # the value of one count; where none fits, the cell's smallest value
    smallest_count: Array  # how many counts the cell's smallest value stands for; 0 where no unit fits


def read_coding(values: sparse.csr_matrix, total: Array | None, scaling: tuple[Array, ...]) -> Coding | None:
    """Return the coding under which each cell's values are whole multiples of one count, if there is one.

    `total` is each cell's total count, and `scaling` the genes' means and sds from `sc.pp.scale`, where they are known.
    """
    candidates = _possible_codings(values, scaling)
    best = None
    best_share = -1.0
    for coding in candidates:
        linear = coding.linear(values, keep_clipped=False)
        if not linear.nnz or linear.data.min() <= 0:
            continue
        has_values = np.diff(linear.indptr) > 0
        smallest_count = find_units(linear, total).smallest_count[has_values]
        if (smallest_count > 0).mean() < _READABLE_SHARE:
            continue
        # Under a wrong logarithm, a few distinct values can be whole multiples of something small by chance.
        # Under the right one, nearly every cell has a gene with a single count.
        share_with_singles = float((smallest_count == 1).mean())
        if share_with_singles >= _READABLE_SHARE:
            return coding
        if share_with_singles > best_share:
            best = coding
            best_share = share_with_singles
    if best is None and candidates and _is_logged_twice(values):
        return Coding(twice=True)
    return _learn_coding(values, scaling) or best


def plainly_from_counts(values: sparse.csr_matrix, scaling: tuple[Array, ...]) -> bool:
    """Return whether the values show by their ties that they came from counts, whether or not those can be read."""
    return _unscaled_counts_coding(values, scaling) is not None


def find_units(linear: sparse.csr_matrix, total: Array | None) -> Units:
    """Return the value of one count in each cell of normalised counts.

    A cell with few genes can be misread. Where most cells were normalised to one target sum, its `total` settles that.
    """
    unit, smallest_count = cell_units(linear.indptr.astype(np.int64), linear.data)
    if total is None:
        return Units(unit, smallest_count)
    is_read = (smallest_count > 0) & (total > 0)
    if not is_read.any():
        return Units(unit, smallest_count)

    implied_target = unit * total
    target = np.median(implied_target[is_read])
    agrees = np.abs(implied_target - target) < 0.01 * target
    if agrees[is_read].mean() < _AGREEING_SHARE:
        return Units(unit, smallest_count)

    # Try the unit that the target gives on the other cells. Take it where it fits, or where nothing else did.
    doubtful = np.flatnonzero(~(agrees & is_read) & (total > 0) & (unit > 0))
    multiples = divide_cells(linear[doubtful], target / total[doubtful])
    fits = row_sums(with_data(multiples, ~nearly_whole(multiples.data))) == 0
    is_corrected = fits | ~is_read[doubtful]
    cells = doubtful[is_corrected]
    unit[cells] = target / total[cells]
    smallest_count[cells] = np.where(fits[is_corrected], np.rint(implied_target[cells] / target), 0)
    return Units(unit, smallest_count)


def in_units(linear: sparse.csr_matrix, unit: Array) -> sparse.csr_matrix:
    """Return each cell's values over its unit: counts, made whole where only rounding keeps them from it."""
    counts = to_counts(linear.indptr.astype(np.int64), linear.data, np.where(unit > 0, unit, 1.0))
    return with_data(linear, counts)


def sums_hit_targets(sums: Array) -> bool:
    """Return whether cells' sums take just a few values, as normalising leaves them while no gene has been dropped."""
    sums = np.sort(sums[sums > 0])
    repeats_the_last = np.diff(sums) < 1e-5 * sums[1:]
    return bool(len(sums) > 1 and repeats_the_last.mean() >= _AGREEING_SHARE)


def is_whole(values: Array) -> bool:
    """Return whether all values are whole numbers. Huge floats do not count, since any of those is whole."""
    return bool(np.abs(values).max(initial=0) < 2**31 and not (values % 1).any())


def _possible_codings(values: sparse.csr_matrix, scaling: tuple[Array, ...]) -> list[Coding]:
    """Return the codings that could have made these values, the likeliest first."""
    if not values.nnz:
        return []
    largest = values.data.max()
    codings = []
    if values.data.min() > 0:
        bases = _BASES if largest <= LARGEST_LOGARITHM else (None,)
        codings += [Coding(base) for base in bases]
    if scaling:
        mean, sd = scaling
        for subtracted in (mean, 0 * mean):  # with and without `zero_center`
            codings += [Coding(base, mean=subtracted, sd=sd, ceiling=largest) for base in _BASES]
    return codings


def _learn_coding(values: sparse.csr_matrix, scaling: tuple[Array, ...]) -> Coding | None:
    """Return a coding with a transform that was learnt from the values, if that makes whole counts of them."""
    unscaling = _unscaled_counts_coding(values, scaling)
    if unscaling is None:
        return None
    curve = fit_curve(unscaling.linear(values, keep_clipped=False))
    if curve is None:
        return None
    coding = replace(unscaling, curve=curve)
    linear = coding.linear(values, keep_clipped=False)
    can_be_judged = np.diff(linear.indptr) >= FEWEST_EXACT_VALUES
    has_singles = find_units(linear, None).smallest_count[can_be_judged] == 1
    return coding if has_singles.mean() >= _AGREEING_SHARE else None


def _unscaled_counts_coding(values: sparse.csr_matrix, scaling: tuple[Array, ...]) -> Coding | None:
    """Return a coding that only undoes scaling and brings zeros back, if the values then show the ties of counts."""
    unscalings = [
        coding for coding in _possible_codings(values, scaling) if coding.base is None and coding.sd is not None
    ]
    for unscaling in [Coding(base=None), *unscalings]:
        coding = replace(unscaling, zero=_value_of_no_counts(unscaling.linear(values)))
        if came_from_counts(coding.linear(values, keep_clipped=False)):
            return coding
    return None


def _value_of_no_counts(values: sparse.csr_matrix) -> float:
    """Return the least value if it stands in for the zeros that the matrix does not have, and otherwise 0."""
    n_places = values.shape[0] * len(np.unique(values.indices))
    if not values.nnz or values.nnz < 0.99 * n_places:
        return 0.0
    least = values.data.min()
    is_least = values.data < least + 1e-4
    return float(np.median(values.data[is_least])) if is_least.mean() > 0.05 else 0.0


def _is_logged_twice(values: sparse.csr_matrix) -> bool:
    """Return whether undoing two logarithms gives whole counts."""
    if values.data.min() <= 0:
        return False
    linear = Coding(twice=True).linear(values)
    unit = find_units(linear, None).unit
    counts = divide_cells(linear, np.maximum(unit, 1e-300)).data
    above_two = counts[counts > 2.5]  # one and two are made to fit, so they prove nothing
    is_count = nearly_whole(above_two) & (above_two < 1e5)
    return bool(len(above_two) and is_count.mean() >= _READABLE_SHARE)


def _second_normalisation(values: sparse.csr_matrix) -> Array:
    """Return each cell's factor a, for values of the form a log(1 + b count).

    A cell's two smallest values stand for one count and two. Their ratio gives b, and then a follows.
    """
    has_values = np.diff(values.indptr) > 0
    starts = values.indptr[:-1][has_values]
    n_values = np.diff(values.indptr)[has_values]
    one_count = np.minimum.reduceat(values.data, starts)
    is_above_one = values.data > np.repeat(one_count, n_values) * 1.001
    two_counts = np.minimum.reduceat(np.where(is_above_one, values.data, np.inf), starts)

    # The ratio log(1 + 2b) / log(1 + b) is inverted on a grid of b, which falls so that the ratio rises
    b = np.geomspace(1e5, 1e-3, 20_000)
    log_of_one_count = np.interp(two_counts / one_count, np.log1p(2 * b) / np.log1p(b), np.log1p(b))
    factor = np.ones(values.shape[0])
    factor[has_values] = one_count / log_of_one_count
    return factor
