"""The computing step of `tl.coexpression`: read each group, test its pairs for edges, and score them."""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np

from .._aldg.scores import score_matrix, score_pairs
from .._anndata.checks.budget import budget_groups
from .._anndata.checks.estimate import ADVISED_EDGES, CoexpressionEstimate, StepSeconds
from .._anndata.checks.network_checks import NetworkChecks
from .._anndata.checks.value_checks import read_checked_groups, warn_of_nothing_scored
from .._anndata.log import Log
from .._anndata.read.counts import CountsReader, read_networks
from .._anndata.select.selection import Selection
from .._anndata.store.coexpression import GroupResult, scores_over_var
from .._counts.expression import Expression
from .._network.cost import edge_density
from .._network.discovery import Edges, find_edges
from .._network.group import NetworkGroup
from .._run.cost import Workload
from .._run.method import Method
from .._run.runner import Runner
from .._typing import Array


class Options(NamedTuple):
    """The checked arguments of `tl.coexpression` that its selection does not hold."""

    fdr: float | None  # None if no network is asked for
    weighted: bool
    depth: str | None
    trust_values: bool
    most_scored: float | None  # how many of each group's edges to score (inf for all); None to score every pair
    allow_large: bool
    copy: bool


class NetworkInput(NamedTuple):
    """What the networks of a run are built from."""

    reader: CountsReader | None  # None if none is asked for, or the values cannot be trusted
    note: str | None  # what the user must be told about the values

    @property
    def has_lost_counts(self) -> bool:
        """Whether the note says that no counts could be recovered, which explains a factor that all genes share."""
        return self.note is not None and self.reader is not None and self.reader.source.has_lost_counts


def analyse_groups(
    selection: Selection,
    network_input: NetworkInput,
    options: Options,
    checks: NetworkChecks,
    runner: Runner,
    log: Log,
) -> dict[str, GroupResult]:
    """Return the results of each kept group, unless the run is refused as too large. `checks` sees each network."""
    estimate, networks = _estimate_run(selection, network_input.reader, options, runner.workers)
    progress_shares = budget_groups(
        selection, estimate.cost, runner.workers, options.allow_large, options.copy, estimate.advice
    )
    if estimate.advice and estimate.scores_take_long:
        log.note(estimate.advice)
        title = f"{selection.params['method']} (`score={ADVISED_EDGES}` is faster)"
        runner.progress.set_description_str(title, refresh=False)

    groups = read_checked_groups(
        selection,
        known_problem=network_input.note,
        remarks=None if network_input.reader is None else checks.score_remarks,
        read_ahead=runner.prefetch,
    )
    results = {}
    for (group, expression), network in zip(groups, runner.prefetch(networks), strict=False):
        seconds = estimate.step_seconds(group)
        group_runner = runner.part(progress_shares[group.name])
        result = _analyse_group(selection.for_group(group), expression, network, options, seconds, group_runner)
        results[group.name] = result

        summary = f"{group.name}: {len(group.cells):,} cells"
        if network is not None and result.edges is not None:
            checks.check_group(group, network, result.edges)
            summary += f", {len(result.edges.first):,} edges"
        log.note(summary)

    warn_of_nothing_scored(selection, {name: result.is_scored for name, result in results.items()})
    return results


def _estimate_run(
    selection: Selection, reader: CountsReader | None, options: Options, workers: int
) -> tuple[CoexpressionEstimate, Iterator[NetworkGroup | None]]:
    """Return the run's estimate, and an iterator that reads each kept group for the network, or else yields None.

    They come together because the estimate may first test a few genes of one group, which is then not read again.
    """
    if reader is None:
        return CoexpressionEstimate(selection, fdr=None, most_scored=None, workers=workers), repeat(None)
    estimate = CoexpressionEstimate(selection, options.fdr, options.most_scored, workers)
    if estimate.wants_pilot and (options.allow_large or estimate.tests_are_within_limits):
        return estimate.with_pilot(reader, options.weighted)
    return estimate, read_networks(reader, selection)


def _analyse_group(
    selection: Selection,
    expression: Expression,
    network: NetworkGroup | None,
    options: Options,
    seconds: StepSeconds,
    runner: Runner,
) -> GroupResult:
    """Return one group's results in the form in which they are stored. `selection` is that of the group alone."""
    is_scored = expression.scorable(selection.method.min_detected)
    edges, scores = _test_and_score(
        expression,
        network,
        selection.method,
        options,
        is_scored=is_scored,
        anchors=selection.anchors,
        seconds=seconds,
        runner=runner,
    )
    scored_edges = None if options.most_scored is None else edges
    return GroupResult(
        scores=scores_over_var(selection, scores, scored_edges),
        edges=edges,
        is_scored=is_scored,
        n_detected=expression.n_detected,
        checksums=expression.checksums(),
    )


def _test_and_score(
    expression: Expression,
    network: NetworkGroup | None,
    method: Method,
    options: Options,
    *,
    is_scored: Array,
    anchors: Array | None,
    seconds: StepSeconds,
    runner: Runner,
) -> tuple[Edges | None, Array]:
    """Return one group's edges, or None without a `network`, and its scores.

    The scores are genes x genes, or anchors x genes. If `options.most_scored` is set, there is one for each edge.
    `is_scored` is a mask of the genes to use, and `seconds` paces the progress bar.
    """
    timed_runner = runner.part(1 / seconds.total)  # its shares of the progress bar are counted in estimated seconds
    timed_runner.advance(seconds.reading)

    edges = None
    if network is not None and options.fdr is not None:
        testing_runner = timed_runner.part(seconds.testing)
        edges = find_edges(
            network, testing_runner, fdr=options.fdr, tested=is_scored, anchors=anchors, weighted=options.weighted
        )

    if edges is None or options.most_scored is None:
        scores = score_matrix(expression, method, timed_runner.part(seconds.scoring), anchors, np.float32)
    else:
        scores = _score_strongest_edges(expression, method, edges, options.most_scored, seconds.scoring, timed_runner)
    return edges, scores


def _score_strongest_edges(
    expression: Expression, method: Method, edges: Edges, most_scored: float, planned_seconds: float, runner: Runner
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
