"""Which matrix the counts come from, and what else it tells of each cell's depth."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array
from .coding import Coding, is_whole, sums_hit_targets
from .probe import Probe, Rows
from .signatures import FEWEST_GENES
from .values import divide_cells, fill_empty_cells, keep_columns, row_sums, varies

ENTRIES_PER_READ = 15_000_000  # the most non-zero values of a group that are held with all their genes
_POOLED_ENTRIES = 400_000  # enough for a group's profile: about 300 cells of droplet data, or 8,000 of a tissue section
FEW_GENES = 200  # the sum of fewer may follow their biology more than depth, so `Source.divisor` is tried as the size


class Total(NamedTuple):
    """The column of totals that a group can use."""

    name: str  # "none" if there is no such column
    values: Array | None  # by cell


@dataclass(frozen=True)
class Source:
    """Where the network gets its values. It reads nothing itself: its methods take the rows that were read."""

    given: Probe  # the matrix that the user pointed at
    used: Probe  # the matrix that is read: that one, or another that holds its counts
    has_counts: bool  # if not, the values are taken as they are
    is_total_named: bool = False  # the user named the column of totals, so it is trusted
    foreign_columns: Array | None = None  # of the used matrix: genes that are other cells' RNA, in the group at hand

    @property
    def is_in_size(self) -> Array:
        """By column of the used matrix, whether it counts towards a cell's size, as only the cell's own RNA does."""
        is_in_size = self.used.is_rna.copy()
        if self.foreign_columns is not None:
            is_in_size[self.foreign_columns] = False
        return is_in_size

    def own_rna(self, values: sparse.csr_matrix) -> sparse.csr_matrix:
        """Return rows of the used matrix, with the columns that do not count towards the size set to 0."""
        return keep_columns(values, self.is_in_size)

    @property
    def n_genes(self) -> int:
        """The number of the used matrix's columns that are RNA."""
        return int(self.used.is_rna.sum())

    @property
    def entries_per_cell(self) -> float:
        """The mean number of non-zero values in a cell of the used matrix."""
        return float(self.used.values.nnz / len(self.used.rows.cells))

    @property
    def has_lost_counts(self) -> bool:
        """Whether the values plainly came from counts, and the network must do without those."""
        return not self.has_counts and self.used.came_from_counts

    @property
    def needs_divisor(self) -> bool:
        """Whether there are so few genes that a cell's size may have to come from what its counts were divided by."""
        return self.has_counts and self.n_genes < FEW_GENES

    def sampling_step(self, n_cells: int) -> int:
        """Return k, such that every k-th of this many cells can be held in memory with all their genes."""
        return int(n_cells * self.entries_per_cell / ENTRIES_PER_READ) + 1

    def pooling_step(self, n_cells: int) -> int:
        """Return a multiple k of `sampling_step`, such that every k-th cell is enough for a rough profile."""
        step = self.sampling_step(n_cells)
        return step * (int(n_cells / step * self.entries_per_cell / _POOLED_ENTRIES) + 1)

    def pool(self, counts: sparse.csr_matrix) -> Array:
        """Return the sum over some cells of every column of the used matrix, with 0 for what is not RNA."""
        return np.asarray(np.ravel(counts.sum(axis=0, dtype=float)) * self.used.is_rna)

    def split(self, cells: Array) -> list[Array]:
        """Cut `cells` into runs that can each be held in memory with all their genes."""
        return np.array_split(cells, self.sampling_step(len(cells)))

    def counts(self, rows: Rows) -> sparse.csr_matrix:
        """Return the counts in rows of the used matrix, or their values if it has no counts."""
        return self.used.decode(rows).counts if self.has_counts else rows.values

    def total(self, cells: Array) -> Total:
        """Return the first column of totals that is complete and varies among these cells."""
        # Beside whole counts, a total with fractions was computed after normalising
        was_normalised = self.has_counts and self.used.coding is not None and not self.given.is_counts
        must_be_whole = was_normalised and not self.is_total_named
        for name, column in self.used.totals.items():
            total = column[cells]
            is_usable = np.isfinite(total).all() and total.min() >= 0 and varies(total)
            if is_usable and (is_whole(total) or not must_be_whole):
                return Total(name, fill_empty_cells(total))
        return Total("none", None)

    def divisor(self, given_rows: Iterable[Rows], counts: Iterable[sparse.csr_matrix]) -> Array | None:
        """Return what each cell's counts were divided by to make the given values, or None if that cannot be told.

        Both arguments hold the same cells, in blocks: of the given matrix, and of the used matrix's counts.
        """
        given = self.given
        if not self.has_counts or (given.coding and given.coding.twice):
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            if given.has_counts:
                unit = np.concatenate([given.decode(rows).unit for rows in given_rows])
                return fill_empty_cells(1 / unit)
            # The counts are in another matrix. Take the given values for log-normalised, and see whether that fits.
            chosen_counts = sparse.vstack([block[:, self.used.columns] for block in counts], "csr")
            linear = Coding().linear(sparse.vstack([rows.values[:, given.columns] for rows in given_rows], "csr"))
            divisor = fill_empty_cells(row_sums(chosen_counts) / row_sums(linear))
        misfit = abs(divide_cells(linear, 1 / divisor) - chosen_counts).sum()
        return divisor if misfit < 0.005 * chosen_counts.sum() else None

    def estimate_totals(self, sums: Array, divisor: Array | None) -> Array | None:
        """Return each cell's count in all genes, dropped ones included, from its sum over the genes that are here."""
        if divisor is not None and tells_of_dropped_genes(divisor, sums):
            return np.asarray(divisor * max(sums / divisor))  # the least multiple that no cell's sum exceeds
        return fill_empty_cells(sums) if self.n_genes >= FEWEST_GENES else None

    def rates(self, counts: sparse.csr_matrix) -> Array:
        """Return each chosen gene's share of the RNA in `counts`. Values with no counts are taken for logarithms."""
        if not self.has_counts:
            counts = Coding().linear(counts.multiply(counts > 0).tocsr())
        gene_sums = np.ravel(counts.sum(axis=0))
        return np.asarray(gene_sums[self.used.columns] / max(gene_sums @ self.used.is_rna, 1e-300))


def choose_source(given: Probe, candidates: Iterable[Probe], is_total_named: bool) -> Source:
    """Return the source that reads the best of the `candidates` that have counts, or else the given values.

    The best has the most genes. Ties go to the highest `Probe.fidelity`, and then to the earliest.
    """
    with_counts = [probe for probe in candidates if probe.has_counts]
    if not with_counts:
        return Source(given, given, has_counts=False, is_total_named=is_total_named)
    best = max(with_counts, key=lambda probe: (probe.is_rna.sum(), probe.fidelity))
    return Source(given, best, has_counts=True, is_total_named=is_total_named)


def lost_counts_warning(name: str, fix: str) -> str:
    """Return the warning for a matrix with `has_lost_counts`. `fix` is one way to supply the counts."""
    return (
        f"The values of `{name}` were made from counts, but the counts cannot be recovered from them. The network "
        f"then cannot estimate the cells' sizes, and may have false edges. {fix}, or values straight after "
        "`sc.pp.normalize_total` and `sc.pp.log1p`. To take them as they are, pass `trust_values=True`."
    )


def tells_of_dropped_genes(divisor: Array, sums: Array, step: int = 1) -> bool:
    """Return whether the cells were normalised by more genes than are left: the divisor varies, and not as `sums` do.

    `divisor` is by cell, and `sums` holds the counts in the remaining genes of every `step`-th cell.
    """
    return varies(divisor) and not sums_hit_targets(sums / divisor[::step])
