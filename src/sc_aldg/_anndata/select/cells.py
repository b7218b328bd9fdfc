"""Split the cells into groups by a column of `obs`, and each group into strata by its covariates."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

from ..._messages import check_count, listing, not_found
from ..._run.seeds import generator
from ..._strata import (
    MOST_NUMERIC_LABELS,
    THIN,
    UNGROUPED,
    as_covariate,
    check_strata,
    is_missing,
    is_numeric,
    make_strata,
    members,
)
from ..._typing import Array
from ..checks.findings import Finding, in_groups
from .genes import as_names, read_column

# The usual names, in lower case, of the `obs` column that holds each cell's total count
DEPTH_COLUMNS = (
    "total_counts",
    "n_counts",
    "ncount_rna",
    "n_umi",
    "n_umis",
    "numi",
    "umis",
    "total_umis",
    "lib_size",
    "raw_sum",
)


@dataclass(frozen=True)
class Group:
    """The cells of one label of `groupby`, as a run uses them."""

    name: str
    n_cells: int  # how many it had before `max_cells` was applied
    cells: Array  # increasing positions in `obs`
    skipped: bool  # a skipped group is listed in the results, but not analysed
    strata: Array | None = None  # the stratum of each of `cells`; None without covariates
    reason: str = ""  # why it is skipped, unless that is for having too few cells
    genes: Array | None = None  # increasing positions in `var`; None if it takes all the genes of the selection
    size: Array | None = None  # of each of `cells`, if a stored run has estimated that


class CellLabels(NamedTuple):
    """A column of labels, as a code for each cell and a name for each code."""

    codes: Array  # positions in `names`; -1 for a cell with no label
    names: list[str]

    def cells_by_name(self) -> dict[str, Array]:
        """Return the increasing positions in `obs` of the cells that have each label."""
        return dict(zip(self.names, cells_by_code(self.codes, len(self.names)), strict=True))


def obs_column(adata: AnnData, name: str) -> pd.Series:
    """Return a column of `obs` in memory, or raise an error that suggests the closest names."""
    if not isinstance(name, str):
        raise TypeError(f"Name a column of `obs` with a string, not a {type(name).__name__}.")
    return read_column(adata.obs, "obs", name)


def covariate(adata: AnnData, name: str, codes_are_labels: bool = True) -> pd.Series:
    """Return a column of `obs` as a covariate to adjust for.

    With `codes_are_labels`, whole numbers with few distinct values, such as donor codes, become categories.
    A column of total counts always stays numeric.
    """
    column = obs_column(adata, name)
    if codes_are_labels and name.lower() not in DEPTH_COLUMNS:
        return as_covariate(column)
    return column


def is_total(column: pd.Series, depth: str | None) -> bool:
    """Return whether a column of `obs` holds the cells' total counts, by its name or by the argument `depth`."""
    return is_numeric(column) and (str(column.name).lower() in DEPTH_COLUMNS or column.name == depth)


def as_groupby(groupby: Any) -> str | list[str] | None:
    """Return the argument `groupby` as it is stored: None, the name of one column, or a list of several."""
    if groupby is None or isinstance(groupby, str):
        return groupby
    is_list = isinstance(groupby, Iterable) and not isinstance(groupby, pd.Series | pd.Categorical)
    columns = list(groupby) if is_list else [groupby]
    if not all(isinstance(column, str) for column in columns):
        raise TypeError(
            f"`groupby` takes a string or a list of strings that name columns of `obs`, not {groupby!r:.60}."
        )
    columns = as_names(columns, "groupby")
    return columns[0] if len(columns) == 1 else columns


def read_groups(adata: AnnData, groupby: str | list[str] | None) -> CellLabels:
    """Return each cell's group. With several columns that is a combination of labels, named like "B cells_donor1"."""
    if groupby is None:
        return CellLabels(np.zeros(adata.n_obs, np.int64), [UNGROUPED])
    if isinstance(groupby, str):
        return read_labels(adata, groupby)

    columns = [read_labels(adata, name) for name in groupby]
    codes_by_column = np.column_stack([column.codes for column in columns])  # cells x columns
    is_labelled = (codes_by_column >= 0).all(axis=1)
    combinations, combination_of_cell = np.unique(codes_by_column[is_labelled], axis=0, return_inverse=True)
    codes = np.full(adata.n_obs, -1)
    codes[is_labelled] = combination_of_cell.ravel()

    names = []
    for combination in combinations:
        names.append("_".join(column.names[code] for column, code in zip(columns, combination, strict=True)))
    repeated = pd.Index(names)[pd.Index(names).duplicated()]
    if len(repeated):
        raise ValueError(f"Two groups of `groupby={groupby}` would be called {listing(repeated)}. Rename a label.")
    return CellLabels(codes, names)


