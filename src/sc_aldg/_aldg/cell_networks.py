"""Find the edges that each cell has.

A cell has an edge between two genes if its local statistic for that pair exceeds the pair's threshold. All of these
would fill a cells x genes x genes array. So each tile's edges are reduced at once to what was asked for: each gene's
degree in each cell, and the edges of some chosen pairs.

The statistics are estimated among all the cells of a group (`group_networks`), or in the local form among each cell's
own neighbours (`local_networks`).
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._counts.expression import Expression
from .._kernels.aldg.request import NO_SINKS
from .._kernels.simd import LANES
from .._run.method import sort_genes
from .._run.runner import INLINE, Job, Runner
from .._run.sorted_genes import SortedGenes, order_by_stratum
from .._run.tile import Tile
from .._run.tiling import Pairs, tile_jobs
from .._typing import Array
from .methods.local import LocalMethod


class CellNetworks(NamedTuple):
    """What is kept of the networks of a group's cells."""

    degree: sparse.csr_matrix | None  # cells x genes: each gene's number of edges; None if it was not asked for
    edges: sparse.csr_matrix  # cells x the pairs asked for: 1 where the cell has that edge


class EdgeFilter(NamedTuple):
    """What an edge must meet besides passing the method's test. It changes no window and no threshold."""

    expressed: bool = False  # the cell must express both genes
    allowed: sparse.csr_matrix | None = None  # boolean, genes x genes: the pair must be True here


# Among all the cells of a group


def group_networks(
    expr: Expression, method: LocalMethod, edge_filter: EdgeFilter, runner: Runner, *, pairs: Array, with_degree: bool
) -> CellNetworks:
    """Return every cell's degrees and its edges of `pairs`, estimated among all the cells of the group.

    `pairs` has a row for each pair, with the positions of its two genes.
    """
    genes = sort_genes(expr, method)
    scored = expr.scorable(method.min_detected)
    position = order_by_stratum(expr).position  # puts the kernels' results back in the order of the group's cells

    # The two steps share the progress bar by their numbers of pairs
    n_degree_pairs = genes.n_genes * (genes.n_genes - 1) / 2 if with_degree else 0
    degree_share = n_degree_pairs / max(n_degree_pairs + len(pairs), 1)

    degree = None
    if with_degree:
        degree = _count_degrees(genes, scored, method, edge_filter, runner.part(degree_share))[position]

    # Each distinct pair is computed once. One may be asked for twice, as when a named pair begins with an anchor.
    codes = pairs[:, 0] * genes.n_genes + pairs[:, 1]
    distinct_codes, column_of_pair = np.unique(codes, return_inverse=True)
    edges = _find_edges(genes, scored, method, edge_filter, distinct_codes, runner.part(1 - degree_share))
    return CellNetworks(degree=degree, edges=edges[position][:, column_of_pair])


def _count_degrees(
    genes: SortedGenes, scored: Array, method: LocalMethod, edge_filter: EdgeFilter, runner: Runner
) -> sparse.csr_matrix:
    """Return each gene's number of edges in each cell, as cells x genes in the cell order of `genes`."""
    degree = np.zeros((genes.n_genes, genes.n_cells), np.min_scalar_type(genes.n_genes))
    pairs = _candidate_pairs(genes, scored, edge_filter)
    # Nothing is kept for each pair, but a `bytes_per_pair` above 0 tells the tiling that results by cell are wanted
    jobs = tile_jobs(method, genes, pairs, runner.workers, bytes_per_pair=1)
    count_in_tile = partial(_degrees_in_tile, method=method, expressed=edge_filter.expressed)
    for placement, tile_degree in runner.run(count_in_tile, jobs):
        degree[placement.genes] += tile_degree.astype(degree.dtype)
    return sparse.csr_matrix(degree).T.tocsr()


def _degrees_in_tile(tile: Tile, method: LocalMethod, expressed: bool) -> Array:
    """Return the degrees that a tile's pairs give, as the tile's genes x cells."""
    n_cells = tile.genes.n_cells
    degree = np.zeros((tile.genes.n_genes, n_cells + LANES), np.int32)  # padded, as kernels write whole vectors
    thresholds = method.pair_thresholds(tile)
    method.run_kernel(tile, thresholds, expressed=expressed, sinks=NO_SINKS._replace(degree=degree))
    # In the last column of the padding, the kernel leaves a number that is to be added to every cell
    return degree[:, :n_cells] + degree[:, -1:]


def _find_edges(
    genes: SortedGenes, scored: Array, method: LocalMethod, edge_filter: EdgeFilter, codes: Array, runner: Runner
) -> sparse.csr_matrix:
    """Return which cells have the edge of each pair, as cells x pairs in the cell order of `genes`.

    A pair's code is first gene * number of genes + second gene. `codes` must be distinct and increasing.
    """
    first, second = np.divmod(codes, genes.n_genes)
    is_candidate = scored[first] & scored[second] & (first != second)
    if edge_filter.allowed is not None and len(codes) > 0:
        is_candidate &= np.asarray(edge_filter.allowed[first, second]).ravel()
    pairs = Pairs.listed(first[is_candidate], second[is_candidate])

    # The lists start with an empty array, so that they can be joined even if there is no tile
    cells_by_tile = [np.zeros(0, int)]
    columns_by_tile = [np.zeros(0, int)]
    jobs = tile_jobs(method, genes, pairs, runner.workers, bytes_per_pair=genes.n_cells)
    find_in_tile = partial(_edges_in_tile, method=method, expressed=edge_filter.expressed)
    for placement, (pair_of_edge, cell_of_edge) in runner.run(find_in_tile, jobs):
        column_of_pair = np.searchsorted(codes, placement.first * genes.n_genes + placement.second)
        cells_by_tile.append(cell_of_edge)
        columns_by_tile.append(column_of_pair[pair_of_edge])

    cells = np.concatenate(cells_by_tile)
    columns = np.concatenate(columns_by_tile)
    ones = np.ones(len(cells), np.int8)
    return sparse.csr_matrix((ones, (cells, columns)), shape=(genes.n_cells, len(codes)))


