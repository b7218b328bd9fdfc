"""The one figure helper: panels, text that fits, colours, and the ending."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib as mpl
import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from .._messages import check_count
from ._text import inches, points

Drawn: TypeAlias = Axes | Figure | None

Save: TypeAlias = bool | str | Path | None


@dataclass
class Panels:
    figure: Any
    axes: list[Axes]
    borrowed: bool  # the caller's own axes

    @classmethod
    def grid(
        cls,
        count: int,
        ncols: int,
        size: tuple[float, float],
        extra: tuple[float, float] = (0, 0),
        ax: Axes | None = None,
    ) -> "Panels":
        """Panels of `size` inches with their labels, and `extra` inches for what they share."""
        check_count("ncols", ncols)
        if ax is not None:
            if count > 1:
                raise ValueError(f"`ax` holds one panel, and this plot has {count}. Leave it out, or ask for one.")
            return cls(ax.figure, [ax], borrowed=True)
        ncols = min(ncols, count)
        nrows = -(-count // ncols)
        figure = plt.figure(figsize=(ncols * size[0] + extra[0], nrows * size[1] + extra[1]), layout="constrained")
        figure.get_layout_engine().set(w_pad=0.08, h_pad=0.08)  # type: ignore[union-attr, call-arg]
        grid = figure.add_gridspec(nrows, ncols)
        axes = [figure.add_subplot(grid[divmod(index, ncols)]) for index in range(count)]
        for each in axes:
            each.grid(False)
        return cls(figure, axes, borrowed=False)

    def legend(self, handles: list[Any], title: str | None = None) -> None:
        """One legend under all panels, in as many columns as fit."""
        if self.borrowed:
            self.axes[0].legend(
                handles=handles,
                title=title,
                fontsize="small",
                title_fontsize="small",
                loc="upper center",
                bbox_to_anchor=(0.5, -0.2),
                frameon=False,
            )
            return
        em = points("small") / 72
        widest = max(inches(handle.get_label(), "small") for handle in handles) + 4.5 * em
        width, height = self.figure.get_size_inches()
        ncols = max(min(int(width / widest), len(handles)), 1)
        self.figure.set_size_inches(
            max(width, widest), height + (-(-len(handles) // ncols) + 1 + bool(title)) * 1.6 * em
        )
        self.figure.legend(
            handles=handles,
            title=title,
            loc="outside lower center",
            ncols=ncols,
            frameon=False,
            fontsize="small",
            title_fontsize="small",
            columnspacing=1.2,
            handlelength=2,
        )

    def colour_bar(self, mappable: Any, label: str, axes: list[Axes] | None = None, extend: str = "neither") -> None:
        axes = axes or self.axes
        rows = len({round(each.get_position().y1, 3) for each in axes})
        bar = self.figure.colorbar(mappable, ax=axes, shrink=0.75 / min(rows, 2.5), pad=0.02, extend=extend)
        bar.set_label(label, fontsize="small")
        bar.ax.tick_params(labelsize="small")
        bar.ax.grid(False)

    def finish(self, show: bool | None, save: Save, name: str) -> Drawn:
        import scanpy as sc

        if save is not None and save is not False:
            self.figure.savefig(_path(save, name), bbox_inches="tight")
        if (sc.settings.autoshow and not self.borrowed) if show is None else show:
            plt.show()
            return None
        return self.axes[0] if len(self.axes) == 1 else self.figure


def _path(save: bool | str | Path, name: str) -> Any:
    """As in scanpy, True or the end of a name means a file in `sc.settings.figdir`. Anything else is a path."""
    import scanpy as sc

    ending = "" if save is True else save
    if not isinstance(ending, str) or ending[:1] not in ("", ".", "_", "-") or Path(ending).name != ending:
        return save
    if ending.rpartition(".")[2] not in FigureCanvasBase.get_supported_filetypes():
        ending += f".{sc.settings.file_format_figs}"
    sc.settings.figdir.mkdir(parents=True, exist_ok=True)
    return sc.settings.figdir / f"aldg_{name}{ending}"


def panel_inches() -> float:
    """The side of a plotting area, which follows scanpy's figure size and the font size."""
    return float(max(0.55 * min(mpl.rcParams["figure.figsize"]), 0.21 * points("medium")))
