"""`pl.dynamic_edges`: programmes, or single edges, as bands of colour along time."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm
from matplotlib.lines import Line2D

from .. import get
from .._anndata.select.genes import as_pairs
from .._anndata.store.keys import DYNAMIC
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._anndata.store.trajectory import programme_name, read_group_rows
from .._messages import listing, warn_of_ignored
from .._typing import Array, Labels
from ._edge_curves import stored_changes
from ._figure import Drawn, Save, make_panels, panel_side
from ._text import POINTS_PER_INCH, as_label, font_points, pair_label, widest_text, wrap_label

_HUBS_PER_LABEL = 3
_FEWEST_ROWS_OF_HEIGHT = 5  # a lower panel has no room for its colour bar
_CELLS_PER_WINDOW = 100  # for a single edge, which is noisier than a programme
_MOST_WINDOWS = 16
_STRETCH_STYLE: dict[str, Any] = {"color": "black", "lw": 1.2, "marker": "|", "markersize": 5}


class _Band(NamedTuple):
    """One row of the plot."""

    label: str
    curve: pd.DataFrame  # by window: `start`, `end` and `correlation`
    stretch: tuple[float, float] | None


def dynamic_edges(
    adata: AnnData,
    groups: Labels | None = None,
    *,
    pairs: Iterable[Sequence[str]] | None = None,
    n_top: int | None = None,
    key: str = "dynamic",
    gene_symbols: str | None = None,
    cmap: Any = "RdBu_r",
    ncols: int = 2,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Show when each programme's ties hold, with a row for each and time from left to right.

    A programme's colour is the mean correlation of its edges, with the falling ones turned over. A line marks its
    stretch.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.dynamic_coexpression`.
    groups
        Only these groups. Each has a panel.
    pairs
        Draw these pairs of genes, or a table from :func:`sc_aldg.get.dynamic_edges`, in place of the programmes.
    n_top
        Draw each group's so many clearest edges in place of the programmes.
    key, gene_symbols, cmap, ncols, ax, show, save
        As in :func:`heatmap`.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.trajectory()
    >>> sc_aldg.tl.dynamic_coexpression(adata, "pseudotime")
    >>> ax = sc_aldg.pl.dynamic_edges(adata, show=False)
    """
    record = read_record(adata, key, DYNAMIC, check_cells=False)  # the tables below warn of changed cells
    if pairs is not None:
        warn_of_ignored(dynamic_edges, "where `pairs` names the edges", n_top=n_top)
        pairs = as_pairs(pairs)
    bands_by_group = {}
    for group in record.group_names(groups):
        if pairs is None and n_top is None:
            bands = _programme_bands(record, group, gene_symbols)
        else:
            bands = _edge_bands(record, group, pairs, n_top, gene_symbols)
        if bands:
            bands_by_group[group] = bands
    if not bands_by_group:
        raise ValueError(_nothing_to_draw(record, record.group_names(groups)))

    all_bands = [band for bands in bands_by_group.values() for band in bands]
    limit = max(band.curve["correlation"].abs().max() for band in all_bands)
    scale = ScalarMappable(CenteredNorm(halfrange=limit), cmap)
    n_rows = max(len(bands) for bands in bands_by_group.values())
    row_height = 2 * font_points("small") / POINTS_PER_INCH
    bands_width = 1.6 * panel_side()
    panels = make_panels(
        len(bands_by_group),
        width=widest_text([band.label for band in all_bands], "small") + bands_width + 0.4,
        height=row_height * max(n_rows, _FEWEST_ROWS_OF_HEIGHT) + 1,
        ncols=ncols,
        extra_width=0.9,
        ax=ax,
    )
    for panel, (group, bands) in zip(panels.axes, bands_by_group.items(), strict=True):
        _draw_bands(panel, bands, scale)
        panel.set_ylim(n_rows - 0.5, -0.5)
        panel.set_xlabel(as_label(record.params["time"]))
        if record.params["groupby"] is not None:
            panel.set_title(wrap_label(group, bands_width, among=bands_by_group), fontsize="medium")
    panels.add_colour_bar(scale, "correlation")
    panels.add_legend([Line2D([], [], label="where the tie is strongest", **_STRETCH_STYLE)])
    return panels.finish(show, save, "dynamic_edges")


