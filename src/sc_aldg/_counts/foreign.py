"""Find the genes whose counts in a group are largely another group's RNA.

Segmentation, doublets and ambient RNA put some of a **source** group's RNA into the cells of others. It shows in the
groups' **profiles**: their counts pooled over the cells, as shares of all their counts. Below, p is the group's profile
and q the source's. See docs/reference/foreign.md.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array

NO_SOURCE = -1  # the source of a gene that is the group's own
FEWEST_SOURCE_CELLS = 10  # fewer cells are too few to stand for a type

_MARKERS = 5  # of a source, from which its share in a group is taken
_MOST_SHARE = 0.3  # a source that seems to bring more is too like the group to be told from it
_LEAST_RATIO = 3  # how many times as high a foreign gene is in its source
_LEAST_EXPLAINED = 0.25  # of a foreign gene's counts, by its source
_FEWEST_COUNTS = 0.3  # in a cell, on average; a source that brings fewer is not adjusted for
_CELLS_PER_SOURCE = 50  # that it takes to adjust for one more, which costs a spline
_LEAST_OWN_SIZE = 0.1  # of a sample's size, however much seems foreign


class Leaks(NamedTuple):
    """What the sources bring into one group."""

    source_of_gene: Array  # by gene: its source's position, or `NO_SOURCE`
    explained: Array  # by gene: the share of its counts that its source explains; 0 if it has none
    source_shares: Array  # by source: its share of the group's RNA; NaN if it is too like the group


def as_profiles(pooled: Array) -> Array:
    """Return pooled counts, with genes on the last axis, as shares of all genes' counts."""
    return np.asarray(pooled / np.maximum(pooled.sum(axis=-1, keepdims=True), 1e-300))


def find_leaks(pooled: Array, pooled_sources: Array) -> Leaks:
    """Return a group's foreign genes, from its pooled counts by gene and those of the sources, as sources x genes.

    The group itself may be among the sources, since it is too like itself to count as one.
    """
    profile = as_profiles(pooled)
    source_of_gene = np.full(len(pooled), NO_SOURCE)
    explained = np.zeros(len(pooled))
    source_shares = np.full(len(pooled_sources), np.nan)

    for source, pooled_source in enumerate(pooled_sources):
        share = _share_of_source(pooled, pooled_source)
        if share > _MOST_SHARE:
            continue
        source_shares[source] = share
        source_profile = as_profiles(pooled_source)
        explained_here = share * source_profile / np.maximum(profile, 1e-300)  # share x q / p
        # The lower bound keeps a few counts in a rare source from making a gene foreign
        is_far_higher = _lower_bound(pooled_source) / pooled_source.sum() >= _LEAST_RATIO * profile
        is_foreign = is_far_higher & (explained_here >= _LEAST_EXPLAINED) & (pooled > 0)
        is_best_source = is_foreign & (explained_here > explained)
        source_of_gene[is_best_source] = source
        explained[is_best_source] = explained_here[is_best_source]
    return Leaks(source_of_gene, np.minimum(explained, 1), source_shares)


def _share_of_source(pooled: Array, pooled_source: Array) -> float:
    """Return the share of a group's RNA that a source brings, or infinity if the source has too few counts to tell.

    If the group did not express the source's best markers at all, p / q would be that share in each of them.
    """
    candidates = np.flatnonzero(_lower_bound(pooled_source) > 0)
    if len(candidates) < _MARKERS or not pooled.any():
        return np.inf
    # The markers are the genes that are surest to be low in the group
    ratio_upper_bound = _upper_bound(pooled[candidates]) / _lower_bound(pooled_source[candidates])
    markers = candidates[np.argpartition(ratio_upper_bound, _MARKERS - 1)[:_MARKERS]]
    return float(as_profiles(pooled)[markers].sum() / as_profiles(pooled_source)[markers].sum())


def _lower_bound(count: Array) -> Array:
    """Return about the least mean that could have given a Poisson count."""
    return np.asarray(count - 2 * np.sqrt(count))


def _upper_bound(count: Array) -> Array:
    """Return about the greatest mean that could have given a Poisson count. That is not 0 for a count of 0."""
    return np.asarray(count + 2 * np.sqrt(count + 1))


def shares_in_cells(foreign_counts: sparse.csc_matrix, source_of_gene: Array, n_sources: int, own: Array) -> Array:
    """Return cells x sources: the share of the cell's counts that are in each source's foreign genes.

    `foreign_counts` is cells x foreign genes, and `own` has each cell's size in the other genes, on a scale of counts.
    """
    is_from_source = source_of_gene[:, None] == np.arange(n_sources)  # foreign genes x sources
    counts_by_source = foreign_counts @ is_from_source.astype(float)
    total = own + counts_by_source.sum(axis=1)
    return np.asarray(counts_by_source / total[:, None])


def sources_to_adjust_for(counts_per_cell: Array, n_cells: int) -> Array:
    """Return the positions of the sources that bring the most counts, as many as a group of `n_cells` can afford."""
    by_counts = np.argsort(-counts_per_cell, kind="stable")
    worth_adjusting = by_counts[counts_per_cell[by_counts] >= _FEWEST_COUNTS]
    return worth_adjusting[: max(n_cells // _CELLS_PER_SOURCE, 1)]


class Leaked(NamedTuple):
    """Other cells' RNA in one group, as it bears on some chosen genes and on the cells' sizes."""

    foreign_counts: sparse.csc_matrix  # cells x the group's foreign genes
    foreign_profiles: Array  # sources x the group's foreign genes
    chosen_profiles: Array  # sources x chosen genes
    size_per_count: Array  # by source: what one count of its RNA adds to a cell's size

    def of_genes(self, columns: Array) -> "Leaked":
        """Return the same for only some of the chosen genes."""
        return self._replace(chosen_profiles=self.chosen_profiles[:, columns])


def with_equal_leaks(
    counts: Array, sizes: Array, leaked: Leaked, is_in_sample: sparse.csr_matrix
) -> tuple[Array, Array]:
    """Return the samples' counts and sizes as they would be if all samples had the group's mean share from each source.

    `counts` is samples x chosen genes, and `is_in_sample` is samples x cells. A sample's counts in the foreign genes
    tell how much each source brought, and the source's profile how much of that went to the other genes.
    """
    from scipy.optimize import nnls

    foreign_counts = (is_in_sample @ leaked.foreign_counts).toarray()  # samples x foreign genes
    gene_weights = 1 / np.sqrt(foreign_counts.mean(axis=0) + 1)  # 1 / the sd of a count
    # foreign counts = brought @ profiles, with no negative amounts
    design = (leaked.foreign_profiles * gene_weights).T
    brought = np.array([nnls(design, sample * gene_weights)[0] for sample in foreign_counts])  # samples x sources

    own_sizes = np.maximum(sizes - brought @ leaked.size_per_count, _LEAST_OWN_SIZE * sizes)
    mean_share = brought.sum(axis=0) / own_sizes.sum()  # by source, for each unit of size
    at_mean_share = np.outer(own_sizes, mean_share)
    excess = brought - at_mean_share
    even_counts = np.maximum(counts - excess @ leaked.chosen_profiles, 0)
    even_sizes = own_sizes + at_mean_share @ leaked.size_per_count
    return even_counts, even_sizes
