"""How `differential_coexpression` goes through its groups, for the test on scores and for the test on the network.

A tester is made while the call is checked: it finds the counts and each group's design, and refuses what it cannot
test. Its `run` then reads one group at a time and hands it to `_differential`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._anndata.checks.budget import count_anchors_and_genes, workload_of
from .._anndata.checks.gate import admit
from .._anndata.checks.mismatch import Mismatches
from .._anndata.checks.network_checks import NetworkChecks
from .._anndata.checks.value_checks import read_checked_groups
from .._anndata.log import Log
from .._anndata.read.counts import is_total, read_networks
from .._anndata.read.matching import (
    describe_source,
    read_chosen_counts,
    read_matchings,
    read_thinned_covariates,
    with_thinned_strata,
)
from .._anndata.read.source import open_given_counts
from .._anndata.read.values import read_groups
from .._anndata.select.cells import Group, make_cell_strata, obs_column
from .._anndata.select.conditions import Conditions, design_groups
from .._anndata.select.selection import Selection
from .._anndata.store.differences import StoredComparison, to_stored
from .._counts.expression import Expression
from .._differential.comparison import Comparison, GroupSettings, Untestable
from .._differential.matching.depths import depth_gap
from .._differential.matching.scores import match_values
from .._differential.on_network import compare_networks, network_comparison_cost
from .._differential.on_scores import compare_scores, score_comparison_cost
from .._network.group import NetworkGroup
from .._run.cost import Cost
from .._run.runner import Runner
from .._typing import Array

GroupData = TypeVar("GroupData")  # what a tester reads of one group


class GroupTester(ABC, Generic[GroupData]):
    """Tests each kept group of a selection for a difference between two conditions. A subclass supplies the test."""

    def __init__(self, selection: Selection, conditions: Conditions, *, skips_mirrors: bool) -> None:
        """Make each group's design. `self.selection` skips the groups that have none."""
        self.selection, self.designs = design_groups(selection, conditions, skips_mirrors=skips_mirrors)
        self.conditions = conditions
        self.mismatches = Mismatches(self.selection, conditions)

    @abstractmethod
    def cost_of(self, group: Group) -> Cost:
        """Return the rough time and memory of one group's test."""

    @abstractmethod
    def describe_source(self) -> dict[str, str]:
        """Return the record's entry on which values were tested and where the depths came from. Call it after `run`."""

    @abstractmethod
    def _read_groups(self) -> Iterator[tuple[Group, GroupData]]:
        """Yield each kept group with its data, which are read only when its turn comes."""

    @abstractmethod
    def _compare(self, group: Group, data: GroupData, settings: GroupSettings, runner: Runner, /) -> Comparison:
        """Return one group's result, or raise `Untestable`."""

    def run(
        self, runner: Runner, work_shares: Mapping[str, float], log: Log
    ) -> tuple[dict[str, StoredComparison], dict[str, str]]:
        """Return the results of the groups that could be tested, and why each of the others could not, both by name.

        `work_shares` gives each group's share of the progress bar.
        """
        results = {}
        reasons = {}
        for group, data in self._read_groups():
            try:
                comparison = self._compare(group, data, self._settings(group), runner.part(work_shares[group.name]))
            except Untestable as reason:
                reasons[group.name] = str(reason)
                continue
            genes = self.selection.genes_by_group[group.name]
            results[group.name] = to_stored(comparison, genes, self.selection.adata.n_vars)
            _log_result(log, group, comparison)
        return results, reasons

    def _settings(self, group: Group) -> GroupSettings:
        """Return the settings of one group's permutation test."""
        return GroupSettings(
            group=group.name,
            anchors=self.selection.for_group(group).anchors,
            n_perms=self.selection.params["n_perms"],
            sparsity=self.selection.params["sparsity"],
            seed=self.selection.seed,
        )

    def _n_labellings(self, group: Group) -> float:
        """Return the most labellings that a group's test goes through, the real one included."""
        n_perms: int = self.selection.params["n_perms"]
        return min(n_perms + 1, self.designs[group.name].n_labellings())


def _log_result(log: Log, group: Group, comparison: Comparison) -> None:
    """Tell a group's p-value, and what was done to its data, where the verbosity asks for it."""
    message = f"{group.name}: p = {comparison.pval:.2g}"
    if comparison.depth_matched:
        message += ", with depths matched"
    log.note(message)
    if comparison.n_untested:
        log.note(f"    {comparison.n_untested:,} genes have too few counts to test; `get.untested_genes` lists them")


