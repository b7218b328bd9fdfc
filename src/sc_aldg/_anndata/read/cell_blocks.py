"""A group's counts with what their means depend on, a block of cells at a time, for the tools that call cells.

Nothing here depends on the order of the cells: where some must stand for all, they are chosen by name.
"""

from collections.abc import Iterator

import numpy as np

from ..._counts.surprise import CellBlock
from ..._counts.values import fill_empty_cells
from ..._run.runner import checkpoint
from ..._strata import make_strata
from ..._typing import Array
from .group_data import GroupData

_NO_COLUMNS = np.zeros(0, int)


def plain_sizes(group: GroupData, by_name: Array) -> Array:
    """Return each cell's size, in which genes that vary by themselves count little. `by_name` sorts the cells.

    The network goes on to cancel the sway of broad programmes on the size, which only its faintest edges need.
    """
    reader = group.reader
    step = reader.source.sampling_step(len(group.cells))
    if step > 1:
        sample = group.with_cells(np.sort(group.cells[by_name[::step]]))
        weights = reader.measure(sample.cells, _NO_COLUMNS, sample.all_covariates, cancel_sway=False).weights
        if weights is not None:
            return fill_empty_cells(np.concatenate([block @ weights for block in reader.count_blocks(group.cells)]))
    size = reader.measure(group.cells, _NO_COLUMNS, group.all_covariates, cancel_sway=False).size
    return np.ones(len(group.cells)) if size is None else size


def strata_beside_size(group: GroupData) -> Array:
    """Return each cell's stratum, by all that the group is adjusted for but its depth."""
    columns = [column for _, column in group.covariates_beside_size.items()]
    return make_strata(*columns) if columns else np.zeros(len(group.cells), np.int64)


def cell_blocks(group: GroupData, size: Array, stratum: Array) -> Iterator[CellBlock]:
    """Yield the group's counts in all columns of the matrix, in blocks that fit in memory."""
    positions = group.reader.source.split(np.arange(len(group.cells)))
    for counts, cells in zip(group.reader.count_blocks(group.cells), positions, strict=True):
        checkpoint()
        yield CellBlock(counts, size[cells], stratum[cells])
