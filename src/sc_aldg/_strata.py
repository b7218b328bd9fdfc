"""Covariates and strata. A stratum is a set of cells with like covariates, inside which genes are shuffled.

A covariate is either a label, such as the donor, or numeric, such as depth. Codes here number sets of cells from 0.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ._typing import Array

UNGROUPED = "all"  # the name of the only group when there is no `groupby`
MOST_BINS = 20  # of the numeric covariates together, inside one combination of labels
CELLS_PER_BIN = 40
THIN = 5  # a stratum of fewer cells says little about dependence
RUN_CELLS = 4  # in each of the finer strata of `finer_runs`
MOST_NUMERIC_LABELS = 100  # distinct whole numbers that may still be codes of labels
_UNEXPLAINED = 0.04  # of a covariate's variance, which its bins may leave
# Bins are even in probability for a normal this many times wider than the covariate. Equal counts would
# leave the two end bins a wide range of depths, and enough dependence to raise the false discovery rate.
_TAIL_STRETCH = 1.4


def make_strata(*covariates: Any) -> Array:
    """Return each cell's stratum: labels are crossed, and numeric covariates binned inside them.

    `stats.make_strata` has the details.
    """
    columns = [pd.Series(covariate).reset_index(drop=True) for covariate in covariates]
    if not columns or len({len(column) for column in columns}) > 1:
        raise ValueError("Pass one or more covariates of equal length, one value per cell.")
    if any(is_missing(column).any() for column in columns):
        raise ValueError("The strata or covariates have missing values. Drop those cells or fill them in.")

    strata = np.zeros(len(columns[0]), np.int64)
    numeric = []
    for column in columns:
        if is_numeric(column):
            numeric.append(column.to_numpy(float))
        else:
            codes, _ = pd.factorize(column)
            strata = _cross(strata, codes)
    if not numeric:
        return strata

    bins = np.zeros_like(strata)
    for cells in members(strata):
        bins[cells] = _nested_bins([amounts[cells] for amounts in numeric])
    return _cross(strata, bins)


def finer_runs(strata: Array, covariates: pd.DataFrame) -> Array | None:
    """Return finer strata of a few cells of like depth, where small donors have left the bins of depth too wide.

    Depth is the first numeric covariate. Returns None unless there are both labels and numeric covariates, and
    `strata` leave far more of depth's variance unexplained than bins made without the labels would.
    """
    from scipy.stats import rankdata

    numeric = [column for _, column in covariates.items() if is_numeric(column)]
    if not numeric or len(numeric) == covariates.shape[1]:
        return None
    depth = ndtri((rankdata(numeric[0].to_numpy(float)) - 0.5) / len(strata))  # as normal quantiles of its ranks

    def unexplained(codes: Array) -> float:
        """Return the variance of depth inside these sets of cells."""
        means = np.bincount(codes, depth) / np.bincount(codes)
        return float(np.mean((depth - means[codes]) ** 2))

    if unexplained(strata) < max(_UNEXPLAINED, 4 * unexplained(make_strata(*numeric))):
        return None
    runs = np.zeros(len(strata), np.int64)
    for cells in members(strata):
        rank = np.argsort(np.argsort(depth[cells], kind="stable"))
        n_runs = max(len(cells) // RUN_CELLS, 1)
        runs[cells] = rank * n_runs // len(cells)
    return _cross(strata, runs)


def as_covariate(column: pd.Series) -> pd.Series:
    """Return the column as categories if it holds codes, such as donor numbers, and otherwise as it is.

    Codes are whole numbers with four cells or more to each, which are few or run from 0 or 1 without a gap.
    """
    if not is_numeric(column):
        return column
    missing = is_missing(column)
    levels = np.unique(column[~missing].to_numpy(float))
    if not len(levels) or (levels % 1).any() or 4 * len(levels) > len(column):
        return column
    is_numbering = levels[0] in (0, 1) and levels[-1] - levels[0] == len(levels) - 1
    if is_numbering or len(levels) <= MOST_NUMERIC_LABELS:
        return column.mask(missing).astype("category")
    return column


def is_numeric(column: pd.Series) -> bool:
    """Return whether a column holds numbers. Booleans are labels."""
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def is_missing(column: pd.Series) -> Array:
    """Return which cells have no value, or an infinite one."""
    if is_numeric(column):
        return ~np.isfinite(column.to_numpy(float, na_value=np.nan))
    return column.isna().to_numpy()


def members(codes: Array) -> list[Array]:
    """Return a list whose item k holds the positions at which `codes` is k, in increasing order."""
    by_code = np.argsort(codes, kind="stable")
    ends = np.cumsum(np.bincount(codes))
    return np.split(by_code, ends[:-1])


def check_strata(strata: Array, source: str, fix: str, error: type[Exception] = ValueError) -> None:
    """Raise `error` if most cells are alone in their stratum. `source` names the argument that made the strata."""
    n_alone = int((np.bincount(strata) == 1).sum())
    if 2 * n_alone > len(strata):
        raise error(
            f"{source} leaves {n_alone} of {len(strata)} cells alone in their stratum, where nothing can be "
            f"compared. {fix}"
        )


def _cross(codes: Array, other_codes: Array) -> Array:
    """Return a code for each combination of two codes that occurs."""
    combined = codes * (other_codes.max(initial=0) + 1) + other_codes
    _, crossed = np.unique(combined, return_inverse=True)
    return crossed


def _nested_bins(covariates: list[Array]) -> Array:
    """Return each cell's bin: by the first numeric covariate, inside that by the second, and so on."""
    n_cells = len(covariates[0])
    n_bins_in_all = min(MOST_BINS, n_cells // CELLS_PER_BIN)
    n_bins = max(round(n_bins_in_all ** (1 / len(covariates))), 1)
    bins = np.zeros(n_cells, np.int64)
    for amounts in covariates:
        finer = np.zeros_like(bins)
        for cells in members(bins):
            finer[cells] = _quantile_bins(amounts[cells], n_bins)
        bins = _cross(bins, finer)
    return bins


def _quantile_bins(amounts: Array, n_bins: int) -> Array:
    """Return each cell's bin, of up to `n_bins` that narrow towards the extremes. Equal amounts stay together."""
    _, value_of_cell, cells_per_value = np.unique(amounts, return_inverse=True, return_counts=True)
    if len(cells_per_value) <= n_bins:
        bin_of_value = np.arange(len(cells_per_value))
    else:
        quantile = (np.cumsum(cells_per_value) - cells_per_value / 2) / len(amounts)
        stretched = ndtr(ndtri(quantile) / _TAIL_STRETCH)
        _, bin_of_value = np.unique(np.floor(stretched * n_bins), return_inverse=True)
    merged = _merge_thin_bins(np.bincount(bin_of_value, cells_per_value))
    return np.asarray(merged[bin_of_value[value_of_cell]])


def _merge_thin_bins(bin_sizes: Array) -> Array:
    """Return each bin's new number, once those of under `THIN` cells have joined a neighbour."""
    numbers = [0]
    n_in_open_bin = 0
    n_left = bin_sizes.sum()
    for size in bin_sizes[:-1]:
        n_in_open_bin += size
        n_left -= size
        if n_in_open_bin >= THIN and n_left >= THIN:
            numbers.append(numbers[-1] + 1)
            n_in_open_bin = 0
        else:
            numbers.append(numbers[-1])
    return np.array(numbers)
