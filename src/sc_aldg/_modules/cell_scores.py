"""A module's cell score: a weighted sum of its genes' values in each cell.

A module that was found here gets its eigengene, and a projected one the mean of its standardised genes. Throughout,
`values` is cells x genes, and `genes` gives the increasing positions in `var` of its columns.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._counts.adjustment import spline
from .._counts.values import rescale_extremes, scale_exponents
from .._run.runner import Job, Runner
from .._typing import Array
from .module import Module


class CellScorer(NamedTuple):
    """The cell score is `values @ weights - offset`. It has mean 0 in the cells that it was fitted to."""

    weights: Array  # of the module's genes, in the order of `var`
    offset: float


def fit_eigengenes(values: sparse.csc_matrix, genes: Array, modules: list[Module], runner: Runner) -> list[CellScorer]:
    """Return each module's eigengene in these cells."""
    # This is too quick to count towards the progress
    jobs = [Job((_module_values(values, genes, module),), label=None, fraction=0) for module in modules]
    return runner.in_order(fit_eigengene, jobs)


def fit_eigengene(values: sparse.csc_matrix) -> CellScorer:
    """Return the first principal component of the standardised genes. It has variance 1, and rises with most genes."""
    # Genes of extreme magnitude are fitted on a scale at which their squares do not overflow
    exponents = scale_exponents(values)
    values = rescale_extremes(values).astype(float)

    mean = np.ravel(values.mean(axis=0))
    covariance = (values.T @ values).toarray() / values.shape[0] - np.outer(mean, mean)
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-24))
    variances, components = np.linalg.eigh(covariance / np.outer(sd, sd))  # the largest is last
    component = components[:, -1]
    sign = np.copysign(1, component.sum())
    weights = component * sign / sd / np.sqrt(variances[-1])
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


def adjust_scores(cell_scores: Array, covariates: list[Array]) -> Array:
    """Return modules x cells less their fit on a spline of each covariate. Each module keeps its mean."""
    if not covariates:
        return cell_scores
    design = np.hstack([spline(covariate) for covariate in covariates])
    design = design - design.mean(axis=0)
    coefficients = np.linalg.lstsq(design, cell_scores.T, rcond=1e-8)[0]
    return np.asarray(cell_scores - (design @ coefficients).T)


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
