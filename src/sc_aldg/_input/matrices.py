"""An AnnData's matrices and totals, in the plain form from which counts are read."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._counts.matrix import Matrix
from .._counts.signatures import is_derived, keeps_zeros_of, lost_zeros
from .._engine.strata import is_missing, is_numeric
from .._typing import Array
from .blocks import read_columns
from .cells import DEPTH_COLUMNS, obs_column
from .genes import column_of, source_columns, source_matrix
from .selection import Selection

_LAYER_WORDS = ("count", "raw", "norm", "log")  # of layers that the values may have been made from
_UNCORRELATED = 1e-4


def name_of(selection: Selection) -> str:
    params = selection.params
    return "raw" if params["use_raw"] else "X" if params["layer"] is None else f"layers[{params['layer']!r}]"


def versions(selection: Selection) -> dict[str, Selection]:
    """The same cells and genes in each matrix that may hold them: the selection's own, and then `.raw` first."""
    adata, found = selection.adata, {name_of(selection): selection}
    layers = [name for name in adata.layers if name and any(word in name.lower() for word in _LAYER_WORDS)]
    for layer, use_raw in [(None, True), (None, False), *((name, False) for name in layers)]:
        try:
            matrix, columns = source_matrix(adata, layer, use_raw), source_columns(adata, selection.genes, use_raw)
        except (KeyError, ValueError):  # it is not there, or lacks these genes
            continue
        params = {**selection.params, "layer": layer, "use_raw": use_raw}
        other = replace(selection, params=params, matrix=matrix, columns=columns)
        found.setdefault(name_of(other), other)
    return found


def as_matrix(selection: Selection) -> Matrix:
    def fetch(cells: Array) -> sparse.csc_matrix:
        if cells is selection.probed_cells:
            return selection.probed_values
        return read_columns(selection.matrix, cells, np.arange(selection.matrix.shape[1]))

    def relatives() -> list[Matrix]:
        return [as_matrix(other) for other in versions(selection).values() if other is not selection]

    var = selection.adata.var
    scaling = [column_of(var, "var", name) for name in ("mean", "std") if name in var.columns]  # from `sc.pp.scale`
    is_scaled = len(scaling) == 2 and all(map(is_numeric, scaling)) and not selection.params["use_raw"]
    numbers = tuple(column.to_numpy(float) for column in scaling) if is_scaled else ()
    return Matrix(name_of(selection), fetch, selection.probed_cells, selection.columns, numbers, relatives)


def totals_of(selection: Selection, names: list[str]) -> dict[str, Array]:
    """Those of these columns of `obs` that could be totals of counts in the groups' cells."""
    found = {}
    for name in names:
        column = obs_column(selection.adata, name)
        own = column.iloc[selection.cells]
        if is_numeric(own) and not is_missing(own).any() and own.min() >= 0 and own.max() > 0:
            found[name] = column.to_numpy(float, na_value=np.nan)
    return found


def depth_columns(selection: Selection) -> list[str]:
    present = {str(name).lower(): name for name in selection.adata.obs.columns}
    return [present[name] for name in DEPTH_COLUMNS if name in present]


def looks_derived(selection: Selection, matrix: Matrix) -> bool:
    """Whether the values were regressed, corrected or imputed, which ties unrelated genes to each other."""
    if matrix.coding or matrix.is_counts:
        return False
    if is_derived(matrix.typical):
        return True
    shifted = matrix.values.data.min(initial=0) < 0 and lost_zeros(matrix.typical)
    if shifted and ("log1p" in selection.adata.uns or _is_residual(selection)):
        return True
    kept = [
        keeps_zeros_of(matrix.chosen, other.chosen) for other in matrix.relatives if other.coding or other.is_counts
    ]
    # Corrected counts have fewer zeros than raw ones, so one relative that agrees is enough
    return bool(kept) and not any(kept)


def _is_residual(selection: Selection) -> bool:
    """Whether genes are exactly uncorrelated with a column of `obs`, as `sc.pp.regress_out` leaves them."""
    adata = selection.adata
    values = read_columns(selection.matrix, np.arange(adata.n_obs), selection.columns[:32]).toarray()
    values = values[:, np.ptp(values, axis=0) > 0].astype(float)
    for column in (obs_column(adata, name) for name in adata.obs.columns if isinstance(name, str)):
        if values.size and is_numeric(column) and not is_missing(column).any() and column.std() > 0:
            along = column.to_numpy(float) - column.mean()
            correlation = along @ values / (along.std() * values.std(axis=0) * len(values))
            if np.quantile(np.abs(correlation), 0.25) < _UNCORRELATED / np.sqrt(len(values) / 1000):
                return True
    return False
