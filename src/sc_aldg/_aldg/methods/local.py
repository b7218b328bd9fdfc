"""The base class of aLDG and avgCSN, which test each cell and score a pair by the share of cells that pass.

Cell i has a window on gene x, which holds the a_i cells whose value of x is close to its own, and a window on gene y,
which holds b_i cells. If the genes were independent, E_i = a_i * b_i / n of the n cells would be in both windows; with
strata, E_i is the sum of that over the strata. The cell's statistic is the excess of the actual number c_i over E_i,
standardised. The cell has an edge between the two genes if its statistic exceeds the pair's threshold.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ..._kernels.aldg.request import COUNT, NO_SINKS, Request, Sinks
from ..._kernels.aldg.windows import bandwidth_windows
from ..._kernels.entries import Entries
from ..._messages import check_number
from ..._run.method import Method
from ..._run.runner import checkpoint
from ..._run.tile import UNSHUFFLED, Algorithm, Load, Tile
from ..._typing import Array
from .counters import BITSET, SWEEP, Counter, Expressed

_ALL_CELLS = -1  # in place of the number of the one cell that a kernel is to count


class PairExtent(NamedTuple):
    """For each pair of a tile, the n and the h_x * h_y of the paper's formulas."""

    n_cells: Array  # all the cells of the group, or with `min_expression` those that express both genes
    window_area: Array  # the product of the two half-widths, on the scale of the tile's values


