"""Score every pair of a group's genes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._counts.expression import Expression
from .._kernels.aldg.pairs import file_scores
from .._run.method import Method, sort_genes
from .._run.runner import INLINE, Job, Runner
from .._run.tiling import Pairs, tile_jobs
from .._strata import members
from .._typing import Array

_LISTED_SIDE = 1024  # genes on a side of the blocks in which listed pairs are tiled


def score_matrix(
    expr: Expression, method: Method, runner: Runner = INLINE, anchors: Array | None = None, dtype: Any = np.float64
) -> Array:
    """Genes x genes, or anchors x genes. A gene against itself or a constant gene scores 0."""
    genes = sort_genes(expr, method)
    n_genes = len(genes.sizes)
    rows = np.arange(n_genes) if anchors is None else anchors
    row_of = np.full(n_genes, len(rows))  # a spare row takes what has none
    row_of[rows] = np.arange(len(rows))
    scores = np.zeros((len(rows) + 1, n_genes), dtype)
    jobs = tile_jobs(method, genes, Pairs.among(genes, expr.scorable(method.min_detected), anchors), runner.workers)
    for place, values in runner.run(method.observed, jobs):
        file_scores(scores, row_of, place.genes, place.pairs, values)
    return scores[:-1]


def score_pairs(expr: Expression, method: Method, runner: Runner, first: Array, second: Array) -> Array:
    """The scores of distinct pairs of genes that vary, as `score_matrix` gives them. List the strongest first."""
    if not len(first):
        return np.zeros(0)
    if expr.names is not None:  # unnamed twins are seeded by their order among all the genes
        used, ends = np.unique([first, second], return_inverse=True)
        expr = expr.of_genes(used)
        first, second = ends.reshape(2, -1)
    genes = sort_genes(expr, method)
    n_genes = len(genes.sizes)
    codes = _codes(first, second, n_genes)
    order = np.argsort(codes)
    line_up = _partners_together(first, second, n_genes)
    rows, columns = np.sort(np.argsort(line_up)[[first, second]], axis=0)
    block = np.unique(rows // _LISTED_SIDE * n_genes + columns // _LISTED_SIDE, return_inverse=True)[1]

    def jobs() -> Iterator[Job]:
        for part in members(block):
            pairs = Pairs.listed(rows[part], columns[part])
            pairs = replace(pairs, rows=line_up[pairs.rows], columns=line_up[pairs.columns])
            for job in tile_jobs(method, genes, pairs, runner.workers):
                yield job._replace(fraction=job.fraction * len(part) / len(first))

    scores = np.zeros(len(first))
    for place, values in runner.run(method.observed, jobs()):
        scores[order[np.searchsorted(codes, _codes(place.first, place.second, n_genes), sorter=order)]] = values
    return scores


def _codes(first: Array, second: Array, n_genes: int) -> Array:
    return np.asarray(np.minimum(first, second).astype(np.int64) * n_genes + np.maximum(first, second))


def _partners_together(first: Array, second: Array, n_genes: int) -> Array:
    """The genes along a tree of the earliest pairs, which keeps a module's side by side.

    A tile prepares each of its genes once, and that costs about as much as a pair.
    """
    from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree

    ends = np.append(first, np.full(n_genes, n_genes)), np.append(second, np.arange(n_genes))  # a root joins all
    graph = sparse.csr_matrix((np.arange(1.0, len(ends[0]) + 1), ends), (n_genes + 1,) * 2)
    return np.asarray(depth_first_order(minimum_spanning_tree(graph), n_genes, False, False)[1:])
