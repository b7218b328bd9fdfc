"""The figure of every plot: its grid of panels, its legend and colour bar, and how it is shown, saved or returned."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from .._messages import check_count
from ._text import FOREIGN_MARK, POINTS_PER_INCH, font_points, widest_text

Drawn: TypeAlias = Axes | Figure | None  # what a plot returns
Save: TypeAlias = bool | str | Path | None  # a plot's argument `save`

SIGNIFICANCE_LEVEL = 0.05  # the plots mark a test whose adjusted p-value is at most this

_PANEL_PADDING = 0.08  # inches
_LEGEND_STYLE: dict[str, Any] = {"frameon": False, "fontsize": "small", "title_fontsize": "small"}


@dataclass
class Panels:
    """A figure and the axes that one plot draws on, row by row."""

    figure: Any
    axes: list[Axes]
    in_user_axes: bool  # the user passed `ax`, so the figure is theirs and must keep its size

    def add_legend(self, handles: list[Any], title: str | None = None) -> None:
        """Add one legend under all panels, in as many columns as fit. Without handles, add nothing."""
        if not handles:
            return
        if self.in_user_axes:
            self.axes[0].legend(
                handles=handles, title=title, loc="upper center", bbox_to_anchor=(0.5, -0.2), **_LEGEND_STYLE
            )
            return

        font_size = font_points("small") / POINTS_PER_INCH
        labels = [handle.get_label() for handle in handles]
        column_width = widest_text(labels, "small") + 4.5 * font_size  # with the marker and the gaps beside it
        width, height = self.figure.get_size_inches()
        ncols = min(int(width / column_width), len(handles))
        ncols = max(ncols, 1)

        # The figure grows by the legend's lines and a spare one, so that the panels keep their size
        n_lines = math.ceil(len(handles) / ncols) + 1
        if title:
            n_lines += 1
        self.figure.set_size_inches(max(width, column_width), height + n_lines * 1.6 * font_size)
        self.figure.legend(
            handles=handles,
            title=title,
            loc="outside lower center",
            ncols=ncols,
            columnspacing=1.2,
            handlelength=2,
            **_LEGEND_STYLE,
        )

    def add_colour_bar(self, mappable: Any, label: str, beside: Axes | None = None, extend: str = "neither") -> None:
        """Add a colour bar beside one panel, or by default beside them all. `extend` is as in matplotlib."""
        axes = self.axes if beside is None else [beside]
        n_rows = len({round(ax.get_position().y1, 3) for ax in axes})
        shrink = 0.75 / min(n_rows, 2.5)  # three quarters of a panel's height, and more in a tall figure
        bar = self.figure.colorbar(mappable, ax=axes, shrink=shrink, pad=0.02, extend=extend)
        bar.set_label(label, fontsize="small")
        bar.ax.tick_params(labelsize="small")
        bar.ax.grid(False)

    def finish(self, show: bool | None, save: Save, plot_name: str) -> Drawn:
        """Save the figure if asked to. Then show it and return None, or return its only Axes or else the Figure."""
        import scanpy as sc

        if save is None:
            save = sc.settings.autosave
        if save is not False:
            self.figure.savefig(_figure_path(save, plot_name), bbox_inches="tight")
        if show is None:
            show = sc.settings.autoshow and not self.in_user_axes
        if show:
            plt.show()
            return None
        return self.axes[0] if len(self.axes) == 1 else self.figure


def make_panels(
    n_panels: int,
    *,
    width: float,
    height: float,
    ncols: int = 1,
    extra_width: float = 0,
    extra_height: float = 0,
    ax: Axes | None = None,
) -> Panels:
    """Return a new figure with a grid of panels, or the user's `ax` as the only panel.

    `width` and `height` are those of one panel with its labels, in inches. The extra inches are added once, for what
    the panels share, such as a colour bar.
    """
    check_count("ncols", ncols)
    if ax is not None:
        if n_panels > 1:
            raise ValueError(f"`ax` holds one panel, and this plot has {n_panels}. Leave it out, or ask for one.")
        return Panels(ax.figure, [ax], in_user_axes=True)

    ncols = min(ncols, n_panels)
    nrows = math.ceil(n_panels / ncols)
    figure = plt.figure(figsize=(ncols * width + extra_width, nrows * height + extra_height), layout="constrained")
    figure.get_layout_engine().set(w_pad=_PANEL_PADDING, h_pad=_PANEL_PADDING)  # type: ignore[union-attr, call-arg]
    grid = figure.add_gridspec(nrows, ncols)
    axes = []
    for index in range(n_panels):
        row, column = divmod(index, ncols)
        panel = figure.add_subplot(grid[row, column])
        panel.grid(False)
        axes.append(panel)
    return Panels(figure, axes, in_user_axes=False)


def panel_side() -> float:
    """Return the side of a square plotting area in inches. It grows with scanpy's figure size and font size."""
    by_figure_size = 0.55 * min(mpl.rcParams["figure.figsize"])
    by_font_size = 0.21 * font_points("medium")
    return float(max(by_figure_size, by_font_size))


def legend_marker(label: str, marker: str = "o", **style: Any) -> Line2D:
    """Return a legend entry that shows one marker, by default a dot. `style` goes to `Line2D`."""
    return Line2D([], [], marker=marker, linestyle="", label=label, **style)


def foreign_legend_entry() -> Line2D:
    """Return the legend entry that explains the mark of a foreign gene or module."""
    return legend_marker(f"{FOREIGN_MARK} like another group's RNA", marker="none")


def _figure_path(save: bool | str | Path, plot_name: str) -> Any:
    """Return the file to save a figure to, and make scanpy's folder of figures if the file goes there.

    As in scanpy, True or the end of a name (".pdf", "_name") means a file in `sc.settings.figdir`. Anything else is
    taken as a path.
    """
    import scanpy as sc

    ending = "" if save is True else save
    if not isinstance(ending, str):
        return save
    starts_like_ending = ending == "" or ending.startswith((".", "_", "-"))
    has_folder = Path(ending).name != ending
    if has_folder or not starts_like_ending:
        return save

    stem, _, extension = ending.rpartition(".")
    if extension not in FigureCanvasBase.get_supported_filetypes():
        stem, extension = ending, sc.settings.file_format_figs
    sc.settings.figdir.mkdir(parents=True, exist_ok=True)
    return sc.settings.figdir / f"aldg_{plot_name}{stem}{sc.settings.plot_suffix}.{extension}"
