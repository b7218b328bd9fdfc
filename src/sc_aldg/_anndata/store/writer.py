"""Collect a run's results in a `Draft`, then write them to the AnnData in one step.

An entry of the AnnData is addressed by its *path*, "<slot>/<name>", such as "varp/aldg_B". A record's `written` lists
the paths that it owns, so that a rerun can remove them and other runs can avoid them.
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._typing import Array
from ..checks.findings import Finding
from ..log import Log
from .keys import FORMAT_VERSION, RUN_PART, distinct_names, in_memory, is_record, matrix_column, safe_name
from .portable import record_for_uns

_ABSENT = object()  # the value of an entry that does not exist, or is to be deleted


def matrix_over_var(scores: Array, genes: Array, n_vars: int, anchors: Array | None = None) -> sparse.csr_matrix:
    """Return dense scores as a symmetric sparse matrix over all of `var`, `n_vars` x `n_vars`.

    `genes` are increasing positions in `var`. `scores` is genes x genes, or anchors x genes if `anchors` gives
    positions in `genes`.
    """
    shape = (n_vars, n_vars)
    is_nonzero = scores != 0
    entries_per_row = is_nonzero.sum(axis=1)
    columns = np.broadcast_to(genes.astype(np.int32), scores.shape)[is_nonzero]
    values = scores[is_nonzero]

    if anchors is None:
        # The entries are in CSR order already, so only the start of each row is needed
        row_lengths = np.zeros(n_vars + 1, np.int64)
        row_lengths[genes + 1] = entries_per_row
        return sparse.csr_matrix((values, columns, np.cumsum(row_lengths)), shape=shape)

    # A pair of two anchors is in `scores` both ways. Every other pair needs its mirror image.
    anchor_genes = genes[anchors]
    rows = np.repeat(anchor_genes, entries_per_row)
    needs_mirror = ~np.isin(columns, anchor_genes)
    all_rows = np.concatenate([rows, columns[needs_mirror]])
    all_columns = np.concatenate([columns, rows[needs_mirror]])
    all_values = np.concatenate([values, values[needs_mirror]])
    return sparse.csr_matrix((all_values, (all_rows, all_columns)), shape=shape)


def matrix_from_pairs(values: Array, first: Array, second: Array, n_vars: int) -> sparse.csr_matrix:
    """Return a symmetric `n_vars` x `n_vars` matrix with `values[i]` for the pair `first[i]`, `second[i]`.

    The genes are positions in `var`, and each pair must be listed once.
    """
    one_way = sparse.csr_matrix((values, (first, second)), shape=(n_vars, n_vars))
    return one_way + one_way.T


class Draft:
    """The results that one call will write under a key. Nothing reaches the AnnData before `commit`.

    A record has *parts*: "scores" for the run itself, and one for each later step, such as "significance" or
    "modules". A new run replaces the entries of every part, and a later step only those of its own.

    Attributes
    ----------
    record
        What will be `uns[key]`.
    entries
        Everything else that will be written, by path.
    """

    def __init__(
        self,
        adata: AnnData,
        key: str,
        copy: bool,
        part: str | None = None,
        record: Mapping[str, Any] | None = None,
        layer: str | None = None,
    ) -> None:
        """Start an empty draft, or raise if results cannot be written under `key`.

        With `copy` they will go to a copy of the AnnData. A later step names its `part`, and passes the `record` that
        it adds to. A new run names the `layer` that it reads.
        """
        _check_writable(adata, key, copy)
        self.adata = adata
        self.key = key
        self.copy = copy
        self.part = part or RUN_PART
        self.record: dict[str, Any] = dict(record or {"written": {}})
        self.entries: dict[str, Any] = {}

        old_record = adata.uns.get(key)
        self._replaced_paths = [] if old_record is None else _owned_paths(old_record, part)
        self._taken_paths = paths_of_all_records(adata) - set(self._replaced_paths)
        if f"layers/{layer}" in self._replaced_paths:
            raise ValueError("This run would replace the layer that it reads. Pass another `key_added`.")
        if any(path.startswith("obs/") for path in self._replaced_paths):  # a rerun removes the old cell scores
            self.require_writable_obs()

    def require_writable_obs(self) -> None:
        """Raise if `obs` is lazy, and so cannot take new columns."""
        if not isinstance(self.adata.obs, pd.DataFrame):
            raise ValueError("This writes to `obs`, which is lazy. Load it first: `adata.obs = adata.obs.to_memory()`.")

    def put(self, slot: str, suffix: str | None, value: Any) -> str:
        """Add `value` to a slot such as "varm" as `<key>_<suffix>`, or as `<key>`, and return the name that it got."""
        wanted_name = self._name_for(suffix)
        names = self.put_many(slot, prefix="", values={wanted_name: value})
        return names[wanted_name]

    def put_many(self, slot: str, prefix: str, values: Mapping[str, Any]) -> dict[str, str]:
        """Add each of `values` to a slot as `<prefix><label>`, and return the name that each label got.

        A name is altered if it is not safe in a file, or if a run already uses it.
        """
        labels = list(values)
        names = distinct_names(labels, prefix, taken=self._taken_names(slot))
        for label, name in zip(labels, names, strict=True):
            self.entries[f"{slot}/{name}"] = values[label]
        return dict(zip(labels, names, strict=True))

    def put_matrices(self, matrices: Mapping[str, Any], field: str | None = None) -> None:
        """Add each group's genes x genes matrix to `varp`, and note its name in the groups table.

        `field` says what the matrices hold, such as "pval"; None is for the run's main matrices.
        """
        if self.record["params"]["groupby"] is None:  # the name of the only group is left out of the key
            names = {group: self.put("varp", field, matrix) for group, matrix in matrices.items()}
        else:
            names = self.put_many("varp", f"{self._name_for(field)}_", matrices)
        self.add_group_column(matrix_column(field), names, fill="")

    def put_pairs(self, tables: Mapping[str, pd.DataFrame]) -> None:
        """Add each group's table of pairs, in which `gene_a` and `gene_b` are positions in `var`.

        Each other column becomes a sparse genes x genes matrix, which follows the genes if they are subset or moved.
        """
        fields = next(iter(tables.values())).columns.drop(["gene_a", "gene_b"])
        for field in fields:
            matrices = {}
            for group, table in tables.items():
                values, first, second = (table[column].to_numpy() for column in (field, "gene_a", "gene_b"))
                matrices[group] = matrix_from_pairs(values, first, second, self.adata.n_vars)
            self.put_matrices(matrices, field)

    def put_by_gene(
        self, suffix: str | None, genes: Mapping[str, Array], columns: Mapping[str, Array], fill: Any
    ) -> str:
        """Add a genes x groups table to `varm`, and return the name that it got.

        `columns[group]` holds the values of the genes at positions `genes[group]` in `var`. All other genes and
        groups get `fill`, which also sets the dtype.
        """
        values = self._genes_by_groups(genes, columns, fill)
        column_names = list(self.record["groups"]["column"])
        return self.put("varm", suffix, pd.DataFrame(values, index=self.adata.var_names, columns=column_names))

    def put_scored(self, genes: Mapping[str, Array], scored: Mapping[str, Array]) -> None:
        """Add the table of which genes were scored in each group. The arguments are as in `put_by_gene`."""
        self.record["scored_key"] = self.put_by_gene(None, genes, scored, fill=False)

    def put_checksums(self, genes: Mapping[str, Array], checks: Mapping[str, Array]) -> None:
        """Add the number for each gene and group by which later steps notice that the values have changed."""
        values = self._genes_by_groups(genes, checks, fill=np.float32(0))
        self.record["checks_key"] = self.put("varm", "checks", values)

    def add_group_column(self, column: str, values: Mapping[str, Any], fill: Any) -> None:
        """Add a column to the groups table, from `values` by group name. Groups with no value get `fill`."""
        groups = self.record["groups"]
        column_values = [values.get(name, fill) for name in groups["name"]]
        self.record["groups"] = groups.assign(**{column: column_values})

    def group_row(self, group: str) -> int:
        """Return a group's row in the groups table. Unlike its name, that stays when the user renames the group."""
        return list(self.record["groups"]["name"]).index(group)

    def put_findings(self, findings: Iterable[Finding], part: str | None = None) -> None:
        """Replace what the checks found in this draft's part of the record, or in another `part`."""
        rows = []
        for finding in findings:
            group_row = -1 if finding.group is None else self.group_row(finding.group)
            rows.append((group_row, finding.check, bool(finding.warning), finding.message, finding.label))
        by_part = dict(self.record.get("findings", {}))
        by_part.pop(part or self.part, None)
        if rows:
            by_part[part or self.part] = pd.DataFrame(
                rows, columns=["group_row", "check", "warned", "message", "label"]
            )
        self.record["findings"] = by_part

    def drop_step(self, part: str) -> None:
        """Remove all that a later step stored, since it rests on results that this draft replaces."""
        self._replaced_paths += _owned_paths(self.record, part)
        self.record.pop(part, None)
        self.record["written"] = {name: paths for name, paths in self.record["written"].items() if name != part}
        self.put_findings([], part)

    def commit(self, findings: Iterable[Finding], log: Log) -> AnnData | None:
        """Write the results and what the checks found to the AnnData, or to a copy that is returned.

        After an error or an interrupt, the AnnData holds the results that it had before.
        """
        self.put_findings(findings)
        adata = _copy_in_memory(self.adata) if self.copy else self.adata
        self.record["written"] = {**self.record["written"], self.part: list(self.entries)}
        self.record["format_version"] = FORMAT_VERSION

        changes = dict.fromkeys(self._replaced_paths, _ABSENT)
        changes.update(self.entries)
        changes[f"uns/{self.key}"] = record_for_uns(self.record)
        _write_all_or_nothing(adata, changes)
        log.finish([*self.entries, f"uns/{self.key}"])
        return adata if self.copy else None

    def _name_for(self, suffix: str | None) -> str:
        """Return `<key>_<suffix>`, or the key alone if there is no suffix."""
        return self.key if suffix is None else f"{self.key}_{suffix}"

    def _taken_names(self, slot: str) -> frozenset[str]:
        """Return the names in a slot that belong to results that will stay, or to this draft."""
        paths = self._taken_paths.union(self.entries)
        slot_prefix = f"{slot}/"
        return frozenset(path.removeprefix(slot_prefix) for path in paths if path.startswith(slot_prefix))

    def _genes_by_groups(self, genes: Mapping[str, Array], columns: Mapping[str, Array], fill: Any) -> Array:
        """Return an array of all genes of `var` x all groups. The arguments are as in `put_by_gene`."""
        group_names = self.record["groups"]["name"]
        values = np.full((self.adata.n_vars, len(group_names)), fill)
        for index, name in enumerate(group_names):
            if name in columns:
                values[genes[name], index] = columns[name]
        return values


