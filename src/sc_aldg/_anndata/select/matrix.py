"""Which matrix a call reads (`X`, a layer or `.raw`), and where the chosen genes stand in it."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import listing, not_found
from ..._typing import Array
from .genes import (
    read_column,
)


def find_matrix(adata: AnnData, layer: str | None, use_raw: bool) -> Any:
    """Return the cells x genes matrix that `layer` and `use_raw` point to, without loading or copying it."""
    if use_raw:
        if layer is not None:
            raise ValueError("Pass `layer` or `use_raw=True`, not both.")
        if adata.raw is None:
            raise ValueError("`use_raw=True`, but `adata.raw` is not set. Leave it out, or pass `layer=`.")
        return adata.raw.X

    if layer is None:
        matrix = adata.X
        if matrix is None:
            raise ValueError("`adata.X` is empty. Pass `layer=` or `use_raw=True`.")
        return matrix

    layers = [name for name in adata.layers if name is not None]  # later versions of anndata list `X` under None
    if layer not in layers:
        raise KeyError(not_found("layer", layer, layers))
    return adata.layers[layer]


def find_columns(adata: AnnData, genes: Array, use_raw: bool) -> Array:
    """Return the column of `find_matrix` for each of `genes`, which are positions in `var`.

    The two differ only for `.raw`, which has genes of its own and is matched by name.
    """
    if not use_raw or adata.raw.var_names.equals(adata.var_names):
        return genes
    names = adata.var_names[genes]
    raw_names = _raw_gene_names(adata, names)

    absent = names[~names.isin(raw_names)]
    if len(absent):
        if len(absent) == len(names):
            examples = listing(raw_names, most=3)
            fix = f"Its genes are called {examples}. Give `.raw` the same names as `var`, or drop `use_raw`."
        else:
            fix = "Leave those out, or drop `use_raw`."
        raise KeyError(f"`.raw` has no gene {listing(absent)}. {fix}")

    # Only the chosen genes need unique names in `.raw`
    matching_columns = np.flatnonzero(raw_names.isin(names))
    matching_names = raw_names[matching_columns]
    if not matching_names.is_unique:
        repeated = matching_names[matching_names.duplicated()].unique()
        raise ValueError(
            f"Several genes of `.raw` are called {listing(repeated)}. Make the names unique before setting `.raw`."
        )
    return matching_columns[matching_names.get_indexer(names)]


def is_in_raw(adata: AnnData) -> Array:
    """Return a mask over `var` of the genes that `.raw` has too."""
    return np.asarray(adata.var_names.isin(_raw_gene_names(adata, adata.var_names)))


def _raw_gene_names(adata: AnnData, wanted: pd.Index) -> pd.Index:
    """Return names for the genes of `.raw`: the index or column of `raw.var` that holds the most of `wanted`.

    Files from Seurat number the genes of `.raw`, and keep their names in a column.
    """
    if wanted.isin(adata.raw.var_names).all():
        return adata.raw.var_names
    candidates = [adata.raw.var_names]
    for name in adata.raw.var.columns:
        column = read_column(adata.raw.var, "raw.var", name)
        candidates.append(pd.Index(column.astype(str)))
    return max(candidates, key=lambda names: wanted.isin(names).sum())
