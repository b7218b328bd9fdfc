"""Shuffle a gene's values among the cells of each stratum.

A shuffle depends on nothing but the gene's seed and the shuffle's number. A pair's score therefore does not depend on
the other genes, the tiles or the threads, and no permutation has to be stored.

How it works: the seed and the number start a SplitMix64 generator, which drives one Fisher-Yates shuffle a stratum.
All arithmetic is in uint64, because numba makes a float of a sum of signed and unsigned integers.
"""

import numpy as np
from numba.extending import register_jitable

from .._typing import Array
from .entries import Entries
from .jit import helper, kernel

_SPLITMIX_STEP = np.uint64(0x9E3779B97F4A7C15)  # what the generator adds to its state for each draw
_HALF_WORD = np.uint64(32)

# The paper takes a threshold from enough shuffles to see about 1,000 shuffled cells, and from 5 at least
_SHUFFLED_CELLS = 1000
_FEWEST_SHUFFLES = 5


@helper
def _mix(state: np.uint64) -> np.uint64:
    """Return 64 random bits for a state of the generator. This is SplitMix64's output function."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def permute(bounds: Array, seed: np.uint64, shuffle: int, target: Array) -> None:
    """Set `target[cell]` to the cell that receives its value in a shuffle. Shuffle 0 moves nothing.

    Stratum s holds the cells bounds[s]..bounds[s + 1] - 1. `target` has one more item than there are cells. That item
    points to itself, so that the entry for a gene's zeros, which is given that cell, needs no special case.
    """
    n_cells = bounds[-1]
    target[n_cells] = n_cells
    if shuffle == 0:
        for cell in range(n_cells):
            target[cell] = cell
        return

    state = _mix(seed + _mix(np.uint64(shuffle) * _SPLITMIX_STEP))
    for stratum in range(len(bounds) - 1):
        first_cell = np.uint64(bounds[stratum])
        for n_placed in range(bounds[stratum + 1] - bounds[stratum]):
            # Draw from 0..n_placed without a division: 32 random bits, read as a fraction, times n_placed + 1
            state += _SPLITMIX_STEP
            fraction = _mix(state) >> _HALF_WORD
            draw = (fraction * np.uint64(n_placed + 1)) >> _HALF_WORD

            drawn_cell = first_cell + draw
            new_cell = first_cell + np.uint64(n_placed)
            target[new_cell] = target[drawn_cell]
            target[drawn_cell] = new_cell


@kernel
def dense_values(genes: Entries, bounds: Array, shuffle: int) -> Array:
    """Return the values as genes x cells, after each gene has been shuffled inside the strata of `bounds`."""
    n_cells = bounds[-1]
    n_genes = len(genes.zero)
    values = np.zeros((n_genes, n_cells))
    target = np.empty(n_cells + 1, np.int32)
    for gene in range(n_genes):
        permute(bounds, genes.seed[gene], shuffle, target)
        for entry in range(genes.start[gene], genes.start[gene + 1]):
            cell = genes.cell[entry]
            if cell < n_cells:  # not the zeros' entry
                values[gene, target[cell]] = genes.value[entry]
    return values


@register_jitable  # both Python and the kernels call it
def threshold_shuffles(n_cells: float) -> int:
    """Return the number of shuffles that the paper uses for the threshold of a pair with this many cells."""
    return max(int(_SHUFFLED_CELLS // n_cells), _FEWEST_SHUFFLES)
