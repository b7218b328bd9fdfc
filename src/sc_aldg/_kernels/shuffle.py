"""Permutations inside strata that depend on nothing but a gene's seed and the shuffle's number."""

import numpy as np
from numba.extending import register_jitable

from .._typing import Array
from .entries import Entries
from .jit import helper, kernel

_STEP = np.uint64(0x9E3779B97F4A7C15)


@helper
def _mix(state: np.uint64) -> np.uint64:
    """SplitMix64's output function."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@kernel
def permute(bounds: Array, seed: np.uint64, shuffle: int, target: Array) -> None:
    """Set `target[cell]` to the cell that receives its value; the slot past the last stays put."""
    n = bounds[-1]
    target[n] = n
    if shuffle == 0:
        for cell in range(n):
            target[cell] = cell
        return
    state = _mix(seed + _mix(np.uint64(shuffle) * _STEP))
    for stratum in range(len(bounds) - 1):
        begin = np.uint64(bounds[stratum])
        for step in range(bounds[stratum + 1] - bounds[stratum]):
            state += _STEP
            other = begin + (((_mix(state) >> np.uint64(32)) * np.uint64(step + 1)) >> np.uint64(32))
            latest = begin + np.uint64(step)
            target[latest] = target[other]
            target[other] = latest


@kernel
def dense_values(genes: Entries, bounds: Array, shuffle: int) -> Array:
    """Genes x cells, under a shuffle."""
    n = bounds[-1]
    values, target = np.zeros((len(genes.zero), n)), np.empty(n + 1, np.int32)
    for gene in range(len(genes.zero)):
        permute(bounds, genes.seed[gene], shuffle, target)
        for k in range(genes.start[gene], genes.start[gene + 1]):
            if genes.cell[k] < n:
                values[gene, target[genes.cell[k]]] = genes.value[k]
    return values


@register_jitable  # Python and the kernels must agree on it
def threshold_shuffles(n: float) -> int:
    """The paper's number of shuffles behind a threshold."""
    return max(int(1000 // n), 5)
