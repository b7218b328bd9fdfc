"""The paper's differential test of one group, which scores both conditions anew under every labelling."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._aldg.scores import score_matrix
from .._counts.expression import Expression
from .._run.method import Method
from .._run.runner import INLINE, Job, Runner
from .._strata import check_strata
from .._typing import Array
from .comparison import TIE, Comparison, Question, Untestable
from .design import Design
from .even_sides import EvenSides
from .sled import sparse_leader

Sides: TypeAlias = tuple[Array, Array]  # the cells of the case and of the reference


@dataclass(frozen=True)
class Scoring:
    """All that it takes to compute the statistic for any labelling of a group's cells."""

    expr: Expression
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
        matrix = np.zeros((self.expr.values.shape[1],) * 2)
        if len(cells) < self.method.fewest_cells:  # a relabelling of samples can leave a side with few
            return matrix
        side = self.expr.of_cells(cells)
        rows = slice(None) if self.anchors is None else self.anchors
        matrix[rows] = score_matrix(side, self.method, runner, self.anchors)
        matrix[:, rows] = matrix[rows].T
        if self.drop_hollow:
            detected = side.detected
            matrix[self.method.is_hollow(matrix, detected[:, None], detected, len(cells))] = 0
        return matrix


def compare_scores(
    expr: Expression,
    design: Design,
    question: Question,
    runner: Runner,
    method: Method,
    drop_hollow: bool,
    min_cells: int,
) -> Comparison:
    if expr.strata is not None:
        check_strata(expr.strata, "`adjust_for`", "Pass fewer or coarser columns", Untestable)
    tested = expr.varying()
    question = question.among(tested)
    others = design.others(question.n_perms, question.generator("labels"))
    even = EvenSides.of(design, others, question.generator("even sides"))
    if even.sizes is not None and min(even.sizes) < min_cells:
        raise Untestable(
            f"its smallest samples leave a condition {min(even.sizes)} cells once they are permuted; drop those "
            'samples, or use method="network"'
        )
    scoring = Scoring(expr.of_genes(np.flatnonzero(tested)), method, question.anchors, question.sparsity, drop_hollow)
    total, real = len(others) + 1, even.cells(design.is_case)
    case, reference = scoring.matrices(real, runner.part(0.5 / total))
    observed = sparse_leader(case - reference, question.sparsity)
    size = np.abs(case - reference) * TIE
    jobs = (Job((scoring, even.cells(labels)), None, 1 / total) for labels in others)
    reached = 1
    edges_reached = np.ones(size.shape, np.int32)
    largest = []
    for _, (statistic, null_size) in runner.run(Scoring.null_draw, jobs):
        reached += statistic >= observed.statistic * TIE
        edges_reached += null_size >= size
        largest.append(null_size.max())
    # Single-step maximum (Westfall and Young): how often any edge changed as much
    by_any = total - np.searchsorted(np.sort(largest), size)
    matrices = {"case": case, "reference": reference, "pval": edges_reached / total, "pval_adj": by_any / total}
    smallest = design.smallest_pvalue(question.n_perms)
    return Comparison(tested, matrices, observed, reached / total, len(others), smallest, [len(each) for each in real])
