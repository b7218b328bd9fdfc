"""Draw genes x genes matrices, for the heatmap and the difference plot."""

from collections.abc import Collection
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from matplotlib.image import AxesImage

from .._typing import Array
from ._figure import panel_side
from ._text import POINTS_PER_INCH, as_label, font_points, widest_text, wrap_label

_MOST_NAMED_GENES = 60
_MOST_GENES_IN_LARGER_FONT = 20
_MOST_UNSMOOTHED_GENES = 200  # with more, an entry is about a pixel wide, and unsmoothed rows would drop out
_SMALLEST_FONT = 3  # points

# In a plot of many entries the few largest would wash out the rest, so its colours end at a quantile
_MOST_UNCLIPPED_ENTRIES = 5000
_CLIPPING_QUANTILE = 0.998


class ColourScale(NamedTuple):
    """The colours that several matrices share."""

    cmap: Colormap
    norm: Normalize
    extend: str  # the ends of the colour bar beyond which there may be entries, as matplotlib names them


def fit_colour_scale(
    matrices: list[Array], *, signed: bool, blank_colour: str, cmap: Any = None, vmax: float | None = None
) -> ColourScale:
    """Return one colour scale for the matrices: centred on 0 if `signed`, else from 0. NaN gets `blank_colour`."""
    magnitudes = np.abs(np.concatenate([matrix[np.isfinite(matrix)] for matrix in matrices]))
    largest = float(magnitudes.max(initial=0))
    if vmax is None:
        vmax = largest
        if len(magnitudes) > _MOST_UNCLIPPED_ENTRIES:
            vmax = float(np.quantile(magnitudes, _CLIPPING_QUANTILE))
        vmax = vmax or largest or 1.0  # a scale cannot end at 0

    if signed:
        default_cmap = "RdBu_r"
        norm = Normalize(-vmax, vmax)
        clipped_ends = "both"
    else:
        default_cmap = "viridis"
        norm = Normalize(0, vmax)
        clipped_ends = "max"
    colours = mpl.colormaps.get_cmap(cmap or default_cmap).with_extremes(bad=blank_colour)
    return ColourScale(colours, norm, extend=clipped_ends if largest > vmax else "neither")


def has_blanks(matrices: list[Array]) -> bool:
    """Return whether any of the matrices has a NaN, whose colour the legend must then explain."""
    return any(np.isnan(matrix).any() for matrix in matrices)


class MatrixLayout:
    """The size and the tick labels of the panels of one set of genes.

    `side` is that of the matrix itself, and `width` and `height` include its labels and title. All are in inches, and
    leave room for every gene's name if there are few enough to name.
    """

    def __init__(self, gene_names: Array) -> None:
        """Work out the layout for these genes, in the order in which they are drawn."""
        self.n_genes = len(gene_names)
        self.font_size = font_points("small" if self.n_genes <= _MOST_GENES_IN_LARGER_FONT else "x-small")
        if self.n_genes <= _MOST_NAMED_GENES:
            self.tick_labels = [as_label(name, among=gene_names) for name in gene_names]
            height_of_names = 1.3 * self.font_size * self.n_genes / POINTS_PER_INCH
            self.side = max(panel_side(), height_of_names)
        else:
            self.tick_labels = []
            self.side = panel_side() * 1.3

        axis_label_height = font_points("medium") / 45  # 1.6 times the font's size, in inches
        margin = widest_text(self.tick_labels, self.font_size) + 0.25 + axis_label_height
        title_height = 6 * font_points("medium") / POINTS_PER_INCH
        self.width = self.side + margin
        self.height = self.side + margin + title_height

    def draw(
        self, ax: Axes, matrix: Array, scale: ColourScale, title: str, *, among: Collection[str], in_user_axes: bool
    ) -> AxesImage:
        """Draw one matrix with its labels, and return its image.

        `among` holds the names from which a shortened title must still differ. In the user's own axes, the genes'
        names shrink to fit, and are left out if they would be too small to read.
        """
        interpolation = "nearest" if self.n_genes <= _MOST_UNSMOOTHED_GENES else "antialiased"
        image = ax.imshow(np.ma.masked_invalid(matrix), scale.cmap, scale.norm, interpolation=interpolation)

        side = self.side
        font_size = self.font_size
        if in_user_axes:
            side = min(ax.get_window_extent().size) / ax.figure.dpi * 0.8  # the colour bar takes the rest
            row_height = POINTS_PER_INCH * side / self.n_genes
            font_size = min(font_size, row_height / 1.25)
        tick_labels = self.tick_labels if font_size >= _SMALLEST_FONT else []
        ax.set_xticks(range(len(tick_labels)), tick_labels, rotation=90, fontsize=font_size)
        ax.set_yticks(range(len(tick_labels)), tick_labels, fontsize=font_size)
        ax.tick_params(length=0)
        ax.grid(False)

        axis_label = "gene" if tick_labels else f"{self.n_genes} genes"
        ax.set_xlabel(axis_label, fontsize="small")
        ax.set_ylabel(axis_label, fontsize="small")
        ax.set_title(wrap_label(title, side, among), fontsize="medium")
        return image
