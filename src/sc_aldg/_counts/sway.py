"""Keep gene programmes from swaying the cells' size.

The size is a weighted sum of genes. When a large programme rises, the size rises with it, and all other genes seem to
fall together. The error is small, but it is the same in every pair, so more cells give more false edges.

Most genes are bystanders to any one programme. So we find the programmes as principal components, and see how the
bystanders seem to move along them: that movement is the sway. The genes' weights are then changed as little as it takes
to cancel it. The size stays a weighted sum, so weights that are fitted on some cells hold for all.
See docs/reference/network.md, under "A size that programmes do not sway".
"""

import numpy as np
import pandas as pd
from scipy import sparse

from .._typing import Array
from .adjustment import Adjustment
from .signatures import FEWEST_GENES, gene_digests

_FEWEST_FITTED_CELLS = 5000  # a larger group is fitted on a quarter of its cells, within these two limits
_MOST_FITTED_CELLS = 20_000
_MOST_GENES = 1000
_FEWEST_FREE_CELLS = 50
_LARGEST_Z = 4  # standardised values are clipped here, so that one cell makes no component
_NOISE_MARGIN = 1.05  # by which an eigenvalue must exceed the largest of pure noise
# A group whose strongest component is under this margin keeps its size. Such a component is about half noise, and its
# sway moves no pair by more than about a standard error. That does not hold for cells beyond those that were fitted.
_CLEAR_MARGIN = 1.5
_LARGEST_CHANGE = 0.8  # of the weights, as their mean squared relative change; 1 would leave no gene in the size


def cells_to_fit(n_cells: int) -> int:
    """Return the most cells of a group to look for programmes in. The more it has, the weaker the ones that matter."""
    return int(np.clip(n_cells // 4, _FEWEST_FITTED_CELLS, _MOST_FITTED_CELLS))


def weightiest_genes(counts: sparse.csr_matrix, shares: Array) -> Array:
    """Return the genes with the largest shares in the size, the same ones whatever their order in `counts`."""
    order = np.lexsort((gene_digests(counts), -shares.astype(np.float32)))
    return order[: min(_MOST_GENES, np.count_nonzero(shares))]


def unswaying_factors(weighted_counts: Array, size: Array, covariates: pd.DataFrame, has_all_cells: bool) -> Array:
    """Return what to multiply each gene's weight by. It is about 1 for a bystander, and about 0 in a programme.

    `weighted_counts` is cells x genes: what each of the weightiest genes adds to each cell's `size`. It holds all
    the group's cells, or else a sample of them.
    """
    factors = np.ones(weighted_counts.shape[1])
    adjustment = Adjustment.for_cells(len(size), size, covariates)
    if adjustment.freedom < _FEWEST_FREE_CELLS:
        return factors

    shares = weighted_counts.sum(axis=0, dtype=float) / size.sum()
    excess = _relative_excess(weighted_counts, size, shares, adjustment)
    sd = np.sqrt(np.einsum("cg,cg->g", excess, excess, dtype=float) / adjustment.freedom)
    is_varying = sd > 1e-4
    if is_varying.sum() < FEWEST_GENES:
        return factors
    if not is_varying.all():
        excess = excess[:, is_varying]
        sd = sd[is_varying]

    programmes, margin = _programme_scores(excess, sd, adjustment.freedom)
    if margin > (_CLEAR_MARGIN if has_all_cells else _NOISE_MARGIN):
        loadings = (excess.T @ programmes).astype(float) / adjustment.freedom  # genes x programmes
        sway = _bystanders_loading(loadings, sd)
        factors[is_varying] = _least_change(loadings - sway, shares[is_varying], sway)
    return factors


def _relative_excess(weighted_counts: Array, size: Array, shares: Array, adjustment: Adjustment) -> Array:
    """Return cells x genes, in float32: what the covariates leave of each weighted count / expected count."""
    relative = weighted_counts * (adjustment.weights / size).astype(np.float32)[:, None]
    relative /= np.where(shares > 0, shares, 1).astype(np.float32)
    return adjustment.residuals(relative)


def _programme_scores(excess: Array, sd: Array, freedom: int) -> tuple[Array, float]:
    """Return cells x the principal components of the genes that stand out from noise, each with the variance 1.

    The second result is the largest of their eigenvalues over the largest of pure noise, or 0 if there are none.
    """
    from scipy.linalg import eigh

    n_cells, n_genes = excess.shape
    standard = np.clip(excess / sd.astype(np.float32), -_LARGEST_Z, _LARGEST_Z)
    # Both products have the same leading eigenvalues, so take the smaller
    is_by_cell = n_cells < n_genes
    products = standard @ standard.T if is_by_cell else standard.T @ standard
    noise_edge = (1 + np.sqrt(n_genes / freedom)) ** 2  # the largest eigenvalue of pure noise (Marchenko and Pastur)
    eigenvalues, vectors = eigh(products / freedom, subset_by_value=(_NOISE_MARGIN * noise_edge, np.inf))
    margin = float(eigenvalues.max(initial=0) / noise_edge)
    if is_by_cell:
        return vectors * np.float32(np.sqrt(freedom)), margin
    return standard @ vectors / np.sqrt(eigenvalues), margin


def _bystanders_loading(loadings: Array, sd: Array) -> Array:
    """Return the point on which most genes' loadings gather. A gene's are the surer, the smaller its `sd`.

    A component mixes programmes, so that a median along each alone would miss that point. It is found in all at once.
    """
    # The geometric median, by Weiszfeld's steps. Each gene has one vote, since programmes favour the commonest.
    centre = np.median(loadings, axis=0)
    for _ in range(50):
        distance = np.maximum(np.linalg.norm(loadings - centre, axis=1), 1e-6)
        centre = np.average(loadings, axis=0, weights=1 / distance)

    # The programmes still pull on a median. Tukey's biweight gives genes far from it no say.
    for _ in range(20):
        distance = np.linalg.norm(loadings - centre, axis=1) / sd
        cut = max(2 * float(np.median(distance)), 1e-9)
        closeness = np.maximum(1 - (distance / cut) ** 2, 0) ** 2
        centre = np.average(loadings, axis=0, weights=closeness / sd**2)
    return np.asarray(centre)


def _least_change(true_loadings: Array, shares: Array, sway: Array) -> Array:
    """Return the factors f of the genes' weights that cancel the sway, and add the least noise to the size.

    The size moves along the programmes by minus the `sway`. With D the genes' `true_loadings` and s their shares, the
    factors must add the sway back, sum(s (f - 1) D) = sway. Of all such f, this has the least sum(s (f - 1)^2).
    """
    moments = (true_loadings.T * shares) @ true_loadings  # programmes x programmes
    direction = np.linalg.lstsq(moments, sway, rcond=1e-6)[0]
    change = true_loadings @ direction
    mean_square = shares @ change**2
    if mean_square > _LARGEST_CHANGE:  # these genes hold too little of the size to cancel all of it
        change *= np.sqrt(_LARGEST_CHANGE / mean_square)
    return np.asarray(1 + change)
