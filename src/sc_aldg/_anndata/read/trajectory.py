"""Read the counts that `_trajectory` follows along time, and choose the genes where the user has not."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._counts.signal import signal_of
from ..._run.runner import Runner
from ..._trajectory.discovery import Trajectory
from ..._trajectory.timeline import time_ranks
from ..._typing import Array
from ..cluster.tasks import read_each
from ..select.cells import Group
from ..select.matrix import is_in_raw
from ..select.selection import Selection
from .counts import CountsReader, cells_that_fit, is_total, read_network
from .values import covariates_with_shares

CHOSEN_GENES = 1000  # that are tested where nothing else chooses among more
_ERROR_GENES = 500  # a cell's errors are measured on at least so many genes, if the object has them


class GroupCounts(NamedTuple):
    """One group as it was read."""

    trajectory: Trajectory  # with the group's tested genes first
    size: Array  # by cell, in the group's order
    pooled: Array  # as `Measured.pooled`


def with_chosen_genes(
    selection: Selection, reader: CountsReader, time: Array, runner: Runner
) -> tuple[Selection, dict[str, Array]]:
    """Return the selection with each group's tested genes, and by group some further genes, as positions in `var`.

    If nothing has narrowed a group's genes, it tests the 1,000 with the most signal. If under 500 were chosen, further
    genes fill up that number. Those are not tested, and only help to measure each cell's errors of size and time.
    """

    def uses_all_genes(group: Group) -> bool:
        """Return whether nothing has narrowed a group's genes."""
        n_genes = len(selection.genes_by_group[group.name])
        return selection.has_default_genes and n_genes == selection.is_usable(group.name).sum()

    genes = dict(selection.genes_by_group)
    too_many = [
        group for group in selection.kept_groups if uses_all_genes(group) and len(genes[group.name]) > CHOSEN_GENES
    ]
    too_few = [
        group for group in selection.kept_groups if not uses_all_genes(group) and len(genes[group.name]) < _ERROR_GENES
    ]
    rankings = read_each(_genes_by_signal, selection, reader, too_many + too_few, runner, time)

    further_genes = {group.name: np.zeros(0, int) for group in selection.kept_groups}
    for group, by_signal in zip(too_many + too_few, rankings, strict=True):
        chosen = genes[group.name]
        if uses_all_genes(group):
            genes[group.name] = np.sort(by_signal[:CHOSEN_GENES])
        else:
            further_genes[group.name] = by_signal[~np.isin(by_signal, chosen)][: _ERROR_GENES - len(chosen)]
    groups = tuple(replace(group, genes=genes[group.name]) for group in selection.groups)
    return replace(selection, groups=groups), further_genes


def read_group_counts(
    selection: Selection, reader: CountsReader, group: Group, genes: Array, time: Array
) -> GroupCounts:
    """Return a group's counts in any `genes` of `var`, in their order, with the cells' sizes. `time` is over `obs`."""
    covariates = _covariates(selection, reader, group)
    # The size discounts genes that vary together. With time as a covariate, moving along it does not count as that.
    with_time = covariates.assign(**_time_covariate(time, group))
    measured = reader.for_own_rna(selection, group).measure(
        group.cells, reader.columns_of_var(selection, genes), with_time
    )
    size = np.ones(len(group.cells)) if measured.size is None else measured.size
    trajectory = Trajectory.of(time[group.cells], measured.values, size, covariates)
    return GroupCounts(trajectory, size, measured.pooled)


def read_trajectory(
    selection: Selection, reader: CountsReader, group: Group, genes: Array, time: Array, size: Array
) -> Trajectory:
    """Return a group's counts in any `genes` of `var`, for times and sizes that are known already, both over `obs`."""
    counts = reader.counts_in(group.cells, reader.columns_of_var(selection, genes))
    return Trajectory.of(time[group.cells], counts, size[group.cells], _covariates(selection, reader, group))


def _covariates(selection: Selection, reader: CountsReader, group: Group) -> pd.DataFrame:
    """Return a group's cells x what to adjust for. Total counts are left out, since the size stands for them."""
    covariates = covariates_with_shares(selection, group)
    if covariates is None:
        return pd.DataFrame(index=range(len(group.cells)))
    return covariates[[name for name in covariates if not is_total(covariates[name], reader.depth)]]


def _time_covariate(time: Array, group: Group) -> dict[str, Array]:
    """Return the ranks of a group's times, under a name that no column of the user's has."""
    return {"/time": time_ranks(time[group.cells]) - 0.5}  # centred, since a positive covariate is taken in logs


def _genes_by_signal(selection: Selection, reader: CountsReader, group: Group, time: Array) -> Array:
    """Return the positions in `var` of a group's own detected genes, by their falling signal at equal times."""
    read_cells = cells_that_fit(reader, group)
    network = read_network(reader, selection, read_cells, all_genes=True)
    network = network.adjusted_for(_time_covariate(time, read_cells))
    n_detected = np.diff(network.measured.values.indptr)
    signal = signal_of(network.excess_variance, n_detected * len(group.cells) / len(read_cells.cells))

    is_usable = selection.is_usable(group.name)
    if reader.source.used.name == "raw":
        is_usable = is_usable & is_in_raw(selection.adata)
    genes = np.flatnonzero(is_usable)
    columns = reader.columns_of_var(selection, genes)
    is_candidate = reader.source.used.is_rna[columns] & (n_detected[columns] > 0)
    return np.asarray(genes[is_candidate][np.argsort(-signal[columns[is_candidate]], kind="stable")])
