"""A group's genes in the sorted form that kernels read.

A gene is a list of *entries* in increasing order of value: one for each cell where it is not 0, and one more that
stands for all its zeros. The lists of all genes lie end to end in the arrays of `Entries`.
"""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.expression import Expression
from .._kernels.entries import Entries
from .._typing import Array

_CHUNK_ENTRIES = 100_000  # about this many entries are sorted in one call of `_sort_chunk`, padding included


@dataclass(frozen=True)
class SortedGenes:
    """Genes that are ready to be scored. Their cells are renumbered so that each stratum's are consecutive."""

    entries: Entries
    half_widths: Array  # h, the half-width of each gene's windows
    exponents: Array  # a gene's values and h were divided by 2 to this power, which is 0 unless they might overflow
    bounds: Array  # stratum s has the cells from bounds[s] to bounds[s + 1] - 1
    shuffle_bounds: Array  # likewise for the runs of cells that shuffles stay inside: the strata, or finer ones
    covariates: pd.DataFrame | None  # in the new order of the cells, if the method uses them

    @property
    def n_cells(self) -> int:
        """The number of cells in the group."""
        return int(self.bounds[-1])

    @property
    def n_genes(self) -> int:
        """The number of genes."""
        return len(self.entries.start) - 1

    @property
    def n_strata(self) -> int:
        """The number of strata, which is 1 without adjustment."""
        return len(self.bounds) - 1

    @cached_property
    def entries_per_gene(self) -> Array:
        """Each gene's number of entries: its non-zero cells, and one for its zeros."""
        return np.diff(self.entries.start)

    def take(self, genes: Array) -> "SortedGenes":
        """Return a copy that has only the genes at these positions, in this order."""
        entries = self.entries
        begins = entries.start[genes].tolist()
        ends = entries.start[genes + 1].tolist()
        spans = [slice(begin, end) for begin, end in zip(begins, ends, strict=True)]
        taken = Entries(
            start=_bounds_from_lengths(self.entries_per_gene[genes]),
            zero=entries.zero[genes],
            seed=entries.seed[genes],
            value=_join_spans(entries.value, spans),
            cell=_join_spans(entries.cell, spans),
            low=_join_spans(entries.low, spans),
            high=_join_spans(entries.high, spans),
        )
        return replace(self, entries=taken, half_widths=self.half_widths[genes], exponents=self.exponents[genes])


class CellOrder(NamedTuple):
    """How `SortedGenes` renumbers a group's cells. `result[position]` puts a kernel's result in the group's order."""

    position: Array  # each cell's new number
    bounds: Array  # of the strata, in the new numbers

    @property
    def cells(self) -> Array:
        """The group's cells in the new order, which is the inverse of `position`."""
        return np.argsort(self.position)


def order_by_stratum(expr: Expression) -> CellOrder:
    """Return the order that puts a group's cells stratum by stratum, and inside one by its finer strata `expr.runs`."""
    n_cells = expr.n_cells
    if expr.strata is None:
        return CellOrder(position=np.arange(n_cells, dtype=np.int32), bounds=np.array([0, n_cells], np.int64))

    # Strata are ordered by their first cell, so that it does not matter how they are labelled
    _, first_cell, stratum_of_cell = np.unique(expr.strata, return_index=True, return_inverse=True)
    sort_keys = [first_cell[stratum_of_cell]]
    if expr.finer_strata is not None:
        sort_keys.insert(0, expr.finer_strata)  # lexsort sorts by its last key first
    position = np.empty(n_cells, np.int32)
    position[np.lexsort(sort_keys)] = np.arange(n_cells)

    cells_per_stratum = np.bincount(stratum_of_cell)[np.argsort(first_cell)]
    return CellOrder(position=position, bounds=_bounds_from_lengths(cells_per_stratum))


