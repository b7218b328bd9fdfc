"""Tell by their values which layers a matrix may have been made from.

Scaling, regression and imputation hide the counts, which a layer of any name may still hold. But a layer may also hold
just a part of them, as `spliced` and `unspliced` do beside the values of their sum.
"""

import re
from typing import NamedTuple

import numpy as np

from .._typing import Array
from .coding import is_whole
from .probe import Probe
from .signatures import PROBED_GENES, rise_together, typical_genes
from .values import row_sums

_ORIGIN_NAME = re.compile(r"count|raw|norm|log", re.IGNORECASE)
_PART_NAME = re.compile(r"spliced|nascent|mature|ambiguous", re.IGNORECASE)
# Regression moves some cells across a gene's gap. In droplet, nucleus and Xenium data that gave up to 0.07 of extra
# counts, and a layer with four fifths of the counts 0.12 or more.
_MOST_EXTRA = 0.09
_MOST_MISSING = 0.03  # regression gave up to 0.02 there, and smoothing 0.05 or more
_FEWEST_VALUES = 100  # by which to judge a layer
_SAME_PROFILE = 0.9  # the least rank correlation of the genes' means in two forms of the same counts


class _Misfit(NamedTuple):
    """How far some values are from showing a count in just the places where a layer has one. Both are shares."""

    extra: float  # they show a count that the layer lacks
    missing: float  # they lack a count that the layer has

    @property
    def is_origin(self) -> bool:
        """Whether the values were made from this layer."""
        return self.extra <= _MOST_EXTRA and self.missing <= _MOST_MISSING

    @property
    def is_blurred(self) -> bool:
        """Whether they err both ways, as after imputation. One way alone means that the layer has other counts."""
        return self.extra > _MOST_EXTRA and self.missing > _MOST_MISSING


_NO_MISFIT = _Misfit(0, 0)
_UNKNOWN_MISFIT = _Misfit(np.inf, np.inf)


def possible_origins(given: Probe, layers: list[Probe]) -> list[Probe]:
    """Return the layers that the given values may have been made from, the best fitting first.

    A name counts only where the values point to no layer with counts.
    """
    layers = [layer for layer in layers if layer.has_true_zeros]
    misfits = {layer: _misfit(given, layer) for layer in layers}
    origins = sorted((layer for layer in layers if misfits[layer].is_origin), key=lambda layer: misfits[layer].extra)
    if any(layer.has_counts for layer in origins):
        return origins

    def is_plausible(layer: Probe) -> bool:
        if _PART_NAME.search(layer.name):
            return False
        if _ORIGIN_NAME.search(layer.name):
            return True
        return misfits[layer].is_blurred and _resembles(given, layer) and not _is_one_of_parts(layer, layers)

    return origins + [layer for layer in layers if layer not in origins and is_plausible(layer)]


def _misfit(given: Probe, layer: Probe) -> _Misfit:
    """Return how well the given values fit a layer, by its sums, its zeros, or else the order of a cell's genes."""
    if _sums_are_totals(layer):
        return _NO_MISFIT
    misfit = _misfit_of_zeros(*_same_genes(given, layer))
    if misfit is not None:
        return misfit
    return _NO_MISFIT if given.is_made_from(layer) else _UNKNOWN_MISFIT


def _same_genes(given: Probe, layer: Probe) -> tuple[Array, Array]:
    """Return the same genes of both, as dense cells x genes: typical ones if the columns match, else the chosen."""
    if given.values.shape != layer.values.shape or not np.array_equal(given.columns, layer.columns):
        return given.chosen, layer.chosen
    genes = typical_genes(layer.values, PROBED_GENES)
    return given.values[:, genes].toarray(), layer.values[:, genes].toarray()


def _misfit_of_zeros(values: Array, layer: Array) -> _Misfit | None:
    """Return the misfit of two cells x genes arrays, or None if too few genes have cells with and without a count.

    A first count raises a gene far more than regression moves it. So a gap parts its cells with and without one.
    """
    n_extra = 0
    n_missing = 0
    n_with_count = 0
    n_telling = 0
    for gene_values, is_detected in zip(values.T, layer.T > 0, strict=True):
        with_count = gene_values[is_detected]
        without_count = gene_values[~is_detected]
        n_in_smaller_set = min(len(with_count), len(without_count))
        if n_in_smaller_set < 5:
            continue
        level_of_none = np.median(without_count)
        middle_of_gap = (level_of_none + np.quantile(with_count, 0.1)) / 2
        n_extra += int((without_count > middle_of_gap).sum())
        n_missing += int((with_count <= level_of_none).sum())
        n_with_count += len(with_count)
        n_telling += n_in_smaller_set
    if n_telling < _FEWEST_VALUES:
        return None
    return _Misfit(extra=n_extra / n_telling, missing=n_missing / n_with_count)


def _sums_are_totals(layer: Probe) -> bool:
    """Return whether a layer of whole numbers adds up to the cells' total counts."""
    total = layer.total(layer.rows.cells)
    return total is not None and is_whole(layer.values.data) and bool(np.allclose(row_sums(layer.values), total))


def _resembles(given: Probe, layer: Probe) -> bool:
    """Return whether the genes are high in the same cells in both, or their means stand in the same order."""
    from scipy.stats import spearmanr

    given_values, layer_values = _same_genes(given, layer)
    if rise_together(given_values, layer_values):
        return True
    given_means = given_values.mean(axis=0)
    layer_means = layer_values.mean(axis=0)
    if not np.ptp(given_means) or not np.ptp(layer_means):
        return False
    return bool(spearmanr(given_means, layer_means).statistic >= _SAME_PROFILE)


def _is_one_of_parts(layer: Probe, layers: list[Probe]) -> bool:
    """Return whether another layer has many counts where this one has none, so that this one cannot hold them all."""
    for other in layers:
        if is_whole(other.values.data):
            n_in_both = other.values.multiply(layer.values).nnz
            if n_in_both < 0.95 * other.values.nnz:
                return True
    return False
