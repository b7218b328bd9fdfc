"""Find modules from the scores of all pairs, for a run that has no network.

Pairs that stand out from noise are linked, chance links are pruned, and the Louvain algorithm parts the rest. See "From
scores" in docs/reference/modules.md. Throughout, `strength` and `is_linked` are dense genes x genes, and `strength`
holds the scores, with none under 0.
"""

import numpy as np
from scipy import sparse

from .._aldg.scores import score_matrix
from .._counts.expression import Expression
from .._run.method import Method
from .._run.runner import Runner
from .._run.seeds import generator
from .._typing import Array
from .module import Partition
from .on_network import SearchSettings

_NULL_RATE = 0.01  # the share of shuffled pairs that pass the noise floor
_NULL_PARTNERS = 300  # genes that each gene is scored against once shuffled
_PRUNING_ROUNDS = 2
_BEST_LINKS = 30  # of each gene, which are all that Louvain sees


def score_modules(strength: Array, is_linked: Array, settings: SearchSettings) -> Partition:
    """Return a group's genes, parted into modules along the linked pairs."""
    number = find_modules(strength, is_linked, settings.resolution, settings.min_size, settings.rng)
    summed_inside = np.where(number[:, None] == number, strength, 0).sum(axis=1)
    return Partition(number, connectivity=np.where(number > 0, summed_inside, 0))


def is_above_noise(strength: Array, expression: Expression, method: Method, runner: Runner) -> Array:
    """Return genes x genes: whether the pair's strength exceeds the noise floors of both its genes."""
    floors = noise_floors(expression, method, runner)
    return np.asarray(strength > np.maximum(floors[:, None], floors))


def noise_floors(expression: Expression, method: Method, runner: Runner) -> Array:
    """Return for each gene the strength that 1% of its pairs exceed once genes are shuffled inside the strata.

    No gene's floor is lower than that of all pairs together.
    """
    rng = generator(method.rng, "noise floor")
    scorable = np.flatnonzero(expression.scorable(method.min_detected))
    partners = rng.permutation(scorable)[:_NULL_PARTNERS]
    if not len(partners):
        return np.zeros(expression.values.shape[1], np.float32)
    # Partners x genes
    shuffled = method.magnitude(score_matrix(expression.shuffled(rng), method, runner, partners, np.float32))
    common_floor = np.quantile(shuffled[:, partners], 1 - _NULL_RATE, method="higher")
    gene_floors = np.quantile(shuffled, 1 - _NULL_RATE, axis=0, method="lower")
    return np.asarray(np.maximum(gene_floors, max(common_floor, 0)))


def find_modules(strength: Array, is_linked: Array, resolution: float, min_size: int, seed: int) -> Array:
    """Return the number of each gene's module, from 1 by falling size, or 0 for none."""
    for _ in range(_PRUNING_ROUNDS):
        is_linked = is_linked & _have_common_neighbours(is_linked, min_size)
    return louvain_communities(np.where(is_linked, strength, 0), resolution, min_size, seed)


def louvain_communities(weights: Array, resolution: float, min_size: int, seed: int) -> Array:
    """Return the number of each gene's community in genes x genes `weights`, from 1 by falling size, or 0 for none."""
    import networkx as nx

    weights = _keep_best_links(weights)
    number = np.zeros(len(weights), np.int32)
    if not weights.any():
        return number
    graph = nx.from_scipy_sparse_array(sparse.csr_array(weights.astype(float)))
    communities = nx.community.louvain_communities(graph, resolution=resolution, seed=seed)
    by_size = sorted(communities, key=lambda genes: (-len(genes), min(genes)))
    for rank, genes in enumerate(by_size, start=1):
        if len(genes) >= min_size:
            number[list(genes)] = rank
    return number


def _have_common_neighbours(is_linked: Array, min_size: int) -> Array:
    """Return genes x genes: whether the two have more common neighbours than chance gives.

    A link inside a module has many, and one that passed by chance has hardly any.
    """
    links = is_linked.astype(np.float32)
    n_neighbours = links.sum(axis=1)
    # In the smallest module a pair has `min_size - 2` common neighbours, and that must be enough
    margin = min(2, min_size - 3)
    # A neighbour of one gene is linked to the other by chance at the null rate. Allow for three times as many.
    return np.asarray(links @ links > margin + 3 * _NULL_RATE * (n_neighbours[:, None] + n_neighbours))


def _keep_best_links(weights: Array) -> Array:
    """Return the links' weights, with 0 for a link that is among the best of neither of its genes."""
    if len(weights) <= _BEST_LINKS:
        return weights
    weakest_kept = np.partition(weights, -_BEST_LINKS, axis=1)[:, [-_BEST_LINKS]]
    is_best = weights >= weakest_kept
    return np.where(is_best | is_best.T, weights, 0)
