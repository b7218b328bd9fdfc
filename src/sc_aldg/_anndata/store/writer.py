"""Collect a run's results, then write them in one step."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._run.seeds import gene_seeds
from ..._typing import Array
from ..select.cells import cells_in_thin_strata
from ..select.selection import Selection
from .keys import FORMAT_VERSION, SCORES, distinct_names, fingerprint, is_record, loaded, plain, safe_name
from .portable import for_uns

_ABSENT = object()


def output_of(adata: AnnData, copy: bool) -> AnnData:
    """The object that receives a run's results."""
    if not copy:
        return adata
    return adata.to_memory(copy=True) if adata.isbacked else adata.copy()


def over_var(scores: Array, genes: Array, n_vars: int, anchors: Array | None = None) -> sparse.csr_matrix:
    """Spread genes x genes, or anchors x genes, scores into a symmetric matrix over all of `var`."""
    held = scores != 0
    columns = np.broadcast_to(genes.astype(np.int32), held.shape)[held]
    if anchors is None:
        per_row = np.zeros(n_vars + 1, np.int64)
        per_row[genes + 1] = held.sum(axis=1)
        return sparse.csr_matrix((scores[held], columns, np.cumsum(per_row)), shape=(n_vars, n_vars))
    rows, values = np.repeat(genes[anchors], held.sum(axis=1)), scores[held]
    mirrored = ~np.isin(columns, genes[anchors])
    places = np.concatenate([rows, columns[mirrored]]), np.concatenate([columns, rows[mirrored]])
    return sparse.csr_matrix((np.concatenate([values, values[mirrored]]), places), shape=(n_vars, n_vars))


def of_pairs(values: Array, first: Array, second: Array, n_vars: int) -> sparse.csr_matrix:
    """A symmetric matrix over all of `var`, from the values of distinct pairs of positions in it."""
    one_side = sparse.csr_matrix((values, (first, second)), shape=(n_vars, n_vars))
    return one_side + one_side.T


