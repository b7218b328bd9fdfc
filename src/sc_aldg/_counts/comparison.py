"""Tell whether two readings of the same cells hold the same counts, whatever was done to normalise them."""

import numpy as np
from scipy import sparse

from .values import divide_cells, row_sums

_CHANGED_PROFILE = 0.01  # the share of a cell's counts that must have moved between genes
_CHANGED_CELLS = 0.1  # the share of the cells in which they must have


def are_other_counts(before: sparse.spmatrix, now: sparse.spmatrix) -> bool:
    """Return whether many cells have another profile in one matrix of cells x genes than in the other.

    If either is boolean, only the genes that each cell detects are compared.
    """
    is_detection = before.dtype == bool or now.dtype == bool
    profiles = []
    for counts in (before, now):
        counts = sparse.csr_matrix(counts != 0 if is_detection else counts, dtype=float)
        profiles.append(divide_cells(counts, np.maximum(row_sums(counts), 1e-300)))
    moved_share = row_sums(abs(profiles[0] - profiles[1])) / 2
    return bool(np.mean(moved_share > _CHANGED_PROFILE) > _CHANGED_CELLS)
