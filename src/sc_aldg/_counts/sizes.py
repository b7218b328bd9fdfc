"""A cell's size: the factor that all its genes share, whatever its counts were divided by. See docs/network.md."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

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


def fit_weights(counts: sparse.csr_matrix, rest: Array | None = None) -> Weights:
    """The efficient weights for negative binomial genes: the more a gene varies by itself, the less it counts.

    `rest` is what a cell's total holds beyond these genes. It counts as far as the genes agree with it.
    """
    own = _fit(counts, np.zeros(counts.shape[0]), 0)
    if rest is None or not rest.any():
        return own
    # In counts of a Poisson gene that would tell as much
    worth = 1 / max(shared_variance(counts, rest, own), 1 / rest.mean())
    if worth < _NOT_WORTH_IT * (counts @ own.genes).mean() and worth < 0.9 * rest.mean():
        return own
    return _fit(counts, rest, worth / rest.mean())


def shared_variance(counts: sparse.csr_matrix, size: Array, weights: Weights) -> float:
    """The relative variance that dividing by `size` leaves in the typical pair of genes; 0 unless that is clear.

    Programmes tie some pairs and part others, and the error of a size ties all alike.
    Few genes cannot tell those apart.
    """
    genes = np.argsort(-weights.shares, kind="stable")[: min(_WITNESSES, np.count_nonzero(weights.shares))]
    if len(genes) < FEWEST_GENES:
        return 0.0
    observed = counts[:, genes].toarray()
    mean = observed.sum(axis=0) / size.sum()
    excess = observed / mean - size[:, None]
    upper = np.triu_indices(len(genes), 1)
    low, middle, high = np.quantile((excess.T @ excess)[upper], [0.25, 0.5, 0.75])
    scatter, noise = (high - low) / 1.35, np.median(((excess**2).T @ excess**2)[upper])
    biology = np.sqrt(max(scatter**2 - 1.1 * noise, 0))
    return float(middle / (size @ size)) if middle > max(5 * scatter / np.sqrt(len(upper[0])), biology) else 0.0


def _fit(counts: sparse.csr_matrix, rest: Array, rest_weight: float) -> Weights:
    by_gene = counts.T
    sums = by_gene @ np.ones(counts.shape[0])
    squares = np.bincount(counts.indices, counts.data**2, counts.shape[1])
    size, shares = completed(row_sums(counts) + rest_weight * rest), np.zeros(len(sums))
    for _ in range(_ROUNDS):
        mean = sums / size.sum()
        fitted_squares = mean**2 * (size @ size)
        # A gene pulls the size towards itself, which hides that share of its variance
        scatter = (squares - 2 * mean * (by_gene @ size) + fitted_squares) / (1 - np.minimum(shares, 0.5))
        dispersion = np.maximum(scatter - sums, 0) / np.maximum(fitted_squares, 1e-300)
        weights = 1 / (1 + size.mean() * mean * dispersion)
        size = completed(counts @ weights + rest_weight * rest)
        shares = weights * sums / size.sum()
    return Weights(weights, rest_weight, shares)
