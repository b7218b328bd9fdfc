"""Find a label that was not adjusted for, such as the donor, and that accounts for many of a group's edges.

Throughout, a label is given as **codes**: each cell's level, numbered from 0 with no gaps.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array
from .discovery import Edges
from .features import fit_block
from .group import NetworkGroup
from .terms import PairTile

FEWEST_EXPLAINED_EDGES = 5  # a label that explains fewer is not reported
_HARMLESS_SHARE = 0.25  # of the edges; nor is one that explains no more than this
_MOST_LABELS = 6  # that are tried
_CELLS_PER_LEVEL = 4  # on average; a label with fewer is not tried
_SAMPLED_EDGES = 120
_KEPT_LOG_PVAL = 0.8  # the share of its log p-value that an edge keeps when adjusted for a label that does not matter


class Confounder(NamedTuple):
    """A label whose levels account for many edges."""

    name: str
    explained_share: float  # of the group's edges


def find_confounder(
    group: NetworkGroup, edges: Edges, labels: Mapping[str, Array], adjusted_for: Collection[str]
) -> Confounder | None:
    """Return the label that explains the most edges, or None if none explains many.

    `labels` holds codes by name, and `adjusted_for` names those that the edges were already adjusted for.
    """
    shares = {name: _explained_share(group, edges, labels[name]) for name in labels_to_try(labels, adjusted_for)}
    if not shares:
        return None
    name = max(shares, key=lambda name: shares[name])
    n_explained = shares[name] * len(edges.first)
    if shares[name] > _HARMLESS_SHARE and n_explained >= FEWEST_EXPLAINED_EDGES:
        return Confounder(name, shares[name])
    return None


def labels_to_try(labels: Mapping[str, Array], adjusted_for: Collection[str]) -> list[str]:
    """Return the names of the labels that split the cells in a way of their own, those with the most levels first.

    Adjusting for samples also adjusts for their donors. So a label is skipped if one that is adjusted for, or that is
    tried before it, is nested in it.
    """
    covered = [codes for name, codes in labels.items() if name in adjusted_for]
    unadjusted = [name for name in labels if name not in adjusted_for]

    names = []
    for name in sorted(unadjusted, key=lambda name: -labels[name].max()):
        codes = labels[name]
        is_constant = codes.max() == 0
        is_too_fine = codes.max() >= len(codes) / _CELLS_PER_LEVEL
        if is_constant or is_too_fine or any(_is_nested(finer, codes) for finer in covered):
            continue
        names.append(name)
        covered.append(codes)
    return names[:_MOST_LABELS]


def _is_nested(finer: Array, coarser: Array) -> bool:
    """Return whether each level of the label `finer` lies inside a single level of `coarser`."""
    n_combinations = len(np.unique(finer * len(coarser) + coarser))
    return bool(n_combinations == finer.max() + 1)


def _explained_share(group: NetworkGroup, edges: Edges, codes: Array) -> float:
    """Return the share of a sample of the edges that vanish when the group is also adjusted for this label.

    An edge vanishes if it gets clearly weaker, and then misses the cutoff that the group's edges passed.
    """
    sample = np.unique(np.linspace(0, len(edges.pval) - 1, _SAMPLED_EDGES).astype(int))
    adjusted = group.adjusted_for({"/label": pd.Categorical(codes)})
    log_pval = _test_pairs(adjusted, edges.first[sample], edges.second[sample])

    largest_weighted_pval = (edges.pval / edges.weight).max()
    misses_cutoff = log_pval > np.log(largest_weighted_pval * edges.weight[sample])
    is_clearly_weaker = log_pval > _KEPT_LOG_PVAL * np.log(edges.pval[sample])
    return float((misses_cutoff & is_clearly_weaker).mean())


def _test_pairs(group: NetworkGroup, first: Array, second: Array) -> Array:
    """Return the log p-value of each pair of genes (`first[i]`, `second[i]`); 0 if the covariates explain a gene."""
    genes = np.union1d(first, second)
    block = fit_block(group.values[:, genes], genes, group.adjustment)
    tile = PairTile(
        block,
        block,
        is_one_block=True,
        basis=group.adjustment.basis,
        shares=group.shares,
        factors=group.measured.factors,
    )
    tests = tile.test_listed(np.searchsorted(genes, first), np.searchsorted(genes, second))

    tested_pairs = zip(tests.first, tests.second, strict=True)
    log_pval_by_pair = dict(zip(tested_pairs, tests.log_pval, strict=True))
    return np.array([log_pval_by_pair.get(pair, 0) for pair in zip(first, second, strict=True)])
