"""How many of a group's edges a label that was not adjusted for, such as the donor, accounts for."""

import numpy as np
import pandas as pd

from .._typing import Array
from .discovery import Edges
from .features import fit_block
from .group import NetworkGroup
from .terms import PairTile

_SAMPLED_EDGES = 120
_WOBBLE = 0.8  # of its log p-value, that an edge keeps when it is adjusted for something that does not matter


def explained_share(group: NetworkGroup, edges: Edges, labels: Array) -> float:
    """The share of a sample of the edges that lose clearly, and then miss the group's bar, inside the labels."""
    some = np.unique(np.linspace(0, len(edges.pval) - 1, _SAMPLED_EDGES).astype(int))
    genes, ends = np.unique([edges.first[some], edges.second[some]], return_inverse=True)
    adjusted = group.adjusted_for({"/label": pd.Categorical(labels)})
    block = fit_block(group.values[:, genes], genes, adjusted.adjustment)
    evidence = PairTile(block, block, True, adjusted.adjustment.basis, group.shares).evidence_of(*ends.reshape(2, -1))
    after = dict(zip(zip(evidence.first, evidence.second, strict=True), evidence.log_pval, strict=True))
    log_pval = np.array([after.get(pair, 0) for pair in zip(edges.first[some], edges.second[some], strict=True)])
    bar = np.log((edges.pval / edges.weight).max() * edges.weight[some])
    return float((log_pval > np.maximum(bar, _WOBBLE * np.log(edges.pval[some]))).mean())
