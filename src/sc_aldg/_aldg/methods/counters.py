"""The algorithms that count cells in windows, each with an estimate of its time, from which the fastest is chosen.

The numbers in the estimates are nanoseconds on one core, fitted by `benchmarks/crossover.py`. They steer speed only:
algorithms that can do the same tile give the same counts.

- A cell's *joint count* is the number of cells in both its windows: c in `local.py`.
- A *shared cell* of a pair is one in which neither gene is 0.
- The *reduction* is the one number that sums up a pair's cells, such as the COUNT of those above the threshold.
- The *sinks* are arrays that a kernel fills with results by cell. An empty one is not wanted.

Each algorithm's kernel is described in the file of its name in `_kernels/aldg/`.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from ..._kernels.aldg.adaptive import adaptive_pass
from ..._kernels.aldg.bitset import bitset_pass
from ..._kernels.aldg.expressed import expressed_pass
from ..._kernels.aldg.grid import grid_pass
from ..._kernels.aldg.plain import WORD_CELLS, plain_pass
from ..._kernels.aldg.request import COUNT, NO_SINKS, Request, Sinks
from ..._kernels.aldg.sliced import MOST_CELLS, N_SLOTS, sliced_pass
from ..._kernels.aldg.sweep import sweep_pass
from ..._kernels.entries import Entries
from ..._kernels.simd import cpu_has
from ..._run.tile import Algorithm, Load
from ..._typing import Array

_NANOSECOND = 1e-9
_CACHE_BYTES = 2_400_000  # what the bitset kernel may keep in the second-level cache
# The range of the bitset algorithm's limit on the genes of one side of a tile
_FEWEST_BITSET_GENES = 64
_MOST_BITSET_GENES = 360
_GRID_SHUFFLES = 5  # the grid kernel holds all its shuffles in memory, so it is given this many at a time


class Counter(Algorithm, ABC):
    """An algorithm that finds each cell's joint count for a tile's pairs, and reduces them to one number a pair."""

    @abstractmethod
    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        """Fill `out`, shuffles x pairs, with the requested reduction, and the sinks with the results by cell."""

    @abstractmethod
    def seconds(self, load: Load) -> float:
        """Return the estimated time on one core for a block of pairs under one shuffle."""


class Bitset(Counter):
    """Counts the overlaps of windows that are stored as bitsets. It suits small groups."""

    name = "bitset"
    kernel = staticmethod(bitset_pass)
    compile_seconds = 9
    holds_every_cell = True
    rows_per_band = 4  # genes whose windows stay in the first-level cache while their partners stream past

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        """Fill `out`, shuffles x pairs, and every sink but `scores`."""
        bitset_pass(genes, request, sinks, out)

    def most_genes_per_side(self, n_cells: int, n_strata: int) -> int:
        """Return the most genes on a side of a tile, so that both sides' windows stay in the second-level cache."""
        # A gene has 16 windows at a time, each with a bit for every cell and a float64 for every stratum
        bytes_per_gene = 2 * n_cells + 128 * n_strata
        genes_per_side = _CACHE_BYTES // bytes_per_gene // 2
        return min(max(genes_per_side, _FEWEST_BITSET_GENES), _MOST_BITSET_GENES)

    def seconds(self, load: Load) -> float:
        """Return the estimated time to build every gene's windows and count every pair's overlaps."""
        n_cells = load.n_cells
        n_strata = load.n_strata
        slowdown = _popcount_slowdown()
        genes_per_side = self.most_genes_per_side(n_cells, n_strata)
        row_tiles = math.ceil(load.n_rows / genes_per_side)
        column_tiles = math.ceil(load.n_columns / genes_per_side)

        # Pairs are counted in fours that share a column, so in each tile a column leaves 1.5 slots empty on average
        n_slots = max(load.n_pairs + 1.5 * load.n_columns * row_tiles, 4 * load.n_columns)
        large_group_penalty = 1.4 if n_cells > 5000 else 1.0
        ns_per_count = 0.35 + 0.0009 * n_cells * large_group_penalty + 0.03 * (n_strata - 1)
        counting_ns = n_slots * n_cells * slowdown * ns_per_count

        # A gene's windows are built again in every tile that it is in
        n_builds = load.n_rows * column_tiles + load.n_columns * row_tiles
        ns_per_window = 5 + slowdown * (0.009 * n_cells + 0.2 * n_strata)
        building_ns = n_builds * n_cells * ns_per_window
        return _NANOSECOND * (counting_ns + building_ns)


