"""From a group's counts in all genes to what the network needs: the chosen genes, and each cell's size.

A rule for the sizes is fitted on as many cells as memory holds, and then applied to all cells a block at a time.
`tl` and `stats` both come here.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._strata import is_numeric, make_strata
from .._typing import Array
from .probe import Rows
from .signatures import FEWEST_GENES, typical_genes
from .sizes import fit_weights, shared_variance, side_weights
from .source import FEW_GENES, Source, tells_of_dropped_genes
from .values import divide_cells, fill_empty_cells, row_sums, stack_cells, varies

MANY_GENES = 1000  # with this many, a total is used only if the user names it: it may count features that are no genes
_TYPICAL_GENES = 400


class Measured(NamedTuple):
    """One group's cells, with their sizes."""

    values: sparse.csc_matrix  # cells x chosen genes: their counts, if `are_counts`
    typical: sparse.csc_matrix  # the same for some typical genes of the matrix, whichever were chosen
    is_typical: Array  # by chosen gene: whether it is one of those
    are_counts: bool
    size: Array | None  # by cell
    shares: Array  # by chosen gene: its share in the size
    origin: str  # of the size, in words

    def relative(self, values: sparse.csc_matrix) -> sparse.csc_matrix:
        """Return counts over their cells' size, which is what the network ranks. Other values stay as they are."""
        if self.are_counts and self.size is not None:
            return divide_cells(values, self.size)
        return values


class GroupCells(NamedTuple):
    """What is known of a group's cells before their counts are read. The arrays are by cell."""

    positions: Array  # increasing, in the matrix
    covariates: pd.DataFrame | None = None
    is_case: Array | None = None  # in a comparison: both conditions' sizes are then made of the same mix of genes
    divisor: Array | None = None  # see `Source.divisor`; wanted only where `Source.needs_divisor`


class _SizeRule(NamedTuple):
    """How a group's sizes are made: as a weighted sum of the genes, or else ready from a column."""

    origin: str  # in words
    shares: Array  # by gene of the matrix
    weights: Array | None = None  # (reference, case) x (each gene, and last the dropped genes together)
    total: Array | None = None  # by cell, beside `weights`: it gives the counts of the dropped genes
    ready_size: Array | None = None  # by cell, in place of `weights`


def measure_group(
    source: Source, cells: GroupCells, columns: Array, sample: sparse.csr_matrix, blocks: Iterable[sparse.csr_matrix]
) -> Measured:
    """Return the counts of the genes in `columns`, and each cell's size.

    `sample` holds all genes of every `source.sampling_step`-th cell, and `blocks` all genes of all cells, in order.
    """
    n_cells = len(cells.positions)
    is_case = np.zeros(n_cells, bool) if cells.is_case is None else cells.is_case
    rule = _fit_size_rule(source, cells, is_case, sample)
    typical = typical_genes(source.used.rna(sample), _TYPICAL_GENES)
    wants_all_genes = np.array_equal(columns, np.arange(sample.shape[1]))

    chosen_blocks, typical_blocks, weighted_sums, plain_sums = [], [], [], []
    for block in blocks:
        chosen_blocks.append(block if wants_all_genes else block[:, columns])
        typical_blocks.append(block[:, typical])
        if rule.weights is not None:
            weighted_sums.append(block @ rule.weights[:, :-1].T)
            plain_sums.append(row_sums(block))

    size = rule.ready_size
    if rule.weights is not None:
        sizes = np.concatenate(weighted_sums)  # cells x (reference, case)
        if rule.total is not None:
            dropped_counts = np.maximum(rule.total - np.concatenate(plain_sums), 0)
            sizes += np.outer(dropped_counts, rule.weights[:, -1])
        reference_size, case_size = sizes.T
        size = np.asarray(np.where(is_case, case_size, reference_size))

    return Measured(
        values=stack_cells(chosen_blocks).tocsc(),
        typical=stack_cells(typical_blocks).tocsc(),
        is_typical=np.isin(columns, typical),
        are_counts=source.has_counts,
        size=None if size is None else fill_empty_cells(size),
        shares=rule.shares[columns],
        origin=rule.origin,
    )


