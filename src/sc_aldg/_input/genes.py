"""Which genes a call means, and the matrix that holds them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._messages import listing, not_found
from .._typing import Array


def as_names(names: Any, argument: str) -> list[str]:
    """One name or many, without repeats."""
    items = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not items:
        raise ValueError(f"`{argument}` is empty. Give at least one name, or leave it out.")
    return list(dict.fromkeys(str(item) for item in items))


def as_pairs(pairs: Any) -> list[tuple[str, str]]:
    """One pair of names, many, or a table with `gene_a` and `gene_b`, without repeats."""
    if isinstance(pairs, pd.DataFrame) and {"gene_a", "gene_b"} <= set(pairs.columns):
        pairs = pairs[["gene_a", "gene_b"]].to_numpy()
    items = list(pairs) if isinstance(pairs, Iterable) else []
    if len(items) == 2 and all(isinstance(item, str) for item in items):
        items = [items]
    if not items or any(isinstance(item, str) or len(item) != 2 or item[0] == item[1] for item in items):
        raise ValueError('`pairs` must be pairs of two different genes, such as `[("CD79A", "MS4A1")]`.')
    return list(dict.fromkeys((str(a), str(b)) for a, b in items))


def column_of(table: Any, axis: str, name: str) -> pd.Series:
    """A column of `obs` or `var`, in memory even where the table is lazy."""
    if name not in table.columns:
        raise KeyError(not_found(f"`{axis}` column", name, table.columns))
    return table[name] if isinstance(table, pd.DataFrame) else table[[name]].to_memory()[name]


def gene_labels(adata: AnnData, gene_symbols: str | None) -> Array:
    """What the user calls each gene. One with no symbol keeps its `var_names` entry."""
    names = adata.var_names.to_numpy(object)
    if gene_symbols is None:
        return names
    symbols = column_of(adata.var, "var", gene_symbols)
    return np.where(symbols.isna(), names, symbols.astype(str).to_numpy(object))


def find_genes(adata: AnnData, names: Iterable[str], gene_symbols: str | None) -> Array:
    """The position in `var` of each name."""
    names, labels = [str(name) for name in names], gene_labels(adata, gene_symbols)
    position = {label: index for index, label in enumerate(labels)}
    unknown = [name for name in dict.fromkeys(names) if name not in position]
    if unknown:
        message = not_found("gene", unknown[0], labels)
        message += f" Also unknown: {listing(unknown[1:])}." if len(unknown) > 1 else ""
        if adata.raw is not None and unknown[0] in adata.raw.var_names and gene_symbols is None:
            message += " It is only in `.raw`, and results are stored by `var`: use `adata.raw.to_adata()`."
        raise KeyError(message)
    repeated = set(labels[pd.Index(labels).duplicated()]).intersection(names)
    if repeated:
        fix = "Call `adata.var_names_make_unique()`" if gene_symbols is None else "Choose them by `var_names`"
        raise ValueError(f"Several genes are called {listing(sorted(repeated))}. {fix}.")
    return np.array([position[name] for name in names], np.int64)


def choose_genes(adata: AnnData, genes: Any, mask_var: Any, gene_symbols: str | None) -> Array:
    if genes is not None:
        if mask_var is not None:
            raise ValueError("Pass `genes` or `mask_var`, not both.")
        if getattr(genes, "dtype", None) == np.dtype(bool):
            raise TypeError("`genes` takes names. Pass a boolean mask as `mask_var`.")
        return find_genes(adata, as_names(genes, "genes"), gene_symbols)
    if mask_var is None:
        if "highly_variable" not in adata.var.columns:
            return np.arange(adata.n_vars)
        mask_var = "highly_variable"
    source = f"`var[{mask_var!r}]`" if isinstance(mask_var, str) else "`mask_var`"
    if isinstance(mask_var, str):
        mask_var = column_of(adata.var, "var", mask_var)
    mask = np.asarray(mask_var)
    if mask.shape != (adata.n_vars,) or pd.api.types.infer_dtype(mask, skipna=False) != "boolean":
        raise ValueError(f"{source} must hold True or False for each of the {adata.n_vars} genes.")
    return np.flatnonzero(mask.astype(bool))


def check_unique(names: pd.Index) -> None:
    if not names.is_unique:
        raise ValueError(
            f"Several of the chosen genes are called {listing(names[names.duplicated()].unique())}. "
            "Call `adata.var_names_make_unique()`."
        )


def source_matrix(adata: AnnData, layer: str | None, use_raw: bool) -> Any:
    if use_raw:
        if layer is not None:
            raise ValueError("Pass `layer` or `use_raw=True`, not both.")
        if adata.raw is None:
            raise ValueError("`use_raw=True`, but `adata.raw` is not set. Leave it out, or pass `layer=`.")
        return adata.raw.X
    if layer is None:
        if (matrix := adata.X) is None:
            raise ValueError("`adata.X` is empty. Pass `layer=` or `use_raw=True`.")
        return matrix
    layers = [name for name in adata.layers if name is not None]
    if layer not in layers:
        raise KeyError(not_found("layer", layer, layers))
    return adata.layers[layer]


def source_columns(adata: AnnData, genes: Array, use_raw: bool) -> Array:
    """The genes' columns in the source matrix: `.raw` is matched by name."""
    if not use_raw or adata.raw.var_names.equals(adata.var_names):
        return genes
    names, raw = adata.var_names[genes], adata.raw.var_names
    if len(absent := names[~names.isin(raw)]):
        raise KeyError(f"`.raw` has no gene {listing(absent)}. Leave those out, or drop `use_raw`.")
    held = np.flatnonzero(raw.isin(names))
    if not raw[held].is_unique:
        raise ValueError(
            f"Several genes of `.raw` are called {listing(raw[held][raw[held].duplicated()].unique())}. "
            "Make the names unique before setting `.raw`."
        )
    return held[raw[held].get_indexer(names)]
