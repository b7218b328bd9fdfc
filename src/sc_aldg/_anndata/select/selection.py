"""A call's genes, groups and source of values, checked."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from ..._aldg.methods.registry import check_adjustable, from_params, needs_true_zeros
from ..._counts.probe import probed_cells
from ..._run.method import Method
from ..._typing import Array, Labels
from ..read.blocks import read_rows
from .cells import Group, form_groups
from .genes import as_names, check_tables, check_unique, choose_genes, find_genes, source_columns, source_matrix

_DENSITY_GENES = 256


class Stored:
    """A matrix in memory, on disk or in Dask."""

    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix
        # Of the whole object, so that no group's result depends on which others were chosen
        self.probed_cells = probed_cells(matrix.shape[0])

    @cached_property
    def probed_values(self) -> sparse.csr_matrix:
        """Of all its genes."""
        return read_rows(self.matrix, self.probed_cells)


@dataclass(frozen=True, kw_only=True)
class Selection:
    adata: AnnData
    params: Mapping[str, Any]  # as they will be stored
    genes: Array  # increasing positions in `var`; those of any group
    anchors: Array | None  # positions in `genes`
    groups: tuple[Group, ...]
    stored: Stored
    columns: Array  # of the genes, in the stored matrix
    zeros_needed_by: str | None  # an argument that reads 0 as "not expressed"
    seeds: Array | None = None  # of the genes, as a stored run had them
    has_default_genes: bool = False  # the user passed neither `genes` nor `mask_var`

    def __post_init__(self) -> None:
        object.__setattr__(self, "params", MappingProxyType(dict(self.params)))

    @cached_property
    def method(self) -> Method:
        """For a run that scores pairs."""
        return from_params(self.params)

    @property
    def rng(self) -> int:
        return int(self.params["rng"])

    @cached_property
    def names(self) -> Array:
        return np.asarray(self.adata.var_names[self.genes].to_numpy(object))

    @property
    def kept(self) -> list[Group]:
        return [group for group in self.groups if not group.skipped]

    @cached_property
    def cells(self) -> Array:
        """Of all the kept groups, increasing."""
        return np.sort(np.concatenate([group.cells for group in self.kept]))

    @property
    def covariates(self) -> list[str]:
        return list(self.params["adjust_for"] or ())

    def of(self, group: Group) -> "Selection":
        """That group alone, with its own genes."""
        genes = self.genes if group.genes is None else group.genes
        anchors = None if self.anchors is None else np.flatnonzero(np.isin(genes, self.genes[self.anchors]))
        places = np.searchsorted(self.genes, genes)
        seeds = None if self.seeds is None else self.seeds[places]
        return replace(self, groups=(group,), genes=genes, anchors=anchors, columns=self.columns[places], seeds=seeds)

    @cached_property
    def genes_by_group(self) -> dict[str, Array]:
        return {group.name: self.genes if group.genes is None else group.genes for group in self.groups}

    @cached_property
    def probed_genes(self) -> sparse.csc_matrix:
        """Some of the chosen genes in the probed cells."""
        return self.stored.probed_values[:, self.columns[:: len(self.columns) // _DENSITY_GENES + 1]].tocsc()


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
    """`settings` are from `as_params`. Anchors and `extra_genes` join the chosen genes.

    Cells outside `usable` join no group. Without `min_cells` no group is skipped.
    """
    if not isinstance(adata, AnnData):
        raise TypeError(f"Pass an AnnData, not a {type(adata).__name__}. `sc_aldg.stats` takes plain arrays.")
    check_tables(adata)
    if adjust_for is not None:
        check_adjustable(settings["method"], "adjust_for")
    anchored = find_genes(adata, [] if anchors is None else as_names(anchors, "anchors"), gene_symbols, "anchors")
    added = np.concatenate([anchored, find_genes(adata, extra_genes, gene_symbols)])
    chosen = np.union1d(choose_genes(adata, genes, mask_var, gene_symbols), added)
    if len(chosen) < 2:
        raise ValueError(f"A pair needs 2 genes, and {len(chosen)} is chosen. Widen `genes` or `mask_var`.")
    params = dict(settings) | {
        "groupby": groupby,
        "groups": None if groups is None else as_names(groups, "groups"),
        "anchors": None if anchors is None else list(adata.var_names[anchored]),
        "gene_symbols": gene_symbols,
        "layer": layer,
        "use_raw": bool(use_raw),
        "adjust_for": None if adjust_for is None else as_names(adjust_for, "adjust_for"),
        "codes_are_labels": True,  # format 1 binned integer codes like depth
        "min_cells": min_cells,
        "max_cells": max_cells,
    }
    formed = form_groups(adata, params, usable)
    selection = _assemble(adata, params, chosen, None if anchors is None else anchored, formed)
    return replace(selection, has_default_genes=genes is None and mask_var is None)


def with_own_genes(selection: Selection, groups: list[Group]) -> Selection:
    """The selection of these groups, each of which has genes of its own unless it is skipped."""
    genes = np.unique(np.concatenate([group.genes for group in groups if group.genes is not None]))
    anchors = None if selection.anchors is None else selection.genes[selection.anchors]
    return _assemble(selection.adata, {**selection.params, "informative": True}, genes, anchors, groups)


def restore(
    adata: AnnData,
    params: Mapping[str, Any],
    genes: Array,
    groups: Sequence[Group] | Sequence[str] | None,
    *,
    anchors: Array | None = None,
    seeds: Array | None = None,
) -> Selection:
    """The selection of a stored run, for any genes and anchors by position in `var`; `seeds` is over all of `var`.

    Groups that are only named are formed again from the labels.
    """
    formed = [group for group in groups or () if isinstance(group, Group)]
    if not formed:
        params = dict(params, groups=None if params["groupby"] is None or groups is None else list(groups))
        formed = form_groups(adata, params, quiet=True)
    selection = _assemble(adata, params, np.unique(genes), anchors, formed)
    return selection if seeds is None else replace(selection, seeds=seeds[selection.genes])


def _assemble(
    adata: AnnData, params: Mapping[str, Any], genes: Array, anchors: Array | None, groups: list[Group]
) -> Selection:
    check_unique(adata.var_names[genes])
    return Selection(
        adata=adata,
        zeros_needed_by=needs_true_zeros(params),
        params=params,
        genes=genes,
        anchors=None if anchors is None else np.searchsorted(genes, anchors),
        groups=tuple(groups),
        stored=Stored(source_matrix(adata, params["layer"], params["use_raw"])),
        columns=source_columns(adata, genes, params["use_raw"]),
    )
