"""A tile: some pairs with the genes they need, and everything that can be computed from it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from .._kernels.adaptive import adaptive_pass
from .._kernels.bitset import bitset_pass
from .._kernels.expressed import expressed_pass
from .._kernels.layout import COUNT, KNEE, MAXIMUM, NO_SINKS, Request, Sinks
from .._kernels.shuffle import dense_values
from .._kernels.sweep import sweep_pass
from .._typing import Array
from ._cost import PAPER_RULE_CELLS, threshold_passes
from ._measures import MEASURES
from ._runner import checkpoint
from ._sample import SortedGenes

UNSHUFFLED = np.zeros(1, np.int64)
_KERNELS = {"bitset": bitset_pass, "sweep": sweep_pass, "adaptive": adaptive_pass}


@dataclass(frozen=True)
class Tile:
    genes: SortedGenes
    first: Array  # int32 positions in `genes`
    second: Array
    kernel: str

    def scores(self) -> Array:
        return self.shuffled_scores(self.levels(), UNSHUFFLED)[0]

    def shuffled_scores(self, level: Array, shuffles: Array) -> Array:
        """Shuffles x pairs, with each pair's level held fixed."""
        if self.kernel == "measure":
            return np.array([self._measure(shuffle) for shuffle in shuffles])
        return self.count(level, shuffles) / self.genes.n_cells

    def count(self, level: Array, shuffles: Array = UNSHUFFLED, sinks: Sinks = NO_SINKS, focus: int = -1) -> Array:
        return self._reduce(COUNT, level, shuffles, sinks, focus)[0]

    def extent(self) -> tuple[Array, Array]:
        """Each pair's number of cells and h_x * h_y."""
        if self.kernel == "expressed":
            extent = self._reduce(COUNT, np.zeros(len(self.first)), UNSHUFFLED[:0])[1]
            return extent[:, 0], extent[:, 1]
        widths = self.genes.widths
        return np.full(len(self.first), float(self.genes.n_cells)), widths[self.first] * widths[self.second]

    def levels(self) -> Array:
        """Each pair's threshold, on the scale of r for aLDG and of S for avgCSN."""
        estimator = self.genes.estimator
        if not estimator.is_local:
            return np.zeros(len(self.first))
        if estimator.method == "avgcsn" and estimator.alpha != "1/n":
            return np.full(len(self.first), -ndtri(estimator.alpha))
        rule = "local_test" if estimator.method == "avgcsn" else estimator.threshold
        if rule in ("uniform_error", "inflection_point"):
            return self._shuffled_level(MAXIMUM if rule == "uniform_error" else KNEE)
        n, area = self.extent()
        if not isinstance(rule, str):
            return 2 * rule * np.sqrt(n * area)
        sizes, which = (n, slice(None)) if self.kernel == "expressed" else (n[:1], np.zeros(len(n), int))
        level = -ndtri(1 / np.maximum(sizes, 2))[which] * (1 if rule == "local_test" else 2)
        small = n <= PAPER_RULE_CELLS
        if rule == "paper" and small.any():
            few = replace(self, first=self.first[small], second=self.second[small])
            level[small] = few._shuffled_level(MAXIMUM)
        return level

    def _shuffled_level(self, reduction: int) -> Array:
        unused = np.zeros(len(self.first))
        if self.kernel == "expressed":
            return self._reduce(reduction, unused, UNSHUFFLED)[0][0]
        shuffles = np.arange(1, threshold_passes(self.genes.estimator, self.genes.n_cells) + 1)
        return _median_of_rows(self._reduce(reduction, unused, shuffles)[0])

    def _reduce(
        self, reduction: int, level: Array, shuffles: Array, sinks: Sinks = NO_SINKS, focus: int = -1
    ) -> tuple[Array, Array]:
        checkpoint()
        genes, estimator = self.genes, self.genes.estimator
        entries = genes.entries
        if estimator.window == "quantile" and not len(sinks.scores):
            # Dai's rule: an empty window gives no edge to a gene that the cell does not express
            high = entries.high.copy()
            high[entries.start[:-1]] = 0
            entries = entries._replace(high=high)
        hypergeometric = estimator.method == "avgcsn"
        request = Request(genes.bounds, self.first, self.second, level, shuffles, reduction, hypergeometric, int(focus))
        out, extent = np.zeros((len(shuffles), len(level))), np.zeros((len(level), 2))
        if self.kernel == "expressed":
            expressed_pass(entries, request, sinks, out, float(estimator.bandwidth), extent)
        else:
            _KERNELS[self.kernel](entries, request, sinks, out)
        return out, extent

    def _measure(self, shuffle: int) -> Array:
        checkpoint()
        values = dense_values(self.genes.entries, self.genes.bounds, int(shuffle))
        measure = MEASURES[self.genes.estimator.method]
        strata = (self.genes.bounds,) if measure.adjustable else ()
        return measure.score(values, self.first, self.second, *strata)


def _median_of_rows(draws: Array) -> Array:
    if len(draws) == 5:  # the usual case, many times faster than a sort
        a, b, c, d, e = draws
        low = np.maximum(np.minimum(a, b), np.minimum(c, d))
        high = np.minimum(np.maximum(a, b), np.maximum(c, d))
        return np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e))
    draws = np.sort(draws.T, axis=1)
    return (draws[:, (draws.shape[1] - 1) // 2] + draws[:, draws.shape[1] // 2]) / 2
