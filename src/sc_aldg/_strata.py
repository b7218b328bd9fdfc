"""Split cells into strata, inside which genes are independent under the null."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ._typing import Array

MOST_BINS = 20
CELLS_PER_BIN = 40
THIN = 5
RUN_CELLS = 4
_UNEXPLAINED = 0.04  # of a covariate's variance, which its bins may leave
MOST_NUMERIC_LABELS = 100
# Bins are even in probability for a normal this many times wider than the covariate. Equal counts would
# leave the two end bins a wide range of depths, and enough dependence to raise the false discovery rate.
_TAIL_STRETCH = 1.4


def make_strata(*covariates: Any) -> Array:
    """See `stats.make_strata`."""
    columns = [pd.Series(covariate).reset_index(drop=True) for covariate in covariates]
    if not columns or len({len(column) for column in columns}) > 1:
        raise ValueError("Pass one or more covariates of equal length, one value per cell.")
    if any(is_missing(column).any() for column in columns):
        raise ValueError("The strata or covariates have missing values. Drop those cells or fill them in.")
    numeric = [column.to_numpy(float) for column in columns if is_numeric(column)]
    strata = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        if not is_numeric(column):
            strata = _cross(strata, pd.factorize(column)[0])
    if numeric:
        bins = np.zeros_like(strata)
        for cells in members(strata):
            budget = min(MOST_BINS, len(cells) // CELLS_PER_BIN)
            each = max(round(budget ** (1 / len(numeric))), 1)
            inner = np.zeros(len(cells), np.int64)
            for values in numeric:
                finer = np.zeros_like(inner)
                for part in members(inner):
                    finer[part] = _quantile_bins(values[cells[part]], each)
                inner = _cross(inner, finer)
            bins[cells] = inner
        strata = _cross(strata, bins)
    return strata


def finer_runs(strata: Array, covariates: pd.DataFrame) -> Array | None:
    """Runs of a few cells of like depth inside each stratum, where small donors have left its bins too wide.

    Returns None if labels cost the first numeric covariate little of its resolution.
    """
    from scipy.stats import rankdata

    amounts = [column for _, column in covariates.items() if is_numeric(column)]
    if not amounts or len(amounts) == covariates.shape[1]:
        return None
    scores = ndtri((rankdata(amounts[0].to_numpy(float)) - 0.5) / len(strata))

    def unexplained(codes: Array) -> float:
        return float(np.mean((scores - (np.bincount(codes, scores) / np.bincount(codes))[codes]) ** 2))

    if unexplained(strata) < max(_UNEXPLAINED, 4 * unexplained(make_strata(*amounts))):
        return None
    runs = np.zeros(len(strata), np.int64)
    for cells in members(strata):
        place = np.argsort(np.argsort(scores[cells], kind="stable"))
        runs[cells] = place * max(len(cells) // RUN_CELLS, 1) // len(cells)
    return _cross(strata, runs)


def as_covariate(column: pd.Series) -> pd.Series:
    """Whole numbers with few distinct values, such as donor codes, are labels and not amounts."""
    if not is_numeric(column):
        return column
    missing = is_missing(column)
    levels = np.unique(column[~missing].to_numpy(float))
    if not len(levels) or (levels % 1).any() or 4 * len(levels) > len(column):
        return column
    numbered = levels[0] in (0, 1) and levels[-1] - levels[0] == len(levels) - 1
    return column.mask(missing).astype("category") if numbered or len(levels) <= MOST_NUMERIC_LABELS else column


def is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def is_missing(column: pd.Series) -> Array:
    if is_numeric(column):
        return ~np.isfinite(column.to_numpy(float, na_value=np.nan))
    return column.isna().to_numpy()


def members(codes: Array) -> list[Array]:
    """The positions of each code from 0 up, in increasing order."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def check_strata(strata: Array, source: str, fix: str, error: type[Exception] = ValueError) -> None:
    alone = int((np.bincount(strata) == 1).sum())
    if 2 * alone > len(strata):
        cause = f"{source} leaves {alone} of {len(strata)} cells alone in their stratum, where nothing can be compared"
        raise error(f"{cause}. {fix}")


def _cross(first: Array, second: Array) -> Array:
    return np.unique(first * (second.max(initial=0) + 1) + second, return_inverse=True)[1]


def _quantile_bins(values: Array, n_bins: int) -> Array:
    _, level, counts = np.unique(values, return_inverse=True, return_counts=True)
    if len(counts) <= n_bins:
        bin_of_level = np.arange(len(counts))
    else:
        quantile = (np.cumsum(counts) - counts / 2) / len(values)
        bin_of_level = np.unique(np.floor(ndtr(ndtri(quantile) / _TAIL_STRETCH) * n_bins), return_inverse=True)[1]
    merged = [0]
    held, left = 0, len(values)
    for size in np.bincount(bin_of_level, counts)[:-1]:
        held, left = held + size, left - size
        closes = held >= THIN and left >= THIN
        merged.append(merged[-1] + int(closes))
        held = 0 if closes else held
    return np.array(merged)[bin_of_level[level]]
