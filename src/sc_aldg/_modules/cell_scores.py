"""A module's cell score: a weighted sum of its genes' values in each cell.

A module that was found here gets its eigengene, and a projected one the mean of its standardised genes. Throughout,
`values` is cells x genes, and `genes` gives the increasing positions in `var` of its columns.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.adjustment import Adjustment
from .._counts.values import rescale_extremes, scale_exponents
from .._run.runner import Job, Runner
from .._typing import Array
from .module import Module

_LEAST_LEFT = 0.01  # of a gene's variance, once the covariates are taken out


class CellScorer(NamedTuple):
    """The cell score is `values @ weights - offset`. It has mean 0 in the cells that it was fitted to."""

    weights: Array  # of the module's genes, in the order of `var`
    offset: float


def fit_eigengenes(
    values: sparse.csc_matrix, genes: Array, modules: list[Module], covariates: pd.DataFrame | None, runner: Runner
) -> list[CellScorer]:
    """Return each module's eigengene in these cells."""
    adjustment = None if covariates is None else Adjustment.for_cells(values.shape[0], covariates=covariates)
    # This is too quick to count towards the progress
    jobs = [Job((_module_values(values, genes, module), adjustment), label=None, fraction=0) for module in modules]
    return runner.in_order(fit_eigengene, jobs)


def fit_eigengene(values: sparse.csc_matrix, adjustment: Adjustment | None = None) -> CellScorer:
    """Return the first principal component of the standardised genes. It has variance 1, and rises with most genes.

    The component is found with the covariates taken out, or it could be a batch. It is applied to the values as given.
    """
    # Genes of extreme magnitude are fitted on a scale at which their squares do not overflow
    exponents = scale_exponents(values)
    values = rescale_extremes(values).astype(float)

    n_cells = values.shape[0]
    mean = np.ravel(values.mean(axis=0))
    products = (values.T @ values).toarray()
    covariance = products / n_cells - np.outer(mean, mean)
    adjusted = covariance if adjustment is None else (products - adjustment.fitted_products(values)) / n_cells

    # The second floor keeps a gene that the covariates explain from getting a huge weight
    variance = np.maximum(np.diag(adjusted), np.maximum(1e-24, _LEAST_LEFT * np.diag(covariance)))
    sd = np.sqrt(variance)
    _, components = np.linalg.eigh(adjusted / np.outer(sd, sd))  # the largest is last
    component = components[:, -1]
    sign = np.copysign(1, component.sum())
    weights = component * sign / sd
    weights /= np.sqrt(max(weights @ covariance @ weights, 1e-300))
    return CellScorer(np.ldexp(weights, -exponents), offset=float(weights @ mean))


def fit_standardised_means(values: sparse.csc_matrix, genes: Array, modules: list[Module]) -> list[CellScorer]:
    """Return for each module the mean of its standardised genes. Unlike an eigengene, it means the same in any data."""
    return [_fit_standardised_mean(_module_values(values, genes, module)) for module in modules]


def score_cells(values: sparse.csc_matrix, genes: Array, modules: list[Module], scorers: list[CellScorer]) -> Array:
    """Return the cell scores, as modules x cells."""
    cell_scores = np.empty((len(modules), values.shape[0]), np.float32)
    for row, (module, scorer) in enumerate(zip(modules, scorers, strict=True)):
        cell_scores[row] = _module_values(values, genes, module) @ scorer.weights - scorer.offset
    return cell_scores


def without_covariates(cell_scores: Array, covariates: pd.DataFrame) -> Array:
    """Return modules x cells less their fit on the covariates. Each module keeps its mean."""
    adjustment = Adjustment.for_cells(cell_scores.shape[1], covariates=covariates)
    residuals = adjustment.residuals(cell_scores.T.astype(float)).T
    return np.asarray(residuals + cell_scores.mean(axis=1, keepdims=True))


def _fit_standardised_mean(values: sparse.csc_matrix) -> CellScorer:
    """Return the scorer that averages the standardised genes. A constant gene counts as 0."""
    values = values.astype(float)
    mean = np.ravel(values.mean(axis=0))
    mean_square = np.ravel(values.power(2).mean(axis=0))
    sd = np.sqrt(np.maximum(mean_square - mean**2, 0))
    inverse_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    weights = inverse_sd / len(sd)
    return CellScorer(weights, offset=float(weights @ mean))


def _module_values(values: sparse.csc_matrix, genes: Array, module: Module) -> sparse.csc_matrix:
    """Return cells x the module's genes, in the order of `var`."""
    return values[:, np.searchsorted(genes, np.sort(module.genes))]
