"""A tile: some pairs with all that it takes to score them, so that it can travel to a worker."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .._typing import Array
from .sorted_genes import SortedGenes

UNSHUFFLED = np.zeros(1, np.int64)


class Load(NamedTuple):
    """A block of pairs, as a cost model sees it. An entry is a non-zero value."""

    n_cells: int
    n_strata: int
    pairs: float
    rows: int  # genes on either side
    columns: int
    gene_entries: float  # summed over the genes
    pair_entries: float  # summed over both genes of every pair
    shared_entries: float  # cells expected to be non-zero in both genes, summed over the pairs
    by_cell: bool = False  # whether each cell's result is wanted

    @property
    def shared_per_pair(self) -> float:
        return self.shared_entries / max(self.pairs, 1)


class Kernel:
    """One way to compute a tile, with the shape of tile that suits it."""

    name: ClassVar[str]
    holds_every_cell: ClassVar[bool] = False  # of every gene, zeros included
    band: ClassVar[int] = 1  # pairs are listed in bands of this many first genes

    def widest(self, n_cells: int, n_strata: int) -> float:
        """The most genes on a side of a tile."""
        return math.inf

    def entry_bytes(self, n_cells: int, n_strata: int) -> float:
        """What a tile holds for each entry while it runs."""
        return 28 + 4 * n_strata


@dataclass(frozen=True)
class Tile:
    genes: SortedGenes
    first: Array  # int32 positions in `genes`
    second: Array
    kernel: Kernel
