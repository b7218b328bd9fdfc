"""The rank features of the network's test, in a form that stays as sparse as the genes.

A feature is `values` in the listed cells and 0 elsewhere, minus `coefficients @ basis`.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..counts.basis import Basis, add_projection, level_runs, subtract_fit
from ..entries import Entries
from ..jit import helper, kernel, unsigned

N_FEATURES = 4
CELLS_A_FEATURE = 25  # away from a gene's commonest value; with fewer, a higher feature describes single cells
NOTHING_LEFT = 1e-9  # of a feature's sum of squares


class Features(NamedTuple):
    start: Array  # int64, genes + 1: where each gene's listed cells begin
    cell: Array  # int32, entries; increasing in each gene
    values: Array  # float32, entries x 4
    coefficients: Array  # float32, genes x 4 x columns of the basis
    used: Array  # bool, genes x 4


@helper
def _run_end(genes: Entries, gene: int, begin: int) -> int:
    end = begin + 1
    while end < genes.start[gene + 1] and genes.value[end] == genes.value[begin]:
        end += 1
    return end


@helper
def _raw_features(genes: Entries, gene: int, normal: Array, cell: Array, raw: Array) -> tuple[int, int]:
    """List the features outside one tie, less their values in it. Returns how many cells, and the largest tie."""
    n = len(normal) // 2
    first, last = genes.start[gene], genes.start[gene + 1]
    zero, n_zeros = first + genes.zero[gene], n - (last - first - 1)
    below = largest = base = base_rank = 0
    spread, begin = 0.0, first
    while begin < last:
        end = _run_end(genes, gene, begin)
        size = n_zeros if begin == zero else end - begin
        rank = 2 * below + size  # twice the midrank, less 1
        spread += size * float(rank - n) ** 2
        # The zeros are not stored, so they must be the tie that is left out
        if begin == zero if n_zeros else size > largest:
            base, base_rank = begin, rank
        largest = max(largest, size)
        below, begin = below + size, end
    scale = np.sqrt(n / spread) if spread else 0.0
    r0 = (base_rank - n) * scale
    below, listed, begin = 0, 0, first
    while begin < last:
        end = _run_end(genes, gene, begin)
        size = n_zeros if begin == zero else end - begin
        rank = 2 * below + size
        r = (rank - n) * scale
        for k in range(begin, begin if begin in (base, zero) else end):
            cell[listed] = genes.cell[k]
            raw[listed, 0] = normal[rank] - normal[base_rank]
            raw[listed, 1] = r * r - r0 * r0
            raw[listed, 2] = r * r * r - r0 * r0 * r0
            raw[listed, 3] = r * r * r * r - r0 * r0 * r0 * r0
            listed += 1
        below, begin = below + size, end
    return listed, largest


@helper
def _order_by_cell(cells: Array, rows: Array, slot: Array, sorted_cells: Array, sorted_rows: Array) -> None:
    """`slot` has an item for every cell, which is -1 before and after."""
    for entry in range(len(cells)):
        slot[cells[entry]] = entry
    size = 0
    for cell in range(len(slot)):
        if slot[cell] >= 0:
            sorted_cells[size] = cell
            for k in range(N_FEATURES):
                sorted_rows[size, k] = rows[slot[cell], k]
            slot[cell] = -1
            size += 1


@helper
def first_from(cells: Array, low: int, high: int, cell: int) -> int:
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if cells[middle] < cell else (low, middle)
    return low


@helper
def _orthonormalise(gram: Array, floor: Array, wanted: int, mix: Array, used: Array) -> None:
    """Gram-Schmidt on inner products: row k of `mix` makes feature k, of length 1, from the raw ones."""
    for k in range(N_FEATURES):
        for j in range(N_FEATURES):
            mix[k, j] = j == k
        left = gram[k, k]
        for earlier in range(k):
            overlap = 0.0
            for j in range(k):
                overlap += mix[earlier, j] * gram[j, k]
            for j in range(k):
                mix[k, j] -= overlap * mix[earlier, j]
            left -= overlap * overlap
        used[k] = k < wanted and left > floor[k] and (k == 0 or used[0])
        for j in range(N_FEATURES):
            mix[k, j] = mix[k, j] / np.sqrt(left) if used[k] else 0.0


@kernel
def fit_features(genes: Entries, normal: Array, weights: Array, basis: Basis, d: int, out: Features) -> None:
    """`normal[k]` is the normal quantile at k / 2n, and `d` the number of the basis's columns."""
    n = len(weights)
    raw, fit = np.empty((n, N_FEATURES)), np.empty((N_FEATURES, d))
    gram, mix, floor = np.empty((N_FEATURES, N_FEATURES)), np.empty((N_FEATURES, N_FEATURES)), np.empty(N_FEATURES)
    by_rank, cell_by_rank, slot = np.empty((n, N_FEATURES)), np.empty(n, np.int32), np.full(n, -1, np.int32)
    out.start[0] = 0
    for gene in range(len(genes.zero)):
        at = out.start[gene]
        listed, largest = _raw_features(genes, gene, normal, cell_by_rank, by_rank)
        _order_by_cell(cell_by_rank[:listed], by_rank, slot, out.cell[at:], raw)
        out.start[gene + 1] = at + listed
        fit.fill(0)
        gram.fill(0)
        for entry in range(listed):
            cell = unsigned(out.cell[at + entry])
            for k in range(N_FEATURES):
                raw[entry, k] *= weights[cell]
                value = raw[entry, k]
                for j in range(k + 1):
                    gram[j, k] += value * raw[entry, j]
                add_projection(basis, cell, value, fit[k])
        for k in range(N_FEATURES):
            floor[k] = NOTHING_LEFT * gram[k, k]
            for j in range(k + 1):
                for column in range(d):
                    gram[j, k] -= fit[j, column] * fit[k, column]
        _orthonormalise(gram, floor, 1 + int((n - largest) / min(CELLS_A_FEATURE, n / 8)), mix, out.used[gene])
        _combine(mix, np.sqrt(n), raw[:listed], fit, out.values[at:], out.coefficients[gene])


@helper
def _combine(mix: Array, scale: float, raw: Array, fit: Array, values: Array, coefficients: Array) -> None:
    for k in range(N_FEATURES):
        a, b, c, d = scale * mix[k, 0], scale * mix[k, 1], scale * mix[k, 2], scale * mix[k, 3]
        for entry in range(len(raw)):
            values[entry, k] = a * raw[entry, 0] + b * raw[entry, 1] + c * raw[entry, 2] + d * raw[entry, 3]
        for column in range(fit.shape[1]):
            coefficients[k, column] = a * fit[0, column] + b * fit[1, column] + c * fit[2, column] + d * fit[3, column]


@kernel
def expand_features(features: Features, lines: Basis, begin: int, out: Array) -> None:
    """Fill a row of `out` for each feature in use, over the cells from `begin`. `lines` are those cells' own."""
    size, row = out.shape[1], 0
    ends = np.empty(size + 1, np.int64)
    ends = ends[: level_runs(lines.level, ends) + 1]
    for gene in range(len(features.used)):
        low = first_from(features.cell, features.start[gene], features.start[gene + 1], begin)
        high = first_from(features.cell, low, features.start[gene + 1], begin + size)
        for k in range(N_FEATURES):
            if not features.used[gene, k]:
                continue
            line = out[row]
            line.fill(0)
            for entry in range(low, high):
                line[unsigned(features.cell[entry] - begin)] = features.values[entry, k]
            subtract_fit(line, features.coefficients[gene, k], lines, ends)
            row += 1
