"""A cell's size: the factor that all its genes share, whatever they were divided by.

The size is a weighted sum of the cell's counts. A gene with the mean m and the negative binomial dispersion phi gets
the weight 1 / (1 + m phi), so the more it varies by itself, the less it counts. See docs/reference/network.md.

Throughout, `counts` is cells x genes, and `donor` numbers each cell's donor, or combination of labels, from 0. A shift
between donors is adjusted for later, so it does not count as variation here.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._kernels.counts.units import times_donor_sums
from .._strata import members
from .._typing import Array
from .signatures import FEWEST_GENES
from .values import fill_empty_cells, row_sums, with_data

_ROUNDS = 4  # of fitting the weights to the sizes and the sizes to the weights
_JUDGING_GENES = 100  # those with the largest shares, whose pairs show whether a size is wrong
_NEGLIGIBLE = 0.25  # of what the genes tell of the size; dropped genes that tell less are left out
_IQR_PER_SD = 1.35  # in a normal distribution


class Weights(NamedTuple):
    """A cell's size is its counts times `genes`, plus its count in the dropped genes times `dropped`."""

    genes: Array
    dropped: float
    shares: Array  # each gene's share in the size


def fit_weights(counts: sparse.csr_matrix, donor: Array, dropped_counts: Array | None = None) -> Weights:
    """Return the weights that make the most precise size.

    `dropped_counts` is what each cell's total holds beyond these genes. It counts as far as the genes agree with it.
    """
    genes_alone = _fit_gene_weights(counts, donor, np.zeros(counts.shape[0]), dropped_weight=0)
    if dropped_counts is None or not dropped_counts.any():
        return genes_alone
    relative_variance = max(shared_variance(counts, donor, dropped_counts, genes_alone), 1 / dropped_counts.mean())
    # The mean count of a Poisson gene that would tell as much of the size as the dropped genes do
    effective_count = 1 / relative_variance
    adds_little = effective_count < _NEGLIGIBLE * (counts @ genes_alone.genes).mean()
    is_noisier_than_poisson = effective_count < 0.9 * dropped_counts.mean()
    if adds_little and is_noisier_than_poisson:
        return genes_alone
    return _fit_gene_weights(counts, donor, dropped_counts, dropped_weight=effective_count / dropped_counts.mean())


def side_weights(
    weights: Weights, counts: sparse.csr_matrix, dropped_counts: Array, is_case: Array
) -> tuple[Array, Array]:
    """Return weights that make the size of the same mix of genes in two conditions, and each gene's share in that mix.

    A gene that a condition raises would weigh more in the size there, and tie the others to itself in another way.
    The weights are (reference, case) x (each gene, and last the dropped genes together).
    """
    is_on_side = np.array([~is_case, is_case], float)  # (reference, case) x cells
    side_sizes = is_on_side @ (counts @ weights.genes + weights.dropped * dropped_counts)
    side_sums = np.column_stack([is_on_side @ counts, is_on_side @ dropped_counts])
    reference_size, case_size = side_sizes
    reference_sums, case_sums = side_sums
    common_weights = np.append(weights.genes, weights.dropped)

    # Each gene's log ratio of case to reference, as far as it stands out from noise
    expected_in_case = case_size / side_sizes.sum() * side_sums.sum(axis=0)
    variance = expected_in_case * reference_size / side_sizes.sum() / np.maximum(common_weights, 1e-9)
    log_ratio = np.log((case_sums + 0.5) / (reference_sums + 0.5) * reference_size / case_size)
    log_ratio = log_ratio * believed_share(case_sums - expected_in_case, variance)

    # In the condition where a gene is higher, keep only the share of its counts that brings it down to the other
    kept = np.exp(np.minimum([log_ratio, -log_ratio], 0))  # (reference, case) x genes
    kept_overall = (kept * side_sums).sum(axis=0) / np.maximum(side_sums.sum(axis=0), 1e-300)
    # 1 / weight - 1 = m phi, and the mean m falls with the share that is kept
    matched = kept * common_weights / np.maximum(common_weights + (1 - common_weights) * kept_overall, 1e-300)
    contributions = (matched * side_sums).sum(axis=0)
    return matched, contributions[:-1] / contributions.sum()


