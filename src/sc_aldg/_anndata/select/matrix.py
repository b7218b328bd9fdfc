"""Which matrix a call reads (`X`, a layer or `.raw`), and where the genes stand in it."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._counts.probe import probed_cells
from ..._messages import listing, not_found
from ..._typing import Array
from ..read.blocks import read_rows
from .genes import read_column


class StoredMatrix:
    """A cells x genes matrix as the user stores it (in memory, on disk or in Dask), with a probe of its values."""

    def __init__(self, adata: AnnData, layer: str | None, use_raw: bool, genes: Array) -> None:
        """Find the matrix, or raise if it is not there or lacks one of `genes`. Nothing is read yet."""
        self.layer = layer
        self.use_raw = use_raw
        self.matrix = _find_matrix(adata, layer, use_raw)
        self.column_of_gene = _find_columns(adata, genes, use_raw)  # by gene of `var`; -1 if the matrix lacks it
        # Taken from the whole object, so that no group's result depends on which other groups were chosen
        self.probed_cells = probed_cells(adata.n_obs)

    @property
    def name(self) -> str:
        """Return what messages and the stored record call the matrix."""
        if self.use_raw:
            return "raw"
        return "X" if self.layer is None else f"layers[{self.layer!r}]"

    @cached_property
    def probed_values(self) -> sparse.csr_matrix:
        """Return the values of the probed cells, probed cells x all genes of the matrix."""
        return read_rows(self.matrix, self.probed_cells)


def _find_matrix(adata: AnnData, layer: str | None, use_raw: bool) -> Any:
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


def _find_columns(adata: AnnData, genes: Array, use_raw: bool) -> Array:
    """Return the matrix's column for every gene of `var`, or -1. Raise if one of `genes` has none.

    The two differ only for `.raw`, which has genes of its own and is matched by name.
    """
    if not use_raw or adata.raw.var_names.equals(adata.var_names):
        return np.arange(adata.n_vars)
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
    is_repeated = raw_names.duplicated(keep=False)
    repeated = names[names.isin(raw_names[is_repeated])]
    if len(repeated):
        raise ValueError(
            f"Several genes of `.raw` are called {listing(repeated)}. Make the names unique before setting `.raw`."
        )
    column_of_name = pd.Series(np.flatnonzero(~is_repeated), raw_names[~is_repeated])
    return np.asarray(column_of_name.reindex(adata.var_names, fill_value=-1))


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
