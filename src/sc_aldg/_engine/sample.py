"""One group's cells: their values, strata and covariates."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._typing import Array
from .method import Method
from .strata import make_strata, members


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
        data = self.values.data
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

    def scorable(self, method: Method) -> Array:
        if not method.min_detected:
            return self.varying()
        return self.varying() & (self.detected >= method.fewest_detected(self.n_cells))

    def varying(self) -> Array:
        """Which genes are not constant."""
        values = self.values
        held = np.diff(values.indptr)
        varying = held > 0
        for gene in np.flatnonzero(held == self.n_cells):
            column = values.data[values.indptr[gene] : values.indptr[gene + 1]]
            varying[gene] = column.min() < column.max()
        return varying
