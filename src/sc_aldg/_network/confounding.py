"""Find the labels that were not adjusted for, such as the donor, and that account for many of a group's edges.

Throughout, a label is given as **codes**: each cell's level, numbered from 0 with no gaps.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from .._counts.adjustment import Adjustment
from .._run.runner import INLINE, Job, Runner
from .._typing import Array
from .discovery import NON_MONOTONE, Edges
from .features import fit_block, fit_block_without_spread, leading_features
from .group import NetworkGroup
from .terms import PairTile

_FEWEST_EXPLAINED_EDGES = 5  # a label that explains fewer is not reported
_HARMLESS_SHARE = 0.25  # of the edges; nor is one that explains no more than this
_CELLS_PER_LEVEL = 4  # on average; a label with fewer is not tried
_SAMPLED_EDGES = 120
_MOST_SCREENED_LEVELS = 200  # a label with more is always tested
_SCREENED_LOSS = 0.07  # of an edge's product. To vanish it must lose about 0.11, which is 1 - sqrt(_KEPT_LOG_PVAL).
_KEPT_LOG_PVAL = 0.8  # the share of its log p-value that an edge keeps when adjusted for a label that does not matter


def find_confounders(
    group: NetworkGroup, edges: Edges, labels: Mapping[str, Array], runner: Runner
) -> dict[str, float]:
    """Return the share of the edges that each label explains, for those that explain many. `labels` holds codes."""
    if len(edges.first) < _FEWEST_EXPLAINED_EDGES or not labels:
        return {}
    sample = np.unique(np.linspace(0, len(edges.pval) - 1, _SAMPLED_EDGES).astype(int))
    distinct = {codes.tobytes(): codes for codes in labels.values()}  # many objects have a label under several names
    could_explain = _screen(group, edges, sample, distinct.values())
    suspects = [key for key, is_suspect in zip(distinct, could_explain, strict=True) if is_suspect]

    threads = INLINE if runner.is_remote else runner  # the group is too large to send with every label
    jobs = (Job((group, edges, sample, distinct[key]), label=key, fraction=0) for key in suspects)
    share_of_codes = dict(threads.run(_explained_share, jobs))
    confounders = {}
    for name, codes in labels.items():
        share = share_of_codes.get(codes.tobytes(), 0)
        if share > _HARMLESS_SHARE and share * len(edges.first) >= _FEWEST_EXPLAINED_EDGES:
            confounders[name] = share
    return confounders


def _screen(group: NetworkGroup, edges: Edges, sample: Array, labels: Iterable[Array]) -> Iterator[bool]:
    """Yield whether each label could explain many of a `sample` of the edges. This takes far less than testing them.

    It looks at how much of the product of two genes' first features lies in the means of the label's levels.
    """
    genes, ends = np.unique([edges.first[sample], edges.second[sample]], return_inverse=True)
    first, second = ends.reshape(2, -1)
    adjustment = group.adjustment
    block = fit_block_without_spread(group.values[:, genes], np.arange(len(genes)), adjustment)
    features = leading_features([block], adjustment.basis, n_leading=1)[0].astype(float)  # genes x cells
    products = np.einsum("ec,ec->e", features[first], features[second])

    for codes in labels:
        if codes.max() >= _MOST_SCREENED_LEVELS:
            yield True
            continue
        # cells x levels: what the label adds to the adjustment
        levels = adjustment.residuals(np.eye(codes.max() + 1)[codes] * adjustment.weights[:, None])
        sums = features @ levels
        means = sums @ np.linalg.pinv(levels.T @ levels, rcond=1e-8, hermitian=True)
        from_means = np.einsum("el,el->e", means[first], sums[second])
        is_weakened = from_means * np.sign(products) > _SCREENED_LOSS * np.abs(products)
        is_unknown = edges.shape[sample] == NON_MONOTONE  # which the first features do not show
        yield bool((is_weakened | is_unknown).mean() > _HARMLESS_SHARE / 2)


def labels_to_try(labels: Mapping[str, Array], adjusted_for: Collection[str]) -> list[str]:
    """Return the names of the labels that could confound: they split the cells in a way that is not adjusted for.

    Adjusting for samples also adjusts for their donors, so a label is left out if an adjusted one is nested in it.
    """
    adjusted = [codes for name, codes in labels.items() if name in adjusted_for]
    names = []
    for name, codes in labels.items():
        is_constant = codes.max() == 0
        is_too_fine = codes.max() >= len(codes) / _CELLS_PER_LEVEL
        if not (is_constant or is_too_fine or any(is_nested(finer, codes) for finer in adjusted)):
            names.append(name)
    return names


def is_nested(finer: Array, coarser: Array) -> bool:
    """Return whether each level of the label `finer` lies inside a single level of `coarser`."""
    coarser_of_level = np.zeros(finer.max() + 1, coarser.dtype)
    coarser_of_level[finer] = coarser  # that of any one cell of the level
    return bool((coarser_of_level[finer] == coarser).all())


def _explained_share(group: NetworkGroup, edges: Edges, sample: Array, codes: Array) -> float:
    """Return the share of a `sample` of the edges that vanish when the group is also adjusted for this label.

    An edge vanishes if it gets clearly weaker, and then misses the cutoff that the group's edges passed.
    """
    adjusted = group.adjusted_for({"/label": pd.Categorical(codes)})
    log_pval = _test_pairs(group, adjusted.adjustment, edges.first[sample], edges.second[sample])

    largest_weighted_pval = (edges.pval / edges.weight).max()
    misses_cutoff = log_pval > np.log(largest_weighted_pval * edges.weight[sample])
    is_clearly_weaker = log_pval > _KEPT_LOG_PVAL * np.log(edges.pval[sample])
    return float((misses_cutoff & is_clearly_weaker).mean())


def _test_pairs(group: NetworkGroup, adjustment: Adjustment, first: Array, second: Array) -> Array:
    """Return the log p-value of each pair of genes (`first[i]`, `second[i]`); 0 if the covariates explain a gene."""
    genes = np.union1d(first, second)
    block = fit_block(group.values[:, genes], genes, adjustment)
    tile = PairTile(
        block,
        block,
        is_one_block=True,
        basis=adjustment.basis,
        shares=group.shares,
        factors=group.measured.factors,
    )
    tests = tile.test_listed(np.searchsorted(genes, first), np.searchsorted(genes, second))

    tested_pairs = zip(tests.first, tests.second, strict=True)
    log_pval_by_pair = dict(zip(tested_pairs, tests.log_pval, strict=True))
    return np.array([log_pval_by_pair.get(pair, 0) for pair in zip(first, second, strict=True)])