class Draft:
    """What one `tl` call will write under a key.

    A record's `written` maps each part to its "slot/name" entries. A new record replaces every
    part; a later part, such as significance or modules, replaces only its own.
    """

    def __init__(
        self, adata: AnnData, key: str, copy: bool, part: str | None = None, record: Mapping[str, Any] | None = None
    ) -> None:
        """A later `part` adds to the `record` that was read."""
        if not isinstance(key, str) or safe_name(key) != key:
            raise ValueError(f"{key!r} cannot be a key in a file. Use a short string with no slash.")
        if adata.isbacked and adata.is_view and not copy:
            raise ValueError(
                "A view of a backed AnnData cannot hold results. Pass the whole object with `groups=` or "
                "`genes=`, or pass `copy=True`."
            )
        old = adata.uns.get(key)
        if old is not None and not is_record(old):
            raise ValueError(f"`uns[{key!r}]` holds something else, which would be lost. Pass another `key_added`.")
        self.adata, self.key, self.part = adata, key, part or "scores"
        self.record: dict[str, Any] = dict(record or {"written": {}})
        self.entries: dict[str, Any] = {}
        self._stale = [] if old is None else _written(old, part)
        owned = [name for entry in adata.uns.values() if is_record(entry) for name in _written(entry)]
        self._taken = set(owned) - set(self._stale)

    def describe(self, kind: str, selection: Selection, **params: Any) -> None:
        """Start the record of a new run."""
        if f"layers/{selection.params['layer']}" in self._stale:
            raise ValueError("This run would replace the layer that it reads. Pass another `key_added`.")
        groups, cell_names = selection.groups, self.adata.obs_names
        names = [group.name for group in groups]
        table = {
            "name": np.array(names, object),
            "column": np.array(distinct_names(names), object),
            "n_cells": [group.n_cells for group in groups],
            "n_used": [0 if group.skipped else len(group.cells) for group in groups],
            "skipped": [group.skipped for group in groups],
            "n_strata": [1 if group.strata is None else int(group.strata.max()) + 1 for group in groups],
            "n_in_thin_strata": [cells_in_thin_strata(group) for group in groups],
            "cells": np.array([fingerprint(cell_names[group.cells], ordered=True) for group in groups], object),
        }
        if any(group.reason for group in groups):
            table["reason"] = np.array([group.reason for group in groups], object)
        self.record |= {
            "kind": kind,
            "params": {name: plain(value) for name, value in {**selection.params, **params}.items()},
            "groups": pd.DataFrame(table),
            "cells": fingerprint(cell_names, ordered=False),
            "n_vars": self.adata.n_vars,
        }
        self._put_identities(selection)

    def _put_identities(self, selection: Selection) -> None:
        """What later steps need to know of each cell and gene, in arrays that follow them through any renaming."""
        cells = np.full((self.adata.n_obs, 2), -1, np.int32)
        for number, group in enumerate(selection.groups):
            cells[group.cells, 0] = number
            cells[group.cells, 1] = 0 if group.strata is None else group.strata
        self.record["membership_key"] = self.put("obsm", "membership", cells)
        genes = np.zeros((self.adata.n_vars, 2), np.uint64)
        genes[:, 0] = gene_seeds(selection.rng, self.adata.var_names)
        if selection.anchors is not None:
            genes[selection.genes[selection.anchors], 1] = 1
        self.record["seeds_key"] = self.put("varm", "seeds", genes)

    def put_checks(self, genes: Mapping[str, Array], checks: Mapping[str, Array]) -> None:
        self.record["checks_key"] = self.put("varm", "checks", self._by_gene(genes, checks, np.float32(0)))

    def require_writable_obs(self) -> None:
        if not isinstance(self.adata.obs, pd.DataFrame):
            raise ValueError("This writes to `obs`, which is lazy. Load it first: `adata.obs = adata.obs.to_memory()`.")

    def put(self, slot: str, suffix: str | None, value: Any) -> str:
        """Add `<key>_<suffix>` to a slot, and return the name it got."""
        return self.put_many(slot, self.key if suffix is None else f"{self.key}_{suffix}", {"": value})[""]

    def put_many(self, slot: str, prefix: str, values: Mapping[str, Any]) -> dict[str, str]:
        """Add `<prefix><label>` for each label, and return the names they got."""
        held = (name.split("/", 1) for name in (*self._taken, *self.entries))
        taken = frozenset(name for owner, name in held if owner == slot)
        names = dict(zip(values, distinct_names(list(values), prefix, taken), strict=True))
        self.entries |= {f"{slot}/{names[label]}": value for label, value in values.items()}
        return names

    def put_matrices(self, matrices: Mapping[str, Any], field: str | None = None) -> None:
        """Add a genes x genes matrix for each group, and name it in the groups table."""
        stem = self.key if field is None else f"{self.key}_{field}"
        if self.record["params"]["groupby"] is None:
            names = {group: self.put("varp", field, matrix) for group, matrix in matrices.items()}
        else:
            names = self.put_many("varp", f"{stem}_", matrices)
        self.annotate(SCORES if field is None else f"{field}_key", names, "")

    def put_by_gene(
        self, suffix: str | None, genes: Mapping[str, Array], columns: Mapping[str, Array], fill: Any
    ) -> str:
        """Add a `varm` table with a column for each group, at its `genes`; other genes and groups get `fill`."""
        names = list(self.record["groups"]["column"])
        return self.put("varm", suffix, pd.DataFrame(self._by_gene(genes, columns, fill), self.adata.var_names, names))

    def _by_gene(self, genes: Mapping[str, Array], columns: Mapping[str, Array], fill: Any) -> Array:
        groups = self.record["groups"]["name"]
        table = np.full((self.adata.n_vars, len(groups)), fill)
        for index, name in enumerate(groups):
            if name in columns:
                table[genes[name], index] = columns[name]
        return table

    def put_scored(self, genes: Mapping[str, Array], scored: Mapping[str, Array]) -> None:
        self.record["scored_key"] = self.put_by_gene(None, genes, scored, False)

    def annotate(self, column: str, values: Mapping[str, Any], fill: Any) -> None:
        """Add a column to the groups table."""
        groups = self.record["groups"]
        self.record["groups"] = groups.assign(**{column: [values.get(name, fill) for name in groups["name"]]})

    def commit(self, copy: bool) -> AnnData | None:
        """Write everything, or on any error or interrupt nothing."""
        adata = output_of(self.adata, copy)
        self.record["written"] = {**self.record["written"], self.part: list(self.entries)}
        self.record["format_version"] = FORMAT_VERSION
        changes = dict.fromkeys(self._stale, _ABSENT) | self.entries | {f"uns/{self.key}": for_uns(self.record)}
        if adata.is_view:
            adata.uns = dict(adata.uns)  # makes it an object of its own, as any write would
        before = {name: _get(adata, name) for name in changes}
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):  # of many columns
                for name, value in changes.items():
                    _set(adata, name, value)
        except BaseException:
            for name, value in before.items():
                _set(adata, name, value)
            raise
        return adata if copy else None


def _written(record: Mapping[str, Any], part: str | None = None) -> list[str]:
    parts = loaded(record.get("written", {}))
    return [str(name) for owner, names in parts.items() if part in (None, owner) for name in names]


def _get(adata: AnnData, entry: str) -> Any:
    slot, name = entry.split("/", 1)
    return getattr(adata, slot).get(name, _ABSENT)


def _set(adata: AnnData, entry: str, value: Any) -> None:
    slot, name = entry.split("/", 1)
    holder = getattr(adata, slot)
    if value is not _ABSENT:
        holder[name] = value
    elif name in holder:
        del holder[name]
