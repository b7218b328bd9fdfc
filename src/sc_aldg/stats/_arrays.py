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
    """Return a cells x genes array, sparse matrix or DataFrame in the form that scores take, or refuse it."""
    if isinstance(X, pd.DataFrame):
        if names is None:
            names = list(X.columns)
        X = X.to_numpy()
    if not sparse.issparse(X):
        X = np.asarray(X)
    if X.ndim != 2 or X.shape[0] < 2:
        raise ValueError(f"Pass a cells x genes matrix with at least 2 cells, not one of shape {X.shape}.")
    n_cells, n_genes = X.shape

    gene_names = None
    names_in_messages = np.array([f"column {position}" for position in range(n_genes)])
    if names is not None:
        gene_names = np.array([str(name) for name in names], object)
        names_in_messages = gene_names
        if len(gene_names) != n_genes or len(set(gene_names)) != n_genes:
            raise ValueError(f"Give {n_genes} distinct gene names, one per column; got {listing(gene_names)}.")

    values = to_columns(X)
    check_values(values, names_in_messages, method.setting_refusing_negatives, "Pass unscaled values.")
    return Expression(values, gene_names, _checked_strata(strata, n_cells, method))


def checked_pair(x: Any, y: Any, method: Method, strata: Any, names: Sequence[str] | None) -> Expression:
    """Return two vectors as a matrix of two genes, or refuse them. Two Series can name the genes."""
    if names is None and isinstance(x, pd.Series) and isinstance(y, pd.Series):
        are_named = x.name is not None and y.name is not None
        if are_named and x.name != y.name:
            names = [str(x.name), str(y.name)]
    x = _as_vector(x)
    y = _as_vector(y)
    if x.ndim != 1 or x.shape != y.shape:
        raise ValueError(
            f"`x` and `y` must be vectors of equal length, not of shapes {x.shape} and {y.shape}. "
            "For a matrix use `stats.pairwise`."
        )
    return checked_matrix(np.column_stack([x, y]), method, strata, names)


def _as_vector(values: Any) -> Array:
    """Return dense values, with a single row or column flattened, as slices of an AnnData give them."""
    array = np.asarray(values.toarray() if sparse.issparse(values) else values)
    return array.ravel() if array.ndim == 2 and 1 in array.shape else array


def _checked_strata(strata: Any, n_cells: int, method: Method) -> Array | None:
    """Return each cell's stratum as a number from 0, or refuse labels that the method cannot use."""
    if strata is None:
        return None
    check_adjustable(method.name, "strata")
    if np.shape(strata) != (n_cells,):
        raise ValueError(f"`strata` must hold one label for each of the {n_cells} cells.")
    codes = make_strata(pd.Categorical(strata))
    check_strata(codes, "`strata`", "Bin a numeric covariate with `stats.make_strata` first.")
    return codes
