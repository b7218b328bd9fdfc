"""`get.edges`: the scored pairs of genes as a table."""

from collections.abc import Iterable

import pandas as pd
from anndata import AnnData

from .._anndata.store.reader import read_record
from .._anndata.store.tables import Filters, name_edges, network_tables, scored_pairs_table, warn_of_rare_genes
from .._typing import Labels


def edges(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg",
    min_score: float | None = None,
    max_pval_adj: float | None = None,
    genes: Iterable[str] | None = None,
    top_k: int | None = None,
    n_top: int | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Return the pairs of genes that have a non-zero score, best first.

    On droplet data the best scores are mostly noise: :func:`network` lists the edges to trust. A run with
    ``n_top_genes`` scores only those, unless it had ``score="all"``. This then lists them all, strongest first.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression`.
    group
        One group or several; by default all.
    key
        The key of the results.
    min_score
        The lowest score to keep. A signed measure is filtered and ranked by its absolute value.
    max_pval_adj
        The largest adjusted p-value to keep; scores get theirs from :func:`sc_aldg.tl.edge_significance`.
    genes
        Keep the pairs that include one of these genes.
    top_k
        Of the pairs that are left, keep those among the k best of either of their genes.
    n_top
        Of the pairs that are left, keep this many in each group.
    gene_symbols
        A column of ``var`` that names the genes; by default the one that the run used.

    Returns
    -------
    Columns ``group``, ``gene_a``, ``gene_b`` and ``score``, and ``pval`` and ``pval_adj`` once they are
    computed, or with ``n_top_genes`` the other columns of :func:`network`.
    Each pair is listed once. After a run with ``anchors``, ``gene_a`` is an anchor.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.get.edges(adata, "A", n_top=3).columns.tolist()
    ['group', 'gene_a', 'gene_b', 'score']
    """
    record = read_record(adata, key)
    filters = Filters(
        min_score=min_score,
        max_pval_adj=max_pval_adj,
        genes=genes,
        top_k=top_k,
        n_top=n_top,
        gene_symbols=gene_symbols,
    )
    group_names = record.group_names(group)
    if record.is_network_only:
        table = name_edges(
            network_tables(record, group_names, filters), record.gene_labels(gene_symbols), "strength", abs
        )
        table.insert(3, "score", table.pop("score"))  # where any run has it
        return table

    filters = filters.with_gene_positions(record)
    tables = {name: scored_pairs_table(record, name, filters) for name in group_names}
    warn_of_rare_genes(record, tables)
    return name_edges(tables, record.gene_labels(gene_symbols), sort_by="score", sort_key=record.method.magnitude)
