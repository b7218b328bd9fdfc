"""One group of cells, as a tool's function gets it. It knows no AnnData, so it can be sent to a cluster's worker."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from ..._counts.expression import Expression
from ..._counts.measured import Measured, with_known_size
from ..._network.group import NetworkGroup
from ..._run.runner import INLINE, Runner
from ..._typing import Array
from ..select.cells import is_total
from ..select.foreign import ForeignRna
from .counts import CountsReader
from .values import ValuesReader

Read = TypeVar("Read")


class _read_once(Generic[Read]):
    """Like `functools.cached_property`, which under Python 3.11 lets only one thread at a time read any group."""

    def __init__(self, read: Callable[[Any], Read]) -> None:
        self._read = read

    def __get__(self, group: Any, owner: type) -> Read:
        group.__dict__[self._read.__name__] = result = self._read(group)
        return result


@dataclass(frozen=True, kw_only=True)
class GroupData:
    """A group's cells, genes and covariates. Its three forms of the data are read when they are first asked for:

    - `expression`: the values of its genes as the user gave them, which are scored;
    - `network`: the counts of its genes, with each cell's size and all that is adjusted for;
    - `all_genes`: the same for every column of the matrix.

    If other cells' RNA is removed from the group, the last two allow for that by themselves.
    """

    name: str
    cells: Array  # increasing positions in `obs`
    n_cells: int  # that the group had before some were drawn from them
    genes: Array  # increasing positions in `var`
    anchor_genes: Array | None  # positions in `var`
    strata: Array | None  # by cell
    obs: pd.DataFrame  # all cells of the object x the columns of `adjust_for`
    foreign: ForeignRna | None  # None unless it is removed from this group
    values: ValuesReader
    counts_reader: CountsReader | None  # None unless the tool has asked for counts
    runner: Runner = INLINE  # for the group's own jobs, with its part of the progress bar
    size: Array | None = None  # by cell, from a stored run. With it, `network` is fit for modules and not for edges.
    measured: Measured | None = None  # the counts of `genes` and the sizes, if an earlier step of the call has them

    @property
    def anchors(self) -> Array | None:
        """Return the positions in `genes` of the anchors, one of which is in every pair; None to take all pairs."""
        return None if self.anchor_genes is None else np.flatnonzero(np.isin(self.genes, self.anchor_genes))

    @property
    def is_usable(self) -> Array:
        """Return a mask over `var` of the genes that the group may use: all but those left out as foreign."""
        if self.foreign is None:
            return np.ones(len(self.values.names), bool)
        return ~self.foreign.is_left_out[self.name]

    @property
    def covariates(self) -> pd.DataFrame | None:
        """Return the group's cells x the columns of `adjust_for`, or None if there are none."""
        return self.obs.iloc[self.cells].reset_index(drop=True) if self.obs.shape[1] else None

    @property
    def all_covariates(self) -> pd.DataFrame | None:
        """Return `covariates`, and with them the cells' shares of other cells' RNA if that is removed."""
        if self.foreign is None:
            return self.covariates
        shares = pd.DataFrame(self.foreign.covariates(self.name, self.cells), index=range(len(self.cells)))
        return shares if self.covariates is None else self.covariates.join(shares)

    @property
    def covariates_beside_size(self) -> pd.DataFrame:
        """Return `all_covariates` but for total counts. The size stands for depth, and a total follows biology too."""
        covariates = self.all_covariates
        if covariates is None:
            return pd.DataFrame(index=range(len(self.cells)))
        return covariates[[name for name in covariates if not is_total(covariates[name], self.reader.depth)]]

    @property
    def reader(self) -> CountsReader:
        """Return the reader of the counts, set to leave the group's foreign genes out of the cells' sizes."""
        assert self.counts_reader is not None, "the selection was opened without counts"
        if self.foreign is None:
            return self.counts_reader
        return self.counts_reader.without_columns(self.counts_reader.columns(self.foreign.foreign_genes(self.name)))

    @_read_once
    def expression(self) -> Expression:
        """Return the given values of the group's genes."""
        values = self.values.read(self.cells, self.genes)
        seeds = None if self.values.seeds is None else self.values.seeds[self.genes]
        return Expression(values, self.values.names[self.genes], self.strata, self.covariates, seeds)

    @_read_once
    def network(self) -> NetworkGroup:
        """Return the counts of the group's genes, as the network sees them."""
        return self._as_network(self.measured or self._measure(self.reader.columns(self.genes)))

    @_read_once
    def all_genes(self) -> NetworkGroup:
        """Return the counts in every column of the matrix, of as many evenly spread cells as memory holds."""
        sample = self.with_cells(self.cells[:: self.reader.source.sampling_step(len(self.cells))])
        return sample._as_network(sample._measure(np.arange(len(self.reader.source.used.is_rna))))

    def network_in_conditions(self, is_case: Array) -> NetworkGroup:
        """Return `network` with sizes that compare between two conditions. `is_case` is over all cells of `obs`."""
        columns = self.reader.columns(self.genes)
        return self._as_network(self.reader.measure(self.cells, columns, self.all_covariates, is_case[self.cells]))

    def with_cells(self, cells: Array) -> "GroupData":
        """Return the group with just some of its cells, which get sizes of their own and no strata."""
        if len(cells) == len(self.cells):
            return self
        return replace(self, cells=cells, strata=None, size=None, measured=None)

    def narrowed_to(self, genes: Array) -> "GroupData":
        """Return the group with genes that were chosen from `all_genes`. What that has read is not read again."""
        columns = self.reader.columns(genes)
        in_all_genes = self.all_genes.measured
        if in_all_genes.values.shape[0] == len(self.cells):
            measured = in_all_genes.subset_genes(columns)
        else:
            measured = self.reader.measure(self.cells, columns, self.all_covariates, sample=in_all_genes.values.tocsr())
        return replace(self, genes=genes, measured=measured)

    def _measure(self, columns: Array) -> Measured:
        """Return the counts in these columns of the matrix, and the cells' sizes."""
        if self.size is not None and self.reader.source.has_counts:
            return with_known_size(self.reader.counts_in(self.cells, columns), self.size)
        return self.reader.measure(self.cells, columns, self.all_covariates)

    def _as_network(self, measured: Measured) -> NetworkGroup:
        """Return measured counts together with what they are adjusted for."""
        covariates = self.all_covariates if measured.size is None else self.covariates_beside_size
        return NetworkGroup.from_measured(measured, covariates, may_adjust=self.reader.depth is not None)
