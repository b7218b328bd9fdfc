"""The plain records that kernels take."""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..jit import helper

# What a pass over a pair's cells returns
COUNT = 0  # the number of cells above the pair's level
MAXIMUM = 1  # the largest score, or 0
KNEE = 2  # the knee of the count as a function of the level

# An excess c - E within this many cells, per cell of the group, of the level is a tie.
# It is far above rounding error, so every kernel settles ties as exact arithmetic does.
TIE_TOLERANCE = 1e-12


class Request(NamedTuple):
    """One reduction of some pairs, under some shuffles."""

    bounds: Array  # int64, strata + 1: cells are ordered by stratum
    runs: Array  # int64: the bounds, or finer ones, that shuffles stay inside
    first: Array  # int32, pairs
    second: Array
    level: Array  # float64, pairs: the threshold on r or S
    shuffles: Array  # int64; shuffle 0 is the data as it stands
    reduction: int
    hypergeometric: bool  # divide by avgCSN's variance rather than by E
    focus: int  # count this cell alone; -1 for all


class Sinks(NamedTuple):
    """Per-cell outputs of a COUNT pass. An empty array is not filled."""

    degree: Array  # int32, genes x (cells + padding); the last column is owed to every cell
    edges: Array  # uint8, pairs x cells
    scores: Array  # float64, pairs x cells; the bitset kernel leaves it alone


NO_SINKS = Sinks(np.zeros((0, 0), np.int32), np.zeros((0, 0), np.uint8), np.zeros((0, 0)))


@helper
def starting_bar(request: Request, out: Array, turn: int, pair: int) -> float:
    if request.reduction != MAXIMUM:
        return request.level[pair]
    if 2 * turn <= len(request.shuffles):
        return 0.0
    # Once most maxima are in, their median is at least the least of them
    least = np.inf
    for earlier in range(len(request.shuffles) // 2 + 1):
        least = min(least, out[earlier, pair])
    return least
