"""An AnnData's matrices and totals, in the plain form from which counts are read."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._counts.probe import Matrix, is_stale
from ..._counts.signatures import is_derived, keeps_zeros_of, lost_zeros, typical_values
from ..._strata import is_missing, is_numeric
from ..._typing import Array
from ..select.cells import DEPTH_COLUMNS, obs_column
from ..select.genes import column_of, source_columns, source_matrix
from ..select.selection import Selection, Stored
from .blocks import read_columns, read_rows

_LAYER_WORDS = ("count", "raw", "norm", "log")  # of layers that the values may have been made from
_RNA = ("Gene Expression", "GEX")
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
        other = replace(selection, params=params, stored=Stored(matrix), columns=columns)
        found.setdefault(name_of(other), other)
    return found


def as_matrix(selection: Selection, totals: Mapping[str, Array]) -> Matrix:
    stored = selection.stored

    def fetch(cells: Array) -> sparse.csr_matrix:
        return stored.probed_values if cells is stored.probed_cells else read_rows(stored.matrix, cells)

    def relatives() -> list[Matrix]:
        return [as_matrix(other, totals) for other in versions(selection).values() if other is not selection]

    var = selection.adata.var
    scaling = [column_of(var, "var", name) for name in ("mean", "std") if name in var.columns]  # from `sc.pp.scale`
    is_scaled = len(scaling) == 2 and all(map(is_numeric, scaling)) and not selection.params["use_raw"]
    return Matrix(
        name=name_of(selection),
        fetch=fetch,
        probed=selection.stored.probed_cells,
        columns=selection.columns,
        totals=totals,
        is_rna=_is_rna(selection.adata.raw.var if selection.params["use_raw"] else var),
        scaling=tuple(column.to_numpy(float) for column in scaling) if is_scaled else (),
        find_relatives=relatives,
    )


def _is_rna(var: Any) -> Array:
    """Cell Ranger lists antibodies, guides and peaks among the genes."""
    for name in ("feature_types", "feature_type"):
        if name in var.columns and (is_rna := column_of(var, "var", name).isin(_RNA).to_numpy()).any():
            return np.asarray(is_rna)
    return np.ones(var.shape[0], bool)


def totals_of(selection: Selection, depth: str | None) -> dict[str, Array]:
    """The columns of `obs` that the argument `depth` allows as the cells' totals."""
    adata = selection.adata
    present = {str(name).lower(): name for name in adata.obs.columns}
    names = [present[name] for name in DEPTH_COLUMNS if name in present and depth == "auto"]
    if depth not in (None, "auto"):
        if not isinstance(depth, str):
            raise TypeError(
                f'`depth` must be "auto", None or the name of a column of `obs`, not a {type(depth).__name__}.'
            )
        own, names = obs_column(adata, depth).iloc[selection.cells], [depth]
        if not is_numeric(own) or is_missing(own).any() or own.min() < 0 or not own.max():
            raise ValueError(
                f"`obs[{depth!r}]` cannot be depth: that takes a number of counts, not negative or missing, for every "
                'cell. Pass another column, or `depth="auto"`.'
            )
    columns = {f"obs[{name!r}]": obs_column(adata, name) for name in names}
    return {name: each.to_numpy(float, na_value=np.nan) for name, each in columns.items() if is_numeric(each)}


def stale_totals(selection: Selection, name: str) -> str | None:
    """What to say if this column of totals was computed after normalising."""
    column = obs_column(selection.adata, name)
    if is_numeric(column) and is_stale(
        as_matrix(selection, {}), column.to_numpy(float, na_value=np.nan)[selection.stored.probed_cells]
    ):
        return f"`obs[{name!r}]` is not sequencing depth: it looks like totals computed after normalising."
    return None


def looks_derived(selection: Selection, matrix: Matrix) -> bool:
    """Whether the values were regressed, corrected or imputed, which ties unrelated genes to each other."""
    if matrix.coding or matrix.is_counts:
        return False
    typical = typical_values(matrix.values)
    if is_derived(typical):
        return True
    shifted = matrix.values.data.min(initial=0) < 0 and lost_zeros(typical)
    if shifted and ("log1p" in selection.adata.uns or _is_residual(selection)):
        return True
    kept = [keeps_zeros_of(matrix.chosen, other.chosen) for other in matrix.relatives if other.has_counts]
    # Corrected counts have fewer zeros than raw ones, so one relative that agrees is enough
    return bool(kept) and not any(kept)


def _is_residual(selection: Selection) -> bool:
    """Whether genes are exactly uncorrelated with a column of `obs`, as `sc.pp.regress_out` leaves them."""
    adata = selection.adata
    values = read_columns(selection.stored.matrix, np.arange(adata.n_obs), selection.columns[:32]).toarray()
    values = values[:, np.ptp(values, axis=0) > 0].astype(float)
    for column in (obs_column(adata, name) for name in adata.obs.columns if isinstance(name, str)):
        if values.size and is_numeric(column) and not is_missing(column).any() and column.std() > 0:
            along = column.to_numpy(float) - column.mean()
            correlation = along @ values / (along.std() * values.std(axis=0) * len(values))
            if np.quantile(np.abs(correlation), 0.25) < _UNCORRELATED / np.sqrt(len(values) / 1000):
                return True
    return False
