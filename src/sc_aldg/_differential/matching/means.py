"""Bring each gene to the same mean in two conditions. Fewer counts weaken its edges, which looks like a change."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._counts.sizes import believed_share
from ..._counts.values import gene_of_entry
from ..._typing import Array

FEWEST_DETECTED = 10  # cells of both conditions together, once the means are matched


class MeanMatch(NamedTuple):
    log_fold_change: Array  # by gene, to base 2
    chances: Array  # by stored entry, that each of its counts is kept

    @classmethod
    def of(cls, counts: sparse.csc_matrix, size: Array, is_case: Array, strata: Array) -> "MeanMatch":
        """In each stratum, the side with the higher rate is thinned to the other's, if they clearly differ."""
        part = 2 * strata + is_case
        member = sparse.csr_matrix(
            (np.ones(len(part)), (part, np.arange(len(part)))), (2 * strata.max() + 2, len(part))
        )
        sums, sizes = (member @ counts).toarray(), member @ size
        reference, case, share = (
            sums[::2],
            sums[1::2],
            (sizes[1::2] / np.maximum(sizes[::2] + sizes[1::2], 1e-300))[:, None],
        )
        noise = _overdispersion(counts, size, is_case)

        def excess(log_ratio: Array) -> tuple[Array, Array]:
            """The case's counts beyond those expected at this ratio, and their variance."""
            expected = share / (share + (1 - share) * np.exp(-log_ratio))
            return case - (case + reference) * expected, noise * (case + reference) * expected * (1 - expected)

        common = np.log((case * (1 - share)).sum(axis=0) + 0.25) - np.log((reference * share).sum(axis=0) + 0.25)
        clear = common * believed_share(*(each.sum(axis=0) for each in excess(0 * common)))
        own = np.log((case + 0.5) / (reference + 0.5)) - np.log(np.maximum(share, 1e-9) / np.maximum(1 - share, 1e-9))
        gap, variance = excess(clear)
        ratio = clear + (own - clear) * believed_share(gap, 4 * variance) * (len(sums) > 2)
        kept = np.exp(np.minimum(np.stack([ratio, -ratio], axis=1), 0)).reshape(sums.shape)
        return cls(common / np.log(2), kept[part[counts.indices], gene_of_entry(counts)])


def has_enough_counts(counts: sparse.csc_matrix, chances: Array, is_case: Array) -> Array:
    """Which genes are seen on both sides, and still in enough cells once thinned."""
    gene, n_genes = gene_of_entry(counts), counts.shape[1]
    seen = np.bincount(2 * gene + is_case[counts.indices], minlength=2 * n_genes).reshape(-1, 2).all(axis=1)
    return np.asarray(seen & (np.bincount(gene, 1 - (1 - chances) ** np.ceil(counts.data), n_genes) >= FEWEST_DETECTED))


def _overdispersion(counts: sparse.csc_matrix, size: Array, is_case: Array) -> Array:
    """Each gene's scatter about its side's rate, as a multiple of a Poisson gene's."""
    scatter = np.ravel(counts.power(2).sum(axis=0))
    for own in (size * is_case, size * ~is_case):
        rate = (own > 0) @ counts / own.sum()
        scatter += rate**2 * (own @ own) - 2 * rate * (own @ counts)
    return np.asarray(np.maximum(scatter / np.maximum(np.ravel(counts.sum(axis=0)), 1e-300), 1))
