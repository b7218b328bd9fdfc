"""From a group's counts in all genes to what the network needs: the chosen genes, and each cell's size.

A rule for the sizes is fitted on as many cells as memory holds, and then applied to all cells a block at a time.
`tl` and `stats` both come here.
"""

import math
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
from .sway import cells_to_fit, unswaying_factors, weightiest_genes
from .values import divide_cells, fill_empty_cells, row_sums, stack_cells, varies, with_data

MANY_GENES = 1000  # with this many, a total is used only if the user names it: it may count features that are no genes
_TYPICAL_GENES = 400
_LEAST_SIZE = 0.1  # as a share of the size without the factors, some of which are negative


class Measured(NamedTuple):
    """One group's cells, with their sizes."""

    values: sparse.csc_matrix  # cells x chosen genes: their counts, if `are_counts`
    typical: sparse.csc_matrix  # the same for some typical genes of the matrix, whichever were chosen
    is_typical: Array  # by chosen gene: whether it is one of those
    are_counts: bool
    size: Array | None  # by cell
    shares: Array  # by chosen gene: its share in the size, before that is multiplied by its factor
    factors: Array  # by chosen gene: what its weight was multiplied by so that programmes do not sway the size
    origin: str  # of the size, in words
    pooled: Array  # by column of the matrix: the sum over every `Source.pooling_step`-th cell
    weights: Array | None  # by column of the matrix: what one count adds to the size, if that is their sum

    def relative(self, values: sparse.csc_matrix) -> sparse.csc_matrix:
        """Return counts over their cells' size, which is what the network ranks. Other values stay as they are."""
        if self.are_counts and self.size is not None:
            return divide_cells(values, self.size)
        return values

    def subset_genes(self, genes: Array) -> "Measured":
        """Return the same cells and sizes, with just the chosen genes at these positions."""
        return self._replace(
            values=self.values[:, genes],
            is_typical=self.is_typical[genes],
            shares=self.shares[genes],
            factors=self.factors[genes],
        )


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
    factors: Array | None = None  # by gene of the matrix, to multiply `weights` by; see `sway.py`


