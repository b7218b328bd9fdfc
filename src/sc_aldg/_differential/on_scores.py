"""The paper's differential test of one group, which scores both conditions again under every labelling."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._aldg.scores import score_matrix
from .._counts.expression import Expression
from .._run.cost import Cost
from .._run.method import Method
from .._run.runner import INLINE, Job, Runner
from .._strata import check_strata
from .._typing import Array
from .comparison import TIE, Comparison, GroupSettings, Untestable
from .design import Design
from .even_sides import EvenSides, SideCells, even_out_sides
from .sled import sparse_leader


class _NullDraw(NamedTuple):
    """What one permutation gives."""

    statistic: float
    change: Array  # genes x genes: |case - reference|


class _PValues(NamedTuple):
    """The shares of all labellings, the real one included, that reach what was observed."""

    overall: float  # of the sLED statistic
    by_edge: Array  # genes x genes
    by_edge_adjusted: Array  # the same, with the family-wise error controlled


@dataclass(frozen=True)
class _Scorer:
    """All that a worker needs to score a group's cells under any labelling."""

    expr: Expression  # all the group's cells x the tested genes
    method: Method
    anchors: Array | None
    sparsity: float
    drop_hollow: bool  # score as 0 the pairs of rare genes that owe their score to the cells expressing neither

    def scores(self, cells: Array, runner: Runner = INLINE) -> Array:
        """Return the genes x genes scores in these cells. With anchors, a pair that holds no anchor is 0."""
        n_genes = self.expr.values.shape[1]
        scores = np.zeros((n_genes, n_genes))
        if len(cells) < self.method.fewest_cells:  # swapping samples can leave a side with few
            return scores

        side = self.expr.subset_cells(cells)
        rows = slice(None) if self.anchors is None else self.anchors
        scores[rows] = score_matrix(side, self.method, runner, self.anchors)
        scores[:, rows] = scores[rows].T
        if self.drop_hollow:
            detected = side.n_detected
            is_hollow = self.method.is_hollow(scores, detected[:, None], detected, len(cells))
            scores[is_hollow] = 0
        return scores

    def null_draw(self, cells: SideCells) -> _NullDraw:
        """Return the statistic and each pair's change, were these the cells of the two conditions."""
        difference = self.scores(cells.case) - self.scores(cells.reference)
        return _NullDraw(sparse_leader(difference, self.sparsity).statistic, np.abs(difference))


def compare_scores(
    expr: Expression,
    design: Design,
    settings: GroupSettings,
    runner: Runner,
    *,
    method: Method,
    drop_hollow: bool,
    min_cells: int,
) -> Comparison:
    """Return the test of whether a group's scores differ between the conditions, or raise `Untestable`.

    `expr` holds the cells of both conditions, with depths and means already matched as far as that is wanted.
    """
    if expr.strata is not None:
        check_strata(expr.strata, "`adjust_for`", "Pass fewer or coarser columns", Untestable)
    is_tested = expr.varying()
    settings = settings.for_tested_genes(is_tested)

    null_labellings = design.null_labellings(settings.n_perms, settings.generator("labels"))
    even_sides = even_out_sides(design, null_labellings, settings.generator("even sides"))
    if even_sides.sizes is not None and min(even_sides.sizes) < min_cells:
        raise Untestable(
            f"its smallest samples leave a condition {min(even_sides.sizes)} cells once they are permuted; drop those "
            'samples, or use method="network"'
        )

    scorer = _Scorer(
        expr=expr.subset_genes(np.flatnonzero(is_tested)),
        method=method,
        anchors=settings.anchors,
        sparsity=settings.sparsity,
        drop_hollow=drop_hollow,
    )
    real_cells = even_sides.cells(design.is_case)
    one_side_runner = runner.part(0.5 / (len(null_labellings) + 1))  # a side is half the work of one labelling
    case = scorer.scores(real_cells.case, one_side_runner)
    reference = scorer.scores(real_cells.reference, one_side_runner)
    leader = sparse_leader(case - reference, settings.sparsity)

    pvalues = _permutation_pvalues(
        scorer,
        even_sides,
        null_labellings,
        runner,
        statistic_to_reach=leader.statistic * TIE,
        change_to_reach=np.abs(case - reference) * TIE,
    )
    return Comparison(
        is_tested=is_tested,
        matrices={"case": case, "reference": reference, "pval": pvalues.by_edge, "pval_adj": pvalues.by_edge_adjusted},
        leader=leader,
        pval=pvalues.overall,
        n_perms=len(null_labellings),
        smallest_pval=design.smallest_pvalue(settings.n_perms),
        n_case=len(real_cells.case),
        n_reference=len(real_cells.reference),
    )


def _permutation_pvalues(
    scorer: _Scorer,
    even_sides: EvenSides,
    null_labellings: list[Array],
    runner: Runner,
    *,
    statistic_to_reach: float,
    change_to_reach: Array,
) -> _PValues:
    """Score every null labelling, and return p = (1 + those that reach the observed value) / (1 + their number)."""
    n_labellings = len(null_labellings) + 1
    jobs = (
        Job((scorer, even_sides.cells(is_case)), label=None, fraction=1 / n_labellings) for is_case in null_labellings
    )

    n_reaching = 1  # the real labelling
    n_reaching_by_edge = np.ones(change_to_reach.shape, np.int32)
    largest_changes = []
    for _, draw in runner.run(_Scorer.null_draw, jobs):
        if draw.statistic >= statistic_to_reach:
            n_reaching += 1
        n_reaching_by_edge += draw.change >= change_to_reach
        largest_changes.append(draw.change.max())

    # The single-step maximum of Westfall and Young: in how many labellings did any edge change as much as this one?
    n_reaching_with_any_edge = n_labellings - np.searchsorted(np.sort(largest_changes), change_to_reach)
    return _PValues(
        overall=n_reaching / n_labellings,
        by_edge=n_reaching_by_edge / n_labellings,
        by_edge_adjusted=n_reaching_with_any_edge / n_labellings,
    )


def score_comparison_cost(one_side: Cost, n_genes: int, n_labellings: float) -> Cost:
    """Return the rough cost of one group's test, from the cost of scoring half of its cells once."""
    dense_bytes = 80 * n_genes**2  # about ten genes x genes matrices in float64
    return Cost(
        seconds=2 * n_labellings * one_side.seconds,
        working_bytes=2 * one_side.working_bytes + dense_bytes,
        stored_bytes=6 * one_side.stored_bytes,  # three matrices of scores, and two of p-values in float64
    )
