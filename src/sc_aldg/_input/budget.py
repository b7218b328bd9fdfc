"""Refuse too large a run before it starts, and share the progress bar among its groups."""

from collections.abc import Callable
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._engine.cost import Workload
from .._engine.limits import check_size
from .cells import Group
from .selection import Selection


def workload_of(selection: Selection) -> Workload:
    rows = selection.genes if selection.anchors is None else selection.anchors
    return Workload(selection.method, len(rows), len(selection.genes), selection.density)


def plan_run(
    selection: Selection,
    workers: int,
    allow_large: bool,
    seconds_of: Callable[[Workload, Group], float] = lambda work, group: work.seconds(len(group.cells), group.strata),
    more_bytes: float = 0,
    copy: bool = False,
    *,
    holds_scores: bool = True,
    advice: str = "",
) -> dict[str, float]:
    """Each kept group's share of the work. By default the work is to score it once."""
    work = workload_of(selection)
    seconds = {group.name: seconds_of(work, group) for group in selection.kept}
    total = sum(seconds.values())
    sizes = [len(group.cells) for group in selection.kept]
    if not allow_large:
        if copy:
            more_bytes += _bytes_of(selection.adata)
        check_size(
            work.describe(sum(sizes)),
            total / workers,
            more_bytes + (work.peak_bytes(max(sizes), len(sizes)) if holds_scores else work.network_bytes(max(sizes))),
            advice
            + "Select genes with `sc.pp.highly_variable_genes`, `genes=` or `mask_var=`, use `max_cells=`"
            + (", drop `copy=True`" if copy else ""),
        )
    return {name: part / total for name, part in seconds.items()}


def _bytes_of(adata: AnnData) -> float:
    """Of the matrices that a copy duplicates, or loads from a backed file."""
    layers = [layer for name, layer in adata.layers.items() if name is not None]
    raw = None if adata.raw is None else adata.raw.X
    return sum(map(_matrix_bytes, [adata.X, raw, *layers, *adata.varp.values(), *adata.obsp.values()]))


def _matrix_bytes(matrix: Any) -> float:
    if matrix is None or hasattr(matrix, "compute"):  # a copy of a Dask array is as lazy
        return 0
    if sparse.issparse(matrix):
        return float(matrix.nnz * (matrix.dtype.itemsize + 4))
    if hasattr(matrix, "group"):  # sparse, on disk
        return float(matrix.group["data"].size * (matrix.dtype.itemsize + 4))
    return float(np.prod(matrix.shape, dtype=float) * matrix.dtype.itemsize)
