"""The base class of all measures of dependence, and the step that prepares a group's genes for one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from .._counts.expression import Expression
from .._counts.values import rescale_extremes, scale_exponents
from .._kernels.aldg.windows import bandwidth_windows
from .._kernels.entries import Entries
from .._typing import Array
from .seeds import gene_seeds
from .sorted_genes import SortedGenes, fingerprints, order_by_stratum, sort_entries
from .tile import UNSHUFFLED, Algorithm, Load, Tile


@dataclass(frozen=True, kw_only=True)
class Method(ABC):
    """A measure of dependence between two genes.

    The fields are the settings that a user may pass. The class variables say what the measure needs and can do. A
    subclass must give `scores` and `pass_seconds`; the other methods have defaults that suit a measure with no
    threshold.

    A *pass* goes once through the cells of every pair in a tile, for the data as it stands or for one shuffle of it.
    """

    name: ClassVar[str]  # as passed to `method=`
    label: ClassVar[str]  # as shown in figures
    signed: ClassVar[bool] = False  # scores may be negative, as correlations are
    adjustable: ClassVar[bool] = False  # it takes `adjust_for`
    uses_covariates: ClassVar[bool] = False  # its tiles carry the columns of `adjust_for`, besides the strata
    counts_cells: ClassVar[bool] = False  # the score is the share of cells whose statistic exceeds a threshold
    has_network: ClassVar[bool] = False  # a run also tests every pair, and stores the supported edges
    fewest_cells: ClassVar[int] = 2

    rng: int = 0  # the seed of the shuffles
    min_detected: int | str = 0  # genes detected in fewer cells are not scored; "auto" is 1.5 * sqrt(n_cells)

    # Scoring a tile

    @abstractmethod
    def scores(self, tile: Tile, thresholds: Array, shuffles: Array, /) -> Array:
        """Return the scores of the tile's pairs under each shuffle, as shuffles x pairs.

        `thresholds` are those of `pair_thresholds`, and hold for every shuffle. `shuffles` gives the shuffles by
        number, and number 0 is the data as it stands.
        """

    def pair_thresholds(self, tile: Tile) -> Array:
        """Return the threshold of each pair in the tile, or zeros if the method has none."""
        return np.zeros(tile.n_pairs)

    def observed_scores(self, tile: Tile) -> Array:
        """Return the score of each pair in the tile, on the data as it stands."""
        thresholds = self.pair_thresholds(tile)
        return self.scores(tile, thresholds, UNSHUFFLED)[0]

    # What scoring costs

    @abstractmethod
    def pass_seconds(self, load: Load) -> dict[Algorithm, float]:
        """Return each algorithm that can score these pairs, with the seconds that it takes for one pass on one core."""

    def score_passes(self, load: Load) -> int:
        """Return the number of passes that a score takes, counting the shuffles that set its threshold."""
        return 1

    # Preparing the genes

    def drop_ignored_values(self, values: sparse.csc_matrix) -> sparse.csc_matrix:
        """Return the values (cells x genes), with those that the method ignores set to 0."""
        return values

    def fill_windows(self, entries: Entries, n_cells: int, half_widths: Array) -> None:
        """Fill in each entry's window (`entries.low` and `entries.high`) and each gene's half-width.

        Even a measure that reads no windows needs them, because a gene with no name is seeded by its windows.
        """
        bandwidth = 1.0
        bandwidth_windows(entries, n_cells, bandwidth, half_widths)

    @property
    def reads_values(self) -> bool:
        """Whether scoring reads the values themselves. If it reads only the windows, tiles leave the values out."""
        return True

    # What the checks of the user's input need to know

    @property
    def follows_sd(self) -> bool:
        """Whether a gene's windows widen with its standard deviation, and so with one far outlier."""
        return False

    @property
    def setting_refusing_negatives(self) -> str | None:
        """The setting that is undefined for negative values, worded for a message, or None if there is none."""
        return None

    # Reading the scores

    def magnitude(self, scores: Any) -> Any:
        """Return the numbers by which scores are ranked: their absolute values if they are signed, else the scores."""
        return abs(scores) if self.signed else scores

    def is_hollow(self, score: Any, detected_a: Any, detected_b: Any, n_cells: int) -> Array:
        """Return which pairs are hollow: of rare genes, with a score that is owed to the cells that express neither.

        `detected_a` and `detected_b` are the numbers of cells that express each pair's two genes.
        """
        return np.zeros(np.shape(score), bool)


def sort_genes(expr: Expression, method: Method) -> SortedGenes:
    """Return a group's genes ready to be scored by the method: sorted by value, with their windows and seeds."""
    n_cells = expr.n_cells
    if n_cells < method.fewest_cells:
        raise ValueError(f"method={method.name!r} needs at least {method.fewest_cells} cells, not {n_cells}.")

    cell_order = order_by_stratum(expr)
    values = method.drop_ignored_values(expr.values)
    entries = sort_entries(rescale_extremes(values), cell_order.position)
    half_widths = np.zeros(values.shape[1])
    method.fill_windows(entries, n_cells, half_widths)
    entries.seed[:] = _shuffle_seeds(expr, entries, method.rng)
    if not method.reads_values:
        entries = entries._replace(value=np.zeros(0))

    covariates = None
    if method.uses_covariates and expr.covariates is not None:
        covariates = expr.covariates.iloc[cell_order.cells].reset_index(drop=True)

    # Shuffles stay inside the strata, or inside `expr.runs`, which are finer strata, if there are any
    shuffle_bounds = cell_order.bounds
    if expr.finer_strata is not None:
        run_of_cell = expr.finer_strata[cell_order.cells]
        # No run is numbered -1, so padding with it marks both ends as bounds
        shuffle_bounds = np.flatnonzero(np.diff(run_of_cell, prepend=-1, append=-1))

    return SortedGenes(
        entries=entries,
        half_widths=half_widths,
        exponents=scale_exponents(values),
        bounds=cell_order.bounds,
        shuffle_bounds=shuffle_bounds,
        covariates=covariates,
    )


def _shuffle_seeds(expr: Expression, entries: Entries, seed: int) -> Array:
    """Return the seed of each gene's shuffles: that stored with a result, or else one from its name or its windows."""
    if expr.seeds is not None:
        return expr.seeds
    if expr.names is not None:
        return gene_seeds(seed, expr.names)
    return gene_seeds(seed, fingerprints(entries, expr.n_cells))
