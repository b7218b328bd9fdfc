"""Store the results of `tl.dynamic_coexpression`, and read them back. docs/reference/storage.md has the entries."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._modules.module import UNASSIGNED
from ..._trajectory.discovery import DynamicEdges, WindowEdges
from ..._trajectory.programmes import Programmes
from ..._trajectory.stretches import PATTERNS
from ..._trajectory.timeline import WINDOWS, Timeline
from ..._typing import Array
from ..select.selection import Selection
from .record import Record
from .writer import Draft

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
    pooled: Array  # as `Measured.pooled`, for the check of other cells' RNA; it is not stored


class CellTimes(NamedTuple):
    """What a run knew of each cell of `obs`. Both are NaN for a cell that it left out."""

    time: Array
    size: Array


def put_dynamics(draft: Draft, selection: Selection, results: Mapping[str, GroupDynamics]) -> None:
    """Add every group's results to the draft."""
    genes = selection.genes_by_group
    draft.put_scored(genes, {group: np.ones(len(genes[group]), bool) for group in results})
    draft.put_checksums(genes, {group: result.checksums for group, result in results.items()})
    draft.add_group_column("n_edges", {group: len(result.edges.first) for group, result in results.items()}, 0)
    draft.put_pairs({group: _edge_table(genes[group], result) for group, result in results.items()})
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
        group_row = draft.group_row(name)
        for number, curve in enumerate(result.programmes.curves, start=1):
            for start, end, correlation in zip(starts, ends, curve, strict=True):
                curves.append((group_row, number, start, end, correlation))
    dtypes = {"group_row": int, "programme": int, "start": float, "end": float, "correlation": float}
    draft.record["programme_curves"] = pd.DataFrame(curves, columns=list(dtypes)).astype(dtypes)


def _edge_table(genes: Array, result: GroupDynamics) -> pd.DataFrame:
    """Return a group's changing edges as they are stored. `genes` are its positions in `var`."""
    edges, stretches, timeline = result.edges, result.edges.stretches, result.timeline
    columns = {
        "gene_a": genes[edges.first],
        "gene_b": genes[edges.second],
        _PATTERN: stretches.pattern + 1,  # a sparse matrix cannot hold a 0
        "start": timeline.first_times(timeline.bins)[stretches.first_bin],  # of the first cell in the stretch
        "end": timeline.last_times(timeline.bins)[stretches.last_bin],
        "change": stretches.change,
        "inside": stretches.inside,
        "outside": stretches.outside,
        "pval": edges.pval,
        "pval_adj": edges.pval_adj,
        "programme": result.programmes.number,
    }
    return pd.DataFrame(columns)


def _put_windows(draft: Draft, genes: Mapping[str, Array], results: Mapping[str, GroupDynamics]) -> None:
    """Add each window's network to the draft, and a table of the windows' times."""
    for window in range(WINDOWS):
        tables = {}
        for group, result in results.items():
            ties = result.in_windows
            is_here = ties.window == window
            ends = {"gene_a": genes[group][ties.first[is_here]], "gene_b": genes[group][ties.second[is_here]]}
            tables[group] = pd.DataFrame(ends | {f"window{window + 1}": ties.correlation[is_here]})
        draft.put_pairs(tables)

    rows = []
    for group, result in results.items():
        for window, cells in enumerate(result.timeline.windows, start=1):
            times = result.timeline.time[cells]
            rows.append((draft.group_row(group), window, times[0], times[-1]))
    draft.record["windows"] = pd.DataFrame(rows, columns=["group_row", "window", "start", "end"])


def programme_name(number: int) -> str:
    """Return the name that users see for a programme's number."""
    return f"P{number}" if number else UNASSIGNED


def read_dynamic_edges(record: Record, group: str) -> pd.DataFrame:
    """Return a group's changing edges, clearest first, with genes as positions in `var` and programmes as numbers."""
    table = record.pairs(group, (_PATTERN, *_NUMBERS, "programme"))
    table[_PATTERN] = np.array(PATTERNS, object)[table[_PATTERN].to_numpy(int) - 1]
    return table.iloc[np.lexsort((-table["change"].abs(), table["pval"]))]  # the last key sorts first


def read_window_edges(record: Record, group: str, window: int) -> pd.DataFrame:
    """Return the ties that hold in one window, strongest first, with genes as positions in `var`."""
    table = record.pairs(group, [f"window{window}"]).rename(columns={f"window{window}": "correlation"})
    return table.sort_values("correlation", key=abs, ascending=False, kind="stable")


def read_group_rows(record: Record, name: str, group: str) -> pd.DataFrame:
    """Return one group's rows of the record's table "windows" or "programme_curves"."""
    table = record.uns[name]
    return table[table["group_row"] == record.groups.index.get_loc(group)].drop(columns="group_row")


def read_cell_times(record: Record) -> CellTimes:
    """Return the time and the size that the run had for each cell."""
    time, size = np.asarray(record.entry("obsm", record.uns["times_key"])).T
    return CellTimes(time, size)
