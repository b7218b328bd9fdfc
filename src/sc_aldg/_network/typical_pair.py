"""Detect what makes all genes look dependent at once: a factor that they share, or cells that share their noise.

Most pairs of genes are nearly independent. So if the typical pair is not, the fault is likely to lie in the data.
See docs/reference/checks.md.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.adjustment import FEWEST_FREE_CELLS, Adjustment
from .._counts.signatures import FEWEST_GENES
from .._kernels.ranks import rank_rows
from .._typing import Array
from .features import fit_block_without_spread

# The sample that is looked at
_MOST_CELLS = 2000
_MOST_GENES = 256
_FEWEST_GENES_WITHOUT_SIZE = 20
_FEWEST_GENES_FOR_MEDIAN = 10

# A shared factor shows as a median correlation that is above both of these, the second in standard errors
_HARMLESS_CORRELATION = 0.02
_HARMLESS_STANDARD_ERRORS = 0.7

# Shared noise shows as a likeness between each cell and its nearest neighbour
_HARMLESS_LIKENESS = 0.025
_BIOLOGICAL_COMPONENTS = 15  # the leading principal components, in which cells may be alike
_QUERY_CELLS = 300  # whose nearest neighbours are found
_COMMON_GENE_SHARE = 0.1  # of the cells, that must detect a gene; in rarer genes all cells are alike by their zeros

_RANKING_STEPS = 16  # `mean_ranks` makes the genes dense in this many parts, to save memory

# The braces take words that say where, such as " of 'B cells'"
SHARED_NOISE_WARNING = (
    "Unrelated genes{} look dependent because the cells share their noise, as do smoothed values and metacells that "
    "overlap, so many edges will be false. Pass single cells, or metacells that share no cell."
)


class TypicalPair(NamedTuple):
    """How dependent typical genes look. All is 0 if there are too few cells or genes to tell."""

    trend: float = 0  # the median, over pairs of genes, of the correlation of their ranks
    spread: float = 0  # the same for their squared ranks
    neighbour_likeness: float = 0  # a lower bound on a cell's correlation with its nearest, in what should be noise
    freedom: int = 0  # the cells that were looked at, less the columns that were adjusted for

    @property
    def correlation(self) -> float:
        """The larger of the two median correlations."""
        return max(self.trend, self.spread)

    @property
    def shares_a_factor(self) -> bool:
        """Whether the genes follow a common factor that the adjustment has not taken out."""
        standard_errors = self.correlation * np.sqrt(self.freedom)
        return self.correlation > _HARMLESS_CORRELATION and standard_errors > _HARMLESS_STANDARD_ERRORS

    @property
    def cells_share_noise(self) -> bool:
        """Whether neighbouring cells share their noise, as after smoothing or in metacells that overlap."""
        return self.neighbour_likeness > _HARMLESS_LIKENESS


def shared_factor_warning(typical: TypicalPair, where: str, remedy: str) -> str:
    """Return the warning that all genes share a factor. `where` is empty or like " of 'B cells'"."""
    return (
        f"The typical pair of genes{where} looks dependent, with a correlation of {typical.correlation:.2f}. A factor "
        f"that all genes share is left, and makes false edges. {remedy}. If it is biology, pass `trust_values=True`."
    )


def measure_typical_pair(values: sparse.csc_matrix, size: Array | None, covariates: pd.DataFrame) -> TypicalPair:
    """Return how dependent a sample of `values` (cells x genes) looks, adjusted for the size and the covariates."""
    n_cells, n_genes = values.shape
    fewest_genes = _FEWEST_GENES_WITHOUT_SIZE if size is None else FEWEST_GENES
    if n_genes < fewest_genes:
        return TypicalPair()

    cells = _evenly_spaced(n_cells, _MOST_CELLS)
    genes = _evenly_spaced(n_genes, _MOST_GENES)
    adjustment = Adjustment.for_cells(len(cells), None if size is None else size[cells], covariates.iloc[cells])
    if adjustment.freedom < 4 * FEWEST_FREE_CELLS:
        return TypicalPair()

    block = fit_block_without_spread(values[:, genes][cells], genes, adjustment)
    features = block.dense(adjustment.basis, slice(0, len(cells)))
    first_features = features[block.row_degree == 0]
    second_features = features[block.row_degree == 1]

    genes_with_features = genes[block.row_gene[block.row_degree == 0]]
    is_common = np.diff(values.indptr)[genes_with_features] >= _COMMON_GENE_SHARE * n_cells
    return TypicalPair(
        trend=_median_correlation(first_features),
        spread=_median_correlation(second_features),
        neighbour_likeness=_neighbour_likeness(first_features[is_common]),
        freedom=adjustment.freedom,
    )


def mean_ranks(values: sparse.csc_matrix) -> tuple[Array, Array]:
    """Return each cell's mean, over the genes, of its standardised rank and of that rank's square.

    `values` is cells x genes, and each gene is ranked across the cells.
    """
    n_cells, n_genes = values.shape
    rank_sums = np.zeros(n_cells)
    square_sums = np.zeros(n_cells)
    for genes in np.array_split(np.arange(n_genes), _RANKING_STEPS):
        ranks = rank_rows(np.ascontiguousarray(values[:, genes].toarray().T, float))  # genes x cells
        centred = (ranks.low + ranks.high - n_cells).astype(float)  # twice the midrank, less its mean
        standardised = centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-9)
        rank_sums += standardised.sum(axis=0)
        square_sums += (standardised**2).sum(axis=0)
    return rank_sums / n_genes, square_sums / n_genes


def _evenly_spaced(length: int, most: int) -> Array:
    """Return positions under `length` at the smallest even step that leaves about `most` of them, or fewer."""
    step = length // (most + 1) + 1
    return np.arange(0, length, step)


def _median_correlation(features: Array) -> float:
    """Return the median correlation over pairs of genes, from one feature of each (genes x cells)."""
    n_genes, n_cells = features.shape
    if n_genes < _FEWEST_GENES_FOR_MEDIAN:
        return 0
    products = (features @ features.T)[np.triu_indices(n_genes, 1)]
    return float(np.median(products)) / n_cells


def _neighbour_likeness(features: Array) -> float:
    """Return a lower bound on a cell's correlation with its nearest neighbour, beyond the leading components.

    Biology makes cells alike in a few directions, but shared counts make them alike in all. `features` is genes x
    cells. Half of the genes find each cell's neighbour, and the other half judge it.
    """
    n_genes, n_cells = features.shape
    if n_genes < 2 * FEWEST_GENES or n_cells < 4 * _BIOLOGICAL_COMPONENTS:
        return 0.0
    finding = _without_leading_components(features[::2])
    judging = _without_leading_components(features[1::2])

    cells = np.arange(0, n_cells, n_cells // _QUERY_CELLS + 1)
    similarity = finding[:, cells].T @ finding  # those cells x all cells
    similarity[np.arange(len(cells)), cells] = -1  # a cell is not its own neighbour
    neighbours = similarity.argmax(axis=1)

    likeness = (judging[:, cells] * judging[:, neighbours]).sum(axis=0)
    three_standard_errors = 3 * likeness.std() / np.sqrt(len(cells))
    return float(likeness.mean() - three_standard_errors)


def _without_leading_components(features: Array) -> Array:
    """Return `features` (genes x cells) less their leading principal components, with each cell scaled to length 1."""
    _, eigenvectors = np.linalg.eigh(features @ features.T)
    leading = eigenvectors[:, -_BIOLOGICAL_COMPONENTS:]
    residuals = features - leading @ (leading.T @ features)
    return np.asarray(residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-9))
