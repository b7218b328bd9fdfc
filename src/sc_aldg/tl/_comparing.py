"""The computing step of `tl.differential_coexpression`: the paper's test on scores, and ours on the network.

Each finds the counts and the groups' designs, skips the groups that it cannot test, and compares the others.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._aldg.methods.registry import from_params
from .._anndata.checks.budget import budget_groups, count_anchors_and_genes, workload_of
from .._anndata.checks.findings import Finding, in_groups
from .._anndata.checks.value_checks import check_depth_in_scores, check_outliers, find_outliers, refuse_bad_values
from .._anndata.cluster.tasks import ByGroup
from .._anndata.opening import with_counts, with_given_counts
from .._anndata.read.group_data import GroupData
from .._anndata.select.cells import is_total, make_cell_strata
from .._anndata.select.selection import Selection
from .._anndata.store.differences import StoredComparison, to_stored
from .._differential.comparison import GroupSettings, Untestable
from .._differential.design import Design
from .._differential.matching.depths import depth_gap
from .._differential.matching.scores import ScoreMatching, choose_matching, match_values
from .._differential.matching.unmatched import absent_genes, shifted_genes
from .._differential.on_network import compare_networks, network_comparison_cost
from .._differential.on_scores import compare_scores, score_comparison_cost
from .._messages import listing
from .._run.runner import Runner
from .._strata import make_strata
from .._typing import Array
from ._conditions import Conditions, design_groups

_KEEP_COUNTS = (
    'Pass unscaled log-normalised values, with their counts in `layers["counts"]`, so that they can be matched.'
)


class Outcome(NamedTuple):
    """One group's test, and what was left unequal between its conditions and can look like a change."""

    result: StoredComparison | None = None  # None if the group cannot be tested
    reason: str = ""  # why not
    depth_origin: str = "none"  # what told the cells' depths, in words
    depth_ratio: float | None = None  # the median depth of the case over the reference's, if they still differ
    shifted: tuple[str, ...] = ()  # the genes whose means differ
    absent: tuple[str, ...] = ()  # the genes that are common in one condition and never seen in the other
    has_outliers: Array = np.zeros(0, bool)  # by gene, if it was scored