def measure_matrix(source: Source, values: sparse.csr_matrix, covariates: pd.DataFrame | None) -> Measured:
    """Return the counts of all genes of a matrix in memory (cells x genes), and each cell's size."""
    n_cells, n_genes = values.shape
    cells = np.arange(n_cells)

    def rows() -> Iterator[Rows]:
        for block in source.split(cells):
            yield Rows(block, values[block])

    divisor = source.divisor(rows(), map(source.counts, rows())) if source.needs_divisor else None
    step = source.sampling_step(n_cells)
    sample = source.counts(Rows(cells[::step], values[cells[::step]]))
    blocks = [sample] if step == 1 else map(source.counts, rows())
    return measure_group(source, GroupCells(cells, covariates, divisor=divisor), np.arange(n_genes), sample, blocks)


def _fit_size_rule(source: Source, cells: GroupCells, is_case: Array, sample: sparse.csr_matrix) -> _SizeRule:
    """Return the rule for a group's sizes. docs/reference/network.md has the cases, under "A cell's size"."""
    total = source.total(cells.positions)
    no_shares = np.zeros(sample.shape[1])
    if not source.has_counts:
        return _SizeRule(total.name, no_shares, ready_size=total.values)

    step = source.sampling_step(len(cells.positions))
    counts = source.used.rna(sample)
    sums = row_sums(sample)
    is_case = is_case[::step]
    donor = _crossed_labels(cells.covariates, is_case, step)
    dropped_counts = _counts_of_dropped_genes(source, total.values, sums, step)
    fitted = fit_weights(counts, donor, dropped_counts)

    if dropped_counts is None and source.n_genes < FEW_GENES:
        stand_in, origin = _stand_in_size(source, cells, sums, step)
        if stand_in is not None and not shared_variance(counts, donor, stand_in[::step], fitted):
            # The stand-in's scale is not known. The least scale at which no cell's sum exceeds it gives the largest
            # shares that the genes can have. A comparison of conditions takes the smallest instead, which are 0.
            least_total = stand_in[::step].sum() * max(sums / stand_in[::step])
            shares = no_shares if is_case.any() else np.ravel(counts.sum(axis=0)) / least_total
            return _SizeRule(origin, shares, ready_size=stand_in)

    is_undivided = cells.divisor is not None and not varies(cells.divisor)
    if source.n_genes < FEWEST_GENES and total.values is None and is_undivided:  # nothing here tells of depth
        return _SizeRule("none", no_shares)

    if is_case.any() and not is_case.all():
        dropped_or_zero = np.zeros(len(sums)) if dropped_counts is None else dropped_counts
        weights, shares = side_weights(fitted, counts, dropped_or_zero, is_case)
    else:
        weights = np.tile(np.append(fitted.genes, fitted.dropped), (2, 1))
        shares = fitted.shares
    origin = f"the counts of {source.used.name}"
    if fitted.dropped:
        origin += f", and {total.name}"
    return _SizeRule(origin, shares, weights=weights * np.append(source.used.is_rna, True), total=total.values)


def _crossed_labels(covariates: pd.DataFrame | None, is_case: Array, step: int) -> Array:
    """Return a number from 0 for every `step`-th cell: its combination of condition, donor and other labels."""
    columns = [] if covariates is None else [column for _, column in covariates.items()]
    labels = [column[::step] for column in columns if not is_numeric(column)]
    return make_strata(is_case, *labels)


def _counts_of_dropped_genes(source: Source, total: Array | None, sums: Array, step: int) -> Array | None:
    """Return every `step`-th cell's total less its `sums`; None if the total is absent, not needed or too small."""
    if total is None or (source.n_genes >= MANY_GENES and not source.is_total_named):
        return None
    excess = total[::step] - sums
    if np.median(excess / total[::step]) <= -1e-3:  # a true total is never under the sum
        return None
    return np.where(excess > 1e-3 * sums, excess, 0)


def _stand_in_size(source: Source, cells: GroupCells, sums: Array, step: int) -> tuple[Array | None, str]:
    """Return something that follows each cell's size on an unknown scale, or None, and its name."""
    if source.is_total_named:
        total = source.total(cells.positions)
        return total.values, total.name
    if cells.divisor is not None and tells_of_dropped_genes(cells.divisor, sums, step):
        return cells.divisor, f"the divisor of {source.given.name}"
    return None, "none"
