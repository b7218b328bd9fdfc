"""The stored form of modules and of their tests, and how it is read back.

Modules that were found here are stored as a number for each gene and group. Projected modules may overlap, so they are
stored as a sparse genes x modules matrix. Both are in `varm`, where they follow the genes through any subsetting.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._messages import not_found
from ..._modules.module import Module, Partition, list_modules
from ..._typing import Array
from ..select.genes import as_names
from ..select.selection import Selection
from .keys import COEXPRESSION, PROJECTED
from .reader import read_record
from .record import Record
from .run import describe_source
from .writer import Draft


class MeasuredModules(NamedTuple):
    """Modules, with what both `tl.modules` and `tl.project_modules` measure of them."""

    modules: list[Module]
    cell_scores: Array  # modules x all cells
    cohesion: pd.DataFrame  # a row for each group and, inside it, each module


def put_found_modules(
    draft: Draft,
    selection: Selection,
    measured: MeasuredModules,
    *,
    genes: Mapping[str, Array],
    partitions: Mapping[str, Partition],
    preservation: pd.DataFrame,
    params: Mapping[str, Any],
) -> None:
    """Add the results of `tl.modules` to the draft.

    Each searched group has one of the `partitions`, over its `genes`. `preservation` has a row for each group of the
    selection and, inside it, each module.
    """
    obs_keys = _put_cell_scores(draft, measured, by_group=selection.params["groupby"] is not None)
    numbers = {group: partition.number for group, partition in partitions.items()}
    connectivities = {group: partition.connectivity for group, partition in partitions.items()}
    stabilities = {
        group: partition.stability for group, partition in partitions.items() if partition.stability is not None
    }
    row_labels = _preservation_labels(measured.modules, obs_keys, selection.names).astype(object)

    draft.record.pop("differential_modules", None)  # those tests were of the earlier modules
    draft.put_findings([], part="differential_modules")
    draft.record["modules"] = {
        "params": dict(params),
        "groups": list(partitions),
        "module_key": draft.put_by_gene("module", genes, numbers, np.int32(0)),
        "connectivity_key": draft.put_by_gene("connectivity", genes, connectivities, np.float32(0)),
        "preservation": row_labels.join(preservation).join(measured.cohesion),
        "summary": _summary_table(measured.modules),
    }
    if stabilities:
        draft.record["modules"]["stability_key"] = draft.put_by_gene("stability", genes, stabilities, np.nan)


def put_projected_modules(
    draft: Draft, selection: Selection, measured: MeasuredModules, missing: list[list[str]]
) -> None:
    """Add the results of `tl.project_modules` to the draft. `missing` holds each module's unmatched names."""
    modules = measured.modules
    in_groups = selection.names
    origins = {module.group for module in modules}
    obs_keys = _put_cell_scores(draft, measured, by_group=len(origins) > 1)

    # With no network there are no strengths, so only the cohesion says where the modules hold
    n_genes = [len(module.genes) for _ in in_groups for module in modules]
    row_labels = _preservation_labels(modules, obs_keys, in_groups)
    preservation = row_labels.assign(n_genes=n_genes, mean_score=np.nan, z=np.nan)

    draft.record["network"] = describe_source(selection)
    draft.record["modules"] = {
        "groups": in_groups,
        "members_key": draft.put("varm", "members", _member_ranks(modules, draft.adata.n_vars)),
        "preservation": preservation.join(measured.cohesion),
        "summary": _summary_table(modules).assign(missing=[", ".join(names) for names in missing]),
    }


def read_module_record(adata: AnnData, key: str, check_cells: bool = True) -> Record:
    """Return the record under `key`, and refuse one that has neither found nor projected modules."""
    record = read_record(adata, key, COEXPRESSION, PROJECTED, check_cells=check_cells)
    record.step_results("modules", "modules")  # raises if `tl.modules` has not run
    return record


def is_projected(record: Record) -> bool:
    """Return whether the record is from `tl.project_modules`."""
    return bool(record.uns["kind"] == PROJECTED)


def searched_groups(record: Record, groups: Any) -> list[str]:
    """Return the groups whose modules a user asks for, checked; for None, all that were searched.

    For projected modules, these are the groups that they came from.
    """
    stored = record.step_results("modules", "modules")
    if is_projected(record):
        return _origins(stored["summary"], groups)
    searched = [str(group) for group in stored["groups"]]
    if groups is None:
        return searched
    names = record.group_names(groups)
    for name in names:
        if name not in searched:
            raise KeyError(f"Group {name!r} was not searched for modules. Run `sc_aldg.tl.modules` without `groups`.")
    return names


