"""The two ways in which `differential_coexpression` tests a group: on recomputed scores, or on the network's terms."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._analysis.differential import Comparison, Contrast, compare
from .._analysis.relabel import Design, EvenSides
from .._engine.cost import Workload
from .._engine.runner import Runner
from .._engine.sample import Sample
from .._engine.seeds import generator
from .._input import Group, Selection
from .._input.cells import check_comparable
from .._input.conditions import Conditions, Untestable
from .._input.matching import DepthMatch
from .._messages import warn
from .._network.comparison import batch_design, compare_terms
from .._network.unit_terms import Side
from .._store.differences import Difference
from .._typing import Array


@dataclass(frozen=True, kw_only=True)
class ScoreTest:
    """The paper's test, which scores both conditions anew under every labelling."""

    selection: Selection
    conditions: Conditions
    match: DepthMatch
    n_perms: int
    sparsity: float
    drop_hollow: bool

    def design(self, group: Group) -> Design:
        try:
            check_comparable(group.strata, self.selection.covariates)
        except ValueError as error:
            raise Untestable(str(error).rstrip(".")) from None
        return self.conditions.design(group)

    def bytes(self, work: Workload, design: Design) -> float:
        """Beyond those of scoring the group: its dense matrices, and four more stored ones for every group."""
        return float(work.n_genes * (80 * work.n_genes + 40 * work.n_rows * len(self.selection.kept)))

    def seconds(self, work: Workload, group: Group, design: Design) -> float:
        return 2 * min(self.n_perms + 1, design.count()) * work.seconds(len(group.cells) // 2, group.strata)

    def run(self, group: Group, sample: Sample, design: Design, runner: Runner) -> Difference:
        scored = self._testable(sample, design)
        if scored.sum() < 2:
            raise Untestable("fewer than 2 of the chosen genes vary in it; choose other genes")
        anchors = self.selection.anchors
        if anchors is not None:
            anchors = np.flatnonzero(np.isin(np.flatnonzero(scored), anchors))
        others = design.others(self.n_perms, self._generator("labels", group))
        sparsity = _workable(self.sparsity, int(scored.sum()), group.name)
        result, sizes = self._compare(group, sample, scored, design, others, anchors, sparsity, runner)
        return Difference.of(
            result,
            self.selection.genes,
            scored,
            self.selection.adata.n_vars,
            smallest_pval=design.smallest_pvalue(self.n_perms),
            n_perms=len(others),
            n_case=sizes[0],
            n_reference=sizes[1],
        )

    def _testable(self, sample: Sample, design: Design) -> Array:
        return sample.varying()

    def _generator(self, purpose: str, group: Group) -> np.random.Generator:
        return generator(self.selection.method.rng, f"{purpose} of {group.name}")

    def _compare(
        self,
        group: Group,
        sample: Sample,
        scored: Array,
        design: Design,
        others: list[Array],
        anchors: Array | None,
        sparsity: float,
        runner: Runner,
    ) -> tuple[Comparison, list[int]]:
        even = EvenSides.of(design, others, self._generator("even sides", group))
        if even.sizes is not None and min(even.sizes) < self.selection.params["min_cells"]:
            raise Untestable(
                f"its smallest samples leave a condition {min(even.sizes)} cells once they are permuted; drop those "
                'samples, or use method="network"'
            )
        contrast = Contrast(
            sample=sample.of_genes(np.flatnonzero(scored)),
            method=self.selection.method,
            anchors=anchors,
            sparsity=sparsity,
            drop_hollow=self.drop_hollow,
        )
        real = even.cells(design.is_case)
        result = compare(contrast, real, (even.cells(labels) for labels in others), len(others), runner)
        return result, [len(cells) for cells in real]


class TermTest(ScoreTest):
    """Ours, which sums the network's terms once for each sample."""

    def design(self, group: Group) -> Design:
        if self.conditions.sample is not None:
            return replace(self.conditions.design(group), skips_mirrors=True)
        return batch_design(self.conditions.is_case[group.cells], self._generator("batches", group))

    def seconds(self, work: Workload, group: Group, design: Design) -> float:
        return work.seconds(len(group.cells)) + min(self.n_perms + 1, design.count()) * 4e-7 * work.n_genes**2

    def bytes(self, work: Workload, design: Design) -> float:
        return (4 * len(design.block) + 150) * work.n_rows * work.n_genes + super().bytes(work, design)

    def _testable(self, sample: Sample, design: Design) -> Array:
        """A gene that is too rare on one side is left out, or the smaller side would seem to lose its edges."""
        testable = sample.varying()
        if self.selection.method.min_detected:
            is_case = design.is_case[design.unit_of_cell]
            for side in (is_case, ~is_case):
                testable &= Sample(sample.values[side]).scorable(self.selection.method)
        return testable

    def _compare(
        self,
        group: Group,
        sample: Sample,
        scored: Array,
        design: Design,
        others: list[Array],
        anchors: Array | None,
        sparsity: float,
        runner: Runner,
    ) -> tuple[Comparison, list[int]]:
        source, depth = self.match.source, self.match.depth_of(group)
        values = source.normalised(sample, depth)[:, scored].tocsr()
        covariates = pd.DataFrame(index=range(sample.n_cells)) if sample.covariates is None else sample.covariates
        of_samples = self.conditions.sample is not None
        if of_samples:  # a shift between samples is no edge
            covariates = covariates.assign(**{"/unit": pd.Categorical(design.unit_of_cell)})
        by_unit = np.argsort(design.unit_of_cell, kind="stable")
        is_case = design.is_case[design.unit_of_cell[by_unit]]
        sides = []
        for cells in (by_unit[is_case], by_unit[~is_case]):
            adjustment = source.adjustment(len(cells), None if depth is None else depth[cells], covariates.iloc[cells])
            sides.append(Side(values[cells].tocsc(), adjustment, design.unit_of_cell[cells]))
        result = compare_terms(sides, design, others, runner, anchors=anchors, sparsity=sparsity, of_samples=of_samples)
        return result, [len(side.units) for side in sides]


def _workable(sparsity: float, n_genes: int, group: str) -> float:
    """An L1 bound of 1 admits one gene, and with it no edge: the statistic would always be 0."""
    if sparsity * np.sqrt(n_genes) > 1:
        return sparsity
    least = float(np.sqrt(2 / n_genes))
    warn(f"`sparsity={sparsity}` admits no edge among {n_genes} genes, so group {group!r} uses {least:.3f}.")
    return least
