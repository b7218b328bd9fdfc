"""Find the modules of a network: sets of genes that rise together, or are tied to each other without a trend.

The genes that have an edge are clustered into **cores**. Then every gene is tested against each core, and may join its
best. Random halves of the cells go through the same steps, and show how stable the modules are. See
docs/reference/modules.md. Throughout, `number` gives each gene's module, from 1 by falling size, or 0 for none.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._network.features import fit_block_without_spread, fit_blocks, leading_features
from .._network.group import NetworkGroup
from .._run.runner import Job, Runner, checkpoint
from .._typing import Array
from .fold_terms import FOLDS, FoldTerms, compute_fold_terms, deal_into_folds
from .module import Partition

_MOST_CLUSTERED = 3000  # genes; the best connected are taken
_MOST_CANDIDATES = 5000  # genes that may join a module, including the clustered ones
_MOST_VALUES = 40_000_000  # candidates x cells; beyond this, only some of the cells are used
_JOINING_Z = 2.0  # the least mean z between two clusters that are joined
_BETWEEN_OVER_INSIDE = 0.4  # the least ratio of that z to the mean z inside the two clusters
_HIGHEST_BETWEEN_OVER_INSIDE = 0.9  # caps that ratio once `resolution` has multiplied it
_MEMBER_Z = 4.0  # the least z with a module's cell score at which a gene joins it
_ASSIGNING_ROUNDS = 2  # the most times that every gene is tested against the modules and moved to its best
_REPLICATES = 10  # random halves of the cells

# Shares of the progress
_FEATURES_SHARE = 0.25
_TERMS_SHARE = 0.45
_REPLICATES_SHARE = 0.3


class SearchSettings(NamedTuple):
    """The arguments of `tl.modules` that steer the search."""

    resolution: float = 1.0
    min_size: int = 5
    rng: int = 0


class _Cluster(NamedTuple):
    """Some genes that average linkage has joined."""

    genes: list[int]
    summed_z: float  # over their pairs

    @property
    def mean_z(self) -> float:
        """Return the mean z of its pairs."""
        return 2 * self.summed_z / len(self.genes) / (len(self.genes) - 1)


def connected_genes(strength: sparse.csr_matrix) -> Array:
    """Return the increasing positions of the genes that have an edge, or of the best connected if they are too many."""
    summed_strength = np.asarray(strength.sum(axis=1)).ravel()
    best = np.argsort(-summed_strength, kind="stable")[:_MOST_CLUSTERED]
    return np.sort(best[summed_strength[best] > 0])


def network_modules(
    group: NetworkGroup,
    strength: sparse.csr_matrix,
    settings: SearchSettings,
    runner: Runner,
    with_stability: bool = True,
) -> Partition:
    """Return a group's genes, parted into modules. `strength` is genes x genes, and holds the group's edges."""
    n_genes = group.values.shape[1]
    number = np.zeros(n_genes, np.int32)
    stability = np.full(n_genes, np.nan)
    is_trendless = np.zeros(n_genes, bool)

    linked = connected_genes(strength)
    if len(linked) >= settings.min_size:
        rng = np.random.default_rng([settings.rng, 1])
        candidates = _candidate_genes(group, linked)
        terms = _terms_of_candidates(group, candidates, len(linked), rng, runner)
        candidate_number = _assign_genes(terms, settings, fold_weights=np.ones(FOLDS, np.float32))
        number[candidates] = candidate_number
        is_trendless[candidates] = terms.is_trendless(candidate_number)[candidate_number]
        if with_stability:
            replicates = _assign_in_replicates(terms, settings, rng, runner.part(_REPLICATES_SHARE))
            stability[candidates] = _stability(candidate_number, replicates)[candidate_number]
    return Partition(number, _connectivity(strength, number), stability, is_trendless)


def find_cores(z: Array, settings: SearchSettings) -> Array:
    """Return the number of each gene's core, by average linkage on `z`, which is genes x genes.

    Joining stops where two clusters are hardly related, or far less so than their own genes are. The second rule does
    not depend on the number of cells, so more cells do not merge programmes.
    """
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import squareform

    n_genes = len(z)
    pair_z = squareform(z, checks=False).astype(float)
    highest_z = pair_z.max()
    merges = linkage(highest_z - pair_z, "average")

    # As in scipy's tree, the genes are the first nodes, and each merge makes the next
    clusters = {gene: _Cluster([gene], summed_z=0.0) for gene in range(n_genes)}
    for node, (left_node, right_node, distance, _) in enumerate(merges, start=n_genes):
        z_between = highest_z - distance
        if z_between < _JOINING_Z * settings.resolution:
            break
        left = clusters.get(int(left_node))
        right = clusters.get(int(right_node))
        if left is None or right is None:  # that node holds clusters that were kept apart
            continue
        if _are_distinct(left, right, z_between, settings):
            continue
        summed_z = left.summed_z + right.summed_z + z_between * len(left.genes) * len(right.genes)
        clusters[node] = _Cluster(left.genes + right.genes, summed_z)
        del clusters[int(left_node)], clusters[int(right_node)]

    labels = np.zeros(n_genes, int)
    for label, cluster in enumerate(clusters.values(), start=1):
        labels[cluster.genes] = label
    return _number_by_size(labels, settings.min_size)


def _are_distinct(left: _Cluster, right: _Cluster, z_between: float, settings: SearchSettings) -> bool:
    """Return whether two clusters are each large enough for a module, and far less tied to each other than inside."""
    if min(len(left.genes), len(right.genes)) < settings.min_size:
        return False
    least_ratio = min(_BETWEEN_OVER_INSIDE * settings.resolution, _HIGHEST_BETWEEN_OVER_INSIDE)
    z_inside = np.sqrt(left.mean_z * right.mean_z)
    return bool(z_between < least_ratio * z_inside)


def _candidate_genes(group: NetworkGroup, linked: Array) -> Array:
    """Return the genes that may join a module: the `linked` ones, and then other detected genes by falling signal."""
    by_signal = np.argsort(-group.signal, kind="stable")
    is_detected = np.diff(group.values.indptr) > 0
    others = by_signal[~np.isin(by_signal, linked) & is_detected[by_signal]]
    return np.concatenate([linked, others])[:_MOST_CANDIDATES]


def _terms_of_candidates(
    group: NetworkGroup, candidates: Array, n_linked: int, rng: np.random.Generator, runner: Runner
) -> FoldTerms:
    """Return the candidates' terms, in as many of the cells as memory allows. The first `n_linked` have an edge."""
    n_values = group.values.shape[0] * len(candidates)
    group = group.every_nth_cell(n_values // _MOST_VALUES + 1)
    columns = np.arange(len(candidates))
    blocks = fit_blocks(
        group.values[:, candidates], columns, group.adjustment, runner.part(_FEATURES_SHARE), fit_block_without_spread
    )
    features = leading_features(blocks, group.adjustment.basis, threads=runner)
    folds = deal_into_folds(features, rng, runner)
    weights = np.sqrt(group.signal[candidates])  # genes that are mostly noise count little in a cell score
    return compute_fold_terms(features, folds, n_linked, weights, runner.part(_TERMS_SHARE))


def _assign_genes(terms: FoldTerms, settings: SearchSettings, fold_weights: Array) -> Array:
    """Return the number of each candidate's module, with the folds of cells weighted in this way."""
    checkpoint()
    cores = find_cores(terms.z_of_pairs(fold_weights), settings)
    number = np.zeros(len(terms.weights), np.int32)
    number[: len(cores)] = cores
    for _ in range(_ASSIGNING_ROUNDS):
        if not number.any():
            break
        z = terms.z_with_modules(number, fold_weights)
        best_module = np.where(z.max(axis=1) >= _MEMBER_Z, z.argmax(axis=1) + 1, 0)
        new_number = _number_by_size(best_module, settings.min_size)
        if np.array_equal(new_number, number):
            break
        number = new_number
    return number


def _assign_in_replicates(
    terms: FoldTerms, settings: SearchSettings, rng: np.random.Generator, runner: Runner
) -> list[Array]:
    """Return the candidates' module numbers in each of some random halves of the cells."""
    jobs = []
    for _ in range(_REPLICATES):
        # Half of the folds count twice. Such a sum strays from the whole sample's as far as a new experiment's would
        # from the truth.
        is_in_half = rng.permutation(FOLDS) % 2 == 1
        fold_weights = np.where(is_in_half, 2, 0).astype(np.float32)
        jobs.append(Job((terms, settings, fold_weights), label=None, fraction=1 / _REPLICATES))
    return runner.in_order(_assign_genes, jobs)


def _number_by_size(labels: Array, min_size: int) -> Array:
    """Return the genes' `labels`, renumbered from 1 by falling size. The label 0 and all too small ones become 0."""
    distinct, first_gene, label_of_gene, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    is_module = (distinct > 0) & (sizes >= min_size)
    by_size = np.lexsort((first_gene, -np.where(is_module, sizes, 0)))  # equal sizes go by their first gene
    rank = np.argsort(by_size)
    number_of_label = np.where(is_module, rank + 1, 0)
    return np.asarray(number_of_label[label_of_gene], np.int32)


def _connectivity(strength: sparse.csr_matrix, number: Array) -> Array:
    """Return each gene's summed strength to the rest of its module, or 0 if it has none."""
    edges = sparse.coo_matrix(strength)
    is_inside = (number[edges.row] == number[edges.col]) & (number[edges.row] > 0)
    return np.bincount(edges.row[is_inside], weights=edges.data[is_inside], minlength=len(number))


def _stability(number: Array, replicates: list[Array]) -> Array:
    """Return by module the overlap to expect with a new experiment's. Entry 0, for the unassigned genes, is NaN.

    It is the smaller of two mean Jaccard overlaps: of the module with its best match in a replicate, and of that match
    with its own best match in another replicate. The first alone would flatter the module, which shares its noise with
    each replicate.
    """
    overlaps = [_jaccard(number, replicate) for replicate in replicates]
    with_module = np.mean([overlap.max(axis=1) for overlap in overlaps], axis=0)

    summed_overlap = np.zeros(number.max() + 1)
    n_comparisons = np.zeros(number.max() + 1)
    for source, target in permutations(range(len(replicates)), 2):
        # Find each module's match in one replicate, and see how well that comes back in another
        match = overlaps[source].argmax(axis=1)
        has_match = overlaps[source].max(axis=1) > 0
        best_in_target = _jaccard(replicates[source], replicates[target]).max(axis=1)
        summed_overlap[has_match] += best_in_target[match[has_match]]
        n_comparisons[has_match] += 1
    between_replicates = summed_overlap / np.maximum(n_comparisons, 1)

    stability = np.minimum(between_replicates, with_module)
    stability[0] = np.nan
    return np.asarray(stability)


def _jaccard(row_number: Array, column_number: Array) -> Array:
    """Return the overlap of each module of one partition with each of another, indexed by their numbers.

    Column 0 is all 0, so that the unassigned genes are never a module's best match.
    """
    in_both = np.zeros((row_number.max() + 1, column_number.max() + 1))
    np.add.at(in_both, (row_number, column_number), 1)
    in_either = in_both.sum(axis=1, keepdims=True) + in_both.sum(axis=0) - in_both
    overlap = in_both / np.maximum(in_either, 1)
    overlap[:, 0] = 0
    return np.asarray(overlap)
