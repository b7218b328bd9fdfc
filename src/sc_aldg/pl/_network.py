from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from natsort import natsorted

from .._anndata.store.edges import network_pairs
from .._anndata.store.reader import Record, read
from .._anndata.store.tables import Filters
from .._messages import check_count
from .._modules.module import module_name
from .._typing import Array, Labels
from ..get import graph
from ._colours import BLUE, GREY, SHAPE_COLOURS, module_colours
from ._figure import Drawn, Panels, Save, panel_inches
from ._gene_choice import gene_sets, share_out
from ._graph_layout import components, name_genes, pack
from ._stored import foreign_modules, module_numbers, uses_network
from ._text import FOREIGN, literal, wrapped

_DEFAULT_EDGES = 100

_DEFAULT_GENES, _GENES_A_MODULE, _FEWEST_A_MODULE = 90, 13, 4

_EDGES_A_GENE = 4

_LINKS = 2  # of each shape, that a module gets to the others

_UNSCORED: dict[str, Any] = {"color": "#E69F00", "linewidth": 0.4, "alpha": 0.6}

_GREYS = LinearSegmentedColormap.from_list("edges", ["0.8", "0.05"])  # the weakest edge still shows on white

_STYLES = {"falling": (0, (4, 2)), "non-monotone": (0, (1, 1.3))}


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
    """One group's network. Genes are coloured by module, if any, and sized by their edges.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression`.
    group
        May be left out where there is only one.
    n_labels
        The most genes to name, hubs first. A name that finds no free place is left out.
    key, network, value, gene_symbols, ax, show, save
        As in :func:`heatmap`.
    **filters
        The filters of :func:`sc_aldg.get.graph`. With none, the best connected genes of every module are drawn, with
        their strongest edges; without a network, the 100 best edges.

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
    record = read(adata, key, check_cells=bool(not filters))
    name = record.one_group(group)
    chooses, by_strength = uses_network(record, network, value)
    chooses = chooses or by_strength
    overview = chooses and not filters
    if overview:
        net, parts = _overview(record, name, record.labels(gene_symbols))
    else:
        net = graph(
            adata, name, key=key, network=chooses, gene_symbols=gene_symbols, **(filters or {"n_top": _DEFAULT_EDGES})
        )
        parts = components(net)
    if not net.number_of_edges():
        raise ValueError("No edge is supported and passes the filters, so there is nothing to draw. Loosen them.")
    place = pack(net, parts, as_rings=overview)
    side = panel_inches() * float(np.clip(1.3 + len(net) / 42, 1.6, 3.6))
    panels = Panels.grid(1, 1, (side, side), (1.1, 0.4), ax)
    (ax,) = panels.axes

    lines, handles = _draw_edges(ax, net, place, "strength" if by_strength else "score", record.method.signed)
    modules = [data.get("module") for _, data in net.nodes(data=True)]
    present = natsorted(set(modules) - {None})
    colours = module_colours(present) | {module_name(0): GREY, None: BLUE if not chooses else "0.45"}
    weight = np.array([net.nodes[gene].get("weight", total) for gene, total in net.degree(weight="weight")])
    areas = (25 + 110 * weight / weight.max()) * min(1, 120 / len(net))
    xy = np.array([place[gene] for gene in net])
    ax.scatter(
        xy[:, 0], xy[:, 1], areas, [colours[each] for each in modules], edgecolors="white", linewidths=0.5, zorder=2
    )
    ax.margins(0.1)
    if overview:
        ax.set_aspect("equal", "datalim")
    ax.set_axis_off()
    shown = f"{net.number_of_edges():,}" + (f" of {record.groups.at[name, 'n_edges']:,}" if chooses else "")
    ax.set_title(wrapped(f"{name}\n{len(net):,} genes, {shown} edges", side), fontsize="medium")
    panels.colour_bar(lines, "strength" if by_strength else record.method.label)
    notes = {each: f" {FOREIGN} like {literal(other)}" for each, other in foreign_modules(record, name).items()}
    dots = [
        Line2D([], [], marker="o", ls="", color=colours[each], label=each + notes.get(each, "")) for each in present
    ]
    handles = dots + handles
    if handles:
        panels.legend(handles, "module" if len(handles) == len(present) else None)
    rank = np.array([net.nodes[gene].get("rank", 1) for gene in net])
    name_genes(ax, list(net), xy, areas, np.lexsort((-weight, rank))[:n_labels], rank == 0)
    return panels.finish(show, save, "network")


def _overview(record: Record, group: str, labels: Array) -> tuple[nx.Graph, list[list[str]]]:
    """Every module's best connected genes, with their best edges inside it and a few of each shape to the others."""
    sets = gene_sets(record, group)
    capped = [genes[:_GENES_A_MODULE] for genes in sets]
    count = max(_DEFAULT_GENES, _FEWEST_A_MODULE * (len(sets) - 1))
    drawn = share_out([capped], count, _FEWEST_A_MODULE)
    parts = [genes[np.isin(genes, drawn)] for genes in capped]
    part_of = np.full(len(labels), -1)
    for index, genes in enumerate(parts):
        part_of[genes] = index
    table = network_pairs(record, group)
    table = table.assign(a=part_of[table["gene_a"]], b=part_of[table["gene_b"]]).query("a >= 0 and b >= 0")
    between = table[table["a"] != table["b"]]
    links = between[
        (between.groupby(["a", "shape"]).cumcount() < _LINKS) & (between.groupby(["b", "shape"]).cumcount() < _LINKS)
    ]
    links = links[~links[["a", "b"]].apply(frozenset, axis=1).duplicated()] if len(links) else links
    inside = Filters(top_k=_EDGES_A_GENE).best(table[table["a"] == table["b"]])
    edges = pd.concat([inside, links])

    number = module_numbers(record, group)
    ends = np.concatenate([edges["gene_a"], edges["gene_b"]])
    parts[-1] = parts[-1][np.isin(parts[-1], ends)]
    total = np.bincount(ends, np.tile(edges["strength"], 2), len(labels))
    net = nx.Graph()
    for genes in parts:
        for rank, gene in enumerate(genes):
            module = None if number is None else module_name(number[gene])
            net.add_node(labels[gene], module=module, rank=rank, weight=total[gene])
    for edge in edges.itertuples():
        net.add_edge(
            labels[edge.gene_a], labels[edge.gene_b], strength=edge.strength, score=edge.score, shape=edge.shape
        )
    return net, [list(labels[genes]) for genes in parts if len(genes)]


