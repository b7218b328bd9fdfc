"""Store the results of `tl.dynamic_coexpression`, and read them back. docs/reference/storage.md has the entries.

As for a network, each column of the table of edges is a sparse genes x genes matrix, which follows the genes.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._modules.module import UNASSIGNED
from ..._trajectory.discovery import DynamicEdges, WindowEdges
from ..._trajectory.programmes import Programmes
from ..._trajectory.stretches import PATTERNS
from ..._trajectory.timeline import WINDOWS, Timeline
from ..._typing import Array
from ..select.selection import Selection
from .reader import Record, values_at
from .writer import Draft, matrix_from_pairs

_PATTERN = "pattern"  # the matrix whose entries say which pairs are edges
_NUMBERS = ("start", "end", "change", "pval", "pval_adj", "inside", "outside")


class GroupDynamics(NamedTuple):
    """What is stored for one group."""

    timeline: Timeline
    size: Array  # by cell, in the group's order
    edges: DynamicEdges
    programmes: Programmes
    in_windows: WindowEdges
    checksums: Array  # by gene; later steps notice by them that the values have changed


class CellTimes(NamedTuple):
    """What a run knew of each cell of `obs`. Both are NaN for a cell that it left out."""

    time: Array
    size: Array


def put_dynamics(draft: Draft, selection: Selection, results: Mapping[str, GroupDynamics]) -> None:
    """Add every group's results to the draft."""
    genes = selection.genes_by_group
    draft.put_scored(genes, {group: np.ones(len(genes[group]), bool) for group in results})
    draft.put_checks(genes, {group: result.checksums for group, result in results.items()})
    draft.add_group_column("n_edges", {group: len(result.edges.first) for group, result in results.items()}, 0)
    _put_edges(draft, genes, results)
    _put_windows(draft, genes, results)

    cell_times = np.full((draft.adata.n_obs, 2), np.nan)
    for group in selection.kept_groups:
        timeline = results[group.name].timeline
        cell_times[group.cells[timeline.order], 0] = timeline.time
        cell_times[group.cells, 1] = results[group.name].size
    draft.record["times_key"] = draft.put("obsm", "times", cell_times)

    curves = []
    for name, result in results.items():
        bins = result.timeline.bins
        starts = result.timeline.first_times(bins)
        ends = result.timeline.last_times(bins)
        group_row = _row_of(draft, name)
        for number, curve in enumerate(result.programmes.curves, start=1):
            for start, end, correlation in zip(starts, ends, curve, strict=True):
                curves.append((group_row, number, start, end, correlation))
    dtypes = {"group_row": int, "programme": int, "start": float, "end": float, "correlation": float}
    draft.record["programme_curves"] = pd.DataFrame(curves, columns=list(dtypes)).astype(dtypes)


def _put_edges(draft: Draft, genes: Mapping[str, Array], results: Mapping[str, GroupDynamics]) -> None:
    """Add each column of the groups' changing edges to the draft."""

    def put_column(field: str, column_of: Callable[[GroupDynamics], Array]) -> None:
        """Add one value of every edge, as a matrix for each group."""
        matrices = {}
        for group, result in results.items():
            first = genes[group][result.edges.first]
            second = genes[group][result.edges.second]
            matrices[group] = matrix_from_pairs(column_of(result), first, second, draft.adata.n_vars)
        draft.put_matrices(matrices, field)

    def starts(result: GroupDynamics) -> Array:
        """Return the time of the first cell in each edge's stretch."""
        return np.asarray(result.timeline.first_times(result.timeline.bins)[result.edges.stretches.first_bin])

    def ends(result: GroupDynamics) -> Array:
        """Return the time of the last cell in each edge's stretch."""
        return np.asarray(result.timeline.last_times(result.timeline.bins)[result.edges.stretches.last_bin])

    put_column(_PATTERN, lambda result: result.edges.stretches.pattern + 1)  # a sparse matrix cannot hold a 0
    put_column("start", starts)
    put_column("end", ends)
    put_column("change", lambda result: result.edges.stretches.change)
    put_column("inside", lambda result: result.edges.stretches.inside)
    put_column("outside", lambda result: result.edges.stretches.outside)
    put_column("pval", lambda result: result.edges.pval)
    put_column("pval_adj", lambda result: result.edges.pval_adj)
    put_column("programme", lambda result: result.programmes.number)


def _put_windows(draft: Draft, genes: Mapping[str, Array], results: Mapping[str, GroupDynamics]) -> None:
    """Add each window's network to the draft, and a table of the windows' times."""
    for window in range(WINDOWS):
        matrices = {}
        for group, result in results.items():
            ties = result.in_windows
            is_here = ties.window == window
            first = genes[group][ties.first[is_here]]
            second = genes[group][ties.second[is_here]]
            matrices[group] = matrix_from_pairs(ties.correlation[is_here], first, second, draft.adata.n_vars)
        draft.put_matrices(matrices, f"window{window + 1}")

    rows = []
    for group, result in results.items():
        for window, cells in enumerate(result.timeline.windows, start=1):
            times = result.timeline.time[cells]
            rows.append((_row_of(draft, group), window, times[0], times[-1]))
    draft.record["windows"] = pd.DataFrame(rows, columns=["group_row", "window", "start", "end"])


def _row_of(draft: Draft, group: str) -> int:
    """Return a group's row in the groups table. Unlike its name, that stays when the user renames the group."""
    return list(draft.record["groups"]["name"]).index(group)


def programme_name(number: int) -> str:
    """Return the name that users see for a programme's number."""
    return f"P{number}" if number else UNASSIGNED


def read_dynamic_edges(record: Record, group: str) -> pd.DataFrame:
    """Return a group's changing edges, clearest first, with genes as positions in `var` and programmes as numbers."""
    patterns = sparse.triu(record.matrix(group, _PATTERN), 1).tocoo()
    table = pd.DataFrame({"gene_a": patterns.row, "gene_b": patterns.col})
    table["pattern"] = np.array(PATTERNS, object)[patterns.data.astype(int) - 1]
    for field in (*_NUMBERS, "programme"):
        table[field] = values_at(record.matrix(group, field), patterns.row, patterns.col)
    return table.iloc[np.lexsort((-table["change"].abs(), table["pval"]))]  # the last key sorts first


def read_window_edges(record: Record, group: str, window: int) -> pd.DataFrame:
    """Return the ties that hold in one window, strongest first, with genes as positions in `var`."""
    ties = sparse.triu(record.matrix(group, f"window{window}"), 1).tocoo()
    table = pd.DataFrame({"gene_a": ties.row, "gene_b": ties.col, "correlation": ties.data})
    return table.sort_values("correlation", key=abs, ascending=False, kind="stable")


def read_group_rows(record: Record, name: str, group: str) -> pd.DataFrame:
    """Return one group's rows of the record's table "windows" or "programme_curves"."""
    table = record.uns[name]
    return table[table["group_row"] == record.groups.index.get_loc(group)].drop(columns="group_row")


def read_cell_times(record: Record) -> CellTimes:
    """Return the time and the size that the run had for each cell."""
    time, size = np.asarray(record.entry("obsm", record.uns["times_key"])).T
    return CellTimes(time, size)
