"""Modules of a network: sets of genes that rise together, or are tied to each other without a trend."""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._network.features import fit_bare_block, fit_blocks, leading_features
from .._network.group import NetworkGroup
from .._run.runner import Job, Runner, checkpoint
from .._typing import Array
from .fold_terms import FOLDS, Evidence, deal_into_folds

MOST_GENES = 3000  # that are clustered; the best connected are taken
JOIN = 2.0  # the mean z at which two clusters are still joined
KINSHIP = 0.4  # of the z inside two modules, under which the z between them keeps them apart
MEMBER = 4.0  # the z against a module's score at which a gene joins it
_MOST_CANDIDATES, _MOST_VALUES = 5000, 40_000_000  # genes, and genes x cells
_REPLICATES = 10


class Settings(NamedTuple):
    resolution: float = 1.0
    min_size: int = 5
    rng: int = 0


class Modules(NamedTuple):
    """By gene."""

    number: Array  # from 1 by size, and 0 for none
    stability: Array  # of its module
    is_trendless: Array  # whether that module's genes vary together, but do not rise together


def connected_genes(strength: sparse.csr_matrix) -> Array:
    total = np.asarray(strength.sum(axis=1)).ravel()
    best = np.argsort(-total, kind="stable")[:MOST_GENES]
    return np.sort(best[total[best] > 0])


def network_modules(
    group: NetworkGroup, strength: sparse.csr_matrix, settings: Settings, runner: Runner, with_stability: bool = True
) -> Modules:
    """`strength` holds the supported edges. Their genes form the cores, and then any gene may join."""
    n_cells, n_genes = group.values.shape
    found = Modules(np.zeros(n_genes, np.int32), np.full(n_genes, np.nan), np.zeros(n_genes, bool))
    if len(linked := connected_genes(strength)) < settings.min_size:
        return found
    others = np.argsort(-group.signal, kind="stable")
    is_free = ~np.isin(others, linked) & (np.diff(group.values.indptr)[others] > 0)
    genes = np.concatenate([linked, others[is_free]])[:_MOST_CANDIDATES]
    rng = np.random.default_rng([settings.rng, 1])
    group = group.every(n_cells * len(genes) // _MOST_VALUES + 1)
    blocks = fit_blocks(
        group.values[:, genes], np.arange(len(genes)), group.adjustment, runner.part(0.25), fit_bare_block
    )
    features = leading_features(blocks, group.adjustment.basis)
    folds, weights = deal_into_folds(features, rng), np.sqrt(group.signal[genes])
    evidence = Evidence.of(features, folds, len(linked), weights, runner.part(0.45))

    number = _partition(evidence, settings, np.ones(FOLDS, np.float32))
    # Twice a half's sum is as far from the whole's as a new experiment's would be from the truth
    halves = [(rng.permutation(FOLDS) % 2).astype(np.float32) for _ in range(_REPLICATES * with_stability)]
    jobs = (Job((evidence, settings, 2 * half), None, 1 / len(halves)) for half in halves)
    replicates = runner.part(0.3).in_order(_partition, jobs)
    found.number[genes], found.is_trendless[genes] = number, evidence.trendless(number)[number]
    if replicates and number.any():
        found.stability[genes] = _stability(number, replicates)[number]
    return found


def _partition(evidence: Evidence, settings: Settings, fold_weights: Array) -> Array:
    checkpoint()
    number, z = np.zeros(len(evidence.weights), np.int32), evidence.of_pairs(fold_weights)
    number[: len(z)] = cores(z, settings)
    for _ in range(2):
        if not number.any():
            break
        z, before = evidence.against_scores(number, fold_weights), number
        number = _numbered((z.argmax(axis=1) + 1) * (z.max(axis=1) >= MEMBER), settings.min_size)
        if np.array_equal(number, before):
            break
    return number


def cores(z: Array, settings: Settings) -> Array:
    """Average linkage, which stops where clusters are hardly related, or far less so than their own genes are.

    Only the first depends on the number of cells, so more cells do not merge programmes.
    """
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import squareform

    upper = squareform(z, checks=False).astype(float)
    parts: dict[int, tuple[list[int], float]] = {gene: ([gene], 0.0) for gene in range(len(z))}  # with their summed z
    labels = np.zeros(len(z), int)
    for node, (a, b, distance, _) in enumerate(linkage((top := upper.max()) - upper, "average"), len(z)):
        if (between := top - distance) < JOIN * settings.resolution:
            break
        if a not in parts or b not in parts:  # it holds clusters that were kept apart
            continue
        (one, inside), (other, inside_other) = parts[a], parts[b]
        if min(len(one), len(other)) >= settings.min_size:
            means = [2 * total / len(genes) / (len(genes) - 1) for genes, total in (parts[a], parts[b])]
            if between < min(KINSHIP * settings.resolution, 0.9) * np.sqrt(means[0] * means[1]):
                continue
        parts[node] = one + other, inside + inside_other + between * len(one) * len(other)
        del parts[a], parts[b]
    for label, (genes, _) in enumerate(parts.values(), 1):
        labels[genes] = label
    return _numbered(labels, settings.min_size)


def _numbered(labels: Array, min_size: int) -> Array:
    found, first, place, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    sizes = sizes * (found > 0) * (sizes >= min_size)
    rank = np.argsort(np.lexsort((first, -sizes)))
    return np.asarray(np.where(sizes > 0, rank + 1, 0)[place], np.int32)


def _stability(number: Array, replicates: list[Array]) -> Array:
    """By module from 0: how well its matches in two replicates agree, and no more than they agree with it.

    The module shares its own noise with each replicate, so the second alone would flatter it.
    """
    overlaps = [_jaccard(number, each) for each in replicates]
    sums, counts = np.zeros((2, number.max() + 1))
    for one, other in permutations(range(len(replicates)), 2):
        is_found = overlaps[one].max(axis=1) > 0
        sums += _jaccard(replicates[one], replicates[other]).max(axis=1)[overlaps[one].argmax(axis=1)] * is_found
        counts += is_found
    stability = np.minimum(sums / np.maximum(counts, 1), np.mean([each.max(axis=1) for each in overlaps], axis=0))
    return np.where(np.arange(len(sums)) > 0, stability, np.nan)


def _jaccard(number: Array, other: Array) -> Array:
    """Modules from 0 x the other's, with 0 for its unassigned genes."""
    shared = np.zeros((number.max() + 1, other.max() + 1))
    np.add.at(shared, (number, other), 1)
    either = shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared
    return np.asarray(shared / np.maximum(either, 1) * (np.arange(shared.shape[1]) > 0))
