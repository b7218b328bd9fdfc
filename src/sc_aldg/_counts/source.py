"""From a matrix of any values to a group's counts and sizes. `tl` and `stats` both come here."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._strata import is_numeric, make_strata
from .._typing import Array
from .coding import Coding, completed, have_targets, is_whole, over_cells, row_sums, varies
from .probe import Matrix
from .signatures import FEWEST_GENES, typical_genes
from .sizes import fit_weights, shared_variance, side_weights
from .values import stacked

ENTRIES_A_READ = 15_000_000
MANY_GENES = 1000  # tell the size well enough, and a total may hold features that are no genes
FEW_GENES = 200  # may follow their own biology more than depth, so even a divisor is worth a look
_TYPICAL_GENES = 400


class Measured(NamedTuple):
    """One group's cells."""

    values: sparse.csc_matrix  # of the chosen genes: their counts, if `are_counts`
    typical: sparse.csc_matrix  # the same for some of the matrix's other genes, whichever were chosen
    is_typical: Array  # by chosen gene
    are_counts: bool
    size: Array | None
    shares: Array  # each chosen gene's part in the size
    origin: str  # of the size, in words

    def relative(self, values: sparse.csc_matrix) -> sparse.csc_matrix:
        """What the network ranks. The ranks of bare counts would be mostly those of the size."""
        return over_cells(values, self.size) if self.are_counts and self.size is not None else values


class _Rule(NamedTuple):
    """How a group's sizes are made."""

    weights: Array  # for the reference and the case, of each gene and then of the rest of the total
    outside: Array | None  # by cell: that total, or with no weights the size itself
    shares: Array
    origin: str


