"""Which cells form each group, and their covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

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
from .genes import as_names, column_of

UNGROUPED = "all"
DEPTH_COLUMNS = (
    *("total_counts", "n_counts", "ncount_rna", "n_umi", "n_umis", "numi", "umis", "total_umis", "lib_size"),
    "raw_sum",
)


@dataclass(frozen=True)
class Group:
    name: str
    n_cells: int  # before `max_cells`
    cells: Array  # increasing positions in `obs`
    skipped: bool
    strata: Array | None = None
    reason: str = ""  # why it is skipped, if not for its size
    genes: Array | None = None  # increasing positions in `var`, if it has genes of its own


def obs_column(adata: AnnData, name: str) -> pd.Series:
    if not isinstance(name, str):
        raise TypeError(f"Name a column of `obs` with a string, not a {type(name).__name__}.")
    return column_of(adata.obs, "obs", name)


def covariate(adata: AnnData, name: str, codes_are_labels: bool = True) -> pd.Series:
    column = obs_column(adata, name)
    return as_covariate(column) if codes_are_labels and name.lower() not in DEPTH_COLUMNS else column


def read_labels(adata: AnnData, name: str) -> tuple[Array, list[str]]:
    """Each cell's code, -1 where it has no label, and the labels in use, as strings."""
    column = obs_column(adata, name)
    if is_numeric(column):
        values = column[~is_missing(column)].to_numpy(float)
        if (values % 1).any() or len(np.unique(values)) > min(MOST_NUMERIC_LABELS, max(len(values) // 2, 2)):
            raise ValueError(
                f"`obs[{name!r}]` looks continuous, and groups need labels. Bin it with `pd.qcut`, "
                'or convert it with `.astype("category")` if its values are labels.'
            )
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = column.cat.remove_unused_categories().array
    else:
        labels = pd.Categorical(column, natsorted(column.dropna().unique(), key=str))
    names = [str(label) for label in labels.categories]
    if len(set(names)) < len(names):
        raise ValueError(f"`obs[{name!r}]` mixes types that print alike. Convert it with `.astype(str)`.")
    return np.asarray(labels.codes, np.int64), names


def form_groups(
    adata: AnnData, params: Mapping[str, Any], usable: Array | None = None, quiet: bool = False
) -> list[Group]:
    """The groups that a run's `params` ask for, among the `usable` cells."""
    min_cells, max_cells = params["min_cells"], params["max_cells"]
    if min_cells is not None:
        check_sizes(min_cells, max_cells)
    covariates = list(params["adjust_for"] or ())
    usable = np.ones(adata.n_obs, bool) if usable is None else usable
    labelled, notes = _cells_by_label(adata, params["groupby"], params["groups"], covariates, usable)
    formed = []
    for name, cells in labelled.items():
        skipped = len(cells) < (min_cells or 0)
        chosen = subsample(cells, max_cells, params["rng"], name)
        strata = None if skipped else strata_of(adata, covariates, chosen, bool(params["codes_are_labels"]))
        if min_cells is not None and strata is not None:  # without `min_cells` the groups are not final
            check_strata(strata, f"`adjust_for={covariates}`", "Pass fewer or coarser columns.")
        formed.append(Group(name, len(cells), chosen, skipped, strata))

    small = [f"{group.name} ({group.n_cells})" for group in formed if group.skipped]
    if len(small) == len(formed):
        notes.append(f"No group has `min_cells={min_cells}` cells: {listing(small) or 'none has any'}.")
        raise ValueError(" ".join(notes) + " Lower `min_cells`, or merge groups.")
    if small:
        notes.append(f"Skipped, with fewer than `min_cells={min_cells}` cells: {listing(small, 50)}.")
    if thin := [group.name for group in formed if 5 * cells_in_thin_strata(group) > len(group.cells)]:
        notes.append(
            f"In {listing(thin)}, over a fifth of the cells are in strata of under {THIN} cells, which say "
            "little about dependence. Pass fewer or coarser `adjust_for` columns."
        )
    if not quiet:
        for note in notes:
            warn(note)
    return formed


def _cells_by_label(
    adata: AnnData, groupby: str | None, groups: Any, covariates: list[str], usable: Array
) -> tuple[dict[str, Array], list[str]]:
    """Each wanted label's cells, and a note for each reason why some were left out."""
    if groupby is None and groups is not None:
        raise ValueError("`groups` picks labels of `groupby`. Pass `groupby` too.")
    codes, names = (np.zeros(adata.n_obs, int), [UNGROUPED]) if groupby is None else read_labels(adata, groupby)
    wanted = names if groups is None else as_names(groups, "groups")
    for name in wanted:
        if name not in names:
            raise KeyError(not_found("group", name, names))
    notes = []
    if unlabelled := int(((codes < 0) & usable).sum()):
        notes.append(f"{unlabelled} cells have no {groupby!r} label and are left out.")
    usable = usable & np.isin(codes, [names.index(name) for name in wanted])
    for name in covariates:
        if (missing := is_missing(obs_column(adata, name)) & usable).any():
            notes.append(f"{missing.sum()} cells have no value of {name!r} and are left out.")
            usable = usable & ~missing
    by_code = dict(enumerate(members(np.where(usable, codes + 1, 0))[1:]))
    nobody = np.zeros(0, np.int64)
    return {name: by_code.get(code, nobody) for code, name in enumerate(names) if name in wanted}, notes


def check_sizes(min_cells: int, max_cells: int | None) -> None:
    check_count("min_cells", min_cells, 2)
    if max_cells is not None:
        check_count("max_cells", max_cells, min_cells)


def subsample(cells: Array, most: int | None, seed: int, name: str) -> Array:
    if most is None or len(cells) <= most:
        return cells
    return np.sort(generator(seed, f"cells of {name}").choice(cells, most, replace=False))


def strata_of(adata: AnnData, covariates: list[str], cells: Array, codes_are_labels: bool = True) -> Array | None:
    if not covariates or len(cells) < 2:
        return None
    return make_strata(*(covariate(adata, name, codes_are_labels).iloc[cells] for name in covariates))


def cells_in_thin_strata(group: Group) -> int:
    sizes = np.zeros(0, int) if group.strata is None else np.bincount(group.strata)
    return int(sizes[sizes < THIN].sum())
