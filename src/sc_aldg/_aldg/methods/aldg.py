"""aLDG, the paper's estimator: the share of cells whose local density gap exceeds a threshold.

With c, E and n as in `local.py`, and h_x and h_y the half-widths of the two genes' windows:

    r = (c - E) / sqrt(E)                    what the kernels compute for each cell
    T = r / (2 * sqrt(n * h_x * h_y))        the local density gap, which users see

The factor between them is the same for all the cells of a pair, so thresholds are kept on the scale of r.

The rules for a pair's threshold on r, with z the normal quantile at 1 - 1/n:

- "uniform_error": the largest r of any cell when the pair is shuffled, as the median over some shuffles.
- "inflection_point": likewise, but with the knee of the curve of cells above a threshold against that threshold.
- "local_test": z.
- "asymptotic_norm": 2z.
- "paper": "uniform_error" for few cells, and "asymptotic_norm" for many.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._counts.expression import enough_detected
from ..._kernels.aldg.expressed import FEWEST_CELLS
from ..._kernels.aldg.request import KNEE, MAXIMUM
from ..._kernels.shuffle import threshold_shuffles
from ..._messages import check_choice, check_number
from ..._run.tile import UNSHUFFLED, Algorithm, Load, Tile
from ..._typing import Array
from .counters import BITSET, GRID, PLAIN, SLICED, Counter
from .local import LocalMethod

THRESHOLD_RULES = ("uniform_error", "asymptotic_norm", "paper", "inflection_point", "local_test")
PAPER_RULE_CELLS = 200  # "paper" is "uniform_error" up to this many cells, and "asymptotic_norm" above

# These rules take the median, over some shuffles of the pair, of this summary of the cells' r
_SHUFFLED_RULES = {"uniform_error": MAXIMUM, "inflection_point": KNEE}


@dataclass(frozen=True, kw_only=True)
class Aldg(LocalMethod):
    """The averaged local density gap of Tian, Lei and Roeder."""

    name = "aldg"
    label = "aLDG"
    cell_label = "local density gap"
    hypergeometric = False
    has_network = True

    threshold: str | float = "uniform_error"  # one of `THRESHOLD_RULES`, or the threshold on T itself

    def __post_init__(self) -> None:
        """Check the settings."""
        super().__post_init__()
        if isinstance(self.threshold, str):
            check_choice("threshold rule", self.threshold, THRESHOLD_RULES)
        else:
            check_number("threshold", self.threshold, 0)

    # Choosing an algorithm

    def counters(self, passes: int = 1) -> list[Counter]:
        """Return the algorithms that can count for these settings. The last one can also report each cell's r."""
        counters = super().counters(passes)
        if self.threshold == "inflection_point":
            # The knee is found from the r of every cell, which the bitset kernel does not keep
            return [counter for counter in counters if counter is not BITSET]
        return counters

    def pass_seconds(self, load: Load) -> dict[Algorithm, float]:
        """Return each algorithm that can score these pairs, with the seconds that it takes for one pass on one core."""
        seconds_by_algorithm = super().pass_seconds(load)
        # Three more algorithms exist for aLDG alone. They allow the same settings as the bitset kernel.
        if BITSET in seconds_by_algorithm:
            for algorithm in (SLICED, GRID, PLAIN):
                if algorithm.suits(load):
                    seconds_by_algorithm[algorithm] = algorithm.seconds(load)
        return seconds_by_algorithm

    def score_passes(self, load: Load) -> int:
        """Return the number of passes that a score takes: one, and one for each shuffle behind the threshold."""
        n_cells: float = load.n_cells
        if self.min_expression is not None:
            n_cells = max(load.shared_per_pair, FEWEST_CELLS)

        paper_rule_shuffles = self.threshold == "paper" and n_cells <= PAPER_RULE_CELLS
        if self.threshold in _SHUFFLED_RULES or paper_rule_shuffles:
            return 1 + threshold_shuffles(n_cells)
        return 1

    # Thresholds

    def pair_thresholds(self, tile: Tile) -> Array:
        """Return the threshold of each pair in the tile, on the scale of r."""
        if not isinstance(self.threshold, str):
            return self._gap_as_r(tile, self.threshold)
        if self.threshold in _SHUFFLED_RULES:
            return self._shuffled_thresholds(tile, _SHUFFLED_RULES[self.threshold])
        if self.threshold == "local_test":
            return self.one_in_n_quantiles(tile)
        if self.threshold == "asymptotic_norm":
            return self._asymptotic_thresholds(tile)
        return self._paper_thresholds(tile)

    def _shuffled_thresholds(self, tile: Tile, reduction: int) -> Array:
        """Return for each pair the median, over shuffles of it, of the MAXIMUM or the KNEE of its cells' r."""
        unused_thresholds = np.zeros(tile.n_pairs)
        if self.min_expression is not None:
            # Each pair has its own cells here, so the kernel shuffles them and takes the median by itself
            return self.run_kernel(tile, unused_thresholds, UNSHUFFLED, reduction=reduction)[0]
        n_shuffles = threshold_shuffles(tile.genes.n_cells)
        shuffles = np.arange(1, n_shuffles + 1)
        summaries = self.run_kernel(tile, unused_thresholds, shuffles, reduction=reduction)
        return _median_over_shuffles(summaries)

    def _asymptotic_thresholds(self, tile: Tile) -> Array:
        """Return each pair's threshold by the asymptotic norm: T > z / sqrt(n * h_x * h_y), which is r > 2z."""
        return 2 * self.one_in_n_quantiles(tile)

    def _paper_thresholds(self, tile: Tile) -> Array:
        """Return each pair's threshold by the uniform error if it has few cells, and else by the asymptotic norm."""
        thresholds = self._asymptotic_thresholds(tile)
        has_few_cells = self.pair_extent(tile).n_cells <= PAPER_RULE_CELLS
        if has_few_cells.any():
            few_cells_tile = replace(tile, first=tile.first[has_few_cells], second=tile.second[has_few_cells])
            thresholds[has_few_cells] = self._shuffled_thresholds(few_cells_tile, MAXIMUM)
        return thresholds

    def _gap_as_r(self, tile: Tile, gap: float) -> Array:
        """Return for each pair the r that equals a local density gap of `gap`: 2 * gap * sqrt(n * h_x * h_y)."""
        n_cells, window_area = self.pair_extent(tile)
        # Genes with extreme values were divided by a power of 2. The gap is in the user's units, so that is undone.
        exponents = tile.genes.exponents
        exponent_of_root = exponents[tile.first] / 2 + exponents[tile.second] / 2
        with np.errstate(over="ignore"):
            return np.asarray(2 * gap * np.sqrt(n_cells * window_area) * 2**exponent_of_root)

    # Reporting to the user

    def cell_scale(self, tile: Tile) -> float:
        """Return r / T for a tile of one pair. It is 0 if the pair has no bandwidth, as with a constant gene."""
        return float(self._gap_as_r(tile, gap=1)[0])

    def reported_threshold(self, threshold: float, scale: float) -> float:
        """Return a pair's threshold on T, given that on r. A threshold that the user set is returned as it was."""
        if isinstance(self.threshold, str):
            return super().reported_threshold(threshold, scale)
        return float(self.threshold)

    def is_hollow(self, score: Any, detected_a: Any, detected_b: Any, n_cells: int) -> Array:
        """Return which pairs are hollow: of rare genes, with a score that is owed to the cells that express neither.

        If shuffles seldom make two genes meet, their threshold is near 0. One shared cell then gives an edge to every
        cell that expresses neither. `detected_a` and `detected_b` are the numbers of cells that express the two genes.
        """
        detected_product = 1.0 * detected_a * detected_b  # as floats, since the product may overflow an int32
        are_rare = detected_product < enough_detected(n_cells) ** 2
        has_more_edges_than_expressing_cells = score * n_cells > detected_a + detected_b
        return np.asarray(are_rare & has_more_edges_than_expressing_cells)


def _median_over_shuffles(summaries: Array) -> Array:
    """Return the median of each column of a shuffles x pairs array."""
    n_shuffles = len(summaries)
    if n_shuffles == 5:  # the paper's number for all but the smallest groups
        return _median_of_five(summaries)
    ordered = np.sort(summaries.T, axis=1)  # pairs x shuffles
    lower_middle = ordered[:, (n_shuffles - 1) // 2]
    upper_middle = ordered[:, n_shuffles // 2]
    return (lower_middle + upper_middle) / 2


def _median_of_five(rows: Array) -> Array:
    """Return the median of each column of five rows, by comparisons alone, which is many times faster than a sort."""
    a, b, c, d, e = rows
    # Neither the least nor the greatest of the first four can be the median. These are the other two, in either order.
    larger_minimum = np.maximum(np.minimum(a, b), np.minimum(c, d))
    smaller_maximum = np.minimum(np.maximum(a, b), np.maximum(c, d))
    lower = np.minimum(larger_minimum, smaller_maximum)
    upper = np.maximum(larger_minimum, smaller_maximum)
    # The median is then the fifth value, clipped to lie between them
    return np.maximum(lower, np.minimum(upper, e))
