"""Place the genes of a drawn network, and then their names."""

from typing import NamedTuple

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from .._typing import Array

_MOST_GENES_IN_RING = 16
_MOST_GENES_IN_EMPTY_RING = 6  # a larger ring has its first gene in the middle
_MOST_GENES_FOR_KAMADA_KAWAI = 300  # that layout is the clearer one, but needs the distances of all pairs


class LabelSide(NamedTuple):
    """A side of a gene's dot on which its name may stand: the direction from the dot, and the text's alignment."""

    dx: int
    dy: int
    horizontal: str
    vertical: str


# In order of preference: above, below, right, left
_LABEL_SIDES = (
    LabelSide(0, 1, "center", "bottom"),
    LabelSide(0, -1, "center", "top"),
    LabelSide(1, 0, "left", "center"),
    LabelSide(-1, 0, "right", "center"),
)


def connected_components(graph: nx.Graph) -> list[list[str]]:
    """Return the genes of each connected component, the largest component first."""
    # networkx gives sets, whose order differs from run to run
    index_of_gene = {gene: index for index, gene in enumerate(graph)}
    components = [sorted(genes, key=lambda gene: index_of_gene[gene]) for genes in nx.connected_components(graph)]
    return sorted(components, key=len, reverse=True)


def place_genes(graph: nx.Graph, clusters: list[list[str]], *, as_rings: bool) -> dict[str, Array]:
    """Return each gene's x and y.

    Each cluster of genes is laid out in a square of its own, whose area is its number of genes. The squares fill rows
    from the top left. With `as_rings`, a small cluster is a ring; any other is laid out by its edges.
    """
    # Rings get more room: a wider page, and a wider margin inside each square
    spare_width = 1.2 if as_rings else 1.1
    margin = 1.0 if as_rings else 0.7
    largest_side = np.sqrt(max(len(genes) for genes in clusters))
    row_width = max(largest_side, spare_width * np.sqrt(len(graph)))

    positions = {}
    left = 0.0
    top = 0.0
    row_height = 0.0
    for genes in clusters:
        side = np.sqrt(len(genes))
        if left > 0 and left + side > row_width:
            left = 0.0
            top -= row_height
            row_height = 0.0

        is_ring = as_rings and len(genes) <= _MOST_GENES_IN_RING
        unit_positions = _ring_layout(genes) if is_ring else _spring_layout(graph, genes)
        radius = (side - margin) / 2
        centre = np.array([left + side / 2, top - side / 2])
        for gene in genes:
            positions[gene] = unit_positions[gene] * radius + centre
        left += side
        row_height = max(row_height, side)
    return positions


def _ring_layout(genes: list[str]) -> dict[str, Array]:
    """Return positions on the unit circle, clockwise from near the top. A large ring surrounds its first gene."""
    positions = {}
    on_ring = genes
    if len(genes) > _MOST_GENES_IN_EMPTY_RING:
        positions[genes[0]] = np.zeros(2)
        on_ring = genes[1:]
    angles = 2 * np.pi * (np.arange(len(on_ring)) + 0.25) / len(on_ring)
    points = np.column_stack([np.sin(angles), np.cos(angles)])
    positions.update(zip(on_ring, points, strict=True))
    return positions


def _spring_layout(graph: nx.Graph, genes: list[str]) -> dict[str, Array]:
    """Return positions between -1 and 1 at which genes that share an edge are close."""
    # Unlike a subgraph view, a new graph keeps the genes' order, so the picture is the same every time
    cluster = nx.Graph()
    cluster.add_nodes_from(genes)
    cluster.add_edges_from((gene_a, gene_b) for gene_a, gene_b in graph.edges(genes) if gene_b in cluster)
    if len(genes) <= _MOST_GENES_FOR_KAMADA_KAWAI and nx.is_connected(cluster):
        return dict(nx.kamada_kawai_layout(cluster))
    return dict(nx.spring_layout(cluster, seed=0))


def name_genes(ax: Axes, labels: list[str], positions: Array, areas: Array, order: Array, is_bold: Array) -> None:
    """Write each gene's name on the side of its dot where it hides the fewest dots.

    `positions` (genes x 2), `areas` and `is_bold` follow `labels`. `order` holds the indices of the genes to name, the
    most important first. A name is left out if on every side it would cover another name or leave the panel.
    """
    # Settle the layout first, so that texts are measured where they will be drawn
    ax.get_figure(root=True).draw_without_rendering()  # type: ignore[union-attr]
    frame = ax.get_window_extent()
    dot_pixels = ax.transData.transform(positions)

    taken_boxes: list[Bbox] = []
    for index in order:
        label = labels[index]
        box_of_text = {}
        for side in _LABEL_SIDES:
            text = _annotate_dot(ax, label, positions[index], areas[index], side, is_bold=is_bold[index])
            box = text.get_window_extent().padded(2)
            text.remove()
            is_inside = frame.contains(*box.min) and frame.contains(*box.max)
            if is_inside and not box.count_overlaps(taken_boxes):
                box_of_text[text] = box
        if not box_of_text:
            continue
        best_text = min(box_of_text, key=lambda text: box_of_text[text].count_contains(dot_pixels))
        ax.add_artist(best_text)
        best_text.set_clip_on(False)
        taken_boxes.append(box_of_text[best_text])


def _annotate_dot(ax: Axes, label: str, position: Array, area: float, side: LabelSide, *, is_bold: bool) -> Annotation:
    """Write a label with a white outline beside a dot of `area` square points, and return it."""
    distance = np.sqrt(area) / 2 + 1  # one point beyond the dot's rim
    return ax.annotate(
        label,
        xy=tuple(position),
        xytext=(side.dx * distance, side.dy * distance),
        textcoords="offset points",
        ha=side.horizontal,
        va=side.vertical,
        fontsize="x-small",
        fontweight="bold" if is_bold else "normal",
        path_effects=[withStroke(linewidth=2.5, foreground="white")],
        in_layout=False,
    )
