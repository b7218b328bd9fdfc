"""The share of cells that have an edge in their cell-specific network."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..._kernels.aldg.request import Sinks
from ..._kernels.aldg.windows import quantile_windows
from ..._kernels.entries import Entries
from ..._messages import check_choice, check_number
from ..._run.tile import Tile
from ..._typing import Array
from .counters import ADAPTIVE, Counter
from .local import LocalMethod

WINDOWS = ("bandwidth", "quantile", "adaptive")


@dataclass(frozen=True, kw_only=True)
class AvgCsn(LocalMethod):
    name = "avgcsn"
    label = "avgCSN"
    cell_label = "local statistic S"
    hypergeometric = True

    window: str = "bandwidth"
    alpha: float | str = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("window", self.window, WINDOWS)
        if self.alpha != "1/n":
            check_number("alpha", self.alpha, 0, 0.5, above=True)
        for setting in ("bandwidth", "min_expression"):
            if self.window != "bandwidth" and getattr(self, setting) != getattr(LocalMethod, setting):
                raise ValueError(
                    f"`{setting}` has no meaning for method={self.name!r} with window={self.window!r}. Leave it out."
                )

    @property
    def reads_values(self) -> bool:
        return self.window == "adaptive" or super().reads_values

    @property
    def follows_sd(self) -> bool:
        return self.window == "bandwidth"

    @property
    def cannot_take_negatives(self) -> str | None:
        return None if self.window == "bandwidth" else f"window={self.window!r}"

    def fill_windows(self, genes: Entries, n_cells: int, widths: Array) -> None:
        if self.window == "bandwidth":
            super().fill_windows(genes, n_cells, widths)
        else:
            quantile_windows(genes, n_cells, self.window == "adaptive")

    def counters(self, passes: int = 1) -> list[Counter]:
        return [ADAPTIVE] if self.window == "adaptive" else super().counters(passes)

    def levels(self, tile: Tile) -> Array:
        """Each pair's limit on S."""
        return self.one_in_n_level(tile) if self.alpha == "1/n" else np.full(len(tile.first), -ndtri(self.alpha))

    def windows(self, tile: Tile, sinks: Sinks, expressed: bool) -> Entries:
        # Dai's rule asks for both genes, but reports S for every cell. locCSN's kernel sees to the zeros itself.
        if self.window != "bandwidth":
            expressed = self.window == "quantile" and not len(sinks.scores)
        return super().windows(tile, sinks, expressed)
