"""Find the known gene sets, or **terms**, that are enriched in a module, and put the one that names it best first."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._fdr import benjamini_hochberg
from .._typing import Array
from .module import Module

NAMING_HUBS = 10  # the best connected genes of a module, which its name should cover
_SMALLEST_SET = 3  # in genes of the background; smaller sets are not tested
_SMALLEST_OVERLAP = 2  # in genes; a set that shares fewer with the module gets a p-value of 1


class GeneSets(NamedTuple):
    """Known gene sets, such as pathways."""

    names: list[str]
    is_member: sparse.csr_matrix  # genes x sets, as 0 or 1


class Term(NamedTuple):
    """One set that is enriched in one module."""

    name: str
    size: int  # its genes in the background
    genes: Array  # those that the module has too, in the module's order
    n_hubs: int  # how many of those are among the module's `NAMING_HUBS`
    pval: float
    pval_adj: float  # the false discovery rate over all tested sets


def enriched_terms(module: Module, background: Array, gene_sets: GeneSets, max_pval_adj: float) -> list[Term]:
    """Return the sets that pass the false discovery rate, the best name first.

    That is the set which has the most of its hubs, and then the least p-value. `background` holds the genes
    that could have been in the module, as rows of `gene_sets.is_member`.
    """
    set_sizes = _count_members(gene_sets, background)
    tested_sets = np.flatnonzero(set_sizes >= _SMALLEST_SET)
    set_sizes = set_sizes[tested_sets]
    overlaps = _count_members(gene_sets, module.genes)[tested_sets]
    pvals = _chance_of_overlap(overlaps, set_sizes, len(module.genes), len(background))
    pvals_adj = benjamini_hochberg(pvals)

    hubs = module.genes[:NAMING_HUBS] if module.has_hubs else module.genes[:0]
    hub_overlaps = _count_members(gene_sets, hubs)[tested_sets]

    is_passing = (pvals_adj <= max_pval_adj) & (overlaps >= _SMALLEST_OVERLAP)
    best_first = np.lexsort((pvals, -hub_overlaps))  # the last key sorts first
    is_in_set = gene_sets.is_member[module.genes].tocsc()  # the module's genes x sets
    terms = []
    for tested in best_first[is_passing[best_first]]:
        gene_set = tested_sets[tested]
        term = Term(
            name=gene_sets.names[gene_set],
            size=int(set_sizes[tested]),
            genes=module.genes[np.sort(is_in_set[:, gene_set].indices)],
            n_hubs=int(hub_overlaps[tested]),
            pval=float(pvals[tested]),
            pval_adj=float(pvals_adj[tested]),
        )
        terms.append(term)
    return terms


def _chance_of_overlap(overlaps: Array, set_sizes: Array, n_drawn: int, n_background: int) -> Array:
    """Return by set the chance that `n_drawn` random genes overlap it at least as much (hypergeometric)."""
    from scipy.stats import hypergeom

    pvals = np.ones(len(overlaps))
    overlapping = overlaps >= _SMALLEST_OVERLAP
    pvals[overlapping] = hypergeom.sf(overlaps[overlapping] - 1, n_background, set_sizes[overlapping], n_drawn)
    return np.minimum(pvals, 1)


def _count_members(gene_sets: GeneSets, genes: Array) -> Array:
    """Return how many of these genes each set holds."""
    return np.ravel(gene_sets.is_member[genes].sum(axis=0)).astype(int)
