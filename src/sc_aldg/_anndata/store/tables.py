"""A stored matrix as a table of pairs."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._messages import check_choice, check_count, check_number, warn
from ..._network.discovery import SHAPES
from ..._typing import Array
from ..select.genes import as_names, find_genes
from .edges import network_pairs, warn_of_no_edges
from .reader import Record, values_at

_TOP = 20
_ENTRIES_A_STEP = 100_000


def pair_table(
    record: Record,
    group: str,
    value: str,
    fields: Iterable[str],
    filters: "Filters",
    rank: Callable[[pd.DataFrame], Any],
) -> pd.DataFrame:
    """A group's non-zero pairs that pass the filters, by position in `var`, least `rank` first, with stored p-values.

    The matrix is gone through a few rows at a time, so that memory follows the table that is returned.
    """
    matrix = record.matrix(group)
    others = {field: record.matrix(group, field) for field in fields}
    is_row = np.isin(np.arange(matrix.shape[0]), record.row_genes(group))
    marks = np.searchsorted(matrix.indptr, np.arange(_ENTRIES_A_STEP, matrix.nnz, _ENTRIES_A_STEP))
    parts: list[pd.DataFrame] = []

    def ranked() -> pd.DataFrame:
        table = pd.concat(parts, ignore_index=True)
        return table.iloc[np.argsort(np.asarray(rank(table)), kind="stable")]

    for begin, end in pairwise([0, *marks, matrix.shape[0]]):
        upper = sparse.triu(matrix[begin:end], begin + 1).tocoo()
        a, b = upper.row + np.int32(begin), upper.col
        table = pd.DataFrame(
            {"gene_a": np.where(is_row[a], a, b), "gene_b": np.where(is_row[a], b, a), value: upper.data}
        )
        for field, other in others.items():
            stored = values_at(other, a, b)
            table[field] = np.where(stored == 0, 1.0, stored)  # a p-value of 1 is not stored
        parts.append(filters.passing(record, table.dropna(subset=value)))
        if filters.top_k or filters.n_top:
            # Which edges `top_k` keeps is not known until the end, so `n_top` must wait for it
            parts = [replace(filters, n_top=None if filters.top_k else filters.n_top).best(ranked())]
    return filters.best(ranked())


@dataclass(frozen=True, kw_only=True)
class Filters:
    """Which rows of a table of edges to keep, as `get.edges` and `get.network` describe them."""

    shape: str | Iterable[str] | None = None
    min_strength: float | None = None
    min_score: float | None = None
    max_pval_adj: float | None = None
    genes: Iterable[str] | None = None
    top_k: int | None = None
    n_top: int | None = None
    gene_symbols: str | None = None
    touching: Array | None = None  # the positions of `genes` in `var`

    def __post_init__(self) -> None:
        for name, most in (("min_strength", 1), ("min_score", np.inf), ("max_pval_adj", 1)):
            if getattr(self, name) is not None:
                check_number(name, getattr(self, name), 0, most)
        for name in ("top_k", "n_top"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        for name in ("shape", "genes"):  # an iterator would serve only the first group
            if getattr(self, name) is not None:
                object.__setattr__(self, name, as_names(getattr(self, name), name))
        for shape in self.shape or ():
            check_choice("shape", shape, SHAPES)

    def resolved(self, record: Record) -> "Filters":
        """With `genes` looked up, once for all groups."""
        if self.genes is None or self.touching is not None:
            return self
        return replace(self, touching=find_genes(record.adata, self.genes, record.symbols(self.gene_symbols), "genes"))

    def passing(self, record: Record, table: pd.DataFrame) -> pd.DataFrame:
        if self.shape is not None:
            table = table[table["shape"].isin(self.shape)]
        if self.min_strength is not None:
            table = table[table["strength"] >= np.float32(self.min_strength)]
        if self.min_score is not None:
            if unscored := table["score"].isna().sum():
                warn(
                    f"`min_score` drops {unscored:,} edges that `score={record.params['score']}` left with no score. "
                    'Filter by `min_strength`, or run `tl.coexpression` with `score="network"`.'
                )
            table = table[record.method.strength(table["score"]) >= np.float32(self.min_score)]
        if self.max_pval_adj is not None:
            table = table[table["pval_adj"] <= self.max_pval_adj]
        if self.genes is not None:
            touching = self.resolved(record).touching
            table = table[table["gene_a"].isin(touching) | table["gene_b"].isin(touching)]
        return table

    def best(self, table: pd.DataFrame) -> pd.DataFrame:
        """`table` is sorted, best first."""
        if self.top_k is not None:
            ends = pd.Series(table[["gene_a", "gene_b"]].to_numpy().ravel())
            table = table[(ends.groupby(ends).cumcount().to_numpy() < self.top_k).reshape(-1, 2).any(axis=1)]
        return table if self.n_top is None else table.head(self.n_top)


def edge_table(record: Record, group: str, filters: Filters) -> pd.DataFrame:
    """The pairs with a score, by position in `var`."""
    if filters.shape is not None or filters.min_strength is not None:
        raise ValueError("`shape` and `min_strength` filter the network. Pass `network=True`.")
    record.require_scores()
    fields = ("pval", "pval_adj") if "significance" in record.uns else ()
    if filters.max_pval_adj is not None:
        fdr = record.part("significance", "edge_significance")["fdr"]
        if filters.max_pval_adj < record.matrix(group, "pval_adj").data.min(initial=1) <= fdr:
            warn(
                f"The permutations stopped once they could decide at `fdr={fdr}`. For a stricter filter, "
                f"run `tl.edge_significance(adata, fdr={filters.max_pval_adj})`."
            )
    strength = record.method.strength
    return pair_table(record, group, "score", fields, filters.resolved(record), lambda table: -strength(table["score"]))


def network_tables(record: Record, groups: list[str], filters: Filters) -> dict[str, pd.DataFrame]:
    """Each group's supported edges, by position in `var`."""
    filters = filters.resolved(record)
    tables = {name: filters.best(filters.passing(record, network_pairs(record, name))) for name in groups}
    if filters.max_pval_adj is not None and filters.max_pval_adj > record.params["fdr"]:
        warn(
            f"Only the edges that pass `fdr={record.params['fdr']}` were stored. For more, run `tl.coexpression` with "
            f"`fdr={filters.max_pval_adj}`."
        )
    else:
        warn_of_no_edges(record, groups)
    return tables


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
                "cells that express neither. `get.network` lists the edges to trust. To leave such genes unscored, run "
                '`tl.coexpression` on unscaled values with `min_detected="auto"`.'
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
    difference = record.matrix(group)
    if record.of_network:  # a falling edge that is gained counts as a gain
        difference = abs(record.matrix(group, "case")) - abs(record.matrix(group, "reference"))
    change = difference[genes][:, genes] @ (leverage > 0).astype(float)
    table = {"group": group, "gene": record.labels(gene_symbols)[genes], "leverage": leverage, "change": change}
    return pd.DataFrame(table).sort_values("leverage", ascending=False, kind="stable")
