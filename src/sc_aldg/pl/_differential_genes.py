"""`pl.differential_genes`: bars for the genes that drive each group's differential test."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._anndata.store.differences import leverage_table
from .._anndata.store.keys import DIFFERENTIAL
from .._anndata.store.reader import read_record
from .._messages import check_count
from .._typing import Labels
from ._colours import BLUE, RED
from ._figure import Drawn, Save, make_panels, panel_side
from ._text import POINTS_PER_INCH, as_label, font_points, widest_text, wrap_label

_CASE_COLOUR = RED
_REFERENCE_COLOUR = BLUE
_FEWEST_ROWS = 3  # so that a single bar does not fill its panel


def differential_genes(
    adata: AnnData,
    groups: Labels | None = None,
    *,
    key: str = "aldg_diff",
    n_genes: int = 15,
    gene_symbols: str | None = None,
    ncols: int = 4,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Draw bars for the genes with the most leverage in each group's differential test.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.differential_coexpression`.
    n_genes
        The most genes in a panel. Those with no leverage are not drawn.
    groups, key, gene_symbols, ncols, ax, show, save
        As in :func:`heatmap`.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200, depth_sd=0)
    >>> sc_aldg.tl.differential_coexpression(adata, "condition", case="stim", reference="ctrl", n_perms=19)
    >>> ax = sc_aldg.pl.differential_genes(adata, show=False)
    """
    check_count("n_genes", n_genes)
    record = read_record(adata, key, DIFFERENTIAL)
    group_names = record.group_names(groups)
    tables = [leverage_table(record, group, gene_symbols).query("leverage > 0").head(n_genes) for group in group_names]

    # All panels have the same number of rows, so that their bars are equally thick
    all_genes = {gene for table in tables for gene in table["gene"]}
    n_rows = max(_FEWEST_ROWS, max(len(table) for table in tables))
    side = panel_side()
    label_width = widest_text([as_label(gene, among=all_genes) for gene in all_genes], "small")
    font_size = font_points("medium") / POINTS_PER_INCH
    height = (1.4 * n_rows + 9) * font_size  # the rows, and then the title and the x axis
    panels = make_panels(len(group_names), width=side + label_width + 0.5, height=height, ncols=ncols, ax=ax)

    for panel, group, table in zip(panels.axes, group_names, tables, strict=True):
        _draw_bars(panel, table, n_rows, all_genes)
        test = record.groups.loc[group]
        title = f"{group}\np = {test['pval']:.2g}, adjusted {test['pval_adj']:.2g}"
        panel.set_title(wrap_label(title, side, among=group_names), fontsize="medium")

    colours = {record.params["case"]: _CASE_COLOUR, record.params["reference"]: _REFERENCE_COLOUR}
    handles = [
        Patch(color=colour, label=f"stronger in {as_label(condition, 40, among=colours)}")
        for condition, colour in colours.items()
    ]
    panels.add_legend(handles)
    return panels.finish(show, save, "differential_genes")


def _draw_bars(ax: Axes, table: pd.DataFrame, n_rows: int, all_genes: Collection[str]) -> None:
    """Draw each gene's leverage from the top down, in the colour of the condition in which its edges are stronger."""
    rows = range(len(table))
    colours = np.where(table["change"] > 0, _CASE_COLOUR, _REFERENCE_COLOUR)
    ax.barh(rows, table["leverage"], color=colours.tolist())
    ax.set_yticks(rows, [as_label(gene, among=all_genes) for gene in table["gene"]])
    ax.set_ylim(n_rows - 0.4, -0.6)
    ax.tick_params(labelsize="small")
    ax.locator_params("x", nbins=4)
    ax.set_xlabel("leverage")
    ax.set_ylabel("gene")
