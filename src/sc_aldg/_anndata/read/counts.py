"""Read each group's counts in all genes, a block at a time, and hand them to `_counts` as plain arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._counts.measured import GroupCells, Measured, measure_group, with_known_size
from ..._counts.probe import Rows
from ..._counts.source import Source
from ..._counts.values import row_sums, stack_cells
from ..._network.group import NetworkGroup
from ..._strata import is_numeric
from ..._typing import Array
from ..select.cells import DEPTH_COLUMNS, Group
from ..select.matrix import find_columns
from ..select.selection import Selection
from .blocks import HeldRows, is_csr_in_memory, read_rows
from .values import covariates_with_shares, groups_per_read


@dataclass(frozen=True)
class CountsReader:
    """Reads the two matrices of a `Source`. `cells` are always increasing positions in `obs`.

    The *given* matrix is the one that the user pointed at. The *used* matrix is the one that the counts are read from:
    the given one, or another that holds its counts.
    """

    source: Source
    depth: str | None  # the call's argument
    used_matrix: Any  # in memory, on disk or in Dask
    given_matrix: Any

    def reads_ahead(self, groups: list[Group]) -> bool:
        """Return whether `in_batches` would hold any of these groups."""
        if is_csr_in_memory(self.used_matrix):
            return False
        return len(groups_per_read(groups, self.source.entries_per_cell)) < len(groups)

    def in_batches(self, groups: list[Group]) -> Iterator[tuple[list[Group], "CountsReader"]]:
        """Yield the groups a few at a time, with a reader for them.

        Each read may go through a whole file, so the reader of several small groups holds their cells in memory.
        """
        for together in groups_per_read(groups, self.source.entries_per_cell):
            if self.reads_ahead(together):
                yield together, self._holding(np.unique(np.concatenate([group.cells for group in together])))
            else:
                yield together, self

    def for_groups(self, groups: list[Group]) -> Iterator["CountsReader"]:
        """Yield for each group the reader of its batch."""
        for together, reader in self.in_batches(groups):
            for _ in together:
                yield reader

    def columns(self, selection: Selection, genes: Array) -> Array:
        """Return where some of the selection's genes, given as positions in `var`, stand in the used matrix."""
        return np.asarray(self.source.used.columns[np.searchsorted(selection.genes, genes)])

    def columns_of_var(self, selection: Selection, genes: Array) -> Array:
        """Return where any genes of `var`, whether the selection has them or not, stand in the used matrix."""
        return find_columns(selection.adata, genes, use_raw=self.source.used.name == "raw")

    def without_columns(self, foreign_columns: Array) -> "CountsReader":
        """Return a reader that leaves these columns of the used matrix out of the cells' sizes."""
        return replace(self, source=replace(self.source, foreign_columns=foreign_columns))

    def for_own_rna(self, selection: Selection, group: Group) -> "CountsReader":
        """Return a reader that leaves the group's foreign genes out of the cells' sizes, if the selection has any."""
        if selection.foreign is None or not selection.foreign.covers(group.name):
            return self
        return self.without_columns(self.columns_of_var(selection, selection.foreign.foreign_genes(group.name)))

    def measure(
        self,
        cells: Array,
        columns: Array,
        covariates: pd.DataFrame | None = None,
        is_case: Array | None = None,
        cancel_sway: bool = True,
    ) -> Measured:
        """Return the counts of these cells in these columns, and the cells' sizes.

        `covariates` has a row, and `is_case` an item, for each of `cells`.
        """
        divisor = self.divisor(cells) if self.source.needs_divisor else None
        step = self.source.sampling_step(len(cells))  # every `step`-th cell fits in memory with all its genes
        sample = self._counts(cells[::step])
        blocks = [sample] if step == 1 else self._count_blocks(cells)
        group_cells = GroupCells(cells, covariates, is_case, divisor)
        return measure_group(self.source, group_cells, columns, sample, blocks, cancel_sway)

    def divisor(self, cells: Array) -> Array | None:
        """Return what each cell's counts were divided by to make the given values, or None if that cannot be told."""
        given_rows = (self._given_rows(block) for block in self.source.split(cells))
        return self.source.divisor(given_rows, self._count_blocks(cells))

    def totals(self, cells: Array) -> Array | None:
        """Return each cell's count in all genes, dropped ones included as far as that can be told."""
        total = self.source.total(cells).values
        if total is not None or not self.source.has_counts:
            return total
        sums = np.concatenate([row_sums(block) for block in self._count_blocks(cells)])
        return self.source.estimate_totals(sums, self.divisor(cells))

    def pooled_counts(self, cells: Array) -> Array:
        """Return `Source.pool` of cells that fit in memory together."""
        return self.source.pool(self._counts(cells))

    def counts_in(self, cells: Array, columns: Array) -> sparse.csc_matrix:
        """Return the counts of these cells in these columns."""
        return stack_cells([block[:, columns] for block in self._count_blocks(cells)]).tocsc()

    def rates(self, cells: Array) -> Array:
        """Return each chosen gene's share of the RNA in these cells, or in as many of them as memory holds."""
        return self.source.rates(self._counts(cells[:: self.source.sampling_step(len(cells))]))

    def _counts(self, cells: Array) -> sparse.csr_matrix:
        """Return these cells x all genes: counts, or values where there are no counts."""
        return self.source.counts(self._used_rows(cells))

    def _count_blocks(self, cells: Array) -> Iterator[sparse.csr_matrix]:
        """Yield `_counts` of these cells, in blocks that fit in memory. Each is read only when its turn comes."""
        for block in self.source.split(cells):
            yield self._counts(block)

    def _holding(self, cells: Array) -> "CountsReader":
        """Return a reader that has these cells of the used matrix in memory."""
        held = HeldRows.read(self.used_matrix, cells)
        if self.given_matrix is self.used_matrix:
            return replace(self, used_matrix=held, given_matrix=held)
        return replace(self, used_matrix=held)

    def _used_rows(self, cells: Array) -> Rows:
        """Return these cells of the used matrix, as they are stored."""
        return Rows(cells, read_rows(self.used_matrix, cells))

    def _given_rows(self, cells: Array) -> Rows:
        """Return these cells of the given matrix, as they are stored."""
        return Rows(cells, read_rows(self.given_matrix, cells))