def _edges_in_tile(tile: Tile, method: LocalMethod, expressed: bool) -> tuple[Array, Array]:
    """Return the pair and the cell of every edge in a tile, as two arrays of positions in the tile."""
    edges = np.zeros((tile.n_pairs, tile.genes.n_cells), np.uint8)
    thresholds = method.pair_thresholds(tile)
    method.run_kernel(tile, thresholds, expressed=expressed, sinks=NO_SINKS._replace(edges=edges))
    pair_of_edge, cell_of_edge = np.nonzero(edges)
    return pair_of_edge, cell_of_edge


def _candidate_pairs(genes: SortedGenes, scored: Array, edge_filter: EdgeFilter, anchors: Array | None = None) -> Pairs:
    """Return the pairs of scored genes that the filter allows, or with `anchors` those of them that include one."""
    allowed = edge_filter.allowed
    if allowed is None:
        return Pairs.among(genes, scored, anchors)
    has_allowed_partner = np.diff(allowed.indptr) > 0
    pairs = Pairs.among(genes, scored & has_allowed_partner, anchors)
    is_allowed = allowed[pairs.rows][:, pairs.columns].toarray()
    return replace(pairs, wanted=pairs.wanted & is_allowed)


# For one cell


def network_of_cell(
    expr: Expression,
    method: LocalMethod,
    edge_filter: EdgeFilter,
    cell: int,
    runner: Runner = INLINE,
    anchors: Array | None = None,
) -> Array:
    """Return the network of the cell at position `cell` in `expr`, as a symmetric boolean matrix of genes x genes.

    With `anchors`, only the edges of those genes are looked for.
    """
    genes = sort_genes(expr, method)
    pairs = _candidate_pairs(genes, expr.scorable(method.min_detected), edge_filter, anchors)
    sorted_cell = int(order_by_stratum(expr).position[cell])

    network = np.zeros((genes.n_genes, genes.n_genes), bool)
    jobs = tile_jobs(method, genes, pairs, runner.workers, bytes_per_pair=1)
    find_in_tile = partial(_one_cells_edges_in_tile, method=method, cell=sorted_cell, expressed=edge_filter.expressed)
    for placement, has_edge in runner.run(find_in_tile, jobs):
        network[placement.first, placement.second] = has_edge
        network[placement.second, placement.first] = has_edge
    return network


def _one_cells_edges_in_tile(tile: Tile, method: LocalMethod, cell: int, expressed: bool) -> Array:
    """Return for each pair of a tile whether one cell has its edge. `cell` is in the tile's cell order."""
    thresholds = method.pair_thresholds(tile)
    n_cells_with_edge = method.run_kernel(tile, thresholds, only_cell=cell, expressed=expressed)[0]  # by pair: 0 or 1
    return np.asarray(n_cells_with_edge > 0)


# The local form: each cell among its own neighbours


def local_networks(
    expr: Expression,
    method: LocalMethod,
    edge_filter: EdgeFilter,
    runner: Runner,
    *,
    neighbourhoods: list[Array],
    pairs: Array,
    with_degree: bool,
) -> CellNetworks:
    """Return every cell's degrees and its edges of `pairs`, each estimated among the cell's own neighbourhood.

    A neighbourhood is a sorted array of positions in `expr` that includes the cell itself. A cell whose neighbourhood
    is empty gets no edges. `pairs` has a row for each pair, with the positions of its two genes.
    """
    n_cells, n_genes = expr.values.shape
    degree = np.zeros((n_cells, n_genes), np.min_scalar_type(n_genes))
    edges = np.zeros((n_cells, len(pairs)), np.int8)

    summarise = partial(_summarise_cell, method=method, edge_filter=edge_filter, pairs=pairs, with_degree=with_degree)
    for cell, (cell_degree, cell_edges) in runner.run(summarise, _neighbourhood_jobs(expr, neighbourhoods)):
        degree[cell] = cell_degree
        edges[cell] = cell_edges

    return CellNetworks(degree=sparse.csr_matrix(degree) if with_degree else None, edges=sparse.csr_matrix(edges))


def _neighbourhood_jobs(expr: Expression, neighbourhoods: list[Array]) -> Iterator[Job]:
    """Yield a job for each cell that has a neighbourhood, with its neighbours' values and its place among them."""
    values_by_cell = expr.values.tocsr()  # in this form a few rows are quick to take
    for cell, neighbours in enumerate(neighbourhoods):
        if len(neighbours) == 0:
            continue
        neighbourhood = expr.subset_cells(neighbours, values_by_cell)
        place_of_cell = int(np.searchsorted(neighbours, cell))
        yield Job(arguments=(neighbourhood, place_of_cell), label=cell, fraction=1 / len(neighbourhoods))


def _summarise_cell(
    neighbourhood: Expression, cell: int, method: LocalMethod, edge_filter: EdgeFilter, pairs: Array, with_degree: bool
) -> tuple[Array, Array]:
    """Return one cell's degree for each gene, and whether it has the edge of each of `pairs`.

    The degrees are incomplete without `with_degree`, since only the edges of the pairs' first genes are then sought.
    """
    first, second = pairs.T
    anchors = None if with_degree else first
    network = network_of_cell(neighbourhood, method, edge_filter, cell, anchors=anchors)
    return network.sum(axis=1), network[first, second]
