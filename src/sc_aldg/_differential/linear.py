"""A linear model over samples, for numbers that each sample has one of."""

import numpy as np
import pandas as pd

from .._strata import is_numeric
from .._typing import Array
from .comparison import Untestable
from .design import sample_weights


def fit_effect(outcomes: Array, effect: Array, nuisance: pd.DataFrame, n_cells: Array) -> Array:
    """Two lines over the columns of samples x outcomes: the coefficient of `effect`, and its p-value.

    A sample's weight grows with its cells, but less and less, since donors differ anyway.
    """
    from statsmodels.regression.linear_model import WLS

    columns = [np.ones((len(effect), 1))]
    for _, column in nuisance.items():
        amounts = column.to_numpy(float) if is_numeric(column) else pd.get_dummies(column).to_numpy(float)
        columns.append((amounts - amounts.mean(axis=0)).reshape(len(effect), -1) / max(np.ptp(amounts), 1e-300))
    vectors, sizes, _ = np.linalg.svd(np.hstack(columns), full_matrices=False)
    others = vectors[:, sizes > 1e-9 * sizes[0]]
    left = effect - others @ (others.T @ effect)
    if left @ left <= 1e-12 * (effect @ effect):
        raise Untestable("the condition does not vary, or only as the pairs or `covariates` do; leave those out")
    if len(effect) - others.shape[1] < 2:
        raise Untestable(f"its {len(effect)} samples leave nothing to measure their scatter by; it takes more samples")
    model, weights = np.column_stack([effect, others]), sample_weights(n_cells)
    found = np.full((2, outcomes.shape[1]), np.nan)
    for at, outcome in enumerate(outcomes.T):
        if np.isfinite(outcome).all() and np.ptp(outcome):
            fit = WLS(outcome, model, weights).fit()
            found[:, at] = fit.params[0], fit.pvalues[0]
    return found
