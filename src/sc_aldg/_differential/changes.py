"""Test each pair of genes for a change between two conditions, from the units' terms.

Each channel of a pair gets a z-test of its difference, or a moderated t-test if the units are samples. The pair is then
described by the channel in which it changed more clearly. `weighing` has the model behind the difference.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._fdr import benjamini_hochberg_among
from .._network.discovery import CLEAR_TREND, FALLING, NON_MONOTONE, RISING
from .._network.terms import FIRST_TERM_SHARE
from .._typing import Array
from .design import Design
from .unit_terms import HIGHER, TREND, UnitTerms
from .weighing import SideNoise, Weighing, cautious_variance, combine_units, noise_by_side, pooled_variance

CHANGES = ("gained", "lost", "reversed")
GAINED = CHANGES.index("gained")
LOST = CHANGES.index("lost")
REVERSED = CHANGES.index("reversed")

_PRESENT_Z = 2  # an edge is reversed only if it reaches this |z| in each condition
# Pairs fall into classes by their |z| over both conditions, and each class has its own prior for the variance
_STRENGTH_BOUNDS = (0, CLEAR_TREND, 5, 8, np.inf)
_FEWEST_PEERS = 50  # a class with fewer pairs takes its prior from a wider class
_FEWEST_FOR_PRIOR = 3  # with fewer pairs than this in all, nothing is borrowed
_LEAST_PRIOR_FREEDOM = 2
_MOST_PRIOR_FREEDOM = 30
_N_PRIOR_CANDIDATES = 50  # degrees of freedom that are tried between those two


class Changes(NamedTuple):
    """Each pair's test of a change. All fields are by pair, for the channel in which it changed more clearly."""

    case: Array  # the mean product in the case
    reference: Array
    pval: Array
    pval_adj: Array  # the false discovery rate over the pairs
    change: Array  # positions in `CHANGES`
    shape: Array  # positions in `SHAPES`, for the condition in which the edge is stronger


class _Channel(NamedTuple):
    """One channel of all pairs, under the real labelling."""

    sums: Array  # units x pairs
    difference: Array  # case minus reference
    variance: Array  # of a cell's product
    strength: Array  # |z| in both conditions together


def find_changes(terms: UnitTerms, design: Design) -> Changes:
    """Return each pair's test of a change, with its mean products and the kind of change.

    If the units are samples, a change counts only as far as it stands out from the differences between samples.
    """
    weighing = Weighing(terms, design)
    case_noise, reference_noise = noise_by_side(terms, design)

    # These three are channels x pairs
    difference = combine_units(weighing.difference_coefficients(design.is_case), terms.sums)
    variance = cautious_variance(terms, design)
    n_cells = case_noise.n_cells + reference_noise.n_cells
    strength = np.abs(terms.sums.sum(axis=0)) / np.sqrt(pooled_variance(terms) * n_cells)

    trend = _Channel(terms.sums[:, TREND], difference[TREND], variance[TREND], strength[TREND])
    higher = _Channel(terms.sums[:, HIGHER], difference[HIGHER], variance[HIGHER], strength[HIGHER])
    pval, is_non_monotone = _test_pairs(trend, higher, weighing, design)

    # Each condition lies half the difference from the midpoint of the two. Unpaired, that gives its weighted mean;
    # paired, it makes their gap the mean change inside a donor.
    to_midpoint = (weighing.mean_coefficients(design.is_case) + weighing.mean_coefficients(~design.is_case)) / 2
    midpoint = _clearer_channel(combine_units(to_midpoint, terms.sums), is_non_monotone)
    half_difference = _clearer_channel(difference, is_non_monotone) / 2
    case = midpoint + half_difference
    reference = midpoint - half_difference

    is_in_case = _is_present(case, case_noise, is_non_monotone)
    is_in_reference = _is_present(reference, reference_noise, is_non_monotone)
    is_reversed = is_in_case & is_in_reference & (case * reference < 0)
    is_stronger_in_case = np.abs(case) > np.abs(reference)
    is_rising = np.where(is_stronger_in_case, case, reference) > 0
    return Changes(
        case=case,
        reference=reference,
        pval=pval,
        pval_adj=benjamini_hochberg_among(pval, len(pval)),
        change=np.select([is_reversed, is_stronger_in_case], [REVERSED, GAINED], default=LOST),
        shape=np.select([is_non_monotone, is_rising], [NON_MONOTONE, RISING], default=FALLING),
    )


def _clearer_channel(values: Array, is_non_monotone: Array) -> Array:
    """Return a value for each pair, from channels x pairs: the higher channel's where marked, else the trend's."""
    return np.where(is_non_monotone, values[HIGHER], values[TREND])


def _is_present(mean_product: Array, noise: SideNoise, is_non_monotone: Array) -> Array:
    """Return whether each pair's mean product in one condition stands out from that condition's sampling noise."""
    standard_error = np.sqrt(_clearer_channel(noise.variance_of_mean(), is_non_monotone))
    return np.asarray(np.abs(mean_product) >= _PRESENT_Z * standard_error)


