"""The maximal information coefficient, by the approximation of Reshef et al. (2011).

One axis is cut into rows of about equal size. The other is cut by dynamic programming, at the edges of
clumps: runs of cells that fall in one row.
"""

import numpy as np

from ..._kernels.jit import allocator, helper, kernel, unsigned
from ..._kernels.ranks import Ranks, rank_rows
from ..._run.tile import Tile
from ..._typing import Array
from .measure import Measure

GRID_EXPONENT = 0.6
CLUMPS = 15  # candidate cuts for each column


class Mic(Measure):
    name = "mic"
    label = "MIC"
    fewest_cells = 4

    def nanoseconds(self, n_cells: int) -> float:
        return 150 * n_cells**1.6

    def measure(self, values: Array, tile: Tile) -> Array:
        counts = np.arange(values.shape[1] + 1.0)
        return _mic(rank_rows(values), tile.first, tile.second, counts * np.log(np.maximum(counts, 1)))


@helper
def _equipartition(ends: Array, n_parts: int, out: Array) -> int:
    """Join runs, given by their ends, into parts of about equal size. Returns how many there are."""
    n, count, begin, previous = ends[-1], 0, 0, 0
    target = n / n_parts
    for end in ends:
        if previous > begin and abs(end - begin - target) >= abs(previous - begin - target):
            out[count], begin = previous, previous
            count += 1
            target = (n - begin) / (n_parts - count)
        previous = end
    out[count] = n
    return count + 1


@helper
def _tie_ends(ranks: Ranks, gene: int, out: Array) -> int:
    count = end = 0
    while end < ranks.order.shape[1]:
        end = out[count] = ranks.high[gene, ranks.order[gene, end]]
        count += 1
    return count


@helper
def _clump_ends(order: Array, ties: Array, row: Array, out: Array) -> int:
    """Tied cells cannot be parted, so a tie that spans rows is a clump of its own."""
    count, begin, previous = 0, 0, -1
    for end in ties:
        label = row[order[begin]]
        for k in range(begin, end):
            label = label if row[order[k]] == label else -1
        count += label < 0 or label != previous
        out[count - 1], begin, previous = end, end, label
    return count


@allocator
def _best_grid(order: Array, ends: Array, row: Array, n_rows: int, n_columns: int, xlogx: Array) -> float:
    """The largest normalised mutual information of the rows with up to `n_columns` columns."""
    n, k = len(order), len(ends)
    through = np.zeros((k + 1, n_rows + 1), np.int64)  # the last column is the total
    for clump in range(k):
        for r in range(n_rows):
            through[clump + 1, r] = through[clump, r]
        for place in range(through[clump, n_rows], ends[clump]):
            through[clump + 1, row[order[place]]] += 1
        through[clump + 1, n_rows] = ends[clump]
    # best[t, c]: -n H(rows | columns) of the first t clumps in at most c + 1 columns
    best = np.zeros((k + 1, n_columns))
    for t in range(1, k + 1):
        for s in range(t):
            gain = -xlogx[unsigned(through[t, n_rows] - through[s, n_rows])]
            for r in range(n_rows):
                gain += xlogx[unsigned(through[t, r] - through[s, r])]
            if s == 0:
                for c in range(n_columns):
                    best[t, c] = gain
            else:
                for c in range(n_columns - 1):
                    best[t, c + 1] = max(best[t, c + 1], best[s, c] + gain)
    score = 0.0
    for c in range(1, n_columns):
        score = max(score, (best[k, c] - best[k, 0]) / n / np.log(min(c + 1, n_rows)))
    return score


@kernel
def _mic(ranks: Ranks, first: Array, second: Array, xlogx: Array) -> Array:
    n = ranks.order.shape[1]
    grid, out, row = max(n**GRID_EXPONENT, 4.0), np.zeros(len(first)), np.empty(n, np.int64)
    ties_x, ties_y = np.empty(n, np.int64), np.empty(n, np.int64)
    clumps, parts = np.empty(n, np.int64), np.empty(n, np.int64)
    for pair in range(len(first)):
        for x, y in ((first[pair], second[pair]), (second[pair], first[pair])):
            n_x, n_y = _tie_ends(ranks, x, ties_x), _tie_ends(ranks, y, ties_y)
            for wanted in range(2, int(grid / 2) + 1):
                n_rows, n_columns, r = _equipartition(ties_y[:n_y], wanted, parts), int(grid / wanted), 0
                for place in range(n):
                    r += place == parts[r]
                    row[ranks.order[y, place]] = r
                ends = clumps[: _clump_ends(ranks.order[x], ties_x[:n_x], row, clumps)]
                if len(ends) > CLUMPS * n_columns:
                    ends = parts[: _equipartition(ends, CLUMPS * n_columns, parts)]
                if n_rows > 1:
                    out[pair] = max(out[pair], _best_grid(ranks.order[x], ends, row, n_rows, n_columns, xlogx))
        out[pair] = min(out[pair], 1.0)
    return out
