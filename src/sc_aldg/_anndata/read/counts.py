"""Read cells' counts in all genes, a block at a time, and hand them to `_counts` as plain arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._counts.measured import GroupCells, Measured, measure_group
from ..._counts.probe import Rows
from ..._counts.source import Source
from ..._counts.values import row_sums, stack_cells
from ..._typing import Array
from .blocks import read_rows

_KEPT_ENTRIES = 15_000_000  # the most non-zero counts that are kept from one step of a call for the next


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
    column_of_gene: Array  # by gene of `var`: its column of the used matrix, or -1
    kept: dict[bytes, sparse.csr_matrix] | None = None  # counts that were read, by their cells; None to keep nothing

    def columns(self, genes: Array) -> Array:
        """Return where some genes, given as positions in `var`, stand in the used matrix."""
        columns = self.column_of_gene[genes]
        if (columns < 0).any():
            raise KeyError("The counts are in `.raw`, which lacks some of the genes. Keep them in a layer instead.")
        return np.asarray(columns)

    def reading_from(self, used_matrix: Any, given_matrix: Any) -> "CountsReader":
        """Return a reader of stand-ins for the two matrices. If those are one matrix, the first stands for both."""
        if self.given_matrix is self.used_matrix:
            given_matrix = used_matrix
        return replace(self, used_matrix=used_matrix, given_matrix=given_matrix)

    def without_columns(self, foreign_columns: Array) -> "CountsReader":
        """Return a reader that leaves these columns of the used matrix out of the cells' sizes."""
        return replace(self, source=replace(self.source, foreign_columns=foreign_columns))

    def measure(
        self,
        cells: Array,
        columns: Array,
        covariates: pd.DataFrame | None = None,
        is_case: Array | None = None,
        cancel_sway: bool = True,
        sample: sparse.csr_matrix | None = None,
    ) -> Measured:
        """Return the counts of these cells in these columns, and the cells' sizes.

        `covariates` has a row, and `is_case` an item, for each of `cells`. `sample` holds the counts of every
        `Source.sampling_step`-th cell, if those have been read already.
        """
        divisor = self.divisor(cells) if self.source.needs_divisor else None
        step = self.source.sampling_step(len(cells))  # every `step`-th cell fits in memory with all its genes
        if sample is None:
            sample = self._counts(cells[::step])
        blocks = [sample] if step == 1 else self.count_blocks(cells)
        group_cells = GroupCells(cells, covariates, is_case, divisor)
        return measure_group(self.source, group_cells, columns, sample, blocks, cancel_sway)

    def divisor(self, cells: Array) -> Array | None:
        """Return what each cell's counts were divided by to make the given values, or None if that cannot be told."""
        given_rows = (Rows(block, read_rows(self.given_matrix, block)) for block in self.source.split(cells))
        return self.source.divisor(given_rows, self.count_blocks(cells))

    def totals(self, cells: Array) -> Array | None:
        """Return each cell's count in all genes, dropped ones included as far as that can be told."""
        total = self.source.total(cells).values
        if total is not None or not self.source.has_counts:
            return total
        sums = np.concatenate([row_sums(block) for block in self.count_blocks(cells)])
        return self.source.estimate_totals(sums, self.divisor(cells))

    def pooled_counts(self, cells: Array) -> Array:
        """Return `Source.pool` of cells that fit in memory together."""
        return self.source.pool(self._counts(cells))

    def counts_in(self, cells: Array, columns: Array) -> sparse.csc_matrix:
        """Return the counts of these cells in these columns."""
        return stack_cells([block[:, columns] for block in self.count_blocks(cells)]).tocsc()

    def rates(self, cells: Array) -> Array:
        """Return each chosen gene's share of the RNA in these cells, or in as many of them as memory holds."""
        return self.source.rates(self._counts(cells[:: self.source.sampling_step(len(cells))]))

    def _counts(self, cells: Array) -> sparse.csr_matrix:
        """Return these cells x all genes: counts, or values where there are no counts."""
        if self.kept is not None and cells.tobytes() in self.kept:
            return self.kept[cells.tobytes()]
        counts = self.source.counts(Rows(cells, read_rows(self.used_matrix, cells)))
        if self.kept is not None:
            n_kept = sum(block.nnz for block in list(self.kept.values()))
            if n_kept + counts.nnz <= _KEPT_ENTRIES:
                self.kept[cells.tobytes()] = counts
        return counts

    def count_blocks(self, cells: Array) -> Iterator[sparse.csr_matrix]:
        """Yield `_counts` of these cells, in blocks that fit in memory. Each is read only when its turn comes."""
        for block in self.source.split(cells):
            yield self._counts(block)
