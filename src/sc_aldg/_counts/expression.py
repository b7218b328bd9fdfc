"""One group's cells: their values, strata and covariates."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._strata import make_strata, members
from .._typing import Array
from .values import gene_of_entry, tamed

_SWAMPED = 0.9


def enough_detected(n_cells: int) -> int:
    """Two genes seen in this many cells share about two by chance, which a shuffled threshold needs."""
    return math.ceil(1.5 * math.sqrt(n_cells))


@dataclass(frozen=True)
class Expression:
    """Finite values with no stored zeros, cells x genes."""

    values: sparse.csc_matrix
    names: Array | None = None  # seed the shuffles; without them each gene's own windows do
    strata: Array | None = None
    covariates: pd.DataFrame | None = None  # what the strata were made from
    seeds: Array | None = None  # those of a stored run, which hold even if the genes were renamed
    runs: Array | None = None  # finer than the strata, if shuffles must keep cells closer than those do

    @property
    def n_cells(self) -> int:
        return int(self.values.shape[0])

    def of_genes(self, genes: Array) -> "Expression":
        names, seeds = (None if each is None else each[genes] for each in (self.names, self.seeds))
        return replace(self, values=self.values[:, genes], names=names, seeds=seeds)

    def of_cells(self, cells: Array, by_cell: sparse.csr_matrix | None = None) -> "Expression":
        """These cells as a group of their own, with strata made afresh. A CSR copy finds them sooner."""
        values = (self.values if by_cell is None else by_cell)[cells].tocsc()
        if self.covariates is None:
            return Expression(values, self.names, seeds=self.seeds)
        covariates = self.covariates.iloc[cells]
        strata = make_strata(*(covariates[name] for name in covariates))
        return Expression(values, self.names, strata, covariates, self.seeds)

    def shuffled(self, rng: np.random.Generator, first_gene: int = 0) -> "Expression":
        """Each gene from `first_gene` on, permuted apart from the others inside the strata."""
        values = self.values.copy()
        target = np.arange(self.n_cells)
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
        data = tamed(self.values).data
        n = self.n_cells
        held = np.diff(self.values.indptr)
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

    def checks(self) -> Array:
        """A number for each gene that shifting and rescaling leave alone, and nearly any other change does not."""
        values = tamed(self.values).astype(float)
        keys = np.arange(1, self.n_cells + 1) ** 2 * 0.6180339887498949 % 1
        keys = (keys - keys.mean()) / keys.std()
        spread = np.sqrt(self._squares(values)[0])
        return np.asarray(keys @ values / np.where(spread > 0, spread, np.inf), np.float32)

    def swamped(self) -> Array:
        """Which genes owe nearly all their variance to a hundredth of the cells, and are not merely rare."""
        values = tamed(self.values).astype(float)
        total, mean = self._squares(values)
        few = max(self.n_cells // 100, 1)
        swamped = np.zeros(len(total), bool)
        largest = abs(values).max(axis=0).toarray().ravel() + np.abs(mean)
        suspect = (few * largest**2 > 0.8 * total) & (np.diff(values.indptr) > 20 * few)
        for gene in np.flatnonzero(suspect):
            column = values[:, [gene]].toarray().ravel()
            off = np.sort(np.abs(column - np.median(column)))
            rest = off[:-few]
            swamped[gene] = np.count_nonzero(rest) >= 20 * few and rest @ rest < (1 - _SWAMPED) * (off @ off)
        return swamped

    def _squares(self, values: sparse.csc_matrix) -> tuple[Array, Array]:
        """Each gene's sum of squares about its mean, and that mean."""
        held = np.diff(values.indptr)
        mean = np.asarray(values.sum(axis=0)).ravel() / self.n_cells
        gene = gene_of_entry(values)
        squares = np.bincount(gene, (values.data - mean[gene]) ** 2, len(held))
        return squares + (self.n_cells - held) * mean**2, mean

    def scorable(self, min_detected: int | str) -> Array:
        least = enough_detected(self.n_cells) if min_detected == "auto" else int(min_detected)
        return self.varying() & (self.detected >= least) if least else self.varying()

    def varying(self) -> Array:
        """Which genes are not constant."""
        values = self.values
        held = np.diff(values.indptr)
        varying = held > 0
        for gene in np.flatnonzero(held == self.n_cells):
            column = values.data[values.indptr[gene] : values.indptr[gene + 1]]
            varying[gene] = column.min() < column.max()
        return varying
