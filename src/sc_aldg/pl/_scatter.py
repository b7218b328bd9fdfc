"""The dots of a gene-pair panel, and their colours."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .._aldg.methods.local import LocalMethod
from .._aldg.pair import CellResult
from .._anndata.select.cells import obs_column, read_labels
from .._strata import is_numeric
from .._typing import Array
from ._colours import BLUE, GREY, RED, category_colours
from ._figure import Panels
from ._text import literal

STRIP = 0.14  # the width of the zeros' strip, as a share of the gene's largest value


@dataclass
class Colouring:
    values: list[Array]  # for each panel
    cmap: Any
    norm: Normalize
    label: str | None = None
    legend: dict[str, Any] = field(default_factory=dict)
    has_bar: bool = False
    largest_on_top: bool = True

    @classmethod
    def of(
        cls, adata: AnnData, color: str | None, panels: list[tuple[Array, CellResult]], method: LocalMethod
    ) -> "Colouring":
        if color is None:
            return cls([np.zeros(len(cells)) for cells, _ in panels], ListedColormap([BLUE]), Normalize(0, 1))
        if color == "edge":
            edges = [result.edges.astype(float) for _, result in panels]
            return cls(edges, ListedColormap([GREY, RED]), Normalize(0, 1), legend={"edge": RED, "no edge": GREY})
        if color == "gap":
            gaps = [result.values for _, result in panels]
            limit = float(np.quantile(np.abs(np.concatenate(gaps)), 0.995)) or 1.0
            return cls(gaps, "coolwarm", Normalize(-limit, limit), method.cell_label, has_bar=True)
        column = obs_column(adata, color)
        if is_numeric(column):
            values = [column.to_numpy(float, na_value=np.nan)[cells] for cells, _ in panels]
            finite = np.ma.masked_invalid(np.concatenate(values))
            return cls(values, "viridis", Normalize(finite.min(), finite.max()), literal(color), has_bar=True)
        codes, labels = read_labels(adata, color)
        colours = category_colours(adata, color, labels)
        entries = [("missing", GREY), *((label, colours[label]) for label in labels)]
        values = [codes[cells] + 1 for cells, _ in panels]
        legend = dict(entries[code] for code in np.unique(np.concatenate(values)))
        cmap, norm = ListedColormap([colour for _, colour in entries]), Normalize(-0.5, len(entries) - 0.5)
        return cls(values, cmap, norm, literal(color), legend, largest_on_top=False)

    def explain(self, panels: Panels, dots: Any) -> None:
        if self.has_bar:
            largest = max(np.nanmax(values, initial=-np.inf) for values in self.values)
            panels.colour_bar(dots, str(self.label), extend="both" if largest > self.norm.vmax else "neither")
        elif self.legend:
            handles = [
                Line2D([], [], marker="o", ls="", color=colour, label=literal(name, 48, self.legend))
                for name, colour in self.legend.items()
            ]
            panels.legend(handles, self.label)


def draw_cells(
    ax: Axes, values: Array, alike: Array, colouring: Colouring, panel: int, spread_zeros: bool, size: float | None
) -> Any:
    """`alike` holds the values of every panel that shares this one's limits."""
    rng, shown, n = np.random.default_rng(0), values.astype(float), len(values)
    for side in range(2):
        _fit_axis(ax, side, shown[:, side], float(alike[:, side].min()), float(alike[:, side].max()), spread_zeros, rng)
    colours = colouring.values[panel]
    order = np.argsort(colours, kind="stable") if colouring.largest_on_top else rng.permutation(n)
    ax.tick_params(labelsize="small")
    area = float(np.clip(6000 / n, 0.3, 16)) if size is None else size
    x, y = shown[order].T
    style: dict[str, Any] = {"cmap": colouring.cmap, "norm": colouring.norm, "lw": 0, "plotnonfinite": True}
    return ax.scatter(x, y, area, colours[order], rasterized=True, **style)


def draw_trend(ax: Axes, values: Array, spread_zeros: bool, highest: float) -> None:
    """The mean of y, zeros included, in the zeros of x and in up to eight bins of its other values."""
    x, y = values.T.astype(float)
    in_strip = (x == 0) & (x.min() == 0)
    rest = np.flatnonzero(~in_strip)[np.argsort(x[~in_strip], kind="stable")]
    bins = [each for each in np.array_split(rest, int(np.clip(len(rest) // 25, 1, 8))) if len(each)]
    centres, means = [x[each].mean() for each in bins], [y[each].mean() for each in bins]
    if in_strip.any():
        centres.insert(0, -STRIP * highest / 2 if spread_zeros else 0)
        means.insert(0, y[in_strip].mean())
    ax.plot(centres, means, "o-", color="black", lw=1.5, markersize=3, zorder=3)


def _fit_axis(
    ax: Axes, side: int, shown: Array, low: float, high: float, spread: bool, rng: np.random.Generator
) -> None:
    """Set one axis's limits and ticks, and move the zeros of `shown` into their strip."""
    pad = 0.04 * ((high - low) or 1.0)
    ticks = [tick for tick in MaxNLocator(4).tick_values(low, high + 1e-9) if low - pad <= tick <= high + pad]
    axis = ax.yaxis if side else ax.xaxis
    if spread and low == 0:
        width, zeros = STRIP * (high or 1.0), shown == 0
        shown[zeros] = -width * rng.uniform(0.12, 0.88, zeros.sum())
        (ax.axhspan if side else ax.axvspan)(-width, 0, color="0.94", lw=0, zorder=0)
        low, ticks = pad - width, [tick for tick in ticks if tick > 0]
        axis.set_ticks([-width / 2, *ticks], ["0", *(f"{tick:g}" for tick in ticks)])
    else:
        axis.set_ticks(ticks)
    ax.set(**{"ylim" if side else "xlim": (low - pad, high + pad)})