def _draw_edges(ax: Axes, net: nx.Graph, place: dict[str, Array], value: str, signed: bool) -> tuple[Any, list[Line2D]]:
    """Returns the plain edges, which carry the colour scale, and a legend entry for each other style."""
    is_known = {(a, b): np.isfinite(data.get(value, np.nan)) for a, b, data in net.edges(data=True)}
    edges = sorted((edge for edge in net.edges(data=True) if is_known[edge[:2]]), key=lambda edge: abs(edge[2][value]))
    top = max((abs(data[value]) for *_, data in edges), default=0) or 1.0

    def collection(shape: str | None, **style: Any) -> LineCollection:
        own = [edge for edge in edges if (edge[2].get("shape") if edge[2].get("shape") in _STYLES else None) == shape]
        values = np.array([data[value] for *_, data in own])
        widths = (0.4 + 1.2 * np.abs(values) / top) * min(1, 14 / np.sqrt(len(is_known)))
        lines = LineCollection([(place[a], place[b]) for a, b, _ in own], linewidths=widths, zorder=1, **style)
        if shape is None:
            lines.set_array(values)
        return ax.add_collection(lines)  # type: ignore[return-value]

    plain = collection(
        None, cmap="coolwarm" if signed else _GREYS, norm=Normalize(-top if signed else 0, top), alpha=0.6
    )
    handles = []
    for shape, dashes in _STYLES.items():
        if any(data.get("shape") == shape for *_, data in edges):
            collection(shape, color=SHAPE_COLOURS[shape], linestyle=dashes, alpha=0.85)
            handles.append(Line2D([], [], color=SHAPE_COLOURS[shape], linestyle=dashes, label=shape))
    if unscored := [(place[a], place[b]) for (a, b), known in is_known.items() if not known]:
        ax.add_collection(LineCollection(unscored, zorder=0, **_UNSCORED))
        handles.append(Line2D([], [], label="not scored", **_UNSCORED))
    return plain, handles