def _test_pairs(trend: _Channel, higher: _Channel, weighing: Weighing, design: Design) -> tuple[Array, Array]:
    """Return each pair's p-value over both channels, and whether it is the higher channel that gives it."""
    trend_pval = _channel_pvalues(trend, weighing, design)
    higher_pval = _channel_pvalues(higher, weighing, design)
    # The higher channel is the best of a pair's 4 x 4 - 1 other terms, so unless it is clear it is mostly noise
    higher_pval[higher.strength < CLEAR_TREND] = 1

    # Weighted Bonferroni: p = min(p of the trend / its share of alpha, p of the higher channel / the rest)
    trend_pval /= FIRST_TERM_SHARE
    higher_pval /= 1 - FIRST_TERM_SHARE
    pval = np.clip(np.minimum(trend_pval, higher_pval), np.finfo(float).tiny, 1)
    is_non_monotone = higher_pval < np.minimum(trend_pval, 1)
    return pval, is_non_monotone


def _channel_pvalues(channel: _Channel, weighing: Weighing, design: Design) -> Array:
    """Return each pair's two-sided p-value for t = difference / its standard error, in one channel."""
    from scipy.stats import t

    n_pairs = len(channel.difference)
    coefficients = weighing.difference_coefficients(design.is_case)
    error_variance = weighing.sampling_variance(coefficients) * channel.variance
    freedom = np.full(n_pairs, np.inf)  # which makes it a z-test

    if design.by_sample:
        n_blocks = len(np.unique(design.block))
        residual_freedom = design.n_units - n_blocks - 1
        if residual_freedom < 1:  # no scatter between samples is left to judge a change by
            return np.ones(n_pairs)
        between_samples, freedom = _variance_between_samples(channel, weighing, design.is_case, residual_freedom)
        error_variance = np.maximum(error_variance, between_samples)  # samples can agree closely by chance

    return np.asarray(2 * t.sf(np.abs(channel.difference) / np.sqrt(error_variance), freedom))


def _variance_between_samples(
    channel: _Channel, weighing: Weighing, is_case: Array, residual_freedom: int
) -> tuple[Array, Array]:
    """Return the variance of each pair's difference as the samples' scatter shows it, and its degrees of freedom.

    Few samples give a poor variance. So a pair's own s^2, with d degrees of freedom, is drawn towards a prior s0^2 with
    d0, as in a moderated t-test: (d0 s0^2 + d s^2) / (d0 + d), which has d0 + d degrees of freedom.
    """
    # s^2, in units of the variance of a cell's product, so that pairs can be compared
    residual_squares = weighing.sum_of_squares(weighing.fit_residuals(is_case), channel.sums)
    scatter = residual_squares / residual_freedom / channel.variance

    # The stronger an edge, the more it varies between donors, so a pair borrows from those about as strong
    prior_scatter = np.zeros(len(scatter))
    prior_freedom = np.zeros(len(scatter))
    for low, high in pairwise(_STRENGTH_BOUNDS):
        is_in_class = (low <= channel.strength) & (channel.strength < high)
        is_peer = _peers_of_class(is_in_class, channel.strength, low)
        class_scatter, class_freedom = _fit_prior(scatter[is_peer & (scatter > 0)], residual_freedom)
        prior_scatter[is_in_class] = class_scatter
        prior_freedom[is_in_class] = class_freedom

    freedom = prior_freedom + residual_freedom
    moderated_scatter = (prior_freedom * prior_scatter + residual_freedom * scatter) / freedom
    return moderated_scatter * channel.variance / weighing.information(is_case), freedom


def _peers_of_class(is_in_class: Array, strength: Array, lower_bound: float) -> Array:
    """Return a mask of the pairs that a class takes its prior from.

    It is the first of these with enough pairs: the class itself; all pairs with a |z| of `CLEAR_TREND` or more, if the
    class is among them; all pairs.
    """
    if is_in_class.sum() >= _FEWEST_PEERS:
        return is_in_class
    is_in_wider_class = strength >= min(lower_bound, CLEAR_TREND)
    if is_in_wider_class.sum() >= _FEWEST_PEERS:
        return is_in_wider_class
    return strength >= 0


def _fit_prior(scatters: Array, freedom: int) -> tuple[float, float]:
    """Return the scale s0^2 and the degrees of freedom d0 of the true variances behind some estimates s^2.

    Each estimate has d = `freedom`. If the true variances follow a scaled inverse chi-squared distribution, then
    e = log s^2 - digamma(d / 2) + log(d / 2) has

        the mean      log s0^2 - digamma(d0 / 2) + log(d0 / 2),
        the variance  trigamma(d0 / 2) + trigamma(d / 2).

    The variance is solved for d0 on a grid, and then the mean for s0^2.
    """
    from scipy.special import digamma, polygamma

    if len(scatters) < _FEWEST_FOR_PRIOR:
        return 0.0, 0.0
    logs = np.log(scatters) - digamma(freedom / 2) + np.log(freedom / 2)

    candidates = np.geomspace(_LEAST_PRIOR_FREEDOM, _MOST_PRIOR_FREEDOM, _N_PRIOR_CANDIDATES)
    expected_variance = polygamma(1, candidates / 2) + polygamma(1, freedom / 2)
    prior_freedom = candidates[np.abs(expected_variance - logs.var(ddof=1)).argmin()]

    log_scale = logs.mean() + digamma(prior_freedom / 2) - np.log(prior_freedom / 2)
    return float(np.exp(log_scale)), float(prior_freedom)
