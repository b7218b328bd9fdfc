"""Draw genes x genes matrices, for the heatmap and the difference plot."""

from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.patches import Patch, Rectangle

from .._modules.module import module_name
from .._typing import Array
from ._colours import GREY, module_colours
from ._figure import Panels, panel_inches
from ._text import FOREIGN, inches, literal, points, wrapped

MOST_LABELS = 60

_EXACT_LIMITS = 5000  # with more entries than this, the few largest would wash out the rest


class Scale(NamedTuple):
    cmap: Any
    norm: Normalize
    extend: str

    @classmethod
    def of(cls, matrices: list[Array], signed: bool, cmap: Any, vmax: float | None, bad: str = GREY) -> "Scale":
        sizes = np.abs(np.concatenate([matrix[np.isfinite(matrix)] for matrix in matrices]))
        largest = float(sizes.max(initial=0))
        if vmax is None:
            vmax = float(np.quantile(sizes, 0.998)) if len(sizes) > _EXACT_LIMITS else largest
            vmax = vmax or largest or 1.0
        colours = mpl.colormaps.get_cmap(cmap or ("RdBu_r" if signed else "viridis")).with_extremes(bad=bad)
        clipped = "both" if signed else "max"
        return cls(colours, Normalize(-vmax if signed else 0, vmax), clipped if largest > vmax else "neither")


class MatrixLayout:
    """Sizes that leave room for every gene's name, where there are few enough to name."""

    def __init__(self, names: Array) -> None:
        self.count = len(names)
        self.names = [literal(name, among=names) for name in names] if self.count <= MOST_LABELS else []
        self.font = points("small" if self.count <= 20 else "x-small")
        self.side = max(panel_inches() * (1 if self.names else 1.3), 1.3 * self.font * len(self.names) / 72)
        margin = max((inches(name, self.font) for name in self.names), default=0) + 0.25 + points("medium") / 45
        self.panel = self.side + margin, self.side + margin + 6 * points("medium") / 72

    def draw(self, ax: Axes, matrix: Array, scale: Scale, title: str, borrowed: bool, groups: Collection[str]) -> Any:
        values = np.ma.masked_invalid(matrix)
        image = ax.imshow(
            values, scale.cmap, scale.norm, interpolation="nearest" if self.count <= 200 else "antialiased"
        )
        side, font = self.side, self.font
        if borrowed:
            side = min(ax.get_window_extent().size) / ax.figure.dpi * 0.8
            font = min(font, 72 * side / self.count / 1.25)
        names = self.names if font >= 3 else []
        ax.set_xticks(range(len(names)), names, rotation=90, fontsize=font)
        ax.set_yticks(range(len(names)), names, fontsize=font)
        ax.tick_params(length=0)
        ax.grid(False)
        label = "gene" if names else f"{self.count} genes"
        ax.set_xlabel(label, fontsize="small")
        ax.set_ylabel(label, fontsize="small")
        ax.set_title(wrapped(title, side, groups), fontsize="medium")
        return image


def mark_modules(ax: Axes, number: Array, foreign: Collection[str]) -> None:
    """A bar beside the rows, in the modules' colours, and a name for each longer run."""
    colours = module_colours([module_name(each) for each in set(number.tolist())])
    width = 0.025 * len(number) + 0.1
    for begin, end in pairwise(np.flatnonzero(np.diff(number, prepend=-1, append=-1))):
        if number[begin]:
            name = module_name(number[begin])
            corner = len(number) - 0.5 + 0.3 * width, begin - 0.5
            ax.add_patch(Rectangle(corner, width, float(end - begin), color=colours[name], lw=0, clip_on=False))
            if end - begin >= max(len(number) / 25, 1):
                label = name + FOREIGN * (name in foreign)
                ax.text(corner[0] + 1.4 * width, (begin + end - 1) / 2, label, va="center", fontsize="x-small")


def mark_unscored(
    panels: Panels, matrices: list[Array], label: str = "not scored", colour: str = GREY, others: Collection[Any] = ()
) -> None:
    """In one legend with the `others`."""
    if handles := [*others, *[Patch(color=colour, label=label)] * any(np.isnan(each).any() for each in matrices)]:
        panels.legend(handles)
