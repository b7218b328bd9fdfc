"""A module's **activity** in each sample: how high its genes are there. docs/reference/modules.md has the method.

A **wild** cell is one far above the highest **response**: the level that a twentieth of some sample's cells reach.
Throughout, `sample` numbers each cell's sample from 0, and `is_in_sample` is samples x cells.
"""

import math

import numpy as np
from scipy import sparse

from .._counts.foreign import Leaked, with_equal_leaks
from .._counts.measured import Measured
from .._strata import members
from .._typing import Array
from .module import Members

_RESPONDING_SHARE = 0.05  # so many of a sample's cells are a response, and never wild
_FEWEST_RESPONDING = 3  # cells
_TIMES_THE_RESPONSE = 3  # a wild cell is more than this many times as high
_SPARE_COUNTS = 5  # and has this many counts on top, which chance may give a small cell
_FEWEST_EXPECTED = 3  # counts in a sample; the logarithm of fewer is biased


def sample_activities(measured: Measured, modules: list[Members], sample: Array, leaked: Leaked | None = None) -> Array:
    """Return samples x modules: log2 fold changes from all samples together, or with no counts standard deviations.

    It is NaN where a sample is too small to tell. With `leaked`, the samples are first given equal shares of other
    cells' RNA.
    """
    if measured.are_counts:
        size = np.ones(len(sample)) if measured.size is None else measured.size
        activities = []
        for module in modules:
            module_leaked = None if leaked is None else leaked.of_genes(module.columns)
            activities.append(_log_fold_changes(measured.values[:, module.columns], size, sample, module_leaked))
    else:
        activities = [_standardised_means(measured.values[:, module.columns], sample) for module in modules]
    return np.column_stack(activities)


def _log_fold_changes(counts: sparse.csc_matrix, size: Array, sample: Array, leaked: Leaked | None) -> Array:
    """Return by sample the log2 of one module's counts (cells x genes) over the size, less that in all samples.

    Sums of counts do not depend on depth, as means of logarithms would.
    """
    n_cells = len(sample)
    gene_sums = np.ravel(counts.sum(axis=0, dtype=float))
    if not gene_sums.any():
        return np.full(sample.max() + 1, np.nan)
    # Genes count alike, except that those with under one count a cell, which are mostly noise, count less
    gene_weights = 1 / (gene_sums + n_cells)
    # Scale them so that the module's count is as noisy as a Poisson count of the same mean
    gene_weights *= (gene_weights @ gene_sums) / (gene_weights**2 @ gene_sums)
    cell_counts = counts @ gene_weights

    # A wild cell counts as a fraction of a cell, which brings its counts down to the ceiling
    ceiling = _TIMES_THE_RESPONSE * _highest_response(cell_counts / size, sample) * size + _SPARE_COUNTS
    cell_weights = ceiling / np.maximum(cell_counts, ceiling)
    is_in_sample = sparse.csr_matrix((cell_weights, (sample, np.arange(n_cells))))
    sample_gene_counts = (is_in_sample @ counts).toarray()
    sample_sizes = is_in_sample @ size
    if leaked is not None:
        sample_gene_counts, sample_sizes = with_equal_leaks(sample_gene_counts, sample_sizes, leaked, is_in_sample)

    sample_counts = sample_gene_counts @ gene_weights
    share_of_size = sample_sizes / sample_sizes.sum()
    expected = share_of_size * sample_counts.sum()  # if nothing differed between the samples
    padded = sample_counts + 0.5  # half a count takes the bias out of the logarithm, and keeps it finite
    activity = np.log2(padded / (share_of_size * padded.sum()))
    return np.where(expected >= _FEWEST_EXPECTED, activity, np.nan)


def _standardised_means(values: sparse.csc_matrix, sample: Array) -> Array:
    """Return by sample the mean of one module's genes (cells x genes), in standard deviations from their means."""
    values = values.astype(float)
    mean = np.ravel(values.mean(axis=0))
    mean_square = np.ravel(values.power(2).mean(axis=0))
    sd = np.sqrt(np.maximum(mean_square - mean**2, 1e-12))
    cell_means = (values @ (1 / sd) - mean @ (1 / sd)) / len(sd)

    typical = np.median(cell_means)
    response = _highest_response(cell_means, sample) - typical
    if response > 0:  # else the genes are off in nearly all cells, and nothing says how high they may be
        cell_means = np.minimum(cell_means, typical + _TIMES_THE_RESPONSE * response)
    return np.asarray(np.bincount(sample, cell_means) / np.bincount(sample))


def _highest_response(levels: Array, sample: Array) -> float:
    """Return the largest of each sample's 95th percentile of the cells' `levels`, and of the 97.5th of all cells.

    One number serves all samples, so the ceiling that follows from it favours no condition and no size of sample.
    """
    # In small samples a response is only a cell or two in each, and shows in all of them together
    responses = [np.quantile(levels, 1 - _RESPONDING_SHARE / 2)]
    for cells in members(sample):
        n_responding = max(math.ceil(_RESPONDING_SHARE * len(cells)), _FEWEST_RESPONDING)
        responses.append(np.sort(levels[cells])[-n_responding])
    return float(max(responses))
