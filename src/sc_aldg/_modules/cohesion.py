"""Whether a module holds in a group, by its cohesion: the mean adjusted correlation among its genes.

In many cells nearly any genes are a little related. So a module is tested against random sets, in which each member is
replaced by a gene of like signal and detection. Those are drawn from a **pool** of the group's genes. See "Where they
hold" in docs/reference/modules.md.

A **feature** is one of a gene's two `leading_features`: a number for each cell, with mean 0 and variance 1.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaincc

from .._fdr import benjamini_hochberg
from .._kernels.network.products import mean_over_pairs
from .._network.features import fit_block_without_spread, fit_blocks, leading_features
from .._network.group import NetworkGroup
from .._run.runner import Job, Runner
from .._typing import Array
from .module import Members

_POOL_BEST = 1500  # the genes with the most signal, which are all in the pool
_POOL_OTHERS = 500  # at most so many of the rest, evenly spread
_SMALLEST_POOL = 20  # beyond the module's own genes; a smaller pool gives no random sets
_STAND_INS = 100  # the genes most like a member, one of which replaces it
_RANK_OFFSET = 30  # keeps the first few ranks by signal from lying far apart on a log scale
_RANDOM_SETS = 200
_MOST_TESTED = 100  # of a module's genes: its hubs, or else those with the most signal
_CONFOUNDED_SHARE = 0.5  # of a module's cohesion; a label that explains more is reported
_HIGHEST_SKEW = 2  # an exponential distribution's

# Shares of the progress
_FEATURES_SHARE = 0.5
_TESTS_SHARE = 0.5


class Cohesion(NamedTuple):
    """One module's cohesion in one group, and its test."""

    cohesion: float = np.nan
    cohesion_z: float = np.nan  # among the random sets
    pval: float = np.nan
    confounders: tuple[str, ...] = ()  # the labels, such as the donor, whose levels' means make most of the cohesion


class _Genes(NamedTuple):
    """The genes of the pool and of all the modules, with one of their features."""

    features: Array  # genes x cells
    has_feature: Array  # by gene
    log_rank: Array  # by gene: the log of its rank by falling signal
    log_detected: Array  # by gene: the log of the number of cells that detect it
    pool: Array  # positions among these genes
    pool_correlations: Array  # pool x pool


def cell_cohesion(features: Array) -> Array:
    """Return each cell's mean product over all pairs of genes, from `features` as genes x cells.

    Its mean over the cells is the genes' cohesion.
    """
    n_genes = len(features)
    return np.asarray(_products_of_pairs(features) / (n_genes * (n_genes - 1)), float)


def measure_cohesions(
    group: NetworkGroup,
    modules: list[Members],
    is_rna: Array,
    labels: Sequence[Mapping[str, Array]],
    seed: int,
    runner: Runner,
) -> list[Cohesion]:
    """Return each module's cohesion in one group, or NaN for a module with fewer than two usable genes.

    `group` holds every column of the user's matrix, not only the chosen genes, since the pool is drawn from them.
    `is_rna` marks the columns that are genes. `labels` has, for each module, the cells' codes in the columns that
    may confound it.
    """
    n_detected = np.diff(group.values.indptr)
    by_signal = np.argsort(-group.signal, kind="stable")
    by_signal = by_signal[(is_rna & (n_detected > 0))[by_signal]]
    pool_columns = _choose_pool(by_signal)
    columns = np.unique(np.concatenate([pool_columns] + [module.columns for module in modules]))
    pool = np.searchsorted(columns, pool_columns)

    positions = np.arange(len(columns))
    blocks = fit_blocks(
        group.values[:, columns], positions, group.adjustment, runner.part(_FEATURES_SHARE), fit_block_without_spread
    )
    degrees = {module.degree for module in modules}
    features_by_degree = leading_features(blocks, group.adjustment.basis, n_leading=max(degrees) + 1, threads=runner)
    rank = np.searchsorted(-group.signal[by_signal], -group.signal[columns])
    genes_by_degree = {}
    for degree in degrees:
        features = features_by_degree[degree]
        genes_by_degree[degree] = _Genes(
            features=features,
            has_feature=features.any(axis=1),
            log_rank=np.log(rank + _RANK_OFFSET),
            log_detected=np.log(n_detected[columns] + 1),
            pool=pool,
            pool_correlations=_correlations(features[pool]),
        )

    jobs = []
    for module, module_labels in zip(modules, labels, strict=True):
        members = np.searchsorted(columns, module.columns)
        if not module.has_hubs:
            members = members[np.lexsort((members, rank[members]))]  # by falling signal, whatever their given order
        arguments = (genes_by_degree[module.degree], members, module_labels, group.adjustment.freedom, seed)
        jobs.append(Job(arguments, label=None, fraction=1 / len(modules)))
    return runner.part(_TESTS_SHARE).in_order(_test_module, jobs)


