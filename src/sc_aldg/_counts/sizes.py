"""A cell's size: the factor that all its genes share, whatever they were divided by. See docs/reference/network.md."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.counts.units import times_level_sums
from .._strata import members
from .._typing import Array
from .coding import completed, row_sums
from .signatures import FEWEST_GENES

_ROUNDS = 4
_WITNESSES = 100  # the weightiest genes, whose pairs judge a total
_NOT_WORTH_IT = 0.25  # of what the genes tell of the size


class Weights(NamedTuple):
    """A cell's size is its counts times `genes`, plus the rest of its total times `rest`."""

    genes: Array
    rest: float
    shares: Array  # each gene's part in the size


def fit_weights(counts: sparse.csr_matrix, level: Array, rest: Array | None = None) -> Weights:
    """The efficient weights for negative binomial genes: the more a gene varies by itself, the less it counts.

    `level` numbers the cells' donors from 0, since a shift between those is adjusted for and is no variation.
    `rest` is what a cell's total holds beyond these genes. It counts as far as the genes agree with it.
    """
    own = _fit(counts, level, np.zeros(counts.shape[0]), 0)
    if rest is None or not rest.any():
        return own
    # In counts of a Poisson gene that would tell as much
    worth = 1 / max(shared_variance(counts, level, rest, own), 1 / rest.mean())
    if worth < _NOT_WORTH_IT * (counts @ own.genes).mean() and worth < 0.9 * rest.mean():
        return own
    return _fit(counts, level, rest, worth / rest.mean())


def side_weights(weights: Weights, counts: sparse.csr_matrix, rest: Array, is_case: Array) -> tuple[Array, Array]:
    """For the reference and the case, weights of the genes and then of the rest that make the size of the same mix.

    A gene that a condition raises would weigh more in the size there, and tie the others to itself in another way.
    The genes' shares in that mix come second.
    """
    sides = np.array([~is_case, is_case], float)
    sizes = sides @ (counts @ weights.genes + weights.rest * rest)
    sums, own = np.column_stack([sides @ counts, sides @ rest]), np.append(weights.genes, weights.rest)
    expected = sizes[1] / sizes.sum() * sums.sum(axis=0)
    variance = expected * sizes[0] / sizes.sum() / np.maximum(own, 1e-9)
    ratio = np.log((sums[1] + 0.5) / (sums[0] + 0.5) * sizes[0] / sizes[1]) * beyond_noise(sums[1] - expected, variance)
    kept = np.exp(np.minimum([ratio, -ratio], 0))
    left = (kept * sums).sum(axis=0) / np.maximum(sums.sum(axis=0), 1e-300)
    matched = kept * own / np.maximum(own + (1 - own) * left, 1e-300)  # 1 / weight - 1 follows the mean
    parts = (matched * sums).sum(axis=0)
    return matched, parts[:-1] / parts.sum()


def shared_variance(counts: sparse.csr_matrix, level: Array, size: Array, weights: Weights) -> float:
    """The relative variance that dividing by `size` leaves in the typical pair of genes; 0 unless that is clear.

    Programmes tie some pairs and part others, and the error of a size ties all alike.
    Few genes cannot tell those apart.
    """
    genes = np.argsort(-weights.shares, kind="stable")[: min(_WITNESSES, np.count_nonzero(weights.shares))]
    if len(genes) < FEWEST_GENES:
        return 0.0
    observed = counts[:, genes].toarray()
    means = np.array([observed[cells].sum(axis=0) / max(size[cells].sum(), 1e-9) for cells in members(level)])
    excess = (observed - means[level] * size[:, None]) / (observed.sum(axis=0) / size.sum())
    upper = np.triu_indices(len(genes), 1)
    low, middle, high = np.quantile((excess.T @ excess)[upper], [0.25, 0.5, 0.75])
    scatter, noise = (high - low) / 1.35, np.median(((excess**2).T @ excess**2)[upper])
    biology = np.sqrt(max(scatter**2 - 1.1 * noise, 0))
    return float(middle / (size @ size)) if middle > max(5 * scatter / np.sqrt(len(upper[0])), biology) else 0.0


def _fit(counts: sparse.csr_matrix, level: Array, rest: Array, rest_weight: float) -> Weights:
    every_cell = np.ones(len(level))
    sums, squares = every_cell @ counts, every_cell @ _with_data(counts, counts.data**2)
    times_level = _times_level_sums(counts, level)
    size, shares = completed(row_sums(counts) + rest_weight * rest), np.zeros(len(sums))
    left = max(1 - (level.max() + 1) / len(level), 0.1)  # of the degrees of freedom
    for _ in range(_ROUNDS):
        # A count's fit is its cell's size, times its level's sum over its level's size
        level_size = np.bincount(level, size)
        fitted_squares = (np.bincount(level, size**2) / level_size**2)[level] @ times_level
        products = (size / level_size[level]) @ times_level
        # A gene pulls the size towards itself, which hides that share of its variance
        scatter = (squares - 2 * products + fitted_squares) / (1 - np.minimum(shares, 0.5)) / left
        dispersion = np.maximum(scatter - sums, 0) / np.maximum(fitted_squares, 1e-300)
        weights = 1 / (1 + sums / len(size) * dispersion)
        size = completed(counts @ weights + rest_weight * rest)
        shares = weights * sums / size.sum()
    return Weights(weights, rest_weight, shares)


def _times_level_sums(counts: sparse.csr_matrix, level: Array) -> sparse.csr_matrix:
    rows = counts.indptr.astype(np.int64), counts.indices.astype(np.int32, copy=False), np.asarray(counts.data, float)
    cells, ends = np.argsort(level, kind="stable"), np.append(0, np.cumsum(np.bincount(level)))
    return _with_data(counts, times_level_sums(*rows, cells, ends, counts.shape[1]))


def _with_data(counts: sparse.csr_matrix, data: Array) -> sparse.csr_matrix:
    return sparse.csr_matrix((data, counts.indices, counts.indptr), counts.shape)


def beyond_noise(gap: Array, variance: Array) -> Array:
    """The share of a gap to believe: none within a standard error, and nearly all of a clear one."""
    return np.asarray(np.maximum(1 - variance / np.maximum(gap**2, 1e-300), 0) * (variance > 0))
