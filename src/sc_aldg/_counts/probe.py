"""A matrix of cells x all genes, and whether a first look at a few of its cells finds counts in it."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._typing import Array
from .coding import (
    LARGEST_LOGARITHM,
    Coding,
    have_targets,
    in_units,
    is_whole,
    over_cells,
    read_coding,
    row_sums,
    units,
    varies,
)
from .signatures import FEWEST_GENES, PROBED_GENES, rise_together
from .values import density, tamed


@dataclass(kw_only=True, eq=False)
class Matrix:
    name: str
    fetch: Callable[[Array], sparse.csr_matrix]  # increasing cells, with no value that is not finite
    probed: Array  # the cells that are looked at
    columns: Array  # of the chosen genes
    totals: Mapping[str, Array]  # by name, what may be each cell's total count
    is_rna: Array  # by column
    scaling: tuple[Array, ...] = ()  # the means and sds by which the genes may have been scaled
    find_relatives: Callable[[], list["Matrix"]] = list

    @cached_property
    def relatives(self) -> list["Matrix"]:
        """Other matrices that hold these cells and genes with true zeros."""
        return [other for other in self.find_relatives() if other.values.nnz and other.values.data.min() > 0]

    @cached_property
    def values(self) -> sparse.csr_matrix:
        """Of the probed cells."""
        return tamed(self.fetch(self.probed).tocsc()).tocsr()

    @cached_property
    def chosen(self) -> Array:
        """Some of the chosen genes in those cells, dense."""
        return np.asarray(self.values[:, self.columns[:: len(self.columns) // PROBED_GENES + 1]].toarray())

    @cached_property
    def is_counts(self) -> bool:
        """Whole ones, or the fractions of ambient correction and of shared reads."""
        rna = self.rna(self.values)
        if not rna.nnz or rna.data.min() < 0 or rna.data.max() <= 1:
            return False
        if is_whole(rna.data):
            return True
        if self.coding or have_targets(row_sums(self.values)):
            return False
        if rna.data.max() <= LARGEST_LOGARITHM:
            return self._is_named_counts and not have_targets(row_sums(Coding().linear(self.values)))
        sums, detected = row_sums(rna), np.diff(rna.indptr).astype(float)  # these rise together until one normalises
        enough = density(rna) < 0.9 and rna.shape[1] >= FEWEST_GENES
        return self._is_named_counts or (enough and rise_together(sums[:, None], detected[:, None]))

    @cached_property
    def coding(self) -> Coding | None:
        return read_coding(self.rna(self.values), self.total(self.probed), self.scaling)

    @cached_property
    def coding_by_totals(self) -> Coding | None:
        """For fractional counts that were normalised, while their totals and all their genes are still here."""
        total = self.total(self.probed)
        if total is None or self.values.data.min(initial=0) < 0 or is_stale(self, total):
            return None
        codings = Coding(), Coding(None), Coding(2.0)
        return next((each for each in codings if have_targets(row_sums(each.linear(self.values)))), None)

    @property
    def has_counts(self) -> bool:
        return bool(self.is_counts or self.coding or self.coding_by_totals)

    @property
    def fidelity(self) -> int:
        """How surely its counts are the true ones: from 0 for fractions in a matrix of no telling name, to 2."""
        if self.coding is None:
            return 2 * is_whole(self.values.data) or int(self.is_counts and self._is_named_counts)
        return 2 if self.coding.sd is None and not self.coding.twice else 1

    @property
    def _is_named_counts(self) -> bool:
        return re.search(r"(?<!log)(?<!norm)count", self.name.lower().replace("_", "")) is not None

    def counts(self, cells: Array) -> tuple[sparse.csr_matrix, Array]:
        """Of all genes, and the value of one count in each cell before any logarithm."""
        values = self.fetch(cells)
        if self.is_counts:
            return values.astype(float), np.ones(len(cells))
        coding, total = self.coding or self.coding_by_totals or Coding(), self.total(cells)
        linear = coding.linear(values)
        if self.coding is None:
            unit = row_sums(linear) / (1 if total is None else np.where(total > 0, total, np.inf))
            return over_cells(linear, np.where(unit > 0, unit, 1)), unit
        unit = units(self.rna(linear if coding.sd is None else coding.linear(values, clipped=False)), total)[0]
        return in_units(linear, unit), unit

    def total(self, cells: Array) -> Array | None:
        return next((each[cells] for each in self.totals.values() if varies(each[cells])), None)

    def rna(self, values: sparse.csr_matrix) -> sparse.csr_matrix:
        """With the features of other assays set to 0."""
        return values if self.is_rna.all() else sparse.csr_matrix(values @ sparse.diags(self.is_rna.astype(float)))

    def follows(self, other: "Matrix") -> bool:
        """Whether these values were made from the other's: inside each cell, the genes stand in the same order."""
        if self.coding is not None and self.coding.sd is not None:  # scaled, so only the zeros can be compared
            seen, source = self.coding.linear(self.values)[:, self.columns] > 0, other.values[:, other.columns] > 0
            return bool((seen != source).nnz <= 0.002 * source.nnz)
        order = np.argsort(other.chosen, axis=1)
        own, theirs = (np.diff(np.take_along_axis(each.chosen, order, axis=1), axis=1) for each in (self, other))
        misplaced = (own < -1e-4 * np.abs(self.chosen).max()) | ((own == 0) & (theirs >= 1))
        return bool(misplaced.sum() <= 0.002 * np.count_nonzero(other.chosen))


def is_stale(matrix: Matrix, total: Array) -> bool:
    """Whether the probed cells' totals were computed after normalising: all alike, or the sums of logarithms."""
    if matrix.is_counts:
        return False
    if not varies(total):
        return not matrix.coding or varies(matrix.counts(matrix.probed)[1])
    if matrix.coding and not is_whole(total[np.isfinite(total)]):
        return varies(total * matrix.counts(matrix.probed)[1])
    return bool(np.allclose(total, row_sums(matrix.values), rtol=1e-4))
