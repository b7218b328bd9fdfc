"""The first look at a matrix: a few hundred of its cells, and whether counts can be found in them.

This is the one place that decides whether values are counts, or were made from counts.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array
from .coding import (
    LARGEST_LOGARITHM,
    Coding,
    find_units,
    in_units,
    is_whole,
    plainly_from_counts,
    read_coding,
    sums_hit_targets,
)
from .signatures import FEWEST_GENES, PROBED_GENES, rise_together
from .values import density, divide_cells, keep_columns, rescale_extremes, row_sums, varies

EXACT = 2  # the highest `Probe.fidelity`
_PROBED_CELLS = 240
_PROBED_RUNS = 8
_MOST_IN_SMALLEST = 3  # counts that a cell's smallest value may stand for under a learnt transform
_MISPLACED_SHARE = 0.002  # of a matrix's non-zero values, that rounding may put out of order in one made from it


def probed_cells(n_cells: int) -> Array:
    """Return the positions of the cells to look at: a few runs of neighbouring rows, which read fast from disk."""
    stretches = np.array_split(np.arange(n_cells), _PROBED_RUNS)
    return np.concatenate([stretch[: _PROBED_CELLS // _PROBED_RUNS] for stretch in stretches])


class Rows(NamedTuple):
    """Some cells of a matrix, with all its genes, as they are stored."""

    cells: Array  # increasing positions in the matrix
    values: sparse.csr_matrix  # those cells x all genes; all finite


class Decoded(NamedTuple):
    """The counts behind some rows."""

    counts: sparse.csr_matrix  # cells x all genes
    unit: Array  # by cell: the value that one count had before any logarithm


@dataclass(kw_only=True, eq=False)
class Probe:
    """What a few hundred cells tell about one matrix, such as `X` or a layer."""

    name: str  # as messages and the stored record call the matrix
    rows: Rows  # the cells that are looked at
    columns: Array  # where the chosen genes stand in this matrix
    totals: Mapping[str, Array]  # by name, the columns that may hold the total count of every cell of the matrix
    is_rna: Array  # by column; False for antibodies and other assays
    scaling: tuple[Array, ...] = ()  # the means and the sds by which the genes may have been scaled

    @cached_property
    def values(self) -> sparse.csr_matrix:
        """The probed cells x all genes, with extreme magnitudes brought near 1."""
        return rescale_extremes(self.rows.values.tocsc()).tocsr()

    @cached_property
    def chosen(self) -> Array:
        """The probed cells x a sample of the chosen genes, dense."""
        step = len(self.columns) // PROBED_GENES + 1
        return np.asarray(self.values[:, self.columns[::step]].toarray())

    @property
    def has_true_zeros(self) -> bool:
        """Whether 0 means "not detected", which it does not in scaled or regressed values."""
        return bool(self.values.nnz and self.values.data.min() > 0)

    @cached_property
    def is_counts(self) -> bool:
        """Whether the values are counts as they stand: whole ones, or the fractions that ambient correction leaves."""
        rna = self.rna(self.values)
        if not rna.nnz or rna.data.min() < 0 or rna.data.max() <= 1:
            return False
        if is_whole(rna.data):
            return True
        is_normalised = self.coding is not None or sums_hit_targets(row_sums(self.values))
        if is_normalised:
            return False
        if rna.data.max() <= LARGEST_LOGARITHM:  # small enough to be logarithms, so only the name can tell
            return self._is_named_counts and not sums_hit_targets(row_sums(Coding().linear(self.values)))
        if self._is_named_counts:
            return True
        if density(rna) >= 0.9 or rna.shape[1] < FEWEST_GENES:
            return False
        # Until one normalises, a cell with a larger sum also detects more genes
        n_detected = np.diff(rna.indptr).astype(float)
        return rise_together(row_sums(rna)[:, None], n_detected[:, None])

    @cached_property
    def coding(self) -> Coding | None:
        """How the values were made from whole counts, or None if they were not."""
        return read_coding(self.rna(self.values), self.total(self.rows.cells), self.scaling)

    @cached_property
    def coding_by_totals(self) -> Coding | None:
        """How the values were made from fractional counts. That shows only while their totals and all genes remain."""
        total = self.total(self.rows.cells)
        if total is None or self.values.data.min(initial=0) < 0 or self.is_stale(total):
            return None
        for coding in (Coding(), Coding(base=None), Coding(base=2.0)):
            if sums_hit_targets(row_sums(coding.linear(self.values))):
                return coding
        return None

    @property
    def has_counts(self) -> bool:
        """Whether the values are counts, or counts can be recovered from them."""
        return bool(self.is_counts or self.coding or self.coding_by_totals)

    @cached_property
    def came_from_counts(self) -> bool:
        """Whether the values were plainly made from counts, even if those cannot be recovered."""
        return plainly_from_counts(self.rna(self.values), self.scaling)

    @property
    def is_lossy(self) -> bool:
        """Whether the counts are recovered only nearly: from scaled values, two logarithms or a learnt transform."""
        coding = self.coding
        return coding is not None and (coding.sd is not None or coding.twice or coding.curve is not None)

    @property
    def fidelity(self) -> int:
        """How surely its counts are the true ones: 2 for exactly, 1 for nearly, 0 for fractions of unknown origin."""
        if self.coding is not None:
            return 1 if self.is_lossy else EXACT
        if is_whole(self.values.data):
            return EXACT
        return 1 if self.is_counts and self._is_named_counts else 0

    @property
    def _is_named_counts(self) -> bool:
        """Whether the name says "counts", and not "logcounts" or "normcounts"."""
        return re.search(r"(?<!log)(?<!norm)count", self.name.lower().replace("_", "")) is not None

    def decode(self, rows: Rows) -> Decoded:
        """Return the counts behind any rows of this matrix."""
        if self.is_counts:
            return Decoded(rows.values.astype(float), np.ones(len(rows.cells)))
        coding = self.coding or self.coding_by_totals or Coding()
        total = self.total(rows.cells)
        linear = coding.linear(rows.values)
        if self.coding is None:  # fractions have no common unit, but they must add up to the cell's total
            unit = row_sums(linear)
            if total is not None:
                unit = unit / np.where(total > 0, total, np.inf)
            return Decoded(divide_cells(linear, np.where(unit > 0, unit, 1)), unit)
        unclipped = linear if coding.sd is None else coding.linear(rows.values, keep_clipped=False)
        unit, smallest_count = find_units(self.rna(unclipped), total)
        if coding.curve is not None:
            # Where a learnt curve is a little off, a unit that is far too small can fit by chance
            unit = np.where(smallest_count > _MOST_IN_SMALLEST, unit * smallest_count, unit)
        return Decoded(in_units(linear, unit), unit)

    def total(self, cells: Array) -> Array | None:
        """Return these cells' totals, from the first column that varies among them."""
        for column in self.totals.values():
            if varies(column[cells]):
                return np.asarray(column[cells])
        return None

    def rna(self, values: sparse.csr_matrix) -> sparse.csr_matrix:
        """Return rows of this matrix with the features of other assays set to 0."""
        return keep_columns(values, self.is_rna)

    def is_made_from(self, origin: "Probe") -> bool:
        """Return whether these values were made from another matrix's: in each cell, the genes stand in one order."""
        if self.coding is not None and self.coding.sd is not None:  # scaling reorders genes, but keeps their zeros
            is_detected = self.coding.linear(self.values)[:, self.columns] > 0
            is_detected_in_origin = origin.values[:, origin.columns] > 0
            return bool((is_detected != is_detected_in_origin).nnz <= _MISPLACED_SHARE * is_detected_in_origin.nnz)
        order = np.argsort(origin.chosen, axis=1)
        rise = np.diff(np.take_along_axis(self.chosen, order, axis=1), axis=1)
        rise_in_origin = np.diff(np.take_along_axis(origin.chosen, order, axis=1), axis=1)
        # With each cell's genes in the origin's order, these values must never fall, nor stay flat as a count is added
        falls = rise < -1e-4 * np.abs(self.chosen).max()
        misses_a_count = (rise == 0) & (rise_in_origin >= 1)
        return bool((falls | misses_a_count).sum() <= _MISPLACED_SHARE * np.count_nonzero(origin.chosen))

    def is_stale(self, total: Array) -> bool:
        """Return whether the probed cells' `total` was computed after normalising, and so is no sequencing depth."""
        if self.is_counts:
            return False
        if not varies(total):  # a constant is true only of cells that were all sequenced to one depth
            return not self.coding or varies(self.decode(self.rows).unit)
        if self.coding and not is_whole(total[np.isfinite(total)]):  # a true total times the unit is the target sum
            return varies(total * self.decode(self.rows).unit)
        return bool(np.allclose(total, row_sums(self.values), rtol=1e-4))