def _programme_bands(record: Record, group: str, gene_symbols: str | None) -> list[_Band]:
    """Return a row for each of a group's programmes, the earliest first."""
    summary = get.dynamic_summary(record.adata, group, key=record.key, gene_symbols=gene_symbols)
    curves = read_group_rows(record, "programme_curves", group)
    bands = []
    for programme in summary.sort_values(["start", "end"]).itertuples():
        hubs = ", ".join(as_label(hub, 14) for hub in programme.hubs.split(", ")[:_HUBS_PER_LABEL])
        curve = curves[curves["programme"].map(programme_name) == programme.programme]
        label = f"{programme.programme} {programme.pattern}: {hubs}"
        bands.append(_Band(label, curve, (programme.start, programme.end)))
    return bands


def _edge_bands(record: Record, group: str, pairs: Any, n_top: int | None, gene_symbols: str | None) -> list[_Band]:
    """Return a row for each of `pairs` in their order, or else for the group's clearest edges, the earliest first."""
    settings: dict[str, Any] = {"key": record.key, "gene_symbols": gene_symbols}
    if pairs is None:
        pairs = get.dynamic_edges(record.adata, group, n_top=n_top, **settings).sort_values(["start", "end"])
        if pairs.empty:
            return []
    n_windows = int(np.clip(len(record.cells[group]) // _CELLS_PER_WINDOW, 4, _MOST_WINDOWS))
    curves = get.edge_curves(record.adata, pairs, group, n_windows=n_windows, **settings)
    changes = stored_changes(record, curves, gene_symbols)
    genes = set(curves["gene_a"]) | set(curves["gene_b"])

    bands = []
    for (gene_a, gene_b), curve in curves.groupby(["gene_a", "gene_b"], sort=False):
        change = changes.get((group, frozenset((gene_a, gene_b))))
        stretch = None if change is None else (change.start, change.end)
        bands.append(_Band(pair_label(gene_a, gene_b, 16, genes), curve, stretch))
    return bands


def _draw_bands(ax: Axes, bands: list[_Band], scale: Any) -> None:
    """Draw one group's rows, which all have the same windows."""
    correlations = np.array([band.curve["correlation"] for band in bands])
    row_borders = np.arange(len(bands) + 1) - 0.5
    ax.pcolormesh(_window_borders(bands[0].curve), row_borders, correlations, norm=scale.norm, cmap=scale.cmap)
    ax.hlines(row_borders[1:-1], *ax.get_xlim(), color="white", lw=2)
    for row, band in enumerate(bands):
        if band.stretch is not None:
            ax.plot(band.stretch, [row, row], scalex=False, **_STRETCH_STYLE)
    ax.set_yticks(range(len(bands)), [band.label for band in bands])
    ax.tick_params(labelsize="small")
    ax.tick_params(axis="y", length=0)


def _window_borders(curve: pd.DataFrame) -> Array:
    """Return the times at which one window's colour gives way to the next, with both ends."""
    starts = curve["start"].to_numpy()
    ends = curve["end"].to_numpy()
    return np.concatenate([starts[:1], (ends[:-1] + starts[1:]) / 2, ends[-1:]])


def _nothing_to_draw(record: Record, groups: list[str]) -> str:
    """Return the message for groups with no programme."""
    if record.groups.loc[groups, "n_edges"].any():
        return f"The changing edges of {listing(groups)} are too few to form a programme. Draw them with `n_top=20`."
    return f"No tie was found to change in {listing(groups)}. That takes thousands of cells. `pairs=` draws any pairs."
