"""A group's genes in the sorted form that kernels read."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.expression import Expression
from .._kernels.entries import Entries
from .._typing import Array

_CHUNK_ENTRIES = 100_000


@dataclass(frozen=True)
class SortedGenes:
    """A sample ready to be counted. Its cells are renumbered so that each stratum is a run."""

    entries: Entries
    widths: Array
    exponents: Array  # the values and widths have been divided by 2 to these powers
    bounds: Array
    runs: Array  # the bounds that shuffles stay inside
    covariates: pd.DataFrame | None  # in that order of the cells, if the method uses them

    @property
    def n_cells(self) -> int:
        return int(self.bounds[-1])

    @property
    def n_strata(self) -> int:
        return len(self.bounds) - 1

    @cached_property
    def sizes(self) -> Array:
        """Entries per gene."""
        return np.diff(self.entries.start)

    def take(self, genes: Array) -> "SortedGenes":
        old = self.entries
        sizes = self.sizes[genes]
        start = np.concatenate([[0], np.cumsum(sizes)])
        spans = [slice(*ends) for ends in zip(old.start[genes].tolist(), old.start[genes + 1].tolist(), strict=True)]
        runs = (np.concatenate([array[span] for span in spans]) for array in (old.value, old.cell, old.low, old.high))
        entries = Entries(start, old.zero[genes], old.seed[genes], *runs)
        return replace(self, entries=entries, widths=self.widths[genes], exponents=self.exponents[genes])


def stratum_order(expr: Expression) -> tuple[Array, Array]:
    """Each cell's number among the sorted genes' cells, and the bounds of the strata there."""
    n = expr.n_cells
    if expr.strata is None:
        return np.arange(n, dtype=np.int32), np.array([0, n], np.int64)
    # Strata go by their first cell, so that their labels do not matter
    _, first_cell, code = np.unique(expr.strata, return_index=True, return_inverse=True)
    position = np.empty(n, np.int32)
    keys = [first_cell[code]] if expr.runs is None else [expr.runs, first_cell[code]]
    position[np.lexsort(keys)] = np.arange(n)
    sizes = np.bincount(code)[np.argsort(first_cell)]
    return position, np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def sort_entries(values: sparse.csc_matrix, position: Array) -> Entries:
    """With the cells renumbered by `position`. The windows and seeds are left to be filled."""
    n_genes = values.shape[1]
    start = values.indptr.astype(np.int64) + np.arange(n_genes + 1)
    entries = Entries(
        start,
        np.empty(n_genes, np.int32),
        np.empty(n_genes, np.uint64),
        np.empty(start[-1]),
        *(np.empty(start[-1], np.int32) for _ in range(3)),
    )
    step = max(_CHUNK_ENTRIES // int(np.diff(start).max(initial=1)), 1)
    for begin in range(0, n_genes, step):
        end = min(begin + step, n_genes)
        _sort_chunk(
            values, begin, position, entries._replace(start=start[begin : end + 1], zero=entries.zero[begin:end])
        )
    return entries


def _sort_chunk(values: sparse.csc_matrix, first_gene: int, position: Array, chunk: Entries) -> None:
    """Sort some genes side by side, padded with infinity; column 0 is the zeros' entry."""
    sizes = np.diff(chunk.start)
    stored = slice(values.indptr[first_gene], values.indptr[first_gene + len(sizes)])
    held = np.arange(sizes.max()) < sizes[:, None]
    value = np.full(held.shape, np.inf)
    cell = np.full(held.shape, len(position), np.int32)
    value[:, 0] = 0
    value[:, 1:][held[:, 1:]] = values.data[stored]
    cell[:, 1:][held[:, 1:]] = position[values.indices[stored]]
    order = (np.argsort(value, axis=1) + np.arange(len(sizes))[:, None] * held.shape[1])[held]
    run = slice(chunk.start[0], chunk.start[-1])
    chunk.value[run], chunk.cell[run] = value.ravel()[order], cell.ravel()[order]
    chunk.zero[:] = (value < 0).sum(axis=1)


def fingerprints(entries: Entries, n: int) -> list[str]:
    """Name each gene by which cells share its windows: shifts, rescaling and order leave that alone."""
    keys = np.random.PCG64(0).random_raw(n + 1)
    keys[n] = 0
    seen: dict[int, int] = {}
    names = []
    for gene, zero in enumerate(entries.zero):
        run = slice(entries.start[gene], entries.start[gene + 1])
        key = keys[entries.cell[run]]
        key[zero : zero + 1] = keys.sum(keepdims=True) - key.sum(keepdims=True)
        running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(key)])
        window = running[entries.high[run]] - running[entries.low[run]]
        fingerprint = int((key * (window ^ (window >> np.uint64(29)))).sum())
        # Twins need different shuffles, or shuffling would leave them dependent
        seen[fingerprint] = seen.get(fingerprint, 0) + 1
        names.append(f"{fingerprint}/{seen[fingerprint]}")
    return names
