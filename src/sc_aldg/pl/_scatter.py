"""Draw the cells of one scatter panel: their colours, the strips of zeros, and the trend line."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from .._aldg.pair import CellResult
from .._anndata.select.cells import obs_column, read_labels
from .._strata import is_numeric
from .._typing import Array
from ._colours import BLUE, GREY, RED, category_colours
from ._figure import Panels, legend_marker
from ._text import as_label

_STRIP_SHARE = 0.14  # the width of the strip of zeros, as a share of the gene's largest value
_AXIS_PADDING = 0.04  # at each end of an axis, as a share of the gene's range
_GAP_QUANTILE = 0.995  # the colours of gaps end here, so that a few extreme cells do not wash out the rest
_CELLS_PER_TREND_BIN = 25
_MOST_TREND_BINS = 8


@dataclass
class Colouring:
    """How the cells of all panels are coloured, and what explains the colours: a colour bar, a legend or nothing."""

    values: list[Array]  # for each panel, the number of each cell that `norm` and `cmap` turn into a colour
    cmap: Any
    norm: Normalize
    title: str | None = None  # of the colour bar or the legend
    legend: dict[str, Any] = field(default_factory=dict)  # each label's colour
    has_colour_bar: bool = False
    largest_on_top: bool = True  # otherwise the cells are drawn in random order, so that no label hides another


def choose_colouring(
    adata: AnnData, color: str | None, cells: list[Array], results: list[CellResult], gap_label: str
) -> Colouring:
    """Return the colouring that the argument `color` of `pl.gene_pairs` asks for.

    For each panel, `cells` has the positions in `obs` and `results` has the cells' gaps and edges. `gap_label` is what
    the measure calls a cell's gap.
    """
    if color == "edge":
        is_edge = [result.edges.astype(float) for result in results]
        return Colouring(is_edge, ListedColormap([GREY, RED]), Normalize(0, 1), legend={"edge": RED, "no edge": GREY})
    if color == "gap":
        gaps = [result.values for result in results]
        limit = float(np.quantile(np.abs(np.concatenate(gaps)), _GAP_QUANTILE)) or 1.0
        return Colouring(gaps, "coolwarm", Normalize(-limit, limit), title=gap_label, has_colour_bar=True)
    return colour_by_column(adata, color, cells)


def colour_by_column(adata: AnnData, color: str | None, cells: list[Array]) -> Colouring:
    """Return the colouring of each panel's `cells` by a column of `obs`, or in one colour for None."""
    if color is None:
        zeros = [np.zeros(len(panel_cells)) for panel_cells in cells]
        return Colouring(zeros, ListedColormap([BLUE]), Normalize(0, 1))
    if is_numeric(obs_column(adata, color)):
        return _colour_by_numbers(adata, color, cells)
    return _colour_by_labels(adata, color, cells)


def _colour_by_numbers(adata: AnnData, column: str, cells: list[Array]) -> Colouring:
    """Return the colouring by a numeric column of `obs`, over the range that it has in the panels' `cells`."""
    numbers = obs_column(adata, column).to_numpy(float, na_value=np.nan)
    values = [numbers[panel_cells] for panel_cells in cells]
    finite = np.ma.masked_invalid(np.concatenate(values))
    norm = Normalize(finite.min(), finite.max())
    return Colouring(values, "viridis", norm, title=as_label(column), has_colour_bar=True)


def _colour_by_labels(adata: AnnData, column: str, cells: list[Array]) -> Colouring:
    """Return the colouring by a column of labels in `obs`. Its legend lists those that the panels' `cells` have."""
    codes, labels = read_labels(adata, column)
    colour_of_label = category_colours(adata, column, labels)
    # A cell without a label has the code -1, so all codes move up by one
    values = [codes[panel_cells] + 1 for panel_cells in cells]
    names = ["missing", *labels]
    colours = [GREY] + [colour_of_label[label] for label in labels]
    legend = {names[value]: colours[value] for value in np.unique(np.concatenate(values))}
    norm = Normalize(-0.5, len(colours) - 0.5)
    return Colouring(values, ListedColormap(colours), norm, title=as_label(column), legend=legend, largest_on_top=False)


def explain_colours(panels: Panels, colouring: Colouring, dots: PathCollection) -> None:
    """Add the colouring's colour bar or legend, if it has one. `dots` are the cells of any one panel."""
    if colouring.has_colour_bar:
        largest = max(np.nanmax(values, initial=-np.inf) for values in colouring.values)
        extend = "both" if largest > colouring.norm.vmax else "neither"
        panels.add_colour_bar(dots, str(colouring.title), extend=extend)
    else:
        handles = [
            legend_marker(as_label(label, 48, among=colouring.legend), color=colour)
            for label, colour in colouring.legend.items()
        ]
        panels.add_legend(handles, colouring.title)


