"""Name a module by the gene set that is most enriched in it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._fdr import benjamini_hochberg
from .._typing import Array

_SMALLEST_SET = 3  # in genes of the background; smaller sets are not tested
_SMALLEST_OVERLAP = 2  # in genes; a set that shares fewer with the module gets a p-value of 1


class GeneSets(NamedTuple):
    """Known gene sets, such as pathways."""

    names: list[str]
    is_member: sparse.csr_matrix  # genes x sets, as 0 or 1


class Enrichment(NamedTuple):
    """The set that is most enriched in one module, if any overlaps it."""

    name: str | None = None
    pval_adj: float = np.nan  # the false discovery rate over all tested sets


def most_enriched(module_genes: Array, background: Array, gene_sets: GeneSets) -> Enrichment:
    """Return the set with the smallest hypergeometric p-value.

    `background` holds the genes that could have been in the module. Both are rows of `gene_sets.is_member`.
    """
    from scipy.stats import hypergeom

    set_sizes = _count_members(gene_sets, background)
    tested_sets = np.flatnonzero(set_sizes >= _SMALLEST_SET)
    set_sizes = set_sizes[tested_sets]
    overlaps = _count_members(gene_sets, module_genes)[tested_sets]
    overlapping = np.flatnonzero(overlaps >= _SMALLEST_OVERLAP)
    if not len(overlapping):
        return Enrichment()

    # The chance of an overlap at least as large
    pvals = np.ones(len(tested_sets))
    pvals[overlapping] = hypergeom.sf(
        overlaps[overlapping] - 1, len(background), set_sizes[overlapping], len(module_genes)
    )
    best = overlapping[pvals[overlapping].argmin()]
    pvals_adj = benjamini_hochberg(np.minimum(pvals, 1))
    return Enrichment(gene_sets.names[tested_sets[best]], float(pvals_adj[best]))


def _count_members(gene_sets: GeneSets, genes: Array) -> Array:
    """Return how many of these genes each set holds."""
    return np.ravel(gene_sets.is_member[genes].sum(axis=0)).astype(int)
