"""Bring two sets of cells to the same sequencing depths, by dropping counts at random from the deeper."""

import numpy as np
from scipy import sparse

from ..._typing import Array


def thin(counts: sparse.csc_matrix, totals: Array, kept: Array, rng: np.random.Generator) -> sparse.csc_matrix:
    """Draw that share of each cell's counts without replacement. `totals` includes the genes that are not here."""
    left = np.maximum(np.rint(totals), np.asarray(counts.sum(axis=1)).ravel()).astype(np.int64)
    to_draw = np.rint(left * kept).astype(np.int64)
    thinned = counts.astype(np.int64)
    for gene in range(counts.shape[1]):
        own = slice(counts.indptr[gene], counts.indptr[gene + 1])
        cells, held = thinned.indices[own], thinned.data[own].copy()
        left[cells] -= held
        thinned.data[own] = rng.hypergeometric(held, left[cells], to_draw[cells])
        to_draw[cells] -= thinned.data[own]
    thinned.eliminate_zeros()
    return thinned


def thin_genes(counts: sparse.csc_matrix, chances: Array, seeds: Array, times: int = 1) -> list[sparse.csc_matrix]:
    """Keep each count with its entry's chance. A fraction stays or goes whole, and each gene has its own seed."""
    thinned = np.tile(counts.data, (times, 1))
    for gene, seed in enumerate(seeds):
        own = counts.indptr[gene] + np.flatnonzero(chances[counts.indptr[gene] : counts.indptr[gene + 1]] < 1)
        if len(own):
            (fraction, whole), rng = np.modf(counts.data[own]), np.random.default_rng(seed)
            thinned[:, own] = rng.binomial(whole.astype(np.int64), chances[own], (times, len(own)))
            if fraction.any():
                thinned[:, own] += fraction * (rng.random((times, len(own))) < chances[own])
    results = [sparse.csc_matrix((each, counts.indices, counts.indptr), counts.shape, copy=True) for each in thinned]
    for each in results:
        each.eliminate_zeros()
    return results
