from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import pandas as pd
from anndata import AnnData

from .._anndata.select.genes import as_names, find_genes
from .._anndata.store.reader import read
from .._anndata.store.tables import Filters, edge_table, network_tables, warn_of_rare_genes
from .._typing import Labels
from ._modules import has_modules, module_table

if TYPE_CHECKING:
    import networkx as nx


def graph(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg",
    network: bool = False,
    shape: str | Iterable[str] | None = None,
    min_strength: float | None = None,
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
    network
        Use the supported edges of :func:`network`, and not every pair with a score.
    shape, min_strength
        As in :func:`network`.

    Returns
    -------
    The genes that have an edge. Edges carry ``score``, ``weight`` (the same, but a correlation's absolute
    value) and any p-values. With ``network``, they carry the columns of :func:`network`, and ``weight``
    is the strength. Nodes carry ``name``, and after :func:`sc_aldg.tl.modules` also ``module``,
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
    filters = Filters(
        shape=shape,
        min_strength=min_strength,
        min_score=min_score,
        max_pval_adj=max_pval_adj,
        genes=genes,
        top_k=top_k,
        n_top=n_top,
        gene_symbols=gene_symbols,
    )
    if network:
        table = network_tables(record, [name], filters)[name]
        weight = table["strength"]
    else:
        table = edge_table(record, name, filters)
        weight = record.method.strength(table["score"])
        warn_of_rare_genes(record, {name: table})
    nodes = pd.unique(table[["gene_a", "gene_b"]].to_numpy().ravel())
    if len(set(labels[nodes])) < len(nodes):
        find_genes(adata, labels[nodes], None)  # refuses, and names the twins
    attributes = pd.DataFrame({"name": labels[nodes]}, nodes)
    if has_modules(record, name):
        attributes = attributes.join(module_table(record, name).drop(columns="group"))
    result = nx.Graph(group=name, method=record.params["method"])
    result.add_nodes_from(zip(labels[nodes], map(_known, attributes.to_dict("records")), strict=True))
    values = table.drop(columns=["gene_a", "gene_b"]).assign(weight=weight)
    known = map(_known, values.to_dict("records"))
    result.add_edges_from(zip(labels[table["gene_a"]], labels[table["gene_b"]], known, strict=True))
    return result


def _known(attributes: dict[Any, Any]) -> dict[Any, Any]:
    """Cytoscape cannot read NaN."""
    return {name: value for name, value in attributes.items() if not pd.isna(value)}


def targets(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg",
    network: bool = False,
    sources: Iterable[str] | None = None,
    **filters: Any,
) -> pd.DataFrame:
    """One group's network as the ``net`` table that decoupler takes.

    Parameters
    ----------
    adata, group, key, network
        As in :func:`graph`.
    sources
        The genes to list as sources, such as transcription factors; those that were not measured are left out, with
        a warning. By default every edge stands both ways.
    **filters
        Passed to :func:`graph`.

    Returns
    -------
    Columns ``source``, ``target`` and ``weight``. With ``network`` the weight is the strength, negative for a
    falling edge; non-monotone edges have no sign, and are left out unless ``shape`` asks for them. Without it the
    weight is the score, and aLDG has no sign.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.get.targets(adata, "A", sources="LIN1")["source"].unique().tolist()
    ['LIN1']
    """
    chosen = None
    if sources is not None:
        record = read(adata, key, check_cells=False)
        symbols = filters.get("gene_symbols")
        chosen = list(
            record.labels(symbols)[find_genes(adata, as_names(sources, "sources"), record.symbols(symbols), "sources")]
        )
    filters.setdefault("genes", chosen)
    if network:
        filters.setdefault("shape", ("rising", "falling"))
    found = graph(adata, group, key=key, network=network, **filters)
    rows = [
        (source, target, _signed_strength(edge) if network else edge["score"])
        for source in found
        if chosen is None or source in chosen
        for target, edge in found[source].items()
    ]
    return pd.DataFrame(rows, columns=["source", "target", "weight"])


def _signed_strength(edge: dict[str, Any]) -> float:
    return float(-edge["strength"] if edge["shape"] == "falling" else edge["strength"])
