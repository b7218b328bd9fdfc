"""What scoring a matrix will cost, from the method's own model. This backs the size refusal."""

from dataclasses import dataclass
from typing import NamedTuple

from .._typing import Array
from .method import Method
from .tile import Load

_LISTED_SIDE, _PAIRS_A_ROW = 48, 6  # of a typical tile of edges


class Cost(NamedTuple):
    """Of one group."""

    seconds: float  # on one core
    working_bytes: float  # while it runs
    stored_bytes: float = 0

    def then(self, other: "Cost") -> "Cost":
        working = max(self.working_bytes, other.working_bytes)
        return Cost(self.seconds + other.seconds, working, self.stored_bytes + other.stored_bytes)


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

    def listed_seconds(self, n_pairs: float, n_cells: int, strata: Array | None) -> float:
        """The same for this many scattered pairs of such genes, as a network's edges are."""
        entries, pairs = self.density * n_cells, _LISTED_SIDE * _PAIRS_A_ROW
        n_strata, gene_entries = 1 if strata is None else int(strata.max()) + 1, 2 * _LISTED_SIDE * entries
        sides = _LISTED_SIDE, _LISTED_SIDE
        tile = Load(n_cells, n_strata, pairs, *sides, gene_entries, 2 * pairs * entries, pairs * entries * self.density)
        counting = min(self.method.pass_seconds(tile).values()) * self.method.score_passes(tile)
        return counting * n_pairs / pairs + 1e-7 * min(2 * n_pairs, self.n_genes) * entries

    def cost(self, n_cells: int, strata: Array | None = None, passes: float | None = None) -> Cost:
        """With the memory of the genes and of the dense and the stored scores."""
        scores = self.n_rows * self.n_genes
        mirrored = 2 - self.n_rows / self.n_genes  # an anchor's score is stored in its column as well as its row
        held = 40 * self.density * n_cells * self.n_genes
        return Cost(self.seconds(n_cells, strata, passes), held + 13 * scores, 8 * scores * mirrored)
