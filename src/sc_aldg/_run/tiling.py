"""Cut a set of pairs into tiles, each with the algorithm that is fastest for it. Threads and Dask use the same tiling.

The pairs start as one block of rows x columns. The costliest block is halved again and again, until every block is
quick enough and small enough to be a tile. How pairs are tiled changes the speed, and no result.
"""

import heapq
import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._kernels.aldg.pairs import list_pairs
from .._kernels.jit import is_compiled, is_worth_compiling
from .._typing import Array
from .method import Method
from .runner import Job
from .sorted_genes import SortedGenes
from .tile import Algorithm, Load, Tile

LONGEST_TILE_SECONDS = 1.0  # bounds the wait after Ctrl-C
SHORTEST_TILE_SECONDS = 0.01  # a quicker tile is not split just to share it among workers
TILE_BYTES = 100e6  # the most memory that a tile may take while it is computed
TILE_PAIRS = 2**17  # the most pairs in a tile

_TILES_PER_WORKER = 1.5  # the work that is left is cut into at least this many tiles for each worker
_DENSE_BYTES = 32  # for each gene and cell, if a tile's memory grows with all its cells, zeros included
_SIDE_MULTIPLE = 256  # algorithms that take many genes at once are fastest on sides that are multiples of this
_NEARLY_FULL = 0.9  # a block is nearly full if more than this share of its pairs are wanted


class Placement(NamedTuple):
    """Where a tile's genes and pairs stand among all the genes, which tells the caller where its results belong."""

    genes: Array  # the tile's genes, as positions among all the genes
    pairs: Array  # 2 x pairs: `Tile.first` above `Tile.second`, which are positions in `genes`
    seconds: float = 0.0  # the tile's estimated time, for the passes that were planned

    @property
    def first(self) -> Array:
        """Each pair's first gene, as a position among all the genes."""
        return np.take(self.genes, self.pairs[0])

    @property
    def second(self) -> Array:
        """Each pair's second gene, as a position among all the genes."""
        return np.take(self.genes, self.pairs[1])


