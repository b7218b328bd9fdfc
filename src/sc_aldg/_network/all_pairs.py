"""The network's numbers for every pair of a few genes, whether or not it is an edge."""

from typing import NamedTuple

import numpy as np

from .._counts.expression import Expression
from .._run.runner import INLINE
from .._typing import Array
from .discovery import FALLING, find_edges
from .group import NetworkGroup


class PairMatrices(NamedTuple):
    """The numbers of all pairs. Each matrix is genes x genes, with NaN for a pair that cannot be tested."""

    signed_strength: Array  # negative if the pair falls
    trend: Array


def all_pairs(group: NetworkGroup) -> PairMatrices:
    """Return the strength and the trend of every pair of the group's genes."""
    edges = find_edges(group, INLINE, fdr=1, tested=Expression(group.values).varying())
    n_genes = group.values.shape[1]

    def symmetric(values: Array) -> Array:
        """Return one value for each pair as a genes x genes matrix."""
        matrix = np.full((n_genes, n_genes), np.nan)
        matrix[edges.first, edges.second] = values
        matrix[edges.second, edges.first] = values
        return matrix

    signed_strength = symmetric(np.where(edges.shape == FALLING, -edges.strength, edges.strength))
    np.fill_diagonal(signed_strength, 0)
    return PairMatrices(signed_strength, symmetric(edges.trend))
