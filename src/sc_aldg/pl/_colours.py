from typing import Any

from anndata import AnnData

from .._anndata.select.cells import obs_column
from .._modules.module import module_name

# Okabe and Ito's colour-blind-safe set
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#000000")

BLUE, RED, GREY = PALETTE[0], PALETTE[5], "#BBBBBB"

FAINT = "#E4E4E4"  # where much is left blank


def default_colours(count: int) -> list[Any]:
    import scanpy as sc

    palettes = PALETTE, sc.pl.palettes.default_20, sc.pl.palettes.default_102
    palette = next((each for each in palettes if len(each) >= count), palettes[-1])
    return [palette[index % len(palette)] for index in range(count)]


def category_colours(adata: AnnData, column: str, labels: list[str]) -> dict[str, Any]:
    """The colours that scanpy keeps in `uns`, if it has any."""
    values, stored = obs_column(adata, column), adata.uns.get(f"{column}_colors", ())
    if values.dtype == "category" and len(stored) >= len(values.cat.categories):
        return dict(zip(map(str, values.cat.categories), stored, strict=False))
    return dict(zip(labels, default_colours(len(labels)), strict=True))


SHAPE_COLOURS = {"rising": "#D55E00", "falling": "#0072B2", "non-monotone": "#009E73"}


def module_colours(names: list[str]) -> dict[str | None, Any]:
    """A module has the same colour in every plot."""
    numbers = {name: int(name[1:]) for name in names if name != module_name(0)}
    palette = [*PALETTE[:7], *default_colours(20)[3:], *default_colours(102)[5:]]
    return {name: palette[(number - 1) % len(palette)] for name, number in numbers.items()}
