"""Find the labels that were not adjusted for, such as the donor, and that account for many of a group's edges.

Throughout, a label is given as **codes**: each cell's level, numbered from 0 with no gaps.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from .._counts.adjustment import Adjustment
from .._typing import Array
from .discovery import Edges
from .features import fit_block
from .group import NetworkGroup
from .terms import PairTile

_FEWEST_EXPLAINED_EDGES = 5  # a label that explains fewer is not reported
_HARMLESS_SHARE = 0.25  # of the edges; nor is one that explains no more than this
_CELLS_PER_LEVEL = 4  # on average; a label with fewer is not tried
_SAMPLED_EDGES = 120
_KEPT_LOG_PVAL = 0.8  # the share of its log p-value that an edge keeps when adjusted for a label that does not matter


def find_confounders(group: NetworkGroup, edges: Edges, labels: Mapping[str, Array]) -> dict[str, float]:
    """Return the share of the edges that each label explains, for those that explain many. `labels` holds codes."""
    if len(edges.first) < _FEWEST_EXPLAINED_EDGES:
        return {}
    share_of_codes: dict[bytes, float] = {}  # many objects have the same label under several names
    confounders = {}
    for name, codes in labels.items():
        if codes.tobytes() not in share_of_codes:
            share_of_codes[codes.tobytes()] = _explained_share(group, edges, codes)
        share = share_of_codes[codes.tobytes()]
        if share > _HARMLESS_SHARE and share * len(edges.first) >= _FEWEST_EXPLAINED_EDGES:
            confounders[name] = share
    return confounders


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


def _explained_share(group: NetworkGroup, edges: Edges, codes: Array) -> float:
    """Return the share of a sample of the edges that vanish when the group is also adjusted for this label.

    An edge vanishes if it gets clearly weaker, and then misses the cutoff that the group's edges passed.
    """
    sample = np.unique(np.linspace(0, len(edges.pval) - 1, _SAMPLED_EDGES).astype(int))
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
