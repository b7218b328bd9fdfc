"""One group's values of the chosen genes, with its strata and covariates: what a score is computed from."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from .._strata import make_strata, members
from .._typing import Array
from .values import reduce_genes, rescale_extremes, with_data

_OUTLIERS_SHARE = 0.9  # a gene is swamped if a hundredth of the cells hold more than this share of its variance
_GOLDEN_RATIO = 0.6180339887498949  # its multiples have fractions that never repeat


def enough_detected(n_cells: int) -> int:
    """Return the number of cells in which two genes must be seen to share about two by chance.

    A threshold from shuffles needs that.
    """
    return math.ceil(1.5 * math.sqrt(n_cells))


@dataclass(frozen=True)
class Expression:
    """One group's values, and what its shuffles need."""

    values: sparse.csc_matrix  # cells x genes; finite, with no stored zeros
    names: Array | None = None  # of the genes, to seed their shuffles; without them each gene's own windows do
    strata: Array | None = None  # by cell
    covariates: pd.DataFrame | None = None  # what the strata were made from
    seeds: Array | None = None  # by gene: those of a stored run, which hold even if the genes were renamed
    finer_strata: Array | None = None  # by cell: finer strata, if shuffles must keep cells closer than `strata` do

    @property
    def n_cells(self) -> int:
        """The number of cells."""
        return int(self.values.shape[0])

    def subset_genes(self, genes: Array) -> "Expression":
        """Return the same cells with just these genes."""
        names = None if self.names is None else self.names[genes]
        seeds = None if self.seeds is None else self.seeds[genes]
        return replace(self, values=self.values[:, genes], names=names, seeds=seeds)

    def subset_cells(self, cells: Array, by_cell: sparse.csr_matrix | None = None) -> "Expression":
        """Return these cells as a group of their own, with strata made afresh.

        `by_cell` is a CSR copy of the values, in which cells are found sooner.
        """
        matrix = self.values if by_cell is None else by_cell
        values = matrix[cells].tocsc()
        if self.covariates is None:
            return Expression(values, self.names, seeds=self.seeds)
        covariates = self.covariates.iloc[cells]
        strata = make_strata(*(covariates[name] for name in covariates))
        return Expression(values, self.names, strata, covariates, self.seeds)

    def shuffled(self, rng: np.random.Generator, first_gene: int = 0) -> "Expression":
        """Return a copy in which each gene from `first_gene` on has its own permutation inside the strata."""
        values = self.values.copy()
        new_cell = np.arange(self.n_cells)
        cells_by_stratum = [np.arange(self.n_cells)] if self.strata is None else members(self.strata)
        for gene in range(first_gene, values.shape[1]):
            for cells in cells_by_stratum:
                new_cell[cells] = rng.permutation(cells)
            entries = slice(values.indptr[gene], values.indptr[gene + 1])
            values.indices[entries] = new_cell[values.indices[entries]]
        values.has_sorted_indices = False
        return replace(self, values=values)

    @property
    def n_detected(self) -> Array:
        """Each gene's number of non-zero cells.

        A scaled gene has no zeros, so for it this counts the cells that lie over a bandwidth from its mean.
        """
        data = rescale_extremes(self.values).data
        n_cells = self.n_cells
        n_detected = np.diff(self.values.indptr)
        if data.min(initial=0) >= 0:
            return n_detected

        has_values = n_detected > 0
        starts = self.values.indptr[:-1][has_values]
        n_stored = n_detected[has_values]
        n_zeros = n_cells - n_stored
        mean = np.add.reduceat(data, starts, dtype=float) / n_cells
        squares = (data - np.repeat(mean, n_stored)) ** 2
        variance = (np.add.reduceat(squares, starts) + n_zeros * mean**2) / n_cells
        squared_bandwidth = variance * n_cells ** (-1 / 3)  # aLDG's bandwidth is sd x n^(-1/6)
        n_far = np.add.reduceat(squares > np.repeat(squared_bandwidth, n_stored), starts, dtype=int)
        n_far += np.where(mean**2 > squared_bandwidth, n_zeros, 0)
        is_scaled = np.minimum.reduceat(data, starts) < 0
        n_detected[has_values] = np.where(is_scaled, n_far, n_stored)
        return n_detected

    def _in_float64(self) -> sparse.csc_matrix:
        """Return the values in float64, on a scale at which their squares do not overflow."""
        values = rescale_extremes(self.values)
        return with_data(values, values.data.astype(float))

    def checksums(self) -> Array:
        """Return a checksum for each gene, which shifting and rescaling leave alone and nearly no other change does.

        It is the gene's correlation with a fixed, irregular sequence over the cells, times the root of their number.
        """
        values = self._in_float64()
        sequence = np.arange(1, self.n_cells + 1) ** 2 * _GOLDEN_RATIO % 1
        sequence = (sequence - sequence.mean()) / sequence.std()
        _, squares = _means_and_squares(values)
        length = np.sqrt(squares)
        return np.asarray(sequence @ values / np.where(length > 0, length, np.inf), np.float32)

    def swamped(self) -> Array:
        """Return which genes owe nearly all their variance to a hundredth of the cells, and are not merely rare."""
        values = self._in_float64()
        mean, squares = _means_and_squares(values)
        n_outliers = max(self.n_cells // 100, 1)
        fewest_detected = 20 * n_outliers

        # A cheap bound rules out most genes, so that few are made dense
        largest_deviation = reduce_genes(np.maximum, np.abs(values.data), values.indptr) + np.abs(mean)
        could_be_swamped = n_outliers * largest_deviation**2 > 0.8 * squares
        is_common = np.diff(values.indptr) > fewest_detected

        is_swamped = np.zeros(len(squares), bool)
        for gene in np.flatnonzero(could_be_swamped & is_common):
            column = values[:, [gene]].toarray().ravel()
            deviations = np.sort(np.abs(column - np.median(column)))
            ordinary = deviations[:-n_outliers]
            leaves_little = ordinary @ ordinary < (1 - _OUTLIERS_SHARE) * (deviations @ deviations)
            is_swamped[gene] = leaves_little and np.count_nonzero(ordinary) >= fewest_detected
        return is_swamped

    def scorable(self, min_detected: int | str) -> Array:
        """Return which genes vary and are detected in at least `min_detected` cells; "auto" is `enough_detected`."""
        least = enough_detected(self.n_cells) if min_detected == "auto" else int(min_detected)
        if not least:
            return self.varying()
        return np.asarray(self.varying() & (self.n_detected >= least))

    def varying(self) -> Array:
        """Return which genes are not constant."""
        values = self.values
        n_stored = np.diff(values.indptr)
        is_varying = n_stored > 0
        for gene in np.flatnonzero(n_stored == self.n_cells):  # any other gene with a value also has a zero
            column = values.data[values.indptr[gene] : values.indptr[gene + 1]]
            is_varying[gene] = column.min() < column.max()
        return is_varying


def _means_and_squares(values: sparse.csc_matrix) -> tuple[Array, Array]:
    """Return each gene's mean, and its sum of squares about that mean."""
    n_cells = values.shape[0]
    n_stored = np.diff(values.indptr)
    mean = reduce_genes(np.add, values.data, values.indptr) / n_cells
    squares = np.repeat(mean, n_stored)
    squares -= values.data
    squares *= squares
    return mean, reduce_genes(np.add, squares, values.indptr) + (n_cells - n_stored) * mean**2
