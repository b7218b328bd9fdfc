"""Decide how a call of `tl.coexpression` runs: as asked, on fewer genes, or not at all. Say so if it will take long."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._anndata.checks.budget import budget_groups, total_cost
from .._anndata.checks.findings import in_groups
from .._anndata.log import Log
from .._anndata.opening import with_counts
from .._anndata.read.group_data import GroupData
from .._anndata.select.selection import Selection
from .._network.cost import Pilot, run_pilot
from .._run.limits import format_duration, is_allowed
from .._run.runner import Runner
from ._coexpression_estimate import ADVISED_EDGES, CoexpressionEstimate, StepSeconds

ADVISED_GENES = 2000  # that a call which is too large chooses in each group
_LONG_SECONDS = 90  # on the clock; a longer run says how long it will take


class Options(NamedTuple):
    """What is to be computed in each group."""

    fdr: float | None  # None if no network is built: none was asked for, or the values allow none
    weighted: bool
    most_scored: float | None  # how many of each group's edges to score (inf for all); None to score every pair
    is_score_unset: bool  # the user left `score` out
    n_top_genes: int | None = None
    scores_more_if_quick: bool = False  # all edges are scored, whatever `most_scored` is, if that takes little time

    def choosing(self, n_top_genes: int) -> "Options":
        """Return the options of a run that chooses its genes. Unless `score` was passed, it scores just its edges."""
        if self.is_score_unset and self.fdr is not None:
            return self._replace(n_top_genes=n_top_genes, most_scored=ADVISED_EDGES, scores_more_if_quick=True)
        return self._replace(n_top_genes=n_top_genes)


class Plan(NamedTuple):
    """A run that is within the limits."""

    selection: Selection  # with `n_top_genes`, its genes are those that the groups choose from
    options: Options
    seconds: dict[str, StepSeconds]  # by group
    shares: dict[str, float]  # by group: of the progress bar


def plan_run(
    selection: Selection, options: Options, runner: Runner, log: Log, *, allow_large: bool, copy: bool
) -> Plan:
    """Return the plan of a run, or refuse one that is too large and cannot be made smaller."""

    def fits(estimate: CoexpressionEstimate) -> bool:
        """Return whether a run may go ahead."""
        return allow_large or is_allowed(*total_cost(selection, estimate.costs, runner.workers, copy))

    estimate = _estimate(selection, options, runner, allow_large)
    may_choose_genes = selection.has_default_genes and options.n_top_genes is None
    candidates = _with_candidate_genes(selection) if may_choose_genes and not fits(estimate) else None
    if candidates is not None:
        smaller_estimate = _estimate(candidates, options.choosing(ADVISED_GENES), runner, allow_large)
        if fits(smaller_estimate):
            notice = (
                f"All pairs of {len(selection.genes):,} genes are too many, so this runs with "
                f"`n_top_genes={ADVISED_GENES}`: each group's most informative genes."
            )
            log.tell(notice)
            selection.report(in_groups("chosen_genes", selection.names, notice, warns=False))
            selection, options, estimate = candidates, options.choosing(ADVISED_GENES), smaller_estimate

    advice = _advice(estimate, options)
    shares = budget_groups(estimate.selection, estimate.costs, runner.workers, allow_large, copy, advice)
    clock_seconds, _ = total_cost(selection, estimate.costs, runner.workers, copy)
    if advice and clock_seconds > _LONG_SECONDS:
        log.tell(f"This will take about {format_duration(clock_seconds)}. {advice}")
    seconds = {group.name: estimate.step_seconds(group) for group in estimate.selection.kept_groups}
    return Plan(selection, options, seconds, shares)


def _with_candidate_genes(selection: Selection) -> Selection | None:
    """Return the selection with counts, and with the genes to choose from: any stored informative ones, or all.

    Returns None if there are no counts to choose by.
    """
    if not selection.params.get("informative"):
        selection = selection.with_genes(dict.fromkeys(selection.names, np.arange(selection.adata.n_vars)))
    selection = with_counts(selection, is_optional=True)
    has_counts = selection.counts_reader is not None and selection.counts_reader.source.has_counts
    return selection if has_counts else None


def _advice(estimate: CoexpressionEstimate, options: Options) -> str:
    """Return sentences on what would shorten a run, or nothing."""
    selection = estimate.selection
    n_genes = max(len(selection.genes_by_group[name]) for name in selection.names)
    has_chosen_genes = options.n_top_genes is not None or selection.params.get("informative")
    if has_chosen_genes or (options.fdr is None and n_genes <= ADVISED_GENES):
        return estimate.advice
    fewer_genes = f"`n_top_genes={ADVISED_GENES}` takes each group's most informative genes, and is far quicker."
    return f"{fewer_genes} {estimate.advice}".strip() if estimate.advice or n_genes > ADVISED_GENES else ""


def _estimate(selection: Selection, options: Options, runner: Runner, allow_large: bool) -> CoexpressionEstimate:
    """Return the run's estimate. If that hangs on the number of edges, a few genes of one group are tested for it."""
    if options.n_top_genes is not None:
        selection = _with_likely_genes(selection, options.n_top_genes)
    readers = min(runner.workers, len(selection.kept_groups)) if runner.is_remote else 1
    estimate = CoexpressionEstimate(selection, options.fdr, options.most_scored, runner.workers, readers)
    if (
        options.scores_more_if_quick
        or not estimate.wants_pilot
        or not (allow_large or estimate.tests_are_within_limits)
    ):
        return estimate

    largest = max(selection.kept_groups, key=lambda group: len(group.cells)).name
    pilots = selection.only([largest]).map(_run_pilot, runner.part(0), fdr=options.fdr, weighted=options.weighted)
    return replace(estimate, pilot=pilots[largest])


def _with_likely_genes(selection: Selection, n_top_genes: int) -> Selection:
    """Return the selection with stand-ins for the genes that will be chosen: every other one of the most detected."""
    probed = selection.stored.probed_values
    n_detected = np.bincount(probed.indices, minlength=probed.shape[1])[selection.stored.column_of_gene]
    genes_by_group = {}
    for name in selection.names:
        genes = selection.genes_by_group[name]
        most_detected = genes[np.argsort(-n_detected[genes], kind="stable")[: 2 * n_top_genes]]
        places = np.linspace(0, len(most_detected) - 1, min(n_top_genes, len(genes))).astype(int)
        genes_by_group[name] = np.unique(most_detected[places])
        if selection.anchor_genes is not None:
            genes_by_group[name] = np.union1d(genes_by_group[name], selection.anchor_genes)
    return selection.with_genes(genes_by_group)


def _run_pilot(group: GroupData, fdr: float, weighted: bool) -> Pilot:
    """Return what a trial of a few of a group's genes tells about its edges."""
    return run_pilot(group.network, fdr, weighted)
