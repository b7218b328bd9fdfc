"""Find each cell's sequencing depth: in a column that really is depth, in the values, or in the counts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engine.strata import is_missing, is_numeric
from .._network.counts import (
    FEWEST_SUMMED_GENES,
    completed,
    depth_from_counts,
    depth_from_values,
    is_whole,
    row_sums,
    varies,
)
from .._typing import Array
from .cells import DEPTH_COLUMNS, obs_column
from .probe import Probe

_AGREEMENT = 0.98  # the correlation of log depths at which a column is what the values were divided by
_ENTRIES_A_READ = 10_000_000


class Depth(NamedTuple):
    values: Array  # by cell of the AnnData; set for the cells of the groups
    source: str
    column: str | None = None


def find_depth(probe: Probe, request: str | None) -> Depth | None:
    """`request` is the argument `depth`."""
    if request is None:
        return None
    if request != "auto":
        return _named(probe, request)
    columns = _candidate_columns(probe)
    divisor = _divisor(probe)
    if divisor is not None:
        source, of_cells = divisor
        implied = of_cells(probe.cells)
        for name in columns + probe.selection.covariates:
            if _is_usable(probe, name) and _agrees(_values(probe, name)[probe.cells], implied):
                return _of_column(probe, name)
        return Depth(_for_all_cells(probe, of_cells), source)
    # With nothing to check against, only totals of counts can be trusted: those made after normalising are fractions
    few_counts = probe.is_unnormalised and probe.values.shape[1] < FEWEST_SUMMED_GENES
    for name in columns:
        totals = _values(probe, name)[_used_cells(probe)]
        if varies(totals) and (is_whole(totals) or few_counts):
            return _of_column(probe, name)
    return _summed(probe)


def detected_genes(probe: Probe) -> Depth | None:
    """A rough stand-in for depth, where none is to be found."""
    if probe.values.shape[1] < FEWEST_SUMMED_GENES:
        return None
    floor = np.minimum(probe.values.min(axis=0).toarray().ravel(), 0)

    def count(cells: Array) -> Array:
        values = probe.read(cells)
        values.data = values.data > np.repeat(floor, np.diff(values.indptr))
        return row_sums(values)

    return Depth(_for_all_cells(probe, count), f"the number of genes detected in {probe.name}")


def counts_source(probe: Probe) -> tuple[Probe, Array] | None:
    """The matrix that gives the counts behind the values, and by cell how many a linear value of 1 stands for."""
    if probe.is_counts:
        return probe, np.ones(probe.selection.adata.n_obs)
    way = _from_values(probe) or _from_counts(probe)
    if way is None or np.isnan(way[1](probe.cells)).all():
        return None
    holder = probe if probe.coding else next(other for other in probe.relatives if other.is_counts)
    return holder, _for_all_cells(probe, way[1])


def is_stale(probe: Probe, name: str) -> bool:
    """Whether a column that is named like depth, or passed as it, holds totals made after normalising."""
    if not _is_usable(probe, name):
        return False
    totals = _values(probe, name)[probe.cells]
    divisor = _divisor(probe)
    if divisor is not None:
        return not _agrees(totals, divisor[1](probe.cells)) and not (varies(totals) and is_whole(totals))
    summed = not probe.is_counts and np.allclose(totals, row_sums(probe.values), rtol=1e-4)
    return bool(summed or (not varies(totals) and probe.coding is None))


def stale_totals(column: str) -> str:
    return f"`obs[{column!r}]` is not sequencing depth: it looks like totals computed after normalising."


def cell_total(probe: Probe, depth: Depth | None) -> float | None:
    """What a cell's values add up to over all genes once the logarithm is undone, if they are normalised."""
    if probe.is_unnormalised or (probe.coding is None and probe.values.data.min(initial=0) < 0):
        return None
    linear = probe.linear(probe.values)
    sums = row_sums(linear)
    total = sums.max()
    if probe.coding is not None:
        if depth is not None and depth.column is not None:  # it also counts the genes that were dropped
            total = max(total, np.nanmedian(depth.values[probe.cells] / depth_from_values(linear)))
    elif varies(sums) or not total:
        return None
    return float(f"{total:.3g}")


