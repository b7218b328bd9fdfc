"""A tile of pairs, the ways to compute one, and the summary of it from which their speed is estimated."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._typing import Array
from .sorted_genes import SortedGenes

UNSHUFFLED = np.zeros(1, np.int64)  # a list of shuffles that has only number 0, the data as it stands


class Load(NamedTuple):
    """The numbers that decide how long a block of pairs takes to score. An entry is a non-zero value."""

    n_cells: int
    n_strata: int
    n_pairs: float  # the number of pairs
    n_rows: int  # the number of genes that come first in a pair
    n_columns: int  # the number of genes that come second in a pair
    gene_entries: float  # the entries of the rows and the columns, each counted once
    pair_entries: float  # the entries of both genes, summed over the pairs
    shared_entries: float  # the cells expected to be non-zero in both genes, summed over the pairs
    by_cell: bool = False  # whether a result is wanted for each cell, besides the score

    @property
    def shared_per_pair(self) -> float:
        """The number of cells expected to be non-zero in both genes of an average pair."""
        return self.shared_entries / max(self.n_pairs, 1)


class Algorithm:
    """One way to compute a tile. It tells the tiling what shape of tile suits it, and how much memory it needs."""

    name: ClassVar[str]
    holds_every_cell: ClassVar[bool] = False  # its memory grows with genes x cells, and not only with the entries
    # It wants its pairs listed in bands of this many rows (first genes), and inside a band by column (second gene)
    rows_per_band: ClassVar[int] = 1
    kernel: ClassVar[Any] = None  # one that takes so long to compile that a slower algorithm may be the better choice
    compile_seconds: ClassVar[float] = 0

    def most_genes_per_side(self, n_cells: int, n_strata: int) -> float:
        """Return the most genes that a tile should have on either side."""
        return math.inf

    def entry_bytes(self, n_cells: int, n_strata: int) -> float:
        """Return the bytes of memory that each entry of a tile takes while the tile is computed."""
        return 28 + 4 * n_strata


@dataclass(frozen=True)
class Tile:
    """Some pairs of genes with all that it takes to score them, so that they can be sent to a worker."""

    genes: SortedGenes  # only those that the pairs use
    first: Array  # each pair's first gene, as an int32 position in `genes`
    second: Array  # each pair's second gene
    algorithm: Algorithm

    @property
    def n_pairs(self) -> int:
        """The number of pairs in the tile."""
        return len(self.first)