def measure_group(
    source: Source,
    cells: GroupCells,
    columns: Array,
    sample: sparse.csr_matrix,
    blocks: Iterable[sparse.csr_matrix],
    cancel_sway: bool = True,
) -> Measured:
    """Return the counts of the genes in `columns`, and each cell's size.

    `sample` holds all genes of every `source.sampling_step`-th cell, and `blocks` all genes of all cells, in order.
    """
    n_cells = len(cells.positions)
    is_case = np.zeros(n_cells, bool) if cells.is_case is None else cells.is_case
    rule = _fit_size_rule(source, cells, is_case, sample)
    if cancel_sway:
        rule = _with_sway_cancelled(rule, source, cells, is_case, sample)
    typical = typical_genes(source.own_rna(sample), _TYPICAL_GENES)
    wants_all_genes = np.array_equal(columns, np.arange(sample.shape[1]))

    chosen_blocks, typical_blocks, block_sizes = [], [], []
    for block, block_cells in zip(blocks, source.split(np.arange(n_cells)), strict=True):
        chosen_blocks.append(block if wants_all_genes else block[:, columns])
        typical_blocks.append(block[:, typical])
        if rule.weights is not None:
            block_sizes.append(_weighted_size(rule, block, block_cells, is_case))
    size = rule.ready_size if rule.weights is None else np.concatenate(block_sizes)
    factors = np.ones(sample.shape[1]) if rule.factors is None else rule.factors

    return Measured(
        values=stack_cells(chosen_blocks).tocsc(),
        typical=stack_cells(typical_blocks).tocsc(),
        is_typical=np.isin(columns, typical),
        are_counts=source.has_counts,
        size=None if size is None else fill_empty_cells(size),
        shares=rule.shares[columns],
        factors=factors[columns],
        origin=rule.origin,
        pooled=source.pool(sample[:: source.pooling_step(n_cells) // source.sampling_step(n_cells)]),
        weights=None if rule.weights is None else rule.weights[0, :-1] * factors,
    )


def with_known_size(counts: sparse.csc_matrix, size: Array) -> Measured:
    """Return cells x genes of counts with sizes from before. It has nothing that only the test of edges needs."""
    n_cells, n_genes = counts.shape
    return Measured(
        values=counts,
        typical=sparse.csc_matrix((n_cells, 0)),
        is_typical=np.zeros(n_genes, bool),
        are_counts=True,
        size=size,
        shares=np.zeros(n_genes),
        factors=np.ones(n_genes),
        origin="an earlier run",
        pooled=np.zeros(0),
        weights=None,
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
    counts = source.own_rna(sample)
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
    return _SizeRule(origin, shares, weights=weights * np.append(source.is_in_size, True), total=total.values)


def _weighted_size(rule: _SizeRule, counts: sparse.csr_matrix, cells: Array, is_case: Array) -> Array:
    """Return the sizes of some `cells` of the group, from their `counts` in all genes. `is_case` is over the group."""
    weights = np.asarray(rule.weights)
    from_dropped_genes = np.zeros((len(cells), 2))
    if rule.total is not None:
        dropped_counts = np.maximum(rule.total[cells] - row_sums(counts), 0)
        from_dropped_genes = np.outer(dropped_counts, weights[:, -1])

    def weighted_sum(gene_weights: Array) -> Array:
        reference_size = counts @ gene_weights[0] + from_dropped_genes[:, 0]
        if not is_case.any():
            return np.asarray(reference_size)
        case_size = counts @ gene_weights[1] + from_dropped_genes[:, 1]
        return np.where(is_case[cells], case_size, reference_size)

    size = weighted_sum(weights[:, :-1])
    if rule.factors is None:
        return size
    return np.asarray(np.maximum(weighted_sum(weights[:, :-1] * rule.factors), _LEAST_SIZE * size))


def _with_sway_cancelled(
    rule: _SizeRule, source: Source, cells: GroupCells, is_case: Array, sample: sparse.csr_matrix
) -> _SizeRule:
    """Return the rule with the factors that keep programmes from swaying its size, where those can be found."""
    if rule.weights is None or source.n_genes < FEWEST_GENES:
        return rule
    # A short list of genes may well be mostly one programme, and then the total knows better than they do
    if source.n_genes < FEW_GENES and rule.weights[:, -1].any():
        return rule

    step = math.ceil(sample.shape[0] / cells_to_fit(len(is_case)))
    counts = sample if step == 1 else sample[::step]
    fitted_cells = np.arange(0, len(is_case), source.sampling_step(len(is_case)))[::step]
    size = fill_empty_cells(_weighted_size(rule, counts, fitted_cells, is_case))
    genes = weightiest_genes(counts, rule.shares)
    weighted_counts = with_data(counts, counts.data.astype(np.float32))[:, genes].toarray()
    for side, is_on_side in enumerate([~is_case[fitted_cells], is_case[fitted_cells]]):
        weighted_counts[is_on_side] *= rule.weights[side, genes].astype(np.float32)

    factors = np.ones(len(rule.shares))
    covariates = _sway_covariates(cells.covariates, is_case, fitted_cells)
    factors[genes] = unswaying_factors(weighted_counts, size, covariates, len(fitted_cells) == len(is_case))
    if (factors == 1).all():
        return rule
    # The size shrinks as the programmes leave it, so the genes that stay have larger shares. Keep its scale.
    shrinkage = 1 + rule.shares @ (factors - 1)
    return rule._replace(shares=rule.shares / shrinkage, weights=rule.weights / shrinkage, factors=factors)


def _sway_covariates(covariates: pd.DataFrame | None, is_case: Array, cells: Array) -> pd.DataFrame:
    """Return some cells x what makes no programme: numeric covariates, and the labels crossed with the condition."""
    table = pd.DataFrame(index=range(len(is_case))) if covariates is None else covariates.reset_index(drop=True)
    numeric = table[[name for name in table if is_numeric(table[name])]]
    return numeric.assign(**{"/labels": pd.Categorical(_crossed_labels(covariates, is_case, 1))}).iloc[cells]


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
