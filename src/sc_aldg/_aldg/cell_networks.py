"""Each cell's edges, reduced as they are found: no cells x genes x genes array exists."""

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
from .._run.sorted_genes import SortedGenes, stratum_order
from .._run.tile import Tile
from .._run.tiling import Pairs, tile_jobs
from .._typing import Array
from .methods.local import LocalMethod


class Networks(NamedTuple):
    degree: sparse.csr_matrix | None  # cells x genes
    edges: sparse.csr_matrix  # cells x the pairs asked for


class Rule(NamedTuple):
    """Which edges a cell may have, besides passing the method's test."""

    expressed: bool = False  # only between genes that it expresses
    allowed: sparse.csr_matrix | None = None  # only these pairs, of genes x genes

    def pairs(self, genes: SortedGenes, scored: Array, rows: Array | None = None) -> Pairs:
        if self.allowed is None:
            return Pairs.among(genes, scored, rows)
        pairs = Pairs.among(genes, scored & (np.diff(self.allowed.indptr) > 0), rows)
        return replace(pairs, wanted=pairs.wanted & self.allowed[pairs.rows][:, pairs.columns].toarray())


def group_networks(
    expr: Expression, method: LocalMethod, rule: Rule, pairs: Array, with_degree: bool, runner: Runner
) -> Networks:
    """Every cell's network among all the cells of the group. `pairs` has two columns of genes."""
    genes = sort_genes(expr, method)
    scored = expr.scorable(method.min_detected)
    position, _ = stratum_order(expr)
    n, n_genes = expr.values.shape
    every = n_genes * (n_genes - 1) / 2 if with_degree else 0
    degree = None
    if with_degree:
        counts = np.zeros((n_genes, n), np.min_scalar_type(n_genes))
        jobs = tile_jobs(method, genes, rule.pairs(genes, scored), runner.workers, bytes_per_pair=1)
        work = partial(_tile_degrees, method=method, expressed=rule.expressed)
        for place, part in runner.part(every / (every + len(pairs))).run(work, jobs):
            counts[place.genes] += part.astype(counts.dtype)
        degree = sparse.csr_matrix(counts).T.tocsr()[position]

    # A pair may be asked for twice, as two anchors ask for each other
    codes, column = np.unique(pairs[:, 0] * n_genes + pairs[:, 1], return_inverse=True)
    first, second = np.divmod(codes, n_genes)
    usable = scored[first] & scored[second] & (first != second)
    if rule.allowed is not None and len(codes):
        usable &= np.asarray(rule.allowed[first, second]).ravel()
    jobs = tile_jobs(method, genes, Pairs.listed(first[usable], second[usable]), runner.workers, bytes_per_pair=n)
    cells, found = [np.zeros(0, int)], [np.zeros(0, int)]
    listing = partial(_tile_edges, method=method, expressed=rule.expressed)
    for place, (pair, cell) in runner.part(len(pairs) / max(every + len(pairs), 1)).run(listing, jobs):
        found.append(np.searchsorted(codes, place.first * n_genes + place.second)[pair])
        cells.append(cell)
    places = np.concatenate(cells), np.concatenate(found)
    edges = sparse.csr_matrix((np.ones(len(places[0]), np.int8), places), shape=(n, len(codes)))
    return Networks(degree, edges[position][:, column])


def _tile_degrees(tile: Tile, method: LocalMethod, expressed: bool) -> Array:
    n = tile.genes.n_cells
    degree = np.zeros((len(tile.genes.sizes), n + LANES), np.int32)
    method.count(tile, method.levels(tile), expressed=expressed, sinks=NO_SINKS._replace(degree=degree))
    return degree[:, :n] + degree[:, -1:]


def _tile_edges(tile: Tile, method: LocalMethod, expressed: bool) -> tuple[Array, ...]:
    edges = np.zeros((len(tile.first), tile.genes.n_cells), np.uint8)
    method.count(tile, method.levels(tile), expressed=expressed, sinks=NO_SINKS._replace(edges=edges))
    return np.nonzero(edges)


def cell_edges(
    expr: Expression, method: LocalMethod, rule: Rule, cell: int, runner: Runner = INLINE, rows: Array | None = None
) -> Array:
    """One cell's network as a symmetric boolean matrix; with `rows`, only the edges of those genes."""
    genes = sort_genes(expr, method)
    focus = int(stratum_order(expr)[0][cell])
    network = np.zeros((len(genes.sizes),) * 2, bool)
    pairs = rule.pairs(genes, expr.scorable(method.min_detected), rows)
    tiles = tile_jobs(method, genes, pairs, runner.workers, bytes_per_pair=1)
    jobs = (job._replace(arguments=(*job.arguments, method, focus, rule.expressed)) for job in tiles)
    for place, present in runner.run(_tile_focus, jobs):
        network[place.first, place.second] = network[place.second, place.first] = present
    return network


def _tile_focus(tile: Tile, method: LocalMethod, focus: int, expressed: bool) -> Array:
    return method.count(tile, method.levels(tile), focus=focus, expressed=expressed)[0] > 0


def local_networks(
    expr: Expression,
    method: LocalMethod,
    rule: Rule,
    pairs: Array,
    with_degree: bool,
    runner: Runner,
    neighbourhoods: list[Array],
) -> Networks:
    """Every cell's network among its own neighbourhood, which is sorted and holds it; none if that is empty."""
    by_cell = expr.values.tocsr()
    jobs = (
        Job(
            (expr.of_cells(near, by_cell), method, rule, int(np.searchsorted(near, cell)), pairs, with_degree),
            cell,
            1 / len(neighbourhoods),
        )
        for cell, near in enumerate(neighbourhoods)
        if len(near)
    )
    n, n_genes = expr.values.shape
    degree = np.zeros((n, n_genes), np.min_scalar_type(n_genes))
    edges = np.zeros((n, len(pairs)), np.int8)
    for cell, reduced in runner.run(_local_cell, jobs):
        degree[cell], edges[cell] = reduced
    return Networks(sparse.csr_matrix(degree) if with_degree else None, sparse.csr_matrix(edges))


def _local_cell(
    expr: Expression, method: LocalMethod, rule: Rule, cell: int, pairs: Array, with_degree: bool
) -> tuple[Array, Array]:
    network = cell_edges(expr, method, rule, cell, rows=None if with_degree else pairs[:, 0])
    return network.sum(axis=1), network[pairs[:, 0], pairs[:, 1]]