def _check_writable(adata: AnnData, key: str, copy: bool) -> None:
    """Raise if results cannot be stored under `key`, or would overwrite something that is not ours."""
    if not isinstance(key, str) or safe_name(key) != key:
        raise ValueError(f"{key!r} cannot be a key in a file. Use a short string with no slash.")
    if adata.isbacked and adata.is_view and not copy:
        raise ValueError(
            "A view of a backed AnnData cannot hold results. Pass the whole object with `groups=` or "
            "`genes=`, or pass `copy=True`."
        )
    existing = adata.uns.get(key)
    if existing is not None and not is_record(existing):
        raise ValueError(f"`uns[{key!r}]` holds something else, which would be lost. Pass another `key_added`.")


def _owned_paths(record: Mapping[str, Any], part: str | None = None) -> list[str]:
    """Return the paths of the entries that a record owns: those of one part, or by default of all."""
    paths_by_part = in_memory(record.get("written", {}))
    owned: list[str] = []
    for part_name, paths in paths_by_part.items():
        if part is None or part_name == part:
            owned.extend(str(path) for path in paths)
    return owned


def paths_of_all_records(adata: AnnData) -> set[str]:
    """Return the paths of the entries that any record in `uns` owns."""
    paths: set[str] = set()
    for entry in adata.uns.values():
        if is_record(entry):
            paths.update(_owned_paths(entry))
    return paths


