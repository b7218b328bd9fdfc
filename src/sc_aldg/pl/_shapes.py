from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._anndata.store.edges import network_pairs, require_network
from .._anndata.store.reader import read
from .._messages import check_count
from .._typing import Labels
from ._colours import SHAPE_COLOURS
from ._figure import Drawn, Panels, Save, panel_inches
from ._stored import with_edges
from ._text import literal, points, wrapped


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
    """Each edge's strength against its trend, which shows what a correlation would have missed.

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
    record = read(adata, key)
    require_network(record)
    tables = {name: network_pairs(record, name) for name in with_edges(record, groups)}
    labels = record.labels(gene_symbols)
    reach = 1.08 * max(table["trend"].abs().max() for table in tables.values())
    named_most = min(max((table["shape"] == "non-monotone").sum() for table in tables.values()), n_labels)
    top = (1.08 + 0.05 * named_most) * max(table["strength"].max() for table in tables.values())
    side = 1.5 * panel_inches()
    panels = Panels.grid(len(tables), ncols, (side + 0.6, side + 0.7), ax=ax)
    for each, (name, table) in zip(panels.axes, tables.items(), strict=True):
        for shape, colour in SHAPE_COLOURS.items():
            own = table[table["shape"] == shape]
            area = (
                16 if shape == "non-monotone" and len(own) < 300 else float(np.clip(8000 / max(len(table), 1), 2, 14))
            )
            each.scatter(own["trend"], own["strength"], area, colour, lw=0, alpha=0.7, rasterized=True)
        trendless = table[table["shape"] == "non-monotone"]
        each.set(xlim=(-max(reach, 0.3), max(reach, 0.3)), ylim=(0, top), xlabel="trend", ylabel="strength")
        each.tick_params(labelsize="small")
        each.locator_params(nbins=5)
        title = f"{name}\n{len(trendless):,} of {len(table):,} non-monotone"
        each.set_title(wrapped(title, side, tables), fontsize="medium")
        named = trendless.head(n_labels)
        # The names stand in a column above the points, each with a line to its edge
        for place, edge in enumerate(named.itertuples()):
            pair = " \N{EN DASH} ".join(literal(labels[gene], 14, labels) for gene in (edge.gene_a, edge.gene_b))
            height = 0.96 - place * 1.6 * points("x-small") / 72 / side
            style: dict[str, Any] = {"fontsize": "x-small", "color": SHAPE_COLOURS["non-monotone"], "va": "center"}
            text = each.text(0.03, height, pair, transform=each.transAxes, in_layout=False, **style)
            line = {"arrowstyle": "-", "color": "0.6", "lw": 0.4, "shrinkB": 1}
            each.annotate("", (edge.trend, edge.strength), (1, 0.5), textcoords=text, arrowprops=line, in_layout=False)
    panels.legend(
        [Line2D([], [], marker="o", ls="", color=colour, label=name) for name, colour in SHAPE_COLOURS.items()]
    )
    return panels.finish(show, save, "shapes")
