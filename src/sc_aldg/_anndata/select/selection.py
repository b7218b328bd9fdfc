"""Check a call's arguments, and gather the cells, genes and matrix that they mean into a `Selection`.

`select` does so for a new run, and `restore` for a stored one.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..._aldg.methods.registry import check_adjustable, from_params, setting_needing_zeros
from ..._counts.probe import probed_cells
from ..._run.method import Method
from ..._typing import Array, Labels
from ..read.blocks import read_rows
from .cells import Group, form_groups
from .foreign import ForeignRna
from .genes import as_names, check_tables, check_unique_genes, choose_genes, find_genes
from .matrix import find_columns, find_matrix

_MOST_PROBED_GENES = 256  # enough to estimate the share of values that are not zero


class StoredMatrix:
    """A cells x genes matrix as the user stores it (in memory, on disk or in Dask), with a probe of its values."""

    def __init__(self, matrix: Any) -> None:
        """Choose the cells to probe. Nothing is read until `probed_values` is used."""
        self.matrix = matrix
        # Taken from the whole object, so that no group's result depends on which other groups were chosen
        self.probed_cells = probed_cells(matrix.shape[0])

    @cached_property
    def probed_values(self) -> sparse.csr_matrix:
        """Return the values of the probed cells, probed cells x all genes of the matrix."""
        return read_rows(self.matrix, self.probed_cells)

    def read_through(self, stand_in: Any) -> "StoredMatrix":
        """Return a copy that reads from a stand-in for the matrix. It keeps the probe, which that may not hold."""
        stored = StoredMatrix(stand_in)
        stored.probed_values = self.probed_values
        return stored


@dataclass(frozen=True, kw_only=True)
class Selection:
    """A call's checked cells and genes, its parameters, and the matrix to read the values from."""

    adata: AnnData
    params: Mapping[str, Any]  # as they will be stored in `uns`
    genes: Array  # increasing positions in `var` of the genes that any group uses
    anchors: Array | None  # positions in `genes`; only the pairs that include one are analysed, or with None all
    groups: tuple[Group, ...]  # skipped ones included
    stored: StoredMatrix
    columns: Array  # the column of `stored.matrix` for each of `genes`
    zeros_needed_by: str | None  # the argument, if any, that takes a value of 0 to mean "not expressed"
    seeds: Array | None = None  # the seed that each of `genes` had in a stored run
    has_default_genes: bool = False  # the user passed neither `genes` nor `mask_var`
    foreign: ForeignRna | None = None  # other cells' RNA, if that is removed from any group
    sizes: Array | None = None  # by cell of `obs`: those that a stored run's network had, or NaN

    def __post_init__(self) -> None:
        """Keep a read-only copy of `params`, since the cached properties depend on them."""
        object.__setattr__(self, "params", MappingProxyType(dict(self.params)))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the fields alone, with `params` as a dict, since a read-only mapping cannot be pickled."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        values["params"] = dict(self.params)
        return partial(Selection, **values), ()

    @cached_property
    def method(self) -> Method:
        """Return the measure that scores pairs of genes. Only a run that scores pairs has one."""
        return from_params(self.params)

    @property
    def seed(self) -> int:
        """Return the run's integer seed."""
        return int(self.params["rng"])

    @cached_property
    def gene_names(self) -> Array:
        """Return the entry of `var_names` for each of `genes`."""
        return np.asarray(self.adata.var_names[self.genes].to_numpy(object))

    @property
    def kept_groups(self) -> list[Group]:
        """Return the groups that are not skipped."""
        return [group for group in self.groups if not group.skipped]

    @cached_property
    def cells(self) -> Array:
        """Return the increasing positions in `obs` of the cells of all kept groups."""
        return np.sort(np.concatenate([group.cells for group in self.kept_groups]))

    @property
    def covariates(self) -> list[str]:
        """Return the names of the `obs` columns to adjust for."""
        return list(self.params["adjust_for"] or ())

    @cached_property
    def genes_by_group(self) -> dict[str, Array]:
        """Return the positions in `var` of each group's genes, by the group's name."""
        return {group.name: self._genes_of(group) for group in self.groups}

    @cached_property
    def probed_sample(self) -> sparse.csc_matrix:
        """Return the values of an evenly spaced sample of the chosen genes, probed cells x sampled genes."""
        step = len(self.columns) // _MOST_PROBED_GENES + 1
        return self.stored.probed_values[:, self.columns[::step]].tocsc()

    def removes_foreign_from(self, group: str) -> bool:
        """Return whether other cells' RNA is removed from a group."""
        return self.foreign is not None and self.foreign.covers(group)

    def is_usable(self, group: str) -> Array:
        """Return a mask over `var` of the genes that a group may use: all but those that are left out as foreign."""
        if self.foreign is None or not self.foreign.covers(group):
            return np.ones(self.adata.n_vars, bool)
        return ~self.foreign.is_left_out[group]

    def for_group(self, group: Group) -> "Selection":
        """Return this selection narrowed to one group and that group's genes."""
        genes = self._genes_of(group)
        positions = np.searchsorted(self.genes, genes)
        anchors = None
        if self.anchors is not None:
            is_anchor = np.isin(genes, self.genes[self.anchors])
            anchors = np.flatnonzero(is_anchor)
        seeds = None if self.seeds is None else self.seeds[positions]
        columns = self.columns[positions]
        return replace(self, groups=(group,), genes=genes, anchors=anchors, columns=columns, seeds=seeds)

    def _genes_of(self, group: Group) -> Array:
        """Return the positions in `var` of a group's genes: those chosen for it, or else all of `genes`."""
        return self.genes if group.genes is None else group.genes