class Sliced(Counter):
    """Counts one gene with 256 others at once. It suits full tiles of plain aLDG with one stratum."""

    name = "sliced"
    kernel = staticmethod(sliced_pass)
    compile_seconds = 6
    # Where the CPU counts a vector's bits in one instruction, this kernel wins on some CPU models and loses on others
    beats_bitsets = not cpu_has("avx512vpopcntdq")
    holds_every_cell = True

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        """Fill `out`, shuffles x pairs. A request about single cells is left to the bitset kernel."""
        if _is_about_single_cells(request, sinks):
            bitset_pass(genes, request, sinks, out)
            return

        # The kernel takes up to `N_SLOTS` second genes at a time, each in a slot of its own
        second_genes, column_of_pair = np.unique(request.second, return_inverse=True)
        for begin in range(0, len(second_genes), N_SLOTS):
            end = begin + N_SLOTS
            pairs = np.flatnonzero((column_of_pair >= begin) & (column_of_pair < end))
            first_genes, rows = np.unique(request.first[pairs], return_inverse=True)
            slots = column_of_pair[pairs] - begin
            pair_of = np.full((len(first_genes), N_SLOTS), -1)  # first genes x slots: the pair's column in `out`, or -1
            pair_of[rows, slots] = pairs
            sliced_pass(genes, request, first_genes, second_genes[begin:end], pair_of, out)

    def most_genes_per_side(self, n_cells: int, n_strata: int) -> int:
        """Return the most genes on a side of a tile, which is enough to fill the slots twice."""
        return 2 * N_SLOTS

    def suits(self, load: Load) -> bool:
        """Return whether this algorithm can do a block of pairs, and is worth considering on this CPU."""
        return load.n_strata == 1 and load.n_cells <= MOST_CELLS and self.beats_bitsets

    def seconds(self, load: Load) -> float:
        """Return the estimated time to fill a table for every cell, and add up its rows for every first gene."""
        n_cells = load.n_cells
        nonzero_share = load.pair_entries / max(2 * load.n_pairs * n_cells, 1)
        # A window costs a row of the table for each non-zero cell that is added up. A non-zero cell's window holds
        # `window_share` of those cells. A zero's window is summed by way of the cells outside it, which is all of them.
        window_share = 0.7 * n_cells ** (-1 / 6)
        rows_per_window = n_cells * nonzero_share * (1 - nonzero_share + window_share * nonzero_share)

        adding_ns = load.n_rows * (110 + 0.62 * rows_per_window)
        table_ns = 13 * n_cells
        n_rounds = math.ceil(load.n_columns / N_SLOTS)
        placing_ns = 60 * (load.n_rows + load.n_columns)
        ns_per_cell = n_rounds * (adding_ns + table_ns) + placing_ns
        return _NANOSECOND * n_cells * ns_per_cell


