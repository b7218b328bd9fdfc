"""The sLED permutation test of one group."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ._estimator import Estimator
from ._matrix import INLINE, score_matrix
from ._runner import Job, Runner
from ._sample import Sample
from ._sled import SledResult, sled

_TIE = 1 - 1e-9  # rounding must not break a tie with the observed value


class Comparison(NamedTuple):
    """Matrices are genes x genes."""

    case: Array
    reference: Array
    sled: SledResult
    pvalue: float
    edge_pvalues: Array
    edge_pvalues_adjusted: Array


def compare(
    sample: Sample,
    estimator: Estimator,
    anchors: Array | None,
    is_case: Array,
    relabellings: list[Array],
    unit_of_cell: Array,
    sparsity: float,
    runner: Runner,
) -> Comparison:
    """`relabellings` say which units are cases."""
    total = len(relabellings) + 1
    case, reference = _both_matrices(sample, estimator, anchors, is_case, runner.part(0.5 / total))
    observed, size = sled(case - reference, sparsity=sparsity), np.abs(case - reference) * _TIE
    jobs = (
        Job((sample, estimator, anchors, labels[unit_of_cell], sparsity), None, 1 / total)
        for labels in relabellings
    )
    reached, edges_reached, largest = 1, np.ones(size.shape, np.int32), []
    for _, (statistic, null_size) in runner.run(_null_draw, jobs):
        reached += statistic >= observed.statistic * _TIE
        edges_reached += null_size >= size
        largest.append(null_size.max())
    # Single-step maximum (Westfall and Young): how often any edge changed as much
    by_any = total - np.searchsorted(np.sort(largest), size)
    return Comparison(case, reference, observed, reached / total, edges_reached / total, by_any / total)


def _null_draw(
    sample: Sample, estimator: Estimator, anchors: Array | None, is_case: Array, sparsity: float
) -> tuple[float, Array]:
    difference = np.subtract(*_both_matrices(sample, estimator, anchors, is_case, INLINE))
    return sled(difference, sparsity=sparsity).statistic, np.abs(difference)


def _both_matrices(
    sample: Sample, estimator: Estimator, anchors: Array | None, is_case: Array, runner: Runner
) -> list[Array]:
    matrices = []
    for cells in (np.flatnonzero(is_case), np.flatnonzero(~is_case)):
        matrix = np.zeros((sample.values.shape[1],) * 2)
        if len(cells) >= estimator.fewest_cells:  # a relabelling of samples can leave a side with few
            rows = slice(None) if anchors is None else anchors
            matrix[rows] = score_matrix(sample.of_cells(cells), estimator, runner, anchors)
            matrix[:, rows] = matrix[rows].T
        matrices.append(matrix)
    return matrices
