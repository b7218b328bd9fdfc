"""Score the pairs of a group's genes: all of them as a matrix, or only those in a list."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._counts.expression import Expression
from .._kernels.aldg.pairs import write_scores
from .._run.method import Method, sort_genes
from .._run.runner import INLINE, Job, Runner
from .._run.sorted_genes import SortedGenes
from .._run.tiling import Pairs, tile_jobs
from .._strata import members
from .._typing import Array

# Listed pairs are tiled in square blocks with this many genes on a side, so that no genes x genes mask is needed
_LISTED_SIDE = 1024


def score_matrix(
    expr: Expression, method: Method, runner: Runner = INLINE, anchors: Array | None = None, dtype: Any = np.float64
) -> Array:
    """Return the score of every pair as genes x genes, or as anchors x genes if `anchors` gives some genes' positions.

    A gene scores 0 against itself. A gene that is constant, or too rare for `min_detected`, scores 0 against all.
    """
    genes = sort_genes(expr, method)
    row_genes = np.arange(genes.n_genes) if anchors is None else anchors
    n_rows = len(row_genes)

    # A score is written to the rows of both its genes. Genes that have no row write to a spare one at the end.
    scores = np.zeros((n_rows + 1, genes.n_genes), dtype)
    row_of_gene = np.full(genes.n_genes, n_rows)
    row_of_gene[row_genes] = np.arange(n_rows)

    pairs = Pairs.among(genes, expr.scorable(method.min_detected), anchors)
    jobs = tile_jobs(method, genes, pairs, runner.workers)
    for placement, tile_scores in runner.run(method.observed_scores, jobs):
        write_scores(scores, row_of_gene, placement.genes, placement.pairs, tile_scores)
    return scores[:n_rows]


def score_pairs(expr: Expression, method: Method, runner: Runner, first: Array, second: Array) -> Array:
    """Return the score of each pair of genes (first[k], second[k]), exactly as `score_matrix` gives it.

    No pair may be listed twice, and no gene may be constant. It is fastest with the strongest pairs first.
    """
    if len(first) == 0:
        return np.zeros(0)

    # Only the genes in the pairs need sorting. But identical genes without names are seeded by their order among all
    # the genes, so there none can be dropped.
    if expr.names is not None:
        used_genes = np.union1d(first, second)
        expr = expr.subset_genes(used_genes)
        first = np.searchsorted(used_genes, first)
        second = np.searchsorted(used_genes, second)
    genes = sort_genes(expr, method)

    # Tiles give the pairs back in their own order, so each is looked up in the list by its code
    codes = _pair_codes(first, second, genes.n_genes)
    code_order = np.argsort(codes)
    scores = np.zeros(len(first))
    jobs = _listed_pair_jobs(method, genes, first, second, runner)
    for placement, tile_scores in runner.run(method.observed_scores, jobs):
        tile_codes = _pair_codes(placement.first, placement.second, genes.n_genes)
        places_in_list = code_order[np.searchsorted(codes, tile_codes, sorter=code_order)]
        scores[places_in_list] = tile_scores
    return scores


def _pair_codes(first: Array, second: Array, n_genes: int) -> Array:
    """Return an integer that identifies each pair, whichever of its genes comes first."""
    lower_gene = np.minimum(first, second).astype(np.int64)
    return np.asarray(lower_gene * n_genes + np.maximum(first, second))


def _listed_pair_jobs(method: Method, genes: SortedGenes, first: Array, second: Array, runner: Runner) -> Iterator[Job]:
    """Yield the jobs that score the listed pairs, with pairs that share genes in the same tiles as far as possible.

    A tile prepares each of its genes once, which costs about as much as scoring a pair. So a tile should have many
    pairs among few genes.
    """
    gene_order = _order_by_partners(first, second, genes.n_genes)
    place_of_gene = np.argsort(gene_order)

    # Each pair's row and column in the upper triangle of a genes x genes matrix in that order
    rows = np.minimum(place_of_gene[first], place_of_gene[second])
    columns = np.maximum(place_of_gene[first], place_of_gene[second])
    block_codes = rows // _LISTED_SIDE * genes.n_genes + columns // _LISTED_SIDE  # one integer for each square block
    _, block_of_pair = np.unique(block_codes, return_inverse=True)

    for in_block in members(block_of_pair):
        pairs = Pairs.listed(rows[in_block], columns[in_block])
        pairs = replace(pairs, rows=gene_order[pairs.rows], columns=gene_order[pairs.columns])  # from places to genes
        block_share = len(in_block) / len(first)  # of the progress bar
        for job in tile_jobs(method, genes, pairs, runner.workers):
            yield job._replace(fraction=job.fraction * block_share)


def _order_by_partners(first: Array, second: Array, n_genes: int) -> Array:
    """Return the genes in an order that keeps partners close, so that a module's genes stand side by side.

    The order is that of a depth-first walk through the spanning tree that prefers the pairs listed earliest.
    """
    from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree

    # One more node is linked to every gene, so that a single walk reaches all the parts of the graph
    root = n_genes
    link_starts = np.append(first, np.full(n_genes, root))
    link_ends = np.append(second, np.arange(n_genes))
    link_lengths = np.arange(1.0, len(link_starts) + 1)  # the root's links are the longest, and so a last resort
    graph = sparse.csr_matrix((link_lengths, (link_starts, link_ends)), shape=(n_genes + 1, n_genes + 1))

    tree = minimum_spanning_tree(graph)
    walk = depth_first_order(tree, root, directed=False, return_predecessors=False)
    return np.asarray(walk[1:])  # without the root
