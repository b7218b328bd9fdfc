"""A group's cells in the order of their time, cut into bins of about equal numbers of cells.

Only the order of the times counts. Cells of the same time always share a bin, so their order in the object never does.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._counts.adjustment import Adjustment
from .._typing import Array

BINS = 32  # sums over cells are kept by bin, so a tie starts and ends at the border of one
WINDOWS = 8  # each of four bins, and large enough for a network of its own
FEWEST_BINS = 12  # that must have cells; fewer distinct times are conditions, not a trajectory


class Timeline(NamedTuple):
    """The cells of one group. All arrays but `order` are in the order of time."""

    order: Array  # the cells' positions in the group, earliest first
    time: Array  # in the user's units
    rank: Array  # the time's rank, from 0 to 1

    @classmethod
    def of(cls, time: Array) -> "Timeline":
        """Return the timeline of cells with these finite times."""
        order = np.argsort(time, kind="stable")
        return cls(order, time[order], time_ranks(time)[order])

    def cut(self, n_parts: int) -> list[slice]:
        """Return up to `n_parts` runs of cells, in order. Many cells of one time may leave fewer."""
        n_cells = len(self.rank)
        fewest_cells = n_cells / n_parts / 4  # a shorter run, between two large sets of equal times, joins a neighbour
        borders = [0]
        for border in np.searchsorted(self.rank, np.arange(1, n_parts) / n_parts):
            if min(border - borders[-1], n_cells - border) >= fewest_cells:
                borders.append(int(border))
        return [slice(start, stop) for start, stop in pairwise([*borders, n_cells])]

    @property
    def bins(self) -> list[slice]:
        """The runs of cells that sums are kept for."""
        return self.cut(BINS)

    @property
    def windows(self) -> list[slice]:
        """The runs of cells that get a network. Each is made of whole bins."""
        bin_starts = {cells.start for cells in self.bins}
        starts = [cells.start for cells in self.cut(WINDOWS) if cells.start in bin_starts]
        return [slice(start, stop) for start, stop in pairwise([*starts, len(self.rank)])]

    def first_times(self, parts: list[slice]) -> Array:
        """Return the time of each run's first cell."""
        return self.time[[cells.start for cells in parts]]

    def last_times(self, parts: list[slice]) -> Array:
        """Return the time of each run's last cell."""
        return self.time[[cells.stop - 1 for cells in parts]]


def time_ranks(time: Array) -> Array:
    """Return each time's rank, strictly between 0 and 1. Equal times get their middle rank."""
    from scipy.stats import rankdata

    return np.asarray((rankdata(time) - 0.5) / len(time))


def share_explained(time: Array, covariates: pd.DataFrame) -> float:
    """Return the share of the variance of the time's ranks that the covariates explain, beyond what chance would."""
    ranks = time_ranks(time)
    adjustment = Adjustment.for_cells(len(time), covariates=covariates)
    unexplained = np.square(adjustment.residuals(ranks[:, None])).sum() / max(adjustment.freedom, 1)
    return float(1 - unexplained / ranks.var(ddof=1))
