"""A module's score in each cell."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._counts.values import scale_exponents, tamed
from .._typing import Array


class Eigengene(NamedTuple):
    """values @ weights - offset has mean 0 in the cells that it was fitted to."""

    weights: Array
    offset: float


def fit_eigengene(values: sparse.csc_matrix) -> Eigengene:
    """The first principal component of the standardised genes, with variance 1, signed to rise with most."""
    exponents = scale_exponents(values)
    values = tamed(values).astype(float)
    mean = np.asarray(values.mean(axis=0)).ravel()
    covariance = (values.T @ values).toarray() / values.shape[0] - np.outer(mean, mean)
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-24))
    variances, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    weights = vectors[:, -1] * np.copysign(1, vectors[:, -1].sum()) / sd / np.sqrt(variances[-1])
    return Eigengene(np.ldexp(weights, -exponents), float(weights @ mean))


def mean_score(values: sparse.csc_matrix) -> Eigengene:
    """The mean of the standardised genes. Unlike a fitted component, it means the same in any data."""
    values = values.astype(float)
    mean = np.ravel(values.mean(axis=0))
    sd = np.sqrt(np.maximum(np.ravel(values.power(2).mean(axis=0)) - mean**2, 0))
    weights = (sd > 0) / np.where(sd > 0, sd, 1) / len(sd)
    return Eigengene(weights, float(weights @ mean))
