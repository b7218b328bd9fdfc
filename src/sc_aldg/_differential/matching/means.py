"""Work out how far each gene must be thinned to have the same rate in two conditions.

A gene's rate is its counts over the cells' size. In each stratum, the condition with the higher rate is thinned to the
other's, as far as the two clearly differ. `counts` is cells x genes, and `size`, `is_case` and `strata` are by cell.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._counts.sizes import believed_share
from ..._counts.values import gene_of_entry
from ..._typing import Array

_FEWEST_DETECTED = 10  # cells of both conditions together that must be expected to keep a count of a gene
_STRATUM_ERRORS = 2  # a stratum follows a gene's common ratio unless it departs by this many standard errors


class MeanMatch(NamedTuple):
    """How the genes' rates differ between the conditions, and the thinning that evens them out."""

    log_fold_change: Array  # by gene: case over reference, to base 2
    chances: Array  # by stored entry of the counts: the chance that each of its molecules is kept


class _StratumCounts(NamedTuple):
    """The genes' summed counts in each stratum. A log ratio is that of the case's rate to the reference's."""

    case: Array  # strata x genes
    reference: Array  # strata x genes
    case_share: Array  # strata x 1: the case's share s of the summed size
    overdispersion: Array  # by gene

    def common_log_ratio(self) -> Array:
        """Return each gene's log ratio over all strata (Mantel-Haenszel): sum(case (1 - s)) / sum(reference s)."""
        weighted_case = (self.case * (1 - self.case_share)).sum(axis=0)
        weighted_reference = (self.reference * self.case_share).sum(axis=0)
        # 0.25 is half a count, weighted at s = 1/2. It keeps the ratio finite for a gene with no counts.
        return np.asarray(np.log(weighted_case + 0.25) - np.log(weighted_reference + 0.25))

    def log_ratio_by_stratum(self) -> Array:
        """Return strata x genes: log(case / reference) - log(s / (1 - s)), with half a count added to each side."""
        log_count_ratio = np.log((self.case + 0.5) / (self.reference + 0.5))
        log_size_ratio = np.log(np.maximum(self.case_share, 1e-9) / np.maximum(1 - self.case_share, 1e-9))
        return np.asarray(log_count_ratio - log_size_ratio)

    def excess_in_case(self, log_ratio: Array) -> tuple[Array, Array]:
        """Return the case's counts beyond those expected at each gene's `log_ratio`, and their variance.

        Both are strata x genes. At the ratio r, each of a stratum's n counts falls in the case with the chance
        p = s / (s + (1 - s) / r). So n p are expected there, with the variance overdispersion x n p (1 - p).
        """
        both = self.case + self.reference
        chance = self.case_share / (self.case_share + (1 - self.case_share) * np.exp(-log_ratio))
        excess = self.case - both * chance
        variance = self.overdispersion * both * chance * (1 - chance)
        return excess, variance


def fit_mean_match(counts: sparse.csc_matrix, size: Array, is_case: Array, strata: Array) -> MeanMatch:
    """Return each gene's fold change, and the chances that thin it to the same rate on both sides of every stratum."""
    summed = _sum_by_stratum(counts, size, is_case, strata)
    common_log_ratio = summed.common_log_ratio()
    log_ratio = _believed_log_ratio(summed, common_log_ratio)

    # The side with the higher rate keeps lower rate / higher rate of its counts, and the other keeps all
    kept_in_reference = np.exp(np.minimum(log_ratio, 0))
    kept_in_case = np.exp(np.minimum(-log_ratio, 0))
    kept = np.vstack([kept_in_reference, kept_in_case])
    row_of_cell = np.where(is_case, len(kept_in_reference) + strata, strata)
    chances = kept[row_of_cell[counts.indices], gene_of_entry(counts)]
    return MeanMatch(log_fold_change=common_log_ratio / np.log(2), chances=chances)


def _sum_by_stratum(counts: sparse.csc_matrix, size: Array, is_case: Array, strata: Array) -> _StratumCounts:
    """Return the counts summed over the cells of each condition in each stratum."""
    n_cells = len(strata)
    n_strata = strata.max() + 1
    row_of_cell = 2 * strata + is_case  # even rows are the reference, and odd rows the case
    membership = sparse.csr_matrix((np.ones(n_cells), (row_of_cell, np.arange(n_cells))), (2 * n_strata, n_cells))
    sums = (membership @ counts).toarray()
    sizes = membership @ size

    reference_size = sizes[::2]
    case_size = sizes[1::2]
    case_share = case_size / np.maximum(reference_size + case_size, 1e-300)
    return _StratumCounts(
        case=sums[1::2],
        reference=sums[::2],
        case_share=case_share[:, None],
        overdispersion=_overdispersion(counts, size, is_case),
    )


def _believed_log_ratio(summed: _StratumCounts, common_log_ratio: Array) -> Array:
    """Return the log ratio to even out, as strata x genes: as much of the observed one as stands out from noise."""
    # Shrink the common ratio towards no change
    excess, variance = summed.excess_in_case(np.zeros_like(common_log_ratio))
    believed_common = common_log_ratio * believed_share(excess.sum(axis=0), variance.sum(axis=0))
    n_strata = len(summed.case)
    if n_strata == 1:
        return np.asarray(believed_common[None, :])

    # Shrink each stratum's own ratio towards the common one
    excess, variance = summed.excess_in_case(believed_common)
    departure = summed.log_ratio_by_stratum() - believed_common
    return np.asarray(believed_common + departure * believed_share(excess, _STRATUM_ERRORS**2 * variance))


def _overdispersion(counts: sparse.csc_matrix, size: Array, is_case: Array) -> Array:
    """Return each gene's scatter about its condition's rate, as a multiple of a Poisson gene's and at least 1."""
    # sum((count - rate x size)^2) = sum(count^2) + rate^2 sum(size^2) - 2 rate sum(size x count), which stays sparse
    residual_squares = np.ravel(counts.power(2).sum(axis=0))
    for is_on_side in (is_case, ~is_case):
        side_size = np.where(is_on_side, size, 0)
        rate = (side_size > 0) @ counts / side_size.sum()
        residual_squares += rate**2 * (side_size @ side_size) - 2 * rate * (side_size @ counts)

    poisson_squares = np.ravel(counts.sum(axis=0))  # a Poisson count's variance is its mean
    return np.asarray(np.maximum(residual_squares / np.maximum(poisson_squares, 1e-300), 1))


def has_enough_counts(counts: sparse.csc_matrix, chances: Array, is_case: Array) -> Array:
    """Return which genes are seen in both conditions, and still in enough cells once thinned with these chances."""
    in_case, in_reference = detections_by_side(counts, is_case)
    # An entry of k counts keeps at least one with the chance 1 - (1 - p)^k
    stays_detected = 1 - (1 - chances) ** np.ceil(counts.data)
    expected_cells = np.bincount(gene_of_entry(counts), stays_detected, counts.shape[1])
    return np.asarray((in_case > 0) & (in_reference > 0) & (expected_cells >= _FEWEST_DETECTED))


def detections_by_side(values: sparse.csc_matrix, is_case: Array) -> tuple[Array, Array]:
    """Return in how many cells of the case, and in how many of the reference, each gene has a stored value."""
    is_case_entry = is_case[values.indices]
    in_case = np.bincount(gene_of_entry(values)[is_case_entry], minlength=values.shape[1])
    return in_case, np.diff(values.indptr) - in_case
