"""What a kernel is asked to do in one pass over a tile's pairs, and where it writes results by cell.

A kernel compares each cell's gap with the pair's bar. For a COUNT, the bar is the pair's threshold throughout. For a
MAXIMUM, it is raised to each gap that exceeds it, so that it ends at the largest.

A pass goes through the pairs once for each shuffle. A "turn" is a shuffle's position in `Request.shuffles`.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..jit import helper

# The reductions, which turn the gaps of a pair's cells into one number
COUNT = 0  # the number of cells above the pair's threshold
MAXIMUM = 1  # the largest gap, or 0 if none is positive
KNEE = 2  # the knee of the count as a function of the threshold

# In n cells, an excess c - E must pass the bar by a slack of TIE_TOLERANCE * n, or it is a tie and does not count.
# That is far above rounding error, so every kernel settles ties as exact arithmetic does.
TIE_TOLERANCE = 1e-12
# A MAXIMUM takes this share of the slack: it only has to keep tied cells from raising the bar again and again
MAXIMUM_SLACK_SHARE = 1e-3


class Request(NamedTuple):
    """The pairs of genes that a kernel is to go through, the shuffles to apply, and the reduction to return."""

    bounds: Array  # int64, strata + 1: stratum s has the cells from bounds[s] up to bounds[s + 1]
    shuffle_bounds: Array  # int64: the bounds that shuffles stay inside, which are `bounds` or finer ones
    first: Array  # int32, by pair: its first gene
    second: Array  # int32, by pair: its second gene
    thresholds: Array  # float64, by pair: the threshold on r, or on S
    shuffles: Array  # int64: the numbers of the shuffles; shuffle 0 is the data as it stands
    reduction: int  # COUNT, MAXIMUM or KNEE
    hypergeometric: bool  # whether the variance of c is avgCSN's rather than E
    only_cell: int  # the only cell to count, or -1 for all cells


class Sinks(NamedTuple):
    """The arrays in which a COUNT writes its results by cell. An empty array is not filled."""

    # int32, genes x (cells + padding): each gene's number of edges in each cell.
    # The last column holds edges that the caller has yet to add to every cell.
    degree: Array
    edges: Array  # uint8, pairs x cells: 1 where the cell is above the pair's threshold
    scores: Array  # float64, pairs x cells: r or S; the bitset kernel does not fill it


NO_SINKS = Sinks(degree=np.zeros((0, 0), np.int32), edges=np.zeros((0, 0), np.uint8), scores=np.zeros((0, 0)))


@helper
def starting_bar(request: Request, out: Array, turn: int, pair: int) -> float:
    """Return the bar that a pair starts with under the shuffle `request.shuffles[turn]`.

    `out`, shuffles x pairs, holds the results of the earlier turns.
    """
    if request.reduction != MAXIMUM:
        return request.thresholds[pair]
    n_shuffles = len(request.shuffles)
    if 2 * turn <= n_shuffles:
        return 0.0
    # Only the median of the maxima is used. Once over half of them are known, the median is at least the smallest of
    # those, so a later maximum below that need not be found. A higher bar leaves fewer cells to look at.
    smallest_maximum = np.inf
    for earlier_turn in range(n_shuffles // 2 + 1):
        smallest_maximum = min(smallest_maximum, out[earlier_turn, pair])
    return smallest_maximum