def cohesion_table(cohesions: list[Cohesion], is_home: list[bool]) -> pd.DataFrame:
    """Return a row for each cohesion, with the false discovery rate.

    `is_home` marks the rows of a module in the group where it was found. It was chosen for holding there, so those rows
    are adjusted apart, and do not count as discoveries beside the others.
    """
    numbers = [(cohesion.cohesion, cohesion.cohesion_z, cohesion.pval) for cohesion in cohesions]
    table = pd.DataFrame(numbers, columns=["cohesion", "cohesion_z", "pval"], dtype=float)
    table["pval_adj"] = np.nan
    for at_home in (False, True):
        rows = table["pval"].notna() & (np.array(is_home, bool) == at_home)
        table.loc[rows, "pval_adj"] = benjamini_hochberg(table.loc[rows, "pval"].to_numpy())
    return table


def _choose_pool(by_signal: Array) -> Array:
    """Return the genes that random sets are drawn from, given all genes by falling signal."""
    best = by_signal[:_POOL_BEST]
    rest = by_signal[_POOL_BEST:]
    step = len(rest) // _POOL_OTHERS + 1
    return np.concatenate([best, rest[::step]])


def _correlations(features: Array) -> Array:
    """Return genes x genes, from features as genes x cells that have mean 0 and variance 1."""
    return np.asarray(features @ features.T / features.shape[1])


def _products_of_pairs(values: Array) -> Array:
    """Return each cell's sum of products over all ordered pairs of different genes, from genes x cells."""
    return np.asarray(values.sum(axis=0) ** 2 - np.einsum("gc,gc->c", values, values))


def _test_module(genes: _Genes, members: Array, labels: Mapping[str, Array], freedom: int, seed: int) -> Cohesion:
    """Return the cohesion of all the `members`, and the test of the first `_MOST_TESTED` against random sets.

    `members` are positions in `genes`, the best first. `freedom` is the cells' degrees of freedom after adjusting.
    """
    members = members[genes.has_feature[members]]
    if len(members) < 2:
        return Cohesion()
    tested = members[:_MOST_TESTED]
    rng = np.random.default_rng([seed, len(members)])
    outsiders = np.flatnonzero(~np.isin(genes.pool, members) & genes.has_feature[genes.pool])
    if len(outsiders) < _SMALLEST_POOL:
        random_cohesions = np.zeros(1)  # so the module is tested against independent genes
    else:
        random_sets = _draw_random_sets(genes, tested, outsiders, rng)
        random_cohesions = mean_over_pairs(genes.pool_correlations, random_sets)
    features = genes.features[members]
    cohesion = float(cell_cohesion(features).mean())
    tested_features = features[: len(tested)]
    tested_cohesion = cohesion if len(tested) == len(members) else float(cell_cohesion(tested_features).mean())
    z, pval = _compare_with_random(tested_features, tested_cohesion, random_cohesions, freedom)
    return Cohesion(cohesion, z, pval, _find_confounders(features, cohesion, labels))


