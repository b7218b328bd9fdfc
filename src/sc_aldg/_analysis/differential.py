"""The sLED permutation test of one group."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .._engine.matrix import score_matrix
from .._engine.method import Method
from .._engine.runner import INLINE, Job, Runner
from .._engine.sample import Sample
from .._typing import Array
from .sled import Leader, sparse_leader

TIE = 1 - 1e-9  # rounding must not break a tie with the observed value
Sides: TypeAlias = tuple[Array, Array]  # the cells of the case and of the reference


class Comparison(NamedTuple):
    """Matrices are genes x genes."""

    case: Array
    reference: Array
    sled: Leader
    pvalue: float
    edge_pvalues: Array
    edge_pvalues_adjusted: Array
    labels: dict[str, Array] | None = None  # codes from 1, by the name of the column


@dataclass(frozen=True, kw_only=True)
class Contrast:
    """All that it takes to compute the statistic for any labelling of a sample's cells."""

    sample: Sample
    method: Method
    anchors: Array | None
    sparsity: float
    drop_hollow: bool

    def matrices(self, sides: Sides, runner: Runner = INLINE) -> list[Array]:
        return [self._matrix(cells, runner) for cells in sides]

    def null_draw(self, sides: Sides) -> tuple[float, Array]:
        difference = np.subtract(*self.matrices(sides))
        return sparse_leader(difference, self.sparsity).statistic, np.abs(difference)

    def _matrix(self, cells: Array, runner: Runner) -> Array:
        matrix = np.zeros((self.sample.values.shape[1],) * 2)
        if len(cells) < self.method.fewest_cells:  # a relabelling of samples can leave a side with few
            return matrix
        side = self.sample.of_cells(cells)
        rows = slice(None) if self.anchors is None else self.anchors
        matrix[rows] = score_matrix(side, self.method, runner, self.anchors)
        matrix[:, rows] = matrix[rows].T
        if self.drop_hollow:
            detected = side.detected
            matrix[self.method.is_hollow(matrix, detected[:, None], detected, len(cells))] = 0
        return matrix


def compare(contrast: Contrast, real: Sides, relabelled: Iterable[Sides], n_perms: int, runner: Runner) -> Comparison:
    total = n_perms + 1
    case, reference = contrast.matrices(real, runner.part(0.5 / total))
    observed = sparse_leader(case - reference, contrast.sparsity)
    size = np.abs(case - reference) * TIE
    jobs = (Job((contrast, sides), None, 1 / total) for sides in relabelled)
    reached = 1
    edges_reached = np.ones(size.shape, np.int32)
    largest = []
    for _, (statistic, null_size) in runner.run(Contrast.null_draw, jobs):
        reached += statistic >= observed.statistic * TIE
        edges_reached += null_size >= size
        largest.append(null_size.max())
    # Single-step maximum (Westfall and Young): how often any edge changed as much
    by_any = total - np.searchsorted(np.sort(largest), size)
    return Comparison(case, reference, observed, reached / total, edges_reached / total, by_any / total)
