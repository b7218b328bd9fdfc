"""Turn a run's stored matrices into the filtered and sorted tables that `get` and `pl` show.

In these tables `gene_a` and `gene_b` are positions in `var`, until `name_edges` replaces them with names.
"""

from collections.abc import Callable, Iterable, Mapping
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
from .edges import read_edges, warn_of_no_edges
from .record import Record, values_at

_ENTRIES_PER_BLOCK = 100_000  # about this many entries of a matrix become a table at one time
_INSPECTED_PAIRS = 20  # how many of a group's best pairs `warn_of_rare_genes` looks at
_TOLERATED_RARE_SHARE = 0.25  # the share of those that may join rare genes without a warning


@dataclass(frozen=True, kw_only=True)
class Filters:
    """Which rows of a table of pairs to keep. `get.edges` and `get.network` describe the fields; None keeps all."""

    shape: str | Iterable[str] | None = None
    min_strength: float | None = None
    min_score: float | None = None
    max_pval_adj: float | None = None
    genes: Iterable[str] | None = None
    top_k: int | None = None
    n_top: int | None = None
    gene_symbols: str | None = None
    gene_positions: Array | None = None  # of `genes` in `var`, once `with_gene_positions` has looked them up

    def __post_init__(self) -> None:
        """Check the user's values, and turn `shape` and `genes` into lists."""
        if self.min_strength is not None:
            check_number("min_strength", self.min_strength, low=0, high=1)
        if self.min_score is not None:
            check_number("min_score", self.min_score, low=0)
        if self.max_pval_adj is not None:
            check_number("max_pval_adj", self.max_pval_adj, low=0, high=1)
        if self.top_k is not None:
            check_count("top_k", self.top_k)
        if self.n_top is not None:
            check_count("n_top", self.n_top)

        # An iterator would be used up by the first group
        if self.shape is not None:
            object.__setattr__(self, "shape", as_names(self.shape, "shape"))
        if self.genes is not None:
            object.__setattr__(self, "genes", as_names(self.genes, "genes"))
        for shape in self.shape or ():
            check_choice("shape", shape, SHAPES)

    @property
    def has_limits(self) -> bool:
        """Return whether the user has said which scores count, by their size or their p-value."""
        return self.min_score is not None or self.max_pval_adj is not None

    def with_gene_positions(self, record: Record) -> "Filters":
        """Return these filters with `genes` looked up in `var`.

        Call this before a loop over groups, so that unknown genes are warned of only once.
        """
        if self.genes is None or self.gene_positions is not None:
            return self
        positions = find_genes(record.adata, self.genes, record.symbols_column(self.gene_symbols), drop_from="genes")
        return replace(self, gene_positions=positions)

    def passing(self, record: Record, table: pd.DataFrame) -> pd.DataFrame:
        """Return the rows that pass the filters that judge each pair alone, which are all but `top_k` and `n_top`."""
        if self.shape is not None:
            table = table[table["shape"].isin(self.shape)]
        # Strengths and scores are stored as float32. The limits are rounded alike, so that an equal value passes.
        if self.min_strength is not None:
            table = table[table["strength"] >= np.float32(self.min_strength)]
        if self.min_score is not None:
            _warn_of_unscored_edges(record, table)
            table = table[record.method.magnitude(table["score"]) >= np.float32(self.min_score)]
        if self.max_pval_adj is not None:
            table = table[table["pval_adj"] <= self.max_pval_adj]
        if self.genes is not None:
            genes = self.with_gene_positions(record).gene_positions
            table = table[table["gene_a"].isin(genes) | table["gene_b"].isin(genes)]
        return table

    def best(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the rows that `top_k` and then `n_top` keep, from a table that is sorted with its best pair first."""
        if self.top_k is not None:
            table = table[_is_among_best_of_a_gene(table, self.top_k)]
        if self.n_top is not None:
            table = table.head(self.n_top)
        return table


def _warn_of_unscored_edges(record: Record, table: pd.DataFrame) -> None:
    """Warn if `min_score` is about to drop edges only because the run did not score them."""
    n_unscored = table["score"].isna().sum()
    if n_unscored:
        warn(
            f"`min_score` drops {n_unscored:,} edges that `score={record.params['score']}` left with no score. "
            'Filter by `min_strength`, or run `tl.coexpression` with `score="network"`.'
        )


def _is_among_best_of_a_gene(table: pd.DataFrame, top_k: int) -> Array:
    """Return which rows of a sorted table are among the first `top_k` rows of either of their two genes."""
    # The genes of the first row, then those of the second, and so on
    genes = pd.Series(table[["gene_a", "gene_b"]].to_numpy().ravel())
    n_better_pairs = genes.groupby(genes).cumcount().to_numpy().reshape(-1, 2)  # pairs x their two genes
    return np.asarray((n_better_pairs < top_k).any(axis=1))


def pair_table(
    record: Record,
    group: str,
    value: str,
    fields: Iterable[str],
    filters: Filters,
    rank: Callable[[pd.DataFrame], Any],
) -> pd.DataFrame:
    """Return the non-zero pairs of a group's main matrix that pass the filters, best first.

    The columns are `gene_a`, `gene_b`, the matrix's entry under the name `value`, and the stored p-values that
    `fields` names. `rank` gives a number for each row of such a table, and the lowest is the best.

    The matrix is read a block of rows at a time, so that a short table needs little memory.
    """
    matrix = record.matrix(group)
    pval_matrices = {field: record.matrix(group, field) for field in fields}
    is_row_gene = np.isin(np.arange(matrix.shape[0]), record.row_genes(group))

    # A pair that misses `top_k` among the rows so far misses it in the end too, so it can be dropped early. But a pair
    # that meets it may yet be pushed out and free its place under `n_top`, so with both limits `n_top` has to wait.
    early_limits = replace(filters, n_top=None) if filters.top_k else filters

    tables: list[pd.DataFrame] = []
    for rows in _row_blocks(matrix):
        table = _pairs_in_rows(matrix, rows, value, pval_matrices, is_row_gene)
        tables.append(filters.passing(record, table))
        if filters.top_k or filters.n_top:
            tables = [early_limits.best(_stack_by_rank(tables, rank))]
    return filters.best(_stack_by_rank(tables, rank))


def _row_blocks(matrix: sparse.csr_matrix) -> list[slice]:
    """Return consecutive blocks of a matrix's rows, with about `_ENTRIES_PER_BLOCK` stored entries in each."""
    entries_before_cuts = np.arange(_ENTRIES_PER_BLOCK, matrix.nnz, _ENTRIES_PER_BLOCK)
    cuts = np.searchsorted(matrix.indptr, entries_before_cuts)
    bounds = [0, *cuts, matrix.shape[0]]
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def _pairs_in_rows(
    matrix: sparse.csr_matrix,
    rows: slice,
    value_column: str,
    pval_matrices: Mapping[str, sparse.csr_matrix],
    is_row_gene: Array,
) -> pd.DataFrame:
    """Return the table of the pairs above the diagonal in some rows of a symmetric matrix, without those that are NaN.

    `is_row_gene` marks the anchors in `var`, or all scored genes if there are none. An anchor becomes `gene_a`.
    """
    pairs = sparse.triu(matrix[rows], k=rows.start + 1).tocoo()
    first = pairs.row + np.int32(rows.start)
    second = pairs.col
    keeps_order = is_row_gene[first]
    table = pd.DataFrame(
        {
            "gene_a": np.where(keeps_order, first, second),
            "gene_b": np.where(keeps_order, second, first),
            value_column: pairs.data,
        }
    )
    for field, pval_matrix in pval_matrices.items():
        pvals = values_at(pval_matrix, first, second)
        table[field] = np.where(pvals == 0, 1.0, pvals)  # a p-value of 1 is not stored, and so reads as 0
    return table.dropna(subset=value_column)


def _stack_by_rank(tables: list[pd.DataFrame], rank: Callable[[pd.DataFrame], Any]) -> pd.DataFrame:
    """Return the rows of all the tables in one, lowest `rank` first. Ties keep their order."""
    table = pd.concat(tables, ignore_index=True)
    order = np.argsort(np.asarray(rank(table)), kind="stable")
    return table.iloc[order]


def scored_pairs_table(record: Record, group: str, filters: Filters) -> pd.DataFrame:
    """Return a group's pairs that have a non-zero score and pass the filters, best first, with any p-values."""
    if filters.shape is not None or filters.min_strength is not None:
        raise ValueError("`shape` and `min_strength` filter the network. Pass `network=True`.")
    record.require_scores()
    if filters.max_pval_adj is not None:
        _check_pval_limit(record, group, filters.max_pval_adj)
    method = record.method

    def rank(table: pd.DataFrame) -> Any:
        """Return a number for each pair that is lowest for the best score."""
        return -method.magnitude(table["score"])

    pval_fields = ("pval", "pval_adj") if "significance" in record.uns else ()
    filters = filters.with_gene_positions(record)
    return pair_table(record, group, value="score", fields=pval_fields, filters=filters, rank=rank)


def _check_pval_limit(record: Record, group: str, max_pval_adj: float) -> None:
    """Raise if the scores have no p-values, and warn if too few permutations were run for any pair to pass."""
    fdr = record.step_results("significance", "edge_significance")["fdr"]
    smallest_pval_adj = record.matrix(group, "pval_adj").data.min(initial=1)
    if max_pval_adj < smallest_pval_adj <= fdr:
        warn(
            f"The permutations stopped once they could decide at `fdr={fdr}`. For a stricter filter, "
            f"run `tl.edge_significance(adata, fdr={max_pval_adj})`."
        )


def network_tables(record: Record, groups: list[str], filters: Filters) -> dict[str, pd.DataFrame]:
    """Return, for each group, the edges of its network that pass the filters, strongest first."""
    filters = filters.with_gene_positions(record)
    tables = {}
    for group in groups:
        edges = filters.passing(record, read_edges(record, group))
        tables[group] = filters.best(edges)

    if filters.max_pval_adj is not None and filters.max_pval_adj > record.params["fdr"]:
        warn(
            f"Only the edges that pass `fdr={record.params['fdr']}` were stored. For more, run `tl.coexpression` with "
            f"`fdr={filters.max_pval_adj}`."
        )
    else:
        warn_of_no_edges(record, groups)
    return tables


def warn_of_rare_genes(record: Record, tables: dict[str, pd.DataFrame]) -> None:
    """Warn, once, if many of a group's best pairs join rare genes and owe their score to cells that express neither.

    `tables` holds each group's `scored_pairs_table`.
    """
    for group, table in tables.items():
        best_pairs = table.head(_INSPECTED_PAIRS)
        n_cells = record.groups.at[group, "n_used"]
        cells_per_gene = record.by_gene(record.uns["detected_key"], group)
        detected_a = cells_per_gene[best_pairs["gene_a"]]
        detected_b = cells_per_gene[best_pairs["gene_b"]]
        n_rare = int(record.method.is_hollow(best_pairs["score"], detected_a, detected_b, n_cells).sum())
        if n_rare > _TOLERATED_RARE_SHARE * len(best_pairs):
            warn(
                f"{n_rare} of the {len(best_pairs)} best edges of {group!r} join rarely detected genes, and score high "
                "on cells that express neither. `get.network` lists the edges to trust. To leave such genes unscored, "
                'run `tl.coexpression` on unscaled values with `min_detected="auto"`.'
            )
            return


def name_edges(tables: dict[str, pd.DataFrame], labels: Array, sort_by: str, sort_key: Any) -> pd.DataFrame:
    """Return the groups' tables as one, with a `group` column and with gene names in place of positions.

    `labels` names every gene of `var`. `sort_key` is a function such as `abs`: it turns the column `sort_by` into the
    numbers by which the rows are sorted, largest first.
    """
    table = pd.concat(tables.values(), ignore_index=True)
    group_names = np.array(list(tables), object)
    rows_per_group = [len(group_table) for group_table in tables.values()]
    table.insert(0, "group", np.repeat(group_names, rows_per_group))
    for column in ("gene_a", "gene_b"):
        table[column] = labels[table[column].to_numpy(int)]
    return table.sort_values(sort_by, key=sort_key, ascending=False, kind="stable", ignore_index=True)
