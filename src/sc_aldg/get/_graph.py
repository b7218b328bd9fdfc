"""`get.graph` and `get.targets`: one group's network in the forms that networkx and decoupler take."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd
from anndata import AnnData

from .._anndata.select.genes import as_names, find_genes
from .._anndata.store.modules import has_modules
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._anndata.store.tables import Filters, network_tables, scored_pairs_table, warn_of_rare_genes
from .._typing import Array, Labels
from ._modules import module_table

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
    """Return one group's network as a graph, ready for ``nx.write_graphml`` or ``igraph.Graph.from_networkx``.

    Parameters
    ----------
    adata, key, min_score, max_pval_adj, genes, top_k, n_top, gene_symbols
        As in :func:`edges`.
    group
        The group to read. It may be left out if there is only one.
    network
        Use the supported edges of :func:`network`, and not every pair with a score. A run with ``n_top_genes``
        always gives those, unless it had ``score="all"``.
    shape, min_strength
        As in :func:`network`.

    Returns
    -------
    A graph of the genes that have an edge. Edges carry ``score``, any p-values, and ``weight``, which is the score
    or, for a correlation, its absolute value. With ``network``, they carry the columns of :func:`network`, and
    ``weight`` is the strength. Nodes carry ``name``, and after :func:`sc_aldg.tl.modules` also ``module``,
    ``connectivity`` and ``hub``.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.get.graph(adata, "A", n_top=10).number_of_edges()
    10
    """
    record = read_record(adata, key)
    group_name = record.one_group(group)
    labels = record.gene_labels(gene_symbols)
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

    if network or record.is_network_only:
        edges = network_tables(record, [group_name], filters)[group_name]
        weights = edges["strength"]
    else:
        edges = scored_pairs_table(record, group_name, filters)
        weights = record.method.magnitude(edges["score"])
        warn_of_rare_genes(record, {group_name: edges})

    gene_graph = as_graph(record, group_name, edges.assign(weight=weights), labels)
    gene_graph.graph["method"] = record.params["method"]
    return gene_graph


def as_graph(record: Record, group: str, edges: pd.DataFrame, labels: Array) -> "nx.Graph":
    """Return the graph of a table of edges whose genes are positions in `var`. `labels` names every gene of `var`."""
    import networkx as nx

    gene_graph = nx.Graph(group=group)
    gene_graph.add_nodes_from(_graph_nodes(record, group, edges, labels))
    gene_graph.add_edges_from(_graph_edges(edges, labels))
    return gene_graph


def _graph_nodes(
    record: Record, group: str, edges: pd.DataFrame, labels: Array
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Return the label and the attributes of each gene in a table of edges. `labels` names every gene of `var`."""
    genes = pd.unique(edges[["gene_a", "gene_b"]].to_numpy().ravel())
    node_labels = labels[genes]
    if len(set(node_labels)) < len(genes):
        # Genes with the same label would merge into one node. Looking them up raises the error that names them.
        find_genes(record.adata, node_labels, gene_symbols=None)

    attributes = pd.DataFrame({"name": node_labels}, index=genes)
    if has_modules(record, group):
        modules = module_table(record, group).drop(columns="group")
        attributes = attributes.join(modules)
    return zip(node_labels, _attribute_dicts(attributes), strict=True)


def _graph_edges(edges: pd.DataFrame, labels: Array) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Return the labels of the two genes and the attributes of each row of a table of edges."""
    attributes = edges.drop(columns=["gene_a", "gene_b"])
    return zip(labels[edges["gene_a"]], labels[edges["gene_b"]], _attribute_dicts(attributes), strict=True)


def _attribute_dicts(table: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """Yield each row of a table as a dict without its missing values, because Cytoscape cannot read NaN."""
    for row in table.to_dict("records"):
        yield {column: value for column, value in row.items() if not pd.isna(value)}


def targets(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg",
    network: bool = False,
    sources: Iterable[str] | None = None,
    **filters: Any,
) -> pd.DataFrame:
    """Return one group's network as the ``net`` table that decoupler takes.

    Parameters
    ----------
    adata, group, key, network
        As in :func:`graph`.
    sources
        The genes to list as sources, such as transcription factors; those that were not measured are left out, with
        a warning. By default every edge is listed twice, with each of its genes as the source.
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
    record = read_record(adata, key, check_cells=False)  # `graph` warns of changed cells, and once is enough
    network = network or record.is_network_only
    source_labels = None
    if sources is not None:
        source_labels = _source_labels(record, sources, filters.get("gene_symbols"))
    filters.setdefault("genes", source_labels)
    if network:
        filters.setdefault("shape", ("rising", "falling"))
    gene_graph = graph(adata, group, key=key, network=network, **filters)

    rows = []
    for source in gene_graph:
        if source_labels is not None and source not in source_labels:
            continue
        for target, edge in gene_graph[source].items():
            weight = _signed_strength(edge) if network else edge["score"]
            rows.append((source, target, weight))
    return pd.DataFrame(rows, columns=["source", "target", "weight"])


def _source_labels(record: Record, sources: Iterable[str], gene_symbols: str | None) -> list[str]:
    """Return the labels that `graph` gives to the genes in `sources`, leaving out those that were not measured."""
    labels = record.gene_labels(gene_symbols)
    genes = find_genes(
        record.adata, as_names(sources, "sources"), record.symbols_column(gene_symbols), drop_from="sources"
    )
    return list(labels[genes])


def _signed_strength(edge: dict[str, Any]) -> float:
    """Return the strength in an edge's attributes, negated if the edge is falling."""
    strength = float(edge["strength"])
    return -strength if edge["shape"] == "falling" else strength
