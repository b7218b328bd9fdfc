"""Gene modules of a score matrix, their eigengenes, and their preservation elsewhere."""

import numpy as np
from scipy import sparse

from .._aldg.scores import score_matrix
from .._counts.expression import Expression
from .._run.method import Method
from .._run.runner import Runner
from .._run.seeds import generator
from .._typing import Array

NULL_RATE = 0.01  # of shuffled pairs that pass the noise floor
_NULL_PARTNERS = 300
_NEIGHBOURS = 30  # a gene's best edges, which are all that Louvain sees


def noise_floors(expr: Expression, method: Method, runner: Runner) -> Array:
    """For each gene, the strength that 1% of its pairs exceed once genes are shuffled inside the strata."""
    rng = generator(method.rng, "noise floor")
    partners = rng.permutation(np.flatnonzero(expr.scorable(method.min_detected)))[:_NULL_PARTNERS]
    if not len(partners):
        return np.zeros(expr.values.shape[1], np.float32)
    null = method.strength(score_matrix(expr.shuffled(rng), method, runner, partners, np.float32))
    pooled = np.quantile(null[:, partners], 1 - NULL_RATE, method="higher")
    return np.maximum(np.quantile(null, 1 - NULL_RATE, axis=0, method="lower"), max(pooled, 0))


def find_modules(strength: Array, linked: Array, resolution: float, min_size: int, seed: int) -> Array:
    """Each gene's module, numbered from 1 by size; 0 for none. `linked` marks the edges above noise."""
    import networkx as nx

    # An edge inside a module has common neighbours; one that passed by chance has hardly any
    for _ in range(2):
        links = linked.astype(np.float32)
        degree = links.sum(axis=1)
        linked = linked & (links @ links > min(2, min_size - 3) + 3 * NULL_RATE * (degree[:, None] + degree))
    weight = strength * linked
    if len(weight) > _NEIGHBOURS:
        best = weight >= np.partition(weight, -_NEIGHBOURS, axis=1)[:, [-_NEIGHBOURS]]
        weight = weight * (best | best.T)
    module = np.zeros(len(weight), np.int32)
    if weight.any():
        graph = nx.from_scipy_sparse_array(sparse.csr_array(weight.astype(float)))
        found = [sorted(genes) for genes in nx.community.louvain_communities(graph, resolution=resolution, seed=seed)]
        for number, genes in enumerate(sorted(found, key=lambda genes: (-len(genes), genes[0])), 1):
            module[genes] = number if len(genes) >= min_size else 0
    return module
