"""Turn gene names and masks into positions in `var`, and find those genes in `X`, a layer or `.raw`.

A gene's *label* is what the user calls it: its entry in the `gene_symbols` column, or else in `var_names`.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._messages import listing, not_found, warn
from ..._typing import Array

# R, and files with missing values, leave masks as words or numbers. 1 and 0 look up the same keys as True and False.
_MASK_VALUES = {True: True, False: False, "True": True, "False": False, "TRUE": True, "FALSE": False}


def as_names(names: Any, argument: str) -> list[str]:
    """Return one name or many as a list of strings without repeats. `argument` is what errors call them."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [str(names)]
    strings = [str(name) for name in names]
    if not strings:
        raise ValueError(f"`{argument}` is empty. Give at least one name, or leave it out.")
    return list(dict.fromkeys(strings))


def as_pairs(pairs: Any) -> list[tuple[str, str]]:
    """Return one pair of gene names, many, or a table's `gene_a` and `gene_b`, as a list of pairs without repeats."""
    if isinstance(pairs, pd.DataFrame) and {"gene_a", "gene_b"} <= set(pairs.columns):
        if pairs.empty:
            raise ValueError("The table of `pairs` is empty. Loosen its filters, or name the pairs.")
        pairs = pairs[["gene_a", "gene_b"]].to_numpy()
    pairs = list(pairs) if isinstance(pairs, Iterable) else []

    is_single_pair = len(pairs) == 2 and all(isinstance(gene, str) for gene in pairs)
    if is_single_pair:
        pairs = [pairs]
    if not pairs or not all(_is_pair(pair) for pair in pairs):
        raise ValueError('`pairs` must be pairs of two different genes, such as `[("CD79A", "MS4A1")]`.')

    named_pairs = [(str(gene_a), str(gene_b)) for gene_a, gene_b in pairs]
    return list(dict.fromkeys(named_pairs))


def _is_pair(pair: Any) -> bool:
    """Return whether `pair` is a sequence of two different genes."""
    if isinstance(pair, str) or len(pair) != 2:
        return False
    return bool(pair[0] != pair[1])


def read_column(table: Any, axis: str, name: str) -> pd.Series:
    """Return a column of `obs` or `var`, in memory even if the table is lazy. `axis` is what errors call the table."""
    if name not in table.columns:
        raise KeyError(not_found(f"`{axis}` column", name, table.columns))
    if isinstance(table, pd.DataFrame):
        return table[name]
    return table[[name]].to_memory()[name]


def gene_labels(adata: AnnData, gene_symbols: str | None) -> Array:
    """Return the label of every gene in `var`.

    A gene with no symbol keeps its entry of `var_names`. Genes that share a symbol become "symbol (var_name)".
    """
    var_names = adata.var_names.to_numpy(object)
    if gene_symbols is None:
        return var_names
    symbols = read_column(adata.var, "var", gene_symbols)
    labels = np.where(symbols.isna(), var_names, symbols.astype(str).to_numpy(object))
    is_shared = pd.Index(labels).duplicated(keep=False)
    for gene in np.flatnonzero(is_shared):
        labels[gene] = f"{labels[gene]} ({var_names[gene]})"
    return labels


def gene_positions(adata: AnnData, gene_symbols: str | None) -> dict[str, int]:
    """Return the position in `var` of every name that a gene goes by. A label wins over an entry of `var_names`."""
    positions = {name: position for position, name in enumerate(adata.var_names)}
    positions |= {label: position for position, label in enumerate(gene_labels(adata, gene_symbols))}
    return positions


def find_genes(adata: AnnData, names: Iterable[str], gene_symbols: str | None, drop_from: str | None = None) -> Array:
    """Return the position in `var` of each name, which is a gene's label or its entry of `var_names`.

    An unknown name is an error. But published lists hold genes that were not measured, so if `drop_from` gives the
    argument that the names came from, unknown names are left out with a warning, as long as some name is known.
    """
    names = [str(name) for name in names]
    if not names:
        return np.zeros(0, np.int64)
    labels = gene_labels(adata, gene_symbols)
    positions = gene_positions(adata, gene_symbols)

    unknown = [name for name in dict.fromkeys(names) if name not in positions]
    if unknown:
        if gene_symbols is not None:
            _refuse_shared_symbols(unknown, labels)
        all_are_unknown = len(unknown) == len(set(names))
        if drop_from is None or all_are_unknown:
            raise KeyError(_unknown_genes_message(adata, unknown, labels, gene_symbols))
        warn(f"{len(unknown)} of `{drop_from}` are not among the genes, and are left out: {listing(unknown)}.")

    repeated_labels = labels[pd.Index(labels).duplicated()]
    ambiguous = sorted(set(repeated_labels).intersection(names))
    if ambiguous:
        raise ValueError(f"Several genes are called {listing(ambiguous)}. Call `adata.var_names_make_unique()`.")
    return np.array([positions[name] for name in names if name in positions], np.int64)


