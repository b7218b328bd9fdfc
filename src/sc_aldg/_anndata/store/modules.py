"""The stored form of modules and of their tests, and how it is read back.

The modules of a network are stored as a number for each gene and group. Projected and rare ones may overlap, so they
are *listed* in a sparse genes x modules matrix. Both are in `varm`, where they follow the genes through any subsetting.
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
from .keys import COEXPRESSION, PROJECTED, RARE
from .reader import read_record
from .record import Record
from .run import describe_source
from .writer import Draft


class MeasuredModules(NamedTuple):
    """Modules, with what is measured of every kind."""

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

    draft.drop_step("module_cells")
    draft.drop_step("differential_modules")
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


def put_listed_modules(
    draft: Draft, selection: Selection, measured: MeasuredModules, by_group: bool, **summary_columns: Any
) -> None:
    """Add projected or rare modules to the draft. With `by_group` their cell scores are named with their group."""
    modules = measured.modules
    in_groups = selection.names
    obs_keys = _put_cell_scores(draft, measured, by_group)

    # With no network there are no strengths, so only the cohesion says where the modules hold
    n_genes = np.tile([len(module.genes) for module in modules], len(in_groups)).astype(np.int64)
    row_labels = _preservation_labels(modules, obs_keys, in_groups)
    preservation = row_labels.assign(n_genes=n_genes, mean_score=np.nan, z=np.nan)

    ranks = [np.arange(1, len(module.genes) + 1) for module in modules]  # each member's place in its module
    members = sparse_columns([module.genes for module in modules], ranks, draft.adata.n_vars, np.int64)
    draft.record["network"] = describe_source(selection)
    draft.record["modules"] = {
        "groups": in_groups,
        "members_key": draft.put("varm", "members", members),
        "preservation": preservation.join(measured.cohesion),
        "summary": _summary_table(modules).assign(**summary_columns),
    }


def put_gene_evidence(draft: Draft, modules: list[Module], evidence: list[Array]) -> None:
    """Add to listed modules the evidence of each of their genes."""
    matrix = sparse_columns([module.genes for module in modules], evidence, draft.adata.n_vars, np.float32)
    draft.record["modules"]["gene_evidence_key"] = draft.put("varm", "gene_evidence", matrix)


def sparse_columns(rows: list[Array], values: list[Array], n_rows: int, dtype: Any) -> sparse.csr_matrix:
    """Return a matrix with a column for each item of the lists, which has those `values` in those `rows`."""
    starts = np.cumsum([0] + [len(column_rows) for column_rows in rows])
    all_rows = np.concatenate([np.zeros(0, int), *rows])
    all_values = np.concatenate([np.zeros(0), *values]).astype(dtype)
    return sparse.csc_matrix((all_values, all_rows, starts), shape=(n_rows, len(rows))).tocsr()


def read_module_record(adata: AnnData, key: str, check_cells: bool = True) -> Record:
    """Return the record under `key`, and refuse one that has no modules of any kind."""
    record = read_record(adata, key, COEXPRESSION, PROJECTED, RARE, check_cells=check_cells)
    record.step_results("modules", "modules")  # raises if `tl.modules` has not run
    return record


def is_projected(record: Record) -> bool:
    """Return whether the record is from `tl.project_modules`."""
    return bool(record.uns["kind"] == PROJECTED)


def is_rare(record: Record) -> bool:
    """Return whether the record is from `tl.rare_modules`."""
    return bool(record.uns["kind"] == RARE)


def is_listed(record: Record) -> bool:
    """Return whether the record's modules are lists of genes that may overlap, and no partition of a network."""
    return "members_key" in record.uns["modules"]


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
    """Return the modules of these groups, or by default of all."""
    names = searched_groups(record, groups)
    if is_listed(record):
        modules = [module for module in _listed_modules(record) if module.group in names]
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


def modules_in_each_group(record: Record, groups: Any) -> dict[str, list[Module]]:
    """Return the modules to test in each group that has any: a found one in its own, and a projected one in all."""
    group_names = record.group_names(groups)
    if is_projected(record):
        modules = stored_modules(record)
        # Modules of several origins meet in one group, so their names must tell them apart
        titles = module_titles(record, modules)
        modules = [module._replace(name=title) for module, title in zip(modules, titles, strict=True)]
    else:
        modules = stored_modules(record, None if groups is None else group_names)
    modules = [module for module in modules if len(module.genes) > 1]  # genes may have been dropped since
    if not modules:
        remedy = "" if is_listed(record) else " It may take more cells, or `n_top_genes=2000`."
        raise ValueError(f"{record.key!r} has no module to test.{remedy}")

    by_group = {}
    for group in group_names:
        group_modules = [module for module in modules if is_projected(record) or module.group == group]
        if group_modules:
            by_group[group] = group_modules
    return by_group


def stored_gene_evidence(record: Record) -> dict[tuple[str, str], Array]:
    """Return the evidence of each rare module's genes, in their order, by the module's group and name."""
    evidence = sparse.csc_matrix(record.entry("varm", record.uns["modules"]["gene_evidence_key"]))
    by_module = {}
    for column, module in enumerate(_listed_modules(record)):
        by_module[module.group, module.name] = evidence[:, [column]].toarray()[module.genes, 0]
    return by_module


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


def _listed_modules(record: Record) -> list[Module]:
    """Return all listed modules, with their genes in the order in which they were stored."""
    stored = record.uns["modules"]
    ranks = sparse.csc_matrix(record.entry("varm", stored["members_key"]))
    modules = []
    for column, row in zip(range(ranks.shape[1]), stored["summary"].itertuples(), strict=True):
        members = ranks[:, [column]]
        genes = members.indices[np.argsort(members.data)]
        modules.append(Module(row.group, row.module, genes, has_hubs=not is_projected(record)))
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