def sort_entries(values: sparse.csc_matrix, position: Array) -> Entries:
    """Return the sorted entries of each gene in `values` (cells x genes), with cell i renumbered `position[i]`.

    The windows (`low` and `high`) and the seeds are allocated, and left for the caller to fill.
    """
    n_genes = values.shape[1]
    start = values.indptr.astype(np.int64) + np.arange(n_genes + 1)  # each gene gains the entry for its zeros
    n_entries = start[-1]
    entries = Entries(
        start=start,
        zero=np.empty(n_genes, np.int32),
        seed=np.empty(n_genes, np.uint64),
        value=np.empty(n_entries),
        cell=np.empty(n_entries, np.int32),
        low=np.empty(n_entries, np.int32),
        high=np.empty(n_entries, np.int32),
    )

    most_entries = int(np.diff(start).max(initial=1))
    genes_per_chunk = max(_CHUNK_ENTRIES // most_entries, 1)
    for begin in range(0, n_genes, genes_per_chunk):
        end = min(begin + genes_per_chunk, n_genes)
        _sort_chunk(values, position, entries, begin, end)
    return entries


def _sort_chunk(values: sparse.csc_matrix, position: Array, entries: Entries, begin: int, end: int) -> None:
    """Fill in `entries.value`, `entries.cell` and `entries.zero` for the genes from `begin` to `end` - 1.

    The genes are laid out as the rows of one table, so that a single call sorts them all. Short rows are padded with
    infinity, which stays at their end.
    """
    n_cells = len(position)
    entries_per_gene = np.diff(entries.start[begin : end + 1])
    row_length = entries_per_gene.max()
    is_entry = np.arange(row_length) < entries_per_gene[:, None]  # genes x row_length; False for the padding

    # Column 0 is the entry for the zeros, whose cell is numbered `n_cells`. The non-zero values follow it.
    value_table = np.full(is_entry.shape, np.inf)
    cell_table = np.full(is_entry.shape, n_cells, np.int32)
    value_table[:, 0] = 0
    non_zeros = slice(values.indptr[begin], values.indptr[end])
    is_non_zero = is_entry[:, 1:]
    value_table[:, 1:][is_non_zero] = values.data[non_zeros]
    cell_table[:, 1:][is_non_zero] = position[values.indices[non_zeros]]

    row_starts = np.arange(end - begin)[:, None] * row_length
    # Positions in the flattened tables: gene by gene, in increasing order of value, without the padding
    flat_order = (np.argsort(value_table, axis=1) + row_starts)[is_entry]
    span = slice(entries.start[begin], entries.start[end])
    entries.value[span] = value_table.ravel()[flat_order]
    entries.cell[span] = cell_table.ravel()[flat_order]
    entries.zero[begin:end] = (value_table < 0).sum(axis=1)  # the zeros' entry comes after the negative values


def fingerprints(entries: Entries, n_cells: int) -> list[str]:
    """Return a name for each gene that has none, from which its shuffles can be seeded.

    The name is a hash of which cells lie in which cell's window. So it stays the same when the gene is shifted or
    rescaled, or when the genes are put in another order.
    """
    cell_keys = np.random.PCG64(0).random_raw(n_cells + 1)
    cell_keys[n_cells] = 0  # the entry for a gene's zeros has the cell number `n_cells`, which is no real cell

    times_seen: Counter[int] = Counter()
    names = []
    for gene in range(len(entries.zero)):
        window_hash = _hash_windows(entries, gene, cell_keys)
        # Identical genes are numbered apart: under the same shuffles they would stay dependent
        times_seen[window_hash] += 1
        names.append(f"{window_hash}/{times_seen[window_hash]}")
    return names


def _hash_windows(entries: Entries, gene: int, cell_keys: Array) -> int:
    """Return a hash of one gene's windows, given a random uint64 key for each cell.

    The key of a set of cells is the sum of their keys. All sums wrap around at 2**64.
    """
    span = slice(entries.start[gene], entries.start[gene + 1])
    entry_keys = cell_keys[entries.cell[span]]
    # The zeros' entry stands for all the other cells. Arrays of one item wrap around silently, where scalars warn.
    zeros_entry = slice(entries.zero[gene], entries.zero[gene] + 1)
    entry_keys[zeros_entry] = cell_keys.sum(keepdims=True) - entry_keys.sum(keepdims=True)

    running_sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(entry_keys)])
    window_keys = running_sums[entries.high[span]] - running_sums[entries.low[span]]
    scrambled_keys = window_keys ^ (window_keys >> np.uint64(29))  # mixes the high bits into the low ones
    return int((entry_keys * scrambled_keys).sum())


def _bounds_from_lengths(lengths: Array) -> Array:
    """Return where each of some consecutive stretches begins, followed by where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def _join_spans(array: Array, spans: list[slice]) -> Array:
    """Return these slices of an array, end to end."""
    return np.concatenate([array[span] for span in spans])
