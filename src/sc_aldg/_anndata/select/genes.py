"""Which genes a call means, and the matrix that holds them."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import listing, not_found, warn
from ..._typing import Array

_TRUTH = {True: True, False: False, "True": True, "False": False, "TRUE": True, "FALSE": False}  # 1 is True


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
    """What the user calls each gene. One with no symbol keeps its `var_names` entry, and twins add theirs."""
    names = adata.var_names.to_numpy(object)
    if gene_symbols is None:
        return names
    symbols = column_of(adata.var, "var", gene_symbols)
    labels = np.where(symbols.isna(), names, symbols.astype(str).to_numpy(object))
    twins = pd.Index(labels).duplicated(keep=False)
    labels[twins] = [f"{label} ({name})" for label, name in zip(labels[twins], names[twins], strict=True)]
    return labels


def gene_positions(adata: AnnData, gene_symbols: str | None) -> dict[str, int]:
    """Return the position in `var` of every name that a gene goes by. A label wins over an entry of `var_names`."""
    positions = {name: position for position, name in enumerate(adata.var_names)}
    positions |= {label: position for position, label in enumerate(gene_labels(adata, gene_symbols))}
    return positions


def find_genes(adata: AnnData, names: Iterable[str], gene_symbols: str | None, drop_from: str | None = None) -> Array:
    """The position in `var` of each name: a label, or failing that an entry of `var_names`.

    Published lists hold genes that were not measured. With `drop_from`, the argument's name, those are left out.
    """
    if not (names := [str(name) for name in names]):
        return np.zeros(0, np.int64)
    labels = gene_labels(adata, gene_symbols)
    position = gene_positions(adata, gene_symbols)
    unknown = [name for name in dict.fromkeys(names) if name not in position]
    for name in unknown:
        if gene_symbols is not None and (twins := [label for label in labels if label.startswith(f"{name} (")]):
            raise ValueError(f"Several genes are called {name!r}. Choose from {listing(twins)}, or by `var_names`.")
    if unknown and (drop_from is None or len(unknown) == len(set(names))):
        raise KeyError(_unknown(adata, unknown, labels, gene_symbols))
    if unknown:
        warn(f"{len(unknown)} of `{drop_from}` are not among the genes, and are left out: {listing(unknown)}.")
    if repeated := set(labels[pd.Index(labels).duplicated()]).intersection(names):
        raise ValueError(f"Several genes are called {listing(sorted(repeated))}. Call `adata.var_names_make_unique()`.")
    return np.array([position[name] for name in names if name in position], np.int64)


def _unknown(adata: AnnData, unknown: list[str], labels: Array, gene_symbols: str | None) -> str:
    message = not_found("gene", unknown[0], labels)
    if len(unknown) > 1:
        message += f" Also unknown: {listing(unknown[1:])}."
    for column in (name for name in adata.var.columns if isinstance(name, str)):
        values = column_of(adata.var, "var", column)
        if not pd.api.types.is_numeric_dtype(values) and values.isin(unknown).any():
            return f'{message} Such names are in `var[{column!r}]`: pass `gene_symbols="{column}"`.'
    if adata.raw is not None and unknown[0] in adata.raw.var_names and gene_symbols is None:
        message += " It is only in `.raw`, and results are stored by `var`: use `adata.raw.to_adata()`."
    return message


def choose_genes(
    adata: AnnData, genes: Any, mask_var: Any, gene_symbols: str | None, argument: str = "mask_var"
) -> Array:
    if genes is not None:
        if mask_var is not None:
            raise ValueError("Pass `genes` or `mask_var`, not both.")
        if pd.api.types.is_bool_dtype(getattr(genes, "dtype", None)):
            raise TypeError("`genes` takes names. Pass a boolean mask as `mask_var`.")
        return find_genes(adata, as_names(genes, "genes"), gene_symbols)
    if mask_var is None:
        if "highly_variable" not in adata.var.columns:
            return np.arange(adata.n_vars)
        mask_var = "highly_variable"
    source = f"`var[{mask_var!r}]`" if isinstance(mask_var, str) else f"`{argument}`"
    if isinstance(mask_var, str):
        mask_var = column_of(adata.var, "var", mask_var).to_numpy(object)
    elif isinstance(mask_var, pd.Series):
        mask_var = _aligned(mask_var, adata, gene_symbols)
    mask = np.asarray(mask_var, object)
    if mask.shape == (adata.n_vars,):
        # R and files with gaps leave masks as numbers or as words
        chosen = pd.Series(mask).map(_TRUTH)
        if (chosen.notna() | pd.isna(mask)).all():
            return np.flatnonzero(chosen.eq(True))
    raise ValueError(f"{source} must hold True or False, or 1 or 0, for each of the {adata.n_vars} genes.")


def _aligned(mask: pd.Series, adata: AnnData, gene_symbols: str | None) -> Array:
    """By its index; a gene that it does not name is not chosen. One numbered from 0 has no names to go by."""
    if mask.index.equals(adata.var_names) or mask.index.equals(pd.RangeIndex(adata.n_vars)):
        return np.asarray(mask.to_numpy(object))
    if mask.index.dtype.kind in "iu" and mask.index.sort_values().equals(pd.RangeIndex(adata.n_vars)):
        return np.asarray(mask.sort_index().to_numpy(object))
    for names in (adata.var_names, pd.Index(gene_labels(adata, gene_symbols))):
        if mask.index.is_unique and names.isin(mask.index).any():
            return np.asarray(mask.astype(object).reindex(names).to_numpy(object))
    raise ValueError(
        "The index of `mask_var` must name genes of `var_names`, each once. To use it by position, pass `.to_numpy()`."
    )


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
    names = adata.var_names[genes]
    raw = _raw_names(adata, names)
    if len(absent := names[~names.isin(raw)]):
        fix = "Leave those out, or drop `use_raw`."
        if len(absent) == len(names):
            fix = f"Its genes are called {listing(raw, 3)}. Give `.raw` the same names as `var`, or drop `use_raw`."
        raise KeyError(f"`.raw` has no gene {listing(absent)}. {fix}")
    held = np.flatnonzero(raw.isin(names))
    if not raw[held].is_unique:
        raise ValueError(
            f"Several genes of `.raw` are called {listing(raw[held][raw[held].duplicated()].unique())}. "
            "Make the names unique before setting `.raw`."
        )
    return held[raw[held].get_indexer(names)]


def _raw_names(adata: AnnData, wanted: pd.Index) -> pd.Index:
    """Files from Seurat number the genes of `.raw`, and keep their names in a column."""
    table = adata.raw.var
    columns = (pd.Index(column_of(table, "raw.var", name).astype(str)) for name in table.columns)
    candidates = [adata.raw.var_names] if wanted.isin(adata.raw.var_names).all() else [adata.raw.var_names, *columns]
    return max(candidates, key=lambda names: wanted.isin(names).sum())


def check_tables(adata: AnnData) -> None:
    """Under anndata 0.12, setting `var.index` or `obs.index` leaves the tables beside them unreadable."""
    for axis in ("var", "obs"):
        try:
            getattr(adata, f"{axis}m")
        except ValueError as error:
            raise ValueError(
                f"`{axis}.index` was set directly, so the tables in `{axis}m` have the old names. Mend that with "
                f"`adata.{axis}_names = adata.{axis}.index`."
            ) from error
