"""Follow a stored run's groups through changes to the AnnData: find their cells, and their current names.

Users rename clusters and drop cells after a run. A group is tied to its cells, not to its name, so that its results
can be read under whatever label those cells have at the time.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._typing import Array
from ..select.cells import CellLabels, as_groupby, cells_by_code, read_groups
from .keys import MEMBERSHIP_GROUP, PROJECTED, digest_of_names

FORMER = " (former)"  # follows the name of a group whose label now stands for other cells


def current_cells(adata: AnnData, uns: Mapping[str, Any], membership: Array | None) -> list[Array]:
    """Return, for each row of the groups table, the positions in `obs` of the cells that the group still has."""
    groups = uns["groups"]
    if membership is not None:
        return cells_by_code(membership[:, MEMBERSHIP_GROUP], len(groups))
    labels = current_labels(adata, uns["params"]["groupby"])
    if labels is None:
        all_cells = np.arange(adata.n_obs)
        return [all_cells for _ in range(len(groups))]
    return _cells_from_labels(adata, groups, labels)


def _cells_from_labels(adata: AnnData, groups: pd.DataFrame, labels: CellLabels) -> list[Array]:
    """Return the cells of each row of the groups table from the labels in `obs`, for a run with no membership."""
    cells_by_name = labels.cells_by_name()
    if set(groups["name"]) <= set(cells_by_name):
        return [cells_by_name[name] for name in groups["name"]]

    # Some name is gone, so groups may have been renamed. The digest of a group's cell names still identifies it.
    cells_by_digest = {digest_of_names(adata.obs_names[cells], ordered=True): cells for cells in cells_by_name.values()}
    group_cells = []
    for name, digest in zip(groups["name"], groups["cells"], strict=True):
        if digest in cells_by_digest:
            group_cells.append(cells_by_digest[digest])
        elif name in cells_by_name:
            group_cells.append(cells_by_name[name])
        else:
            group_cells.append(np.zeros(0, int))
    return group_cells


def current_names(adata: AnnData, groupby: Any, stored_names: list[str], group_cells: list[Array]) -> list[str]:
    """Return the current name of each of a run's groups, given the cells that each group still has.

    A renamed group takes its new label. A group that was split, merged or dropped keeps its stored name, with
    " (former)" added if that name has gone to other cells.
    """
    labels = current_labels(adata, groupby)
    if labels is None:
        return stored_names

    exclusive_labels = _exclusive_labels(labels, group_cells)
    names: list[str] = []
    for stored_name, label, cells in zip(stored_names, exclusive_labels, group_cells, strict=True):
        if label is not None:
            names.append(label)
            continue
        name = stored_name
        if name in labels.names and (name in exclusive_labels or share_labelled(labels, name, cells) < 0.5):
            name += FORMER
        while name in names or (name != stored_name and name in stored_names):
            name += FORMER
        names.append(name)
    return names


def share_labelled(labels: CellLabels, name: str, cells: Array) -> float:
    """Return the share of these cells that have the label `name`; 1 if there are no cells."""
    return float(np.mean(labels.codes[cells] == labels.names.index(name))) if len(cells) else 1.0


def _exclusive_labels(labels: CellLabels, group_cells: list[Array]) -> list[str | None]:
    """Return, for each group, the label that all its cells have and no other group's do; None if there is none."""
    codes_by_group = [np.unique(labels.codes[cells]).tolist() for cells in group_cells]
    groups_per_code: Counter[int] = Counter()
    for codes in codes_by_group:
        groups_per_code.update(codes)

    exclusive_labels: list[str | None] = []
    for codes in codes_by_group:
        has_one_label = len(codes) == 1 and codes[0] >= 0
        if has_one_label and groups_per_code[codes[0]] == 1:
            exclusive_labels.append(labels.names[codes[0]])
        else:
            exclusive_labels.append(None)
    return exclusive_labels


def current_labels(adata: AnnData, groupby: Any) -> CellLabels | None:
    """Return the labels in the run's `groupby` column; None if it had none, or if the column cannot be used."""
    if groupby is None:
        return None
    try:
        return read_groups(adata, as_groupby(groupby))
    except (KeyError, ValueError):  # the column is gone, or no longer holds labels
        return None


def rename_groups(uns: Mapping[str, Any], new_name_of: Mapping[str, str]) -> dict[str, Any]:
    """Return a copy of a record in which every table calls the groups by their new names."""
    record = dict(uns)
    record["groups"] = _rename_in_table(uns["groups"], ["name"], new_name_of)

    if "modules" in uns:
        modules = dict(uns["modules"])
        # The column "group" says where a module was found. For projected modules that is no group of this run.
        origin_columns = [] if uns["kind"] == PROJECTED else ["group"]
        modules["groups"] = [new_name_of[str(name)] for name in modules["groups"]]
        modules["preservation"] = _rename_in_table(modules["preservation"], [*origin_columns, "in_group"], new_name_of)
        if "summary" in modules:  # formats 1 and 2 have none
            modules["summary"] = _rename_in_table(modules["summary"], origin_columns, new_name_of)
        record["modules"] = modules

    if "module_cells" in uns:
        called = dict(uns["module_cells"])
        called["modules"] = _rename_in_table(called["modules"], ["group"], new_name_of)
        record["module_cells"] = called

    if "differential_modules" in uns:
        module_tests = dict(uns["differential_modules"])
        for table_name in ("tests", "samples"):
            module_tests[table_name] = _rename_in_table(module_tests[table_name], ["group"], new_name_of)
        record["differential_modules"] = module_tests
    return record


def _rename_in_table(table: pd.DataFrame, group_columns: list[str], new_name_of: Mapping[str, str]) -> pd.DataFrame:
    """Return a copy of a table with new names in its `group_columns`, and plain strings where it has categories."""
    text_columns = [column for column in table if not pd.api.types.is_numeric_dtype(table[column])]
    table = table.astype(dict.fromkeys(text_columns, object))
    renamed_columns = {column: table[column].map(new_name_of).astype(object) for column in group_columns}
    return table.assign(**renamed_columns)
