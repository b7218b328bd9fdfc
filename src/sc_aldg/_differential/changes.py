"""Which edges differ between two conditions, from the units' terms."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._fdr import benjamini_hochberg_among
from .._network.discovery import CLEAR_TREND, FALLING, NON_MONOTONE, RISING
from .._network.terms import FIRST_WEIGHT
from .._typing import Array
from .design import Design
from .unit_terms import UnitTerms
from .weighing import Weighing, _sum_of_squares, _variance_by_side, _weighted, difference_variance, product_variance

CHANGES = ("gained", "lost", "reversed")
GAINED, LOST, REVERSED = range(3)
_PRESENT = 2  # in z: an edge is reversed only if each condition has it
_PRIOR_FREEDOM = 2, 30  # the least and most degrees of freedom that a pair borrows from the others
_STRENGTH_CLASSES = 0, CLEAR_TREND, 5, 8, np.inf  # in z, over both conditions
_FEWEST_FOR_PRIOR = 50


class Changes(NamedTuple):
    """One item for each pair, of the channel in which it changed more clearly."""

    case: Array
    reference: Array
    pval: Array
    pval_adj: Array
    change: Array  # positions in `CHANGES`
    shape: Array  # positions in `SHAPES`, where the edge is stronger


def find_changes(terms: UnitTerms, design: Design) -> Changes:
    """By sample, a change counts only as far as it stands out from the differences between samples."""
    from scipy.stats import t

    weighing = Weighing(terms, design)
    sides = design.is_case, ~design.is_case
    contrast = weighing.contrast(design.is_case)
    cells, by_side = _variance_by_side(terms, design)
    variance = difference_variance(terms, design)
    pooled = np.abs(terms.sums.sum(axis=0)) / np.sqrt(product_variance(terms) * cells.sum())
    difference = _weighted(contrast, terms.sums)

    pvals = np.ones(difference.shape)
    for channel in range(2):
        error = weighing.sampling_variance(contrast) * variance[channel]
        freedom = np.full(len(error), np.inf)
        if design.by_sample:
            between, freedom = _between_samples(
                terms.sums[:, channel], variance[channel], pooled[channel], weighing, design
            )
            error = np.maximum(error, between)
        if freedom.any():
            pvals[channel] = 2 * t.sf(np.abs(difference[channel]) / np.sqrt(error), freedom)
    pvals[1, pooled[1] < CLEAR_TREND] = 1  # the best of fifteen terms is mostly noise
    pvals /= np.array([[FIRST_WEIGHT], [1 - FIRST_WEIGHT]])
    non_monotone = pvals[1] < np.minimum(pvals[0], 1)
    pval = np.clip(pvals.min(axis=0), np.finfo(float).tiny, 1)

    def chosen(values: Array) -> Array:
        return np.where(non_monotone, values[1], values[0])

    # Unpaired, these are each condition's weighted mean; paired, their gap is the mean change inside a donor
    means = [weighing.weights * side / weighing.weights[side].sum() / weighing.effective_cells for side in sides]
    middle = chosen(_weighted((means[0] + means[1]) / 2, terms.sums))
    case, reference = middle + chosen(difference) / 2, middle - chosen(difference) / 2
    present = [
        np.abs(mean) >= _PRESENT * np.sqrt(chosen(own) / size[0])
        for mean, own, size in zip((case, reference), by_side, cells, strict=True)
    ]
    gained = np.abs(case) > np.abs(reference)
    return Changes(
        case=case,
        reference=reference,
        pval=pval,
        pval_adj=benjamini_hochberg_among(pval, len(pval)),
        change=np.select([present[0] & present[1] & (case * reference < 0), gained], [REVERSED, GAINED], LOST),
        shape=np.select([non_monotone, np.where(gained, case, reference) > 0], [NON_MONOTONE, RISING], FALLING),
    )


def _between_samples(
    sums: Array, variance: Array, pooled: Array, weighing: Weighing, design: Design
) -> tuple[Array, Array]:
    """The difference's variance as the samples' scatter has it, steadied by that of other pairs, and its freedom."""
    freedom = len(design.block) - len(np.unique(design.block)) - 1
    if freedom < 1:
        return variance, np.zeros(len(variance))
    labels = weighing.within_blocks(design.is_case.astype(float))
    to_means = weighing.within_blocks(np.diag(1 / weighing.effective_cells))
    to_residuals = to_means - np.outer(labels, weighing.contrast(design.is_case))
    scatter = _sum_of_squares(to_residuals, weighing.weights, sums) / freedom / variance
    prior, borrowed = np.zeros((2, len(scatter)))
    # The stronger an edge, the more it varies between donors, so a pair borrows from those about as strong
    for low, high in pairwise(_STRENGTH_CLASSES):
        own = (low <= pooled) & (pooled < high)
        classes = own, pooled >= min(low, CLEAR_TREND), pooled >= 0
        peers = next((each for each in classes if each.sum() >= _FEWEST_FOR_PRIOR), classes[-1])
        prior[own], borrowed[own] = _prior(scatter[peers & (scatter > 0)], freedom)
    moderated = (borrowed * prior + freedom * scatter) / (borrowed + freedom)
    return moderated * variance / weighing.information(design.is_case), freedom + borrowed


def _prior(scatters: Array, freedom: int) -> tuple[float, float]:
    """The scale and degrees of freedom of the true variances, from the mean and variance of the logarithms."""
    from scipy.special import digamma, polygamma

    if len(scatters) < 3:
        return 0.0, 0.0
    logs = np.log(scatters) - digamma(freedom / 2) + np.log(freedom / 2)
    options = np.geomspace(*_PRIOR_FREEDOM, 50)
    borrowed = options[np.abs(polygamma(1, options / 2) + polygamma(1, freedom / 2) - logs.var(ddof=1)).argmin()]
    return float(np.exp(logs.mean() + digamma(borrowed / 2) - np.log(borrowed / 2))), float(borrowed)