def _find_confounders(features: Array, cohesion: float, labels: Mapping[str, Array]) -> tuple[str, ...]:
    """Return the names of the labels whose levels' means make most of the cohesion."""
    names = []
    for name, codes in labels.items():
        n_cells = np.bincount(codes)  # by level
        sums = np.array([np.bincount(codes, feature) for feature in features])  # genes x levels
        # A level's product of sums, less each cell's product with itself, leaves the products between its cells
        between_cells = cell_cohesion(sums) - np.bincount(codes, cell_cohesion(features))
        from_means = (between_cells / np.maximum(n_cells - 1, 1)).sum() / len(codes)
        if from_means > _CONFOUNDED_SHARE * cohesion:
            names.append(name)
    return tuple(names)


def _draw_random_sets(genes: _Genes, members: Array, outsiders: Array, rng: np.random.Generator) -> Array:
    """Return sets x members: for each member, one of the `outsiders` that are most like it.

    `members` are positions in `genes`. The outsiders and the result are positions in the pool.
    """
    n_outsiders = len(outsiders)
    outside_genes = genes.pool[outsiders]
    rank_gap = genes.log_rank[members, None] - genes.log_rank[outside_genes]
    detection_gap = genes.log_detected[members, None] - genes.log_detected[outside_genes]
    distances = rank_gap**2 + detection_gap**2  # members x outsiders

    # In a small panel few genes are alike, so any may stand in
    n_stand_ins = _STAND_INS if n_outsiders > 4 * _STAND_INS else n_outsiders
    # One integer holds the distance and then the position, which is faster than a stable sort of all outsiders
    keys = (distances * 1e9).astype(np.int64) * n_outsiders + np.arange(n_outsiders)
    nearest_keys = np.partition(keys, n_stand_ins - 1, axis=1)[:, :n_stand_ins]
    stand_ins = outsiders[np.sort(nearest_keys, axis=1) % n_outsiders]  # members x stand-ins

    choices = rng.integers(n_stand_ins, size=(_RANDOM_SETS, len(members)))
    return np.asarray(stand_ins[np.arange(len(members)), choices])


def _compare_with_random(
    features: Array, cohesion: float, random_cohesions: Array, freedom: int
) -> tuple[float, float]:
    """Return the z of the genes' cohesion among the random sets', and its p-value. `features` is genes x cells."""
    # `sampling_variance` is that of the cohesion if the genes were independent. As a floor under the random sets'
    # variance, it keeps a few cells in which all the genes happen to be high from making a module.
    n_genes, n_cells = features.shape
    n_ordered_pairs = n_genes * (n_genes - 1)
    # A pair's squared products, summed over the cells and averaged over the pairs
    squared_products = _products_of_pairs(np.square(features, dtype=float)).sum() / n_ordered_pairs
    variance_of_sum = 2 * max(squared_products, n_cells) / n_ordered_pairs
    sampling_variance = variance_of_sum / (n_cells * max(freedom, 1))

    variance = max(sampling_variance, random_cohesions.var())
    z = (cohesion - random_cohesions.mean()) / np.sqrt(variance)

    # A sum of products has a long right tail, so the p-value is from a gamma distribution with the random sets' skew
    skew = np.mean((random_cohesions - random_cohesions.mean()) ** 3) / variance**1.5
    lowest_skew = np.sqrt(8 / n_cells)  # that of a chi-squared sum over the cells
    sd = 2 / np.clip(skew, lowest_skew, _HIGHEST_SKEW)  # of the gamma with that skew and the scale 1
    mean = sd * sd  # which is its shape too
    position = sd * (z + mean / sd)  # in this order, the last digit is that of `scipy.stats.pearson3`
    pval = gammaincc(mean, max(position, 0))
    return float(z), float(pval)
