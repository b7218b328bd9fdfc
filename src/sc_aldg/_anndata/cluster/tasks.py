"""Call one function on each group, here or on a cluster. `Selection.map` describes the arguments.

On a cluster a group is one task. It carries stand-ins for the matrices, and returns only the group's results. So the
scheduler can run it again if its worker dies.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeVar

from ..._run.runner import Job, Runner, open_runner
from ..read.batches import with_shared_reads
from ..read.blocks import HeldRows
from ..read.group_data import GroupData
from .matrices import SharedMatrix, share_matrix

Result = TypeVar("Result")
Sent = Literal["groups", "tiles", "either"]


class ByGroup(dict[str, Any]):
    """An argument of `Selection.map` of which each group gets only its own item, by its name."""


def run_on_groups(
    function: Callable[..., Result],
    groups: list[GroupData],
    arguments: Mapping[str, Any],
    runner: Runner,
    *,
    shares: Mapping[str, float],
    side_by_side: bool,
    read_ahead: Sequence[str],
    sends: Sent,
) -> Iterator[tuple[str, Result]]:
    """Yield each group's name and result, as they finish."""

    def as_job(group: GroupData, spreads_tiles: bool = False) -> Job:
        own_arguments = _arguments_of(group, arguments)
        return Job((function, group, own_arguments, spreads_tiles), group.name, shares[group.name])

    if runner.is_remote and sends != "tiles":
        shared = _share_matrices(groups[0], runner.client)
        # Tiles are less to send than all of a group's genes, so they are the way where workers cannot read
        if sends == "groups" or None not in shared:
            spreads_tiles = sends == "either" and len(groups) < runner.workers
            largest_first = sorted(groups, key=lambda group: -shares[group.name])
            jobs = (as_job(_for_worker(group, shared), spreads_tiles) for group in largest_first)
            yield from runner.run(_run_job, jobs)
            return

    if side_by_side:
        yield from runner.run(_run_job, (as_job(group) for group in with_shared_reads(groups)))
        return

    groups = [replace(group, runner=runner.part(shares[group.name])) for group in groups]
    for group in runner.prefetch(_read(group, read_ahead) for group in with_shared_reads(groups)):
        yield group.name, function(group, **_arguments_of(group, arguments))


def _arguments_of(group: GroupData, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments that one group gets."""
    return {name: value[group.name] if isinstance(value, ByGroup) else value for name, value in arguments.items()}


def _read(group: GroupData, forms: Sequence[str]) -> GroupData:
    """Return the group once it has read these forms of its data, which it then keeps."""
    for form in forms:
        getattr(group, form)
    return group


def _run_job(
    function: Callable[..., Result], group: GroupData, arguments: dict[str, Any], spreads_tiles: bool
) -> Result:
    """Return one group's result. This runs on a thread or a worker."""
    (group,) = with_shared_reads([group])
    if not spreads_tiles:
        return function(group, **arguments)

    from distributed import worker_client

    with worker_client() as client, open_runner(None, client, title=None) as runner:
        return function(replace(group, runner=runner), **arguments)


def _matrices(group: GroupData) -> list[Any]:
    """Return the matrix of the values, and after it the one that holds the counts, if that is another."""
    if group.counts_reader is None or group.counts_reader.used_matrix is group.values.matrix:
        return [group.values.matrix]
    return [group.values.matrix, group.counts_reader.used_matrix]


def _share_matrices(group: GroupData, client: Any) -> list[SharedMatrix | None]:
    """Return, for each of `_matrices`, a stand-in that the workers can open, or None."""
    return [share_matrix(matrix, client) for matrix in _matrices(group)]


def _for_worker(group: GroupData, shared: list[SharedMatrix | None]) -> GroupData:
    """Return the group with stand-ins for its matrices. Of one that workers cannot open, its rows are sent."""
    stand_ins = []
    for matrix, stand_in in zip(_matrices(group), shared, strict=True):
        stand_ins.append(stand_in or HeldRows(matrix, group.cells).loaded())
    counts = None
    if group.counts_reader is not None:
        counts = replace(group.counts_reader.reading_from(stand_ins[-1], stand_ins[0]), kept=None)
    return replace(group, values=replace(group.values, matrix=stand_ins[0]), counts_reader=counts)
