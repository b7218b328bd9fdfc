"""The kernel for `min_expression`: each pair has its own cells, bandwidths and shuffles.

Genes hold entries only for the cells above the limit, so the work follows those cells.
"""

import numpy as np

from ..._typing import Array
from ..entries import Entries
from ..jit import helper, kernel, signed, unsigned
from ..rectangles import count_rectangles, new_plane, plant
from ..shuffle import permute, threshold_shuffles
from ..simd import popcount
from .overlap import longest_run
from .request import COUNT, TIE_TOLERANCE, Request, Sinks
from .rows import (
    accumulate,
    drain_rows,
    new_rows,
    reduce_rows,
    stratum_of_cells,
    subtract_expected,
    table_width,
    weigh_strata,
)
from .windows import half_width, slide

FEWEST_CELLS = 11


@helper
def _rank_distinct(keys: Array, limit: int, words: Array, ranks: Array) -> None:
    """Rank distinct integers below `limit` without sorting them."""
    n_words = (limit >> 6) + 1
    for word in range(n_words):
        words[word, 0] = 0
    for key in keys:
        words[key >> 6, 0] |= 1 << (key & 63)
    seen = 0
    for word in range(n_words):
        words[word, 1] = seen
        seen += popcount(words[word, 0])
    for i in range(len(keys)):
        word = keys[i] >> 6
        ranks[i] = words[word, 1] + popcount(words[word, 0] & ((1 << (keys[i] & 63)) - 1))


@helper
def _median(values: Array) -> float:
    for i in range(1, len(values)):
        item, j = values[i], i
        while j and values[j - 1] > item:
            values[j] = values[j - 1]
            j -= 1
        values[j] = item
    return (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2


@kernel
def expressed_pass(genes: Entries, request: Request, sinks: Sinks, out: Array, bandwidth: float, extent: Array) -> None:
    """Fill `out[shuffle, pair]` with a COUNT, or `out[0, pair]` with the median MAXIMUM or KNEE.

    `extent[pair]` gets the pair's number of cells and h_x * h_y, and stays 0 if it has no score.
    """
    n, n_strata, longest = request.bounds[-1], len(request.bounds) - 1, longest_run(genes) + 1
    of_cell, width = stratum_of_cells(request.bounds), table_width(n_strata)
    slot, words = np.empty(n + 1, np.int32), np.empty((n // 64 + 2, 2), np.int64)
    entry, cell = np.empty((2, longest), np.int32), np.empty(longest, np.int32)
    rank, cell_rank = np.empty(longest, np.int32), np.empty(longest, np.int32)
    # By gene and place in its sort order
    value, home = np.empty((2, longest)), np.empty((2, longest), np.int32)
    low, high = np.empty((2, longest), np.int32), np.empty((2, longest), np.int32)
    stratum, target = np.empty((2, longest), np.int32), np.empty((2, longest), np.int32)
    bounds, weights = np.empty(n_strata + 1, np.int64), np.zeros((3, width))
    run_of_cell, runs = stratum_of_cells(request.runs), np.empty(len(request.runs), np.int64)
    table, draws = np.empty((2 * longest, width), np.int32), np.empty(1000)
    plane, rows = new_plane(longest, longest), new_rows(longest)
    draining = len(sinks.degree) + len(sinks.edges) + len(sinks.scores) > 0
    held, start = -1, signed(0)

    for pair in range(len(request.first)):
        x, y = request.first[pair], request.second[pair]
        if x != held:
            held = x
            for k in range(n):
                slot[k] = -1
            for k in range(genes.start[x], genes.start[x + 1]):
                slot[genes.cell[k]] = k - genes.start[x]
            slot[n] = -1
        m = 0
        for k in range(unsigned(genes.start[y]), unsigned(genes.start[y + 1])):
            found = slot[unsigned(genes.cell[k])]
            entry[0, unsigned(m)], entry[1, unsigned(m)] = found, k
            m += found >= 0
        if m < FEWEST_CELLS:
            continue
        for s in range(n_strata + 1):
            bounds[s] = 0
        for s in range(len(runs)):
            runs[s] = 0
        for i in range(m):
            cell[i] = genes.cell[entry[1, i]]
        _rank_distinct(entry[0, :m], longest, words, rank)
        _rank_distinct(cell[:m], n, words, cell_rank)
        for i in range(m):
            value[0, rank[i]] = genes.value[genes.start[x] + entry[0, i]]
            value[1, i] = genes.value[entry[1, i]]
            home[0, rank[i]] = home[1, i] = cell_rank[i]
            stratum[0, rank[i]] = stratum[1, i] = of_cell[cell[i]]
            bounds[of_cell[cell[i]] + 1] += 1
            runs[run_of_cell[cell[i]] + 1] += 1
            rows.cell[i] = cell[i]
        for s in range(n_strata):
            bounds[s + 1] += bounds[s]
        for s in range(len(runs) - 1):
            runs[s + 1] += runs[s]
        weigh_strata(bounds, weights)
        area = 1.0
        for side in range(2):
            h = half_width(value[side, :m], start, bandwidth)
            area *= h
            slide(value[side, :m], h, low[side], high[side])
            accumulate(stratum[side, :m], start - 1, weights, table[side * (m + 1) :])
        if area == 0:
            continue
        extent[pair, 0], extent[pair, 1] = m, area

        counting, slack = request.reduction == COUNT, TIE_TOLERANCE * m
        turns = len(request.shuffles) if counting else threshold_shuffles(m)
        for turn in range(turns):
            shuffle = request.shuffles[turn] if counting else turn + 1
            permute(runs, genes.seed[x], shuffle, target[0])
            permute(runs, genes.seed[y], shuffle, target[1])
            for i in range(m):
                rank[unsigned(target[0, unsigned(home[0, i])])] = i
            for i in range(m):
                j = unsigned(rank[unsigned(target[1, unsigned(home[1, i])])])
                plane.rank[i] = j
                plane.box[i, 0] = rows.window[i, 0] = low[0, j]
                plane.box[i, 1] = rows.window[i, 1] = high[0, j]
                plane.box[i, 2], rows.window[i, 2] = low[1, i], m + 1 + low[1, i]
                plane.box[i, 3], rows.window[i, 3] = high[1, i], m + 1 + high[1, i]
            plant(plane, m)
            count_rectangles(plane, m, m)
            for i in range(m):
                rows.excess[i] = plane.inside[i]
            subtract_expected(rows, start, m, table, weights, request.hypergeometric)
            rows.excess[m], rows.variance[m] = 0.0, 1.0
            result = reduce_rows(rows, m + 1, start, request, pair, slack)
            if counting:
                out[turn, pair] = result
            else:
                draws[turn] = result
            if draining:
                drain_rows(rows, m + 1, request, pair, slack, sinks)
        if not counting:
            out[0, pair] = _median(draws[:turns])
