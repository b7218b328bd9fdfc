"""`pl.network`: one group's genes as dots and its edges as lines.

Without filters it draws an overview, with a ring of genes for each of the largest modules. With filters, or from the
scores, it draws the graph that `get.graph` returns.
"""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from natsort import natsorted

from .. import get
from .._anndata.store.edges import read_edges
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._anndata.store.tables import Filters
from .._messages import check_count
from .._modules.module import module_name
from .._typing import Array, Labels
from ._colours import BLUE, ORANGE, SHAPE_COLOURS, module_colours
from ._figure import Drawn, Save, foreign_legend_entry, legend_marker, make_panels, panel_side
from ._gene_choice import RankedGenes, rank_genes, share_among_modules
from ._graph_layout import connected_components, name_genes, place_genes
from ._stored import foreign_modules, is_foreign_gene, module_numbers, resolve_network_use
from ._text import FOREIGN_MARK, as_label, wrap_label

_DEFAULT_SCORED_EDGES = 100

# What the overview shows
_OVERVIEW_GENES = 60  # or as many as may be named, if that is more
_MODULES_PER_GENE = 0.15  # nine modules in 60 genes: fewer than six genes say little about a module
_FEWEST_GENES_PER_MODULE = 6
_MOST_GENES_PER_MODULE = 13
_EDGES_PER_GENE = 4  # inside its module
_LINKS_PER_MODULE = 2  # edges of each shape to other modules

_EDGE_GREYS = LinearSegmentedColormap.from_list("edges", ["0.8", "0.05"])  # the weakest edge still shows on white
_DASHES_OF_SHAPE = {"falling": (0, (4, 2)), "non-monotone": (0, (1, 1.3))}  # all other edges are solid
_UNSCORED_STYLE: dict[str, Any] = {"color": ORANGE, "linewidth": 0.4, "alpha": 0.6}


class EdgeLine(NamedTuple):
    """An edge as it is drawn."""

    ends: tuple[Array, Array]  # the x and y of each of its genes
    value: float  # its strength or score, or NaN if it was not scored
    shape: str | None  # None in a graph of scores


def network(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg",
    network: bool | None = None,
    value: str | None = None,
    n_labels: int = 60,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    **filters: Any,
) -> Drawn:
    """Draw one group's network. Genes are coloured by module, if any, and sized by their edges.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression`.
    group
        The group to draw. It may be left out if there is only one.
    n_labels
        The most genes to name, the best connected first. A name that finds no free place is left out. Raise
        it to draw more modules: 60 has room for nine.
    key, network, value, gene_symbols, ax, show, save
        As in :func:`heatmap`.
    **filters
        The filters of :func:`sc_aldg.get.graph`. With none, the best connected genes of the largest modules are drawn,
        with their strongest edges; without a network, the 100 best edges.

    Returns
    -------
    None if shown; otherwise the Axes.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> ax = sc_aldg.pl.network(adata, "A", show=False)
    """
    check_count("n_labels", n_labels, 0)
    record = read_record(adata, key, check_cells=not filters)  # with filters, `get.graph` warns of changed cells
    group_name = record.one_group(group)
    use = resolve_network_use(record, network, value)
    from_network = use.chooses_edges or use.draws_strength  # only the network's edges have a strength
    is_overview = from_network and not filters

    # Choose the genes and edges
    left_out = ""
    if is_overview:
        ranked = rank_genes(record, group_name)
        drawn = _overview_genes(ranked, max(n_labels, _OVERVIEW_GENES))
        graph, clusters = _overview_graph(record, group_name, drawn, record.gene_labels(gene_symbols))
        n_drawn, n_modules = len(drawn.modules), len(ranked.modules)
        if n_drawn < n_modules:
            left_out = f"the {n_drawn} largest of {n_modules} modules; {n_modules - n_drawn} left out\n"
    else:
        filters = filters or {"n_top": _DEFAULT_SCORED_EDGES}
        graph = get.graph(adata, group_name, key=key, network=from_network, gene_symbols=gene_symbols, **filters)
        clusters = connected_components(graph)
    if not graph.number_of_edges():
        raise ValueError("No edge is supported and passes the filters, so there is nothing to draw. Loosen them.")
    positions = place_genes(graph, clusters, as_rings=is_overview)

    # Draw them, in a panel that grows with the number of genes
    side = panel_side() * float(np.clip(1.3 + len(graph) / 42, 1.6, 3.6))
    if is_overview:  # every gene is to have room for its name
        side = max(side, panel_side() * 0.44 * np.sqrt(len(graph)))
    panels = make_panels(1, width=side, height=side, extra_width=1.1, extra_height=0.4, ax=ax)
    ax = panels.axes[0]
    edge_lines = _edge_lines(graph, positions, attribute="strength" if use.draws_strength else "score")
    solid_lines, edge_handles = _draw_edges(ax, edge_lines, signed=record.method.signed)
    gene_positions = np.array([positions[gene] for gene in graph])
    weights = _gene_weights(graph)
    areas = (25 + 110 * weights / weights.max()) * min(1, 120 / len(graph))  # beyond 120 genes, all dots shrink
    colours = _gene_colours(graph, default="0.45" if from_network else BLUE)
    x, y = gene_positions.T
    ax.scatter(x, y, s=areas, c=colours, edgecolors="white", linewidths=0.5, zorder=2)
    ax.margins(0.1)
    if is_overview:
        ax.set_aspect("equal", "datalim")  # keeps the rings round
    ax.set_axis_off()

    # Label. The genes' names come last, since the title, colour bar and legend change the room that they have.
    n_edges = f"{graph.number_of_edges():,}"
    if from_network:
        n_edges += f" of {record.groups.at[group_name, 'n_edges']:,}"
    ax.set_title(wrap_label(f"{group_name}\n{left_out}{len(graph):,} genes, {n_edges} edges", side), fontsize="medium")
    panels.add_colour_bar(solid_lines, "strength" if use.draws_strength else record.method.label)
    module_handles = _module_handles(graph, foreign_modules(record, group_name))
    foreign_genes = record.gene_labels(gene_symbols)[is_foreign_gene(record, group_name)]
    is_foreign = np.isin(list(graph), foreign_genes)
    if is_foreign.any():
        edge_handles.append(foreign_legend_entry())
    panels.add_legend(module_handles + edge_handles, title=None if edge_handles else "module")
    ranks = np.array([graph.nodes[gene].get("rank", 1) for gene in graph])  # outside the overview, all rank alike
    naming_order = np.lexsort((-weights, ranks))[:n_labels]
    labels = [as_label(gene, among=list(graph)) for gene in graph]
    labels = [label + FOREIGN_MARK if marked else label for label, marked in zip(labels, is_foreign, strict=True)]
    centre_of_gene: dict[str, Array] = {}
    for genes in clusters:
        centre = np.array([positions[gene] for gene in genes]).mean(axis=0)
        centre_of_gene |= dict.fromkeys(genes, centre)
    outward = gene_positions - [centre_of_gene[gene] for gene in graph]
    name_genes(ax, labels, gene_positions, areas, naming_order, is_bold=ranks == 0, outward=outward)
    return panels.finish(show, save, "network")