@dataclass(frozen=True, kw_only=True)
class LocalMethod(Method):
    """A method that gives each cell a statistic and an edge. A subclass says how the thresholds are set."""

    adjustable = True
    counts_cells = True
    hypergeometric: ClassVar[bool]  # c - E is divided by its hypergeometric standard deviation, and not by sqrt(E)
    cell_label: ClassVar[str]  # what figures call the value that each cell gets

    bandwidth: float = 1.0  # a window's half-width is h = bandwidth * sd * n^(-1/6)
    min_expression: float | None = None  # if set, a pair uses only the cells where both its genes exceed this

    def __post_init__(self) -> None:
        """Check the settings."""
        check_number("bandwidth", self.bandwidth, 0, above=True)
        if self.min_expression is not None:
            check_number("min_expression", self.min_expression, 0)

    # Preparing the genes

    @property
    def reads_values(self) -> bool:
        """Whether scoring reads the values, as it does with `min_expression`, where each pair has its own windows."""
        return self.min_expression is not None

    @property
    def follows_sd(self) -> bool:
        """True, since a window's half-width is a multiple of the gene's standard deviation."""
        return True

    def drop_ignored_values(self, values: sparse.csc_matrix) -> sparse.csc_matrix:
        """Return the values (cells x genes), with those that do not exceed `min_expression` set to 0."""
        if self.min_expression is None:
            return values
        values = values.copy()
        # Compared in float64, since beside float32 values the limit would be rounded
        is_too_low = values.data.astype(np.float64) <= self.min_expression
        values.data[is_too_low] = 0
        values.eliminate_zeros()
        return values

    def fill_windows(self, entries: Entries, n_cells: int, half_widths: Array) -> None:
        """Fill in each gene's half-width h, and each entry's window: the entries within h of its value."""
        bandwidth_windows(entries, n_cells, float(self.bandwidth), half_widths)

    # Choosing an algorithm

    def counters(self, passes: int = 1) -> list[Counter]:
        """Return the algorithms that can count for these settings. The last one can also report each cell's statistic.

        `passes` is how many passes a tile will get, and matters only for estimates of time.
        """
        if self.min_expression is not None:
            return [Expressed(self.bandwidth, passes)]
        return [BITSET, SWEEP]

    def pass_seconds(self, load: Load) -> dict[Algorithm, float]:
        """Return each algorithm that can score these pairs, with the seconds that it takes for one pass on one core."""
        counters = self.counters(self.score_passes(load))
        return {counter: counter.seconds(load) for counter in counters}

    # Scoring a tile

    def scores(self, tile: Tile, thresholds: Array, shuffles: Array, /) -> Array:
        """Return the share of all the group's cells that exceed each pair's threshold, as shuffles x pairs."""
        n_cells_with_edge = self.run_kernel(tile, thresholds, shuffles)
        return n_cells_with_edge / tile.genes.n_cells

    def run_kernel(
        self,
        tile: Tile,
        thresholds: Array,
        shuffles: Array = UNSHUFFLED,
        *,
        sinks: Sinks = NO_SINKS,
        only_cell: int = _ALL_CELLS,
        reduction: int = COUNT,
        expressed: bool = False,
    ) -> Array:
        """Compute each cell's statistic for every pair of a tile, and return a summary of them as shuffles x pairs.

        Parameters
        ----------
        thresholds
            Each pair's threshold on the statistic.
        shuffles
            The numbers of the shuffles to go through. Number 0 is the data as it stands.
        sinks
            Arrays that the kernel fills with results for each cell.
        only_cell
            Count this cell alone, given by its number in the tile.
        reduction
            The summary: COUNT, the number of cells above the threshold; or MAXIMUM or KNEE, which set thresholds.
        expressed
            Give a cell no edge to a gene that it does not express.
        """
        checkpoint()
        request = self._request(tile, thresholds)._replace(
            shuffles=shuffles, reduction=reduction, only_cell=int(only_cell)
        )
        entries = self.entries_to_count(tile, sinks, expressed)
        summaries = np.zeros((len(shuffles), tile.n_pairs))
        counter = cast(Counter, tile.algorithm)
        counter.run(entries, request, sinks, summaries)
        return summaries

    def entries_to_count(self, tile: Tile, sinks: Sinks, expressed: bool) -> Entries:
        """Return the tile's entries for the kernel: with `expressed`, with an empty window for each gene's zeros.

        A cell with an empty window can have no edge. The zeros still count in the windows of other cells.
        """
        entries = tile.genes.entries
        if not expressed:
            return entries
        if self.min_expression is not None:  # its kernel leaves out the zeros anyway
            return entries
        zeros_entries = entries.start[:-1]  # each gene's first entry, since `expressed` allows no negative values
        window_ends = entries.high.copy()
        window_ends[zeros_entries] = 0
        return entries._replace(high=window_ends)

    def pair_extent(self, tile: Tile) -> PairExtent:
        """Return the number of cells that each pair of a tile uses, and the product of its two half-widths."""
        if isinstance(tile.algorithm, Expressed):
            request = self._request(tile, np.zeros(tile.n_pairs))
            n_cells, window_area = tile.algorithm.extent(tile.genes.entries, request)
        else:
            half_widths = tile.genes.half_widths
            n_cells = np.full(tile.n_pairs, float(tile.genes.n_cells))
            window_area = half_widths[tile.first] * half_widths[tile.second]
        return PairExtent(n_cells, window_area)

    def one_in_n_quantiles(self, tile: Tile) -> Array:
        """Return for each pair z = Phi^-1(1 - 1/n), the normal quantile that one of its n cells exceeds by chance."""
        # With fewer than 2 cells the quantile would not be finite
        if self.min_expression is None:
            n_cells = max(tile.genes.n_cells, 2)
            return np.full(tile.n_pairs, -ndtri(1 / n_cells))
        cells_per_pair = np.maximum(self.pair_extent(tile).n_cells, 2)
        return np.asarray(-ndtri(1 / cells_per_pair))

    def _request(self, tile: Tile, thresholds: Array) -> Request:
        """Return the request that has a kernel count all the cells above each pair's threshold, with no shuffle."""
        return Request(
            bounds=tile.genes.bounds,
            shuffle_bounds=tile.genes.shuffle_bounds,
            first=tile.first,
            second=tile.second,
            thresholds=thresholds,
            shuffles=UNSHUFFLED,
            reduction=COUNT,
            hypergeometric=self.hypergeometric,
            only_cell=_ALL_CELLS,
        )

    # Reporting one pair to the user

    def cell_scale(self, tile: Tile) -> float:
        """Return what divides the kernel's statistic of a cell to give the value that users see, for one pair."""
        return 1.0

    def reported_threshold(self, threshold: float, scale: float) -> float:
        """Return a pair's threshold on the scale that users see, given its `cell_scale`. It is NaN if that is 0."""
        if scale == 0:
            return np.nan
        return threshold / scale
