"""Refuse too large a run before it starts, and share the progress bar among its groups."""

from collections.abc import Callable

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
) -> dict[str, float]:
    """Each kept group's share of the work. By default the work is to score it once."""
    work = workload_of(selection)
    seconds = {group.name: seconds_of(work, group) for group in selection.kept}
    total = sum(seconds.values())
    sizes = [len(group.cells) for group in selection.kept]
    if not allow_large:
        check_size(
            work.describe(sum(sizes)),
            total / workers,
            work.peak_bytes(max(sizes), len(sizes)) + more_bytes,
            "Select genes with `sc.pp.highly_variable_genes`, `genes=` or `mask_var=`, use `max_cells=`",
        )
    return {name: part / total for name, part in seconds.items()}