@dataclass(frozen=True)
class Pairs:
    """A set of pairs of genes, as a block: it has the pair (rows[i], columns[j]) wherever `wanted[i, j]` is True."""

    rows: Array  # positions among the sorted genes
    columns: Array
    wanted: Array  # boolean, rows x columns

    @classmethod
    def among(cls, genes: SortedGenes, scored: Array, anchors: Array | None = None) -> "Pairs":
        """Return each pair of scored genes once, or with `anchors` only the pairs that include an anchor.

        `scored` is a mask over the genes, and `anchors` are positions among them.
        """
        # In this order genes of like sparsity share tiles, so each tile can have the algorithm that suits it
        by_sparsity = np.argsort(genes.entries_per_gene, kind="stable")
        scored_genes = by_sparsity[scored[by_sparsity]]
        if anchors is None:
            rows = scored_genes
            columns = scored_genes
        else:
            is_anchor = np.isin(scored_genes, anchors)
            rows = scored_genes[is_anchor]
            columns = np.concatenate([rows, scored_genes[~is_anchor]])
        # The columns begin with the rows, so each pair stands exactly once above the diagonal
        above_diagonal = np.arange(len(rows))[:, None] < np.arange(len(columns))
        return cls(rows, columns, above_diagonal)

    @classmethod
    def listed(cls, first: Array, second: Array) -> "Pairs":
        """Return the pairs (first[k], second[k])."""
        rows, row_of_pair = np.unique(first, return_inverse=True)
        columns, column_of_pair = np.unique(second, return_inverse=True)
        wanted = np.zeros((len(rows), len(columns)), bool)
        wanted[row_of_pair, column_of_pair] = True
        return cls(rows, columns, wanted)

    @classmethod
    def first_two(cls) -> "Pairs":
        """Return the one pair of genes 0 and 1."""
        return cls.listed(np.array([0]), np.array([1]))

    def halves(self) -> tuple["Pairs", "Pairs"]:
        """Return the two blocks that result from cutting the longer side near its middle."""
        if len(self.rows) >= len(self.columns):
            cut = _place_to_cut(len(self.rows))
            top = Pairs(self.rows[:cut], self.columns, self.wanted[:cut])
            bottom = Pairs(self.rows[cut:], self.columns, self.wanted[cut:])
            return top, bottom
        cut = _place_to_cut(len(self.columns))
        left = Pairs(self.rows, self.columns[:cut], self.wanted[:, :cut])
        right = Pairs(self.rows, self.columns[cut:], self.wanted[:, cut:])
        return left, right

    def load(self, genes: SortedGenes) -> Load:
        """Return the numbers from which the time to score these pairs is estimated."""
        pairs_per_row = self.wanted.sum(axis=1, dtype=np.int32)
        pairs_per_column = self.wanted.sum(axis=0, dtype=np.int32)
        n_pairs = float(pairs_per_row.sum())

        entries_per_row = genes.entries_per_gene[self.rows]
        entries_per_column = genes.entries_per_gene[self.columns]
        gene_entries = entries_per_row[pairs_per_row > 0].sum() + entries_per_column[pairs_per_column > 0].sum()

        # The entries of the first gene, and of the second, summed over the pairs
        first_entries = float(pairs_per_row @ entries_per_row)
        second_entries = float(pairs_per_column @ entries_per_column)
        # Independent genes with a and b entries share a * b / n cells. Here a and b are the means over the pairs.
        shared_entries = first_entries * second_entries / max(n_pairs, 1) / genes.n_cells

        return Load(
            n_cells=genes.n_cells,
            n_strata=genes.n_strata,
            n_pairs=n_pairs,
            n_rows=int(np.count_nonzero(pairs_per_row)),
            n_columns=int(np.count_nonzero(pairs_per_column)),
            gene_entries=float(gene_entries),
            pair_entries=first_entries + second_entries,
            shared_entries=shared_entries,
        )

    def tile(self, genes: SortedGenes, algorithm: Algorithm) -> tuple[Tile, Placement]:
        """Return these pairs as one tile, which has a copy of only the genes that they use, and its placement."""
        band = algorithm.rows_per_band
        if band > 1 and self._is_scattered():
            # The algorithm takes several pairs of one column at a time, and a short band would seldom have that many
            band = len(self.rows)

        used_rows = self.rows[self.wanted.any(axis=1)]
        used_columns = self.columns[self.wanted.any(axis=0)]
        tile_genes = np.union1d(used_rows, used_columns).astype(np.int64)
        rows_in_tile = np.searchsorted(tile_genes, self.rows)
        columns_in_tile = np.searchsorted(tile_genes, self.columns)

        pairs = list_pairs(np.ascontiguousarray(self.wanted), band, rows_in_tile, columns_in_tile)
        first, second = pairs
        return Tile(genes.take(tile_genes), first, second, algorithm), Placement(tile_genes, pairs)

    def _is_scattered(self) -> bool:
        """Return whether the wanted pairs neither fill the block nor form a triangle, as those at the diagonal do."""
        if self.wanted.mean() > _NEARLY_FULL:
            return False
        # In a triangle, every pair to the right of a wanted one is wanted too
        is_triangle = (self.wanted[:, :-1] <= self.wanted[:, 1:]).all()
        return not is_triangle


class _Block(NamedTuple):
    """A candidate for a tile: some pairs, with their fastest algorithm and its estimated time for all the passes."""

    pairs: Pairs
    load: Load
    algorithm: Algorithm
    seconds: float


def tile_jobs(
    method: Method, genes: SortedGenes, pairs: Pairs, workers: int, passes: int | None = None, bytes_per_pair: int = 0
) -> Iterator[Job]:
    """Yield a job for each tile of the pairs. Its one argument is the `Tile`, and its label is the `Placement`.

    `passes` is how often the job will go through each pair's cells: by default, as often as a score takes.
    `bytes_per_pair` is above 0 if the job gives results for each cell, and is then the memory of one pair's results.

    A tile's genes are copied only when its job is asked for.
    """
    avoided: set[Algorithm] = set()
    while True:
        blocks = _cut_into_blocks(method, genes, pairs, workers, passes, bytes_per_pair, avoided)
        needless = _not_worth_compiling(blocks, method, avoided, workers)
        if needless is None:
            break
        avoided.add(needless)

    total_seconds = sum(block.seconds for block in blocks)
    for block in blocks:
        tile, placement = block.pairs.tile(genes, block.algorithm)
        yield Job(
            arguments=(tile,),
            label=placement._replace(seconds=block.seconds),
            fraction=block.seconds / total_seconds,
        )


def choose_algorithm(load: Load, method: Method, avoided: Collection[Algorithm] = ()) -> tuple[Algorithm, float]:
    """Return the method's fastest algorithm for a load, and the seconds that it takes for one pass.

    An `avoided` algorithm is chosen only where there is no other.
    """
    seconds_by_algorithm = method.pass_seconds(load)
    fastest = min(seconds_by_algorithm, key=lambda algorithm: (algorithm in avoided, seconds_by_algorithm[algorithm]))
    return fastest, seconds_by_algorithm[fastest]


