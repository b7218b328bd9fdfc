"""Take a first look at the matrices of an AnnData (`X`, `.raw` and the layers), and find its columns of totals."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData

from ..._counts.probe import Probe, Rows
from ..._strata import is_missing, is_numeric
from ..._typing import Array
from ..select.cells import DEPTH_COLUMNS, obs_column
from ..select.genes import read_column
from ..select.matrix import StoredMatrix
from ..select.selection import Selection
from ..store.writer import paths_of_all_records

_RNA_FEATURE_TYPES = ("Gene Expression", "GEX")


class ProbedMatrix(NamedTuple):
    """One matrix of an AnnData, with its probe: what a few hundred of its cells tell about it."""

    probe: Probe
    stored: StoredMatrix


def probe_matrix(selection: Selection, stored: StoredMatrix, totals: Mapping[str, Array]) -> ProbedMatrix:
    """Return a matrix with its probe. `totals` are from `read_totals`."""
    adata = selection.adata
    probe = Probe(
        name=stored.name,
        rows=Rows(stored.probed_cells, stored.probed_values),
        columns=stored.column_of_gene[selection.genes],
        totals=totals,
        is_rna=_is_rna(adata.raw.var if stored.use_raw else adata.var),
        scaling=() if stored.use_raw else _scaling(adata),
    )
    return ProbedMatrix(probe, stored)


def probe_given(selection: Selection) -> Probe:
    """Return the probe of the matrix that the selection points at, whatever the cells' totals."""
    return probe_matrix(selection, selection.stored, totals={}).probe


def probe_raw_and_x(selection: Selection, totals: Mapping[str, Array]) -> list[ProbedMatrix]:
    """Return `.raw` and `X`, as far as they hold the selection's genes and are not the given matrix."""
    return _probe_places(selection, totals, [(None, True), (None, False)])


def probe_layers(selection: Selection, totals: Mapping[str, Array]) -> list[ProbedMatrix]:
    """Return the layers, but for the given one and for our own results, whose degrees would look like counts."""
    results = paths_of_all_records(selection.adata)
    names = [name for name in selection.adata.layers if name and f"layers/{name}" not in results]
    return _probe_places(selection, totals, [(name, False) for name in names])


def _probe_places(
    selection: Selection, totals: Mapping[str, Array], places: list[tuple[str | None, bool]]
) -> list[ProbedMatrix]:
    """Return the matrices at `places`, each a `layer` and a `use_raw`, that can stand in for the given one."""
    others = []
    for layer, use_raw in places:
        if (layer, use_raw) == (selection.stored.layer, selection.stored.use_raw):
            continue
        try:
            stored = StoredMatrix(selection.adata, layer, use_raw, selection.genes)
        except (KeyError, ValueError):  # it is not there, or lacks these genes
            continue
        if stored.matrix.dtype.kind in "biuf":  # a layer may hold strings
            others.append(probe_matrix(selection, stored, totals))
    return others


def read_totals(selection: Selection, depth: str | None) -> dict[str, Array]:
    """Return the columns of `obs` that the argument `depth` allows as the cells' totals, under names for messages."""
    adata = selection.adata
    if depth is None:
        return {}
    if not isinstance(depth, str):
        raise TypeError(f'`depth` must be "auto", None or the name of a column of `obs`, not a {type(depth).__name__}.')
    if depth == "auto":
        by_lower_case = {str(name).lower(): name for name in adata.obs.columns}
        names = [by_lower_case[name] for name in DEPTH_COLUMNS if name in by_lower_case]
    else:
        _check_depth_column(selection, depth)
        names = [depth]

    totals = {}
    for name in names:
        column = obs_column(adata, name)
        if is_numeric(column):
            totals[f"obs[{name!r}]"] = column.to_numpy(float, na_value=np.nan)
    return totals


def stale_totals(selection: Selection, name: str) -> str | None:
    """Return what to tell the user if this column of totals was computed after normalising, and otherwise None."""
    column = obs_column(selection.adata, name)
    if not is_numeric(column):
        return None
    probe = probe_given(selection)
    if probe.is_stale(column.to_numpy(float, na_value=np.nan)[probe.rows.cells]):
        return f"`obs[{name!r}]` is not sequencing depth: it looks like totals computed after normalising."
    return None


def _check_depth_column(selection: Selection, name: str) -> None:
    """Refuse a column that cannot hold the total counts of the selection's cells."""
    total = obs_column(selection.adata, name).iloc[selection.cells]
    if not is_numeric(total) or is_missing(total).any() or total.min() < 0 or not total.max():
        raise ValueError(
            f"`obs[{name!r}]` cannot be depth: that takes a number of counts, not negative or missing, for every "
            'cell. Pass another column, or `depth="auto"`.'
        )


def _scaling(adata: AnnData) -> tuple[Array, ...]:
    """Return the genes' means and sds that `sc.pp.scale` left in `var`, or nothing."""
    if "mean" not in adata.var.columns or "std" not in adata.var.columns:
        return ()
    mean = read_column(adata.var, "var", "mean")
    sd = read_column(adata.var, "var", "std")
    if not (is_numeric(mean) and is_numeric(sd)):
        return ()
    return mean.to_numpy(float), sd.to_numpy(float)


def _is_rna(var: Any) -> Array:
    """Return which rows of `var` are genes. Cell Ranger lists antibodies, guides and peaks among them."""
    for name in ("feature_types", "feature_type"):
        if name in var.columns:
            is_rna = read_column(var, "var", name).isin(_RNA_FEATURE_TYPES).to_numpy()
            if is_rna.any():
                return np.asarray(is_rna)
    return np.ones(var.shape[0], bool)
