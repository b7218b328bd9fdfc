"""Estimate the time and memory that scoring a group will take, from the method's own model of its speed.

The estimates decide whether a run is refused as too large, and how the progress bar is shared. They change no score.
"""

from dataclasses import dataclass
from typing import NamedTuple

from .._typing import Array
from .method import Method
from .tile import Load

# Time that the kernels' own models leave out
_NANOSECONDS_PER_PAIR = 500
_NANOSECONDS_PER_ENTRY = 100  # an entry is a non-zero value
_TILING_FACTOR = 1.35  # on algorithms that lay out all cells anew for each tile, and leave part of some tiles empty

_ADDED_SPEED = 0.7  # that each further worker adds, as a share of the first's

# Memory that is held while a group is scored ("working"), and afterwards ("stored")
_WORKING_BYTES_PER_ENTRY = 40
_WORKING_BYTES_PER_SCORE = 13
_STORED_BYTES_PER_SCORE = 8  # a float32 and its int32 index in a sparse matrix

# The shape of a typical tile of a network's edges
_EDGE_TILE_SIDE = 48  # genes
_EDGE_TILE_PAIRS = 6 * _EDGE_TILE_SIDE
_DEPENDENCE_FACTOR = 1.5  # an edge's genes share more cells than independent ones, and more of those are near the bar


def clock_seconds(core_seconds: float, workers: int) -> float:
    """Return how long work takes on several workers. They share the memory's speed, and some steps use only one."""
    return core_seconds / (1 + _ADDED_SPEED * (workers - 1))


class Cost(NamedTuple):
    """The estimated cost of the work on one group."""

    seconds: float  # on one core
    working_bytes: float  # freed when the work ends
    stored_bytes: float = 0  # kept as results

    def followed_by(self, other: "Cost") -> "Cost":
        """Return the cost of doing this work and then the other, which reuses the working memory."""
        return Cost(
            seconds=self.seconds + other.seconds,
            working_bytes=max(self.working_bytes, other.working_bytes),
            stored_bytes=self.stored_bytes + other.stored_bytes,
        )


@dataclass(frozen=True)
class Workload:
    """The work of scoring `n_rows` of a group's `n_genes` genes against all of them.

    `n_rows` is the number of anchors, or `n_genes` if all pairs are scored.
    """

    method: Method
    n_rows: int
    n_genes: int
    density: float  # the share of values that are not 0

    def seconds(self, n_cells: int, strata: Array | None = None, passes: float | None = None) -> float:
        """Return the seconds that one core takes to score a group of `n_cells` cells.

        `strata` gives each cell's stratum. `passes` is how often the cells of a pair are gone through: by default, as
        often as a score takes.
        """
        n_pairs_with_other_genes = self.n_rows * (self.n_genes - self.n_rows)
        n_pairs_among_rows = self.n_rows * (self.n_rows - 1) / 2
        n_pairs = n_pairs_with_other_genes + n_pairs_among_rows
        entries_per_gene = self.density * n_cells
        load = Load(
            n_cells=n_cells,
            n_strata=_count_strata(strata),
            n_pairs=n_pairs,
            n_rows=(self.n_rows + 1) // 2,  # each pair is scored once, which leaves about half of the matrix
            n_columns=self.n_genes,
            gene_entries=self.n_genes * entries_per_gene,
            pair_entries=2 * n_pairs * entries_per_gene,
            shared_entries=n_pairs * entries_per_gene * self.density,
        )
        overhead_nanoseconds = _NANOSECONDS_PER_PAIR * n_pairs + _NANOSECONDS_PER_ENTRY * load.gene_entries
        return self._kernel_seconds(load, passes, in_tiles=True) + 1e-9 * overhead_nanoseconds

    def listed_seconds(self, n_pairs: float, n_cells: int, strata: Array | None) -> float:
        """Return the seconds that one core takes to score `n_pairs` scattered pairs, such as a network's edges."""
        entries_per_gene = self.density * n_cells
        typical_tile = Load(
            n_cells=n_cells,
            n_strata=_count_strata(strata),
            n_pairs=_EDGE_TILE_PAIRS,
            n_rows=_EDGE_TILE_SIDE,
            n_columns=_EDGE_TILE_SIDE,
            gene_entries=2 * _EDGE_TILE_SIDE * entries_per_gene,
            pair_entries=2 * _EDGE_TILE_PAIRS * entries_per_gene,
            shared_entries=_EDGE_TILE_PAIRS * entries_per_gene * self.density,
        )
        kernel_seconds = _DEPENDENCE_FACTOR * self._kernel_seconds(typical_tile) * n_pairs / _EDGE_TILE_PAIRS
        n_genes_used = min(2 * n_pairs, self.n_genes)
        overhead_seconds = _NANOSECONDS_PER_ENTRY / 1e9 * n_genes_used * entries_per_gene
        return kernel_seconds + overhead_seconds

    def cost(self, n_cells: int, strata: Array | None = None, passes: float | None = None) -> Cost:
        """Return the time and the memory that scoring a group takes. The arguments are those of `seconds`."""
        n_scores = self.n_rows * self.n_genes
        gene_bytes = _WORKING_BYTES_PER_ENTRY * self.density * n_cells * self.n_genes
        # An anchor's scores are stored in its column as well as in its row
        copies_per_score = 2 - self.n_rows / self.n_genes
        return Cost(
            seconds=self.seconds(n_cells, strata, passes),
            working_bytes=gene_bytes + _WORKING_BYTES_PER_SCORE * n_scores,
            stored_bytes=_STORED_BYTES_PER_SCORE * n_scores * copies_per_score,
        )

    def _kernel_seconds(self, load: Load, passes: float | None = None, in_tiles: bool = False) -> float:
        """Return the seconds that the method's fastest algorithm takes for `passes` over the load."""
        seconds_by_algorithm = self.method.pass_seconds(load)
        for algorithm in seconds_by_algorithm:
            if in_tiles and algorithm.holds_every_cell:
                seconds_by_algorithm[algorithm] *= _TILING_FACTOR
        seconds_per_pass = min(seconds_by_algorithm.values())
        return seconds_per_pass * (passes or self.method.score_passes(load))


def _count_strata(strata: Array | None) -> int:
    """Return the number of strata, given each cell's. A group that is not adjusted is one stratum."""
    if strata is None:
        return 1
    return int(strata.max()) + 1
