"""How strongly a module's genes are tied in a group's stored edges or scores."""

import numpy as np
from scipy import sparse

from .._typing import Array


def network_preservation(strength: sparse.csr_matrix, inside: Array) -> tuple[float, float]:
    """The mean strength among the genes `inside`, and its z-score among all sets of as many genes.

    The moments are exact, since sampled sets of a sparse network would seldom hold an edge.
    """
    size, n_genes = len(inside), strength.shape[0]
    if size < 2:
        return np.nan, np.nan
    strength = strength.astype(float)
    observed = strength[inside][:, inside].sum()
    total, squares, by_gene = strength.sum(), strength.power(2).sum(), np.square(strength.sum(axis=1)).sum()
    # The chances that a set holds two, three and four given genes
    _, two, three, four = np.cumprod([max(size - k, 0) / max(n_genes - k, 1) for k in range(4)])
    mean_square = 2 * squares * two + 4 * (by_gene - squares) * three + (total**2 - 4 * by_gene + 2 * squares) * four
    variance = mean_square - (total * two) ** 2
    z = (observed - total * two) / np.sqrt(variance) if variance > 1e-12 * mean_square else np.nan
    return float(observed / (size * (size - 1))), float(z)


_RANDOM_SETS = 200


def preservation(strength: Array, inside: Array, rng: np.random.Generator) -> tuple[float, float]:
    """The mean strength among the genes `inside`, and its z-score among random sets of as many genes."""
    size = len(inside)
    if size < 2:
        return np.nan, np.nan
    sets = [inside, *(rng.choice(strength.shape[0], size, replace=False) for _ in range(_RANDOM_SETS))]
    observed, *random = (float(strength[np.ix_(genes, genes)].sum(dtype=float)) / (size * (size - 1)) for genes in sets)
    spread = float(np.std(random))
    return observed, (observed - float(np.mean(random))) / spread if spread > 1e-12 else np.nan
