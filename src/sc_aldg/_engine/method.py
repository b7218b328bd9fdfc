"""What the engine asks of a method."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.layout import Entries
from .._kernels.windows import bandwidth_windows
from .._typing import Array

if TYPE_CHECKING:
    from .tile import Tile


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


def enough_detected(n_cells: int) -> int:
    """Two genes seen in this many cells share about two by chance, which a shuffled threshold needs."""
    return math.ceil(1.5 * math.sqrt(n_cells))


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A measure of dependence. Its fields are its settings, and its class variables its traits."""

    name: ClassVar[str]
    label: ClassVar[str]
    signed: ClassVar[bool] = False
    adjustable: ClassVar[bool] = False  # honours strata
    uses_covariates: ClassVar[bool] = False  # its tiles carry the columns of `adjust_for`
    counts_cells: ClassVar[bool] = False  # the score is the share of cells that have an edge
    has_network: ClassVar[bool] = False  # a run also tests every pair, and stores the supported edges
    compares_terms: ClassVar[bool] = False  # it serves the differential test alone, and scores no tile
    fewest_cells: ClassVar[int] = 2

    rng: int = 0
    min_detected: int | str = 0

    @abstractmethod
    def pass_seconds(self, load: Load) -> dict[Kernel, float]:
        """Core seconds of one pass over a block, by each kernel that can do it."""

    @abstractmethod
    def scores(self, tile: "Tile", level: Array, shuffles: Array) -> Array:
        """Shuffles x pairs, with each pair's level held fixed. Shuffle 0 is the data as it stands."""

    def levels(self, tile: "Tile") -> Array:
        """Each pair's threshold, if the method has one."""
        return np.zeros(len(tile.first))

    def score_passes(self, load: Load) -> int:
        """The passes that a score takes, those for its threshold included."""
        return 1

    def counted(self, values: sparse.csc_matrix) -> sparse.csc_matrix:
        """The values that enter a score; the others are read as 0."""
        return values

    def fill_windows(self, genes: Entries, n_cells: int, widths: Array) -> None:
        """Set each entry's window. Unnamed genes are seeded by these, so every method has them."""
        bandwidth_windows(genes, n_cells, 1.0, widths)

    @property
    def reads_values(self) -> bool:
        """False if the windows say it all, so that tiles need not carry the values."""
        return True

    @property
    def follows_sd(self) -> bool:
        """Whether a gene's windows widen with its sd, and so with one far outlier."""
        return False

    @property
    def cannot_take_negatives(self) -> str | None:
        """The setting that is undefined for negative values, if any."""
        return None

    @property
    def needs_true_zeros(self) -> str | None:
        """The setting that reads 0 as "not expressed", if any."""
        return self.cannot_take_negatives or ("`min_detected`" if self.min_detected else None)

    def strength(self, scores: Any) -> Any:
        """What ranks scores: a correlation's size, and any other score itself."""
        return abs(scores) if self.signed else scores

    def is_hollow(self, score: Any, detected_a: Any, detected_b: Any, n_cells: int) -> Array:
        """Which pairs of rare genes owe their score to the cells that express neither."""
        return np.zeros(np.shape(score), bool)

    def fewest_detected(self, n_cells: int) -> int:
        return enough_detected(n_cells) if self.min_detected == "auto" else int(self.min_detected)
