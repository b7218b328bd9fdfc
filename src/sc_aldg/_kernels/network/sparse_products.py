"""The network's rough product of two blocks of features, for sparse genes.

A feature is a sparse part minus a combination of the covariates. The right block's features are orthogonal to the
covariates, so the sparse parts of the left block alone give the whole product. Only their listed cells are visited.

How it works: the right features are copied into a "panel" of WIDTH features by PANEL_CELLS cells, transposed so that
one cell's values are one vector. Each listed cell of a left gene loads that vector once, and adds it, times the gene's
four values, to four vectors of sums that stay in registers.
"""

import numpy as np

from ..._typing import Array
from ..jit import helper, kernel, signed, unsigned
from ..memory import aligned
from ..simd import cpu_has, make_loader, store
from .features import N_FEATURES, Features, first_entry_from

WIDTH = 64 if cpu_has("avx512f") else 16  # features of a panel; four sums this wide fill half of the registers
PANEL_CELLS = 1024  # few enough that a panel stays in the second-level cache

_load_wide = make_loader(WIDTH)


@helper
def fill_panel(features: Array, panel: Array) -> None:
    """Copy `features`, at most WIDTH x cells, transposed into `panel`, which is cells x WIDTH and flat."""
    for row in range(len(features)):
        feature = features[row]
        for cell in range(len(feature)):
            panel[unsigned(cell * WIDTH + row)] = feature[cell]


@helper
def _multiply_gene(
    left: Features, begin: int, end: int, first_cell: int, panel: Array, zeros: Array, sums: Array
) -> None:
    """Fill `sums`, 4 x WIDTH and flat, with the products of one gene's four features and the panel's features.

    The gene's entries begin..end - 1 are those inside the panel, which starts at `first_cell`. `zeros` is WIDTH zeros.
    """
    sums_0 = sums_1 = sums_2 = sums_3 = _load_wide(zeros, 0)
    for entry in range(unsigned(begin), unsigned(end)):
        panel_cell = signed(left.cell[entry]) - first_cell
        right_values = _load_wide(panel, panel_cell * WIDTH)
        sums_0 = sums_0 + right_values * left.values[entry, 0]
        sums_1 = sums_1 + right_values * left.values[entry, 1]
        sums_2 = sums_2 + right_values * left.values[entry, 2]
        sums_3 = sums_3 + right_values * left.values[entry, 3]
    store(sums, 0, sums_0)
    store(sums, WIDTH, sums_1)
    store(sums, 2 * WIDTH, sums_2)
    store(sums, 3 * WIDTH, sums_3)


@helper
def _add_used_rows(used: Array, sums: Array, out: Array, row: int, column: int) -> int:
    """Add the `sums` of a gene's `used` features to `out`, from `row` and `column` on. Return the next gene's row."""
    for feature in range(N_FEATURES):
        if used[feature]:
            products = out[row]
            n_lanes = min(WIDTH, len(products) - column)  # the last panel may not be full
            if n_lanes == WIDTH:
                store(products, column, _load_wide(products, column) + _load_wide(sums, feature * WIDTH))
            else:
                for lane in range(n_lanes):
                    products[column + lane] += sums[feature * WIDTH + lane]
            row += 1
    return row


@kernel
def add_sparse_products(left: Features, begin: int, right: Array, upper: bool, out: Array) -> None:
    """Add the products of the left features' sparse parts and the right features, over some cells, to `out`.

    `right` is dense, features x consecutive cells from `begin` on. `out` is left features in use x right features.
    Once all cells have been added, it holds the products of the whole features. With `upper`, the products under the
    diagonal are not needed, and some are left out.
    """
    n_genes = len(left.used)
    n_right, n_cells = right.shape
    panel = aligned(np.zeros((PANEL_CELLS + 1) * WIDTH, np.float32))  # one line more, for what aligning drops
    zeros = np.zeros(WIDTH, np.float32)
    sums = np.empty(N_FEATURES * WIDTH, np.float32)
    entries_begin = np.empty(n_genes, np.int64)
    entries_end = np.empty(n_genes, np.int64)

    for panel_begin in range(0, n_cells, PANEL_CELLS):
        panel_end = min(panel_begin + PANEL_CELLS, n_cells)
        first_cell = begin + panel_begin
        for gene in range(n_genes):
            gene_end = left.start[gene + 1]
            entries_begin[gene] = first_entry_from(left.cell, left.start[gene], gene_end, first_cell)
            entries_end[gene] = first_entry_from(left.cell, entries_begin[gene], gene_end, begin + panel_end)

        for column in range(0, n_right, WIDTH):
            fill_panel(right[column : column + WIDTH, panel_begin:panel_end], panel)
            row = 0
            for gene in range(n_genes):
                if upper and row >= column + WIDTH:
                    break
                _multiply_gene(left, entries_begin[gene], entries_end[gene], first_cell, panel, zeros, sums)
                row = _add_used_rows(left.used[gene], sums, out, row, column)
