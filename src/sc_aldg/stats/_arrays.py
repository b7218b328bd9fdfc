"""Check the plain arrays that the public `stats` functions take."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._aldg.methods.registry import check_adjustable
from .._counts.expression import Expression
from .._counts.values import check_values, to_columns
from .._messages import listing
from .._run.method import Method
from .._strata import check_strata, make_strata
from .._typing import Array


def checked_matrix(X: Any, method: Method, strata: Any, names: Sequence[str] | None) -> Expression:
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
    check_values(values, shown, method.cannot_take_negatives, "Pass unscaled values.")
    return Expression(values, labels, _strata_codes(strata, X.shape[0], method))


def checked_pair(x: Any, y: Any, method: Method, strata: Any, names: Sequence[str] | None) -> Expression:
    if names is None and isinstance(x, pd.Series) and isinstance(y, pd.Series):
        names = [str(x.name), str(y.name)] if None not in (x.name, y.name) and x.name != y.name else None
    columns = [np.asarray(v.toarray() if sparse.issparse(v) else v) for v in (x, y)]
    columns = [v.ravel() if v.ndim == 2 and 1 in v.shape else v for v in columns]
    if columns[0].ndim != 1 or columns[0].shape != columns[1].shape:
        raise ValueError(
            f"`x` and `y` must be vectors of equal length, not of shapes {columns[0].shape} and "
            f"{columns[1].shape}. For a matrix use `stats.pairwise`."
        )
    return checked_matrix(np.column_stack(columns), method, strata, names)


def _strata_codes(strata: Any, n_cells: int, method: Method) -> Array | None:
    if strata is None:
        return None
    check_adjustable(method.name, "strata")
    if np.shape(strata) != (n_cells,):
        raise ValueError(f"`strata` must hold one label for each of the {n_cells} cells.")
    codes = make_strata(pd.Categorical(strata))
    check_strata(codes, "`strata`", "Bin a numeric covariate with `stats.make_strata` first.")
    return codes
