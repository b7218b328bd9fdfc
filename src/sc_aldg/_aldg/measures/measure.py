"""The base class of the measures that are a plain function of two genes' values.

A subclass says how to score pairs of rows of a dense matrix, and how long a pair takes. This class makes that matrix
for each shuffle, and turns the time of a pair into the time of a tile.
"""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ..._kernels.shuffle import dense_values
from ..._run.method import Method
from ..._run.runner import checkpoint
from ..._run.tile import Algorithm, Load, Tile
from ..._typing import Array

_NANOSECONDS_PER_VALUE = 20  # to shuffle one value of one gene and write it into the dense matrix


class Dense(Algorithm):
    """The one way in which a measure computes a tile: from the values of all cells, zeros included."""

    name = "dense"
    holds_every_cell = True


DENSE = Dense()


class Measure(Method):
    """A measure of dependence that has no threshold, and is computed from two genes' values in all cells."""

    gene_cost: ClassVar[float] = 0.0  # preparing one gene, such as ranking it, takes as long as this many pairs

    @abstractmethod
    def measure(self, values: Array, tile: Tile) -> Array:
        """Return the score of each pair: row `tile.first[pair]` of `values` against row `tile.second[pair]`.

        `values` is genes x cells, and no gene of a pair is constant. The cells are ordered by stratum, to match
        `tile.genes.bounds` and `tile.genes.covariates`.
        """

    @abstractmethod
    def nanoseconds(self, n_cells: int) -> float:
        """Return roughly how long one pair takes on one core."""

    def scores(self, tile: Tile, thresholds: Array, shuffles: Array) -> Array:
        """Return the scores as shuffles x pairs. A measure has no threshold, so `thresholds` is not read."""
        genes = tile.genes
        scores_by_shuffle = []
        for shuffle in shuffles:
            checkpoint()
            pair_scores = self.measure(dense_values(genes.entries, genes.shuffle_bounds, int(shuffle)), tile)
            scores_by_shuffle.append(pair_scores)
        return np.array(scores_by_shuffle)

    def pass_seconds(self, load: Load) -> dict[Algorithm, float]:
        """Return the only algorithm, `DENSE`, with the seconds that it takes for one pass on one core."""
        n_genes = load.n_rows + load.n_columns
        measuring_nanoseconds = (load.n_pairs + self.gene_cost * n_genes) * self.nanoseconds(load.n_cells)
        filling_nanoseconds = _NANOSECONDS_PER_VALUE * n_genes * load.n_cells
        return {DENSE: 1e-9 * (measuring_nanoseconds + filling_nanoseconds)}