def _named(probe: Probe, name: str) -> Depth:
    if not isinstance(name, str):
        raise TypeError(f'`depth` must be "auto", None or the name of a column of `obs`, not a {type(name).__name__}.')
    if not _is_usable(probe, name):
        raise ValueError(
            f"`obs[{name!r}]` cannot be depth: that takes a number of counts, not negative or missing, for every cell. "
            'Pass another column, or `depth="auto"`.'
        )
    return _of_column(probe, name)


def _of_column(probe: Probe, name: str) -> Depth:
    return Depth(completed(_values(probe, name)), f"obs[{name!r}]", name)


def _candidate_columns(probe: Probe) -> list[str]:
    present = {str(name).lower(): name for name in probe.selection.adata.obs.columns}
    return [present[name] for name in DEPTH_COLUMNS if name in present and _is_usable(probe, present[name])]


def _values(probe: Probe, name: str) -> Array:
    return np.asarray(obs_column(probe.selection.adata, name).to_numpy(float, na_value=np.nan))


def _used_cells(probe: Probe) -> Array:
    return np.sort(np.concatenate([group.cells for group in probe.selection.kept]))


def _is_usable(probe: Probe, name: str) -> bool:
    column = obs_column(probe.selection.adata, name).iloc[_used_cells(probe)]
    return bool(is_numeric(column) and not is_missing(column).any() and column.min() >= 0 and column.max() > 0)


def _agrees(totals: Array, implied: Array) -> bool:
    known = np.isfinite(implied) & (totals > 0)
    if not varies(totals[known]):
        return False
    logs = np.log([totals[known], implied[known]])
    ratio = logs[0] - logs[1]
    # A few cells' depths can be misread, and a sum of logarithms follows depth without being proportional to it
    typical = np.abs(ratio - np.median(ratio)) <= np.quantile(np.abs(ratio - np.median(ratio)), 0.95)
    return bool(ratio[typical].var() <= (1 - _AGREEMENT**2) * logs[1].var())


def _divisor(probe: Probe) -> tuple[str, Callable[[Array], Array]] | None:
    """A way to get, for any cells, what their counts were divided by; None if they were not, or it cannot be told."""
    if probe.is_unnormalised:
        return None
    for read in (_from_values, _from_counts):
        for source in _sources(probe):
            way = read(source)
            if way is not None and varies(way[1](source.cells)):
                return way
    return None


def _sources(probe: Probe) -> list[Probe]:
    """Scaled values that cannot be read may have a relative that can."""
    return [probe] if probe.coding else [probe, *(other for other in probe.relatives if not other.is_counts)]


def _from_values(probe: Probe) -> tuple[str, Callable[[Array], Array]] | None:
    if probe.coding is None:
        return None
    return f"the values of {probe.name}", lambda cells: depth_from_values(probe.linear(probe.read(cells)))


def _from_counts(probe: Probe) -> tuple[str, Callable[[Array], Array]] | None:
    """For values whose smallest stands for many counts, as with few genes or no UMIs."""
    counts = None if probe.coding else next((other for other in probe.relatives if other.is_counts), None)
    if counts is None or probe.values.data.min(initial=0) < 0:
        return None
    own, theirs = probe.selection.columns, counts.selection.columns

    def ratio(cells: Array) -> Array:
        depth = depth_from_counts(probe.linear(probe.read(cells)[:, own], own), counts.read(cells)[:, theirs])
        return np.full(len(cells), np.nan) if depth is None else depth

    return counts.name, ratio


def _summed(probe: Probe) -> Depth | None:
    sources = [each for each in (probe, *probe.relatives) if each.is_unnormalised]
    counts = next((each for each in sources if each.values.shape[1] >= FEWEST_SUMMED_GENES), None)
    if counts is None:
        return None
    sums = _for_all_cells(counts, lambda cells: row_sums(counts.linear(counts.read(cells))))
    return Depth(sums, f"the totals of {counts.name}")


def _for_all_cells(probe: Probe, of_cells: Callable[[Array], Array]) -> Array:
    cells = _used_cells(probe)
    entries = len(cells) * probe.values.nnz / len(probe.cells)
    depth = np.full(probe.selection.adata.n_obs, np.nan)
    for part in np.array_split(cells, min(int(entries / _ENTRIES_A_READ) + 1, len(cells))):
        depth[part] = of_cells(part)
    return completed(depth)