def read_labels(adata: AnnData, name: str) -> CellLabels:
    """Return each cell's code in a column of `obs`, and the labels that occur in it, as strings.

    The labels are in the order of the column's categories, or in natural order if it has none.
    """
    column = obs_column(adata, name)
    if looks_continuous(column):
        raise ValueError(
            f"`obs[{name!r}]` looks continuous, and groups need labels. Bin it with `pd.qcut`, "
            'or convert it with `.astype("category")` if its values are labels.'
        )

    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.remove_unused_categories().array
    else:
        categories = natsorted(column.dropna().unique(), key=str)
        labels = pd.Categorical(column, categories)

    names = [str(label) for label in labels.categories]
    if len(set(names)) < len(names):
        raise ValueError(f"`obs[{name!r}]` mixes types that print alike. Convert it with `.astype(str)`.")
    return CellLabels(np.asarray(labels.codes, np.int64), names)


def find_label(given: Any, labels: list[str], column: str) -> str:
    """Return the one of a `column`'s `labels` that the user means, or raise an error that suggests the closest."""
    # One missing value turns a column of codes into floats, and the user still calls them 0 and 1
    for spelling in (str(given), f"{given}.0"):
        if spelling in labels:
            return spelling
    raise KeyError(not_found(f"label of {column!r}", given, labels))


