"""Blocks of genes, each gene as up to four orthonormal functions of its ranks with the covariates taken out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from .._counts.adjustment import Adjustment
from .._kernels.counts.basis import Basis, add_projected_squares
from .._kernels.network.features import N_FEATURES, Features, expand_features, fit_features
from .._run.runner import Job, Runner, checkpoint
from .._run.sorted_genes import sort_entries
from .._typing import Array

BLOCK_GENES = 320
CHUNK_CELLS = 4096  # features are made dense for this many cells at a time


@dataclass(frozen=True, eq=False)
class Block:
    """Its rows are the features in use, gene by gene."""

    genes: Array
    features: Features
    spread: Array  # rows x columns of the basis: how each feature's square follows the covariates
    variances: Array  # genes x 4; under 1 for the mean of several thinnings

    @cached_property
    def rows(self) -> Array:
        """Two lines: each row's position in `genes`, and its degree from 0."""
        return np.array(np.nonzero(self.features.used))

    @cached_property
    def fitted_size(self) -> float:
        """The greatest length of what the covariates took from a feature."""
        return float(np.linalg.norm(self.features.coefficients, axis=2).max(initial=0))

    def dense(self, basis: Basis, cells: slice) -> Array:
        """Rows x those cells, in float32."""
        return _expanded(self.features, basis.lines(cells), cells)


def cell_chunks(n_cells: int) -> list[slice]:
    return [slice(begin, begin + CHUNK_CELLS) for begin in range(0, n_cells, CHUNK_CELLS)]


def fit_block(values: sparse.csc_matrix, genes: Array, adjustment: Adjustment) -> Block:
    """`values` holds just these genes."""
    block = fit_bare_block(values, genes, adjustment)
    return replace(block, spread=_spread(block.features, adjustment.basis))


def fit_bare_block(values: sparse.csc_matrix, genes: Array, adjustment: Adjustment) -> Block:
    """Without `spread`, which only the test of edges reads."""
    features = fit_sparse_features(values, adjustment)
    return Block(genes, features, np.zeros((0, 0), np.float32), np.ones(features.used.shape, np.float32))


def fit_sparse_features(values: sparse.csc_matrix, adjustment: Adjustment) -> Features:
    n_cells, n_genes = values.shape
    features = Features(
        start=np.empty(n_genes + 1, np.int64),
        cell=np.empty(values.nnz, np.int32),
        values=np.empty((values.nnz, N_FEATURES), np.float32),
        coefficients=np.empty((n_genes, N_FEATURES, adjustment.basis.n_columns), np.float32),
        used=np.empty((n_genes, N_FEATURES), bool),
    )
    entries = sort_entries(values, np.arange(n_cells, dtype=np.int32))
    normal = ndtri(np.linspace(0, 1, 2 * n_cells + 1))
    fit_features(entries, normal, adjustment.weights, adjustment.basis, adjustment.basis.n_columns, features)
    size = features.start[-1]
    if size < values.nnz:  # scaled genes are stored dense, and their features need not be
        features = features._replace(cell=features.cell[:size].copy(), values=features.values[:size].copy())
    return features


def fit_blocks(
    values: Any, genes: Array, adjustment: Adjustment, runner: Runner, fit: Callable[..., Block] = fit_block
) -> list[Block]:
    """`values` is cells x genes, in the form that `fit` takes."""
    parts = np.array_split(genes, -(-len(genes) // BLOCK_GENES)) if len(genes) else []
    jobs = (Job((values[:, part], part, adjustment), None, len(part) / len(genes)) for part in parts)
    return runner.in_order(fit, jobs)


def _expanded(features: Features, lines: Basis, cells: slice) -> Array:
    checkpoint()
    out = np.empty((np.count_nonzero(features.used), lines.n_cells), np.float32)
    expand_features(features, lines, cells.start, out)
    return out


def _spread(features: Features, basis: Basis) -> Array:
    sums = np.zeros((int(features.used.sum()), basis.n_columns))
    for cells in cell_chunks(basis.n_cells):
        lines = basis.lines(cells)
        add_projected_squares(_expanded(features, lines, cells), lines, sums)
    return sums.astype(np.float32)


def leading_features(blocks: list[Block], basis: Basis, cells: slice = slice(0, None)) -> Array:
    """2 x genes x those cells: each gene's first and second feature, or 0 where it has none."""
    lines = basis.lines(cells)
    out = np.zeros((2, sum(len(block.genes) for block in blocks), lines.n_cells), np.float32)
    for block in blocks:
        gene, degree = block.rows
        leading = block.features._replace(used=block.features.used & (np.arange(N_FEATURES) < 2))
        out[degree[degree < 2], block.genes[gene[degree < 2]]] = _expanded(leading, lines, cells)
    return out
