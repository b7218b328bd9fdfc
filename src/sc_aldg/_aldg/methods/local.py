"""The base of the methods that test each cell's window, and score a pair by the share of cells that pass."""

from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ..._kernels.aldg.request import COUNT, NO_SINKS, Request, Sinks
from ..._kernels.aldg.windows import bandwidth_windows
from ..._kernels.entries import Entries
from ..._messages import check_number
from ..._run.method import Method
from ..._run.runner import checkpoint
from ..._run.tile import UNSHUFFLED, Kernel, Load, Tile
from ..._typing import Array
from .counters import BITSET, SWEEP, Counter, Expressed


@dataclass(frozen=True, kw_only=True)
class LocalMethod(Method):
    adjustable = True
    counts_cells = True
    hypergeometric: ClassVar[bool]  # a cell's excess is divided by that variance rather than by its expectation
    cell_label: ClassVar[str]  # of the value that each cell gets

    bandwidth: float = 1.0
    min_expression: float | None = None

    def __post_init__(self) -> None:
        check_number("bandwidth", self.bandwidth, 0, above=True)
        if self.min_expression is not None:
            check_number("min_expression", self.min_expression, 0)

    @property
    def reads_values(self) -> bool:
        return self.min_expression is not None

    @property
    def follows_sd(self) -> bool:
        return True

    def counted(self, values: sparse.csc_matrix) -> sparse.csc_matrix:
        if self.min_expression is None:
            return values
        values = values.copy()
        values.data[values.data.astype(np.float64) <= self.min_expression] = 0
        values.eliminate_zeros()
        return values

    def fill_windows(self, genes: Entries, n_cells: int, widths: Array) -> None:
        bandwidth_windows(genes, n_cells, float(self.bandwidth), widths)

    def counters(self, passes: int = 1) -> list[Counter]:
        """The kernels that can do the work. The last one can also report each cell's value."""
        return [BITSET, SWEEP] if self.min_expression is None else [Expressed(self.bandwidth, passes)]

    def pass_seconds(self, load: Load) -> dict[Kernel, float]:
        return {counter: counter.seconds(load) for counter in self.counters(self.score_passes(load))}

    def scores(self, tile: Tile, level: Array, shuffles: Array) -> Array:
        return self.count(tile, level, shuffles) / tile.genes.n_cells

    def count(
        self,
        tile: Tile,
        level: Array,
        shuffles: Array = UNSHUFFLED,
        *,
        sinks: Sinks = NO_SINKS,
        focus: int = -1,
        reduction: int = COUNT,
        expressed: bool = False,
    ) -> Array:
        """Shuffles x pairs: the cells above each pair's level, or another reduction of the cells' values."""
        checkpoint()
        request = self._request(tile, level)._replace(shuffles=shuffles, reduction=reduction, focus=int(focus))
        out = np.zeros((len(shuffles), len(level)))
        cast(Counter, tile.kernel).run(self.windows(tile, sinks, expressed), request, sinks, out)
        return out

    def windows(self, tile: Tile, sinks: Sinks, expressed: bool) -> Entries:
        """With `expressed`, the zeros' window is empty, so a cell gets no edge to a gene that it does not express."""
        entries = tile.genes.entries
        if not expressed or self.min_expression is not None:
            return entries
        high = entries.high.copy()
        high[entries.start[:-1]] = 0
        return entries._replace(high=high)

    def extent(self, tile: Tile) -> tuple[Array, Array]:
        """Each pair's number of cells, and h_x * h_y on the scale of the tile's values."""
        if isinstance(tile.kernel, Expressed):
            return tile.kernel.extent(tile.genes.entries, self._request(tile, np.zeros(len(tile.first))))
        widths = tile.genes.widths
        return np.full(len(tile.first), float(tile.genes.n_cells)), widths[tile.first] * widths[tile.second]

    def one_in_n_level(self, tile: Tile) -> Array:
        """The normal quantile that one of a pair's cells would pass by chance."""
        if self.min_expression is None:
            return np.full(len(tile.first), -ndtri(1 / max(tile.genes.n_cells, 2)))
        return np.asarray(-ndtri(1 / np.maximum(self.extent(tile)[0], 2)))

    def cell_scale(self, tile: Tile) -> float:
        """What divides the kernel's value of a cell to give the reported one, in a tile of one pair."""
        return 1.0

    def reported_threshold(self, level: float, scale: float) -> float:
        return level / scale if scale else np.nan

    def _request(self, tile: Tile, level: Array) -> Request:
        genes = tile.genes
        return Request(
            genes.bounds, genes.runs, tile.first, tile.second, level, UNSHUFFLED, COUNT, self.hypergeometric, -1
        )
