from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd
from anndata import AnnData

from .._input import as_names, find_genes
from .._store import read
from .._store.tables import edge_table, warn_of_rare_genes
from .._typing import Labels
from ._modules import has_modules, module_table

if TYPE_CHECKING:
    import networkx as nx


def graph(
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
) -> "nx.Graph":
    """One group's network, ready for ``nx.write_graphml`` or ``igraph.Graph.from_networkx``.

    Parameters
    ----------
    adata, key, min_score, max_pval_adj, genes, top_k, n_top, gene_symbols
        As in :func:`edges`.
    group
        May be left out where there is only one.

    Returns
    -------
    The genes that have an edge. Edges carry ``score``, ``weight`` (the same, but a correlation's absolute
    value) and any p-values. Nodes carry ``name``, and after :func:`sc_aldg.tl.modules` also ``module``,
    ``connectivity`` and ``hub``.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.get.graph(adata, "A", n_top=10).number_of_edges()
    10
    """
    import networkx as nx

    record = read(adata, key)
    name, labels = record.one_group(group), record.labels(gene_symbols)
    table = edge_table(record, name, min_score, max_pval_adj, genes, top_k, n_top, gene_symbols)
    warn_of_rare_genes(record, {name: table})
    nodes = pd.unique(table[["gene_a", "gene_b"]].to_numpy().ravel())
    if len(set(labels[nodes])) < len(nodes):
        find_genes(adata, labels[nodes], record.symbols(gene_symbols))  # refuses, and names the twins
    attributes = pd.DataFrame({"name": labels[nodes]}, nodes)
    if has_modules(record, name):
        attributes = attributes.join(module_table(record, name).drop(columns="group"))
    result = nx.Graph(group=name, method=record.params["method"])
    result.add_nodes_from(zip(labels[nodes], attributes.to_dict("records"), strict=True))
    values = table.drop(columns=["gene_a", "gene_b"]).assign(weight=record.method.strength(table["score"]))
    result.add_edges_from(zip(labels[table["gene_a"]], labels[table["gene_b"]], values.to_dict("records"), strict=True))
    return result


def targets(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg",
    sources: Iterable[str] | None = None,
    **filters: Any,
) -> pd.DataFrame:
    """One group's network as the ``net`` table that decoupler takes.

    Parameters
    ----------
    adata, group, key
        As in :func:`graph`.
    sources
        The genes to list as sources, such as transcription factors. By default every edge stands both ways.
    **filters
        Passed to :func:`graph`.

    Returns
    -------
    Columns ``source``, ``target`` and ``weight``, the score. aLDG has no sign, so it cannot mark repression.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.get.targets(adata, "A", sources="LIN1")["source"].unique().tolist()
    ['LIN1']
    """
    chosen = None if sources is None else as_names(sources, "sources")
    filters.setdefault("genes", chosen)
    network = graph(adata, group, key=key, **filters)
    rows = [
        (source, target, edge["score"])
        for source in network
        if chosen is None or source in chosen
        for target, edge in network[source].items()
    ]
    return pd.DataFrame(rows, columns=["source", "target", "weight"])
