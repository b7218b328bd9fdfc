"""What a few hundred cells' values, cells x genes, give away about how they were made."""

import numpy as np
from scipy import sparse

from .._kernels.ranks import rank_rows
from .._typing import Array

_PROBED_CELLS, _RUNS = 240, 8
PROBED_GENES = 200
FEWEST_GENES = 50  # from which the typical gene or pair says something of the cells
_FEWEST_CELLS = 50


def probed_cells(n_cells: int) -> Array:
    """A few runs of neighbouring cells, which read fast from disk."""
    return np.concatenate([part[: _PROBED_CELLS // _RUNS] for part in np.array_split(np.arange(n_cells), _RUNS)])


def typical_genes(values: sparse.csr_matrix, most: int) -> Array:
    """Genes from the whole range of detection; the rarest are passed over if there are enough others."""
    detected = np.bincount(values.indices, minlength=values.shape[1])
    # Ties go by the values, so that the order of the genes does not matter
    keys = np.sqrt(np.arange(values.shape[0]) + 2) @ values
    count = int(max((detected >= 0.1 * values.shape[0]).sum(), min(2 * FEWEST_GENES, (detected > 0).sum())))
    common = np.flatnonzero(detected >= np.sort(detected)[-max(count, 1)])
    genes = common[np.lexsort((keys[common], -detected[common]))[:count]]
    return genes[:: len(genes) // (most + 1) + 1]


def typical_values(values: sparse.csr_matrix) -> Array:
    """Some typical genes that vary, dense."""
    dense = values[:, np.sort(typical_genes(values, PROBED_GENES))].toarray()
    return np.asarray(dense[:, np.ptp(dense, axis=0) > 0])


def at_floor(values: Array) -> Array:
    """Where a gene has its least value and shares it with other cells: its zeros, whether scaled or not."""
    least = values == values.min(axis=0)
    return np.asarray(least & (least.sum(axis=0) > 1))


def lost_zeros(values: Array) -> bool:
    """Whether the genes have no tie at their least value, or large ties above it, as zeros parted by batch leave."""
    if not values.size:
        return False
    floor = at_floor(values)
    ranks = rank_rows(np.ascontiguousarray(values.T, float))
    return bool(floor.mean() < 0.02 or ((ranks.high - ranks.low >= 10).T & ~floor).mean() > 0.1)


def keeps_zeros_of(values: Array, source: Array) -> bool:
    """Whether the cells in which a gene of `source` is 0 still share one value. Regression and imputation part them."""
    zeros = source == 0
    judged = (zeros.sum(axis=0) >= 5) & ~zeros.all(axis=0)
    low, high = (extreme(np.ma.masked_where(~zeros, values)[:, judged], axis=0) for extreme in (np.ma.min, np.ma.max))
    return not judged.any() or bool((low == high).mean() > 0.5)


def rise_together(values: Array, source: Array) -> bool:
    """Whether the typical gene is high in the same cells in both."""
    varying = (np.ptp(values, axis=0) > 0) & (np.ptp(source, axis=0) > 0)
    products = _standardised(values[:, varying]) * _standardised(source[:, varying])
    return bool(varying.any() and np.median(products.mean(axis=0)) > 0.3)


def is_derived(values: Array) -> bool:
    return len(values) >= _FEWEST_CELLS and (_looks_regressed(values) or _looks_smoothed(values))


def _looks_regressed(values: Array) -> bool:
    """Regression puts every rare gene's zeros in one order. Such genes are known by their long right tails."""
    if not values.size or values.min() >= 0 or at_floor(values).mean() >= 0.02:
        return False
    rare = values[:, (_standardised(values) ** 3).mean(axis=0) > 1.5]
    if rare.shape[1] < 10:
        return False
    scores = _standardised(np.argsort(np.argsort(rare, axis=0), axis=0))
    return bool(np.median(np.abs(scores.T @ scores)[np.triu_indices(rare.shape[1], 1)]) > 0.2 * len(values))


def _standardised(values: Array) -> Array:
    centred = values - values.mean(axis=0, dtype=float)
    return np.asarray(centred / centred.std(axis=0))


def _looks_smoothed(values: Array) -> bool:
    """Whether a cell's nearest neighbour on some genes predicts nearly all others, as after smoothing.

    Marker genes across cell types are predicted too. But they keep their zeros, and their other values do not repeat.
    """
    if values.shape[1] < FEWEST_GENES:
        return False
    ranks = rank_rows(np.ascontiguousarray(values.T, float))
    floor = at_floor(values)
    repeated = (ranks.high - ranks.low > 1).T[~floor].mean()
    scores = _standardised((ranks.low + ranks.high).T)
    near, held_out = scores[:, ::2], scores[:, 1::2]
    distance = (near * near).sum(axis=1) - 2 * near @ near.T
    typical_correlation = np.median(np.abs(near.T @ held_out)) / len(values)
    np.fill_diagonal(distance, np.inf)
    low, middle = np.quantile((held_out * held_out[distance.argmin(axis=1)]).mean(axis=0), [0.25, 0.5])
    if middle < 1.3 * typical_correlation:  # one factor explains it
        return False
    return bool((low > 0.25 and floor.mean() < 0.25) or (low > 0.12 and repeated > 0.3))
