"""The plots of single ties along a trajectory: `pl.edge_curves`, and the cells behind one in `pl.edge_windows`."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .. import get
from .._anndata.reopen import reopen_groups
from .._anndata.select.genes import as_pairs, find_genes
from .._anndata.store.keys import DYNAMIC
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._anndata.store.trajectory import read_cell_times
from .._messages import check_count
from .._trajectory.timeline import WINDOWS
from .._typing import Label, Labels
from ._colours import BLUE, GREY, LIGHT_GREY, ORANGE, RED
from ._figure import Drawn, Save, make_panels, panel_side
from ._scatter import colour_by_column, draw_cells, draw_trend, explain_colours
from ._text import as_label, pair_label, wrap_label

_BAND_ERRORS = 1.96  # for 95%
_BAND_ALPHA = 0.25


def edge_curves(
    adata: AnnData,
    pairs: Iterable[Sequence[str]] | None = None,
    groups: Labels | None = None,
    *,
    key: str = "dynamic",
    n_top: int = 3,
    n_windows: int = WINDOWS,
    gene_symbols: str | None = None,
    ncols: int = 3,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Plot the ties of some pairs along the trajectory with their 95% bands, each above its two genes' means.

    Parameters
    ----------
    adata, pairs, groups, key, n_windows
        As in :func:`sc_aldg.get.edge_curves`. Each pair is drawn in each group.
    n_top
        Without ``pairs``, how many of the clearest edges to draw.
    gene_symbols, ncols, show, save
        As in :func:`heatmap`.

    Returns
    -------
    None if shown; otherwise the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.trajectory()
    >>> sc_aldg.tl.dynamic_coexpression(adata, "pseudotime")
    >>> figure = sc_aldg.pl.edge_curves(adata, [("EARLY1", "EARLY2"), ("MOVING1", "MOVING2")], show=False)
    """
    record = read_record(adata, key, DYNAMIC, check_cells=False)  # `get.edge_curves` refuses changed cells
    check_count("ncols", ncols)
    if pairs is None:
        clearest = get.dynamic_edges(adata, groups, key=key, n_top=n_top, gene_symbols=gene_symbols).head(n_top)
        if clearest.empty:
            raise ValueError("No tie was found to change. Name any `pairs` to draw.")
        pairs = clearest
    curves = get.edge_curves(adata, pairs, groups, key=key, n_windows=n_windows, gene_symbols=gene_symbols)
    changes = stored_changes(record, curves, gene_symbols)
    by_pair = curves.groupby(["gene_a", "gene_b"], sort=False)
    all_curves = [curve for _, of_pair in by_pair for _, curve in of_pair.groupby("group", sort=False)]

    # Rows of ties and rows of means take turns
    ncols = min(ncols, len(all_curves))
    n_rows = math.ceil(len(all_curves) / ncols)
    side = panel_side()
    panels = make_panels(2 * n_rows * ncols, width=side + 0.9, height=0.6 * side + 0.8, ncols=ncols)
    grid = np.reshape(np.array(panels.axes, object), (n_rows, 2, ncols))
    tie_panels = grid[:, 0].ravel()
    mean_panels = grid[:, 1].ravel()
    for tie_panel, mean_panel, curve in zip(tie_panels, mean_panels, all_curves, strict=False):
        group, gene_a, gene_b = curve.iloc[0][["group", "gene_a", "gene_b"]]
        change = changes.get((group, frozenset((gene_a, gene_b))))
        mean_panel.sharex(tie_panel)
        tie_panel.sharey(tie_panels[0])
        _draw_tie(tie_panel, curve, change)
        _draw_means(mean_panel, curve)
        mean_panel.set_xlabel(as_label(record.params["time"]))

        title = [pair_label(gene_a, gene_b, 12, (gene_a, gene_b))]
        if record.params["groupby"] is not None:
            title.append(wrap_label(group, side, among=record.group_names()))
        if change is not None:
            title.append(f"{change.pattern}, adj. p {change.pval_adj:.1g}")
        elif {gene_a, gene_b} <= set(record.gene_labels(gene_symbols)[record.scored_genes(group)]):
            title.append("no change found")
        else:
            title.append("not tested")
        tie_panel.set_title("\n".join(title), fontsize="medium")
    for unused in (*tie_panels[len(all_curves) :], *mean_panels[len(all_curves) :]):
        unused.remove()

    band = Patch(color=RED, alpha=_BAND_ALPHA, lw=0, label="95% band")
    panels.add_legend([band, Patch(color=LIGHT_GREY, label="where the tie is strongest")])
    return panels.finish(show, save, "edge_curves")


