"""Gene modules of a score matrix, their eigengenes, and their preservation elsewhere."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._aldg.scores import score_matrix
from .._counts.expression import Expression
from .._counts.values import scale_exponents, tamed
from .._run.method import Method
from .._run.runner import Runner
from .._run.seeds import generator
from .._typing import Array

NULL_RATE = 0.01  # of shuffled pairs that pass the noise floor
_NULL_PARTNERS = 300
_NEIGHBOURS = 30  # a gene's best edges, which are all that Louvain sees
_RANDOM_SETS = 200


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


class Eigengene(NamedTuple):
    """values @ weights - offset has mean 0 in the cells that it was fitted to."""

    weights: Array
    offset: float


def fit_eigengene(values: sparse.csc_matrix) -> Eigengene:
    """The first principal component of the standardised genes, with variance 1, signed to rise with most."""
    exponents = scale_exponents(values)
    values = tamed(values).astype(float)
    mean = np.asarray(values.mean(axis=0)).ravel()
    covariance = (values.T @ values).toarray() / values.shape[0] - np.outer(mean, mean)
    sd = np.sqrt(np.maximum(np.diag(covariance), 1e-24))
    variances, vectors = np.linalg.eigh(covariance / np.outer(sd, sd))
    weights = vectors[:, -1] * np.copysign(1, vectors[:, -1].sum()) / sd / np.sqrt(variances[-1])
    return Eigengene(np.ldexp(weights, -exponents), float(weights @ mean))


def mean_score(values: sparse.csc_matrix) -> Eigengene:
    """The mean of the standardised genes. Unlike a fitted component, it means the same in any data."""
    values = values.astype(float)
    mean = np.ravel(values.mean(axis=0))
    sd = np.sqrt(np.maximum(np.ravel(values.power(2).mean(axis=0)) - mean**2, 0))
    weights = (sd > 0) / np.where(sd > 0, sd, 1) / len(sd)
    return Eigengene(weights, float(weights @ mean))


def preservation(strength: Array, inside: Array, rng: np.random.Generator) -> tuple[float, float]:
    """The mean strength among the genes `inside`, and its z-score among random sets of as many genes."""
    size = len(inside)
    if size < 2:
        return np.nan, np.nan
    sets = [inside, *(rng.choice(strength.shape[0], size, replace=False) for _ in range(_RANDOM_SETS))]
    observed, *random = (float(strength[np.ix_(genes, genes)].sum(dtype=float)) / (size * (size - 1)) for genes in sets)
    spread = float(np.std(random))
    return observed, (observed - float(np.mean(random))) / spread if spread > 1e-12 else np.nan
