"""What scoring a matrix will cost, from the method's own model. This backs the size refusal."""

from dataclasses import dataclass

from .._typing import Array
from .method import Load, Method


@dataclass(frozen=True)
class Workload:
    """`n_rows` of `n_genes` genes against all of them."""

    method: Method
    n_rows: int
    n_genes: int
    density: float  # the share of values that are not 0

    def seconds(self, n_cells: int, strata: Array | None = None, passes: float | None = None) -> float:
        """Core seconds for `passes` over this many cells; by default those that the scores take."""
        pairs = self.n_rows * (self.n_genes - self.n_rows) + self.n_rows * (self.n_rows - 1) / 2
        entries = self.density * n_cells
        load = Load(
            n_cells=n_cells,
            n_strata=1 if strata is None else int(strata.max()) + 1,
            pairs=pairs,
            rows=(self.n_rows + 1) // 2,
            columns=self.n_genes,
            gene_entries=self.n_genes * entries,
            pair_entries=2 * pairs * entries,
            shared_entries=pairs * entries * self.density,
        )
        counting = min(self.method.pass_seconds(load).values()) * (passes or self.method.score_passes(load))
        return counting + 1e-9 * (100 * pairs + 100 * load.gene_entries)

    def peak_bytes(self, n_cells: int, n_groups: int) -> float:
        """The largest group's genes and dense scores, and every group's stored scores."""
        return 40 * self.density * n_cells * self.n_genes + self.n_rows * self.n_genes * (
            13 + 8 * n_groups * self._mirrored
        )

    @property
    def _mirrored(self) -> float:
        """An anchor's score is stored in its column as well as its row."""
        return 2 - self.n_rows / self.n_genes

    def network_seconds(self, n_cells: int) -> float:
        """Core seconds to test the pairs without scoring them."""
        pairs = self.n_rows * (self.n_genes - self.n_rows / 2)
        features = min(1 + self.density * n_cells / 25, 4)
        return 1e-9 * (pairs * (10 + features**2 * (1 + 0.025 * n_cells)) + 200 * self.density * n_cells * self.n_genes)

    def network_bytes(self, n_cells: int) -> float:
        return 3e8 + 60 * self.density * n_cells * self.n_genes

    def describe(self, n_cells: int) -> str:
        return f"{self.method.name} on {self.n_genes:,} genes x {n_cells:,} cells"