def edge_windows(
    adata: AnnData,
    pair: Sequence[str],
    group: Label | None = None,
    *,
    key: str = "dynamic",
    n_windows: int = 4,
    color: str | None = None,
    gene_symbols: str | None = None,
    size: float | None = None,
    ncols: int = 4,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Show the cells behind a tie: a scatter plot of two genes in each window of the trajectory.

    The dots are the values as they are. The printed correlation has time, size and ``adjust_for`` taken out.

    Parameters
    ----------
    adata, key, n_windows
        As in :func:`sc_aldg.get.edge_curves`.
    pair
        Two genes.
    group
        It may be left out if there is only one.
    color
        A column of ``obs``.
    gene_symbols, size, ncols, show, save
        As in :func:`gene_pairs`.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.trajectory()
    >>> sc_aldg.tl.dynamic_coexpression(adata, "pseudotime")
    >>> figure = sc_aldg.pl.edge_windows(adata, ("FLIP1", "FLIP10"), show=False)
    """
    record = read_record(adata, key, DYNAMIC, check_cells=False)  # `get.edge_curves` refuses changed cells
    name = record.one_group(group)
    pairs = as_pairs(pair)
    if len(pairs) > 1:
        raise ValueError('`pair` is two genes, such as `("Ret", "Etv1")`. `pl.edge_curves` draws many pairs.')
    curve = get.edge_curves(adata, pairs, name, key=key, n_windows=n_windows, gene_symbols=gene_symbols)

    genes = find_genes(adata, pairs[0], record.symbols_column(gene_symbols))
    selection = reopen_groups(record, [name], genes)
    cells = record.cells[name]
    values = selection.values.read(cells, genes).toarray()
    time = read_cell_times(record).time[cells]
    is_in_window = [(time >= window.start) & (time <= window.end) for window in curve.itertuples()]
    colouring = colour_by_column(adata, color, [cells[is_in] for is_in in is_in_window])

    side = panel_side()
    panels = make_panels(len(curve), width=side + 0.6, height=side + 1.1, ncols=ncols)
    for index, (panel, window) in enumerate(zip(panels.axes, curve.itertuples(), strict=True)):
        window_values = values[is_in_window[index]]
        dots = draw_cells(panel, window_values, values, colouring, panel_index=index, spread_zeros=True, area=size)
        draw_trend(panel, window_values, values, spread_zeros=True)
        panel.set(xlabel=as_label(window.gene_a), ylabel=as_label(window.gene_b))
        correlation = f"r = {window.correlation:.2f} \N{PLUS-MINUS SIGN} {window.error:.2f}"
        times = wrap_label(f"{record.params['time']} {window.start:.3g} to {window.end:.3g}", side)
        panel.set_title(f"{times}\n{correlation}", fontsize="medium")
    explain_colours(panels, colouring, dots)
    return panels.finish(show, save, "edge_windows")


def stored_changes(record: Record, curves: pd.DataFrame, gene_symbols: str | None) -> dict[Any, Any]:
    """Return the rows of `get.dynamic_edges` for some curves' genes, by their group and their set of two genes."""
    edges = get.dynamic_edges(record.adata, curves["group"].unique(), key=record.key, gene_symbols=gene_symbols)
    edges = edges[edges["gene_a"].isin(curves["gene_a"]) | edges["gene_b"].isin(curves["gene_a"])]
    return {(edge.group, frozenset((edge.gene_a, edge.gene_b))): edge for edge in edges.itertuples()}


def _draw_tie(ax: Axes, curve: pd.DataFrame, change: Any) -> None:
    """Draw a pair's correlation with its band, over the stretch of its row of `get.dynamic_edges` if it has one."""
    if change is not None:
        ax.axvspan(change.start, change.end, color=LIGHT_GREY, lw=0, zorder=0)
    ax.axhline(0, color=GREY, lw=1)
    margin = _BAND_ERRORS * curve["error"]
    lower = curve["correlation"] - margin
    upper = curve["correlation"] + margin
    ax.fill_between(curve["time"], lower, upper, color=RED, alpha=_BAND_ALPHA, lw=0)
    ax.plot(curve["time"], curve["correlation"], "o-", color=RED, markersize=3)
    ax.set(xlim=(curve["start"].min(), curve["end"].max()), ylabel="correlation")
    ax.tick_params(labelsize="small")


def _draw_means(ax: Axes, curve: pd.DataFrame) -> None:
    """Draw the mean counts of a pair's two genes."""
    for end, colour in (("a", BLUE), ("b", ORANGE)):
        label = as_label(curve[f"gene_{end}"].iloc[0], 14)
        ax.plot(curve["time"], curve[f"mean_{end}"], "o-", color=colour, markersize=3, label=label)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("mean count")
    ax.tick_params(labelsize="small")
    ax.legend(frameon=False, fontsize="small", handlelength=1)
