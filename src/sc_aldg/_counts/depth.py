"""Find each cell's sequencing depth: in totals that really are depth, in the values, or in the counts."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array
from .coding import (
    FEWEST_SUMMED_GENES,
    completed,
    depth_from_counts,
    depth_from_values,
    is_whole,
    per_count,
    row_sums,
    varies,
)
from .matrix import Matrix

_AGREEMENT = 0.98  # the correlation of log depths at which a column is what the values were divided by
_ENTRIES_A_READ = 10_000_000


class Depth(NamedTuple):
    values: Array  # by cell of the matrix, up to the last that was asked for
    source: str
    column: str | None = None

    @classmethod
    def of_column(cls, name: str, totals: Array) -> "Depth":
        return cls(completed(totals), f"obs[{name!r}]", name)


def find_depth(matrix: Matrix, cells: Array, totals: Mapping[str, Array], trusted: Collection[str]) -> Depth | None:
    """Any of `totals` may be what the values were divided by. The `trusted` ones serve where that cannot be told."""
    if (divisor := _divisor(matrix)) is not None:
        source, of_cells = divisor
        for name, column in totals.items():
            if _agrees(column[matrix.cells], of_cells(matrix.cells)):
                return Depth.of_column(name, column)
        return Depth(_for_cells(matrix, cells, of_cells), source)
    # With nothing to check against, only totals of counts can be trusted: those made after normalising are fractions
    few_counts = matrix.is_unnormalised and matrix.values.shape[1] < FEWEST_SUMMED_GENES
    for name, column in totals.items():
        if name in trusted and varies(column[cells]) and (is_whole(column[cells]) or few_counts):
            return Depth.of_column(name, column)
    return _summed(matrix, cells)


def ranked(matrix: Matrix, values: sparse.csc_matrix, depth: Array | None) -> sparse.csc_matrix:
    """What the network ranks, from some cells' values of the chosen genes."""
    if matrix.is_unnormalised and depth is not None:
        return per_count(matrix.linear(values, matrix.columns), depth)
    return values


def gene_shares(matrix: Matrix, values: sparse.csc_matrix, depth: Array | None, total: float | None) -> Array | None:
    """Each chosen gene's mean share of a cell's counts."""
    if matrix.is_unnormalised and depth is not None:
        shares = np.asarray(ranked(matrix, values, depth).mean(axis=0)).ravel()
    elif total is None:
        return None
    else:
        shares = np.asarray(matrix.linear(values, matrix.columns).mean(axis=0)).ravel() / total
    return None if shares.sum() > 1.5 else shares  # then the depth is a size factor, and no total


def detected_genes(matrix: Matrix, cells: Array) -> Depth | None:
    """A rough stand-in for depth, where none is to be found."""
    if matrix.values.shape[1] < FEWEST_SUMMED_GENES:
        return None
    floor = np.minimum(matrix.values.min(axis=0).toarray().ravel(), 0)

    def count(cells: Array) -> Array:
        values = matrix.read(cells)
        values.data = values.data > np.repeat(floor, np.diff(values.indptr))
        return row_sums(values)

    return Depth(_for_cells(matrix, cells, count), f"the number of genes detected in {matrix.name}")


def counts_source(matrix: Matrix, cells: Array) -> tuple[Matrix, Array] | None:
    """The matrix that gives the counts behind the values, and by cell how many a linear value of 1 stands for."""
    if matrix.is_counts:
        return matrix, np.ones(cells[-1] + 1)
    way = _from_values(matrix) or _from_counts(matrix)
    if way is None or np.isnan(way[1](matrix.cells)).all():
        return None
    holder = matrix if matrix.coding else next(other for other in matrix.relatives if other.is_counts)
    return holder, _for_cells(matrix, cells, way[1])


