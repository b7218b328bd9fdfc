"""A module's preservation: how strongly a group's stored edges, or scores, tie its genes.

Throughout, `strength` is a symmetric genes x genes matrix, and `members` are a module's positions in it.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._run.seeds import generator
from .._typing import Array
from .module import Module

_RANDOM_SETS = 200


class GroupStrengths(NamedTuple):
    """What a run stored of one group's pairs."""

    name: str
    genes: Array  # the increasing positions in `var` of those that were scored
    strength: sparse.csr_matrix | Array  # sparse for a network's edges, and dense for scores


class Preservation(NamedTuple):
    """How strongly one group ties one module's genes. Both fields are NaN for fewer than two genes."""

    mean_strength: float = np.nan  # over the pairs of its genes
    z: float = np.nan  # of that mean, among random sets of as many genes


class SummedNetwork(NamedTuple):
    """A group's edges, with the sums that all modules are set against."""

    strength: sparse.csr_matrix
    summed: float
    summed_squares: float
    squared_row_sums: float

    @classmethod
    def of(cls, strength: sparse.csr_matrix) -> "SummedNetwork":
        """Return the network of these strengths."""
        strength = strength.astype(float)
        return cls(strength, strength.sum(), strength.power(2).sum(), np.square(strength.sum(axis=1)).sum())


def preservation_table(modules: list[Module], groups: Iterable[GroupStrengths], seed: int) -> pd.DataFrame:
    """Return `n_genes`, `mean_score` and `z`, with a row for each group and, inside it, each module."""
    rows = []
    for group in groups:
        network = None if isinstance(group.strength, np.ndarray) else SummedNetwork.of(group.strength)
        for module in modules:
            members = np.flatnonzero(np.isin(group.genes, module.genes))
            if network is None:
                number = module.name.removeprefix("M")
                rng = generator(seed, f"{module.group} {number} in {group.name}")
                preservation = score_preservation(group.strength, members, rng)
            else:
                preservation = network_preservation(network, members)
            rows.append((len(members), preservation.mean_strength, preservation.z))
    dtypes = {"n_genes": int, "mean_score": float, "z": float}
    return pd.DataFrame(rows, columns=list(dtypes)).astype(dtypes)


def ratio_to_own_group(table: pd.DataFrame) -> pd.Series:
    """Return each `mean_score` of a stored table of preservation, over that in the group where the module was found."""
    in_own_group = table[table["group"] == table["in_group"]]
    own_score = in_own_group.set_index("obs_key")["mean_score"]  # `obs_key` tells the modules apart
    return table["mean_score"] / table["obs_key"].map(own_score).astype(float)


def score_preservation(strength: Array, members: Array, rng: np.random.Generator) -> Preservation:
    """Return a module's preservation in dense scores, against sampled sets of genes."""
    n_members = len(members)
    if n_members < 2:
        return Preservation()

    def mean_strength(genes: Array) -> float:
        """Return the mean over the pairs of these genes."""
        return float(strength[np.ix_(genes, genes)].sum(dtype=float)) / (n_members * (n_members - 1))

    observed = mean_strength(members)
    random_sets = [rng.choice(strength.shape[0], n_members, replace=False) for _ in range(_RANDOM_SETS)]
    random_means = [mean_strength(genes) for genes in random_sets]
    sd = float(np.std(random_means))
    z = (observed - float(np.mean(random_means))) / sd if sd > 1e-12 else np.nan
    return Preservation(observed, z)


def network_preservation(network: SummedNetwork, members: Array) -> Preservation:
    """Return a module's preservation in a network, against all sets of as many genes.

    Their mean and variance are exact, since sampled sets of a sparse network would seldom hold an edge.
    """
    n_members = len(members)
    strength, summed, summed_squares, squared_row_sums = network
    n_genes = strength.shape[0]
    if n_members < 2:
        return Preservation()
    is_member = np.zeros(n_genes, bool)
    is_member[members] = True
    rows = strength[members]
    observed = rows.data[is_member[rows.indices]].sum()

    # The square of a set's summed strength is a sum of products strength[a, b] x strength[c, d]. These are totalled
    # over the whole network by whether a, b, c and d are two, three or four different genes.
    products_of_two = 2 * summed_squares
    products_of_three = 4 * (squared_row_sums - summed_squares)
    products_of_four = summed**2 - 4 * squared_row_sums + 2 * summed_squares

    def chance_to_hold(n_given: int) -> float:
        """Return the chance that a random set holds so many given genes."""
        return math.prod(max(n_members - drawn, 0) / max(n_genes - drawn, 1) for drawn in range(n_given))

    mean = summed * chance_to_hold(2)
    mean_square = (
        products_of_two * chance_to_hold(2)
        + products_of_three * chance_to_hold(3)
        + products_of_four * chance_to_hold(4)
    )
    variance = mean_square - mean**2
    z = (observed - mean) / np.sqrt(variance) if variance > 1e-12 * mean_square else np.nan
    return Preservation(float(observed / (n_members * (n_members - 1))), float(z))