class ScoreTester(GroupTester[Expression]):
    """The paper's test. It scores the values as they are given, and needs the counts only to match the conditions."""

    def __init__(self, selection: Selection, conditions: Conditions) -> None:
        """Settle what is matched in each group. That comes first, as thinning changes the strata of the designs."""
        self._reader = open_given_counts(selection, selection.params["depth"])
        self._matchings = read_matchings(self._reader, selection, conditions.is_case)
        super().__init__(with_thinned_strata(selection, self._matchings), conditions, skips_mirrors=False)
        for name, matching in self._matchings.items():
            if matching.leaves_depths_apart:
                self.mismatches.note_depths(name, matching.gap.ratio)

    def cost_of(self, group: Group) -> Cost:
        """Return the rough cost of scoring both halves of a group under every labelling."""
        group_selection = self.selection.for_group(group)
        one_side = workload_of(group_selection).cost(len(group.cells) // 2, group.strata)
        return score_comparison_cost(one_side, len(group_selection.genes), self._n_labellings(group))

    def describe_source(self) -> dict[str, str]:
        """Return the names of the matrix that was scored and of the source of the cells' depths."""
        return describe_source(self._reader, self._matchings)

    def _read_groups(self) -> Iterator[tuple[Group, Expression]]:
        """Yield each kept group with its values, and warn of values that would mislead."""
        unequal_in_depth = [name for name, matching in self._matchings.items() if matching.gap.needs_matching]
        return read_checked_groups(self.selection, thinned=unequal_in_depth)

    def _compare(self, group: Group, expr: Expression, settings: GroupSettings, runner: Runner) -> Comparison:
        """Match the two conditions of a group, and return the test of their scores."""
        params = self.selection.params
        matching = self._matchings[group.name]
        if not matching.matches_means:  # matching would remove the shifts, and leave the absent genes untested
            if params["match_means"]:
                self.mismatches.note_shifted_genes(group, expr)
            self.mismatches.note_absent_genes(group, expr)

        expr, log_fold_change = self._matched(group, expr, settings)
        comparison = compare_scores(
            expr,
            self.designs[group.name],
            settings,
            runner,
            method=self.selection.method,
            drop_hollow=params["drop_hollow"],
            min_cells=params["min_cells"],
        )
        return comparison._replace(
            log_fold_change=log_fold_change, depth_ratio=matching.gap.ratio, depth_matched=matching.matches_depths
        )

    def _matched(self, group: Group, expr: Expression, settings: GroupSettings) -> tuple[Expression, Array | float]:
        """Return a group's values and covariates after any thinning, and its genes' log fold changes."""
        source = self._reader.source
        if not source.has_counts:
            return expr, np.nan
        matching = self._matchings[group.name]
        if matching.matches_depths:
            expr = replace(expr, covariates=read_thinned_covariates(self.selection, group, matching))
        measured = read_chosen_counts(self._reader, self.selection, group)
        return match_values(expr, measured, source.given, matching, self.designs[group.name], settings)


class _NetworkData(NamedTuple):
    """What the test on the network reads of one group."""

    given: Expression  # the values that the user pointed at
    network: NetworkGroup  # the counts behind them, with the cells' sizes


class NetworkTester(GroupTester[_NetworkData]):
    """The test on the network's terms. It works on the counts wherever those can be had."""

    def __init__(self, selection: Selection, conditions: Conditions) -> None:
        """Find the counts, or refuse values that no network can be built from."""
        depth = selection.params["depth"]
        self._reader, self._note = admit(selection, depth, selection.params["trust_values"])
        super().__init__(_without_strata_of_depth(selection), conditions, skips_mirrors=True)
        self._checks = NetworkChecks(self.selection, depth, checks_typical_pair=False)  # only collects origins

    def cost_of(self, group: Group) -> Cost:
        """Return the rough cost of summing a group's terms once, and of searching them under every labelling."""
        n_anchors, n_genes = count_anchors_and_genes(self.selection.for_group(group))
        return network_comparison_cost(
            self.designs[group.name], n_anchors=n_anchors, n_genes=n_genes, n_labellings=self._n_labellings(group)
        )

    def describe_source(self) -> dict[str, str]:
        """Return the names of the matrix that was read and of what gave the sizes, with any note on the values."""
        return self._checks.finish(self._reader.source.used.name, self._note)

    def _read_groups(self) -> Iterator[tuple[Group, _NetworkData]]:
        """Yield each kept group with its counts. The given values are read as well, since that checks them."""
        networks = read_networks(self._reader, self.selection, self.conditions.is_case)
        for (group, given), network in zip(read_groups(self.selection), networks, strict=True):
            yield group, _NetworkData(given, network)

    def _compare(self, group: Group, data: _NetworkData, settings: GroupSettings, runner: Runner) -> Comparison:
        """Return the test of a group's network, which matches the conditions by itself."""
        params = self.selection.params
        self._checks.add(group, self._checks.examine(group, data.network))
        if not self._reader.source.has_counts:
            self._note_unmatched(group, data)
        return compare_networks(
            data.network,
            np.asarray(data.given.names),
            self.designs[group.name],
            settings,
            runner,
            match_depth=params["match_depth"],
            match_means=params["match_means"],
            min_detected=params["min_detected"],
        )

    def _note_unmatched(self, group: Group, data: _NetworkData) -> None:
        """Note the means and depths that were to be matched in a group that has no counts to thin."""
        params = self.selection.params
        if params["match_means"]:
            self.mismatches.note_shifted_genes(group, data.given)
        is_case = self.conditions.is_case[group.cells]
        gap = depth_gap(data.network.measured.size, is_case, match_depth=params["match_depth"])
        if gap.needs_matching:
            self.mismatches.note_depths(group.name, gap.ratio)


def _without_strata_of_depth(selection: Selection) -> Selection:
    """Return the selection with strata that ignore the total counts, as the network adjusts for its own size."""
    adata = selection.adata
    depth = selection.params["depth"]
    columns = [name for name in selection.covariates if not is_total(obs_column(adata, name), depth)]
    groups = tuple(replace(group, strata=make_cell_strata(adata, columns, group.cells)) for group in selection.groups)
    return replace(selection, groups=groups)
