"""The computing step of `tl.dynamic_coexpression`: choose each group's genes, and follow their ties along time."""

import numpy as np
import pandas as pd

from .._anndata.cluster.tasks import ByGroup
from .._anndata.read.group_data import GroupData
from .._anndata.select.selection import Selection
from .._anndata.store.trajectory import GroupDynamics
from .._counts.signal import signal_of
from .._counts.values import density
from .._run.cost import Cost
from .._run.runner import Runner
from .._strata import is_numeric
from .._trajectory.discovery import Trajectory, dynamic_cost, find_dynamic_edges
from .._trajectory.programmes import find_programmes
from .._trajectory.timeline import time_ranks
from .._typing import Array

CHOSEN_GENES = 1000  # that are tested where nothing else chooses among more
_ERROR_GENES = 500  # a cell's errors are measured on at least so many genes, if the object has them


def with_chosen_genes(selection: Selection, time: Array, runner: Runner) -> tuple[Selection, ByGroup]:
    """Return the selection with each group's tested genes, and by group some further genes, as positions in `var`.

    If nothing has narrowed a group's genes, it tests the 1,000 with the most signal. If under 500 were chosen, further
    genes fill up that number. Those are not tested, and only help to measure each cell's errors of size and time.
    """
    too_many = []
    too_few = []
    for group in selection:
        uses_all_genes = selection.has_default_genes and len(group.genes) == group.is_usable.sum()
        if uses_all_genes and len(group.genes) > CHOSEN_GENES:
            too_many.append(group.name)
        elif not uses_all_genes and len(group.genes) < _ERROR_GENES:
            too_few.append(group.name)
    ranked = selection.only(too_many + too_few).cells_that_fit()
    n_cells = ByGroup({group.name: len(group.cells) for group in selection.kept_groups})
    by_signal = ranked.map(_genes_by_signal, runner, side_by_side=True, time=time, n_cells=n_cells)

    further_genes = ByGroup.fromkeys(selection.names, np.zeros(0, int))
    for name in too_few:
        chosen = selection.genes_by_group[name]
        further_genes[name] = by_signal[name][~np.isin(by_signal[name], chosen)][: _ERROR_GENES - len(chosen)]
    tested_genes = {name: np.sort(by_signal[name][:CHOSEN_GENES]) for name in too_many}
    return selection.with_genes(tested_genes, "fewer than 2 genes are detected"), ByGroup(further_genes)


def _genes_by_signal(group: GroupData, time: Array, n_cells: int) -> Array:
    """Return the positions in `var` of a group's own detected genes, by their falling signal at equal times.

    The group may have just some of its `n_cells`, as many as fit in memory.
    """
    counts = group.all_genes.adjusted_for(_time_covariate(time[group.cells]))
    n_detected = np.diff(counts.measured.values.indptr)
    signal = signal_of(counts.excess_variance, n_detected * n_cells / len(group.cells))

    genes = np.flatnonzero(group.is_usable & (group.reader.column_of_gene >= 0))
    columns = group.reader.columns(genes)
    is_candidate = group.reader.source.used.is_rna[columns] & (n_detected[columns] > 0)
    return np.asarray(genes[is_candidate][np.argsort(-signal[columns[is_candidate]], kind="stable")])


def estimate_cost(selection: Selection, group: GroupData) -> Cost:
    """Return the rough time and memory of one group."""
    covariates = pd.DataFrame() if group.covariates is None else group.covariates
    n_levels = sum(column.nunique() for _, column in covariates.items() if not is_numeric(column))
    return dynamic_cost(len(group.cells), len(group.genes), n_levels, density(selection.probed_sample(group.genes)))


def follow_group(group: GroupData, time: Array, further_genes: Array, fdr: float, seed: int) -> GroupDynamics:
    """Return one group's changing edges and their programmes. `time` is over all cells of `obs`."""
    checksums = group.expression.checksums()  # reading the given values also refuses any that are not finite
    time = time[group.cells]
    covariates = group.covariates_beside_size
    columns = group.reader.columns(np.concatenate([group.genes, further_genes]))
    # The size discounts genes that vary together. With time as a covariate, moving along it does not count as that.
    measured = group.reader.measure(group.cells, columns, covariates.assign(**_time_covariate(time)))
    size = np.ones(len(group.cells)) if measured.size is None else measured.size

    trajectory = Trajectory.of(time, measured.values, size, covariates)
    edges, in_windows = find_dynamic_edges(trajectory, len(group.genes), fdr, group.runner)
    programmes = find_programmes(edges, seed)
    return GroupDynamics(trajectory.timeline, size, edges, programmes, in_windows, checksums, measured.pooled)


def _time_covariate(time: Array) -> dict[str, Array]:
    """Return the ranks of a group's times, under a name that no column of the user's has."""
    return {"/time": time_ranks(time) - 0.5}  # centred, since a positive covariate is taken in logs
