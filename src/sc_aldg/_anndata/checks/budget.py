"""Refuse too large a run before it starts, and share the progress bar among its groups."""

from typing import Any

import numpy as np
from anndata import AnnData

from ..._counts.values import density
from ..._run.cost import Cost, Workload, clock_seconds
from ..._run.limits import check_size
from ..read.blocks import is_dask, stored_values
from ..select.cells import Group
from ..select.selection import Selection

_INDEX_BYTES = 4  # that a sparse matrix holds beside each value


def count_anchors_and_genes(selection: Selection, group: Group) -> tuple[int, int]:
    """Return a group's number of anchors, and of the genes that each is paired with. Without anchors, all are."""
    n_genes = len(selection.genes_by_group[group.name])
    n_anchors = n_genes if selection.anchor_genes is None else len(selection.anchor_genes)
    return n_anchors, n_genes


def workload_of(selection: Selection, group: Group) -> Workload:
    """Return the work of scoring the pairs of a group's genes, from which the cost for any cells follows."""
    n_anchors, n_genes = count_anchors_and_genes(selection, group)
    scored_values = selection.method.drop_ignored_values(selection.probed_sample(selection.genes_by_group[group.name]))
    return Workload(selection.method, n_anchors, n_genes, density(scored_values))


def scoring_cost(selection: Selection, group: Group, passes: float | None = None) -> Cost:
    """Return the cost of going through all pairs of one group `passes` times; by default as often as scoring does."""
    return workload_of(selection, group).cost(len(group.cells), group.strata, passes)


def budget_groups(
    selection: Selection, costs: list[Cost], workers: int, allow_large: bool, copy: bool, advice: str = ""
) -> dict[str, float]:
    """Refuse a run that would exceed the limits of time or memory, and return each kept group's share of the work.

    `costs` are the kept groups'. `allow_large` and `copy` are the call's arguments, and `advice` is a sentence that
    leads the refusal's remedies.
    """
    if not allow_large:
        _refuse_if_too_large(selection, costs, workers, copy, advice)
    seconds = np.array([cost.seconds for cost in costs])
    return dict(zip(selection.names, seconds / seconds.sum(), strict=True))


def total_cost(selection: Selection, costs: list[Cost], workers: int, copy: bool) -> tuple[float, float]:
    """Return the seconds on the clock, and the bytes of memory, of a run whose kept groups have these costs."""
    seconds = clock_seconds(sum(cost.seconds for cost in costs), workers)
    # Groups are worked on one at a time, but all their results are kept
    n_bytes = max(cost.working_bytes for cost in costs) + sum(cost.stored_bytes for cost in costs)
    if copy:
        n_bytes += _copy_bytes(selection.adata)
    return seconds, n_bytes


def _refuse_if_too_large(selection: Selection, costs: list[Cost], workers: int, copy: bool, advice: str) -> None:
    """Raise a ValueError if the kept groups, which have these costs, together exceed the limits."""
    seconds, n_bytes = total_cost(selection, costs, workers, copy)
    remedies = [
        "Select genes with `sc_aldg.pp.informative_genes`, `sc.pp.highly_variable_genes`, `genes=` or `mask_var=`",
        "use `max_cells=`",
    ]
    if copy:
        remedies.append("drop `copy=True`")
    fix = ", ".join(remedies)
    if advice:
        fix = f"{advice} {fix}"

    n_cells = sum(len(group.cells) for group in selection.kept_groups)
    n_genes = max(len(selection.genes_by_group[group.name]) for group in selection.kept_groups)
    work = f"{selection.params['method']} on {n_genes:,} genes x {n_cells:,} cells"
    check_size(work, seconds, n_bytes, fix)


def _copy_bytes(adata: AnnData) -> float:
    """Return the memory of the matrices that a copy of `adata` duplicates, or loads from a backed file."""
    layers = [layer for name, layer in adata.layers.items() if name is not None]  # the layer None is `X` again
    raw = None if adata.raw is None else adata.raw.X
    matrices = [adata.X, raw, *layers, *adata.varp.values(), *adata.obsp.values()]
    return sum(_matrix_bytes(matrix) for matrix in matrices)


def _matrix_bytes(matrix: Any) -> float:
    """Return the memory that a copy of one matrix takes."""
    if matrix is None or is_dask(matrix):  # the copy of a Dask array is lazy too
        return 0
    bytes_per_value = matrix.dtype.itemsize
    if hasattr(matrix, "format"):  # it is sparse, in memory or on disk
        bytes_per_value += _INDEX_BYTES
    return float(stored_values(matrix) * bytes_per_value)