def _overview_graph(
    record: Record, group: str, drawn: RankedGenes, gene_names: Array
) -> tuple[nx.Graph, list[list[str]]]:
    """Return a graph of the `drawn` genes, and the names of its genes in clusters.

    Each module is a cluster, and the genes of no module are the last. A node has its `module`, its `rank` in its
    cluster (0 for the best connected), and as `weight` the summed strength of its edges in this graph.
    """
    modules, unassigned = drawn
    edges = _overview_edges(record, group, [*modules, unassigned])
    edge_ends = np.concatenate([edges["gene_a"], edges["gene_b"]])
    weights = np.bincount(edge_ends, weights=np.tile(edges["strength"], 2), minlength=len(gene_names))
    # A gene of no module is worth drawing only for its edges
    clusters = [*modules, unassigned[np.isin(unassigned, edge_ends)]]

    module_of_gene = module_numbers(record, group)
    graph = nx.Graph()
    for genes in clusters:
        for rank, gene in enumerate(genes):
            module = None if module_of_gene is None else module_name(module_of_gene[gene])
            graph.add_node(gene_names[gene], module=module, rank=rank, weight=weights[gene])
    for edge in edges.itertuples():
        graph.add_edge(
            gene_names[edge.gene_a], gene_names[edge.gene_b], strength=edge.strength, score=edge.score, shape=edge.shape
        )
    return graph, [list(gene_names[genes]) for genes in clusters if len(genes)]


def _overview_genes(ranked: RankedGenes, n_genes: int) -> RankedGenes:
    """Return up to `n_genes`: the best connected of the largest modules and, if room is left, of those of none."""
    candidates = RankedGenes(
        modules=[genes[:_MOST_GENES_PER_MODULE] for genes in ranked.modules[: round(n_genes * _MODULES_PER_GENE)]],
        unassigned=ranked.unassigned[:_MOST_GENES_PER_MODULE],
    )
    chosen = share_among_modules([candidates], n_genes, first_share=_FEWEST_GENES_PER_MODULE)
    return RankedGenes(
        modules=[genes[np.isin(genes, chosen)] for genes in candidates.modules],
        unassigned=candidates.unassigned[np.isin(candidates.unassigned, chosen)],
    )