def _not_worth_compiling(
    blocks: list[_Block], method: Method, avoided: set[Algorithm], workers: int
) -> Algorithm | None:
    """Return an algorithm of these blocks that would take longer to compile than it saves, if there is one."""
    for algorithm in dict.fromkeys(block.algorithm for block in blocks):
        if algorithm in avoided or algorithm.kernel is None or is_compiled(algorithm.kernel):
            continue
        seconds_saved = 0.0
        stand_ins = set()
        for block in (block for block in blocks if block.algorithm is algorithm):
            stand_in, slower_pass = choose_algorithm(block.load, method, {algorithm, *avoided})
            own_pass = method.pass_seconds(block.load)[algorithm]
            seconds_saved += block.seconds * (slower_pass / own_pass - 1)
            stand_ins.add(stand_in)
        if stand_ins & {algorithm, *avoided}:  # some block has no other algorithm left
            continue
        # Compiling takes one core, while the counting is shared among all
        if not is_worth_compiling(algorithm.kernel, algorithm.compile_seconds, seconds_saved / workers):
            return algorithm
    return None


def _cut_into_blocks(
    method: Method,
    genes: SortedGenes,
    pairs: Pairs,
    workers: int,
    passes: int | None,
    bytes_per_pair: int,
    avoided: set[Algorithm],
) -> list[_Block]:
    """Return blocks that are each fit to be a tile, roughly the costliest first. The arguments are `tile_jobs`'s."""
    # A heap gives its smallest item first, so its key is minus the time. The serial number settles ties.
    queue: list[tuple[float, int, _Block]] = []
    serial_numbers = itertools.count()

    def enqueue(block_pairs: Pairs) -> float:
        """Add these pairs to the queue as a block, unless there are none, and return their estimated seconds."""
        load = block_pairs.load(genes)._replace(by_cell=bytes_per_pair > 0)
        if load.n_pairs == 0:
            return 0.0
        algorithm, seconds_per_pass = choose_algorithm(load, method, avoided)
        seconds = seconds_per_pass * (passes or method.score_passes(load))
        heapq.heappush(queue, (-seconds, next(serial_numbers), _Block(block_pairs, load, algorithm, seconds)))
        return seconds

    blocks = []
    queued_seconds = enqueue(pairs)
    while queue:
        _, _, block = heapq.heappop(queue)
        if _needs_cutting(block, _most_tile_seconds(queued_seconds, workers), bytes_per_pair):
            first_half, second_half = block.pairs.halves()
            queued_seconds += enqueue(first_half) + enqueue(second_half)
        else:
            blocks.append(block)
        queued_seconds -= block.seconds
    return blocks


def _most_tile_seconds(seconds_left: float, workers: int) -> float:
    """Return how long the next tile may take, given the estimated time of all the work that has no tile yet.

    Large tiles are the most efficient, but small ones at the end keep every worker busy.
    """
    fair_seconds = math.inf
    if workers > 1:
        fair_seconds = max(seconds_left / (_TILES_PER_WORKER * workers), SHORTEST_TILE_SECONDS)
    return min(fair_seconds, LONGEST_TILE_SECONDS)


def _needs_cutting(block: _Block, most_seconds: float, bytes_per_pair: int) -> bool:
    """Return whether a block is too slow, too wide or too large to be one tile. A single pair never is."""
    load = block.load
    algorithm = block.algorithm
    if load.n_pairs <= 1:
        return False

    n_bytes = load.gene_entries * algorithm.entry_bytes(load.n_cells, load.n_strata) + load.n_pairs * bytes_per_pair
    if algorithm.holds_every_cell or load.by_cell:
        n_bytes += (load.n_rows + load.n_columns) * load.n_cells * _DENSE_BYTES

    too_slow = block.seconds > most_seconds
    too_wide = max(load.n_rows, load.n_columns) > algorithm.most_genes_per_side(load.n_cells, load.n_strata)
    too_large = n_bytes > TILE_BYTES or load.n_pairs > TILE_PAIRS
    return too_slow or too_wide or too_large


def _place_to_cut(n_genes: int) -> int:
    """Return where to cut a side of this many genes: at the middle, rounded to `_SIDE_MULTIPLE` if the side is long."""
    if n_genes <= _SIDE_MULTIPLE:
        return n_genes // 2
    n_multiples = max(round(n_genes / 2 / _SIDE_MULTIPLE), 1)
    return n_multiples * _SIDE_MULTIPLE
