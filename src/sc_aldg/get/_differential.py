"""Tables of the results of `tl.differential_coexpression`: by group, by gene and by edge."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.store.differences import leverage_table
from .._anndata.store.keys import DIFFERENTIAL
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record, values_at
from .._anndata.store.tables import Filters, name_edges, pair_table
from .._differential.changes import CHANGES
from .._network.discovery import SHAPES
from .._typing import Array, Labels


def differential_test(adata: AnnData, *, key: str = "aldg_diff") -> pd.DataFrame:
    """Return each group's test of whether its network differs.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.differential_coexpression`.
    key
        The key of the results.

    Returns
    -------
    Columns ``group``, ``statistic``, ``pval``, ``pval_adj`` (Benjamini-Hochberg across the groups),
    ``smallest_pval`` (the least p-value that the design allows), ``n_perms``, ``n_case`` and ``n_reference`` (the
    numbers of cells used) and ``n_untested`` (the number of genes in :func:`untested_genes`).

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200, depth_sd=0)
    >>> sc_aldg.tl.differential_coexpression(adata, "cell_type", case="A", reference="B", n_perms=19)
    >>> sc_aldg.get.differential_test(adata)["group"].tolist()
    ['all']
    """
    record = read_record(adata, key, DIFFERENTIAL)
    columns = ["statistic", "pval", "pval_adj", "smallest_pval", "n_perms", "n_case", "n_reference"]
    if "n_untested" in record.groups:  # the results of earlier releases lack it
        columns.append("n_untested")
    tests = record.groups.loc[record.group_names(), columns]
    return tests.rename_axis("group").reset_index()


def differential_genes(
    adata: AnnData, group: Labels | None = None, *, key: str = "aldg_diff", gene_symbols: str | None = None
) -> pd.DataFrame:
    """Return the genes that carry the difference, highest leverage first.

    Parameters
    ----------
    adata, key
        As in :func:`differential_test`.
    group
        One group or several; by default all.
    gene_symbols
        A column of ``var`` that names the genes; by default the one that the run used.

    Returns
    -------
    Columns ``group``, ``gene``, ``leverage``, which sums to 1 in a group and is 0 for most genes, and
    ``change``: the gene's summed difference to the other genes with leverage, positive if it gained edges.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200, depth_sd=0)
    >>> sc_aldg.tl.differential_coexpression(adata, "cell_type", case="A", reference="B", n_perms=19)
    >>> float(sc_aldg.get.differential_genes(adata)["leverage"].sum().round(6))
    1.0
    """
    record = read_record(adata, key, DIFFERENTIAL)
    tables = [leverage_table(record, name, gene_symbols) for name in record.group_names(group)]
    return pd.concat(tables, ignore_index=True)


def untested_genes(
    adata: AnnData, group: Labels | None = None, *, key: str = "aldg_diff", gene_symbols: str | None = None
) -> pd.DataFrame:
    """Return the chosen genes that had too few counts to test, largest fold change first.

    A gene that is nearly off in one condition has no edges there to compare. Its change is one of expression.

    Parameters
    ----------
    adata, group, key, gene_symbols
        As in :func:`differential_genes`.

    Returns
    -------
    Columns ``group``, ``gene`` and ``log_fold_change``.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(80, depth_sd=0)
    >>> adata.X = adata.layers["counts"].toarray()
    >>> adata.X[adata.obs["cell_type"] == "B", 0] = 0
    >>> sc_aldg.tl.differential_coexpression(adata, "cell_type", case="A", reference="B", method="network")
    >>> sc_aldg.get.untested_genes(adata)["gene"].tolist()
    ['LIN1']
    """
    record = read_record(adata, key, DIFFERENTIAL)
    if "untested_key" not in record.uns:
        raise KeyError(f"{key!r} was stored without its untested genes. Run `tl.differential_coexpression` again.")
    tables = []
    for name in record.group_names(group):
        is_untested = record.by_gene(record.uns["untested_key"], name)
        log_fold_change = record.by_gene(record.uns["log_fold_change_key"], name)
        all_genes = pd.DataFrame(
            {"group": name, "gene": record.gene_labels(gene_symbols), "log_fold_change": log_fold_change}
        )
        tables.append(all_genes[is_untested].sort_values("log_fold_change", key=abs, ascending=False, kind="stable"))
    return pd.concat(tables, ignore_index=True)


def differential_edges(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg_diff",
    max_pval_adj: float | None = None,
    n_top: int | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Return the pairs of genes whose score differs between the conditions, largest change first.

    Parameters
    ----------
    adata, group, key, gene_symbols
        As in :func:`differential_genes`.
    max_pval_adj
        The largest adjusted p-value to keep.
    n_top
        Keep this many in each group.

    Returns
    -------
    Columns ``group``, ``gene_a``, ``gene_b``, ``difference``, ``pval``, ``pval_adj``, ``case`` and
    ``reference``. ``pval_adj`` is the share of permutations in which any edge of the group changed as much,
    which controls the family-wise error rate. The last two columns, ``log_fold_change_a`` and ``log_fold_change_b``,
    give the shift in each gene's mean to base 2, or NaN without counts.

    After ``method="network"`` the clearest change stands first, and ``pval_adj`` is a false discovery rate. ``case``
    and ``reference`` are the trends, or for a non-monotone change the term that carries it. ``change`` says whether
    the edge was ``gained``, ``lost`` or ``reversed`` in the case, and ``shape`` what it is like where it is stronger.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200, depth_sd=0)
    >>> sc_aldg.tl.differential_coexpression(adata, "cell_type", case="A", reference="B", n_perms=19)
    >>> sc_aldg.get.differential_edges(adata, n_top=5).shape
    (5, 10)
    """
    record = read_record(adata, key, DIFFERENTIAL)
    filters = Filters(max_pval_adj=max_pval_adj, n_top=n_top)
    tables = {name: _edges_of_group(record, name, filters) for name in record.group_names(group)}

    # The stacked table is sorted by the last argument's function of a column, largest first
    labels = record.gene_labels(gene_symbols)
    if record.is_network_test:
        return name_edges(tables, labels, "pval", np.negative)
    return name_edges(tables, labels, "difference", np.abs)


