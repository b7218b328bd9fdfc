"""Split the cells into groups by a column of `obs`, and each group into strata by its covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import natsorted

from ..._messages import check_count, listing, not_found, warn
from ..._run.seeds import generator
from ..._strata import (
    MOST_NUMERIC_LABELS,
    THIN,
    as_covariate,
    check_strata,
    is_missing,
    is_numeric,
    make_strata,
    members,
)
from ..._typing import Array
from .genes import as_names, read_column

UNGROUPED = "all"  # the name of the only group when there is no `groupby`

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


class CellLabels(NamedTuple):
    """A column of labels, as a code for each cell and a name for each code."""

    codes: Array  # positions in `names`; -1 for a cell with no label
    names: list[str]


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


def read_labels(adata: AnnData, name: str) -> CellLabels:
    """Return each cell's code in a column of `obs`, and the labels that occur in it, as strings.

    The labels are in the order of the column's categories, or in natural order if it has none.
    """
    column = obs_column(adata, name)
    if _looks_continuous(column):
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


def _looks_continuous(column: pd.Series) -> bool:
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
    adata: AnnData, params: Mapping[str, Any], usable: Array | None = None, quiet: bool = False
) -> list[Group]:
    """Return the groups that a run's `params` ask for, with those that are too small marked as skipped.

    `usable` is a mask of the cells that may join a group; by default all may. Unless `quiet`, the user is warned of
    cells that are left out, of skipped groups and of thin strata.
    """
    min_cells = params["min_cells"]
    if min_cells is not None:
        check_sizes(min_cells, params["max_cells"])
    if usable is None:
        usable = np.ones(adata.n_obs, bool)

    cells_by_label, notes = _cells_by_label(adata, params, usable)
    groups = [_form_group(adata, params, name, cells) for name, cells in cells_by_label.items()]

    small_groups = [f"{group.name} ({group.n_cells})" for group in groups if group.skipped]
    if len(small_groups) == len(groups):
        notes.append(f"No group has `min_cells={min_cells}` cells: {listing(small_groups) or 'none has any'}.")
        raise ValueError(" ".join(notes) + " Lower `min_cells`, or merge groups.")
    if small_groups:
        notes.append(f"Skipped, with fewer than `min_cells={min_cells}` cells: {listing(small_groups, most=50)}.")

    thin_groups = [group.name for group in groups if _has_many_thin_strata(group)]
    if thin_groups:
        notes.append(
            f"In {listing(thin_groups)}, over a fifth of the cells are in strata of under {THIN} cells, which say "
            "little about dependence. Pass fewer or coarser `adjust_for` columns."
        )

    if not quiet:
        for note in notes:
            warn(note)
    return groups


def _cells_by_label(adata: AnnData, params: Mapping[str, Any], usable: Array) -> tuple[dict[str, Array], list[str]]:
    """Return the positions in `obs` of each requested label's cells, and notes on the cells that were left out.

    A `usable` cell is left out if it has no label, or no value of some covariate.
    """
    groupby = params["groupby"]
    if groupby is not None:
        labels = read_labels(adata, groupby)
    elif params["groups"] is None:
        labels = CellLabels(np.zeros(adata.n_obs, int), [UNGROUPED])
    else:
        raise ValueError("`groups` picks labels of `groupby`. Pass `groupby` too.")
    requested_codes = _requested_codes(labels.names, params["groups"])

    notes = []
    n_unlabelled = int((usable & (labels.codes < 0)).sum())
    if n_unlabelled:
        notes.append(f"{n_unlabelled} cells have no {groupby!r} label and are left out.")

    is_used = usable & np.isin(labels.codes, requested_codes)
    for name in params["adjust_for"] or ():
        lacks_value = is_used & is_missing(obs_column(adata, name))
        if lacks_value.any():
            notes.append(f"{lacks_value.sum()} cells have no value of {name!r} and are left out.")
            is_used = is_used & ~lacks_value

    cells = cells_by_code(np.where(is_used, labels.codes, -1), len(labels.names))
    return {labels.names[code]: cells[code] for code in requested_codes}, notes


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
    return cells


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