def believed_share(difference: Array, variance: Array) -> Array:
    """Return the factor that shrinks a noisy difference: 0 within a standard error, and near 1 for a clear one."""
    share = np.maximum(1 - variance / np.maximum(difference**2, 1e-300), 0)
    return np.where(variance > 0, share, 0)


def shared_variance(counts: sparse.csr_matrix, donor: Array, size: Array, weights: Weights) -> float:
    """Return the relative variance of the error in a proposed `size`, or 0 unless that error is clear.

    Gene programmes raise some pairs' covariance and lower others', but an error in the size raises all alike. So it
    shows as the median covariance of the genes. With few genes the two cannot be told apart, and the result is 0.
    """
    n_genes = min(_JUDGING_GENES, int(np.count_nonzero(weights.shares)))
    if n_genes < FEWEST_GENES:
        return 0.0
    genes = np.argsort(-weights.shares, kind="stable")[:n_genes]
    observed = counts[:, genes].toarray()

    # Expected count = cell size x the gene's rate in that donor
    donor_rates = np.array([observed[cells].sum(axis=0) / max(size[cells].sum(), 1e-9) for cells in members(donor)])
    overall_rates = observed.sum(axis=0) / size.sum()
    excess = (observed - donor_rates[donor] * size[:, None]) / overall_rates

    pairs = np.triu_indices(n_genes, 1)
    low, median, high = np.quantile((excess.T @ excess)[pairs], [0.25, 0.5, 0.75])
    sd_of_pairs = (high - low) / _IQR_PER_SD
    sampling_variance = np.median(((excess**2).T @ excess**2)[pairs])
    biological_sd = np.sqrt(max(sd_of_pairs**2 - 1.1 * sampling_variance, 0))
    error_of_median = sd_of_pairs / np.sqrt(len(pairs[0]))
    if median > max(5 * error_of_median, biological_sd):
        return float(median / (size @ size))
    return 0.0


def _fit_gene_weights(counts: sparse.csr_matrix, donor: Array, dropped_counts: Array, dropped_weight: float) -> Weights:
    """Return the genes' weights beside a fixed weight of the dropped genes, starting from the plain sums."""
    n_cells = len(donor)
    every_cell = np.ones(n_cells)
    gene_sums = every_cell @ counts
    gene_squares = every_cell @ with_data(counts, counts.data**2)
    times_donor_sums = _times_donor_sums(counts, donor)
    free_share = max(1 - (donor.max() + 1) / n_cells, 0.1)  # of the degrees of freedom, once donors have their rates

    size = fill_empty_cells(row_sums(counts) + dropped_weight * dropped_counts)
    shares = np.zeros(len(gene_sums))
    for _ in range(_ROUNDS):
        # Expected count = cell size x the gene's rate in that donor. These two sums over cells never form it.
        donor_size = np.bincount(donor, size)
        expected_squares = (np.bincount(donor, size**2) / donor_size**2)[donor] @ times_donor_sums
        observed_times_expected = (size / donor_size[donor]) @ times_donor_sums
        residual_squares = gene_squares - 2 * observed_times_expected + expected_squares
        # A gene pulls the size towards itself, which hides that share of its variance
        scatter = residual_squares / (1 - np.minimum(shares, 0.5)) / free_share
        # Variance = mean + dispersion x mean^2
        dispersion = np.maximum(scatter - gene_sums, 0) / np.maximum(expected_squares, 1e-300)
        weights = 1 / (1 + gene_sums / n_cells * dispersion)
        size = fill_empty_cells(counts @ weights + dropped_weight * dropped_counts)
        shares = weights * gene_sums / size.sum()
    return Weights(weights, dropped_weight, shares)


def _times_donor_sums(counts: sparse.csr_matrix, donor: Array) -> sparse.csr_matrix:
    """Return each count times its gene's sum in the cell's donor."""
    cells_by_donor = np.argsort(donor, kind="stable")
    donor_ends = np.append(0, np.cumsum(np.bincount(donor)))
    products = times_donor_sums(
        counts.indptr.astype(np.int64),
        counts.indices.astype(np.int32, copy=False),
        np.asarray(counts.data, float),
        cells_by_donor,
        donor_ends,
        counts.shape[1],
    )
    return with_data(counts, products)