class Plain(Counter):
    """Counts the overlaps of bitsets in the simplest way. It stands in until a faster kernel is worth compiling."""

    name = "plain"
    holds_every_cell = True
    _MOST_CELLS = 2000

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        """Fill `out`, shuffles x pairs. A request about single cells is left to the bitset kernel."""
        if _is_about_single_cells(request, sinks):
            bitset_pass(genes, request, sinks, out)
        else:
            plain_pass(genes, request, out)

    def most_genes_per_side(self, n_cells: int, n_strata: int) -> int:
        """Return the most genes on a side of a tile, so that all their windows and margins take under 50 MB."""
        bytes_per_gene = 8 * n_cells * (math.ceil(n_cells / WORD_CELLS) + n_strata)
        return int(np.clip(25e6 // bytes_per_gene, 1, 200))

    def suits(self, load: Load) -> bool:
        """Return whether this algorithm can do a block of pairs."""
        return not load.by_cell and load.n_cells <= self._MOST_CELLS

    def seconds(self, load: Load) -> float:
        """Return the estimated time to write out every gene's windows and go through every pair's."""
        n_words = math.ceil(load.n_cells / WORD_CELLS)
        ns_per_pair = load.n_cells * (1.2 + 0.5 * n_words + 0.3 * load.n_strata)
        ns_per_gene = 10_000 + load.n_cells * (10 + n_words * (2 + load.n_strata))
        n_genes = load.n_rows + load.n_columns
        seconds = _NANOSECOND * (load.n_pairs * ns_per_pair + n_genes * ns_per_gene)
        return max(seconds, 1.5 * BITSET.seconds(load))  # that kernel is the one to use once it is compiled


class Sweep(Counter):
    """Counts by a sweep over the cells that are not zero. It suits large or sparse groups, and fills every sink."""

    name = "sweep"
    kernel = staticmethod(sweep_pass)
    compile_seconds = 10

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        """Fill `out`, shuffles x pairs, and the sinks."""
        sweep_pass(genes, request, sinks, out)

    def seconds(self, load: Load) -> float:
        """Return the estimated time for the pairs' entries, their shared cells, and preparing each gene."""
        ns_per_entry = 6.5 if load.n_strata > 1 else 5.5
        pairs_ns = 250 * load.n_pairs + ns_per_entry * load.pair_entries
        shared_ns = _sweep_ns_per_shared_cell(load) * load.shared_entries
        genes_ns = _shuffling_ns(load) + (3 + load.n_strata) * load.gene_entries
        return _NANOSECOND * (pairs_ns + shared_ns + genes_ns)


class Grid(Counter):
    """Bounds the counts on a coarse grid. It suits plain aLDG in large groups, when no cell's own result is wanted."""

    name = "grid"
    kernel = staticmethod(grid_pass)
    compile_seconds = 12
    fewest_cells = 1000  # with fewer it gains too little on the others to be worth compiling

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        """Fill `out`, shuffles x pairs, a few shuffles at a time. The sinks are not filled."""
        n_cells = int(request.bounds[-1])
        spacing = self._line_spacing(n_cells)
        # A MAXIMUM builds on its earlier shuffles, so it takes all at once. Only tiny groups have more than five.
        shuffles_per_call = _GRID_SHUFFLES if request.reduction == COUNT else len(out)
        for begin in range(0, len(out), shuffles_per_call):
            in_call = slice(begin, begin + shuffles_per_call)
            grid_pass(genes, request._replace(shuffles=request.shuffles[in_call]), spacing, out[in_call])

    def suits(self, load: Load) -> bool:
        """Return whether this algorithm can do a block of pairs, and has enough cells to be worth considering."""
        return not load.by_cell and load.n_cells >= self.fewest_cells

    def entry_bytes(self, n_cells: int, n_strata: int) -> float:
        """Return the memory that a running tile holds for each entry."""
        shuffled_cell_bytes = 4 * _GRID_SHUFFLES
        line_bytes = 4 * n_strata / self._line_spacing(n_cells)  # a line has an int32 for each stratum
        return 30 + shuffled_cell_bytes + line_bytes

    def seconds(self, load: Load) -> float:
        """Return the estimated time for the pairs' entries, their shared cells, and preparing each gene."""
        ns_per_shared_cell = 18.0 if load.shared_per_pair > 16384 else 14.0
        ns_per_entry = 3.2
        if load.n_strata > 1:
            ns_per_shared_cell += 22 + 0.07 * load.n_strata
            ns_per_entry = 5
        pairs_ns = 600 * load.n_pairs + ns_per_entry * load.pair_entries + ns_per_shared_cell * load.shared_entries
        lines_ns = 5 * load.gene_entries
        return _NANOSECOND * (pairs_ns + _shuffling_ns(load) + lines_ns)

    def _line_spacing(self, n_cells: int) -> int:
        """Return the number of a gene's sorted entries from one line of the grid to the next.

        It is chosen so that the lower and the upper bound on a cell's gap are about one standard error apart.
        """
        return max(round(0.45 * n_cells**0.5), 2)


class Adaptive(Sweep):
    """Counts in locCSN's windows, which depend on the pair."""

    name = "adaptive"
    kernel = staticmethod(adaptive_pass)

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        """Fill `out`, shuffles x pairs, and the sinks."""
        adaptive_pass(genes, request, sinks, out)

    def seconds(self, load: Load) -> float:
        """Return the estimated time of a sweep, plus that of adapting the windows of each shared cell."""
        adapting_seconds = _NANOSECOND * 100 * load.shared_entries
        return super().seconds(load) + adapting_seconds


class Expressed(Counter):
    """Counts among the cells that express both genes, so that each pair has its own cells and bandwidths."""

    name = "expressed"

    def __init__(self, bandwidth: float, passes: int = 1) -> None:
        """Keep the method's bandwidth, and the number of passes that share one gathering of a pair's cells."""
        self.bandwidth = float(bandwidth)
        self.passes = passes

    def run(self, genes: Entries, request: Request, sinks: Sinks, out: Array) -> None:
        """Fill `out`, shuffles x pairs, and the sinks."""
        unused_extent = np.zeros((len(request.thresholds), 2))  # pairs x 2: room for what `extent` returns
        expressed_pass(genes, request, sinks, out, self.bandwidth, unused_extent)

    def extent(self, genes: Entries, request: Request) -> tuple[Array, Array]:
        """Return each pair's number of cells that express both genes, and the product h_x * h_y of its half-widths."""
        n_pairs = len(request.thresholds)
        extent = np.zeros((n_pairs, 2))
        # With no shuffles, the kernel only gathers each pair's cells and measures them
        no_shuffles = request._replace(shuffles=request.shuffles[:0], reduction=COUNT)
        expressed_pass(genes, no_shuffles, NO_SINKS, np.zeros((0, n_pairs)), self.bandwidth, extent)
        n_cells, window_area = extent.T
        return n_cells, window_area

    def seconds(self, load: Load) -> float:
        """Return the estimated time to count among the shared cells, plus this pass's share of gathering them."""
        gathering_ns = (load.pair_entries + 80 * load.shared_entries) / self.passes
        counting_ns = (_sweep_ns_per_shared_cell(load) + 4) * load.shared_entries
        return _NANOSECOND * (gathering_ns + counting_ns)


def _is_about_single_cells(request: Request, sinks: Sinks) -> bool:
    """Return whether a request wants one cell's result, or every cell's, and not just a number for each pair."""
    return request.only_cell >= 0 or any(len(sink) for sink in sinks)


def _popcount_slowdown() -> float:
    """Return how many times slower this CPU counts bits than one with AVX-512's instruction for it."""
    if cpu_has("avx512vpopcntdq"):
        return 1
    if cpu_has("avx2") or cpu_has("neon"):
        return 3.6
    return 8


def _shuffling_ns(load: Load) -> float:
    """Return the nanoseconds that it takes to shuffle the cells of every gene in a block."""
    return 2.5 * (load.n_rows + load.n_columns) * load.n_cells


def _sweep_ns_per_shared_cell(load: Load) -> float:
    """Return the nanoseconds that a sweep spends on a cell in which neither gene is zero."""
    # A cell costs more in a pair that has many of them
    if load.shared_per_pair > 16384:
        counting_ns = 56
    elif load.shared_per_pair > 1024:
        counting_ns = 28
    else:
        counting_ns = 16
    return counting_ns + 0.8 * (load.n_strata - 1)


BITSET = Bitset()
SLICED = Sliced()
PLAIN = Plain()
SWEEP = Sweep()
GRID = Grid()
ADAPTIVE = Adaptive()
