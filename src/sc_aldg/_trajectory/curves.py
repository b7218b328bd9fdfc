"""Follow the ties of some pairs of genes along time, window by window."""

import numpy as np
import pandas as pd

from .._run.runner import INLINE
from .._typing import Array
from .discovery import Trajectory, fit_all_means
from .residuals import BinModel, Residuals, residuals_of


def pair_curves(trajectory: Trajectory, first: Array, second: Array, n_windows: int) -> pd.DataFrame:
    """Return a row for each pair of genes (`first[i]`, `second[i]`) and window, with i in the column `pair`.

    The other columns are those of `get.edge_curves`. The correlation is that of the plain residuals.
    """
    means = fit_all_means(trajectory, INLINE)
    timeline = trajectory.timeline
    tables = []
    for cells in timeline.cut(n_windows):
        counts = trajectory.counts[cells]
        residuals = residuals_of(counts, BinModel.of(trajectory.model, cells), means)
        correlation, error = _correlations(residuals, first, second)
        mean_counts = np.ravel(counts.sum(axis=0)) / np.exp(trajectory.model.log_size[cells]).sum()
        times = timeline.time[cells]
        table = {
            "pair": np.arange(len(first)),
            "time": np.median(times),
            "start": times[0],
            "end": times[-1],
            "n_cells": len(times),
            "correlation": correlation,
            "error": error,
            "mean_a": mean_counts[first],
            "mean_b": mean_counts[second],
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables).sort_values("pair", kind="stable", ignore_index=True)


def _correlations(residuals: Residuals, first: Array, second: Array) -> tuple[Array, Array]:
    """Return each pair's correlation and its standard error, from one window's residuals."""
    variance = residuals.summed_squares.astype(float)
    scaled = residuals.values / np.sqrt(variance)
    products = scaled[:, first] * scaled[:, second]
    correlation = products.sum(axis=0)

    # The delta method: each cell adds its product, less what its squares add to the denominator
    influence = products - correlation * (np.square(scaled[:, first]) + np.square(scaled[:, second])) / 2
    observed = np.square(influence).sum(axis=0)
    # Rare genes may never meet in a window, so the error is at least that of well-behaved values
    shares = residuals.information / variance
    expected = np.square(1 - correlation**2) * (shares[:, first] * shares[:, second]).sum(axis=0)
    return correlation, np.sqrt(np.maximum(observed, expected))
