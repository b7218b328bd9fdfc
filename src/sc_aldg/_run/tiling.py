"""Cut a set of pairs into tiles. One tiling serves threads and Dask."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np

from .._kernels.aldg.pairs import list_pairs
from .._typing import Array
from .method import Method
from .runner import Job
from .sorted_genes import SortedGenes
from .tile import Kernel, Load, Tile

LONGEST_TILE_SECONDS = 1.0  # bounds the wait after Ctrl-C
SHORTEST_TILE_SECONDS = 0.01
TILE_BYTES = 100e6
TILE_PAIRS = 2**17
_GRAIN = 256  # kernels that take many genes at once want sides that are multiples of this


class Placement(NamedTuple):
    """Where a tile's genes and pairs stand among all the genes."""

    genes: Array
    pairs: Array  # two lines of positions in `genes`
    seconds: float = 0.0  # estimated, for the passes that were planned

    @property
    def first(self) -> Array:
        return np.take(self.genes, self.pairs[0])

    @property
    def second(self) -> Array:
        return np.take(self.genes, self.pairs[1])


@dataclass(frozen=True)
class Pairs:
    """The pairs (rows[i], columns[j]) for which `wanted[i, j]` holds."""

    rows: Array
    columns: Array
    wanted: Array

    @classmethod
    def among(cls, genes: SortedGenes, scored: Array, anchors: Array | None = None) -> "Pairs":
        """Each pair of scored genes once; with anchors, only the pairs that have one."""
        # Genes of like sparsity share tiles, so each tile gets the kernel that suits it
        columns = np.argsort(genes.sizes, kind="stable")
        rows = columns = columns[scored[columns]]
        if anchors is not None:
            is_anchor = np.isin(columns, anchors)
            rows = columns[is_anchor]
            columns = np.concatenate([rows, columns[~is_anchor]])
        return cls(rows, columns, np.arange(len(rows))[:, None] < np.arange(len(columns)))

    @classmethod
    def listed(cls, first: Array, second: Array) -> "Pairs":
        rows, row = np.unique(first, return_inverse=True)
        columns, column = np.unique(second, return_inverse=True)
        wanted = np.zeros((len(rows), len(columns)), bool)
        wanted[row, column] = True
        return cls(rows, columns, wanted)

    @classmethod
    def first_two(cls) -> "Pairs":
        return cls.listed(np.array([0]), np.array([1]))

    def halves(self) -> list["Pairs"]:
        if len(self.rows) >= len(self.columns):
            cut = _middle(len(self.rows))
            return [Pairs(self.rows[s], self.columns, self.wanted[s]) for s in (slice(cut), slice(cut, None))]
        cut = _middle(len(self.columns))
        return [Pairs(self.rows, self.columns[s], self.wanted[:, s]) for s in (slice(cut), slice(cut, None))]

    def load(self, genes: SortedGenes) -> Load:
        by_row, by_column = self.wanted.sum(axis=1, dtype=np.int32), self.wanted.sum(axis=0, dtype=np.int32)
        rows, columns = genes.sizes[self.rows], genes.sizes[self.columns]
        pairs, first, second = float(by_row.sum()), float(by_row @ rows), float(by_column @ columns)
        return Load(
            genes.n_cells,
            genes.n_strata,
            pairs,
            int(np.count_nonzero(by_row)),
            int(np.count_nonzero(by_column)),
            float(rows[by_row > 0].sum() + columns[by_column > 0].sum()),
            first + second,
            first * second / max(pairs, 1) / genes.n_cells,
        )

    def _is_triangle(self) -> bool:
        return bool((self.wanted[:, :-1] <= self.wanted[:, 1:]).all())

    def tile(self, genes: SortedGenes, kernel: Kernel) -> tuple[Tile, Placement]:
        band = kernel.band
        if band > 1 and self.wanted.mean() <= 0.9 and not self._is_triangle():
            band = len(self.rows)  # a sparse list needs a taller band to fill the kernel's groups
        used = np.union1d(self.rows[self.wanted.any(axis=1)], self.columns[self.wanted.any(axis=0)]).astype(np.int64)
        rows, columns = np.searchsorted(used, self.rows), np.searchsorted(used, self.columns)
        pairs = list_pairs(np.ascontiguousarray(self.wanted), band, rows, columns)
        return Tile(genes.take(used), pairs[0], pairs[1], kernel), Placement(used, pairs)


def _middle(size: int) -> int:
    return size // 2 if size <= _GRAIN else max(round(size / 2 / _GRAIN), 1) * _GRAIN


def tile_jobs(
    method: Method, genes: SortedGenes, pairs: Pairs, workers: int, passes: int | None = None, bytes_per_pair: int = 0
) -> Iterator[Job]:
    """Jobs whose argument is a tile and whose label is its placement.

    `passes` over each tile are expected; by default, those that its scores take. `bytes_per_pair` are those of
    results by cell.
    """
    tickets = count()
    queue: list[tuple[float, int, Kernel, Load, Pairs]] = []  # the costliest block first

    def enqueue(block: Pairs) -> float:
        if not (load := block.load(genes)._replace(by_cell=bytes_per_pair > 0)).pairs:
            return 0.0
        kernel, seconds = choose_kernel(load, method)
        seconds *= passes or method.score_passes(load)
        heapq.heappush(queue, (-seconds, next(tickets), kernel, load, block))
        return seconds

    remaining = enqueue(pairs)
    plan = []
    while queue:
        negative, _, kernel, load, block = heapq.heappop(queue)
        # Large tiles are the most efficient, and small ones at the end keep every worker busy
        fair = max(remaining / (1.5 * workers), SHORTEST_TILE_SECONDS) if workers > 1 else np.inf
        memory = load.gene_entries * kernel.entry_bytes(load.n_cells, load.n_strata) + load.pairs * bytes_per_pair
        if kernel.holds_every_cell or bytes_per_pair:
            memory += (load.rows + load.columns) * load.n_cells * 32
        too_wide = max(load.rows, load.columns) > kernel.widest(load.n_cells, load.n_strata)
        too_long = -negative > min(fair, LONGEST_TILE_SECONDS)
        if load.pairs > 1 and (too_long or too_wide or memory > TILE_BYTES or load.pairs > TILE_PAIRS):
            remaining += sum(enqueue(half) for half in block.halves())
        else:
            plan.append((-negative, kernel, block))
        remaining += negative
    total = sum(seconds for seconds, _, _ in plan)
    for seconds, kernel, block in plan:
        tile, placement = block.tile(genes, kernel)
        yield Job((tile,), placement._replace(seconds=seconds), seconds / total)


def choose_kernel(load: Load, method: Method) -> tuple[Kernel, float]:
    return min(method.pass_seconds(load).items(), key=lambda option: option[1])