def compare_on_scores(
    selection: Selection, conditions: Conditions, runner: Runner, *, allow_large: bool, copy: bool
) -> tuple[Selection, dict[str, Outcome]]:
    """Return the tested selection and its outcomes. The given values are scored, and the counts only match them."""
    selection = with_given_counts(selection)
    params = dict(selection.params)

    # What is matched comes first, since thinning changes the strata of the designs
    matchings = ByGroup(selection.map(_choose_matching, is_case=conditions.is_case, params=params))
    strata = {}
    for data in selection:
        covariates = _thinned_covariates(data, matchings[data.name])
        if covariates is not None and matchings[data.name].matches_depths:
            strata[data.name] = make_strata(*(column for _, column in covariates.items()))
    groups = tuple(replace(group, strata=strata.get(group.name, group.strata)) for group in selection.groups)
    selection, designs = design_groups(replace(selection, groups=groups), conditions, skips_mirrors=False)

    costs = []
    for group in selection.kept_groups:
        workload = workload_of(selection, group)
        one_side = workload.cost(len(group.cells) // 2, group.strata)
        costs.append(score_comparison_cost(one_side, workload.n_genes, _n_labellings(designs[group.name], params)))
    shares = budget_groups(selection, costs, runner.workers, allow_large, copy)
    refuse_bad_values(selection)
    unequal_in_depth = [name for name, matching in matchings.items() if matching.gap.needs_matching]
    selection.report(check_depth_in_scores(selection, thinned=unequal_in_depth))

    outcomes = selection.map(
        _compare_scores,
        runner,
        shares=shares,
        sends="tiles",
        is_case=conditions.is_case,
        design=ByGroup(designs),
        matching=matchings,
        params=params,
    )
    selection.report(check_outliers(selection, {name: outcome.has_outliers for name, outcome in outcomes.items()}))
    return selection, outcomes


def _choose_matching(group: GroupData, is_case: Array, params: Mapping[str, Any]) -> ScoreMatching:
    """Return what is to be matched between a group's conditions. `is_case` is over all cells of `obs`."""
    is_case = is_case[group.cells]
    totals = group.reader.totals(group.cells)
    gap = depth_gap(totals, is_case, match_depth=params["match_depth"])
    # The scores depend on the exact transform, and a learnt one is only nearly exact
    coding = group.reader.source.given.coding
    can_be_remade = coding is None or coding.curve is None
    # The divisor takes a pass over all genes, and only thinning needs it
    needs_divisor = can_be_remade and (gap.needs_matching or params["match_means"])
    divisor = group.reader.divisor(group.cells) if needs_divisor else None
    return choose_matching(gap, totals, divisor, is_case, match_means=params["match_means"])


def _thinned_covariates(group: GroupData, matching: ScoreMatching) -> pd.DataFrame | None:
    """Return a group's covariates as thinning will leave them."""
    covariates = group.covariates
    if covariates is None or not matching.matches_depths:
        return covariates
    total_columns = [str(name) for name, column in covariates.items() if is_total(column, group.reader.depth)]
    return matching.thinned_covariates(covariates, total_columns)


def _compare_scores(
    group: GroupData, is_case: Array, design: Design, matching: ScoreMatching, params: Mapping[str, Any]
) -> Outcome:
    """Match the two conditions of a group, and return the test of their scores."""
    method = from_params(params)
    settings = _settings(group, params)
    source = group.reader.source
    expr = group.expression
    outcome = Outcome(has_outliers=find_outliers(method, expr))
    if matching.totals is not None:
        outcome = outcome._replace(depth_origin=next(iter(source.given.totals), f"the counts of {source.used.name}"))
    if matching.leaves_depths_apart:
        outcome = outcome._replace(depth_ratio=matching.gap.ratio)
    if not matching.matches_means:  # matching would remove the shifts, and leave the absent genes untested
        outcome = outcome._replace(absent=_labels(group, absent_genes(expr.values, is_case[group.cells])))
        if params["match_means"]:
            outcome = outcome._replace(shifted=_labels(group, shifted_genes(expr.values, is_case[group.cells])))

    try:
        log_fold_change: Array | float = np.nan
        if source.has_counts:
            expr = replace(expr, covariates=_thinned_covariates(group, matching))
            # The sizes only compare the genes' means here, so they are the plain weighted sums of all genes
            reader = group.reader.without_columns(np.zeros(0, int))
            measured = reader.measure(group.cells, reader.columns(group.genes), cancel_sway=False)
            expr, log_fold_change = match_values(expr, measured, source.given, matching, design, settings)
        comparison = compare_scores(
            expr,
            design,
            settings,
            group.runner,
            method=method,
            drop_hollow=params["drop_hollow"],
            min_cells=params["min_cells"],
        )
    except Untestable as reason:
        return outcome._replace(reason=str(reason))
    comparison = comparison._replace(
        log_fold_change=log_fold_change, depth_ratio=matching.gap.ratio, depth_matched=matching.matches_depths
    )
    return outcome._replace(result=to_stored(comparison, group.genes, len(group.is_usable)))


def compare_on_network(
    selection: Selection, conditions: Conditions, runner: Runner, *, allow_large: bool, copy: bool
) -> tuple[Selection, dict[str, Outcome]]:
    """Return the tested selection and its outcomes. This test works on the counts wherever those can be had."""
    selection = with_counts(selection)
    params = dict(selection.params)

    # The strata ignore total counts, since the network adjusts for its own size
    columns = [name for name in selection.covariates if not is_total(selection.covariate_table[name], params["depth"])]
    groups = [
        replace(group, strata=make_cell_strata(selection.adata, columns, group.cells)) for group in selection.groups
    ]
    selection, designs = design_groups(replace(selection, groups=tuple(groups)), conditions, skips_mirrors=True)

    costs = []
    for group in selection.kept_groups:
        design = designs[group.name]
        n_anchors, n_genes = count_anchors_and_genes(selection, group)
        n_labellings = _n_labellings(design, params)
        costs.append(network_comparison_cost(design, n_anchors=n_anchors, n_genes=n_genes, n_labellings=n_labellings))
    shares = budget_groups(selection, costs, runner.workers, allow_large, copy)
    refuse_bad_values(selection)

    outcomes = selection.map(
        _compare_networks,
        runner,
        shares=shares,
        sends="tiles",
        is_case=conditions.is_case,
        design=ByGroup(designs),
        params=params,
    )
    return selection, outcomes


def _compare_networks(group: GroupData, is_case: Array, design: Design, params: Mapping[str, Any]) -> Outcome:
    """Return the test of a group's network, which matches the conditions by itself if it has counts to thin."""
    given = group.expression
    network = group.network_in_conditions(is_case)
    outcome = Outcome(depth_origin=network.origin)
    if not group.reader.source.has_counts:
        if params["match_means"]:
            outcome = outcome._replace(shifted=_labels(group, shifted_genes(given.values, is_case[group.cells])))
        gap = depth_gap(network.measured.size, is_case[group.cells], match_depth=params["match_depth"])
        if gap.needs_matching:
            outcome = outcome._replace(depth_ratio=gap.ratio)

    try:
        comparison = compare_networks(
            network,
            np.asarray(given.names),
            design,
            _settings(group, params),
            group.runner,
            match_depth=params["match_depth"],
            match_means=params["match_means"],
            min_detected=params["min_detected"],
        )
    except Untestable as reason:
        return outcome._replace(reason=str(reason))
    return outcome._replace(result=to_stored(comparison, group.genes, len(group.is_usable)))


def _settings(group: GroupData, params: Mapping[str, Any]) -> GroupSettings:
    """Return the settings of one group's permutation test."""
    return GroupSettings(
        group=group.name,
        anchors=group.anchors,
        n_perms=params["n_perms"],
        sparsity=params["sparsity"],
        seed=params["rng"],
    )


def _n_labellings(design: Design, params: Mapping[str, Any]) -> float:
    """Return the most labellings that a group's test goes through, the real one included."""
    return float(min(params["n_perms"] + 1, design.n_labellings()))


def _labels(group: GroupData, genes: Array) -> tuple[str, ...]:
    """Return what the user calls some of a group's genes."""
    return tuple(group.values.labels[group.genes[genes]])


def check_unmatched(outcomes: Mapping[str, Outcome], conditions: Conditions) -> list[Finding]:
    """Return a finding for each group whose conditions still differ in depth, in means, or in the genes detected."""
    case, reference = conditions.names
    ratios = {
        name: f"{outcome.depth_ratio:.2f}" for name, outcome in outcomes.items() if outcome.depth_ratio is not None
    }
    findings = in_groups(
        "unequal_depth",
        ratios,
        "Sequencing depth differs between the conditions, which can look like a change of network. The median of "
        f"{case!r} over that of {reference!r}: {{groups}}. {_KEEP_COUNTS}",
    )
    # A difference in depth shifts the means too, and has the same remedy
    shifted = {name: outcome.shifted for name, outcome in outcomes.items() if outcome.shifted and name not in ratios}
    findings += _on_genes(
        "unequal_means",
        shifted,
        "The means of {count} genes differ between the conditions ({genes}), which can look like a change of their "
        f"edges. {_KEEP_COUNTS}",
    )
    return findings + _on_genes(
        "absent_genes",
        {name: outcome.absent for name, outcome in outcomes.items() if outcome.absent},
        "{count} genes are common in one condition and have no count in the other: {genes}. Their edges will look "
        'changed. If they were not measured there, join the data with `join="inner"`. To leave them out, pass '
        "`match_means=True`.",
    )


def _on_genes(check: str, genes_by_group: Mapping[str, tuple[str, ...]], text: str) -> list[Finding]:
    """Return a finding for each group, from a `text` with fields for the `count` of its genes and for their names."""
    all_genes = list(dict.fromkeys(gene for genes in genes_by_group.values() for gene in genes))
    warning = text.format(count=len(all_genes), genes=listing(all_genes))
    return [
        Finding(name, check, text.format(count=len(genes), genes=listing(genes)), warning)
        for name, genes in genes_by_group.items()
    ]