def looks_continuous(column: pd.Series) -> bool:
    """Return whether a column holds fractions, or too many distinct numbers to be labels."""
    if not is_numeric(column):
        return False
    values = column[~is_missing(column)].to_numpy(float)
    if (values % 1).any():
        return True
    # Labels have two cells each on average, though two labels are always allowed
    most_labels = min(MOST_NUMERIC_LABELS, max(len(values) // 2, 2))
    return len(np.unique(values)) > most_labels


def form_groups(
    adata: AnnData, params: Mapping[str, Any], usable: Array | None = None
) -> tuple[list[Group], list[Finding]]:
    """Return the groups that a run's `params` ask for, and findings on the cells and groups that are left out.

    Groups that are too small are marked as skipped. `usable` is a mask of the cells that may join a group.
    """
    min_cells = params["min_cells"]
    if min_cells is not None:
        check_sizes(min_cells, params["max_cells"])
    if usable is None:
        usable = np.ones(adata.n_obs, bool)

    cells_by_label, findings = _cells_by_label(adata, params, usable)
    groups = [_form_group(adata, params, name, cells) for name, cells in cells_by_label.items()]

    small_groups = {group.name: group.n_cells for group in groups if group.skipped}
    if len(small_groups) == len(groups):
        causes = list(dict.fromkeys(finding.warning for finding in findings))
        sizes = listing(f"{name} ({n_cells})" for name, n_cells in small_groups.items())
        causes.append(f"No group has `min_cells={min_cells}` cells: {sizes or 'none has any'}.")
        raise ValueError(" ".join(causes) + " Lower `min_cells`, or merge groups.")
    findings += in_groups(
        "skipped", small_groups, f"Skipped, with fewer than `min_cells={min_cells}` cells: {{groups}}."
    )
    findings += in_groups(
        "thin_strata",
        [group.name for group in groups if _has_many_thin_strata(group)],
        f"In {{groups}}, over a fifth of the cells are in strata of under {THIN} cells, which say little about "
        "dependence. Pass fewer or coarser `adjust_for` columns.",
    )
    return groups, findings


def _cells_by_label(adata: AnnData, params: Mapping[str, Any], usable: Array) -> tuple[dict[str, Array], list[Finding]]:
    """Return the positions in `obs` of each requested label's cells, and findings on the cells that were left out.

    A `usable` cell is left out if it has no label, or no value of some covariate.
    """
    groupby = params["groupby"]
    if groupby is None and params["groups"] is not None:
        raise ValueError("`groups` picks labels of `groupby`. Pass `groupby` too.")
    labels = read_groups(adata, groupby)
    requested_codes = _requested_codes(labels.names, params["groups"])
    findings = left_out_cells(labels, usable & (labels.codes < 0), f"no {groupby!r} label")

    is_used = usable & np.isin(labels.codes, requested_codes)
    for name in params["adjust_for"] or ():
        lacks_value = is_used & is_missing(obs_column(adata, name))
        findings += left_out_cells(labels, lacks_value, f"no value of {name!r}")
        is_used = is_used & ~lacks_value

    cells = cells_by_code(np.where(is_used, labels.codes, -1), len(labels.names))
    return {labels.names[code]: cells[code] for code in requested_codes}, findings


def left_out_cells(labels: CellLabels, is_left_out: Array, cause: str) -> list[Finding]:
    """Return a finding for each group with cells in the mask `is_left_out`. `cause` follows the words "cells have"."""
    warning = f"{is_left_out.sum()} cells have {cause} and are left out."
    findings = []
    for code, n_cells in zip(*np.unique(labels.codes[is_left_out], return_counts=True), strict=True):
        group = labels.names[code] if code >= 0 else None
        findings.append(Finding(group, "left_out", f"{n_cells} cells have {cause} and are left out.", warning))
    return findings


def _requested_codes(labels: list[str], groups: Any) -> list[int]:
    """Return the increasing positions in `labels` of those that `groups` names; all if it is None."""
    if groups is None:
        return list(range(len(labels)))
    names = as_names(groups, "groups")
    for name in names:
        if name not in labels:
            raise KeyError(not_found("group", name, labels))
    return sorted(labels.index(name) for name in names)


def cells_by_code(codes: Array, n_codes: int) -> list[Array]:
    """Return the increasing positions of the cells with each code from 0 to `n_codes - 1`. Code -1 is left out."""
    # `members` counts from 0 and stops at the largest code that occurs
    cells = members(codes + 1)[1:]
    while len(cells) < n_codes:
        cells.append(np.zeros(0, np.int64))
    return cells[:n_codes]


def _form_group(adata: AnnData, params: Mapping[str, Any], name: str, cells: Array) -> Group:
    """Return the group of one label's `cells`: at most `max_cells` of them, in strata unless it is skipped."""
    min_cells = params["min_cells"]
    used_cells = subsample(cells, params["max_cells"], params["rng"], name)
    if min_cells is not None and len(cells) < min_cells:
        return Group(name=name, n_cells=len(cells), cells=used_cells, skipped=True)

    covariates = list(params["adjust_for"] or ())
    strata = make_cell_strata(adata, covariates, used_cells, codes_are_labels=bool(params["codes_are_labels"]))
    # A caller that passes no `min_cells` goes on to change the groups, so their strata are not final
    if min_cells is not None and strata is not None:
        check_strata(strata, f"`adjust_for={covariates}`", "Pass fewer or coarser columns.")
    return Group(name=name, n_cells=len(cells), cells=used_cells, skipped=False, strata=strata)


def check_sizes(min_cells: int, max_cells: int | None) -> None:
    """Raise unless the limits on a group's size are whole numbers with 2 <= `min_cells` <= `max_cells`."""
    check_count("min_cells", min_cells, least=2)
    if max_cells is not None:
        check_count("max_cells", max_cells, least=min_cells)


def subsample(cells: Array, most: int | None, seed: int, name: str) -> Array:
    """Return `most` of the increasing positions `cells`, drawn at random, or all of them if there are no more.

    The draw is seeded by `name` too, so that a group gets the same cells whichever other groups are in the run.
    """
    if most is None or len(cells) <= most:
        return cells
    rng = generator(seed, f"cells of {name}")
    return np.sort(rng.choice(cells, most, replace=False))


def evenly_spread(cells: Array, most: int) -> Array:
    """Return up to `most` of the cells, at even steps."""
    return cells[:: math.ceil(len(cells) / most)]


def make_cell_strata(
    adata: AnnData, covariates: list[str], cells: Array, codes_are_labels: bool = True
) -> Array | None:
    """Return the stratum of each of `cells` by the `obs` columns `covariates`; None if there is nothing to split."""
    if not covariates or len(cells) < 2:
        return None
    columns = [covariate(adata, name, codes_are_labels).iloc[cells] for name in covariates]
    return make_strata(*columns)


def count_cells_in_thin_strata(group: Group) -> int:
    """Return how many of a group's cells are in strata of fewer than `THIN` cells."""
    if group.strata is None:
        return 0
    cells_per_stratum = np.bincount(group.strata)
    return int(cells_per_stratum[cells_per_stratum < THIN].sum())


def _has_many_thin_strata(group: Group) -> bool:
    """Return whether over a fifth of a group's cells are in thin strata."""
    return count_cells_in_thin_strata(group) > len(group.cells) / 5
