"""A weighted linear model over samples, for outcomes that have one number in each, such as a module's activity."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._strata import is_numeric
from .._typing import Array
from .comparison import Untestable
from .design import sample_weights

_RANK_TOLERANCE = 1e-9  # of the largest singular value; smaller ones come from redundant columns
_LEAST_UNEXPLAINED = 1e-12  # the share of the effect's sum of squares that the nuisance must leave
_UNEVEN = 3  # times the cells; among samples more alike than this, the weights hardly matter


class Effects(NamedTuple):
    """The fitted effect on each outcome. Both fields are NaN for an outcome that is constant or has too few values."""

    coefficient: Array
    pval: Array


def fit_effects(outcomes: Array, effect: Array, nuisance: pd.DataFrame, n_cells: Array) -> Effects:
    """Return `fit_effect` for each column of samples x `outcomes`, in the samples that have a value for it."""
    effects = Effects(np.full(outcomes.shape[1], np.nan), np.full(outcomes.shape[1], np.nan))
    for column, outcome in enumerate(outcomes.T):
        has_value = np.isfinite(outcome)
        if not has_value.any():
            continue
        with suppress(Untestable):  # too few samples are left
            fit = fit_effect(outcome[has_value], effect[has_value], nuisance[has_value], n_cells[has_value])
            effects.coefficient[column], effects.pval[column] = fit
    return effects


def fit_effect(outcome: Array, effect: Array, nuisance: pd.DataFrame, n_cells: Array) -> tuple[float, float]:
    """Return the coefficient of `effect` and its p-value in the model outcome ~ effect + nuisance.

    `nuisance` is samples x covariates. `effect` is each sample's condition (0 or 1) or trait, and `n_cells` gives its
    weight. A constant outcome gets NaN. Raises `Untestable` if the model cannot tell the effect.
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

    if np.ptp(outcome) == 0:
        return np.nan, np.nan
    predictors = np.column_stack([effect, basis])  # the effect is predictor 0
    fit = WLS(outcome, predictors, sample_weights(n_cells)).fit()
    pval = fit.pvalues[0]
    if n_cells.max() > _UNEVEN * n_cells.min():
        # Those weights assume that donors differ. In rare genes nearly all the scatter is from counting, and a few
        # small samples would then pass for a change. So it must also show with the weights that counting gives.
        pval = max(pval, WLS(outcome, predictors, n_cells).fit().pvalues[0])
    return float(fit.params[0]), float(pval)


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
