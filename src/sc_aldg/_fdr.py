"""Adjust p-values for the false discovery rate."""

import numpy as np

from ._typing import Array


def benjamini_hochberg(pvalues: Array) -> Array:
    """Return the p-values adjusted by the Benjamini-Hochberg rule, in their given order."""
    from scipy.stats import false_discovery_control  # slow to import

    if not len(pvalues):
        return pvalues
    return np.asarray(false_discovery_control(pvalues))


def benjamini_hochberg_among(smallest: Array, n_tests: int) -> Array:
    """Return the `smallest` p-values of `n_tests` tests adjusted by Benjamini-Hochberg, without knowing the others.

    The results up to any rate are exact, provided that every p-value which passes that rate is given.
    """
    order = np.argsort(smallest)
    ranks = np.arange(1, len(order) + 1)
    scaled = smallest[order] * n_tests / ranks

    # A p-value passes whenever a larger one does, so it takes the minimum from its rank on
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return np.minimum(adjusted, 1)
