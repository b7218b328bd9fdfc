"""How `differential_coexpression` tests its groups: on recomputed scores, or on the network's terms."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from .._anndata.checks.budget import extent, workload_of
from .._anndata.checks.mismatch import Mismatches
from .._anndata.checks.network_checks import NetworkChecks
from .._anndata.checks.vetting import vetted_groups
from .._anndata.read.counts import is_total, read_networks
from .._anndata.read.matching import ScoreMatch
from .._anndata.read.source import open_counts, open_given_counts
from .._anndata.read.values import read_groups
from .._anndata.select.cells import Group, obs_column, strata_of
from .._anndata.select.conditions import Conditions
from .._anndata.select.selection import Selection
from .._counts.expression import Expression
from .._differential.comparison import Comparison, Question
from .._differential.design import Design
from .._differential.matching.depths import depth_ratio, depths_differ
from .._differential.on_network import compare_networks, comparison_cost
from .._differential.on_scores import compare_scores
from .._differential.strata import BATCHES
from .._messages import warn
from .._run.cost import Cost
from .._run.runner import Runner
from .._typing import Array

Test: TypeAlias = Callable[[Design, Question, Runner], Comparison]


class Plan(NamedTuple):
    selection: Selection  # without the groups that have no design
    designs: dict[str, Design]
    cost_of: Callable[[Group], Cost]
    tests: Iterator[Test]  # one for each kept group, whose values are read when its turn comes
    mismatches: Mismatches
    describe: Callable[[], dict[str, str]]  # which values were read, once the tests have run


def plan_score_tests(selection: Selection, conditions: Conditions) -> Plan:
    """These take the values as they are, and need the counts only to match depths."""
    params = selection.params
    match = ScoreMatch(selection, open_given_counts(selection, params["depth"]))
    match.plan(conditions.is_case)
    selection, designs = conditions.designs(match.regrouped(), params["n_perms"], skips_mirrors=False)
    mismatches = Mismatches(selection, conditions, match.unmatched)

    def cost_of(group: Group) -> Cost:
        labellings = min(params["n_perms"] + 1, designs[group.name].count())
        side = workload_of(own := selection.of(group)).cost(len(group.cells) // 2, group.strata)
        working = 2 * side.working_bytes + 80 * len(own.genes) ** 2
        return Cost(2 * labellings * side.seconds, working, 6 * side.stored_bytes)

    def test(group: Group, expr: Expression, design: Design, question: Question, runner: Runner) -> Comparison:
        settings = selection.method, params["drop_hollow"], params["min_cells"]
        mismatches.look_at(group, expr, match.matches_means(group))
        expr, change = match.thinned(group, expr, design)
        result = compare_scores(expr, design, question, runner, *settings)
        facts = {"depth_ratio": match.ratios.get(group.name, np.nan), "depth_matched": group.name in match.kept}
        return result._replace(log_fold_change=change, facts=facts)

    tests = (partial(test, *each) for each in vetted_groups(selection, thinned=[*match.kept, *match.unmatched]))
    return Plan(selection, designs, cost_of, tests, mismatches, match.describe)


def plan_network_tests(selection: Selection, conditions: Conditions) -> Plan:
    params = selection.params
    reader, note = open_counts(selection, params["depth"], params["trust_values"])
    if reader is None:
        raise ValueError(note)
    # The network has its own size, so cells need not be exchanged inside bins of depth
    columns = [
        name for name in selection.covariates if not is_total(obs_column(selection.adata, name), params["depth"])
    ]
    groups = tuple(replace(each, strata=strata_of(selection.adata, columns, each.cells)) for each in selection.groups)
    selection, designs = conditions.designs(replace(selection, groups=groups), params["n_perms"], skips_mirrors=True)
    mismatches = Mismatches(selection, conditions)
    checks = NetworkChecks(selection, params["depth"], trust_values=True)

    def cost_of(group: Group) -> Cost:
        design = designs[group.name]
        n_units = len(design.block) if design.by_sample else BATCHES
        return comparison_cost(
            *extent(selection.of(group)), len(group.cells), n_units, min(params["n_perms"] + 1, design.count())
        )

    def tests() -> Iterator[Test]:
        networks = read_networks(reader, selection, conditions.is_case)
        for (group, expr), network in zip(read_groups(selection), networks, strict=True):  # reading checks the values
            checks.look_at(group, network)
            mismatches.look_at(group, expr, reader.source.has_counts)
            size, is_case = network.measured.size, conditions.is_case[group.cells]
            if (
                params["match_depth"]
                and not reader.source.has_counts
                and size is not None
                and depths_differ(size, is_case)
            ):
                mismatches.depth_ratios[group.name] = depth_ratio(size, is_case)
            yield partial(compare_networks, network, cast(Array, expr.names), params)

    if note:
        warn(note)
    return Plan(selection, designs, cost_of, tests(), mismatches, partial(checks.finish, reader.source.used.name, note))
