from typing import Any

import networkx as nx
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from natsort import natsorted

from .._messages import check_count
from .._store import module_name, read
from .._typing import Array, Labels
from ..get import graph
from ._figure import BLUE, GREY, Drawn, Panels, Save, default_colours, literal, panel_inches, wrapped

_DEFAULT_EDGES = 100
_GREYS = LinearSegmentedColormap.from_list("edges", ["0.8", "0.05"])  # the weakest edge still shows on white
_LARGEST_EXACT_LAYOUT = 300
_SIDES = [(0, 1, "center", "bottom"), (0, -1, "center", "top"), (1, 0, "left", "center"), (-1, 0, "right", "center")]


def network(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg",
    n_labels: int = 60,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    **filters: Any,
) -> Drawn:
    """One group's network. Genes are coloured by module, if any, and sized by their summed scores.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression`.
    group
        May be left out where there is only one.
    n_labels
        The most genes to name, best connected first. A name that finds no free place is left out.
    key, gene_symbols, ax, show, save
        As in :func:`heatmap`.
    **filters
        ``min_score``, ``max_pval_adj``, ``genes``, ``top_k`` or ``n_top`` of :func:`sc_aldg.get.graph`. With none,
        the 100 best edges are drawn.

    Returns
    -------
    None if shown; otherwise the Axes.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> ax = sc_aldg.pl.network(adata, "A", n_top=30, show=False)
    """
    check_count("n_labels", n_labels, 0)
    net = graph(adata, group, key=key, gene_symbols=gene_symbols, **(filters or {"n_top": _DEFAULT_EDGES}))
    if not net.number_of_edges():
        raise ValueError("No edge passes the filters, so there is nothing to draw. Loosen them.")
    method, place = read(adata, key, check_cells=False).method, _layout(net)
    side = panel_inches() * float(np.clip(1.2 + len(net) / 50, 1.5, 3))
    panels = Panels.grid(1, 1, (side, side), (1.1, 0.4), ax)
    (ax,) = panels.axes

    edges = sorted(net.edges(data=True), key=lambda edge: edge[2]["weight"])
    scores = np.array([data["score"] for *_, data in edges])
    top = float(np.abs(scores).max())
    lines = LineCollection(
        [(place[a], place[b]) for a, b, _ in edges],
        array=scores,
        cmap="coolwarm" if method.signed else _GREYS,
        norm=Normalize(-top if method.signed else 0, top),
        linewidths=(0.4 + 1.2 * np.abs(scores) / top) * min(1, 12 / np.sqrt(len(edges))),
        alpha=0.7,
        zorder=1,
    )
    ax.add_collection(lines)
    modules = [data.get("module") for _, data in net.nodes(data=True)]
    present = natsorted(set(modules) - {None, module_name(0)})
    colours = dict(zip(present, default_colours(len(present)), strict=True)) | {module_name(0): GREY, None: BLUE}
    weight = np.array([total for _, total in net.degree(weight="weight")])
    areas = (25 + 110 * weight / weight.max()) * min(1, 120 / len(net))
    xy = np.array([place[gene] for gene in net])
    ax.scatter(
        xy[:, 0], xy[:, 1], areas, [colours[module] for module in modules], edgecolors="white", linewidths=0.5, zorder=2
    )
    ax.margins(0.1)
    ax.set_axis_off()
    ax.set_title(wrapped(f"{net.graph['group']}\n{len(net):,} genes, {len(edges):,} edges", side), fontsize="medium")
    panels.colour_bar(lines, method.label)
    if present:
        named = [module for module in colours if module is not None and module in modules]
        panels.legend([Line2D([], [], marker="o", ls="", color=colours[name], label=name) for name in named], "module")
    _name_genes(ax, list(net), xy, areas, np.argsort(-weight, kind="stable")[:n_labels])
    return panels.finish(show, save, "network")


def _layout(net: nx.Graph) -> dict[str, Array]:
    """Lay out each component in a square of its own, and pack the squares in rows."""
    rank = {gene: index for index, gene in enumerate(net)}
    parts = sorted((sorted(part, key=rank.__getitem__) for part in nx.connected_components(net)), key=len, reverse=True)
    width = max(np.sqrt(len(parts[0])), 1.1 * np.sqrt(len(net)))
    place: dict[str, Array] = {}
    x, y, row_height = 0.0, 0.0, 0.0
    for genes in parts:
        part = nx.Graph()  # unlike a subgraph view, it keeps the order, so that the picture repeats
        part.add_nodes_from(genes)
        part.add_edges_from(net.edges(genes))
        exact = len(genes) <= _LARGEST_EXACT_LAYOUT
        inner = nx.kamada_kawai_layout(part) if exact else nx.spring_layout(part, seed=0)
        side = np.sqrt(len(genes))
        if x + side > width and x:
            x, y, row_height = 0.0, y - row_height, 0.0
        place |= {gene: inner[gene] * (side - 0.7) / 2 + [x + side / 2, y - side / 2] for gene in genes}
        x, row_height = x + side, max(row_height, side)
    return place


def _name_genes(ax: Axes, genes: list[str], xy: Array, areas: Array, order: Array) -> None:
    """Put each name on the side of its gene where it hides the fewest genes and no other name."""
    ax.get_figure(root=True).draw_without_rendering()  # type: ignore[union-attr]
    taken: list[Any] = []
    frame, pixels = ax.get_window_extent(), ax.transData.transform(xy)
    halo = [withStroke(linewidth=2, foreground="white")]
    for node in order:
        gap, options = np.sqrt(areas[node]) / 2 + 1, []
        for dx, dy, ha, va in _SIDES:
            text = ax.annotate(
                literal(genes[node]),
                xy[node],
                (dx * gap, dy * gap),
                textcoords="offset points",
                ha=ha,
                va=va,
                fontsize="x-small",
                path_effects=halo,
                in_layout=False,
            )
            box = text.get_window_extent().padded(2)
            text.remove()
            if frame.contains(*box.min) and frame.contains(*box.max) and not box.count_overlaps(taken):
                options.append((box.count_contains(pixels), text, box))
        if options:
            _, text, box = min(options, key=lambda option: option[0])
            ax.add_artist(text).set_clip_on(False)
            taken.append(box)
