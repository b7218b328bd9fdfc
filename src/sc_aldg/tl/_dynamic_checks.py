"""Find times under which other differences between cells could pass for changes along the trajectory."""

import numpy as np
import pandas as pd

from .._anndata.checks.findings import Finding
from .._anndata.checks.labels import advice_to_adjust, labels_by_group, name_columns, tells_of_collection
from .._anndata.select.selection import Selection
from .._trajectory.timeline import share_explained
from .._typing import Array
from ._dynamic_times import MOST_EXPLAINED

# Shares of the variance of time that a label must explain for a finding
_UNEVEN = 0.05  # if it is not adjusted for
_FAR_APART = 0.5  # if it is
_CROWDED = 0.1  # of a group's cells, at one value of the time


def check_crowded_time(selection: Selection, time: Array) -> list[Finding]:
    """Return a finding for each group in which many cells have the very same time."""
    crowded = {}  # by group: the share of its cells, and their time
    for group in selection.kept_groups:
        values, n_cells = np.unique(time[group.cells], return_counts=True)
        if n_cells.max() > _CROWDED * len(group.cells):
            crowded[group.name] = (n_cells.max() / len(group.cells), values[n_cells.argmax()])
    if not crowded:
        return []

    def describe(group: str, where: str, elsewhere: str) -> str:
        """Return the message with one group's figures."""
        share, value = crowded[group]
        return (
            f"{share:.0%} of the cells{where} have a {selection.params['time']!r} of {value:g}{elsewhere}. If they are "
            "in truth at different stages, genes that move together will seem tied there. Set their time to NaN to "
            "leave them out."
        )

    first, *others = crowded
    elsewhere = f", and many{selection.where('of', others)} share one too" if others else ""
    warning = describe(first, selection.where("of", [first]), elsewhere)
    return [Finding(group, "crowded_time", describe(group, "", ""), warning) for group in crowded]


def check_uneven_labels(selection: Selection, time: Array) -> list[Finding]:
    """Return a finding for each group and each label, such as the day of collection, that follows the time there."""
    labels = labels_by_group(selection, with_adjusted=True)
    explained = {}  # by group and label
    for group in selection.kept_groups:
        for name, codes in labels[group.name].items():
            share = share_explained(time[group.cells], pd.DataFrame({name: pd.Categorical(codes)}))
            if share >= (_FAR_APART if name in selection.covariates else _UNEVEN):
                explained[group.name, name] = share

    def describe(cases: list[tuple[str, str]], where: str) -> str:
        """Return the message for these groups and labels."""
        share = max(explained[case] for case in cases)
        names = [name for _, name in cases]
        message = (
            f"The levels of {name_columns(names)} lie at different times{where}: they explain "
            f"{'up to ' if len(cases) > 1 else ''}{share:.0%} of {selection.params['time']!r}. Cells are the units of "
            "this test, so a change may be a difference between those samples. See whether it comes back in others."
        )
        # A label that nearly fixes the time cannot be adjusted for
        ruled_out = selection.covariates + [case[1] for case in cases if explained[case] > MOST_EXPLAINED]
        adjustable = [name for name in names if name not in ruled_out]
        if adjustable:
            message += f" To take out their means, pass {advice_to_adjust(selection, adjustable)}."
        return message

    warned = [(group, name) for group, name in explained if tells_of_collection(name) or name in selection.covariates]
    warning = describe(warned, selection.where("in", dict.fromkeys(group for group, _ in warned))) if warned else ""
    return [
        Finding(case[0], "confounder", describe([case], ""), warning if case in warned else "") for case in explained
    ]
