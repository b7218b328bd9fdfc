"""Turn genes into features, a block of genes at a time.

A gene's **features** are up to four functions of its ranks: their normal quantile, and the second, third and fourth
power of the standardised rank. The covariates are taken out of each, and they are made orthogonal with the variance 1.
A feature's **degree** is its number among the four, from 0. Features are held as sparse as the genes are, and are made
dense for a chunk of cells at a time.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from .._counts.adjustment import Adjustment
from .._kernels.counts.basis import Basis, add_projected_squares
from .._kernels.network.features import N_FEATURES, Features, expand_features, fit_features
from .._run.runner import INLINE, Job, Runner, checkpoint
from .._run.sorted_genes import sort_entries
from .._typing import Array

BLOCK_GENES = 320
CHUNK_CELLS = 4096


@dataclass(frozen=True, eq=False)
class Block:
    """The features of some genes. A gene may have fewer than four, and the block's **rows** are those that exist."""

    genes: Array  # columns of the group's values
    features: Features
    spread: Array  # rows x columns of the basis: the coefficients of each feature's square on the covariates
    variances: Array  # genes x 4: 1, or less for a feature that is averaged over several downsamplings of the counts

    @cached_property
    def row_gene(self) -> Array:
        """Each row's gene, as a position in `genes`. It never decreases."""
        gene, _ = np.nonzero(self.features.used)
        return np.ascontiguousarray(gene)

    @cached_property
    def row_degree(self) -> Array:
        """Each row's degree."""
        _, degree = np.nonzero(self.features.used)
        return np.ascontiguousarray(degree)

    @property
    def n_rows(self) -> int:
        """The number of features of all the genes together."""
        return len(self.row_gene)

    @cached_property
    def longest_fit(self) -> float:
        """The greatest length, as a vector over the cells, of what the covariates took out of a feature."""
        return float(np.linalg.norm(self.features.coefficients, axis=2).max(initial=0))

    def dense(self, basis: Basis, cells: slice) -> Array:
        """Return the features as rows x these cells, in float32. `basis` is the one that they were fitted with."""
        return _dense_features(self.features, basis.transposed(cells), cells)


def cell_chunks(n_cells: int) -> list[slice]:
    """Return the runs of cells for which features are made dense at once."""
    return [slice(start, start + CHUNK_CELLS) for start in range(0, n_cells, CHUNK_CELLS)]


def fit_block(values: sparse.csc_matrix, genes: Array, adjustment: Adjustment) -> Block:
    """Return the block of `genes`, ready for the test of edges. `values` is cells x just these genes."""
    block = fit_block_without_spread(values, genes, adjustment)
    return replace(block, spread=_fit_spread(block.features, adjustment.basis))


def fit_block_without_spread(values: sparse.csc_matrix, genes: Array, adjustment: Adjustment) -> Block:
    """Return the same as `fit_block` with an empty `spread`, which takes time and only the test of edges needs."""
    features = fit_sparse_features(values, adjustment)
    return Block(
        genes=genes,
        features=features,
        spread=np.zeros((0, 0), np.float32),
        variances=np.ones(features.used.shape, np.float32),
    )


def fit_blocks(
    values: Any, genes: Array, adjustment: Adjustment, runner: Runner, fit: Callable[..., Block] = fit_block
) -> list[Block]:
    """Split `genes` into blocks, in order, and return what `fit` makes of each.

    `values` is cells x all genes of the group. It can be anything that `fit` takes and whose columns can be selected.
    """
    if not len(genes):
        return []
    jobs = (
        Job((values[:, block_genes], block_genes, adjustment), None, len(block_genes) / len(genes))
        for block_genes in np.array_split(genes, math.ceil(len(genes) / BLOCK_GENES))
    )
    return runner.in_order(fit, jobs)


def fit_sparse_features(values: sparse.csc_matrix, adjustment: Adjustment) -> Features:
    """Return the features of every gene of `values` (cells x genes), in their sparse form."""
    n_cells, n_genes = values.shape
    basis = adjustment.basis
    features = Features(
        start=np.empty(n_genes + 1, np.int64),
        cell=np.empty(values.nnz, np.int32),
        values=np.empty((values.nnz, N_FEATURES), np.float32),
        coefficients=np.empty((n_genes, N_FEATURES, basis.n_columns), np.float32),
        used=np.empty((n_genes, N_FEATURES), bool),
    )
    entries = sort_entries(values, np.arange(n_cells, dtype=np.int32))
    normal_quantiles = ndtri(np.linspace(0, 1, 2 * n_cells + 1))  # in half steps, since ties take their middle rank
    fit_features(entries, normal_quantiles, adjustment.weights, basis, features)

    n_entries = features.start[-1]
    if n_entries < values.nnz:  # scaled genes are stored dense, but their features are sparse again
        return features._replace(cell=features.cell[:n_entries].copy(), values=features.values[:n_entries].copy())
    return features


def leading_features(
    blocks: list[Block], basis: Basis, cells: slice = slice(0, None), n_leading: int = 2, threads: Runner = INLINE
) -> Array:
    """Return `n_leading` x genes x these cells: each gene's features of the lowest degrees, or 0 where it has none.

    The blocks must hold the genes 0, 1, 2, ... in order. The jobs fill one array, so `threads` must not be a cluster.
    """
    cells_basis = basis.transposed(cells)
    n_genes = sum(len(block.genes) for block in blocks)
    dense = np.empty((n_leading, n_genes, cells_basis.n_cells), np.float32)
    jobs = []
    for degree, block in product(range(n_leading), blocks):
        rows = dense[degree, block.genes[0] : block.genes[-1] + 1]
        jobs.append(Job((block.features, degree, cells_basis, cells, rows), label=None, fraction=0))
    threads.in_order(_write_one_degree, jobs)
    return dense


def _write_one_degree(features: Features, degree: int, cells_basis: Basis, cells: slice, out: Array) -> None:
    """Write one feature of every gene to `out`, which is genes x these cells."""
    is_written = np.zeros_like(features.used)
    is_written[:, degree] = True
    expand_features(features._replace(used=is_written), cells_basis, cells_basis.run_bounds, cells.start, out)
    out[~features.used[:, degree]] = 0


def _dense_features(features: Features, cells_basis: Basis, cells: slice) -> Array:
    """Return the features in use x these cells. `cells_basis` is the basis cut down to the same cells."""
    checkpoint()
    dense = np.empty((np.count_nonzero(features.used), cells_basis.n_cells), np.float32)
    expand_features(features, cells_basis, cells_basis.run_bounds, cells.start, dense)
    return dense


def _fit_spread(features: Features, basis: Basis) -> Array:
    """Return the coefficients of each feature's square on the covariates, as features in use x columns of the basis."""
    coefficients = np.zeros((np.count_nonzero(features.used), basis.n_columns))
    for cells in cell_chunks(basis.n_cells):
        cells_basis = basis.transposed(cells)
        add_projected_squares(
            _dense_features(features, cells_basis, cells), cells_basis, cells_basis.run_bounds, coefficients
        )
    return coefficients.astype(np.float32)
