"""The network's first product, over just the cells in which the left genes are listed.

A feature is a sparse part minus a combination of the covariates. The right features are orthogonal to the covariates,
so the sparse part alone gives the whole product.
"""

import numpy as np

from ..._typing import Array
from ..jit import helper, kernel, signed, unsigned
from ..memory import aligned
from ..simd import cpu_has, loader, store
from .features import N_FEATURES, Features, first_from

WIDTH = 64 if cpu_has("avx512f") else 16  # right features at a time: four sums this wide fill half the registers
PANEL_CELLS = 1024  # so that a panel stays in the second-level cache
_load = loader(WIDTH)


@helper
def fill_panel(right: Array, panel: Array) -> None:
    for row in range(len(right)):
        line = right[row]
        for cell in range(len(line)):
            panel[unsigned(cell * WIDTH + row)] = line[cell]


@helper
def _sum_gene(features: Features, low: int, high: int, begin: int, panel: Array, zeros: Array, sums: Array) -> None:
    a = b = c = d = _load(zeros, 0)
    for entry in range(unsigned(low), unsigned(high)):
        others = _load(panel, (signed(features.cell[entry]) - begin) * WIDTH)
        a = a + others * features.values[entry, 0]
        b = b + others * features.values[entry, 1]
        c = c + others * features.values[entry, 2]
        d = d + others * features.values[entry, 3]
    store(sums, 0, a)
    store(sums, WIDTH, b)
    store(sums, 2 * WIDTH, c)
    store(sums, 3 * WIDTH, d)


@helper
def _add_rows(used: Array, sums: Array, out: Array, row: int, column: int) -> int:
    """Returns the row after the gene's."""
    for k in range(N_FEATURES):
        if used[k]:
            line = out[row]
            for lane in range(min(WIDTH, len(line) - column)):
                line[unsigned(column + lane)] += sums[unsigned(k * WIDTH + lane)]
            row += 1
    return row


@kernel
def add_sparse_products(left: Features, begin: int, right: Array, upper: bool, out: Array) -> None:
    """`right` is features x the cells from `begin`, and `out` has a row for each left feature in use.

    With `upper`, what lies under the diagonal may be left out.
    """
    n_genes = len(left.used)
    panel = aligned(np.zeros((PANEL_CELLS + 1) * WIDTH, np.float32))
    zeros, sums = np.zeros(WIDTH, np.float32), np.empty(N_FEATURES * WIDTH, np.float32)
    low, high = np.empty(n_genes, np.int64), np.empty(n_genes, np.int64)
    for offset in range(0, right.shape[1], PANEL_CELLS):
        end = min(offset + PANEL_CELLS, right.shape[1])
        for gene in range(n_genes):
            low[gene] = first_from(left.cell, left.start[gene], left.start[gene + 1], begin + offset)
            high[gene] = first_from(left.cell, low[gene], left.start[gene + 1], begin + end)
        for column in range(0, len(right), WIDTH):
            fill_panel(right[column : column + WIDTH, offset:end], panel)
            row = 0
            for gene in range(n_genes):
                if upper and row >= column + WIDTH:
                    break
                _sum_gene(left, low[gene], high[gene], begin + offset, panel, zeros, sums)
                row = _add_rows(left.used[gene], sums, out, row, column)
