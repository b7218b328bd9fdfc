"""Place the genes of a drawn network, and then their names."""

import math
from typing import NamedTuple

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

from .._typing import Array

_SPRING_MARGIN = 0.7  # around a cluster that is laid out by its edges, in which a gene has an area of 1
_RING_RADIUS = 0.33
_MOST_GENES_IN_EMPTY_RING = 5  # a larger ring has its first gene in the middle
_MOST_GENES_FOR_KAMADA_KAWAI = 300  # that layout is the clearer one, but needs the distances of all pairs


class LabelSide(NamedTuple):
    """A side of a gene's dot on which its name may stand: the direction from the dot, and the text's alignment."""

    dx: float
    dy: float
    horizontal: str
    vertical: str


# Above, below, right and left, and then the corners
_LABEL_SIDES = (
    LabelSide(0, 1, "center", "bottom"),
    LabelSide(0, -1, "center", "top"),
    LabelSide(1, 0, "left", "center"),
    LabelSide(-1, 0, "right", "center"),
    LabelSide(0.7, 0.7, "left", "bottom"),
    LabelSide(-0.7, 0.7, "right", "bottom"),
    LabelSide(0.7, -0.7, "left", "top"),
    LabelSide(-0.7, -0.7, "right", "top"),
)


def connected_components(graph: nx.Graph) -> list[list[str]]:
    """Return the genes of each connected component, the largest component first."""
    # networkx gives sets, whose order differs from run to run
    index_of_gene = {gene: index for index, gene in enumerate(graph)}
    components = [sorted(genes, key=lambda gene: index_of_gene[gene]) for genes in nx.connected_components(graph)]
    return sorted(components, key=len, reverse=True)


def place_genes(graph: nx.Graph, clusters: list[list[str]], *, as_rings: bool) -> dict[str, Array]:
    """Return each gene's x and y.

    Each cluster of genes is laid out in a square of its own, and the squares fill rows from the top left. With
    `as_rings` they are of one size, and each cluster is a ring. Otherwise a square's area is its number of genes, and
    the cluster is laid out by its edges.
    """
    if as_rings:
        return _rings_in_a_grid(clusters)
    largest_side = np.sqrt(max(len(genes) for genes in clusters))
    row_width = max(largest_side, 1.1 * np.sqrt(len(graph)))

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

        unit_positions = _spring_layout(graph, genes)
        radius = (side - _SPRING_MARGIN) / 2
        centre = np.array([left + side / 2, top - side / 2])
        for gene in genes:
            positions[gene] = unit_positions[gene] * radius + centre
        left += side
        row_height = max(row_height, side)
    return positions


def _rings_in_a_grid(clusters: list[list[str]]) -> dict[str, Array]:
    """Return positions at which each cluster is a ring in a square of side 1, with room around it for names."""
    n_columns = math.ceil(math.sqrt(len(clusters)))
    most_genes = max(len(genes) for genes in clusters)
    positions: dict[str, Array] = {}
    for index, genes in enumerate(clusters):
        row, column = divmod(index, n_columns)
        radius = _RING_RADIUS * math.sqrt(len(genes) / most_genes)
        positions |= {gene: point * radius + [column, -row] for gene, point in _ring_layout(genes).items()}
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


def name_genes(
    ax: Axes, labels: list[str], positions: Array, areas: Array, order: Array, *, is_bold: Array, outward: Array
) -> None:
    """Write each gene's name on the side of its dot where it hides the fewest dots, facing outward if it can.

    `positions` and `outward`, which points away from the gene's cluster, are genes x 2. They follow `labels`, as do
    `areas` and `is_bold`. `order` holds the indices of the genes to name, the most important first. A name is left out
    if on every side it would cover another name or leave the panel.
    """
    # Settle the layout first, so that texts are measured where they will be drawn
    ax.get_figure(root=True).draw_without_rendering()  # type: ignore[union-attr]
    frame = ax.get_window_extent()
    dot_pixels = ax.transData.transform(positions)

    taken_boxes: list[Bbox] = []
    for index in order:
        label = labels[index]
        box_of_text = {}
        for side in sorted(_LABEL_SIDES, key=lambda side: -np.round(outward[index] @ (side.dx, side.dy), 2)):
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
