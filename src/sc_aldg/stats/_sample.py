"""One group's cells, and the sorted form of their genes that kernels read."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._kernels.layout import Entries
from .._kernels.windows import bandwidth_windows, quantile_windows
from .._typing import Array
from ._estimator import Estimator
from ._seeds import gene_seeds
from ._strata import make_strata, members

_CHUNK_ENTRIES = 500_000


@dataclass(frozen=True)
class Sample:
    """Finite values with no stored zeros, cells x genes."""

    values: sparse.csc_matrix
    names: Array | None = None  # seed the shuffles; without them each gene's own windows do
    strata: Array | None = None
    covariates: pd.DataFrame | None = None  # what the strata were made from

    @property
    def n_cells(self) -> int:
        return int(self.values.shape[0])

    def of_genes(self, genes: Array) -> "Sample":
        return replace(self, values=self.values[:, genes], names=None if self.names is None else self.names[genes])

    def of_cells(self, cells: Array, by_cell: sparse.csr_matrix | None = None) -> "Sample":
        """These cells as a group of their own, with strata made afresh. A CSR copy finds them sooner."""
        values = (self.values if by_cell is None else by_cell)[cells].tocsc()
        if self.covariates is None:
            return Sample(values, self.names)
        covariates = self.covariates.iloc[cells]
        return Sample(values, self.names, make_strata(*(covariates[name] for name in covariates)), covariates)

    def shuffled(self, rng: np.random.Generator, first_gene: int = 0) -> "Sample":
        """Each gene from `first_gene` on, permuted apart from the others inside the strata."""
        values, target = self.values.copy(), np.arange(self.n_cells)
        runs = [target.copy()] if self.strata is None else members(self.strata)
        for gene in range(first_gene, values.shape[1]):
            for cells in runs:
                target[cells] = rng.permutation(cells)
            own = slice(values.indptr[gene], values.indptr[gene + 1])
            values.indices[own] = target[values.indices[own]]
        values.has_sorted_indices = False
        return replace(self, values=values)

    @property
    def detected(self) -> Array:
        """Each gene's number of non-zero cells. A scaled gene has no zeros: count the cells off its mean."""
        data, n, held = self.values.data, self.n_cells, np.diff(self.values.indptr)
        if data.min(initial=0) >= 0:
            return held
        used = held > 0
        starts, sizes = self.values.indptr[:-1][used], held[used]
        mean = np.add.reduceat(data, starts, dtype=float) / n
        squares = (data - np.repeat(mean, sizes)) ** 2
        limit = (np.add.reduceat(squares, starts) + (n - sizes) * mean**2) / n * n ** (-1 / 3)  # a bandwidth, squared
        off = np.add.reduceat(squares > np.repeat(limit, sizes), starts, dtype=int) + (n - sizes) * (mean**2 > limit)
        held[used] = np.where(np.minimum.reduceat(data, starts) < 0, off, sizes)
        return held

    def scorable(self, estimator: Estimator) -> Array:
        if not estimator.min_detected:
            return self.varying()
        return self.varying() & (self.detected >= estimator.fewest_detected(self.n_cells))

    def varying(self) -> Array:
        """Which genes are not constant."""
        values, held = self.values, np.diff(self.values.indptr)
        varying = held > 0
        for gene in np.flatnonzero(held == self.n_cells):
            column = values.data[values.indptr[gene] : values.indptr[gene + 1]]
            varying[gene] = column.min() < column.max()
        return varying


@dataclass(frozen=True)
class SortedGenes:
    """A sample ready to be counted. Its cells are renumbered so that each stratum is a run."""

    entries: Entries
    widths: Array
    bounds: Array
    estimator: Estimator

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
        old, sizes = self.entries, self.sizes[genes]
        start = np.concatenate([[0], np.cumsum(sizes)])
        spans = [slice(*ends) for ends in zip(old.start[genes].tolist(), old.start[genes + 1].tolist(), strict=True)]
        runs = (np.concatenate([array[span] for span in spans]) for array in (old.value, old.cell, old.low, old.high))
        entries = Entries(start, old.zero[genes], old.seed[genes], *runs)
        return replace(self, entries=entries, widths=self.widths[genes])


def stratum_order(sample: Sample) -> tuple[Array, Array]:
    """Each cell's number among the sorted genes' cells, and the bounds of the strata there."""
    n = sample.n_cells
    if sample.strata is None:
        return np.arange(n, dtype=np.int32), np.array([0, n], np.int64)
    # Strata go by their first cell, so that their labels do not matter
    _, first_cell, code = np.unique(sample.strata, return_index=True, return_inverse=True)
    position = np.empty(n, np.int32)
    position[np.argsort(first_cell[code], kind="stable")] = np.arange(n)
    sizes = np.bincount(code)[np.argsort(first_cell)]
    return position, np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def sort_genes(sample: Sample, estimator: Estimator) -> SortedGenes:
    values, n = sample.values, sample.n_cells
    if n < estimator.fewest_cells:
        raise ValueError(f"method={estimator.method!r} needs at least {estimator.fewest_cells} cells, not {n}.")
    if estimator.min_expression is not None:
        values = values.copy()
        values.data[values.data.astype(np.float64) <= estimator.min_expression] = 0
        values.eliminate_zeros()
    position, bounds = stratum_order(sample)
    n_genes = values.shape[1]
    start = values.indptr.astype(np.int64) + np.arange(n_genes + 1)
    entries = Entries(
        start,
        np.empty(n_genes, np.int32),
        np.empty(n_genes, np.uint64),
        np.empty(start[-1]),
        *(np.empty(start[-1], np.int32) for _ in range(3)),
    )
    widths = np.zeros(n_genes)
    step = max(_CHUNK_ENTRIES // int(np.diff(start).max(initial=1)), 1)
    for begin in range(0, n_genes, step):
        end = min(begin + step, n_genes)
        chunk = entries._replace(start=start[begin : end + 1], zero=entries.zero[begin:end])
        _sort_chunk(values, begin, position, chunk)
        if estimator.window == "bandwidth":
            bandwidth_windows(chunk, n, float(estimator.bandwidth), widths[begin:end])
        else:
            quantile_windows(chunk, n, estimator.window == "adaptive")
    names = _fingerprints(entries, n) if sample.names is None else sample.names
    entries.seed[:] = gene_seeds(estimator.rng, names)
    if estimator.is_local and estimator.min_expression is None and estimator.window != "adaptive":
        entries = entries._replace(value=np.zeros(0))  # the windows say it all
    return SortedGenes(entries, widths, bounds, estimator)


def _sort_chunk(values: sparse.csc_matrix, first_gene: int, position: Array, chunk: Entries) -> None:
    """Sort some genes side by side, padded with infinity; column 0 is the zeros' entry."""
    sizes = np.diff(chunk.start)
    stored = slice(values.indptr[first_gene], values.indptr[first_gene + len(sizes)])
    held = np.arange(sizes.max()) < sizes[:, None]
    value, cell = np.full(held.shape, np.inf), np.full(held.shape, len(position), np.int32)
    value[:, 0] = 0
    value[:, 1:][held[:, 1:]] = values.data[stored]
    cell[:, 1:][held[:, 1:]] = position[values.indices[stored]]
    order = (np.argsort(value, axis=1) + np.arange(len(sizes))[:, None] * held.shape[1])[held]
    run = slice(chunk.start[0], chunk.start[-1])
    chunk.value[run], chunk.cell[run] = value.ravel()[order], cell.ravel()[order]
    chunk.zero[:] = (value < 0).sum(axis=1)


def _fingerprints(entries: Entries, n: int) -> list[str]:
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
