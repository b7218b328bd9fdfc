"""The computing step of `tl.coexpression`: choose each group's genes, test their pairs for edges, and score them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._aldg.scores import score_matrix, score_pairs
from .._anndata.checks.findings import in_groups
from .._anndata.checks.labels import labels_by_group
from .._anndata.checks.value_checks import find_outliers
from .._anndata.cluster.tasks import ByGroup
from .._anndata.informative import TOO_FEW_GENES, choose_informative
from .._anndata.log import Log
from .._anndata.read.group_data import GroupData
from .._anndata.select.cells import form_groups
from .._anndata.select.selection import Selection
from .._anndata.store.coexpression import GroupResult
from .._anndata.store.writer import matrix_over_var
from .._counts.expression import Expression
from .._network.confounding import find_confounders
from .._network.cost import edge_density
from .._network.discovery import Edges, find_edges
from .._network.typical_pair import TypicalPair
from .._run.cost import Workload, clock_seconds
from .._run.method import Method
from .._run.runner import Runner
from .._typing import Array
from ._coexpression_estimate import ADVISED_EDGES, StepSeconds
from ._coexpression_plan import Options, Plan

# The core seconds that a run may always spend on scoring its edges. They are a minute on two cores, however many
# there are, so that the results do not depend on the number of threads.
_SCORING_SECONDS = 60 / clock_seconds(1, workers=2)
_QUICK_SECONDS = 10  # on one core; scoring that takes longer waits for the other groups, and reads the values again


class NetworkSigns(NamedTuple):
    """What the checks need to know of one group's network."""

    size_origin: str  # in words
    has_sizes: bool
    pooled: Array  # as `Measured.pooled`
    confounders: dict[str, float]  # by label: the share of the edges that it explains
    typical_pair: TypicalPair


class Analysed(NamedTuple):
    """All that comes back of one group."""

    result: GroupResult
    signs: NetworkSigns | None  # None without a network
    has_outliers: Array  # by gene of the group
    scoring_seconds: float  # the core seconds that all its edges take to score


def analyse_groups(plan: Plan, runner: Runner, log: Log) -> tuple[Selection, dict[str, Analysed]]:
    """Return the selection with the genes and parameters that the run ended up with, and its groups' results."""
    selection, options = plan.selection, plan.options
    chooses_genes = options.n_top_genes is not None  # in the same pass that tests and scores them
    if options.n_top_genes is not None:
        selection = selection.with_params(n_top_genes=options.n_top_genes, informative=True)
        if any(len(group.cells) < group.n_cells for group in selection.kept_groups):  # `max_cells` has cut some
            selection = _with_genes_of_all_cells(selection, options.n_top_genes, runner.part(0))
            chooses_genes = False

    # Whether all edges are scored is open until all are known. Only a group whose scores are quick gets them now.
    testing_seconds = sum(seconds.testing for seconds in plan.seconds.values())
    quick_seconds = max(testing_seconds, _QUICK_SECONDS)
    read_ahead = ["expression"] if options.fdr is None else ["expression", "network"]
    by_group = selection.map(
        _analyse_group,
        runner,
        shares=plan.shares,
        read_ahead=["all_genes"] if chooses_genes else read_ahead,
        sends="either",
        method=selection.method,
        options=options,
        n_top_genes=options.n_top_genes if chooses_genes else None,
        seconds=ByGroup(plan.seconds),
        allowed_seconds=ByGroup({name: share * quick_seconds for name, share in plan.shares.items()}),
        labels={} if options.fdr is None else labels_by_group(selection),
        checks_typical_pair=_checks_typical_pair(selection),
    )
    analysed = {name: group for name, group in by_group.items() if group is not None}
    if chooses_genes:
        genes = {name: analysed[name].result.genes if name in analysed else np.zeros(0, int) for name in by_group}
        selection = selection.with_genes(genes, TOO_FEW_GENES)

    for group in selection.kept_groups:
        result = analysed[group.name].result
        n_edges = "" if result.edges is None else f"{len(result.edges.first):,} edges among "
        log.note(f"{group.name}: {len(group.cells):,} cells, {n_edges}{len(result.genes):,} genes")
    if options.scores_more_if_quick:
        return _settle_scores(selection, analysed, max(testing_seconds, _SCORING_SECONDS), runner, log)
    return selection, analysed


def _analyse_group(
    group: GroupData,
    method: Method,
    options: Options,
    n_top_genes: int | None,
    seconds: StepSeconds,
    allowed_seconds: float,
    labels: dict[str, Array],
    checks_typical_pair: bool,
) -> Analysed | None:
    """Return one group's results, or None if it has no two informative genes. `seconds` paces the progress bar."""
    runner = group.runner.part(1 / seconds.total)  # its shares of the progress bar are counted in estimated seconds
    if n_top_genes is not None:
        genes = _choose_genes(group, n_top_genes)
        if len(genes) < 2:
            return None
        group = group.narrowed_to(genes)
    expression = group.expression
    is_scored = expression.scorable(method.min_detected)
    result = GroupResult(group.genes, is_scored, expression.n_detected, expression.checksums(), edges=None, size=None)
    runner.advance(seconds.reading)

    # Test the pairs
    edges = None
    signs = None
    if options.fdr is not None:
        network = group.network
        edges = find_edges(
            network,
            runner.part(seconds.testing),
            fdr=options.fdr,
            tested=is_scored,
            anchors=group.anchors,
            weighted=options.weighted,
        )
        result = result._replace(edges=edges, size=network.measured.size if network.measured.are_counts else None)
        signs = NetworkSigns(
            size_origin=network.origin,
            has_sizes=network.measured.size is not None,
            pooled=network.measured.pooled,
            confounders=find_confounders(network, edges, labels, runner),
            typical_pair=network.typical_pair if checks_typical_pair else TypicalPair(),
        )

    # Score all pairs, or the strongest edges
    most_scored = options.most_scored
    scoring_seconds = 0.0
    if edges is not None and options.scores_more_if_quick:
        scoring_seconds = _seconds_to_score(expression, method, edges.first, edges.second)
        if scoring_seconds <= allowed_seconds:
            most_scored = math.inf
    if edges is None or most_scored is None:
        scores = score_matrix(expression, method, runner.part(seconds.scoring), group.anchors, np.float32)
        result = result._replace(all_scores=matrix_over_var(scores, group.genes, len(group.is_usable), group.anchors))
    else:
        edge_scores = _score_edges(expression, method, edges, most_scored, runner, planned_seconds=seconds.scoring)
        result = result._replace(edge_scores=edge_scores)

    has_outliers = np.zeros(len(group.genes), bool) if most_scored == 0 else find_outliers(method, expression)
    return Analysed(result, signs, has_outliers, scoring_seconds)