def _overview_edges(record: Record, group: str, clusters: list[Array]) -> pd.DataFrame:
    """Return a table of each gene's strongest edges inside its cluster, and of a few links between the clusters."""
    cluster_of_gene = np.full(record.adata.n_vars, -1)
    for index, genes in enumerate(clusters):
        cluster_of_gene[genes] = index
    edges = read_edges(record, group)  # strongest first
    edges = edges.assign(cluster_a=cluster_of_gene[edges["gene_a"]], cluster_b=cluster_of_gene[edges["gene_b"]])
    edges = edges.query("cluster_a >= 0 and cluster_b >= 0")
    is_inside = edges["cluster_a"] == edges["cluster_b"]
    inside = Filters(top_k=_EDGES_PER_GENE).best(edges[is_inside])

    # A link must be among the strongest of its shape at both ends, and two clusters get only one
    links = edges[~is_inside]
    rank_at_a = links.groupby(["cluster_a", "shape"]).cumcount()
    rank_at_b = links.groupby(["cluster_b", "shape"]).cumcount()
    links = links[(rank_at_a < _LINKS_PER_MODULE) & (rank_at_b < _LINKS_PER_MODULE)]
    if len(links):
        linked_clusters = links[["cluster_a", "cluster_b"]].apply(frozenset, axis=1)
        links = links[~linked_clusters.duplicated()]
    return pd.concat([inside, links])


def _edge_lines(graph: nx.Graph, positions: dict[str, Array], attribute: str) -> list[EdgeLine]:
    """Return a line for each edge, whose value is the edge's `attribute`: "strength" or "score"."""
    lines = []
    for gene_a, gene_b, attributes in graph.edges(data=True):
        ends = (positions[gene_a], positions[gene_b])
        lines.append(EdgeLine(ends, attributes.get(attribute, np.nan), attributes.get("shape")))
    return lines


def _draw_edges(ax: Axes, lines: list[EdgeLine], *, signed: bool) -> tuple[LineCollection, list[Line2D]]:
    """Draw the edges, and return the solid ones for the colour bar, and a legend entry for each other style.

    Solid lines are coloured by their value, on a scale around 0 if it is `signed`. Falling and non-monotone edges are
    dashed, in the colour of their shape.
    """
    scored = [line for line in lines if np.isfinite(line.value)]
    scored.sort(key=lambda line: abs(line.value))  # the strongest are drawn last, on top
    largest = max((abs(line.value) for line in scored), default=0) or 1.0
    thinning = min(1, 14 / np.sqrt(len(lines)))  # beyond about 200 edges, all lines get thinner

    def collect(chosen: list[EdgeLine], **style: Any) -> LineCollection:
        """Return the lines as one collection, with widths that grow with their values."""
        widths = (0.4 + 1.2 * np.abs([line.value for line in chosen]) / largest) * thinning
        return LineCollection([line.ends for line in chosen], linewidths=widths, zorder=1, **style)

    solid = [line for line in scored if line.shape not in _DASHES_OF_SHAPE]
    if signed:
        solid_lines = collect(solid, cmap="coolwarm", norm=Normalize(-largest, largest), alpha=0.6)
    else:
        solid_lines = collect(solid, cmap=_EDGE_GREYS, norm=Normalize(0, largest), alpha=0.6)
    solid_lines.set_array(np.array([line.value for line in solid]))
    ax.add_collection(solid_lines)

    handles = []
    for shape, dashes in _DASHES_OF_SHAPE.items():
        dashed = [line for line in scored if line.shape == shape]
        if dashed:
            ax.add_collection(collect(dashed, color=SHAPE_COLOURS[shape], linestyle=dashes, alpha=0.85))
            handles.append(Line2D([], [], color=SHAPE_COLOURS[shape], linestyle=dashes, label=shape))

    unscored = [line.ends for line in lines if not np.isfinite(line.value)]
    if unscored:
        ax.add_collection(LineCollection(unscored, zorder=0, **_UNSCORED_STYLE))
        handles.append(Line2D([], [], label="not scored", **_UNSCORED_STYLE))
    return solid_lines, handles


def _gene_weights(graph: nx.Graph) -> Array:
    """Return each gene's summed edge weight. The overview keeps it on the nodes, and `get.graph` on the edges."""
    return np.array([graph.nodes[gene].get("weight", degree) for gene, degree in graph.degree(weight="weight")])


def _gene_colours(graph: nx.Graph, default: str) -> list[Any]:
    """Return the colour of each gene's module, or `default` where `tl.modules` has not run."""
    colours = module_colours(_modules_in(graph))
    return [default if module is None else colours[module] for _, module in graph.nodes(data="module")]


def _module_handles(graph: nx.Graph, foreign_to: dict[str, str]) -> list[Line2D]:
    """Return a legend entry for each module. `foreign_to` gives the group whose RNA a module looks like, if any."""
    handles = []
    for module, colour in module_colours(_modules_in(graph)).items():
        label = module
        if module in foreign_to:
            label += f" {FOREIGN_MARK} like {as_label(foreign_to[module])}"
        handles.append(legend_marker(label, color=colour))
    return handles


def _modules_in(graph: nx.Graph) -> list[str]:
    """Return the names of the modules of the graph's genes, in the order of their numbers."""
    return list(natsorted({module for _, module in graph.nodes(data="module") if module is not None}))
