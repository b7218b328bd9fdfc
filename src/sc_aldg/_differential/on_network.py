"""The differential test of one group on the network's terms."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._counts.adjustment import Adjustment
from .._counts.expression import Expression
from .._network.group import NetworkGroup
from .._run.cost import Cost
from .._run.runner import Job, Runner
from .._run.seeds import gene_seeds
from .._strata import make_strata
from .._typing import Array
from .changes import find_changes
from .comparison import TIE, Comparison, Question
from .design import Design
from .matching.network import Matched, Thinned, matched
from .sled import QUICK, Leader, sparse_leader
from .strata import balanced_cells, batches, within_batches
from .unit_terms import Side, UnitTerms, unit_terms
from .weighing import Weighing, difference_variance, imbalance, product_variance


def compare_networks(
    group: NetworkGroup, names: Array, settings: Mapping[str, Any], design: Design, question: Question, runner: Runner
) -> Comparison:
    """The products of features are summed once for each unit, and a labelling only weighs those sums anew."""
    group, design, strata = _comparable(group, design, question)
    is_case, seeds = design.cell_is_case, gene_seeds(question.seed, names)
    match = matched(group, is_case, strata, seeds, settings["match_depth"], settings["match_means"])
    tested = match.testable.copy()
    # A gene that is too rare on one side is left out, or the smaller side would seem to lose its edges
    for cells in (is_case, ~is_case) if settings["min_detected"] else ():
        tested &= Expression(group.values[cells]).scorable(settings["min_detected"])
    question = question.among(tested)
    genes = np.flatnonzero(tested)
    by_name = np.argsort(names[genes])  # the search for the leading genes starts from their order
    anchors = None if question.anchors is None else np.argsort(by_name)[question.anchors]
    sides = sides_of(match, genes[by_name], group.covariates, design)
    terms = unit_terms(sides, len(genes), len(design.block), anchors, runner.part(0.4))
    leaders = _leaders(terms, len(genes), design, question, runner.part(0.6))

    changes = find_changes(terms, design)._asdict()
    for label in ("change", "shape"):
        changes[label] = changes[label].astype(np.int8) + 1
    ends = by_name[terms.first], by_name[terms.second]
    return Comparison(
        tested=tested,
        matrices={name: _square(values, *ends, len(genes)) for name, values in changes.items()},
        sled=leaders[0]._replace(vector=leaders[0].vector[np.argsort(by_name)]),
        pval=float(np.mean([leader.statistic >= leaders[0].statistic * TIE for leader in leaders])),
        n_perms=len(leaders) - 1,
        smallest_pval=design.smallest_pvalue(question.n_perms),
        n_cells=[len(side.units) for side in sides],
        log_fold_change=match.log_fold_change,
        facts=match.facts,
    )


def _comparable(group: NetworkGroup, design: Design, question: Question) -> tuple[NetworkGroup, Design, Array]:
    """The cells to use, the units to swap, and the strata inside which means are matched."""
    strata = design.cell_block
    if design.by_sample:
        design, strata = within_batches(design, group.covariates)
    cells = balanced_cells(design.cell_is_case, strata, question.generator("strata"))
    if len(cells) < len(strata):
        group, design, strata = group.among(cells), design.among(cells), strata[cells]
    strata = make_strata(pd.Categorical(strata), pd.Categorical(design.cell_block))
    return (
        group,
        design if design.by_sample else batches(design.cell_is_case, strata, question.generator("batches")),
        strata,
    )


def sides_of(match: Matched, genes: Array, covariates: pd.DataFrame, design: Design) -> list[Side]:
    """The case and the reference."""
    if design.by_sample:  # a shift between samples is no edge
        covariates = covariates.assign(**{"/unit": pd.Categorical(design.unit_of_cell)})
    by_unit = np.argsort(design.unit_of_cell, kind="stable")
    sides = []
    for number, cells in enumerate(by_unit[design.cell_is_case[by_unit] == side] for side in (True, False)):
        values = match.values[:, genes][cells, :]
        if isinstance(values, Thinned):
            values = replace(values, seeds=values.seeds ^ np.uint64(number))
        adjustment = Adjustment.of(
            len(cells), None if match.size is None else match.size[cells], covariates.iloc[cells]
        )
        sides.append(Side(values, adjustment, design.unit_of_cell[cells]))
    return sides


def _leaders(terms: UnitTerms, n_genes: int, design: Design, question: Question, runner: Runner) -> list[Leader]:
    """Under the real labelling, and then under the others."""
    weighing, labellings = Weighing(terms, design), design.others(question.n_perms, question.generator("labels"))
    pooled = product_variance(terms)
    squares, expected = weighing.scatter(terms.sums)
    squares = squares.astype(np.float32)
    # A few cells of a small condition can make a large product, which no other labelling weighs as heavily
    caution = np.sqrt(pooled / difference_variance(terms, design))
    # Where one condition is noisier, the real labelling's scatter rests on fewer samples than the others' does.
    # That cannot happen inside pairs, and cells come in enough batches.
    explained = 1 - imbalance(terms, design) if design.by_sample and np.bincount(design.block).max() > 2 else 1

    def job(number: int, is_case: Array) -> Job:
        contrast, information = weighing.contrast(is_case), weighing.information(is_case)
        difference, noise = (
            np.tensordot(contrast.astype(np.float32), terms.sums, 1),
            weighing.sampling_variance(contrast),
        )
        # Without the scatter, a programme that swings between donors would drown a change that they all share
        scatter = np.maximum(squares - information * difference**2 * (1 if number else explained), 0) / max(
            expected - information * noise, 0.1 * expected
        )
        # Lopsided labellings are noisier, and must not look larger for that
        z = difference / np.sqrt(noise * (pooled + scatter) / 2) * (1 if number else caution)
        return Job((z, terms.first, terms.second, n_genes, question.sparsity), None, 1 / (len(labellings) + 1))

    return runner.in_order(_leader, (job(*item) for item in enumerate([design.is_case, *labellings])))


def _leader(z: Array, first: Array, second: Array, n_genes: int, sparsity: float) -> Leader:
    leaders = (sparse_leader(_square(channel.astype(float), first, second, n_genes), sparsity, QUICK) for channel in z)
    return max(leaders, key=lambda leader: leader.statistic)


def _square(values: Array, first: Array, second: Array, n_genes: int) -> Array:
    matrix = np.zeros((n_genes, n_genes), values.dtype)
    matrix[first, second] = matrix[second, first] = values
    return matrix


def comparison_cost(n_rows: int, n_genes: int, n_cells: int, n_units: int, n_labellings: float) -> Cost:
    seconds = 1.5e-9 * n_rows * (n_genes - n_rows / 2) * n_cells + n_labellings * 4e-7 * n_genes**2
    return Cost(seconds, n_genes * ((4 * n_units + 160) * n_rows + 80 * n_genes), 48 * n_rows * n_genes)
