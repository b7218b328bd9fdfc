"""Read pairs of genes as a stored run read them, so that the scores that a plot prints equal the stored ones."""

from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
from anndata import AnnData

from .._aldg.methods.aldg import Aldg
from .._aldg.methods.local import LocalMethod
from .._aldg.methods.registry import from_params
from .._anndata.read.group_data import GroupData
from .._anndata.reopen import draw_groups, stored_groups
from .._anndata.select.cells import Group, as_groupby
from .._anndata.select.genes import as_names, check_tables, find_genes
from .._anndata.select.selection import Selection
from .._anndata.store.fingerprint import has_same_cells
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._counts.expression import Expression
from .._messages import warn
from .._run.seeds import base_seed
from .._typing import Array, GroupBy

GenePair: TypeAlias = tuple[str, str]  # the names of two genes

FEWEST_CELLS = 3  # of a panel

# What a plot's `**settings` may replace
_SETTINGS = ("layer", "use_raw", "adjust_for", "threshold", "bandwidth", "min_expression", "rng")
_PARAMS_WITHOUT_RUN = {"layer": None, "use_raw": False, "adjust_for": None, "codes_are_labels": True}


@dataclass
class GroupValues:
    """One group's values of the genes that a plot draws."""

    group: GroupData
    has_title: bool  # the group's name is worth showing, since the cells were grouped
    position_of_gene: dict[str, int]  # in `var`
    record: Record | None  # the stored run, if it has results for this group under the same settings

    def positions(self, pair: GenePair) -> Array:
        """Return the positions in `var` of the pair's two genes."""
        return np.array([self.position_of_gene[gene] for gene in pair])

    def pair_expression(self, pair: GenePair) -> Expression:
        """Return the values of the pair's two genes alone, in the pair's order."""
        return self.group.expression.subset_genes(np.searchsorted(self.group.genes, self.positions(pair)))


@dataclass
class PairReader:
    """The settings with which a plot reads and scores pairs of genes. `make_pair_reader` works them out."""

    adata: AnnData
    record: Record | None  # the stored run, if there is one
    params: dict[str, Any]  # the run's, with the user's settings in their place
    overridden: frozenset[str]  # the names of the user's settings

    @property
    def method(self) -> LocalMethod:
        """Return the measure that gives each cell a value: the run's own if it does so, and otherwise aLDG."""
        return cast(LocalMethod, from_params(self.params))

    def read(self, pairs: list[GenePair], groupby: GroupBy | None, groups: Any) -> list[GroupValues]:
        """Return the values of the pairs' genes in each of the `groups` of `groupby` (None for all).

        A group with too few cells is left out, with a warning.
        """
        groupby = as_groupby(groupby)
        genes = [gene for pair in pairs for gene in pair]
        positions = find_genes(self.adata, genes, self.params["gene_symbols"])
        selection = self._select(positions, groupby, groups)
        skipped = [group.name for group in selection.groups if group.skipped]
        if skipped:
            warn(f"Too few cells to score in {', '.join(skipped)}, so there is no panel.")

        position_of_gene = dict(zip(genes, positions, strict=True))
        record = None if self.overridden else self._run_grouped_by(groupby)
        group_values = []
        for group in selection:
            is_stored = record is not None and group.name in record.group_names()
            group_values.append(
                GroupValues(group, groupby is not None, position_of_gene, record if is_stored else None)
            )
        return group_values

    def _run_grouped_by(self, groupby: str | list[str] | None) -> Record | None:
        """Return the stored run if it has this `groupby`, and otherwise None."""
        if self.record is not None and self.record.params["groupby"] == groupby:
            return self.record
        return None

    def _select(self, genes: Array, groupby: str | list[str] | None, groups: Any) -> Selection:
        """Return the selection of `genes` (positions in `var`) in the groups, on the run's own cells if possible."""
        params = self.params | {"groupby": groupby}
        group_names = None if groups is None else as_names(groups, "groups")
        run_groups = None
        record = self._run_grouped_by(groupby)
        if record is None:
            # The run's limits on the number of cells were meant for other groups
            params |= {"max_cells": None, "min_cells": FEWEST_CELLS}
        else:
            if group_names is None and groupby is not None:
                group_names = as_names(record.group_names(), "groups")
            if self.overridden.isdisjoint({"adjust_for", "rng"}):  # these two decide the strata and the cells
                run_groups = _intact_groups(record, group_names)

        seeds = None
        if self.record is not None and "rng" not in self.overridden:
            seeds = self.record.seeds
        if run_groups is None:
            run_groups = draw_groups(self.adata, params, group_names)
        return Selection.of(self.adata, params, run_groups, genes, seeds=seeds)


def make_pair_reader(adata: AnnData, key: str | None, gene_symbols: str | None, settings: dict[str, Any]) -> PairReader:
    """Return a reader with the settings of the run under `key`, except where the user's `settings` replace them.

    The defaults stand in for a run if `key` is None, or if it is the default key and nothing is stored there.
    """
    unknown = sorted(set(settings) - set(_SETTINGS))
    if unknown:
        raise TypeError(f"Unexpected argument `{unknown[0]}`. The settings are {', '.join(_SETTINGS)}.")
    check_tables(adata)

    params: dict[str, Any]
    if key is None or (key == "aldg" and key not in adata.uns):
        record = None
        params = _PARAMS_WITHOUT_RUN | {"gene_symbols": gene_symbols}
    else:
        record = read_record(adata, key)
        params = record.params | {"gene_symbols": record.symbols_column(gene_symbols)}

    if not isinstance(from_params(params), LocalMethod):
        params["method"] = Aldg.name
    if names_a_matrix(settings):
        params |= {"layer": None, "use_raw": False}
    params |= settings
    params["min_detected"] = 0  # a pair that is asked for is scored, however rare its genes are
    params["rng"] = base_seed(params.get("rng", 0))
    if params["adjust_for"] is not None:
        params["adjust_for"] = as_names(params["adjust_for"], "adjust_for")
    return PairReader(adata, record, params, overridden=frozenset(settings))


def names_a_matrix(settings: dict[str, Any]) -> bool:
    """Return whether the user's settings say which matrix to read. Either of the two then replaces both of a run's."""
    return "layer" in settings or "use_raw" in settings


def _intact_groups(record: Record, group_names: list[str] | None) -> list[Group] | None:
    """Return the named groups (None for all) with the run's own cells and strata, or None if any has changed."""
    present_names = [record.current_name(name) for name in group_names or record.group_names()]
    if record.membership is None or not set(present_names) <= set(record.group_names()):
        return None
    if not all(has_same_cells(record, name, record.cells[name]) for name in present_names):
        return None
    in_stored_order = [name for name in record.cells if name in present_names]
    return stored_groups(record, in_stored_order)
