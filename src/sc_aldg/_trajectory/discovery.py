"""Test all pairs of a group's genes along its timeline, and keep the ties that change at a false discovery rate."""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._fdr import benjamini_hochberg_among
from .._network.pair_weights import count_pairs, weighted_pval
from .._run.cost import Cost
from .._run.runner import Job, Runner
from .._typing import Array
from .contrasts import Bins, GeneBlock, change_pval, change_z, sum_pairs, two_sided_pval
from .means import GeneMeans, MeanModel, column_products, fit_means
from .residuals import BinModel, measure_errors
from .stretches import Stretches, describe
from .timeline import Timeline

_BLOCK_GENES = 256
_TIED_FDR = 0.05  # at which a pair counts as tied: over all cells, or in a window
_EVEN_SHARE = 0.1  # of the error rate, which all pairs get alike; the rest goes to those that are tied over all cells
_LEAST_CORRELATION = 0.05  # of a tie in a window's network; in many cells nearly any pair would pass the test

# Shares of the progress
_MEANS_SHARE = 0.25
_ERRORS_SHARE = 0.05
_PAIRS_SHARE = 0.7


class Trajectory(NamedTuple):
    """One group's cells, in the order of its timeline."""

    timeline: Timeline
    counts: sparse.csc_matrix  # cells x genes
    model: MeanModel

    @classmethod
    def of(cls, time: Array, counts: sparse.csc_matrix, size: Array, covariates: pd.DataFrame) -> "Trajectory":
        """Return the trajectory of cells that are given in any order."""
        timeline = Timeline.of(time)
        model = MeanModel.for_cells(timeline.rank, size[timeline.order], covariates.iloc[timeline.order])
        return cls(timeline, counts.astype(np.float32)[timeline.order], model)


class DynamicEdges(NamedTuple):
    """The pairs whose tie changes. All are by pair."""

    first: Array  # the two genes, as columns of the counts; `first` is the lower
    second: Array
    pval: Array
    pval_adj: Array
    stretches: Stretches
    curves: Array  # pairs x bins: the correlation


class WindowEdges(NamedTuple):
    """The ties that hold in each window, whether they change or not. All are by tie, and a pair may have several."""

    first: Array
    second: Array
    window: Array
    correlation: Array
    pval: Array


class _Tile(NamedTuple):
    """What is kept of one tile of pairs: of each kind of test, those that could pass."""

    edges: DynamicEdges  # without `pval_adj`
    tie_pval: Array  # by edge: of its tie over all cells
    small_tie_pvals: Array  # the same of every pair in the tile, as far as they could pass
    in_windows: WindowEdges


def find_dynamic_edges(
    trajectory: Trajectory, n_tested: int, fdr: float, runner: Runner
) -> tuple[DynamicEdges, WindowEdges]:
    """Return the changing ties among the first `n_tested` genes, and each window's network.

    Any further genes only help to measure the cells' errors of size and time.
    """
    timeline = trajectory.timeline
    means = fit_all_means(trajectory, runner.part(_MEANS_SHARE))
    n_genes = trajectory.counts.shape[1]
    tested_blocks = _make_blocks(trajectory, means, np.arange(n_tested))
    other_blocks = _make_blocks(trajectory, means, np.arange(n_tested, n_genes))
    bins = _measure_bins(trajectory, tested_blocks + other_blocks, runner.part(_ERRORS_SHARE))

    bin_starts = np.array([cells.start for cells in timeline.bins])
    is_in_window = np.array([(bin_starts >= cells.start) & (bin_starts < cells.stop) for cells in timeline.windows])
    block_pairs = list(combinations_with_replacement(tested_blocks, 2))
    jobs = (
        Job((left, right, bins, is_in_window.astype(np.float32), fdr), None, 1 / len(block_pairs))
        for left, right in block_pairs
    )
    tiles = runner.part(_PAIRS_SHARE).in_order(_test_tile, jobs)

    n_pairs = count_pairs(n_tested, n_tested)
    return _passing_edges(tiles, n_pairs, fdr), _passing_window_edges(tiles, n_pairs * len(is_in_window))


def fit_all_means(trajectory: Trajectory, runner: Runner) -> GeneMeans:
    """Return the fitted means of all the trajectory's genes."""
    n_genes = trajectory.counts.shape[1]
    products = column_products(trajectory.model)
    gene_runs = np.array_split(np.arange(n_genes), math.ceil(n_genes / trajectory.model.genes_per_fit))
    jobs = (
        Job((trajectory.counts[:, genes], trajectory.model, products), None, len(genes) / n_genes)
        for genes in gene_runs
    )
    fits = runner.in_order(fit_means, jobs)
    return GeneMeans(np.hstack([fit.coefficients for fit in fits]), np.concatenate([fit.dispersion for fit in fits]))


def dynamic_cost(n_cells: int, n_genes: int, n_levels: int, density: float) -> Cost:
    """Return the rough cost of one group. `n_levels` counts those of all labels that are adjusted for."""
    n_pairs = count_pairs(n_genes, n_genes)
    n_values = n_cells * n_genes
    nanoseconds = n_pairs * (0.4 * n_cells + 1500) + 200 * n_values + 0.2 * n_genes * (n_levels + 40) ** 3
    return Cost(nanoseconds / 1e9, working_bytes=40 * density * n_values + 100 * n_pairs, stored_bytes=30 * n_pairs)


