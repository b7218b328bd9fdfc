"""avgCSN: the share of cells that have an edge in their cell-specific network.

With a, b, c and n as in `local.py`, a cell's statistic is

    S = sqrt(n - 1) * (n * c - a * b) / sqrt(a * b * (n - a) * (n - b))

and with strata it takes the Mantel-Haenszel form. The cell has an edge if S exceeds the normal quantile at 1 - alpha.
There are three kinds of window on a gene x:

- "bandwidth": aLDG's, the cell's value of x +- h.
- "quantile" (Dai et al. 2019): 5% of the expressing cells on either side of the cell, in the order of x.
- "adaptive" (locCSN, Wang et al. 2021): x +- the standard deviation of x among the cells in y's quantile window.
"""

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
_BANDWIDTH_SETTINGS = ("bandwidth", "min_expression")  # these have a meaning only with window="bandwidth"


@dataclass(frozen=True, kw_only=True)
class AvgCsn(LocalMethod):
    """The average of the cell-specific networks of a group's cells."""

    name = "avgcsn"
    label = "avgCSN"
    cell_label = "local statistic S"
    hypergeometric = True

    window: str = "bandwidth"  # one of `WINDOWS`
    alpha: float | str = 0.01  # the significance level of each cell's test, or "1/n" for one over the number of cells

    def __post_init__(self) -> None:
        """Check the settings."""
        super().__post_init__()
        check_choice("window", self.window, WINDOWS)
        if self.alpha != "1/n":
            check_number("alpha", self.alpha, 0, 0.5, above=True)
        if self.window == "bandwidth":
            return
        for setting in _BANDWIDTH_SETTINGS:
            default = getattr(LocalMethod, setting)
            if getattr(self, setting) != default:
                raise ValueError(
                    f"`{setting}` has no meaning for method={self.name!r} with window={self.window!r}. Leave it out."
                )

    @property
    def reads_values(self) -> bool:
        """Whether scoring reads the values. It does for adaptive windows, which are made anew for each pair."""
        return self.window == "adaptive" or super().reads_values

    @property
    def follows_sd(self) -> bool:
        """Whether a gene's windows widen with its standard deviation over all cells, as only aLDG's do."""
        return self.window == "bandwidth"

    @property
    def setting_refusing_negatives(self) -> str | None:
        """The `window` setting, worded for a message, if it takes 0 to be the lowest value. Otherwise None."""
        if self.window == "bandwidth":
            return None
        return f"window={self.window!r}"

    def fill_windows(self, entries: Entries, n_cells: int, half_widths: Array) -> None:
        """Fill in each entry's window. For adaptive windows, these are the quantile windows that they start from."""
        if self.window == "bandwidth":
            super().fill_windows(entries, n_cells, half_widths)
            return
        # locCSN takes 5% of all the cells on either side, and Dai et al. 5% of the expressing cells
        of_all_cells = self.window == "adaptive"
        quantile_windows(entries, n_cells, of_all_cells)

    def counters(self, passes: int = 1) -> list[Counter]:
        """Return the algorithms that can count for these settings. The last one can also report each cell's S."""
        if self.window == "adaptive":
            return [ADAPTIVE]
        return super().counters(passes)

    def pair_thresholds(self, tile: Tile) -> Array:
        """Return the threshold on S of each pair in the tile: the normal quantile at 1 - alpha."""
        if self.alpha == "1/n":
            return self.one_in_n_quantiles(tile)
        return np.full(tile.n_pairs, -ndtri(self.alpha))

    def entries_to_count(self, tile: Tile, sinks: Sinks, expressed: bool) -> Entries:
        """Return the tile's entries for the kernel, as `LocalMethod` does.

        `expressed` (no edge to a gene that the cell does not express) is heeded only with window="bandwidth". The
        other kinds of window have their own rule.
        """
        if self.window == "quantile":
            # Dai et al. give an edge only where both genes are expressed, but they report S for every cell
            reports_statistics = len(sinks.scores) > 0
            expressed = not reports_statistics
        elif self.window == "adaptive":
            expressed = False  # its kernel leaves out the zeros by itself
        return super().entries_to_count(tile, sinks, expressed)
