"""The colours of shapes, modules and categories, which are the same in every plot."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.colors import to_rgba_array

from .._anndata.select.cells import obs_column
from .._modules.module import module_name

# Okabe and Ito's palette, which colour-blind readers can tell apart
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PALETTE = (BLUE, ORANGE, GREEN, "#CC79A7", "#56B4E9", RED, "#F0E442", "#000000")

GREY = "#BBBBBB"
LIGHT_GREY = "#E4E4E4"  # for grid lines, and for the blanks of a matrix that has many

_COLOUR_DISTANCES = (0.35, 0.25, 0.15, 0.05)  # in RGB; the first modules get the colours that are furthest apart

SHAPE_COLOURS = {"rising": RED, "falling": BLUE, "non-monotone": GREEN}


def category_colours(adata: AnnData, column: str, labels: list[str]) -> dict[str, Any]:
    """Return a colour for each label of a column of `obs`: the one that scanpy keeps in `uns`, or else a default."""
    values = obs_column(adata, column)
    stored_colours = adata.uns.get(f"{column}_colors", ())
    if values.dtype == "category" and len(stored_colours) >= len(values.cat.categories):
        return dict(zip(map(str, values.cat.categories), stored_colours, strict=False))
    return dict(zip(labels, _default_colours(len(labels)), strict=True))


def module_colours(modules: Iterable[str]) -> dict[str, Any]:
    """Return the colour of each named module. It depends only on the module's number, and unassigned genes are grey."""
    palette = _module_palette()
    colours = {}
    for module in modules:
        if module == module_name(0):
            colours[module] = GREY
        else:
            number = int(module.removeprefix("M"))
            colours[module] = palette[(number - 1) % len(palette)]
    return colours


@cache
def _module_palette() -> list[Any]:
    """Return our palette without its black, and then those of scanpy's colours that are like no earlier one."""
    palette = list(PALETTE[:-1])
    candidates = [*_default_colours(20), *_default_colours(102)]
    for least_distance in _COLOUR_DISTANCES:
        for colour in candidates:
            taken = to_rgba_array([*palette, GREY, "white"])
            if np.linalg.norm(taken - to_rgba_array(colour), axis=1).min() > least_distance:
                palette.append(colour)
    return palette


def _default_colours(n_colours: int) -> list[Any]:
    """Return colours from the smallest palette that has enough. Beyond the largest palette, they repeat."""
    import scanpy as sc

    # From scanpy 1.13 they are in `sc.pl.legacy`, since the preset of scanpy 2 replaces the rest of `sc.pl`
    palettes = getattr(sc.pl, "legacy", sc.pl).palettes
    for palette in (PALETTE, palettes.default_20, palettes.default_102):
        if len(palette) >= n_colours:
            break
    return [palette[index % len(palette)] for index in range(n_colours)]
