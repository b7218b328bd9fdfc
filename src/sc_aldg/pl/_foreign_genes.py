"""`pl.foreign_genes`: whose RNA is in which group, as a table of colours."""

import matplotlib as mpl
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._anndata.store.foreign import read_source_shares, read_sources_of_genes
from .._anndata.store.keys import FOREIGN, FOREIGN_KEY
from .._anndata.store.reader import read_record
from .._typing import Array, Labels
from ._colours import LIGHT_GREY
from ._figure import Drawn, Save, legend_marker, make_panels
from ._text import POINTS_PER_INCH, as_label, font_points, widest_text

_LEAST_TOP_PERCENT = 5  # of the colour scale, so that clean data looks clean
_DARK = 0.6  # from this part of the colour scale, a number is written in white
_FEWEST_ROWS_OF_HEIGHT = 5  # leaves room for the colour bar


def foreign_genes(
    adata: AnnData,
    groups: Labels | None = None,
    *,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Draw who leaks into whom: each source's share of each group's RNA, and how many foreign genes it brings.

    Each share is estimated by itself, so like sources both show the RNA of either, and a row does not add up.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.pp.foreign_genes`.
    groups, ax, show, save
        As in :func:`heatmap`.

    Returns
    -------
    None if shown; otherwise the Axes.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.tissue_section()
    >>> sc_aldg.pp.foreign_genes(adata, "cell_type")
    >>> ax = sc_aldg.pl.foreign_genes(adata, show=False)
    """
    record = read_record(adata, FOREIGN_KEY, FOREIGN)
    group_names = record.group_names(groups)
    percents = 100 * read_source_shares(record).loc[group_names]  # groups x sources
    source_names = list(percents.columns)
    n_genes = np.zeros(percents.shape, int)
    for row, group in enumerate(group_names):
        genes_per_source = pd.Series(read_sources_of_genes(record, group)).value_counts()
        n_genes[row] = genes_per_source.reindex(source_names, fill_value=0)

    row_labels = [as_label(name, 28, among=group_names) for name in group_names]
    column_labels = [as_label(name, 28, among=source_names) for name in source_names]
    cell_side = 2.6 * font_points("small") / POINTS_PER_INCH
    panels = make_panels(
        1,
        width=widest_text(row_labels, "small") + cell_side * len(column_labels) + 0.6,
        height=widest_text(column_labels, "small") + cell_side * max(len(row_labels), _FEWEST_ROWS_OF_HEIGHT) + 0.6,
        extra_width=1.1,
        ax=ax,
    )
    ax = panels.axes[0]
    top = max(float(percents.fillna(0).to_numpy().max()), _LEAST_TOP_PERCENT)
    colours = mpl.colormaps["Oranges"].with_extremes(bad=LIGHT_GREY)
    image = ax.imshow(np.ma.masked_invalid(percents.to_numpy()), colours, vmin=0, vmax=top)
    _write_numbers(ax, n_genes, is_dark=percents.to_numpy() > _DARK * top)
    ax.set_xticks(range(len(column_labels)), column_labels, rotation=90, fontsize="small")
    ax.set_yticks(range(len(row_labels)), row_labels, fontsize="small")
    ax.tick_params(length=0)
    ax.set_xlabel("source", fontsize="small")
    ax.set_ylabel("group", fontsize="small")

    panels.add_colour_bar(image, "% of the group's RNA")
    handles: list[Artist] = [
        legend_marker("foreign genes", marker="$12$", color="black", markersize=10, markeredgewidth=0)
    ]
    if percents.isna().any(axis=None):
        handles.append(Patch(color=LIGHT_GREY, label="too alike to tell"))
    panels.add_legend(handles)
    return panels.finish(show, save, "foreign_genes")


def _write_numbers(ax: Axes, n_genes: Array, is_dark: Array) -> None:
    """Write each number that is not 0 in its square. Both arrays are groups x sources."""
    for row, column in zip(*np.nonzero(n_genes), strict=True):
        colour = "white" if is_dark[row, column] else "black"
        ax.text(column, row, str(n_genes[row, column]), ha="center", va="center", fontsize="x-small", color=colour)
