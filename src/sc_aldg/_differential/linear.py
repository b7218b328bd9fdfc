"""A weighted linear model over samples, for outcomes that have one number in each, such as a module's activity."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._strata import is_numeric
from .._typing import Array
from .comparison import Untestable
from .design import sample_weights

_RANK_TOLERANCE = 1e-9  # of the largest singular value; smaller ones come from redundant columns
_LEAST_UNEXPLAINED = 1e-12  # the share of the effect's sum of squares that the nuisance must leave


class Effects(NamedTuple):
    """The fitted effect on each outcome. Both fields are NaN for an outcome that is constant or has a missing value."""

    coefficient: Array
    pval: Array


def fit_effect(outcomes: Array, effect: Array, nuisance: pd.DataFrame, n_cells: Array) -> Effects:
    """Return the coefficient of `effect` and its p-value in the model outcome ~ effect + nuisance, for each outcome.

    `outcomes` is samples x outcomes, and `nuisance` is samples x covariates. `effect` is each sample's condition (0 or
    1) or trait, and `n_cells` gives its weight. Raises `Untestable` if the model cannot tell the effect.
    """
    from statsmodels.regression.linear_model import WLS

    n_samples = len(effect)
    basis = _nuisance_basis(nuisance, n_samples)
    unexplained = effect - basis @ (basis.T @ effect)
    if unexplained @ unexplained <= _LEAST_UNEXPLAINED * (effect @ effect):
        raise Untestable("the condition does not vary, or only as the pairs or `covariates` do; leave those out")
    residual_freedom = n_samples - basis.shape[1] - 1
    if residual_freedom < 1:
        raise Untestable(f"its {n_samples} samples leave nothing to measure their scatter by; it takes more samples")

    predictors = np.column_stack([effect, basis])  # the effect is predictor 0
    weights = sample_weights(n_cells)
    coefficient = np.full(outcomes.shape[1], np.nan)
    pval = np.full(outcomes.shape[1], np.nan)
    for column, outcome in enumerate(outcomes.T):
        if np.isfinite(outcome).all() and np.ptp(outcome) > 0:
            fit = WLS(outcome, predictors, weights).fit()
            coefficient[column] = fit.params[0]
            pval[column] = fit.pvalues[0]
    return Effects(coefficient, pval)


def _nuisance_basis(nuisance: pd.DataFrame, n_samples: int) -> Array:
    """Return samples x orthonormal columns that span the intercept and the covariates, with none redundant."""
    columns = [np.ones((n_samples, 1))]
    for _, covariate in nuisance.items():
        encoded = covariate if is_numeric(covariate) else pd.get_dummies(covariate)
        values = encoded.to_numpy(float)
        # On a common scale, one tolerance suits covariates in any units
        centred = (values - values.mean(axis=0)).reshape(n_samples, -1)
        columns.append(centred / max(np.ptp(values), 1e-300))
    vectors, singular_values, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
    return np.asarray(vectors[:, singular_values > _RANK_TOLERANCE * singular_values.max()])
