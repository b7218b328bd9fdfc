"""The paper's estimator: the share of cells whose local density gap exceeds a threshold."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._counts.expression import enough_detected
from ..._kernels.aldg.expressed import FEWEST_CELLS
from ..._kernels.aldg.request import KNEE, MAXIMUM
from ..._kernels.shuffle import threshold_shuffles
from ..._messages import check_choice, check_number
from ..._run.tile import UNSHUFFLED, Kernel, Load, Tile
from ..._typing import Array
from .counters import BITSET, GRID, SLICED, Counter
from .local import LocalMethod

THRESHOLD_RULES = ("uniform_error", "asymptotic_norm", "paper", "inflection_point", "local_test")
PAPER_RULE_CELLS = 200
_SHUFFLED_RULES = {"uniform_error": MAXIMUM, "inflection_point": KNEE}


@dataclass(frozen=True, kw_only=True)
class Aldg(LocalMethod):
    name = "aldg"
    label = "aLDG"
    cell_label = "local density gap"
    hypergeometric = False
    has_network = True

    threshold: str | float = "uniform_error"

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.threshold, str):
            check_choice("threshold rule", self.threshold, THRESHOLD_RULES)
        else:
            check_number("threshold", self.threshold, 0)

    def counters(self, passes: int = 1) -> list[Counter]:
        needs_every_gap = self.threshold == "inflection_point"
        return [counter for counter in super().counters(passes) if not (needs_every_gap and counter is BITSET)]

    def pass_seconds(self, load: Load) -> dict[Kernel, float]:
        options = super().pass_seconds(load)
        special = [kernel for kernel in (SLICED, GRID) if BITSET in options and kernel.suits(load)]
        return options | {kernel: kernel.seconds(load) for kernel in special}

    def score_passes(self, load: Load) -> int:
        n_cells = load.n_cells if self.min_expression is None else max(load.shared_per_pair, FEWEST_CELLS)
        shuffled = self.threshold in _SHUFFLED_RULES or (self.threshold == "paper" and n_cells <= PAPER_RULE_CELLS)
        return 1 + threshold_shuffles(n_cells) if shuffled else 1

    def levels(self, tile: Tile) -> Array:
        """Each pair's threshold, on the scale of r."""
        if not isinstance(self.threshold, str):
            return self._r_per_gap(tile, self.threshold)
        if self.threshold in _SHUFFLED_RULES:
            return self._shuffled_level(tile, _SHUFFLED_RULES[self.threshold])
        if self.threshold == "local_test":
            return self.one_in_n_level(tile)
        level = 2 * self.one_in_n_level(tile)
        if self.threshold == "paper" and (small := self.extent(tile)[0] <= PAPER_RULE_CELLS).any():
            few = replace(tile, first=tile.first[small], second=tile.second[small])
            level[small] = self._shuffled_level(few, MAXIMUM)
        return level

    def cell_scale(self, tile: Tile) -> float:
        """r / T, or 0 for a pair with no bandwidth."""
        return float(self._r_per_gap(tile)[0])

    def _r_per_gap(self, tile: Tile, gap: float = 1) -> Array:
        n_cells, area = self.extent(tile)
        exponents = tile.genes.exponents
        with np.errstate(over="ignore"):
            return np.asarray(
                2 * gap * np.sqrt(n_cells * area) * 2 ** (exponents[tile.first] / 2 + exponents[tile.second] / 2)
            )

    def reported_threshold(self, level: float, scale: float) -> float:
        return super().reported_threshold(level, scale) if isinstance(self.threshold, str) else float(self.threshold)

    def is_hollow(self, score: Any, detected_a: Any, detected_b: Any, n_cells: int) -> Array:
        rare = 1.0 * detected_a * detected_b < enough_detected(n_cells) ** 2
        return np.asarray(rare & (score * n_cells > detected_a + detected_b))

    def _shuffled_level(self, tile: Tile, reduction: int) -> Array:
        unused = np.zeros(len(tile.first))
        if self.min_expression is not None:  # that kernel shuffles each pair's own cells, and takes the median
            return self.count(tile, unused, UNSHUFFLED, reduction=reduction)[0]
        shuffles = np.arange(1, threshold_shuffles(tile.genes.n_cells) + 1)
        return _median_of_rows(self.count(tile, unused, shuffles, reduction=reduction))


def _median_of_rows(draws: Array) -> Array:
    if len(draws) == 5:  # the usual case, many times faster than a sort
        a, b, c, d, e = draws
        low = np.maximum(np.minimum(a, b), np.minimum(c, d))
        high = np.minimum(np.maximum(a, b), np.maximum(c, d))
        return np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e))
    draws = np.sort(draws.T, axis=1)
    return (draws[:, (draws.shape[1] - 1) // 2] + draws[:, draws.shape[1] // 2]) / 2