def read_networks(reader: CountsReader, selection: Selection, is_case: Array | None = None) -> Iterator[NetworkGroup]:
    """Yield each kept group as the network sees it. `is_case` marks one condition among all cells of the AnnData."""
    groups = selection.kept_groups
    for group, group_reader in zip(groups, reader.for_groups(groups), strict=True):
        yield read_network(group_reader, selection, group, is_case)


def read_network(
    reader: CountsReader, selection: Selection, group: Group, is_case: Array | None = None, all_genes: bool = False
) -> NetworkGroup:
    """Return one group as the network sees it: its chosen genes, or with `all_genes` every column of the matrix.

    If the selection has the cells' `sizes`, those are used, and the result is fit for modules alone.
    """
    if all_genes:
        columns = np.arange(len(reader.source.used.is_rna))
    else:
        columns = reader.columns(selection, selection.genes_by_group[group.name])
    covariates = covariates_with_shares(selection, group)
    reader = reader.for_own_rna(selection, group)
    size = None if selection.sizes is None else selection.sizes[group.cells]
    if size is not None and np.isfinite(size).all() and reader.source.has_counts:
        measured = with_known_size(reader.counts_in(group.cells, columns), size)
    else:
        measured = reader.measure(group.cells, columns, covariates, None if is_case is None else is_case[group.cells])
    if covariates is not None and measured.size is not None:
        # The size stands for depth. Adjusting for a total as well would bring back whatever moves that total.
        covariates = covariates[[name for name in covariates if not is_total(covariates[name], reader.depth)]]
    return NetworkGroup.from_measured(measured, covariates, may_adjust=reader.depth is not None)


def cells_that_fit(reader: CountsReader, group: Group) -> Group:
    """Return the group with as many of its cells, evenly spread, as memory holds with all their genes."""
    return replace(group, cells=group.cells[:: reader.source.sampling_step(len(group.cells))])


def is_total(column: pd.Series, depth: str | None) -> bool:
    """Return whether a column of `obs` holds the cells' total counts, by its name or by the argument `depth`."""
    return is_numeric(column) and (str(column.name).lower() in DEPTH_COLUMNS or column.name == depth)
