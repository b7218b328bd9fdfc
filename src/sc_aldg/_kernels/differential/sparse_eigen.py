"""The sparse leading eigenvector that sLED needs: maximise v'Av over unit vectors v whose L1 norm is bounded.

How it works: this is the power method with a projection. A step moves to (A + shift * I) v, and then to the nearest
unit vector that meets the bound, which is a soft threshold of it. A step is kept only if v'Av grows. Otherwise the
shift is raised, which shortens the step. The result is a local maximum, so the caller tries several starts.
"""

import numpy as np

from ..._typing import Array
from ..jit import helper, kernel

_TOLERANCE = 1e-11  # the ascent stops at a step that changes v'Av by less
_TIE_BREAK = 1e-7  # later entries are shrunk by up to this share, because no threshold can separate equal ones

_FIRST_SHIFT = 0.5
_SHIFT_GROWTH = 3
# No eigenvalue is larger in size than the number of genes, and ascent is certain once A + shift * I is positive
# definite. A step that fails with a shift far above that has failed by rounding alone.
_MOST_SHIFT_PER_GENE = 10


@helper
def _project(direction: Array, bound: float, vector: Array) -> None:
    """Set `vector` to the unit vector with an L1 norm of at most `bound` that is closest in angle to `direction`.

    That is `direction` with every entry moved towards 0 by one threshold, and then scaled to length 1.
    """
    n_genes = len(direction)
    l1_norm = 0.0
    squared_length = 0.0
    for gene in range(n_genes):
        vector[gene] = abs(direction[gene]) * (1 - _TIE_BREAK * gene / n_genes)
        l1_norm += vector[gene]
        squared_length += vector[gene] * vector[gene]

    # Find the threshold that would meet the bound exactly if all the entries above the last threshold stayed above it.
    # Repeat until no more drop out. The flags multiply, because branches on them would be hard to predict.
    threshold = 0.0
    if l1_norm > bound * np.sqrt(squared_length):
        last_n_above = n_genes + 1
        while True:
            n_above = 0
            sum_above = 0.0
            for magnitude in vector:
                is_above = magnitude > threshold
                n_above += is_above
                sum_above += magnitude * is_above
            # A unit vector of k entries has an L1 norm of sqrt(k) at most, so bound^2 entries always meet the bound
            if n_above >= last_n_above or n_above <= bound * bound:
                break
            last_n_above = n_above

            mean = sum_above / n_above
            squares = 0.0
            for magnitude in vector:
                is_above = magnitude > threshold
                squares += (magnitude - mean) * (magnitude - mean) * is_above
            threshold = mean - bound * np.sqrt(squares / (n_above * (n_above - bound * bound)))

    squared_length = 0.0
    for gene in range(n_genes):
        vector[gene] = max(vector[gene] - threshold, 0.0) * np.sign(direction[gene])
        squared_length += vector[gene] * vector[gene]
    length = np.sqrt(squared_length)
    for gene in range(n_genes):
        vector[gene] /= length


@helper
def _quadratic_form(matrix: Array, vector: Array, product: Array) -> float:
    """Set `product` to Av and return v'Av. A is symmetric, so only its rows at the non-zero entries of v are read."""
    n_genes = len(vector)
    for column in range(n_genes):
        product[column] = 0
    for row in range(n_genes):
        weight = vector[row]
        if weight != 0:
            for column in range(n_genes):
                product[column] += weight * matrix[row, column]

    value = 0.0
    for gene in range(n_genes):
        value += vector[gene] * product[gene]
    return value


@kernel
def ascend(matrix: Array, bound: float, vector: Array, most_steps: int) -> float:
    """Move `vector` in place from any start to a local maximum of v'Av, and return that value.

    `matrix` is symmetric, genes x genes, and scaled so that its largest entry is about 1. `bound` limits the L1 norm
    of the unit vector; with infinity this finds an ordinary eigenvector.
    """
    n_genes = len(vector)
    direction = vector.copy()
    product = np.empty(n_genes)
    trial = np.empty(n_genes)
    trial_product = np.empty(n_genes)

    _project(direction, bound, vector)
    value = _quadratic_form(matrix, vector, product)
    shift = _FIRST_SHIFT
    for _ in range(most_steps):
        for gene in range(n_genes):
            direction[gene] = product[gene] + shift * vector[gene]
        _project(direction, bound, trial)
        gain = _quadratic_form(matrix, trial, trial_product) - value
        if gain > 0:
            for gene in range(n_genes):
                vector[gene] = trial[gene]
                product[gene] = trial_product[gene]
            value += gain
        else:
            shift *= _SHIFT_GROWTH
        if abs(gain) < _TOLERANCE or shift > _MOST_SHIFT_PER_GENE * n_genes:
            break
    return value
