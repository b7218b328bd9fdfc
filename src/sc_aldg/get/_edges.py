from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._input import as_names, find_genes
from .._messages import check_count, check_number, warn
from .._store import Record, read, values_at
from .._typing import Array


def edges(
    adata: AnnData,
    group: Any = None,
    *,
    key: str = "aldg",
    min_score: float | None = None,
    max_pval_adj: float | None = None,
    genes: Iterable[str] | None = None,
    top_k: int | None = None,
    n_top: int | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """The pairs with a non-zero score, best first.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression`.
    group
        One group or several; by default all.
    key
        The key of the results.
    min_score
        The least score to keep. A signed measure is filtered and ranked by its absolute value.
    max_pval_adj
        The largest adjusted p-value to keep; needs :func:`sc_aldg.tl.edge_significance`.
    genes
        Keep the edges that touch one of these genes.
    top_k
        Of the edges left, keep those among the k best of either of their genes.
    n_top
        Of the edges left, keep this many in each group.
    gene_symbols
        A column of ``var`` that names the genes; by default the one that the run used.

    Returns
    -------
    Columns ``group``, ``gene_a``, ``gene_b`` and ``score``, and ``pval`` and ``pval_adj`` once they are
    computed. Each pair stands once, with an anchor as ``gene_a``.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.get.edges(adata, "A", n_top=3).columns.tolist()
    ['group', 'gene_a', 'gene_b', 'score']
    """
    record = read(adata, key)
    touching = (
        None if genes is None else find_genes(adata, as_names(genes, "genes"), record.symbols(gene_symbols))
    )
    tables = {
        name: edge_table(record, name, min_score, max_pval_adj, touching, top_k, n_top)
        for name in record.group_names(group)
    }
    return name_edges(tables, record.labels(gene_symbols), "score", record.estimator.strength)


def pair_table(record: Record, group: str, value: str, fields: Iterable[str], strength: Any) -> pd.DataFrame:
    """A group's non-zero pairs by position in `var`, largest first, with stored p-values."""
    upper = sparse.triu(record.matrix(group), 1).tocoo()
    order = np.argsort(-strength(upper.data), kind="stable")
    a, b = upper.row[order], upper.col[order]
    swap = ~np.isin(a, record.row_genes(group))
    table = pd.DataFrame(
        {"gene_a": np.where(swap, b, a), "gene_b": np.where(swap, a, b), value: upper.data[order]}
    )
    for field in fields:
        stored = values_at(record.matrix(group, field), a, b)
        table[field] = np.where(stored == 0, 1.0, stored)  # a p-value of 1 is not stored
    return table


def edge_table(
    record: Record,
    group: str,
    min_score: float | None = None,
    max_pval_adj: float | None = None,
    touching: Array | None = None,
    top_k: int | None = None,
    n_top: int | None = None,
) -> pd.DataFrame:
    fields, strength = ("pval", "pval_adj") if "significance" in record.uns else (), record.estimator.strength
    table = pair_table(record, group, "score", fields, strength)
    if min_score is not None:
        check_number("min_score", min_score, 0)
        table = table[strength(table["score"]) >= np.float32(min_score)]
    if max_pval_adj is not None:
        check_number("max_pval_adj", max_pval_adj, 0, 1)
        fdr = record.part("significance", "edge_significance")["fdr"]
        if max_pval_adj < fdr and max_pval_adj < table["pval_adj"].min() <= fdr:
            warn(
                f"The permutations stopped once they could decide at `fdr={fdr}`. For a stricter filter, "
                f"run `tl.edge_significance(adata, fdr={max_pval_adj})`."
            )
        table = table[table["pval_adj"] <= max_pval_adj]
    if touching is not None:
        table = table[table["gene_a"].isin(touching) | table["gene_b"].isin(touching)]
    if top_k is not None:
        check_count("top_k", top_k)
        ends = pd.Series(table[["gene_a", "gene_b"]].to_numpy().ravel())
        table = table[(ends.groupby(ends).cumcount().to_numpy() < top_k).reshape(-1, 2).any(axis=1)]
    if n_top is not None:
        check_count("n_top", n_top)
        table = table.head(n_top)
    return table


def name_edges(tables: dict[str, pd.DataFrame], labels: Array, value: str, strength: Any) -> pd.DataFrame:
    """Stack the groups' tables, largest value first, with names for positions."""
    table = pd.concat(tables.values(), ignore_index=True)
    table.insert(
        0, "group", np.repeat(np.array(list(tables), object), [len(part) for part in tables.values()])
    )
    for column in ("gene_a", "gene_b"):
        table[column] = labels[table[column].to_numpy(int)]
    return table.sort_values(value, key=strength, ascending=False, kind="stable", ignore_index=True)
