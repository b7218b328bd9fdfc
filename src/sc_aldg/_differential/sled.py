"""sLED: the sparse leading eigenvalue of a difference matrix (Zhu et al. 2017).

For a symmetric genes x genes matrix D, the statistic is the largest |v'Dv| over unit vectors v whose L1 norm is at most
max(1, sparsity x sqrt(genes)). The problem is not convex, so the search climbs from several starts and keeps the best.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.differential.sparse_eigen import ascend
from .._typing import Array


class Effort(NamedTuple):
    """How hard to search for the leading vector."""

    n_starts: int  # from single edges, and as many again from single genes
    n_steps: int  # the most steps from one start
    n_eigenvector_steps: int  # the most steps towards the plain eigenvector, which is one more start


THOROUGH = Effort(n_starts=6, n_steps=500, n_eigenvector_steps=60)
QUICK = Effort(n_starts=2, n_steps=20, n_eigenvector_steps=10)  # a permutation test is valid at any fixed effort


class Leader(NamedTuple):
    """The best sparse vector v that was found."""

    value: float  # v'Dv, with its sign
    vector: Array  # by gene

    @property
    def statistic(self) -> float:
        """The statistic of the test, |v'Dv|."""
        return abs(self.value)

    @property
    def leverage(self) -> Array:
        """Each gene's share in the vector, v^2. The shares sum to 1."""
        return self.vector * self.vector


def sparse_leader(D: Array, sparsity: float, effort: Effort = THOROUGH) -> Leader:
    """Return the sparse unit vector v with the largest |v'Dv| found. `D` must be finite, symmetric and in float64."""
    n_genes = len(D)
    largest_entry = np.abs(D).max()
    l1_bound = max(1.0, sparsity * np.sqrt(n_genes))

    # A bound of 1 admits only single genes, and the best of those has the largest diagonal entry
    best_vector = _single_gene(n_genes, int(np.abs(np.diag(D)).argmax()))
    best_value = float(np.diag(D) @ best_vector)

    if largest_entry and l1_bound > 1:
        for sign in (1, -1):  # the most negative v'Dv is the largest v'(-D)v
            matrix = np.ascontiguousarray(D * (sign / largest_entry))  # the kernel expects entries of at most 1
            for vector in _starting_vectors(matrix, effort):
                value = ascend(matrix, l1_bound, vector, effort.n_steps) * largest_entry  # moves `vector` in place
                if value > abs(best_value):
                    best_vector = vector
                    best_value = float(sign * value)

    # v and -v are equally good, so take the one whose largest entry is positive
    top_gene = np.abs(best_vector).argmax()
    return Leader(best_value, best_vector * np.sign(best_vector[top_gene]))


def _starting_vectors(matrix: Array, effort: Effort) -> Iterator[Array]:
    """Yield vectors to climb from: the leading eigenvector, the largest edges, and the genes with the largest rows.

    The factors 0.9 and 1.1 keep a start's entries from being tied in size.
    """
    n_genes = len(matrix)
    row_squares = (matrix * matrix).sum(axis=1)

    # With no bound on the L1 norm, the ascent leads to the plain eigenvector
    eigenvector = np.sqrt(row_squares) * np.linspace(1, 1.1, n_genes)
    ascend(matrix, np.inf, eigenvector, effort.n_eigenvector_steps)
    yield eigenvector

    # A large edge is usually the largest of both its genes, so every second gene in this order brings a new one
    partner = np.abs(matrix).argmax(axis=1)
    largest_edge = matrix[np.arange(n_genes), partner]
    genes_by_edge = np.argsort(-np.abs(largest_edge), kind="stable")
    for gene in genes_by_edge[: 2 * effort.n_starts : 2]:
        edge = _single_gene(n_genes, gene)
        edge[partner[gene]] += 0.9 * np.sign(largest_edge[gene])
        yield edge

    # A star is one gene with all its neighbours, each weighted by its edge
    genes_by_row = np.argsort(-row_squares, kind="stable")
    for gene in genes_by_row[: effort.n_starts]:
        star = matrix[gene].copy()
        largest = np.abs(star).max()
        star[gene] = 1.1 * largest if largest else 1.0
        yield star


def _single_gene(n_genes: int, gene: int) -> Array:
    """Return the unit vector that is 1 at this gene."""
    vector = np.zeros(n_genes)
    vector[gene] = 1
    return vector
