"""Read the counts, totals, divisors and covariates with which the test on scores matches two conditions.

The matching itself is in `_differential/matching/scores.py`.
"""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from ..._counts.measured import Measured
from ..._differential.matching.depths import depth_gap
from ..._differential.matching.scores import ScoreMatching, choose_matching
from ..._strata import make_strata
from ..._typing import Array
from ..select.cells import Group, covariate
from ..select.selection import Selection
from .counts import CountsReader, is_total


def read_matchings(reader: CountsReader, selection: Selection, is_case: Array) -> dict[str, ScoreMatching]:
    """Return what is to be matched in each kept group, by name. `is_case` is over all cells of the AnnData."""
    match_depth = selection.params["match_depth"]
    match_means = selection.params["match_means"]
    # The scores depend on the exact transform, and a learnt one is only nearly exact
    coding = reader.source.given.coding
    can_be_remade = coding is None or coding.curve is None
    matchings = {}
    for group, group_reader in zip(selection.kept_groups, reader.for_groups(selection.kept_groups), strict=True):
        group_is_case = is_case[group.cells]
        totals = group_reader.totals(group.cells)
        gap = depth_gap(totals, group_is_case, match_depth=match_depth)
        # The divisor takes a pass over all genes, and only thinning needs it
        needs_divisor = can_be_remade and (gap.needs_matching or match_means)
        divisor = group_reader.divisor(group.cells) if needs_divisor else None
        matchings[group.name] = choose_matching(gap, totals, divisor, group_is_case, match_means=match_means)
    return matchings


def read_chosen_counts(reader: CountsReader, selection: Selection, group: Group) -> Measured:
    """Return a group's counts in its chosen genes, and its cells' sizes.

    The sizes only compare the genes' means here, so they are the plain weighted sums.
    """
    columns = reader.columns(selection, selection.genes_by_group[group.name])
    return reader.measure(group.cells, columns, cancel_sway=False)


def read_thinned_covariates(selection: Selection, group: Group, matching: ScoreMatching) -> pd.DataFrame | None:
    """Return a group's cells x the columns of `adjust_for` as thinning will leave them, or None if there are none."""
    if not selection.covariates:
        return None
    columns = {}
    for name in selection.covariates:
        columns[name] = covariate(selection.adata, name).iloc[group.cells].reset_index(drop=True)
    total_columns = [name for name, column in columns.items() if is_total(column, selection.params["depth"])]
    return matching.thinned_covariates(pd.DataFrame(columns), total_columns)


def with_thinned_strata(selection: Selection, matchings: Mapping[str, ScoreMatching]) -> Selection:
    """Return the selection in which each group whose depths are matched has the strata of its thinned totals."""
    groups = []
    for group in selection.groups:
        covariates = None
        if not group.skipped and matchings[group.name].matches_depths:
            covariates = read_thinned_covariates(selection, group, matchings[group.name])
        if covariates is None:
            groups.append(group)
        else:
            columns = [column for _, column in covariates.items()]
            groups.append(replace(group, strata=make_strata(*columns)))
    return replace(selection, groups=tuple(groups))


def describe_source(reader: CountsReader, matchings: Mapping[str, ScoreMatching]) -> dict[str, str]:
    """Return, for the record, the names of the matrix that was scored and of what told the cells' depths."""
    source = reader.source
    if all(matching.totals is None for matching in matchings.values()):
        depth = "none"
    elif source.given.totals:
        depth = next(iter(source.given.totals))
    else:
        depth = f"the counts of {source.used.name}"
    return {"values": source.given.name, "depth": depth}
