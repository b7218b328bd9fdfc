"""Do the same work on each group of a selection, here or on a cluster.

On a cluster a group is one task. It carries a **portable** selection and reader, which have stand-ins for the AnnData
and its matrices, and it returns only the group's results. So the scheduler can run it again if its worker dies.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, TypeVar

import pandas as pd

from ..._run.runner import INLINE, Job, Runner, open_runner
from ..checks.sample_labels import sample_columns
from ..read.blocks import HeldRows
from ..read.counts import CountsReader
from ..select.cells import Group, obs_column
from ..select.selection import Selection
from ..store.keys import in_memory
from .matrices import SharedMatrix, share_matrix

Data = TypeVar("Data")
Result = TypeVar("Result")


def read_each(
    read: Callable[..., Result], selection: Selection, reader: Any, groups: list[Group], runner: Runner, *arguments: Any
) -> list[Result]:
    """Return `read(selection, reader, group, *arguments)` for each of `groups`, with one job for each.

    The groups may be any sets of cells. `reader` is a `CountsReader`, or None if `read` needs only the given values.
    """
    n_cells = max(sum(len(group.cells) for group in groups), 1)
    inputs: Iterator[tuple[Selection, Any]]
    if runner.is_remote:
        shared = _share_matrices(selection, reader, runner.client)
        inputs = _portable_inputs(selection, reader, groups, shared)
    elif reader is None:
        inputs = ((selection, None) for _ in groups)
    else:
        inputs = ((selection, group_reader) for group_reader in reader.for_groups(groups))
    jobs = (
        Job((*group_inputs, group, *arguments), None, len(group.cells) / n_cells)
        for group, group_inputs in zip(groups, inputs, strict=True)
    )
    return runner.in_order(read, jobs)


def work_on_groups(
    read: Callable[[Selection, Any], Iterator[Data]],
    work: Callable[..., Result],
    selection: Selection,
    reader: CountsReader | None,
    runner: Runner,
    *,
    arguments: Callable[[Group], tuple[Any, ...]],
    shares: Mapping[str, float] | None = None,
    has_tiles: bool = False,
    once_read: Callable[[], None] = lambda: None,
) -> Iterator[tuple[Group, Result]]:
    """Yield each kept group with its result. Here they come in order, and from a cluster as they finish.

    Parameters
    ----------
    read
        Yields the data of each kept group of a selection. Here the next group is read while the last is worked on.
    work
        Called as `work(selection, group, data, runner, *arguments(group))`. Neither it nor `read` may warn.
    shares
        Each group's share of the progress; by default they are equal.
    has_tiles
        Whether the jobs of `work` are small enough to send to other workers.
    once_read
        Called in this thread, as soon as one group has been read without an error.
    """
    groups = selection.kept_groups
    if shares is None:
        shares = {group.name: 1 / len(groups) for group in groups}
    shared = _share_matrices(selection, reader, runner.client) if runner.is_remote else {}

    # Tiles are less to send than all of a group's genes, so they are the way where workers cannot read for themselves
    if not runner.is_remote or (has_tiles and None in shared.values()):
        for group, data in zip(groups, runner.prefetch(read(selection, reader)), strict=True):
            if group is groups[0]:
                once_read()
            yield group, work(selection, group, data, runner.part(shares[group.name]), *arguments(group))
        return

    spreads_tiles = has_tiles and len(groups) < runner.workers
    largest_first = sorted(groups, key=lambda group: -shares[group.name])
    inputs = _portable_inputs(selection, reader, largest_first, shared)
    jobs = (
        Job((read, work, *group_inputs, spreads_tiles, arguments(group)), group, shares[group.name])
        for group, group_inputs in zip(largest_first, inputs, strict=True)
    )
    for number, (group, result) in enumerate(runner.run(_read_and_work, jobs)):
        if number == 0:
            once_read()
        yield group, result


def _read_and_work(
    read: Callable[[Selection, Any], Iterator[Data]],
    work: Callable[..., Result],
    selection: Selection,
    reader: CountsReader | None,
    spreads_tiles: bool,
    arguments: tuple[Any, ...],
) -> Result:
    """Return the result for a selection's only group. This runs on a worker."""
    (group,) = selection.groups
    (data,) = read(selection, reader)
    if not spreads_tiles:
        return work(selection, group, data, INLINE, *arguments)

    from distributed import worker_client

    with worker_client() as client, open_runner(None, client, title=None) as runner:
        return work(selection, group, data, runner, *arguments)


def _matrices(selection: Selection, reader: CountsReader | None) -> list[Any]:
    """Return the selection's matrix, and after it the one that holds the counts, if that is another."""
    if reader is None or reader.used_matrix is selection.stored.matrix:
        return [selection.stored.matrix]
    return [selection.stored.matrix, reader.used_matrix]


def _share_matrices(selection: Selection, reader: CountsReader | None, client: Any) -> dict[int, SharedMatrix | None]:
    """Return, by position in `_matrices`, a stand-in that the workers can open, or None."""
    return {position: share_matrix(matrix, client) for position, matrix in enumerate(_matrices(selection, reader))}


def _portable_inputs(
    selection: Selection, reader: CountsReader | None, groups: list[Group], shared: Mapping[int, SharedMatrix | None]
) -> Iterator[tuple[Selection, CountsReader | None]]:
    """Yield a portable selection and reader for each group. Rows that must be sent are read when their turn comes."""
    annotations = _annotations(selection)
    matrices = _matrices(selection, reader)
    for group in groups:
        stand_ins = []
        for position, matrix in enumerate(matrices):
            stand_ins.append(shared[position] or HeldRows.read(matrix, group.cells))
        values, used = stand_ins[0], stand_ins[-1]

        portable = replace(selection, adata=annotations, stored=selection.stored.read_through(values), groups=(group,))
        if reader is None:
            yield portable, None
        else:  # a reader of one matrix need not read the selection's: those values may be regressed or smoothed
            given = used if reader.given_matrix is reader.used_matrix else values
            yield portable, replace(reader, given_matrix=given, used_matrix=used)


def _annotations(selection: Selection) -> Any:
    """Return what a group's work reads of the AnnData: `var`, and a few columns of `obs` with no cell names."""
    adata = selection.adata
    columns = {name: obs_column(adata, name).array for name in sample_columns(selection)}
    raw = None
    if adata.raw is not None:
        raw = SimpleNamespace(var_names=adata.raw.var_names, var=in_memory(adata.raw.var))
    return SimpleNamespace(
        obs=pd.DataFrame(columns, index=pd.RangeIndex(adata.n_obs)),
        n_obs=adata.n_obs,
        var=in_memory(adata.var),
        var_names=adata.var_names,
        n_vars=adata.n_vars,
        raw=raw,
    )