def _copy_in_memory(adata: AnnData) -> AnnData:
    """Return a copy of an AnnData. A backed one is loaded, since it could only be copied to another file."""
    if adata.isbacked:
        return adata.to_memory(copy=True)
    return adata.copy()


def _write_all_or_nothing(adata: AnnData, changes: Mapping[str, Any]) -> None:
    """Set the entry at each path in `changes`, and put the old entries back on any error or interrupt."""
    if adata.is_view:
        adata.uns = dict(adata.uns)  # turns the view into an object of its own, as any write would
    old_entries = {path: _get_entry(adata, path) for path in changes}
    try:
        # pandas warns when many columns are added to `obs` one at a time
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            for path, value in changes.items():
                _set_entry(adata, path, value)
    except BaseException:
        for path, value in old_entries.items():
            _set_entry(adata, path, value)
        raise


def _get_entry(adata: AnnData, path: str) -> Any:
    """Return the entry at a path, or `_ABSENT` if there is none."""
    slot, name = path.split("/", 1)
    return getattr(adata, slot).get(name, _ABSENT)


def _set_entry(adata: AnnData, path: str, value: Any) -> None:
    """Set the entry at a path, or delete it if `value` is `_ABSENT`."""
    slot, name = path.split("/", 1)
    entries = getattr(adata, slot)
    if value is not _ABSENT:
        entries[name] = value
    elif name in entries:
        del entries[name]
