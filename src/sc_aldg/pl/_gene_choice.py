"""Choose the genes that a plot draws, and put them in order."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .._anndata.reopen import reopen_counts, reopen_groups
from .._anndata.select.genes import as_names, find_genes
from .._anndata.store.coexpression import with_stored_sizes
from .._anndata.store.edges import STRENGTH
from .._anndata.store.record import Record
from .._anndata.threads import resolve_n_jobs
from .._modules.on_network import SearchSettings, connected_genes, network_modules
from .._run.runner import open_runner
from .._typing import Array
from ._stored import module_numbers, signed_strengths

_MOST_GENES_FOR_OPTIMAL_ORDER = 200  # its time grows with the cube of the number of genes


class RankedGenes(NamedTuple):
    """The genes of one group's network as positions in `var`, with the best connected first in each array."""

    modules: list[Array]  # the largest module first
    unassigned: Array  # the genes that have an edge but no module


def rank_genes(record: Record, group: str) -> RankedGenes:
    """Return a group's connected genes, module by module.

    A gene of a module ranks by its summed strength inside the module, and any other gene by its strongest edge.
    """
    strength = abs(signed_strengths(record, group))
    module_of_gene = module_numbers(record, group)
    if module_of_gene is None:
        module_of_gene = _find_modules(record, group)

    modules = []
    for number in np.unique(module_of_gene[module_of_gene > 0]):
        genes = np.flatnonzero(module_of_gene == number)
        connectivity = np.asarray(strength[genes][:, genes].sum(axis=1)).ravel()
        modules.append(genes[np.argsort(-connectivity, kind="stable")])

    connected = connected_genes(strength)
    unassigned = connected[module_of_gene[connected] == 0]
    if len(unassigned):
        strongest_edge = strength[unassigned].max(axis=1).toarray().ravel()
        unassigned = unassigned[np.argsort(-strongest_edge, kind="stable")]
    return RankedGenes(modules, unassigned)


def _find_modules(record: Record, group: str) -> Array:
    """Return each gene's module number in a group on which `tl.modules` has not run. It serves only to order genes."""
    module_of_gene = np.zeros(record.adata.n_vars, int)
    # A ValueError means that the cells or values have changed. The stored edges can still be drawn, without modules.
    with suppress(ValueError), open_runner(resolve_n_jobs(None), None, "modules") as runner:
        (data,) = with_stored_sizes(record, reopen_counts(record, reopen_groups(record, [group])))
        strength = record.matrix(group, STRENGTH)[data.genes][:, data.genes]
        modules = network_modules(data.network, strength, SearchSettings(), runner, with_stability=False)
        module_of_gene[data.genes] = modules.number
    return module_of_gene


def share_among_modules(groups: list[RankedGenes], n_genes: int, first_share: int) -> Array:
    """Return up to `n_genes` genes, shared among the modules of all groups and ordered by group and module.

    Each module first gets its best `first_share` genes, starting with every group's largest module. Then the modules
    take turns to add one gene each, and genes of no module fill the places that are left. A gene that is in modules
    of several groups stands with the one that chose it first.
    """
    gene_lists: list[list[int]] = []  # in the order of drawing
    size_rank = {}  # for the index of each list that is a module: 0 if it is its group's largest, and so on
    unassigned_lists = []
    for group in groups:
        for rank, genes in enumerate(group.modules):
            size_rank[len(gene_lists)] = rank
            gene_lists.append(genes.tolist())
        unassigned_lists.append(len(gene_lists))
        gene_lists.append(group.unassigned.tolist())
    module_lists = sorted(size_rank, key=lambda index: size_rank[index])

    queue = [(gene, index) for index in module_lists for gene in gene_lists[index][:first_share]]
    queue += _take_turns(gene_lists, module_lists, ranks=range(first_share, n_genes))
    queue += _take_turns(gene_lists, unassigned_lists, ranks=range(n_genes))
    list_of_gene: dict[int, int] = {}
    for gene, index in queue:
        if len(list_of_gene) == n_genes:
            break
        list_of_gene.setdefault(gene, index)

    chosen = []
    for index, gene_list in enumerate(gene_lists):
        chosen += [gene for gene in gene_list if list_of_gene.get(gene) == index]
    return np.array(chosen, int)


def _take_turns(gene_lists: list[list[int]], indices: list[int], ranks: range) -> Iterator[tuple[int, int]]:
    """Yield, rank by rank, the gene of that rank in each of the lists at `indices`, with the index of its list."""
    for rank in ranks:
        for index in indices:
            if rank < len(gene_lists[index]):
                yield gene_lists[index][rank], index


def named_genes(record: Record, genes: Iterable[str], gene_symbols: str | None) -> Array:
    """Return the positions in `var` of the genes that a plot's argument `genes` names."""
    return find_genes(record.adata, as_names(genes, "genes"), record.symbols_column(gene_symbols))


def genes_scored_in_any(groups: list[tuple[Record, str]]) -> Array:
    """Return the positions in `var` of the genes that any of the groups scored. Each group comes with its run."""
    genes = np.unique(np.concatenate([record.scored_genes(group) for record, group in groups]))
    if not len(genes):
        raise ValueError("No gene was scored in these groups, so there is nothing to draw. Choose others.")
    return genes


def strongest_rows(matrix: Array, n_rows: int) -> Array:
    """Return the increasing indices of the `n_rows` rows with the largest sum of squares, ignoring NaN."""
    sum_of_squares = np.nansum(matrix**2, axis=1)
    return np.sort(np.argsort(-sum_of_squares, kind="stable")[:n_rows])


def cluster_order(similarity: Array) -> Array:
    """Return an order of the rows of a genes x genes matrix that puts similar genes together, by average linkage."""
    from scipy.cluster.hierarchy import leaves_list, linkage

    n_genes = len(similarity)
    if n_genes < 3:
        return np.arange(n_genes)
    by_pair = np.nan_to_num(similarity[np.triu_indices(n_genes, 1)])
    closeness = np.sqrt(np.maximum(by_pair, 0))
    distance = closeness.max() - closeness
    tree = linkage(distance, "average", optimal_ordering=n_genes <= _MOST_GENES_FOR_OPTIMAL_ORDER)
    return np.asarray(leaves_list(tree))
