"""Read a pair of genes as a stored run would, so that what is printed equals what is stored."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from anndata import AnnData

from .._aldg.methods.aldg import Aldg
from .._aldg.methods.local import LocalMethod
from .._aldg.methods.registry import from_params
from .._anndata.read.values import read_groups
from .._anndata.reopen import stored_groups
from .._anndata.select.cells import Group
from .._anndata.select.genes import as_names, check_tables, find_genes
from .._anndata.select.selection import Selection, restore
from .._anndata.store.edges import STRENGTH, has_network
from .._anndata.store.keys import fingerprint
from .._anndata.store.reader import Record, read
from .._counts.expression import Expression
from .._messages import warn
from .._network.discovery import SHAPES
from .._run.seeds import base_seed

SETTINGS = ("layer", "use_raw", "adjust_for", "threshold", "bandwidth", "min_expression", "rng")

_DEFAULTS = {"layer": None, "use_raw": False, "adjust_for": None, "codes_are_labels": True}


@dataclass
class PairReader:
    adata: AnnData
    record: Record | None
    params: dict[str, Any]
    overridden: frozenset[str]

    @classmethod
    def open(cls, adata: AnnData, key: str | None, gene_symbols: str | None, settings: dict[str, Any]) -> "PairReader":
        """The settings are those of the run under `key`; with no run under the default key, the defaults."""
        if unknown := sorted(set(settings) - set(SETTINGS)):
            raise TypeError(f"Unexpected argument `{unknown[0]}`. The settings are {', '.join(SETTINGS)}.")
        check_tables(adata)
        record = read(adata, key) if key is not None and (key != "aldg" or key in adata.uns) else None
        params = dict(record.params if record else _DEFAULTS)
        params["gene_symbols"] = record.symbols(gene_symbols) if record else gene_symbols
        if not isinstance(from_params(params), LocalMethod):
            params["method"] = Aldg.name
        if "layer" in settings or "use_raw" in settings:
            params |= {"layer": None, "use_raw": False}
        params |= settings | {"min_detected": 0}  # a pair that is asked for is scored
        params["rng"] = base_seed(params.get("rng", 0))
        if params["adjust_for"] is not None:
            params["adjust_for"] = as_names(params["adjust_for"], "adjust_for")
        return cls(adata, record, params, frozenset(settings))

    @property
    def method(self) -> LocalMethod:
        return cast(LocalMethod, from_params(self.params))

    def groups(self, pairs: list[tuple[str, str]], groupby: str | None, names: Any) -> list["GroupData"]:
        """The cells of each group that is large enough, with the pairs' genes."""
        as_stored = self.record is not None and groupby == self.record.params["groupby"]
        if names is None and as_stored and groupby is not None:
            names = self.record.group_names()  # type: ignore[union-attr]
        params = self.params | {"groupby": groupby} | ({} if as_stored else {"max_cells": None, "min_cells": 3})
        genes = find_genes(self.adata, [gene for pair in pairs for gene in pair], self.params["gene_symbols"])
        named = None if names is None else as_names(names, "groups")
        seeds = self.record.seeds if self.record and "rng" not in self.overridden else None
        stored = self._stored_groups(named) if as_stored else None
        selection = restore(self.adata, params, genes, stored or named, seeds=seeds)
        if skipped := [group.name for group in selection.groups if group.skipped]:
            warn(f"Too few cells to score in {', '.join(skipped)}, so there is no panel.")
        record = self.record if as_stored and not self.overridden else None
        position = dict(zip((gene for pair in pairs for gene in pair), genes, strict=True))
        return [GroupData(group, expr, selection, position, record) for group, expr in read_groups(selection)]

    def _stored_groups(self, names: list[str] | None) -> list[Group] | None:
        """The run's own cells and strata, if they are all still here and no setting changes them."""
        record = self.record
        if record is None or self.overridden & {"adjust_for", "rng"}:
            return None
        names = [
            name if name in record.cells else record.former_names.get(name, name)
            for name in names or record.group_names()
        ]
        if not set(names) <= set(record.group_names()):
            return None
        digests = (fingerprint(self.adata.obs_names[record.cells[name]], ordered=True) for name in names)
        intact = list(digests) == list(record.groups.loc[names, "cells"])
        return stored_groups(record, [name for name in record.cells if name in names]) if intact else None


@dataclass
class GroupData:
    group: Group
    expr: Expression
    selection: Selection
    position: dict[str, int]  # in `var`
    record: Record | None  # a run on these cells with these settings
    note: str = ""  # printed where there is no such run

    def pair(self, pair: tuple[str, str]) -> Expression:
        return self.expr.of_genes(np.searchsorted(self.selection.genes, [self.position[gene] for gene in pair]))

    def edge(self, pair: tuple[str, str]) -> str:
        """What the stored network says of a pair, if there is one for these cells."""
        record, name = self.record, self.group.name
        if record is None or not has_network(record) or name not in record.group_names():
            return self.note
        a, b = (self.position[gene] for gene in pair)
        if not record.tested(name, np.array([a, b]))[0, 1]:
            return ""
        code = record.matrix(name, "edge_shape")[a, b]
        if not code:
            return "no edge"
        strength, adjusted = (record.matrix(name, field)[a, b] for field in (STRENGTH, "edge_pval_adj"))
        pval = f"{adjusted:.1g}" if adjusted >= 1e-300 else "< 1e-300"  # floats end there
        return f"{SHAPES[code - 1]}\nstrength {strength:.2f}\nadj. p {pval}"

    def check_against_stored(self, pair: tuple[str, str], method: str, score: float) -> None:
        record = self.record
        if record is None or record.params["method"] != method or self.group.name not in record.group_names():
            return
        stored = record.block(self.group.name, np.array([self.position[gene] for gene in pair]))[0, 1]
        if abs(stored - score) > 1e-6 * max(abs(score), 1):
            warn(
                f"{pair[0]}-{pair[1]} scores {score:.3f} in the cells drawn but {stored:.3f} in {record.key!r}: the "
                "cells or values have changed. Run `sc_aldg.tl.coexpression` again."
            )
