"""The sparse leading eigenvalue of a difference matrix (Zhu et al. 2017)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.differential.sparse_eigen import ascend
from .._typing import Array


class Effort(NamedTuple):
    starts: int  # of each kind
    steps: int
    eigenvector_steps: int


THOROUGH = Effort(starts=6, steps=500, eigenvector_steps=60)
QUICK = Effort(starts=2, steps=20, eigenvector_steps=10)  # a permutation test is valid at any fixed effort


class Leader(NamedTuple):
    value: float  # v'Dv
    vector: Array

    @property
    def statistic(self) -> float:
        return abs(self.value)

    @property
    def leverage(self) -> Array:
        return self.vector * self.vector


def sparse_leader(D: Array, sparsity: float, effort: Effort = THOROUGH) -> Leader:
    """See `stats.sled`. `D` is finite, symmetric and in float64."""
    scale = np.abs(D).max()
    bound = max(1.0, sparsity * np.sqrt(len(D)))
    best = np.eye(1, len(D), int(np.abs(np.diag(D)).argmax()))[0]
    value = float(np.diag(D) @ best)
    for sign in (1, -1) if scale and bound > 1 else ():
        matrix = np.ascontiguousarray(D * (sign / scale))
        for v in _starts(matrix, effort):
            found = ascend(matrix, bound, v, effort.steps) * scale
            if found > abs(value):
                best, value = v, float(sign * found)
    best = best * np.sign(best[np.abs(best).argmax()])
    return Leader(value, best)


def _starts(matrix: Array, effort: Effort) -> Iterator[Array]:
    p = len(matrix)
    weight = (matrix * matrix).sum(axis=1)
    eigenvector = np.sqrt(weight) * np.linspace(1, 1.1, p)
    ascend(matrix, np.inf, eigenvector, effort.eigenvector_steps)
    yield eigenvector
    partner = np.abs(matrix).argmax(axis=1)
    for gene in np.argsort(-np.abs(matrix[np.arange(p), partner]), kind="stable")[: 2 * effort.starts : 2]:
        edge = np.eye(1, p, gene)[0]
        edge[partner[gene]] += 0.9 * np.sign(matrix[gene, partner[gene]])
        yield edge
    for gene in np.argsort(-weight, kind="stable")[: effort.starts]:
        star = matrix[gene].copy()
        star[gene] = 1.1 * np.abs(star).max() or 1.0
        yield star
