"""The last guard. Most pairs of genes are nearly independent, so if the typical one is not, something ties them all."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.adjustment import FEWEST_FREE_CELLS, Adjustment
from .._counts.signatures import FEWEST_GENES
from .._kernels.ranks import rank_rows
from .._typing import Array
from .features import fit_bare_block

_CELLS, _GENES = 2000, 256
_FEWEST_WITHOUT_SIZE = 20
_COMPONENTS = 15
SHARED_CELLS = (
    "Unrelated genes{} look dependent because the cells share their noise, as do smoothed values and metacells that "
    "overlap, so many edges will be false. Pass single cells, or metacells that share no cell."
)


class Typical(NamedTuple):
    """Medians over pairs of typical genes."""

    trend: float = 0
    spread: float = 0  # the same for the genes' squared ranks
    likeness: float = 0  # at least; the correlation of a cell with its nearest, in what should be noise
    n_cells: int = 0

    @property
    def shares_a_factor(self) -> bool:
        largest = max(self.trend, self.spread)
        return largest > 0.02 and largest * np.sqrt(self.n_cells) > 0.7

    @property
    def shares_cells(self) -> bool:
        return self.likeness > 0.025


def shared_factor(typical: Typical, where: str, remedy: str) -> str:
    return (
        f"The typical pair of genes{where} looks dependent, with a correlation of {max(typical[:2]):.2f}. A factor "
        f"that all genes share is left, and makes false edges. {remedy}. If it is biology, pass `trust_values=True`."
    )


def typical_pair(values: sparse.csc_matrix, size: Array | None, covariates: pd.DataFrame) -> Typical:
    n_cells, n_genes = values.shape
    if n_genes < (_FEWEST_WITHOUT_SIZE if size is None else FEWEST_GENES):
        return Typical()
    cells = np.arange(0, n_cells, n_cells // (_CELLS + 1) + 1)
    genes = np.arange(0, n_genes, n_genes // (_GENES + 1) + 1)
    adjustment = Adjustment.of(len(cells), None if size is None else size[cells], covariates.iloc[cells])
    if adjustment.freedom < 4 * FEWEST_FREE_CELLS:
        return Typical()
    block = fit_bare_block(values[:, genes][cells], genes, adjustment)
    features = block.dense(adjustment.basis, slice(0, len(cells)))
    first, second = (features[block.rows[1] == degree] for degree in (0, 1))
    trend, spread = (float(np.median(_pairs(each))) / len(cells) if len(each) >= 10 else 0 for each in (first, second))
    common = np.diff(values.indptr)[genes[block.rows[0, block.rows[1] == 0]]] >= 0.1 * n_cells  # zeros are all alike
    return Typical(trend, spread, _likeness(first[common]), adjustment.freedom)


def mean_ranks(values: sparse.csc_matrix) -> Array:
    """Two lines over the cells: the mean over the genes of the standardised rank, and of its square."""
    sums = np.zeros((2, values.shape[0]))
    for genes in np.array_split(np.arange(values.shape[1]), 16):
        ranks = rank_rows(np.ascontiguousarray(values[:, genes].toarray().T, float))
        centred = (ranks.low + ranks.high - values.shape[0]).astype(float)
        standard = centred / np.maximum(centred.std(axis=1, keepdims=True), 1e-9)
        sums += standard.sum(axis=0), (standard**2).sum(axis=0)
    return sums / values.shape[1]


def _pairs(features: Array) -> Array:
    return np.asarray((features @ features.T)[np.triu_indices(len(features), 1)])


def _likeness(first: Array) -> float:
    """Biology makes cells alike in a few directions, and shared counts make them alike in all.

    Without the leading directions, half of the genes find each cell's nearest, and the other half judge it.
    """
    if len(first) < 2 * FEWEST_GENES or first.shape[1] < 4 * _COMPONENTS:
        return 0.0
    guides, judges = _without_leading(first[::2]), _without_leading(first[1::2])
    asked = np.arange(0, first.shape[1], first.shape[1] // 300 + 1)
    alike = guides[:, asked].T @ guides
    alike[np.arange(len(asked)), asked] = -1
    judged = (judges[:, asked] * judges[:, alike.argmax(axis=1)]).sum(axis=0)
    return float(judged.mean() - 3 * judged.std() / np.sqrt(len(asked)))


def _without_leading(features: Array) -> Array:
    """With each cell scaled to length 1."""
    leading = np.linalg.eigh(features @ features.T)[1][:, -_COMPONENTS:]
    rest = features - leading @ (leading.T @ features)
    return np.asarray(rest / np.maximum(np.linalg.norm(rest, axis=0), 1e-9))
