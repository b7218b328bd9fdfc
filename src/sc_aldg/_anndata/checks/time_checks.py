"""Warn of times under which other differences between cells could pass for changes along the trajectory."""

import numpy as np
import pandas as pd

from ..._messages import warn
from ..._network.confounding import labels_to_try
from ..._trajectory.timeline import share_explained
from ..._typing import Array
from ..select.selection import Selection
from ..select.times import MOST_EXPLAINED
from .sample_labels import advice_to_adjust, read_sample_labels

# Shares of the variance of time that a label must explain for a warning
_UNEVEN = 0.05  # if it is not adjusted for
_FAR_APART = 0.5  # if it is
_CROWDED = 0.1  # of a group's cells, at one value of the time


def warn_of_crowded_time(selection: Selection, time: Array) -> str | None:
    """Give one warning if many of some group's cells have the very same time, and return its text."""
    for group in selection.kept_groups:
        values, n_cells = np.unique(time[group.cells], return_counts=True)
        share = n_cells.max() / len(group.cells)
        if share > _CROWDED:
            where = "" if selection.params["groupby"] is None else f" of {group.name!r}"
            message = (
                f"{share:.0%} of the cells{where} have a {selection.params['time']!r} of {values[n_cells.argmax()]:g}. "
                "If they are in truth at different stages, genes that move together will seem tied there. Set their "
                "time to NaN to leave them out."
            )
            warn(message)
            return message
    return None


def warn_of_uneven_samples(selection: Selection, time: Array) -> str | None:
    """Give one warning if a label such as the donor follows the time in some group, and return its text."""
    for group in selection.kept_groups:
        labels = read_sample_labels(selection, group.cells)
        adjusted = [name for name in labels if name in selection.covariates]
        for name in labels_to_try(labels, selection.covariates) + adjusted:
            explained = share_explained(time[group.cells], pd.DataFrame({name: pd.Categorical(labels[name])}))
            if explained < (_FAR_APART if name in adjusted else _UNEVEN):
                continue
            where = "" if selection.params["groupby"] is None else f" in {group.name!r}"
            message = (
                f"The levels of `obs[{name!r}]` lie at different times{where}: they explain {explained:.0%} of "
                f"{selection.params['time']!r}. Cells are the units of this test, so a change may be a difference "
                "between those samples. See whether it comes back in other samples."
            )
            if name not in adjusted and explained <= MOST_EXPLAINED:
                message += f" To take out their means, pass {advice_to_adjust(selection, name)}."
            warn(message)
            return message
    return None