def _make_blocks(trajectory: Trajectory, means: GeneMeans, genes: Array) -> list[GeneBlock]:
    """Return these genes in blocks, with their counts cut into the bins."""
    if not len(genes):
        return []
    blocks = []
    for block_genes in np.array_split(genes, math.ceil(len(genes) / _BLOCK_GENES)):
        by_cell = trajectory.counts[:, block_genes].tocsr()
        counts = [by_cell[cells] for cells in trajectory.timeline.bins]
        blocks.append(GeneBlock(block_genes, counts, means.of_genes(block_genes)))
    return blocks


def _measure_bins(trajectory: Trajectory, blocks: list[GeneBlock], runner: Runner) -> Bins:
    """Return each bin's model, with its cells' errors as all the blocks' genes show them."""
    bins = trajectory.timeline.bins
    models = [BinModel.of(trajectory.model, cells) for cells in bins]
    jobs = []
    for index, model in enumerate(models):
        counts_and_means = [(block.counts[index], block.means) for block in blocks]
        jobs.append(Job((counts_and_means, model), None, 1 / len(bins)))
    errors = runner.in_order(measure_errors, jobs)
    return Bins(models, errors, rank=np.array([trajectory.timeline.rank[cells].mean() for cells in bins]))


def _test_tile(left: GeneBlock, right: GeneBlock, bins: Bins, is_in_window: Array, fdr: float) -> _Tile:
    """Return the tests of two blocks' pairs. `is_in_window` is windows x bins."""
    sums = sum_pairs(left, right, bins)
    first = np.repeat(left.genes, len(right.genes)).astype(np.int32)
    second = np.tile(right.genes, len(left.genes)).astype(np.int32)
    is_pair = first < second  # a block with itself has each pair twice, and each gene with itself

    pval = change_pval(change_z(sums, bins.rank))
    tie_pval = two_sided_pval(sums.z(is_in_window.sum(axis=0)))
    kept = np.flatnonzero(is_pair & (pval <= fdr))
    kept_sums = sums.take(kept)
    n_cells = np.array([len(model.log_size) for model in bins.models])
    curves = kept_sums.bin_correlations(n_cells).T
    not_yet_adjusted = np.full(len(kept), np.nan)  # that takes all tiles
    edges = DynamicEdges(first[kept], second[kept], pval[kept], not_yet_adjusted, describe(kept_sums, n_cells), curves)

    window_pval = two_sided_pval(sums.z(is_in_window))
    correlation = sums.correlation(is_in_window)
    window, pair = np.nonzero(is_pair & (window_pval <= _TIED_FDR) & (np.abs(correlation) >= _LEAST_CORRELATION))
    in_windows = WindowEdges(
        first[pair], second[pair], window.astype(np.int8), correlation[window, pair], window_pval[window, pair]
    )
    return _Tile(edges, tie_pval[kept], tie_pval[is_pair & (tie_pval <= _TIED_FDR)], in_windows)


def _passing_edges(tiles: list[_Tile], n_pairs: int, fdr: float) -> DynamicEdges:
    """Return the changes that pass `fdr`, by Benjamini-Hochberg with more weight on pairs that are tied over all cells.

    That choice hardly depends on the test of change, whose contrasts add up to 0 over time. The other pairs keep a
    share, since a tie that flips may average to nothing.
    """
    tie_pvals = np.concatenate([tile.small_tie_pvals for tile in tiles])
    tied_pvals = tie_pvals[benjamini_hochberg_among(tie_pvals, n_pairs) <= _TIED_FDR]
    is_tied = np.concatenate([tile.tie_pval for tile in tiles]) <= tied_pvals.max(initial=-1)
    weight = np.full(len(is_tied), _EVEN_SHARE)
    weight[is_tied] += (1 - _EVEN_SHARE) * n_pairs / max(len(tied_pvals), 1)

    pval = np.concatenate([tile.edges.pval for tile in tiles])
    pval_adj = np.maximum(benjamini_hochberg_among(weighted_pval(pval, weight), n_pairs), pval)
    is_passing = pval_adj <= fdr

    def passing(by_tile: list[Array]) -> Array:
        """Return the tiles' values in one array, for the pairs that pass."""
        return np.asarray(np.concatenate(by_tile)[is_passing])

    stretch_columns = zip(*(tile.edges.stretches for tile in tiles), strict=True)
    return DynamicEdges(
        first=passing([tile.edges.first for tile in tiles]),
        second=passing([tile.edges.second for tile in tiles]),
        pval=pval[is_passing],
        pval_adj=pval_adj[is_passing],
        stretches=Stretches(*(passing(list(column)) for column in stretch_columns)),
        curves=passing([tile.edges.curves for tile in tiles]),
    )


def _passing_window_edges(tiles: list[_Tile], n_tests: int) -> WindowEdges:
    """Return the ties that pass Benjamini-Hochberg over all pairs and windows."""
    columns = zip(*(tile.in_windows for tile in tiles), strict=True)
    ties = WindowEdges(*(np.concatenate(column) for column in columns))
    is_passing = benjamini_hochberg_among(ties.pval, n_tests) <= _TIED_FDR
    return WindowEdges(*(column[is_passing] for column in ties))
