"""Tell whether two conditions differ in sequencing depth, and how far each cell must be thinned to even that out.

`depth` is each cell's total or its size, and `is_case` is by cell too.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array

_LARGEST_IGNORED_GAP = 0.1  # in log depth, averaged over the quantiles: about 10%
_DIFFERENT_DEPTHS_PVALUE = 0.001  # of the Kolmogorov-Smirnov test
_COMPARED_QUANTILES = np.linspace(0.025, 0.975, 39)  # every 2.5%


class DepthGap(NamedTuple):
    """How the depths of two conditions compare."""

    ratio: float  # the median depth of the case over that of the reference; NaN if no depth is known
    needs_matching: bool  # matching was asked for, and the depths differ clearly


def depth_gap(depth: Array | None, is_case: Array, *, match_depth: bool) -> DepthGap:
    """Return the ratio of the conditions' depths, and whether they are to be matched."""
    if depth is None:
        return DepthGap(ratio=np.nan, needs_matching=False)
    case = depth[is_case]
    reference = depth[~is_case]
    ratio = float(np.median(case) / np.median(reference))
    return DepthGap(ratio, needs_matching=match_depth and _depths_differ(case, reference))


def _depths_differ(case: Array, reference: Array) -> bool:
    """Return whether two sets of depths differ both by enough to matter and by more than chance."""
    from scipy.stats import ks_2samp

    log_case = np.log(case)
    log_reference = np.log(reference)
    gaps = np.quantile(log_case, _COMPARED_QUANTILES) - np.quantile(log_reference, _COMPARED_QUANTILES)
    is_large = np.abs(gaps).mean() > _LARGEST_IGNORED_GAP
    return bool(is_large and ks_2samp(log_case, log_reference, method="asymp").pvalue < _DIFFERENT_DEPTHS_PVALUE)


def kept_shares(depth: Array, is_case: Array) -> Array:
    """Return the share of its counts that each cell keeps, to be no deeper than the other side at the same quantile."""
    from scipy.stats import rankdata

    kept = np.ones(len(depth))
    for is_on_side in (is_case, ~is_case):
        side_depths = depth[is_on_side]
        opposite_depths = np.sort(depth[~is_on_side])
        # The cell of rank r among n stands at the quantile (r - 1/2) / n
        quantile = (rankdata(side_depths) - 0.5) / len(side_depths)
        opposite_position = quantile * len(opposite_depths) - 0.5
        target_depths = np.interp(opposite_position, np.arange(len(opposite_depths)), opposite_depths)
        kept[is_on_side] = np.minimum(target_depths / side_depths, 1)
    return kept
