"""Whether a module holds in a group: by its genes' cohesion there, and by their supported edges."""

from typing import NamedTuple

import numpy as np

from .._kernels.network.products import mean_over_pairs
from .._network.features import fit_bare_block, fit_blocks, leading_features
from .._network.group import NetworkGroup
from .._run.runner import Job, Runner
from .._typing import Array

_BEST, _OTHERS = 1500, 500  # of the genes by signal, that random sets are drawn from
_NEIGHBOURS = 100  # in signal and detection, that may stand in for a gene
_RANDOM_SETS, _MOST_MEMBERS = 200, 100
_FEWEST_OTHERS = 20


class Cohesion(NamedTuple):
    cohesion: float = np.nan
    cohesion_z: float = np.nan
    pval: float = np.nan


def cell_cohesion(features: Array) -> Array:
    """From genes x cells, each cell's mean product over the pairs. Its mean is the genes' mean adjusted correlation."""
    n_genes = len(features)
    return np.asarray(
        (features.sum(axis=0) ** 2 - np.einsum("gc,gc->c", features, features)) / (n_genes * (n_genes - 1)), float
    )


def cohesions(
    group: NetworkGroup, modules: list[tuple[Array, bool]], is_gene: Array, runner: Runner, seed: int
) -> list[Cohesion]:
    """Of these genes, hubs first, on their second features if they are trendless. `group` holds all genes.

    In many cells nearly any genes are a little related, so a module must beat random sets of like genes.
    """
    by_signal = np.argsort(-group.signal, kind="stable")
    by_signal = by_signal[(is_gene & (np.diff(group.values.indptr) > 0))[by_signal]]
    rest = by_signal[_BEST:]
    pool = np.concatenate([by_signal[:_BEST], rest[:: len(rest) // _OTHERS + 1]])
    genes = np.unique(np.concatenate([pool, *(own for own, _ in modules)]))
    blocks = fit_blocks(
        group.values[:, genes], np.arange(len(genes)), group.adjustment, runner.part(0.5), fit_bare_block
    )
    features, pool = leading_features(blocks, group.adjustment.basis), np.searchsorted(genes, pool)
    degrees = {int(is_trendless) for _, is_trendless in modules}
    correlations = {degree: (pooled := features[degree, pool]) @ pooled.T / features.shape[2] for degree in degrees}

    detected, is_used = np.diff(group.values.indptr)[genes], np.asarray(features.any(axis=2))
    traits = np.log([np.searchsorted(-group.signal[by_signal], -group.signal[genes]) + 30, detected + 1])

    def judge(members: Array, is_trendless: bool) -> Cohesion:
        own, degree = np.searchsorted(genes, members), int(is_trendless)
        own = own[is_used[degree, own]]
        if len(own) < 2:
            return Cohesion()
        tested, others = own[:_MOST_MEMBERS], np.flatnonzero(~np.isin(pool, own) & is_used[degree, pool])
        distances = np.add(*((trait[tested, None] - trait[pool[others]]) ** 2 for trait in traits))
        random = _random_cohesions(correlations[degree], others, distances, np.random.default_rng([seed, len(own)]))
        z, pval = _against(features[degree, tested], random, group.adjustment.freedom)
        return Cohesion(float(cell_cohesion(features[degree, own]).mean()), z, pval)

    return runner.part(0.5).in_order(judge, (Job(module, None, 1 / len(modules)) for module in modules))


def _random_cohesions(correlations: Array, others: Array, distances: Array, rng: np.random.Generator) -> Array:
    """Each gene is replaced by one of the `others` that are nearest to it."""
    if len(others) < _FEWEST_OTHERS:
        return np.zeros(1)
    width = _NEIGHBOURS if len(others) > 4 * _NEIGHBOURS else len(others)  # in a small panel, few genes are alike
    keys = (distances * 1e9).astype(np.int64) * len(others) + np.arange(len(others))  # faster than a stable sort
    nearest = others[np.sort(np.partition(keys, width - 1, axis=1)[:, :width], axis=1) % len(others)]
    sets = nearest[np.arange(len(nearest)), rng.integers(nearest.shape[1], size=(_RANDOM_SETS, len(nearest)))]
    return mean_over_pairs(correlations, sets)


def _against(features: Array, random: Array, freedom: int) -> tuple[float, float]:
    """The z and its p-value. A sum of products has a long right tail, so that comes from a gamma distribution."""
    from scipy.stats import pearson3

    n_genes, n_cells = features.shape
    squares, pairs = np.square(features, dtype=float), n_genes * (n_genes - 1)
    # For independent genes; it keeps a few cells in which they all meet from making a module
    sampling = (
        2 * max((squares.sum(axis=0) ** 2 - np.einsum("gc,gc->c", squares, squares)).sum() / pairs, n_cells) / pairs
    )
    variance = max(sampling / (n_cells * max(freedom, 1)), random.var())
    z = (cell_cohesion(features).mean() - random.mean()) / np.sqrt(variance)
    skew = np.mean((random - random.mean()) ** 3) / variance**1.5
    return float(z), float(pearson3.sf(z, np.clip(skew, np.sqrt(8 / n_cells), 2)))
