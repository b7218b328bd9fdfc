"""Read a pseudotime from `obs`, and skip the groups in which no tie could be followed along it."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.select.cells import obs_column
from .._anndata.select.selection import Selection
from .._messages import listing
from .._strata import is_missing, is_numeric
from .._trajectory.timeline import BINS, FEWEST_BINS, Timeline, share_explained
from .._typing import Array
from ._conditions import without_untestable

MOST_EXPLAINED = 0.9  # of the variance of time; covariates that explain more leave too little to fit the means on
_USE_CONDITIONS = "compare its levels with `sc_aldg.tl.differential_coexpression`"


def read_time(adata: AnnData, name: str) -> Array:
    """Return each cell's time, with NaN where it has none. Refuse a column of labels."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"Pass an AnnData, not a {type(adata).__name__}.")
    column = obs_column(adata, name)
    if not is_numeric(column):
        raise ValueError(
            f"`obs[{name!r}]` holds labels, and `time` takes numbers, such as a pseudotime. If these are stages, "
            f"{_USE_CONDITIONS}. If they are numbers kept as labels, convert them with `.astype(float)`."
        )
    is_untimed = is_missing(column)
    if is_untimed.all():
        raise ValueError(f"No cell has a finite value in `obs[{name!r}]`. Compute the pseudotime first.")
    return np.where(is_untimed, np.nan, column.to_numpy(float, na_value=np.nan))


def without_untimed_groups(selection: Selection, time: Array) -> Selection:
    """Return the selection with the groups skipped that have few distinct times, or times that covariates fix."""
    name = selection.params["time"]
    reasons = {}
    for group in selection:
        group_time = time[group.cells]
        if len(Timeline.of(group_time).bins) < FEWEST_BINS:
            reasons[group.name] = (
                f"most cells share a few values of {name!r}, which fill under {FEWEST_BINS} of {BINS} steps; "
                f"{_USE_CONDITIONS}, or leave out the cells of the commonest value"
            )
            continue
        covariates = group.covariates
        if covariates is not None and share_explained(group_time, covariates) > MOST_EXPLAINED:
            reasons[group.name] = (
                f"{name!r} is nearly fixed by {listing(_main_causes(group_time, covariates))}; leave that out of "
                f"`adjust_for`, or {_USE_CONDITIONS}"
            )
    return without_untestable(selection, reasons)


def _main_causes(time: Array, covariates: pd.DataFrame) -> list[str]:
    """Return the names of the covariates that explain the time by themselves, or else of all."""
    names = [str(name) for name in covariates]
    return [name for name in names if share_explained(time, covariates[[name]]) > MOST_EXPLAINED] or names
