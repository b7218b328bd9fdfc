"""`pl.shapes`: each edge's strength against its trend."""

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .._anndata.store.edges import read_edges, require_network
from .._anndata.store.reader import read_record
from .._messages import check_count
from .._typing import Array, Labels
from ._colours import SHAPE_COLOURS
from ._figure import Drawn, Save, legend_marker, make_panels, panel_side
from ._stored import groups_with_edges
from ._text import POINTS_PER_INCH, font_points, pair_label, wrap_label

_SMALLEST_TREND_LIMIT = 0.3
_FEW_EDGES = 300  # fewer non-monotone edges than this get large dots, to stand out among the others


def shapes(
    adata: AnnData,
    groups: Labels | None = None,
    *,
    key: str = "aldg",
    n_labels: int = 8,
    gene_symbols: str | None = None,
    ncols: int = 3,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Plot each edge's strength against its trend, which shows what a correlation would have missed.

    Edges that a correlation sees lie along the arms of a V. Those inside it are strong for another reason.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression`.
    n_labels
        The most non-monotone edges to name in a panel, strongest first.
    groups, key, gene_symbols, ncols, ax, show, save
        As in :func:`heatmap`.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(400, mean_count=10, depth_sd=0)
    >>> sc_aldg.tl.coexpression(adata, "cell_type")
    >>> ax = sc_aldg.pl.shapes(adata, "A", show=False)
    """
    check_count("n_labels", n_labels, 0)
    record = read_record(adata, key)
    require_network(record)
    tables = {group: read_edges(record, group) for group in groups_with_edges(record, groups)}
    non_monotone = {group: table[table["shape"] == "non-monotone"] for group, table in tables.items()}
    gene_names = record.gene_labels(gene_symbols)

    # All panels have the same limits, with 8% to spare, and 5% more at the top for each name
    largest_trend = max(table["trend"].abs().max() for table in tables.values())
    trend_limit = max(1.08 * largest_trend, _SMALLEST_TREND_LIMIT)
    most_non_monotone = np.max([len(edges) for edges in non_monotone.values()])
    largest_strength = max(table["strength"].max() for table in tables.values())
    strength_limit = (1.08 + 0.05 * min(most_non_monotone, n_labels)) * largest_strength

    side = 1.5 * panel_side()
    panels = make_panels(len(tables), width=side + 0.6, height=side + 0.7, ncols=ncols, ax=ax)
    for panel, (group, table) in zip(panels.axes, tables.items(), strict=True):
        _draw_edges(panel, table)
        panel.set(xlim=(-trend_limit, trend_limit), ylim=(0, strength_limit), xlabel="trend", ylabel="strength")
        panel.tick_params(labelsize="small")
        panel.locator_params(nbins=5)
        title = f"{group}\n{len(non_monotone[group]):,} of {len(table):,} non-monotone"
        panel.set_title(wrap_label(title, side, among=tables), fontsize="medium")
        _name_edges(panel, non_monotone[group].head(n_labels), gene_names, side)
    panels.add_legend([legend_marker(shape, color=colour) for shape, colour in SHAPE_COLOURS.items()])
    return panels.finish(show, save, "shapes")


def _draw_edges(ax: Axes, table: pd.DataFrame) -> None:
    """Draw a dot for each edge in the colour of its shape. The more edges there are, the smaller the dots."""
    usual_area = float(np.clip(8000 / max(len(table), 1), 2, 14))  # square points
    for shape, colour in SHAPE_COLOURS.items():
        edges = table[table["shape"] == shape]
        stands_out = shape == "non-monotone" and len(edges) < _FEW_EDGES
        area = 16 if stands_out else usual_area
        ax.scatter(edges["trend"], edges["strength"], s=area, c=colour, lw=0, alpha=0.7, rasterized=True)


def _name_edges(ax: Axes, edges: pd.DataFrame, gene_names: Array, side: float) -> None:
    """List the edges' names at the top left of a panel of `side` inches, each with a line to its dot."""
    for row, edge in enumerate(edges.itertuples()):
        label = pair_label(gene_names[edge.gene_a], gene_names[edge.gene_b], max_length=14, among=gene_names)
        inches_down = row * 1.6 * font_points("x-small") / POINTS_PER_INCH
        text = ax.text(
            0.03,
            0.96 - inches_down / side,
            label,
            transform=ax.transAxes,
            fontsize="x-small",
            color=SHAPE_COLOURS["non-monotone"],
            va="center",
            in_layout=False,
        )
        ax.annotate(
            "",
            xy=(edge.trend, edge.strength),
            xytext=(1, 0.5),  # the middle of the name's right side
            textcoords=text,
            arrowprops={"arrowstyle": "-", "color": "0.6", "lw": 0.4, "shrinkB": 1},
            in_layout=False,
        )
