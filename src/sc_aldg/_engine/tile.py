"""A tile: some pairs with all that it takes to score them, so that it can travel to a worker."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .method import Kernel
from .sorted_genes import SortedGenes

UNSHUFFLED = np.zeros(1, np.int64)


@dataclass(frozen=True)
class Tile:
    genes: SortedGenes
    first: Array  # int32 positions in `genes`
    second: Array
    kernel: Kernel

    def scores(self) -> Array:
        return self.shuffled_scores(self.levels(), UNSHUFFLED)[0]

    def levels(self) -> Array:
        return self.genes.method.levels(self)

    def shuffled_scores(self, level: Array, shuffles: Array) -> Array:
        return self.genes.method.scores(self, level, shuffles)