def draw_cells(
    ax: Axes,
    values: Array,
    pooled_values: Array,
    colouring: Colouring,
    *,
    panel_index: int,
    spread_zeros: bool,
    area: float | None,
) -> PathCollection:
    """Draw a dot for each cell, and return the dots.

    `values` is cells x 2. `pooled_values` stacks those of all panels of the pair, and sets the limits that they share.
    """
    rng = np.random.default_rng(0)
    n_cells = len(values)
    x = _lay_out_axis(ax, "x", values[:, 0], pooled_values[:, 0], spread_zeros, rng)
    y = _lay_out_axis(ax, "y", values[:, 1], pooled_values[:, 1], spread_zeros, rng)
    ax.tick_params(labelsize="small")

    colour_values = colouring.values[panel_index]
    order = np.argsort(colour_values, kind="stable") if colouring.largest_on_top else rng.permutation(n_cells)
    if area is None:
        area = float(np.clip(6000 / n_cells, 0.3, 16))  # the more cells, the smaller the dots
    return ax.scatter(
        x[order],
        y[order],
        s=area,
        c=colour_values[order],
        cmap=colouring.cmap,
        norm=colouring.norm,
        lw=0,
        plotnonfinite=True,
        rasterized=True,
    )


def _lay_out_axis(
    ax: Axes,
    direction: Literal["x", "y"],
    values: Array,
    pooled_values: Array,
    spread_zeros: bool,
    rng: np.random.Generator,
) -> Array:
    """Set one axis's ticks and limits to suit a gene's `pooled_values`, and return where its `values` lie on it.

    With `spread_zeros`, a gene whose lowest value is 0 gets a shaded strip below 0, over which its zeros are scattered.
    """
    axis = ax.xaxis if direction == "x" else ax.yaxis
    shade = ax.axvspan if direction == "x" else ax.axhspan
    set_limits = ax.set_xlim if direction == "x" else ax.set_ylim

    low = float(pooled_values.min())
    high = float(pooled_values.max())
    padding = _AXIS_PADDING * ((high - low) or 1.0)
    round_numbers = MaxNLocator(4).tick_values(low, high + 1e-9)  # the range must not be empty
    ticks = [tick for tick in round_numbers if low - padding <= tick <= high + padding]

    positions = values.astype(float)
    if spread_zeros and low == 0:
        strip_width = _STRIP_SHARE * (high or 1.0)
        is_zero = positions == 0
        positions[is_zero] = -strip_width * rng.uniform(0.12, 0.88, is_zero.sum())  # clear of the strip's borders
        shade(-strip_width, 0, color="0.94", lw=0, zorder=0)
        ticks = [tick for tick in ticks if tick > 0]
        tick_labels = [f"{tick:g}" for tick in ticks]
        axis.set_ticks([-strip_width / 2, *ticks], ["0", *tick_labels])
        low = padding - strip_width  # so that the padded axis starts where the strip does
    else:
        axis.set_ticks(ticks)
    set_limits(low - padding, high + padding)
    return positions


def draw_trend(ax: Axes, values: Array, pooled_values: Array, *, spread_zeros: bool) -> None:
    """Draw the mean of the second gene along the first: in the first's zeros, and in equal bins of its other values.

    The arguments are as in `draw_cells`.
    """
    x, y = values.T.astype(float)
    is_zero = (x == 0) & (x.min() == 0)  # among negative values, 0 is a value like any other
    other_cells = np.flatnonzero(~is_zero)
    other_cells = other_cells[np.argsort(x[other_cells], kind="stable")]
    n_bins = int(np.clip(len(other_cells) // _CELLS_PER_TREND_BIN, 1, _MOST_TREND_BINS))

    centres = []
    means = []
    if is_zero.any():
        strip_width = _STRIP_SHARE * float(pooled_values[:, 0].max())
        centres.append(-strip_width / 2 if spread_zeros else 0)
        means.append(y[is_zero].mean())
    if len(other_cells):
        for cells in np.array_split(other_cells, n_bins):
            centres.append(x[cells].mean())
            means.append(y[cells].mean())
    ax.plot(centres, means, "o-", color="black", lw=1.5, markersize=3, zorder=3)
