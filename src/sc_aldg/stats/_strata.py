"""Strata from covariates, for the `strata` argument of the other functions."""

from typing import Any

from .. import _strata as strata
from .._typing import Array


def make_strata(*covariates: Any) -> Array:
    """Turn covariates into the strata that ``adjust_for=`` uses.

    Categorical, string and boolean covariates are crossed. Inside each of their combinations a numeric covariate
    is cut at quantiles, more finely towards its extremes, into 20 bins or one for every 40 cells if that is fewer;
    several numeric ones share that number. Equal values stay together, and a bin of under 5 cells joins a neighbour.

    Parameters
    ----------
    *covariates
        One value per cell each, none missing.

    Returns
    -------
    Each cell's stratum, numbered from 0.

    Examples
    --------
    >>> import numpy as np, sc_aldg
    >>> strata = sc_aldg.stats.make_strata(np.arange(160.0), ["a", "b"] * 80)
    >>> np.bincount(strata).tolist()
    [40, 40, 40, 40]
    """
    return strata.make_strata(*covariates)
