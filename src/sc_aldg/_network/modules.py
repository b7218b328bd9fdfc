"""Modules of a network: sets of genes that rise together, or are tied to each other without a trend."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._engine.runner import Runner
from .._typing import Array
from .adjustment import Adjustment
from .features import cell_chunks, fit_blocks

MOST_GENES = 3000  # that are clustered; the best connected are taken
JOIN = 2.0  # the mean z at which two clusters are still joined
STAY = 3.0  # the mean z to its module that a gene needs in the end
_FOLDS = 8
_REPLICATES = 12


class Modules(NamedTuple):
    number: Array  # by gene: from 1 by size, and 0 for none
    stability: Array  # by gene: that of its module


def evidence_of(strength: Array, n_cells: int) -> Array:
    """An edge's strength on the scale of z."""
    return np.asarray(np.sqrt(n_cells * strength**2 / np.maximum(1 - strength**2, 1e-9)))


def connected_genes(strength: sparse.csr_matrix) -> Array:
    total = np.asarray(strength.sum(axis=1)).ravel()
    best = np.argsort(-total, kind="stable")[:MOST_GENES]
    return np.sort(best[total[best] > 0])


def network_modules(
    values: sparse.csc_matrix,
    adjustment: Adjustment,
    strength: Array,
    runner: Runner,
    *,
    resolution: float,
    min_size: int,
    rng: np.random.Generator,
) -> Modules:
    """`strength` holds the supported edges among the genes of `values`.

    Near misses say much about who belongs together, so the trends of all pairs are computed again.
    """
    sums, spread = _trend_sums(values, adjustment, runner, rng)
    evidence = evidence_of(strength, values.shape[0])
    # An edge that owes its strength to higher terms ties its genes, whichever way it tilts
    non_monotone = evidence > 2 * np.maximum(np.abs(sums.sum(axis=0)) / spread, 1.5)

    def modules(total: Array) -> Array:
        return cluster(np.where(non_monotone, evidence, total / spread), resolution, min_size)

    number = modules(sums.sum(axis=0))
    # Twice a half's sum is as far from the whole's as that of a new experiment would be from the truth
    halves = (rng.permutation(_FOLDS)[: _FOLDS // 2] for _ in range(_REPLICATES if number.any() else 0))
    agreement = [_best_jaccard(number, modules(2 * sums[half].sum(axis=0))) for half in halves]
    stability = np.mean(agreement, axis=0) if agreement else np.zeros(1)
    return Modules(number, np.where(number > 0, stability[number], np.nan))


def cluster(z: Array, resolution: float, min_size: int) -> Array:
    """Average linkage, after which each gene moves to the module that suits it best, or to none."""
    from scipy.cluster.hierarchy import fcluster, linkage
    from scipy.spatial.distance import squareform

    if len(z) < min_size:
        return np.zeros(len(z), np.int32)
    z = z * (1 - np.eye(len(z), dtype=z.dtype))
    upper = squareform(z, checks=False).astype(float)
    top = max(upper.max(), JOIN * resolution)
    number = _numbered(fcluster(linkage(top - upper, "average"), top - JOIN * resolution, "distance"), min_size)
    for _ in range(2):
        if number.any():
            member = (number[:, None] == np.arange(1, number.max() + 1)).astype(z.dtype)
            mean = z @ member / (member.sum(axis=0) - member)
            number = _numbered((mean.argmax(axis=1) + 1) * (mean.max(axis=1) >= STAY * resolution), min_size)
    return number


def network_preservation(strength: sparse.csr_matrix, inside: Array) -> tuple[float, float]:
    """The mean strength among the genes `inside`, and its z-score among all sets of as many genes.

    The moments are exact, since sampled sets of a sparse network would seldom hold an edge.
    """
    size, n_genes = len(inside), strength.shape[0]
    if size < 2:
        return np.nan, np.nan
    strength = strength.astype(float)
    observed = strength[inside][:, inside].sum()
    total, squares, by_gene = strength.sum(), strength.power(2).sum(), np.square(strength.sum(axis=1)).sum()
    # The chances that a set holds two, three and four given genes
    _, two, three, four = np.cumprod([max(size - k, 0) / max(n_genes - k, 1) for k in range(4)])
    mean_square = 2 * squares * two + 4 * (by_gene - squares) * three + (total**2 - 4 * by_gene + 2 * squares) * four
    variance = mean_square - (total * two) ** 2
    z = (observed - total * two) / np.sqrt(variance) if variance > 1e-12 * mean_square else np.nan
    return float(observed / (size * (size - 1))), float(z)


def _numbered(labels: Array, min_size: int) -> Array:
    found, first, place, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    sizes = sizes * (found > 0) * (sizes >= min_size)
    rank = np.argsort(np.lexsort((first, -sizes)))
    return np.asarray(np.where(sizes > 0, rank + 1, 0)[place], np.int32)


def _best_jaccard(number: Array, other: Array) -> Array:
    """For each module from 0, its overlap with the one of `other` that is most like it."""
    shared = np.zeros((number.max() + 1, other.max() + 1))
    np.add.at(shared, (number, other), 1)
    either = shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared
    return np.asarray((shared / np.maximum(either, 1))[:, 1:].max(axis=1, initial=0))


def _trend_sums(
    values: sparse.csc_matrix, adjustment: Adjustment, runner: Runner, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The first term's sum in each of some random folds of the cells, and the standard error of their total."""
    n_cells, n_genes = values.shape
    fold = rng.permutation(n_cells) % _FOLDS
    sums = np.zeros((_FOLDS, n_genes, n_genes), np.float32)
    squares = np.zeros((n_genes, n_genes), np.float32)
    for cells, first in _first_features(values, adjustment, runner):
        for number in range(_FOLDS):
            own = first[:, fold[cells] == number]
            sums[number] += own @ own.T
        first *= first
        squares += first @ first.T
    return sums, np.sqrt(np.maximum(squares, n_cells))


def _first_features(values: sparse.csc_matrix, adjustment: Adjustment, runner: Runner) -> Iterator[tuple[slice, Array]]:
    n_cells, n_genes = values.shape
    blocks = fit_blocks(values, np.arange(n_genes), adjustment, runner)
    for cells in cell_chunks(n_cells):
        first = np.zeros((n_genes, len(adjustment.basis[cells])), np.float32)
        for block in blocks:
            gene, degree = block.rows
            first[block.genes[gene[degree == 0]]] = block.dense(adjustment.basis, cells)[degree == 0]
        yield cells, first