def _edges_of_group(record: Record, group: str, filters: Filters) -> pd.DataFrame:
    """Return one group's rows of `differential_edges`, with the genes as positions in `var`."""
    rank = _rank_by_pvalue if record.is_network_test else _rank_by_size
    table = pair_table(record, group, "difference", ("pval", "pval_adj"), filters, rank)
    gene_a = table["gene_a"].to_numpy()
    gene_b = table["gene_b"].to_numpy()

    columns = {}
    for side in ("case", "reference"):
        columns[side] = values_at(record.matrix(group, side), gene_a, gene_b)
    if record.is_network_test:
        columns["change"] = _words_of(values_at(record.matrix(group, "change"), gene_a, gene_b), CHANGES)
        columns["shape"] = _words_of(values_at(record.matrix(group, "shape"), gene_a, gene_b), SHAPES)
    if "log_fold_change_key" in record.uns:  # the results of earlier releases lack it
        log_fold_change = record.by_gene(record.uns["log_fold_change_key"], group)
        columns["log_fold_change_a"] = log_fold_change[gene_a]
        columns["log_fold_change_b"] = log_fold_change[gene_b]
    return table.assign(**columns)


def _rank_by_pvalue(edges: pd.DataFrame) -> pd.Series:
    """Return a key that sorts the clearest change first."""
    return edges["pval"]


def _rank_by_size(edges: pd.DataFrame) -> pd.Series:
    """Return a key that sorts the largest change first."""
    return -edges["difference"].abs()


def _words_of(codes: Array, words: Sequence[str]) -> Array:
    """Return the word that each stored code stands for. Codes count from 1, as a sparse matrix cannot hold a 0."""
    return np.array(words, object)[codes.astype(int) - 1]
