"""What the engine asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from .._counts.expression import Expression
from .._counts.values import scale_exponents, tamed
from .._kernels.aldg.windows import bandwidth_windows
from .._kernels.entries import Entries
from .._typing import Array
from .seeds import gene_seeds
from .sorted_genes import SortedGenes, fingerprints, sort_entries, stratum_order
from .tile import UNSHUFFLED, Kernel, Load, Tile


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
    fewest_cells: ClassVar[int] = 2

    rng: int = 0
    min_detected: int | str = 0

    @abstractmethod
    def pass_seconds(self, load: Load) -> dict[Kernel, float]:
        """Core seconds of one pass over a block, by each kernel that can do it."""

    @abstractmethod
    def scores(self, tile: Tile, level: Array, shuffles: Array) -> Array:
        """Shuffles x pairs, with each pair's level held fixed. Shuffle 0 is the data as it stands."""

    def levels(self, tile: Tile) -> Array:
        """Each pair's threshold, if the method has one."""
        return np.zeros(len(tile.first))

    def observed(self, tile: Tile) -> Array:
        """Each pair's score."""
        return self.scores(tile, self.levels(tile), UNSHUFFLED)[0]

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

    def strength(self, scores: Any) -> Any:
        """What ranks scores: a correlation's size, and any other score itself."""
        return abs(scores) if self.signed else scores

    def is_hollow(self, score: Any, detected_a: Any, detected_b: Any, n_cells: int) -> Array:
        """Which pairs of rare genes owe their score to the cells that express neither."""
        return np.zeros(np.shape(score), bool)


def sort_genes(expr: Expression, method: Method) -> SortedGenes:
    n = expr.n_cells
    if n < method.fewest_cells:
        raise ValueError(f"method={method.name!r} needs at least {method.fewest_cells} cells, not {n}.")
    position, bounds = stratum_order(expr)
    values = method.counted(expr.values)
    entries = sort_entries(tamed(values), position)
    widths = np.zeros(len(entries.zero))
    method.fill_windows(entries, n, widths)
    if expr.seeds is not None:
        entries.seed[:] = expr.seeds
    else:
        entries.seed[:] = gene_seeds(method.rng, fingerprints(entries, n) if expr.names is None else expr.names)
    if not method.reads_values:
        entries = entries._replace(value=np.zeros(0))
    covariates = None
    if method.uses_covariates and expr.covariates is not None:
        covariates = expr.covariates.iloc[np.argsort(position)].reset_index(drop=True)
    runs = bounds
    if expr.runs is not None:
        runs = np.flatnonzero(np.diff(expr.runs[np.argsort(position)], prepend=-1, append=-1))
    return SortedGenes(entries, widths, scale_exponents(values), bounds, runs, covariates)
