"""The computing step of `tl.coexpression`: read each group, test its pairs for edges, and score them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._aldg.scores import score_matrix, score_pairs
from .._anndata.checks.budget import budget_groups
from .._anndata.checks.estimate import ADVISED_EDGES, CoexpressionEstimate, StepSeconds
from .._anndata.checks.network_checks import GroupFindings, NetworkChecks
from .._anndata.checks.value_checks import find_outliers, warn_of_main_problem, warn_of_nothing_scored, warn_of_outliers
from .._anndata.cluster.tasks import read_each, work_on_groups
from .._anndata.log import Log
from .._anndata.read.counts import CountsReader, read_network
from .._anndata.read.group_data import GroupData, read_group_data
from .._anndata.select.cells import Group
from .._anndata.select.selection import Selection
from .._anndata.store.coexpression import GroupResult, scores_over_var
from .._counts.expression import Expression
from .._network.cost import Pilot, edge_density, run_pilot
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


class _Analysed(NamedTuple):
    """All that comes back of one group."""

    result: GroupResult
    findings: GroupFindings | None  # of the checks of its network
    has_outliers: Array  # by gene of the group


def analyse_groups(
    selection: Selection,
    network_input: NetworkInput,
    options: Options,
    checks: NetworkChecks,
    runner: Runner,
    log: Log,
) -> dict[str, GroupResult]:
    """Return the results of each kept group, unless the run is refused as too large. `checks` sees each network."""
    estimate, read_already = _estimate_run(selection, network_input.reader, options, runner)
    progress_shares = budget_groups(
        selection, estimate.cost, runner.workers, options.allow_large, options.copy, estimate.advice
    )
    if estimate.advice and estimate.scores_take_long:
        log.note(estimate.advice)
        title = f"{selection.params['method']} (`score={ADVISED_EDGES}` is faster)"
        runner.progress.set_description_str(title, refresh=False)

    remarks = None if network_input.reader is None else checks.score_remarks
    finished = work_on_groups(
        partial(read_group_data, read_already=read_already),
        _analyse_group,
        selection,
        network_input.reader,
        runner,
        arguments=lambda group: (options, estimate.step_seconds(group), checks.checks_typical_pair),
        shares=progress_shares,
        has_tiles=True,
        once_read=lambda: warn_of_main_problem(selection, network_input.note, remarks),
    )
    analysed = {}
    for group, of_group in finished:
        analysed[group.name] = of_group
        edges = of_group.result.edges
        log.note(
            f"{group.name}: {len(group.cells):,} cells" + ("" if edges is None else f", {len(edges.first):,} edges")
        )

    results = {}
    for group in selection.kept_groups:
        results[group.name], findings, _ = analysed[group.name]
        if findings is not None:
            checks.add(group, findings)
    warn_of_outliers(selection, {name: of_group.has_outliers for name, of_group in analysed.items()})
    warn_of_nothing_scored(selection, {name: result.is_scored for name, result in results.items()})
    return results


def _estimate_run(
    selection: Selection, reader: CountsReader | None, options: Options, runner: Runner
) -> tuple[CoexpressionEstimate, dict[str, NetworkGroup]]:
    """Return the run's estimate, and by name any group that had to be read for it, so that it is not read again."""
    if reader is None:
        return CoexpressionEstimate(selection, fdr=None, most_scored=None, workers=runner.workers), {}
    readers = min(runner.workers, len(selection.kept_groups)) if runner.is_remote else 1
    estimate = CoexpressionEstimate(selection, options.fdr, options.most_scored, runner.workers, readers)
    if not estimate.wants_pilot or not (options.allow_large or estimate.tests_are_within_limits):
        return estimate, {}

    largest = max(selection.kept_groups, key=lambda group: len(group.cells))
    if runner.is_remote:
        (pilot,) = read_each(_read_for_pilot, selection, reader, [largest], runner.part(0), options)
        return replace(estimate, pilot=pilot), {}
    network = read_network(reader, selection, largest)
    return replace(estimate, pilot=_run_pilot(network, options)), {largest.name: network}


def _read_for_pilot(selection: Selection, reader: CountsReader, group: Group, options: Options) -> Pilot:
    """Return what a trial of a few of a group's genes tells about its edges."""
    return _run_pilot(read_network(reader, selection, group), options)


def _run_pilot(network: NetworkGroup, options: Options) -> Pilot:
    """Return the same for a group that has been read."""
    assert options.fdr is not None
    return run_pilot(network, options.fdr, options.weighted)


def _analyse_group(
    selection: Selection,
    group: Group,
    data: GroupData,
    runner: Runner,
    options: Options,
    seconds: StepSeconds,
    checks_typical_pair: bool,
) -> _Analysed:
    """Return one group's results in the form in which they are stored, and what its checks found."""
    expression, network = data
    group_selection = selection.for_group(group)
    is_scored = expression.scorable(selection.method.min_detected)
    edges, scores = _test_and_score(
        expression,
        network,
        selection.method,
        options,
        is_scored=is_scored,
        anchors=group_selection.anchors,
        seconds=seconds,
        runner=runner,
    )
    scored_edges = None if options.most_scored is None else edges
    result = GroupResult(
        scores=scores_over_var(group_selection, scores, scored_edges),
        edges=edges,
        is_scored=is_scored,
        n_detected=expression.n_detected,
        checksums=expression.checksums(),
        size=network.measured.size if network is not None and network.measured.are_counts else None,
    )
    findings = None
    if network is not None:
        findings = NetworkChecks(selection, options.depth, checks_typical_pair).examine(group, network, edges)
    return _Analysed(result, findings, find_outliers(selection, expression))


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
