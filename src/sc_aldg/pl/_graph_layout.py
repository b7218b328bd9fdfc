"""Where a network's genes and their names go."""

from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from .._typing import Array
from ._text import literal

_LARGEST_EXACT_LAYOUT = 300

_SIDES = [(0, 1, "center", "bottom"), (0, -1, "center", "top"), (1, 0, "left", "center"), (-1, 0, "right", "center")]


def components(net: nx.Graph) -> list[list[str]]:
    rank = {gene: index for index, gene in enumerate(net)}
    return sorted((sorted(part, key=rank.__getitem__) for part in nx.connected_components(net)), key=len, reverse=True)


def pack(net: nx.Graph, parts: list[list[str]], as_rings: bool = False) -> dict[str, Array]:
    """Lay out each part in a square of its own, and pack the squares in rows."""
    width = max(np.sqrt(max(map(len, parts))), (1.2 if as_rings else 1.1) * np.sqrt(len(net)))
    place: dict[str, Array] = {}
    x, y, row_height = 0.0, 0.0, 0.0
    for genes in parts:
        inner = _ring(genes) if as_rings and len(genes) <= 16 else _springs(net, genes)
        side = np.sqrt(len(genes))
        if x + side > width and x:
            x, y, row_height = 0.0, y - row_height, 0.0
        radius = (side - (1.0 if as_rings else 0.7)) / 2
        place |= {gene: inner[gene] * radius + [x + side / 2, y - side / 2] for gene in genes}
        x, row_height = x + side, max(row_height, side)
    return place


def _ring(genes: list[str]) -> dict[str, Array]:
    """The first gene, which is the hub, stands in the middle of a large ring."""
    around = genes[1:] if len(genes) > 6 else genes
    angles = 2 * np.pi * (np.arange(len(around)) + 0.25) / len(around)
    return {genes[0]: np.zeros(2)} | dict(zip(around, np.column_stack([np.sin(angles), np.cos(angles)]), strict=True))


def _springs(net: nx.Graph, genes: list[str]) -> dict[str, Array]:
    part = nx.Graph()  # unlike a subgraph view, it keeps the order, so that the picture repeats
    part.add_nodes_from(genes)
    part.add_edges_from((a, b) for a, b in net.edges(genes) if b in part)
    exact = len(genes) <= _LARGEST_EXACT_LAYOUT and nx.is_connected(part)
    return dict(nx.kamada_kawai_layout(part) if exact else nx.spring_layout(part, seed=0))


def name_genes(ax: Axes, genes: list[str], xy: Array, areas: Array, order: Array, hubs: Array) -> None:
    """Put each name on the side of its gene where it hides the fewest genes and no other name."""
    ax.get_figure(root=True).draw_without_rendering()  # type: ignore[union-attr]
    taken: list[Any] = []
    frame, pixels = ax.get_window_extent(), ax.transData.transform(xy)
    halo = [withStroke(linewidth=2.5, foreground="white")]
    for node in order:
        gap, options = np.sqrt(areas[node]) / 2 + 1, []
        for dx, dy, ha, va in _SIDES:
            text = ax.annotate(
                literal(genes[node], among=genes),
                xy[node],
                (dx * gap, dy * gap),
                textcoords="offset points",
                ha=ha,
                va=va,
                fontsize="x-small",
                fontweight="bold" if hubs[node] else "normal",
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
