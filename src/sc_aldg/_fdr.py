"""False discovery rates."""

import numpy as np

from ._typing import Array


def benjamini_hochberg(pvalues: Array) -> Array:
    from scipy.stats import false_discovery_control

    return np.asarray(false_discovery_control(pvalues)) if len(pvalues) else pvalues


def benjamini_hochberg_among(smallest: Array, n_tests: int) -> Array:
    """Adjust the smallest of `n_tests` p-values. Those that pass a level are exact if all that pass it are here."""
    order = np.argsort(smallest)
    adjusted = np.empty(len(order))
    adjusted[order[::-1]] = np.minimum.accumulate((smallest[order] * n_tests / np.arange(1, len(order) + 1))[::-1])
    return np.minimum(adjusted, 1)
