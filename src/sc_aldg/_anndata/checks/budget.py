"""Refuse too large a run before it starts, and share the progress bar among its groups."""

from collections.abc import Callable
from typing import Any

import numpy as np
from anndata import AnnData

from ..._counts.values import density
from ..._run.cost import Cost, Workload
from ..._run.limits import check_size
from ..read.blocks import is_dask, stored_values
from ..select.cells import Group
from ..select.selection import Selection


def extent(selection: Selection) -> tuple[int, int]:
    """How many genes stand against how many."""
    return len(selection.genes if selection.anchors is None else selection.anchors), len(selection.genes)


def workload_of(selection: Selection) -> Workload:
    return Workload(selection.method, *extent(selection), density(selection.method.counted(selection.probed_genes)))


def scoring_cost(selection: Selection, group: Group, passes: float | None = None) -> Cost:
    return workload_of(selection.of(group)).cost(len(group.cells), group.strata, passes)


def plan_run(
    selection: Selection,
    cost_of: Callable[[Group], Cost],
    workers: int,
    allow_large: bool,
    copy: bool,
    advice: str = "",
) -> dict[str, float]:
    """Each kept group's share of the work."""
    seconds, working, stored = np.transpose([cost_of(group) for group in selection.kept])
    if not allow_large:
        n_cells = sum(len(group.cells) for group in selection.kept)
        n_genes = max(len(selection.genes_by_group[group.name]) for group in selection.kept)
        check_size(
            f"{selection.params['method']} on {n_genes:,} genes x {n_cells:,} cells",
            seconds.sum() / workers,
            working.max() + stored.sum() + (_bytes_of(selection.adata) if copy else 0),
            f"{advice}Select genes with `sc_aldg.pp.informative_genes`, `sc.pp.highly_variable_genes`, `genes=` or "
            "`mask_var=`, use `max_cells=`" + (", drop `copy=True`" if copy else ""),
        )
    return {group.name: part / seconds.sum() for group, part in zip(selection.kept, seconds, strict=True)}


def _bytes_of(adata: AnnData) -> float:
    """Of the matrices that a copy duplicates, or loads from a backed file."""
    layers = [layer for name, layer in adata.layers.items() if name is not None]
    raw = None if adata.raw is None else adata.raw.X
    return sum(map(_matrix_bytes, [adata.X, raw, *layers, *adata.varp.values(), *adata.obsp.values()]))


def _matrix_bytes(matrix: Any) -> float:
    if matrix is None or is_dask(matrix):  # a copy of a Dask array is as lazy
        return 0
    return float(stored_values(matrix) * (matrix.dtype.itemsize + 4 * hasattr(matrix, "format")))
