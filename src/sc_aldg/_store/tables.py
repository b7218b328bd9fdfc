"""A stored matrix as a table of pairs."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._input import as_names, find_genes
from .._messages import check_count, check_number, warn
from .._typing import Array
from .reader import Record, values_at

_TOP = 20


def pair_table(record: Record, group: str, value: str, fields: Iterable[str], strength: Any) -> pd.DataFrame:
    """A group's non-zero pairs by position in `var`, largest first, with stored p-values."""
    upper = sparse.triu(record.matrix(group), 1).tocoo()
    order = np.argsort(-strength(upper.data), kind="stable")
    a, b = upper.row[order], upper.col[order]
    swap = ~np.isin(a, record.row_genes(group))
    table = pd.DataFrame({"gene_a": np.where(swap, b, a), "gene_b": np.where(swap, a, b), value: upper.data[order]})
    for field in fields:
        stored = values_at(record.matrix(group, field), a, b)
        table[field] = np.where(stored == 0, 1.0, stored)  # a p-value of 1 is not stored
    return table


def edge_table(
    record: Record,
    group: str,
    min_score: float | None = None,
    max_pval_adj: float | None = None,
    genes: Iterable[str] | None = None,
    top_k: int | None = None,
    n_top: int | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    fields = ("pval", "pval_adj") if "significance" in record.uns else ()
    strength = record.method.strength
    table = pair_table(record, group, "score", fields, strength)
    if min_score is not None:
        check_number("min_score", min_score, 0)
        table = table[strength(table["score"]) >= np.float32(min_score)]
    if max_pval_adj is not None:
        check_number("max_pval_adj", max_pval_adj, 0, 1)
        fdr = record.part("significance", "edge_significance")["fdr"]
        if max_pval_adj < table["pval_adj"].min() <= fdr:
            warn(
                f"The permutations stopped once they could decide at `fdr={fdr}`. For a stricter filter, "
                f"run `tl.edge_significance(adata, fdr={max_pval_adj})`."
            )
        table = table[table["pval_adj"] <= max_pval_adj]
    if genes is not None:
        touching = find_genes(record.adata, as_names(genes, "genes"), record.symbols(gene_symbols))
        table = table[table["gene_a"].isin(touching) | table["gene_b"].isin(touching)]
    if top_k is not None:
        check_count("top_k", top_k)
        ends = pd.Series(table[["gene_a", "gene_b"]].to_numpy().ravel())
        table = table[(ends.groupby(ends).cumcount().to_numpy() < top_k).reshape(-1, 2).any(axis=1)]
    if n_top is not None:
        check_count("n_top", n_top)
        table = table.head(n_top)
    return table


def warn_of_rare_genes(record: Record, tables: dict[str, pd.DataFrame]) -> None:
    """Warn if the best edges of a group are mostly the cells that express neither of two rare genes."""
    for group, table in tables.items():
        top = table.head(_TOP)
        n = record.groups.at[group, "n_used"]
        a, b = (record.by_gene(record.uns["detected_key"], group)[top[end]] for end in ("gene_a", "gene_b"))
        hollow = int(record.method.is_hollow(top["score"], a, b, n).sum())
        if 4 * hollow > len(top):
            warn(
                f"{hollow} of the {len(top)} best edges of {group!r} join rarely detected genes, and score high on "
                'cells that express neither. Rerun `tl.coexpression` on unscaled values with `min_detected="auto"`.'
            )
            return


def name_edges(tables: dict[str, pd.DataFrame], labels: Array, value: str, strength: Any) -> pd.DataFrame:
    """Stack the groups' tables, largest value first, with names for positions."""
    table = pd.concat(tables.values(), ignore_index=True)
    table.insert(0, "group", np.repeat(np.array(list(tables), object), [len(part) for part in tables.values()]))
    for column in ("gene_a", "gene_b"):
        table[column] = labels[table[column].to_numpy(int)]
    return table.sort_values(value, key=strength, ascending=False, kind="stable", ignore_index=True)


def leverage_table(record: Record, group: str, gene_symbols: str | None) -> pd.DataFrame:
    genes = record.scored(group)
    leverage = record.by_gene(record.uns["leverage_key"], group)[genes]
    change = record.matrix(group)[genes][:, genes] @ (leverage > 0).astype(float)
    table = {"group": group, "gene": record.labels(gene_symbols)[genes], "leverage": leverage, "change": change}
    return pd.DataFrame(table).sort_values("leverage", ascending=False, kind="stable")
