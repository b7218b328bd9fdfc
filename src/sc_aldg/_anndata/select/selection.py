"""A call's checked groups and genes, and the one way to their cells: `Selection.map`."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._aldg.methods.registry import from_params, setting_needing_zeros
from ..._counts.values import density
from ..._messages import listing
from ..._run.method import Method
from ..._run.runner import INLINE, Runner
from ..._typing import Array
from ..checks.findings import Finding, in_groups, warn_of
from ..cluster.tasks import ByGroup, Result, Sent, run_on_groups
from ..read.batches import with_shared_reads
from ..read.counts import CountsReader
from ..read.group_data import GroupData
from ..read.values import ValuesReader
from .cells import Group, covariate, evenly_spread, left_out_cells, read_groups
from .foreign import ForeignRna
from .genes import check_unique_genes, gene_labels
from .matrix import StoredMatrix

_MOST_PROBED_GENES = 256  # enough to estimate the share of values that are not zero


@dataclass(frozen=True, kw_only=True)
class Selection:
    """A call's groups, genes and parameters, and where their values and counts are. Genes are positions in `var`."""

    adata: AnnData
    params: Mapping[str, Any]  # as they will be stored in `uns`
    groups: tuple[Group, ...]  # skipped ones included
    genes: Array  # increasing; those that any group uses
    stored: StoredMatrix  # the matrix that the user pointed at
    anchor_genes: Array | None = None  # only the pairs that include one are analysed, or with None all
    has_default_genes: bool = False  # the user passed neither `genes` nor `mask_var`
    counts_reader: CountsReader | None = None  # if the tool has asked for them
    foreign: ForeignRna | None = None  # other cells' RNA, if that is removed from any group
    seeds: Array | None = None  # by gene of `var`: those of a stored run
    findings: list[Finding] = field(default_factory=list)  # of the whole call: selections made from this share the list

    def __post_init__(self) -> None:
        """Keep a read-only copy of `params`, since the cached properties depend on them."""
        object.__setattr__(self, "params", MappingProxyType(dict(self.params)))

    @classmethod
    def of(
        cls, adata: AnnData, params: Mapping[str, Any], groups: Iterable[Group], genes: Array, **fields: Any
    ) -> "Selection":
        """Return a selection that reads the matrix that `params` name, or raise if that lacks the `genes`."""
        genes = np.unique(genes)
        check_unique_genes(adata.var_names[genes])
        stored = StoredMatrix(adata, params["layer"], params["use_raw"], genes)
        return cls(adata=adata, params=params, groups=tuple(groups), genes=genes, stored=stored, **fields)

    # The way to the cells

    def map(
        self,
        function: Callable[..., Result],
        runner: Runner = INLINE,
        *,
        shares: Mapping[str, float] | None = None,
        side_by_side: bool = False,
        read_ahead: Sequence[str] = (),
        sends: Sent = "groups",
        **arguments: Any,
    ) -> dict[str, Result]:
        """Return `function(group, **arguments)` for each kept group, by name. `group` is a `GroupData`.

        The function may run on another thread or machine, so it must not warn: it returns what it finds.

        Parameters
        ----------
        shares
            Each group's share of the progress bar; by default that of the cells.
        side_by_side
            Give each group one thread. Otherwise the groups take turns, and `group.runner` has all threads.
        read_ahead
            Forms of a group's data, such as "network", to read while the group before it is worked on.
        sends
            What a cluster's workers get: whole "groups", the "tiles" that the function gives to `group.runner`, or
            "either", which is groups if the workers can read the cells for themselves.
        arguments
            Of one that is a `ByGroup`, each group gets its own item.
        """
        groups = self._group_data()
        if not groups:
            return {}
        if shares is None:
            n_cells = sum(len(group.cells) for group in groups)
            shares = {group.name: len(group.cells) / n_cells for group in groups}
        finished = run_on_groups(
            function,
            groups,
            arguments,
            runner,
            shares=shares,
            side_by_side=side_by_side,
            read_ahead=read_ahead,
            sends=sends,
        )
        results = dict(finished)
        return {group.name: results[group.name] for group in groups}

    def __iter__(self) -> Iterator[GroupData]:
        """Yield each kept group as `map` hands it on, for a plot or a table that reads a few genes in this thread."""
        return with_shared_reads(self._group_data())

    def _group_data(self) -> list[GroupData]:
        """Return the kept groups, with nothing read yet."""
        return [
            GroupData(
                name=group.name,
                cells=group.cells,
                n_cells=group.n_cells,
                genes=self.genes_by_group[group.name],
                anchor_genes=self.anchor_genes,
                strata=group.strata,
                obs=self.covariate_table,
                foreign=self.foreign if self.removes_foreign_from(group.name) else None,
                values=self.values,
                counts_reader=self.counts_reader,
                size=group.size,
            )
            for group in self.kept_groups
        ]

    def report(self, findings: Iterable[Finding]) -> None:
        """Warn of those findings that are new, and keep them to be stored with the results."""
        known = set(self.findings)
        new_findings = [finding for finding in findings if finding not in known]
        self.findings.extend(new_findings)
        warn_of(new_findings)

    def report_left_out(self, is_left_out: Array, cause: str) -> None:
        """Report the cells in a mask over `obs` that could join no group. `cause` follows the words "cells have"."""
        if is_left_out.any():
            labels = read_groups(self.adata, self.params["groupby"])
            findings = left_out_cells(labels, is_left_out, cause)
            self.report(finding for finding in findings if finding.group in (None, *self.genes_by_group))

    # What was selected

    @cached_property
    def method(self) -> Method:
        """Return the measure that scores pairs of genes. A run that scores none has the default."""
        return from_params(self.params)

    @property
    def seed(self) -> int:
        """Return the run's integer seed."""
        return int(self.params["rng"])

    @property
    def kept_groups(self) -> list[Group]:
        """Return the groups that are not skipped."""
        return [group for group in self.groups if not group.skipped]

    @property
    def names(self) -> list[str]:
        """Return the names of the kept groups."""
        return [group.name for group in self.kept_groups]

    @cached_property
    def cells(self) -> Array:
        """Return the increasing positions in `obs` of the cells of all kept groups."""
        return np.sort(np.concatenate([group.cells for group in self.kept_groups]))

    @cached_property
    def cells_by_label(self) -> dict[str, Array]:
        """Return all cells under each label of `groupby`, whether they are analysed or not."""
        return read_groups(self.adata, self.params["groupby"]).cells_by_name()

    @cached_property
    def genes_by_group(self) -> dict[str, Array]:
        """Return each group's genes, by its name: those chosen for it, or else all of `genes`."""
        return {group.name: self.genes if group.genes is None else group.genes for group in self.groups}

    @property
    def covariates(self) -> list[str]:
        """Return the names of the `obs` columns to adjust for."""
        return list(self.params["adjust_for"] or ())

    @cached_property
    def covariate_table(self) -> pd.DataFrame:
        """Return all cells of `obs` x the columns to adjust for."""
        codes_are_labels = bool(self.params["codes_are_labels"])
        columns = {name: covariate(self.adata, name, codes_are_labels).array for name in self.covariates}
        return pd.DataFrame(columns, index=pd.RangeIndex(self.adata.n_obs))

    @cached_property
    def values(self) -> ValuesReader:
        """Return the reader of the given values."""
        return ValuesReader(
            matrix=self.stored.matrix,
            density=density(self.probed_sample(self.genes)),
            column_of_gene=self.stored.column_of_gene,
            names=self.adata.var_names.to_numpy(object),
            seeds=self.seeds,
            labels=gene_labels(self.adata, self.params["gene_symbols"]),
            zeros_needed_by="`expressed=True`" if self.params.get("expressed") else setting_needing_zeros(self.params),
        )

    @property
    def reader(self) -> CountsReader:
        """Return `counts_reader`, for a tool that cannot do without them."""
        assert self.counts_reader is not None, "the selection was opened without counts"
        return self.counts_reader

    def probed_sample(self, genes: Array) -> sparse.csc_matrix:
        """Return the values of the probed cells x an evenly spaced sample of these genes."""
        step = len(genes) // _MOST_PROBED_GENES + 1
        return self.stored.probed_values[:, self.stored.column_of_gene[genes[::step]]].tocsc()

    def name_orders(self) -> ByGroup:
        """Return for each kept group the positions among its cells that sort them by name."""
        names = self.adata.obs_names.to_numpy(object)
        return ByGroup({group.name: np.argsort(names[group.cells], kind="stable") for group in self.kept_groups})

    def removes_foreign_from(self, group: str) -> bool:
        """Return whether other cells' RNA is removed from a group."""
        return self.foreign is not None and self.foreign.covers(group)

    def where(self, word: str, groups: Iterable[str]) -> str:
        """Return words for a message, such as " of 'A', 'B'", or nothing if the cells were not grouped."""
        return "" if self.params["groupby"] is None else f" {word} {listing(groups)}"

    # Other selections from this one

    def with_params(self, **params: Any) -> "Selection":
        """Return the selection with these further parameters."""
        return replace(self, params={**self.params, **params})

    def keeping_counts(self) -> "Selection":
        """Return the selection with a reader that keeps the counts that one step reads for the next, while they fit."""
        if self.counts_reader is None:
            return self
        return replace(self, counts_reader=replace(self.counts_reader, kept={}))

    def only(self, names: Iterable[str]) -> "Selection":
        """Return the selection of just these groups."""
        wanted = set(names)
        return replace(self, groups=tuple(group for group in self.groups if group.name in wanted))

    def with_cells(self, cells_by_group: Mapping[str, Array]) -> "Selection":
        """Return the selection of the named groups with some of their cells, as in `GroupData.with_cells`."""
        groups = []
        for group in self.only(cells_by_group).groups:
            cells = cells_by_group[group.name]
            is_whole = len(cells) == len(group.cells)
            groups.append(group if is_whole else replace(group, cells=cells, strata=None, size=None))
        return replace(self, groups=tuple(groups))

    def with_sizes(self, sizes: Mapping[str, Array]) -> "Selection":
        """Return the selection in which the named groups' cells have these sizes, so that none are fitted again."""
        return replace(self, groups=tuple(replace(group, size=sizes.get(group.name)) for group in self.groups))

    def cells_that_fit(self, most: int | None = None) -> "Selection":
        """Return the selection with as many of each group's cells as memory holds with all genes, and up to `most`."""
        cells_by_group = {}
        for group in self.kept_groups:
            cells = group.cells if most is None else evenly_spread(group.cells, most)
            cells_by_group[group.name] = cells[:: self.reader.source.sampling_step(len(cells))]
        return self.with_cells(cells_by_group)

    def of_cells(self, cells_by_name: Mapping[str, Array]) -> "Selection":
        """Return a selection of any named sets of cells in place of the groups, with nothing to adjust for."""
        groups = tuple(Group(name, len(cells), cells, skipped=False) for name, cells in cells_by_name.items())
        return replace(self.with_params(adjust_for=None), groups=groups, foreign=None)

    def with_genes(self, genes_by_group: Mapping[str, Array], reason: str = "") -> "Selection":
        """Return the selection in which the named groups have these increasing genes, and the others keep theirs.

        A group that is left with no pair of genes is skipped, for this `reason`.
        """
        groups = []
        too_few = []
        for group in self.groups:
            if not group.skipped:
                group = replace(group, genes=genes_by_group.get(group.name, self.genes_by_group[group.name]))
            if not group.skipped and group.genes is not None and len(group.genes) < 2:
                group = replace(group, skipped=True, reason=reason)
                too_few.append(group.name)
            groups.append(group)
        if all(group.skipped for group in groups):
            raise ValueError(f"No group has a network to find: in each, {reason}. Merge groups, or name the genes.")
        self.report(in_groups("skipped", too_few, f"Skipped {{groups}}: {reason}."))

        genes = np.unique(np.concatenate([group.genes for group in groups if group.genes is not None]))
        if np.isin(genes, self.genes).all():
            return replace(self, groups=tuple(groups), genes=genes)
        stored = Selection.of(self.adata, self.params, groups, genes).stored  # which checks the new genes
        return replace(self, groups=tuple(groups), genes=genes, stored=stored)