def select(
    adata: AnnData,
    settings: Mapping[str, Any],
    *,
    groupby: str | None = None,
    groups: Labels | None = None,
    genes: Iterable[str] | None = None,
    mask_var: str | Array | None = None,
    anchors: Iterable[str] | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    adjust_for: str | Iterable[str] | None = None,
    min_cells: int | None = None,
    max_cells: int | None = None,
    extra_genes: Iterable[str] = (),
    usable: Array | None = None,
) -> Selection:
    """Check the arguments that the public tools share, and return the selection for a new run.

    `settings` are the tool's other parameters, such as the method's from `as_params`; they are stored with these.
    The anchors and `extra_genes` are added to the genes that `genes` or `mask_var` chooses. `usable` is a mask of
    the cells that may join a group. Without `min_cells` no group is skipped.
    """
    if not isinstance(adata, AnnData):
        raise TypeError(f"Pass an AnnData, not a {type(adata).__name__}. `sc_aldg.stats` takes plain arrays.")
    check_tables(adata)
    if adjust_for is not None:
        check_adjustable(settings["method"], "adjust_for")

    anchor_genes = None
    if anchors is not None:
        anchor_genes = find_genes(adata, as_names(anchors, "anchors"), gene_symbols, drop_from="anchors")
    added_genes = find_genes(adata, extra_genes, gene_symbols)
    if anchor_genes is not None:
        added_genes = np.concatenate([anchor_genes, added_genes])
    chosen_genes = np.union1d(choose_genes(adata, genes, mask_var, gene_symbols), added_genes)
    if len(chosen_genes) < 2:
        raise ValueError(f"A pair needs 2 genes, and {len(chosen_genes)} is chosen. Widen `genes` or `mask_var`.")

    params = {
        **settings,
        "groupby": groupby,
        "groups": None if groups is None else as_names(groups, "groups"),
        "anchors": None if anchor_genes is None else list(adata.var_names[anchor_genes]),
        "gene_symbols": gene_symbols,
        "layer": layer,
        "use_raw": bool(use_raw),
        "adjust_for": None if adjust_for is None else as_names(adjust_for, "adjust_for"),
        # Runs of format 1 lack this: they binned integer covariates, such as donor codes, like any other number
        "codes_are_labels": True,
        "min_cells": min_cells,
        "max_cells": max_cells,
    }
    cell_groups = form_groups(adata, params, usable)
    selection = build_selection(adata, params, chosen_genes, anchor_genes, cell_groups)
    return replace(selection, has_default_genes=genes is None and mask_var is None)


def restore(
    adata: AnnData,
    params: Mapping[str, Any],
    genes: Array,
    groups: Sequence[Group] | Sequence[str] | None,
    *,
    anchors: Array | None = None,
    seeds: Array | None = None,
) -> Selection:
    """Return a selection with a stored run's `params`, for genes that need not be the run's.

    `genes` and `anchors` are positions in `var`, and `seeds` has an entry for every gene of `var`. If `groups` holds
    names, or is None for all groups, their cells are found again from the labels in `obs`.
    """
    cell_groups = [group for group in groups or () if isinstance(group, Group)]
    if not cell_groups:
        names = None
        if groups is not None and params["groupby"] is not None:
            names = list(groups)
        params = {**params, "groups": names}
        cell_groups = form_groups(adata, params, quiet=True)
        if names is not None:  # the categories may have been reordered since the run
            by_name = {group.name: group for group in cell_groups}
            cell_groups = [by_name[str(name)] for name in names]

    selection = build_selection(adata, params, np.unique(genes), anchors, cell_groups)
    if seeds is None:
        return selection
    return replace(selection, seeds=seeds[selection.genes])


def build_selection(
    adata: AnnData, params: Mapping[str, Any], genes: Array, anchor_genes: Array | None, groups: list[Group]
) -> Selection:
    """Return the selection of these groups. `genes`, increasing, and `anchor_genes` are positions in `var`."""
    check_unique_genes(adata.var_names[genes])
    return Selection(
        adata=adata,
        zeros_needed_by=setting_needing_zeros(params),
        params=params,
        genes=genes,
        anchors=None if anchor_genes is None else np.searchsorted(genes, anchor_genes),
        groups=tuple(groups),
        stored=StoredMatrix(find_matrix(adata, params["layer"], params["use_raw"])),
        columns=find_columns(adata, genes, params["use_raw"]),
    )