def cell_total(matrix: Matrix, depth: Depth | None) -> float | None:
    """What a cell's values add up to over all genes once the logarithm is undone, if they are normalised."""
    if matrix.is_unnormalised or (matrix.coding is None and matrix.values.data.min(initial=0) < 0):
        return None
    linear = matrix.linear(matrix.values)
    sums = row_sums(linear)
    total = sums.max()
    if matrix.coding is not None:
        if depth is not None and depth.column is not None:  # it also counts the genes that were dropped
            total = max(total, np.nanmedian(depth.values[matrix.cells] / depth_from_values(linear)))
    elif varies(sums) or not total:
        return None
    return float(f"{total:.3g}")


def _agrees(totals: Array, implied: Array) -> bool:
    known = np.isfinite(implied) & (totals > 0)
    if not varies(totals[known]):
        return False
    logs = np.log([totals[known], implied[known]])
    ratio = logs[0] - logs[1]
    # A few cells' depths can be misread, and a sum of logarithms follows depth without being proportional to it
    typical = np.abs(ratio - np.median(ratio)) <= np.quantile(np.abs(ratio - np.median(ratio)), 0.95)
    return bool(ratio[typical].var() <= (1 - _AGREEMENT**2) * logs[1].var())


def _divisor(matrix: Matrix) -> tuple[str, Callable[[Array], Array]] | None:
    """A way to get, for any cells, what their counts were divided by; None if they were not, or it cannot be told."""
    if matrix.is_unnormalised:
        return None
    for read in (_from_values, _from_counts):
        for source in _sources(matrix):
            way = read(source)
            if way is not None and varies(way[1](source.cells)):
                return way
    return None


def _sources(matrix: Matrix) -> list[Matrix]:
    """Scaled values that cannot be read may have a relative that can."""
    return [matrix] if matrix.coding else [matrix, *(other for other in matrix.relatives if not other.is_counts)]


def _from_values(matrix: Matrix) -> tuple[str, Callable[[Array], Array]] | None:
    if matrix.coding is None:
        return None
    return f"the values of {matrix.name}", lambda cells: depth_from_values(matrix.linear(matrix.read(cells)))


def _from_counts(matrix: Matrix) -> tuple[str, Callable[[Array], Array]] | None:
    """For values whose smallest stands for many counts, as with few genes or no UMIs."""
    counts = None if matrix.coding else next((other for other in matrix.relatives if other.is_counts), None)
    if counts is None or matrix.values.data.min(initial=0) < 0:
        return None
    own, theirs = matrix.columns, counts.columns

    def ratio(cells: Array) -> Array:
        depth = depth_from_counts(matrix.linear(matrix.read(cells)[:, own], own), counts.read(cells)[:, theirs])
        return np.full(len(cells), np.nan) if depth is None else depth

    return counts.name, ratio


def _summed(matrix: Matrix, cells: Array) -> Depth | None:
    sources = [each for each in (matrix, *matrix.relatives) if each.is_unnormalised]
    counts = next((each for each in sources if each.values.shape[1] >= FEWEST_SUMMED_GENES), None)
    if counts is None:
        return None
    sums = _for_cells(counts, cells, lambda cells: row_sums(counts.linear(counts.read(cells))))
    return Depth(sums, f"the totals of {counts.name}")


def _for_cells(matrix: Matrix, cells: Array, of_cells: Callable[[Array], Array]) -> Array:
    entries = len(cells) * matrix.values.nnz / len(matrix.cells)
    depth = np.full(cells[-1] + 1, np.nan)
    for part in np.array_split(cells, min(int(entries / _ENTRIES_A_READ) + 1, len(cells))):
        depth[part] = of_cells(part)
    return completed(depth)


def is_stale(matrix: Matrix, totals: Array) -> bool:
    """Whether totals were computed after normalising."""
    totals = totals[matrix.cells]
    if (divisor := _divisor(matrix)) is not None:
        return not _agrees(totals, divisor[1](matrix.cells)) and not (varies(totals) and is_whole(totals))
    summed = not matrix.is_counts and np.allclose(totals, row_sums(matrix.values), rtol=1e-4)
    return bool(summed or (not varies(totals) and matrix.coding is None))