@dataclass(frozen=True)
class Source:
    given: Matrix  # the values that the user pointed at
    matrix: Matrix  # the one that is read
    has_counts: bool
    is_total_named: bool = False

    @classmethod
    def of(cls, given: Matrix, is_total_named: bool, will_do: Callable[[Matrix], bool] | None = None) -> "Source":
        """The counts that the values were made from, in the matrix that has the most genes and needs least decoding.

        `will_do` says which other matrices count; by default those that the values follow exactly.
        """
        others = [other for other in given.relatives if other.has_counts and (will_do or given.follows)(other)]
        holders = [given] * (given.has_counts and not will_do) + others
        best = max(holders, key=lambda each: (each.is_rna.sum(), each.fidelity), default=given)
        return cls(given, best, bool(holders), is_total_named)

    def holding(self, cells: Array) -> "Source":
        """With these cells read once, for all that is asked of any of them."""
        held, matrix = self.matrix.fetch(cells), copy(self.matrix)  # a copy keeps what the first look found
        matrix.fetch = lambda some: held[np.searchsorted(cells, some)]
        return replace(self, matrix=matrix, given=matrix if self.given is self.matrix else self.given)

    @property
    def entries_a_cell(self) -> float:
        return float(self.matrix.values.nnz / len(self.matrix.probed))

    def step(self, n_cells: int) -> int:
        """Every so many of these cells can be held with all their genes."""
        return int(n_cells * self.entries_a_cell / ENTRIES_A_READ) + 1

    def measure(
        self, cells: Array, columns: Array, covariates: pd.DataFrame | None = None, is_case: Array | None = None
    ) -> Measured:
        """With `is_case`, the size is made of the same mix of genes in both conditions.

        The weights of a large group are fitted on a part of its cells, and the rest is read in blocks.
        """
        step = self.step(len(cells))
        first = self._read(cells[::step])
        typical = typical_genes(self.matrix.rna(first), _TYPICAL_GENES)
        labels = [] if covariates is None else [each for _, each in covariates.items() if not is_numeric(each)]
        side = np.zeros(len(cells), bool) if is_case is None else is_case
        rule = self._rule(
            cells, step, first, make_strata(side[::step], *(each[::step] for each in labels)), side[::step]
        )

        blocks = [first] if step == 1 else map(self._read, np.array_split(cells, step))
        is_whole_width = np.array_equal(columns, np.arange(first.shape[1]))
        parts = [
            (
                block if is_whole_width else block[:, columns],
                block[:, typical],
                block @ rule.weights[:, :-1].T,
                row_sums(block),
            )
            for block in blocks
        ]
        values, others = (stacked([part[k] for part in parts]).tocsc() for k in (0, 1))
        by_side, sums = (np.concatenate([part[k] for part in parts]) for k in (2, 3))
        size = rule.outside
        if rule.weights.any():
            rest = np.zeros(len(cells)) if rule.outside is None else np.maximum(rule.outside - sums, 0)
            size = np.where(side, *(by_side + np.outer(rest, rule.weights[:, -1])).T[::-1])
        size = None if size is None else completed(size)
        return Measured(
            values, others, np.isin(columns, typical), self.has_counts, size, rule.shares[columns], rule.origin
        )

    def _rule(self, cells: Array, step: int, first: sparse.csr_matrix, level: Array, is_case: Array) -> _Rule:
        """`first` holds every `step`-th of the cells, and the last two are of those."""
        matrix, (name, total), nothing = self.matrix, self._total(cells), np.zeros((2, first.shape[1] + 1))
        if not self.has_counts:
            return _Rule(nothing, total, nothing[0], name)
        rna, sums = matrix.rna(first), row_sums(first)
        rest, outside = self._beyond_the_genes(cells, total, step, sums)
        fitted = fit_weights(rna, level, rest)
        if outside is not None and not shared_variance(rna, level, outside[::step], fitted):
            # Its scale is not known. These are the most that the shares can be, and a comparison assumes the least.
            origin = name if outside is total else f"the divisor of {self.given.name}"
            shares = np.asarray(rna.sum(axis=0)).ravel() / (outside[::step].sum() * max(sums / outside[::step]))
            return _Rule(nothing, outside, shares * ~is_case.any(), origin)
        if matrix.is_rna.sum() < FEWEST_GENES and total is None and self._is_undivided(cells):
            return _Rule(nothing, None, nothing[0], "none")
        weights, shares = np.tile(np.append(fitted.genes, fitted.rest), (2, 1)), fitted.shares
        if is_case.any() and not is_case.all():
            weights, shares = side_weights(fitted, rna, 0 * sums if rest is None else rest, is_case)
        origin = f"the counts of {matrix.name}" + f", and {name}" * bool(fitted.rest)
        return _Rule(weights * np.append(matrix.is_rna, True), total, shares, origin)

    def rates(self, cells: Array) -> Array:
        """The chosen genes' shares of these cells' counts. Values with no counts are taken for log-normalised."""
        values = self._read(cells[:: self.step(len(cells))])
        values = values if self.has_counts else Coding().linear(values.multiply(values > 0).tocsr())
        sums = np.ravel(values.sum(axis=0))
        return np.asarray(sums[self.matrix.columns] / max(sums @ self.matrix.is_rna, 1e-300))

    def divisor(self, cells: Array) -> Array | None:
        """What each cell's counts were divided by to make the given values, if that can be told."""
        given = self.given
        if not self.has_counts or (given.coding and given.coding.twice):
            return None
        blocks = np.array_split(cells, self.step(len(cells)))
        with np.errstate(divide="ignore", invalid="ignore"):
            if given.has_counts:
                return completed(1 / np.concatenate([given.counts(block)[1] for block in blocks]))
            counts = sparse.vstack([self._read(block)[:, self.matrix.columns] for block in blocks], "csr")
            linear = Coding().linear(sparse.vstack([given.fetch(block)[:, given.columns] for block in blocks], "csr"))
            divisor = completed(row_sums(counts) / row_sums(linear))
        return divisor if abs(over_cells(linear, 1 / divisor) - counts).sum() < 0.005 * counts.sum() else None

    def totals(self, cells: Array) -> Array | None:
        """Each cell's count in all genes, dropped ones included as far as that can be told."""
        if (total := self._total(cells)[1]) is not None or not self.has_counts:
            return total
        sums = np.concatenate([row_sums(self._read(block)) for block in np.array_split(cells, self.step(len(cells)))])
        if (divisor := self._telling_divisor(cells, slice(None), sums)) is not None:
            return np.asarray(divisor * max(sums / divisor))
        return completed(sums) if self.matrix.is_rna.sum() >= FEWEST_GENES else None

    def _is_undivided(self, cells: Array) -> bool:
        divisor = self.divisor(cells)
        return divisor is not None and not varies(divisor)

    def _read(self, cells: Array) -> sparse.csr_matrix:
        return self.matrix.counts(cells)[0] if self.has_counts else self.matrix.fetch(cells)

    def _total(self, cells: Array) -> tuple[str, Array | None]:
        """The first that will do. Beside whole counts, a total with fractions was computed after normalising."""
        whole = self.has_counts and self.matrix.coding is not None and not self.given.is_counts
        for name, column in self.matrix.totals.items():
            total = column[cells]
            usable = np.isfinite(total).all() and total.min() >= 0 and varies(total)
            if usable and (self.is_total_named or not whole or is_whole(total)):
                return name, completed(total)
        return "none", None

    def _beyond_the_genes(
        self, cells: Array, total: Array | None, step: int, sums: Array
    ) -> tuple[Array | None, Array | None]:
        """The rest of a true total in the fitted cells, or else for every cell something that follows its size."""
        n_genes = self.matrix.is_rna.sum()
        if total is not None and (n_genes < MANY_GENES or self.is_total_named):
            rest = total[::step] - sums
            if np.median(rest / total[::step]) > -1e-3:
                return np.where(rest > 1e-3 * sums, rest, 0), None
        if n_genes >= FEW_GENES:
            return None, None
        return None, total if self.is_total_named else self._telling_divisor(cells, slice(None, None, step), sums)

    def _telling_divisor(self, cells: Array, summed: slice, sums: Array) -> Array | None:
        """None where it only repeats the sums of the genes that are here."""
        divisor = self.divisor(cells)
        return None if divisor is None or not varies(divisor) or have_targets(sums / divisor[summed]) else divisor
