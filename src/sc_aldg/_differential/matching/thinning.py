"""Drop counts at random: a fixed share of each cell's, or each count with a chance. `counts` is cells x genes."""

import numpy as np
from scipy import sparse

from ..._typing import Array


def thin_cells(counts: sparse.csc_matrix, totals: Array, kept: Array, rng: np.random.Generator) -> sparse.csc_matrix:
    """Return the integer counts of a draw, without replacement, of the share `kept` of each cell's molecules.

    `totals` includes the genes that are not in `counts`. The draw is multivariate hypergeometric, made one gene at a
    time, so it depends on the order of the genes.
    """
    # By cell: the molecules of the genes still to come, and how many of those are still to be drawn
    n_remaining = np.maximum(np.rint(totals), np.asarray(counts.sum(axis=1)).ravel()).astype(np.int64)
    n_to_draw = np.rint(n_remaining * kept).astype(np.int64)

    thinned = counts.astype(np.int64)
    for gene in range(counts.shape[1]):
        entries = slice(counts.indptr[gene], counts.indptr[gene + 1])
        cells = thinned.indices[entries]
        gene_counts = thinned.data[entries]
        n_remaining[cells] -= gene_counts
        drawn = rng.hypergeometric(ngood=gene_counts, nbad=n_remaining[cells], nsample=n_to_draw[cells])
        n_to_draw[cells] -= drawn
        thinned.data[entries] = drawn
    thinned.eliminate_zeros()
    return thinned


def thin_genes(
    counts: sparse.csc_matrix, chances: Array, seeds: Array, n_thinnings: int = 1
) -> list[sparse.csc_matrix]:
    """Return independent thinnings of the counts, in which each molecule is kept with the chance of its entry.

    `chances` matches `counts.data`. Each gene has its own seed, so its draws do not depend on the other genes.
    """
    thinned_data = np.tile(counts.data, (n_thinnings, 1))  # thinnings x stored entries
    for gene, seed in enumerate(seeds):
        start = counts.indptr[gene]
        end = counts.indptr[gene + 1]
        entries = start + np.flatnonzero(chances[start:end] < 1)
        if len(entries) == 0:
            continue
        rng = np.random.default_rng(seed)
        shape = (n_thinnings, len(entries))
        fraction, whole = np.modf(counts.data[entries])
        thinned_data[:, entries] = rng.binomial(whole.astype(np.int64), chances[entries], shape)
        if fraction.any():  # the fraction of a count that is not whole stays or goes like one more molecule
            is_fraction_kept = rng.random(shape) < chances[entries]
            thinned_data[:, entries] += np.where(is_fraction_kept, fraction, 0)

    thinnings = []
    for data in thinned_data:
        thinned = sparse.csc_matrix((data, counts.indices, counts.indptr), counts.shape, copy=True)
        thinned.eliminate_zeros()
        thinnings.append(thinned)
    return thinnings
