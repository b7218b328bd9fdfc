"""Compare the sequencing depths of two conditions."""

import numpy as np

from ..._typing import Array

ALIKE = 0.1  # the mean gap in log depth, rank for rank, under which depths are left alone
_BY_CHANCE = 0.001


def depths_differ(depth: Array, is_case: Array) -> bool:
    from scipy.stats import ks_2samp

    case, reference = np.log(depth[is_case]), np.log(depth[~is_case])
    steps = np.linspace(0.025, 0.975, 39)
    gap = np.abs(np.quantile(case, steps) - np.quantile(reference, steps)).mean()
    return bool(gap > ALIKE and ks_2samp(case, reference, method="asymp").pvalue < _BY_CHANCE)


def depth_ratio(depth: Array, is_case: Array) -> float:
    return float(np.median(depth[is_case]) / np.median(depth[~is_case]))


def kept_shares(depth: Array, is_case: Array) -> Array:
    """The share of its counts that each cell keeps, to be no deeper than the other side's cell of the same rank."""
    from scipy.stats import rankdata

    kept = np.ones(len(depth))
    for side in (is_case, ~is_case):
        others = np.sort(depth[~side])
        place = (rankdata(depth[side]) - 0.5) / side.sum() * len(others) - 0.5
        kept[side] = np.minimum(np.interp(place, np.arange(len(others)), others) / depth[side], 1)
    return kept