def _choose_genes(group: GroupData, n_top_genes: int) -> Array:
    """Return the increasing positions in `var` of a group's informative genes and of the anchors."""
    genes = group.genes[choose_informative(group, n_top_genes).is_chosen]
    return genes if group.anchor_genes is None else np.union1d(genes, group.anchor_genes)


def _with_genes_of_all_cells(selection: Selection, n_top_genes: int, runner: Runner) -> Selection:
    """Return the selection with the genes that are informative in each whole group, and not in its `max_cells`."""
    whole_groups, _ = form_groups(selection.adata, {**selection.params, "max_cells": None})
    with_genes = tuple(replace(group, genes=selection.genes_by_group[group.name]) for group in whole_groups)
    whole = replace(selection, groups=with_genes).only(selection.names)
    return selection.with_genes(
        whole.cells_that_fit().map(_choose_genes, runner, n_top_genes=n_top_genes), TOO_FEW_GENES
    )


def _checks_typical_pair(selection: Selection) -> bool:
    """Return whether to look for a factor that all genes share. Lost counts leave one, and have their own warning."""
    if selection.counts_reader is None or selection.params["trust_values"]:
        return False
    return selection.params["depth"] is None or not selection.counts_reader.source.has_lost_counts


def _settle_scores(
    selection: Selection, analysed: dict[str, Analysed], allowed_seconds: float, runner: Runner, log: Log
) -> tuple[Selection, dict[str, Analysed]]:
    """Return the results with a score for every edge if all groups together have the time, or else for the strongest.

    Either way they are those of a run with the `score` that the returned selection has.
    """
    edges = {name: group.result.edges for name, group in analysed.items()}
    scores = {name: np.array(group.result.edge_scores) for name, group in analysed.items()}
    crowded = [name for name in scores if len(scores[name]) > ADVISED_EDGES]
    score: str | int = "network"
    if not crowded or sum(group.scoring_seconds for group in analysed.values()) <= allowed_seconds:
        unfinished = selection.only(name for name in crowded if np.isnan(scores[name]).any())
        scores |= replace(unfinished, counts_reader=None).map(
            _score_all_edges, runner, sends="either", method=selection.method, edges=ByGroup(edges)
        )
    else:
        score = ADVISED_EDGES
        for group_scores in scores.values():
            group_scores[ADVISED_EDGES:] = np.nan
        notice = (
            f"Scoring all {sum(map(len, scores.values())):,} edges would take long, so the {ADVISED_EDGES:,} strongest "
            'of each group have an aLDG score. `score="network"` scores them all.'
        )
        log.tell(notice)
        selection.report(in_groups("unscored_edges", crowded, notice, warns=False))

    settled = {
        name: group._replace(result=group.result._replace(edge_scores=scores[name])) for name, group in analysed.items()
    }
    return selection.with_params(score=score), settled


def _score_all_edges(group: GroupData, method: Method, edges: Edges) -> Array:
    """Return the score of each of a group's edges, which lengthens the progress bar by the group's part of it."""
    seconds = _seconds_to_score(group.expression, method, edges.first, edges.second)
    return _score_edges(group.expression, method, edges, math.inf, group.runner.part(1 / seconds), planned_seconds=0)


def _score_edges(
    expression: Expression, method: Method, edges: Edges, most_scored: float, runner: Runner, planned_seconds: float
) -> Array:
    """Return a score for each edge, with NaN for all but the `most_scored` strongest.

    `runner` counts progress in estimated seconds, of which `planned_seconds` were set aside for this step.
    """
    n_scored = int(min(len(edges.first), most_scored))
    first = edges.first[:n_scored]
    second = edges.second[:n_scored]

    # The plan had to guess the edges, so correct the length of the progress bar
    seconds = _seconds_to_score(expression, method, first, second)
    runner.extra(seconds - planned_seconds)

    scores = np.full(len(edges.first), np.nan, np.float32)
    scores[:n_scored] = score_pairs(expression, method, runner.part(seconds), first, second)
    return scores


def _seconds_to_score(expression: Expression, method: Method, first: Array, second: Array) -> float:
    """Return the core seconds that it takes to score the pairs of genes (`first[i]`, `second[i]`)."""
    n_cells, n_genes = expression.values.shape
    density = edge_density(np.diff(expression.values.indptr), first, second, n_cells)
    if density is None:
        return 0
    return Workload(method, n_genes, n_genes, density).listed_seconds(len(first), n_cells, expression.strata)
