"""Predict the time and memory that a group's network takes, and how many edges it will have.

The predictions decide whether a run is refused as too large, and pace its progress bar. They change no result.
"""

import math
from typing import NamedTuple

import numpy as np

from .._kernels.network.features import N_FEATURES
from .._run.cost import Cost
from .._run.runner import INLINE
from .._typing import Array
from .discovery import find_edges
from .group import NetworkGroup

# An entry is a non-zero value
_PASSING_SECONDS = 12e-9  # for an entry that a pass through a file goes by
_READ_SECONDS = 45e-9  # for an entry of any gene
_CHOSEN_SECONDS = 100e-9  # in addition, for an entry of a chosen gene
_SIZE_SECONDS = 0.1  # for a group, to fit the sizes and check them
_SIZE_SECONDS_PER_CELL = 8e-5  # in addition, for each of up to `_MOST_SIZE_CELLS`
_MOST_SIZE_CELLS = 6000
_ENTRY_BYTES = 60
_EDGE_BYTES = 90  # at the peak, for each of the two places in which a symmetric matrix holds an edge
_CELLS_PER_FEATURE = 25  # a gene gets one more feature for every so many cells that detect it

# A pilot tests one gene in twelve, within these limits
_PILOT_STEP = 12
_FEWEST_PILOT_GENES = 120
_MOST_PILOT_GENES = 320


class Pilot(NamedTuple):
    """What a test of a few of a group's genes tells about its edges."""

    edge_share: float  # of the pairs
    edge_density: float | None  # the share of non-zero values in the edges' genes; None if there was no edge


def reading_seconds(n_cells: int, n_passed: float, entries_per_cell: float, chosen_entries_per_cell: float) -> float:
    """Return the time to read a group's counts, given a cell's non-zero values in all genes and in the chosen ones.

    `n_passed` is the number of rows of a file that are gone through to get at the group's cells.
    """
    passing = n_passed * entries_per_cell * _PASSING_SECONDS
    reading = n_cells * (_READ_SECONDS * entries_per_cell + _CHOSEN_SECONDS * chosen_entries_per_cell)
    return passing + reading + _SIZE_SECONDS + _SIZE_SECONDS_PER_CELL * min(n_cells, _MOST_SIZE_CELLS)


def testing_cost(*, n_anchors: int, n_genes: int, n_cells: int, density: float, n_covariates: int, fdr: float) -> Cost:
    """Return the cost of testing `n_anchors` of `n_genes` genes against all of them.

    `density` is the share of values that are not 0, and `n_covariates` the number of columns that a cell is adjusted
    for. The coefficients are empirical, and in nanoseconds.
    """
    n_pairs = n_anchors * (n_genes - n_anchors / 2)
    n_entries = density * n_cells * n_genes
    n_features = min(1 + density * n_cells / _CELLS_PER_FEATURE, N_FEATURES)  # of a gene

    share_multiplied = 0.12 + 0.88 * min(density / 0.25, 1)  # the products of sparse genes skip their zeros
    multiplying = n_features**2 * (1 + 0.031 * n_cells * share_multiplied)
    adjusting = 0.0005 * n_features * n_covariates * n_cells
    per_pair = 10 + multiplying + adjusting
    per_entry = 150 + 4 * n_covariates  # to fit the features
    return Cost(
        seconds=1e-9 * (n_pairs * per_pair + per_entry * n_entries),
        working_bytes=_ENTRY_BYTES * n_entries,
        stored_bytes=_EDGE_BYTES * chance_edge_share(fdr) * n_anchors * n_genes,
    )


def chance_edge_share(fdr: float) -> float:
    """Return a rough share of independent pairs that pass `fdr`: all at 1, and hardly any at the usual rates."""
    return fdr**4


def edge_density(n_detected: Array, first: Array, second: Array, n_cells: int) -> float | None:
    """Return the share of non-zero values in the genes of these edges, or None if there are no edges.

    `n_detected` is each gene's number of non-zero cells, and `first` and `second` are each edge's genes.
    """
    if not len(first):
        return None
    return float(np.mean(n_detected[first] + n_detected[second]) / (2 * n_cells))


def guess_edge_density(gene_densities: Array) -> float:
    """Return a guess at `edge_density` before any edge is known, assuming that denser genes have more edges."""
    return float(gene_densities @ gene_densities / max(gene_densities.sum(), 1e-9))


def run_pilot(group: NetworkGroup, fdr: float, weighted: bool) -> Pilot:
    """Test a few of the group's genes, and return how many of their pairs are edges and how dense those genes are."""
    is_tested = _choose_pilot_genes(group.signal)
    edges = find_edges(group, INLINE, fdr=fdr, tested=is_tested, weighted=weighted)
    n_cells = group.values.shape[0]
    return Pilot(
        edge_share=len(edges.first) / math.comb(is_tested.sum(), 2),
        edge_density=edge_density(np.diff(group.values.indptr), edges.first, edges.second, n_cells),
    )


def _choose_pilot_genes(signal: Array) -> Array:
    """Return a mask of genes at even steps from the most signal to the least."""
    n_genes = len(signal)
    n_wanted = int(np.clip(n_genes // _PILOT_STEP, _FEWEST_PILOT_GENES, _MOST_PILOT_GENES))
    n_chosen = min(n_wanted, n_genes)
    ranks = ((np.arange(n_chosen) + 0.5) * n_genes / n_chosen).astype(int)
    genes = np.argsort(-signal, kind="stable")[ranks]
    return np.isin(np.arange(n_genes), genes)
