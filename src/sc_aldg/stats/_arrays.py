"""Check the plain arrays that the public `stats` functions take."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._messages import listing
from .._typing import Array
from ._estimator import Estimator
from ._sample import Sample
from ._strata import check_strata, make_strata


def to_columns(block: Any) -> sparse.csc_matrix:
    """A private CSC copy of a 2-D block, in floats, with no stored zeros or duplicates."""
    if block.dtype.kind not in "biuf":
        raise TypeError(f"Expression values must be real numbers, not {block.dtype}. Convert them to float.")
    dtype = np.float32 if block.dtype == np.float32 else np.float64
    if not sparse.issparse(block):
        by_gene = np.ascontiguousarray(np.asarray(block).T, dtype)
        held = by_gene != 0
        cells = np.broadcast_to(np.arange(block.shape[0], dtype=np.int32), held.shape)[held]
        starts = np.concatenate([[0], np.cumsum(held.sum(axis=1))])
        return sparse.csc_matrix((by_gene[held], cells, starts), shape=block.shape)
    columns = sparse.csc_matrix(block, dtype=dtype, copy=True)
    columns.sum_duplicates()
    columns.eliminate_zeros()
    return columns


def check_values(values: sparse.csc_matrix, names: Array, zeros_needed_by: str | None, fix: str) -> None:
    def owners(flags: Array) -> str:
        return listing(names[np.unique(np.searchsorted(values.indptr, np.flatnonzero(flags), "right") - 1)])

    if (broken := ~np.isfinite(values.data)).any():
        raise ValueError(f"NaN or infinite values in {owners(broken)}. Leave those genes out or fill them in.")
    if zeros_needed_by and (negative := values.data < 0).any():
        raise ValueError(
            f"{zeros_needed_by} needs true zeros, but there are negative values in {owners(negative)}: "
            f"the data look scaled. {fix}"
        )


def matrix_sample(X: Any, estimator: Estimator, strata: Any, names: Sequence[str] | None) -> Sample:
    if isinstance(X, pd.DataFrame):
        names = list(X.columns) if names is None else names
        X = X.to_numpy()
    X = X if sparse.issparse(X) else np.asarray(X)
    if X.ndim != 2 or X.shape[0] < 2:
        raise ValueError(f"Pass a cells x genes matrix with at least 2 cells, not one of shape {X.shape}.")
    labels = None if names is None else np.array([str(name) for name in names], object)
    if labels is not None and not len(labels) == len(set(labels)) == X.shape[1]:
        raise ValueError(f"Give {X.shape[1]} distinct gene names, one per column; got {listing(labels)}.")
    values = to_columns(X)
    shown = np.array([f"column {j}" for j in range(X.shape[1])]) if labels is None else labels
    needs = None if estimator.window == "bandwidth" else estimator.needs_true_zeros
    check_values(values, shown, needs, "Pass unscaled values.")
    return Sample(values, labels, _strata_codes(strata, X.shape[0], estimator))


def pair_sample(x: Any, y: Any, estimator: Estimator, strata: Any, names: Sequence[str] | None) -> Sample:
    if names is None and isinstance(x, pd.Series) and isinstance(y, pd.Series):
        names = [str(x.name), str(y.name)] if None not in (x.name, y.name) and x.name != y.name else None
    columns = [np.asarray(v.toarray() if sparse.issparse(v) else v) for v in (x, y)]
    columns = [v.ravel() if v.ndim == 2 and 1 in v.shape else v for v in columns]
    if columns[0].ndim != 1 or columns[0].shape != columns[1].shape:
        raise ValueError(
            f"`x` and `y` must be vectors of equal length, not of shapes {columns[0].shape} and "
            f"{columns[1].shape}. For a matrix use `stats.pairwise`."
        )
    return matrix_sample(np.column_stack(columns), estimator, strata, names)


def _strata_codes(strata: Any, n_cells: int, estimator: Estimator) -> Array | None:
    if strata is None:
        return None
    estimator.check_adjustable("strata")
    if np.shape(strata) != (n_cells,):
        raise ValueError(f"`strata` must hold one label for each of the {n_cells} cells.")
    codes = make_strata(pd.Categorical(strata))
    check_strata(codes, "`strata`", "Bin a numeric covariate with `stats.make_strata` first.")
    return codes
