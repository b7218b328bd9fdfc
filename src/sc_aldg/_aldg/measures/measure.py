"""The base of the methods that are a plain function of two genes' values."""

from abc import abstractmethod
from typing import ClassVar

import numpy as np

from ..._kernels.shuffle import dense_values
from ..._run.method import Method
from ..._run.runner import checkpoint
from ..._run.tile import Kernel, Load, Tile
from ..._typing import Array


class Dense(Kernel):
    name = "dense"
    holds_every_cell = True


DENSE = Dense()


class Measure(Method):
    gene_cost: ClassVar[float] = 0.0  # of preparing a gene, in pairs

    @abstractmethod
    def measure(self, values: Array, tile: Tile) -> Array:
        """Score the rows `tile.first` against `tile.second` of genes x cells, none constant.

        The cells stand stratum by stratum, as do `tile.genes.bounds` and `tile.genes.covariates`.
        """

    @abstractmethod
    def nanoseconds(self, n_cells: int) -> float:
        """The time of a pair on one core."""

    def scores(self, tile: Tile, level: Array, shuffles: Array) -> Array:
        rows = []
        for shuffle in shuffles:
            checkpoint()
            rows.append(self.measure(dense_values(tile.genes.entries, tile.genes.runs, int(shuffle)), tile))
        return np.array(rows)

    def pass_seconds(self, load: Load) -> dict[Kernel, float]:
        genes = load.rows + load.columns
        measuring = (load.pairs + self.gene_cost * genes) * self.nanoseconds(load.n_cells)
        return {DENSE: 1e-9 * (measuring + 20 * genes * load.n_cells)}