def stored_partition(record: Record, group: str) -> Partition:
    """Return the modules that were found in a group, over all of `var`."""
    stored = record.uns["modules"]
    return Partition(
        number=record.by_gene(stored["module_key"], group),
        connectivity=record.by_gene(stored["connectivity_key"], group),
        stability=record.by_gene(stored["stability_key"], group) if "stability_key" in stored else None,
    )


def stored_modules(record: Record, groups: Any = None) -> list[Module]:
    """Return the found or projected modules of these groups, or by default of all."""
    names = searched_groups(record, groups)
    if is_projected(record):
        modules = [module for module in _projected_modules(record) if module.group in names]
    else:
        genes = np.arange(record.adata.n_vars)
        modules = []
        for name in names:
            modules += list_modules(name, genes, stored_partition(record, name))
    return _with_summary(record, modules)


def module_titles(record: Record, modules: list[Module]) -> list[str]:
    """Return a name for each module that tells it from all the others of the record."""
    if len(searched_groups(record, None)) > 1:
        return [f"{module.group} {module.name}" for module in modules]
    return [module.name for module in modules]


def _put_cell_scores(draft: Draft, measured: MeasuredModules, by_group: bool) -> list[str]:
    """Add a column to `obs` for each module, and return their names. With `by_group` those include its group."""
    columns = {}
    for module, cell_scores in zip(measured.modules, measured.cell_scores, strict=True):
        label = f"{module.group}_{module.name}" if by_group else module.name
        columns[label] = cell_scores
    return list(draft.put_many("obs", f"{draft.key}_", columns).values())


def _preservation_labels(modules: list[Module], obs_keys: list[str], in_groups: list[str]) -> pd.DataFrame:
    """Return the first columns of the table of preservation, which say what module and group each row is about."""
    rows = []
    for in_group in in_groups:
        for module, obs_key in zip(modules, obs_keys, strict=True):
            rows.append((module.group, module.name, obs_key, in_group))
    return pd.DataFrame(rows, columns=["group", "module", "obs_key", "in_group"])


def _summary_table(modules: list[Module]) -> pd.DataFrame:
    """Return what is stored of each module besides its genes."""
    rows = [(module.group, module.name, module.is_trendless, module.foreign_to) for module in modules]
    dtypes = {"group": object, "module": object, "is_trendless": bool, "foreign_to": object}
    return pd.DataFrame(rows, columns=list(dtypes)).astype(dtypes)


def _with_summary(record: Record, modules: list[Module]) -> list[Module]:
    """Return the modules with what `_summary_table` stored of them. Records of older releases have no such table."""
    if "summary" not in record.uns["modules"]:
        return modules
    rows = {(row.group, row.module): row for row in record.uns["modules"]["summary"].itertuples()}
    completed = []
    for module in modules:
        row = rows.get((module.group, module.name))
        if row is None:
            completed.append(module)
        else:
            foreign_to = record.current_name_of.get(row.foreign_to, row.foreign_to)  # that group may have been renamed
            completed.append(module._replace(is_trendless=bool(row.is_trendless), foreign_to=foreign_to))
    return completed


def _member_ranks(modules: list[Module], n_vars: int) -> sparse.csr_matrix:
    """Return genes x modules: each member's place in its module, from 1."""
    n_members = [len(module.genes) for module in modules]
    rows = np.concatenate([module.genes for module in modules])
    columns = np.repeat(np.arange(len(modules)), n_members)
    ranks = np.concatenate([np.arange(1, count + 1) for count in n_members])
    return sparse.csr_matrix((ranks, (rows, columns)), shape=(n_vars, len(modules)))


def _projected_modules(record: Record) -> list[Module]:
    """Return all projected modules, with their genes in the order that `_member_ranks` stored."""
    stored = record.uns["modules"]
    ranks = sparse.csc_matrix(record.entry("varm", stored["members_key"]))
    modules = []
    for column, row in zip(range(ranks.shape[1]), stored["summary"].itertuples(), strict=True):
        members = ranks[:, [column]]
        genes = members.indices[np.argsort(members.data)]
        modules.append(Module(row.group, row.module, genes, has_hubs=False))
    return modules


def _origins(summary: pd.DataFrame, groups: Any) -> list[str]:
    """Return the `groups` that a user asks for, checked against those that projected modules came from."""
    origins = list(dict.fromkeys(str(group) for group in summary["group"]))
    if groups is None:
        return origins
    names = as_names(groups, "group")
    for name in names:
        if name not in origins:
            raise KeyError(not_found("origin of projected modules", name, origins))
    return names


def has_modules(record: Record, group: str) -> bool:
    """Return whether `tl.modules` has searched the group."""
    return "modules" in record.uns and group in list(record.uns["modules"]["groups"])
