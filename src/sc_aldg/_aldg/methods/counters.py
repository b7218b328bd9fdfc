"""The kernels that count cells in windows, and what each costs.

The constants are nanoseconds on one core, fitted by `benchmarks/crossover.py`. They steer speed only: kernels that
can do the same tile give the same counts.
"""

from abc import ABC, abstractmethod

import numpy as np

from ..._kernels.aldg.adaptive import adaptive_pass
from ..._kernels.aldg.bitset import bitset_pass
from ..._kernels.aldg.expressed import expressed_pass
from ..._kernels.aldg.grid import grid_pass
from ..._kernels.aldg.request import COUNT, NO_SINKS, Request, Sinks
from ..._kernels.aldg.sliced import MOST_CELLS, WIDTH, sliced_pass
from ..._kernels.aldg.sweep import sweep_pass
from ..._kernels.entries import Entries
from ..._kernels.simd import cpu_has
from ..._run.tile import Kernel, Load
from ..._typing import Array

_CACHE_BYTES = 2_400_000
_SLICED_ROW, _SLICED_CELL, _SLICED_TABLE = 80, 0.5, 9
_HELD_SHUFFLES = 5


class Counter(Kernel, ABC):
    @abstractmethod
    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        """Fill `out`, shuffles x pairs."""

    @abstractmethod
    def seconds(self, load: Load) -> float:
        """One pass over a block."""