def _refuse_shared_symbols(unknown: list[str], labels: Array) -> None:
    """Raise if a name is unknown only because several genes share it, and so are labelled "symbol (var_name)"."""
    for symbol in unknown:
        candidates = [label for label in labels if label.startswith(f"{symbol} (")]
        if candidates:
            raise ValueError(
                f"Several genes are called {symbol!r}. Choose from {listing(candidates)}, or by `var_names`."
            )


def _unknown_genes_message(adata: AnnData, unknown: list[str], labels: Array, gene_symbols: str | None) -> str:
    """Return the error message for unknown genes, with a hint if they are in a column of `var` or in `.raw`."""
    first_name = unknown[0]
    message = not_found("gene", first_name, labels)
    if len(unknown) > 1:
        message += f" Also unknown: {listing(unknown[1:])}."

    for column in adata.var.columns:
        if not isinstance(column, str):
            continue
        values = read_column(adata.var, "var", column)
        if not pd.api.types.is_numeric_dtype(values) and values.isin(unknown).any():
            return f'{message} Such names are in `var[{column!r}]`: pass `gene_symbols="{column}"`.'

    if adata.raw is not None and first_name in adata.raw.var_names and gene_symbols is None:
        message += " It is only in `.raw`, and results are stored by `var`: use `adata.raw.to_adata()`."
    return message


def choose_genes(
    adata: AnnData, genes: Any, mask_var: Any, gene_symbols: str | None, argument: str = "mask_var"
) -> Array:
    """Return the positions in `var` of the genes that `genes` names or `mask_var` marks.

    With neither, these are the highly variable genes if `var` marks them, and otherwise all genes.
    `argument` is what errors call the mask.
    """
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

    if isinstance(mask_var, str):
        mask = read_column(adata.var, "var", mask_var).to_numpy(object)
        return _marked_genes(mask, adata.n_vars, f"`var[{mask_var!r}]`")
    if isinstance(mask_var, pd.Series):
        mask_var = _align_with_var(mask_var, adata, gene_symbols)
    return _marked_genes(np.asarray(mask_var, object), adata.n_vars, f"`{argument}`")


def _marked_genes(mask: Array, n_vars: int, mask_name: str) -> Array:
    """Return the positions at which a mask over `var` is true. A missing value counts as false."""
    if mask.shape == (n_vars,):
        booleans = pd.Series(mask).map(_MASK_VALUES)
        is_understood = booleans.notna() | pd.isna(mask)
        if is_understood.all():
            return np.flatnonzero(booleans.eq(True))
    raise ValueError(f"{mask_name} must hold True or False, or 1 or 0, for each of the {n_vars} genes.")


def _align_with_var(mask: pd.Series, adata: AnnData, gene_symbols: str | None) -> Array:
    """Return a mask's values in the order of `var`, going by its index. A gene that the index lacks gets NaN.

    The index may hold entries of `var_names`, labels, or the position of every gene.
    """
    positions = pd.RangeIndex(adata.n_vars)
    if mask.index.equals(adata.var_names) or mask.index.equals(positions):
        return np.asarray(mask.to_numpy(object))

    has_integer_index = mask.index.dtype.kind in "iu"
    if has_integer_index and mask.index.sort_values().equals(positions):
        return np.asarray(mask.sort_index().to_numpy(object))

    labels = pd.Index(gene_labels(adata, gene_symbols))
    for names in (adata.var_names, labels):
        if mask.index.is_unique and names.isin(mask.index).any():
            return np.asarray(mask.astype(object).reindex(names).to_numpy(object))
    raise ValueError(
        "The index of `mask_var` must name genes of `var_names`, each once. To use it by position, pass `.to_numpy()`."
    )


def check_unique_genes(names: pd.Index) -> None:
    """Raise if two of the chosen genes have the same name."""
    if not names.is_unique:
        repeated = names[names.duplicated()].unique()
        raise ValueError(
            f"Several of the chosen genes are called {listing(repeated)}. Call `adata.var_names_make_unique()`."
        )


def check_tables(adata: AnnData) -> None:
    """Raise, naming the remedy, if `varm` or `obsm` cannot be read.

    Under anndata 0.12 that happens once `var.index` or `obs.index` is set directly, because the tables in `varm` or
    `obsm` keep the old index.
    """
    for axis in ("var", "obs"):
        try:
            getattr(adata, f"{axis}m")  # anndata compares the indices on every access
        except ValueError as error:
            raise ValueError(
                f"`{axis}.index` was set directly, so the tables in `{axis}m` have the old names. Mend that with "
                f"`adata.{axis}_names = adata.{axis}.index`."
            ) from error
