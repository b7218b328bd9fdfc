"""The signs that values were regressed, batch-corrected or imputed, which ties unrelated genes to each other.

Dense arrays here are a few hundred cells x genes.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from .._kernels.ranks import rank_rows
from .._typing import Array

PROBED_GENES = 200  # the most that are made dense
FEWEST_GENES = 50  # with fewer, a median over genes or pairs says little about the cells
_FEWEST_CELLS = 50
_FEW_ZEROS = 0.02  # as a share of the values; real genes have more cells that share their least value


def typical_genes(values: sparse.csr_matrix, most: int) -> Array:
    """Return the columns of up to about `most` genes, evenly spaced from the most often detected to the least.

    Genes that under a tenth of the cells detect are left out if there are enough others.
    """
    n_cells, n_genes = values.shape
    n_detected = np.bincount(values.indices, minlength=n_genes)
    n_common = (n_detected >= 0.1 * n_cells).sum()
    n_candidates = int(max(n_common, min(2 * FEWEST_GENES, (n_detected > 0).sum())))
    least_detected = np.sort(n_detected)[-max(n_candidates, 1)]
    candidates = np.flatnonzero(n_detected >= least_detected)
    order = np.lexsort((gene_digests(values)[candidates], -n_detected[candidates]))
    genes = candidates[order[:n_candidates]]
    return genes[:: len(genes) // (most + 1) + 1]


def gene_digests(values: sparse.csr_matrix) -> Array:
    """Return a number for each gene that depends on its values alone, to break ties whatever the genes' order."""
    return np.asarray(np.sqrt(np.arange(values.shape[0]) + 2) @ values)


def typical_values(values: sparse.csr_matrix) -> Array:
    """Return the dense values of some typical genes that vary."""
    dense = values[:, np.sort(typical_genes(values, PROBED_GENES))].toarray()
    return np.asarray(dense[:, np.ptp(dense, axis=0) > 0])


def is_derived(values: Array) -> bool:
    """Return whether the values of typical genes look regressed or smoothed, judged without their counts."""
    return len(values) >= _FEWEST_CELLS and (_looks_regressed(values) or _looks_smoothed(values))


def lost_zeros(values: Array) -> bool:
    """Return whether genes have no tie at their least value, or large ties above it, as batch correction leaves."""
    if not values.size:
        return False
    is_floor = _is_floor(values)
    is_in_large_tie = _tie_sizes(values) >= 10
    return bool(is_floor.mean() < _FEW_ZEROS or (is_in_large_tie & ~is_floor).mean() > 0.1)


def keeps_zeros_of(values: Array, counts: Array) -> bool:
    """Return whether the cells with no count of a gene still share one value. Regression and imputation part them."""
    is_zero = counts == 0
    can_tell = (is_zero.sum(axis=0) >= 5) & ~is_zero.all(axis=0)  # by gene
    if not can_tell.any():
        return True
    at_zeros = np.ma.masked_where(~is_zero, values)[:, can_tell]
    share_one_value = at_zeros.min(axis=0) == at_zeros.max(axis=0)
    return bool(share_one_value.mean() > 0.5)


def rise_together(values: Array, others: Array) -> bool:
    """Return whether two matrices of the same cells and genes agree: the median gene's correlation is over 0.3."""
    is_varying = (np.ptp(values, axis=0) > 0) & (np.ptp(others, axis=0) > 0)
    if not is_varying.any():
        return False
    correlations = (_standardised(values[:, is_varying]) * _standardised(others[:, is_varying])).mean(axis=0)
    return bool(np.median(correlations) > 0.3)


def is_residual(values: Array, covariates: Iterable[Array]) -> bool:
    """Return whether genes are exactly uncorrelated with one of the covariates, as `sc.pp.regress_out` leaves them.

    `values` must hold all the cells that were regressed.
    """
    values = values[:, np.ptp(values, axis=0) > 0].astype(float)
    if not values.size:
        return False
    n_cells = len(values)
    rounding = 1e-4 / np.sqrt(n_cells / 1000)  # 300 times less than chance gives
    for covariate in covariates:
        centred = covariate - covariate.mean()
        correlations = centred @ values / (centred.std() * values.std(axis=0) * n_cells)
        if np.quantile(np.abs(correlations), 0.25) < rounding:  # clipping spoils it for some genes
            return True
    return False


def _looks_regressed(values: Array) -> bool:
    """Return whether the rare genes' ranks all go together, since regression puts all their zeros in one order."""
    if not values.size or values.min() >= 0 or _is_floor(values).mean() >= _FEW_ZEROS:
        return False
    skewness = (_standardised(values) ** 3).mean(axis=0)
    rare = values[:, skewness > 1.5]  # with no zeros left, a long right tail is what marks a rare gene
    n_cells, n_rare = rare.shape
    if n_rare < 10:
        return False
    ranks = _standardised(np.argsort(np.argsort(rare, axis=0), axis=0))
    products = (ranks.T @ ranks)[np.triu_indices(n_rare, 1)]
    return bool(np.median(np.abs(products)) > 0.2 * n_cells)


def _looks_smoothed(values: Array) -> bool:
    """Return whether a cell's nearest neighbour on half of the genes predicts nearly all others, as after smoothing.

    Marker genes across cell types are predicted too. But they keep their zeros, and their other values do not repeat.
    """
    n_cells, n_genes = values.shape
    if n_genes < FEWEST_GENES:
        return False
    ranks = rank_rows(np.ascontiguousarray(values.T, float))
    midranks = _standardised((ranks.low + ranks.high).T)
    guides = midranks[:, ::2]
    held_out = midranks[:, 1::2]

    distance = (guides * guides).sum(axis=1) - 2 * guides @ guides.T  # squared, less a constant in each row
    np.fill_diagonal(distance, np.inf)
    nearest = distance.argmin(axis=1)
    predictability = (held_out * held_out[nearest]).mean(axis=0)  # by gene: its correlation with the neighbour's
    low, median = np.quantile(predictability, [0.25, 0.5])

    typical_correlation = np.median(np.abs(guides.T @ held_out)) / n_cells
    if median < 1.3 * typical_correlation:  # one factor, such as depth, explains it
        return False
    is_floor = _is_floor(values)
    has_few_zeros = is_floor.mean() < 0.25
    has_repeated_values = (_tie_sizes(values) > 1)[~is_floor].mean() > 0.3
    return bool((low > 0.25 and has_few_zeros) or (low > 0.12 and has_repeated_values))


def _is_floor(values: Array) -> Array:
    """Return where a gene has its least value and shares it with other cells: its zeros, whether scaled or not."""
    is_least = values == values.min(axis=0)
    return np.asarray(is_least & (is_least.sum(axis=0) > 1))


def _tie_sizes(values: Array) -> Array:
    """Return for each value the number of cells that have it in that gene."""
    ranks = rank_rows(np.ascontiguousarray(values.T, float))
    return np.asarray((ranks.high - ranks.low).T)


def _standardised(values: Array) -> Array:
    """Return each column with the mean 0 and the variance 1."""
    centred = values - values.mean(axis=0, dtype=float)
    return np.asarray(centred / centred.std(axis=0))