class Bitset(Counter):
    name = "bitset"
    holds_every_cell = True
    band = 4  # genes whose windows stay in the first-level cache while their partners stream past

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        bitset_pass(genes, request, sinks, out)

    def widest(self, n_cells: int, n_strata: int) -> int:
        """As many genes as keep their windows in the second-level cache."""
        return min(max(_CACHE_BYTES // (2 * n_cells + 128 * n_strata) // 2, 64), 360)

    def seconds(self, load: Load) -> float:
        n, strata = load.n_cells, load.n_strata
        slowdown = 1 if cpu_has("avx512vpopcntdq") else 2.5 if cpu_has("avx2") or cpu_has("neon") else 8
        side = self.widest(n, strata)
        row_tiles = -(-load.rows // side)
        column_tiles = -(-load.columns // side)
        slots = max(load.pairs + 1.5 * load.columns * row_tiles, 4 * load.columns)  # pairs go in fours
        counting = slots * n * slowdown * (0.35 + 0.0009 * n * (1 + 0.4 * (n > 5000)) + 0.05 * (strata - 1))
        builds = load.rows * column_tiles + load.columns * row_tiles
        return 1e-9 * (counting + builds * n * (5 + slowdown * (0.009 * n + 0.3 * strata)))


class Sliced(Counter):
    """For plain aLDG with one stratum. What it cannot do, it leaves to the bitsets."""

    name = "sliced"
    beats_bitsets = not cpu_has("avx512vpopcntdq")  # with a vector popcount it wins on some CPUs and loses on others
    holds_every_cell = True

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        if request.focus >= 0 or any(len(sink) for sink in sinks):
            bitset_pass(genes, request, sinks, out)
            return
        seconds, column = np.unique(request.second, return_inverse=True)
        for begin in range(0, len(seconds), WIDTH):
            pairs = np.flatnonzero(column // WIDTH == begin // WIDTH)
            firsts, row = np.unique(request.first[pairs], return_inverse=True)
            pair_of = np.full((len(firsts), WIDTH), -1)
            pair_of[row, column[pairs] - begin] = pairs
            sliced_pass(genes, request, firsts, seconds[begin : begin + WIDTH], pair_of, out)

    def widest(self, n_cells: int, n_strata: int) -> int:
        return 2 * WIDTH

    def suits(self, load: Load) -> bool:
        return load.n_strata == 1 and load.n_cells <= MOST_CELLS and self.beats_bitsets

    def seconds(self, load: Load) -> float:
        n = load.n_cells
        # A window holds a share of the non-zero cells, and a zero's window all but those
        density = load.pair_entries / max(2 * load.pairs * n, 1)
        added = n * density * (1 - density + 0.7 * n ** (-1 / 6) * density)
        by_cell = load.rows * (_SLICED_ROW + _SLICED_CELL * added) + _SLICED_TABLE * n
        return 1e-9 * n * (-(-load.columns // WIDTH) * by_cell + 40 * (load.rows + load.columns))


class Sweep(Counter):
    name = "sweep"

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        sweep_pass(genes, request, sinks, out)

    def seconds(self, load: Load) -> float:
        by_pair = 250 * load.pairs + (5.5 + (load.n_strata > 1)) * load.pair_entries
        by_gene = 2.5 * (load.rows + load.columns) * load.n_cells + (3 + load.n_strata) * load.gene_entries
        return 1e-9 * (by_pair + _per_shared_cell(load) * load.shared_entries + by_gene)


class Grid(Counter):
    """For plain aLDG, where no cell's own result is wanted."""

    name = "grid"
    fewest_cells = 3000  # with fewer it gains too little on the sweep to be worth compiling

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        spacing = self.spacing(int(request.bounds[-1]))
        step = _HELD_SHUFFLES if request.reduction == COUNT else len(out)  # only tiny groups' thresholds take more
        for begin in range(0, len(out), step):
            some = slice(begin, begin + step)
            grid_pass(genes, request._replace(shuffles=request.shuffles[some]), spacing, out[some])

    def spacing(self, n_cells: int) -> int:
        """Entries between lines. The bounds on a gap are then about one standard error apart."""
        return max(round(0.45 * n_cells**0.5), 2)

    def suits(self, load: Load) -> bool:
        return not load.by_cell and load.n_cells >= self.fewest_cells

    def entry_bytes(self, n_cells: int, n_strata: int) -> float:
        return 30 + 4 * _HELD_SHUFFLES + 4 * n_strata / self.spacing(n_cells)

    def seconds(self, load: Load) -> float:
        per_shared = 14 + 14 * (load.shared_per_pair > 16384) + (load.n_strata > 1) * (28 + 0.07 * load.n_strata)
        by_pair = 600 * load.pairs + 5 * load.pair_entries + per_shared * load.shared_entries
        return 1e-9 * (by_pair + 2.5 * (load.rows + load.columns) * load.n_cells + 5 * load.gene_entries)


class Adaptive(Sweep):
    """locCSN's windows, which depend on the pair."""

    name = "adaptive"

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        adaptive_pass(genes, request, sinks, out)

    def seconds(self, load: Load) -> float:
        return super().seconds(load) + 1e-9 * 100 * load.shared_entries


class Expressed(Counter):
    """Among the cells that express both genes, so that each pair has its own cells and bandwidths."""

    name = "expressed"

    def __init__(self, bandwidth: float, passes: int = 1) -> None:
        self.bandwidth = float(bandwidth)
        self.passes = passes  # that share one gathering of a pair's cells

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        expressed_pass(genes, request, sinks, out, self.bandwidth, np.zeros((len(request.level), 2)))

    def extent(self, genes: Entries, request: Request) -> tuple[Array, Array]:
        """Each pair's number of cells and h_x * h_y."""
        extent = np.zeros((len(request.level), 2))
        no_pass = request._replace(shuffles=request.shuffles[:0], reduction=COUNT)
        expressed_pass(genes, no_pass, NO_SINKS, np.zeros((0, len(extent))), self.bandwidth, extent)
        return extent[:, 0], extent[:, 1]

    def seconds(self, load: Load) -> float:
        gathering = (load.pair_entries + 80 * load.shared_entries) / self.passes
        return 1e-9 * (gathering + (_per_shared_cell(load) + 4) * load.shared_entries)


def _per_shared_cell(load: Load) -> float:
    shared = load.shared_per_pair
    return 16 + 12 * (shared > 1024) + 28 * (shared > 16384) + 0.8 * (load.n_strata - 1)


BITSET, SLICED, SWEEP, GRID, ADAPTIVE = Bitset(), Sliced(), Sweep(), Grid(), Adaptive()
