"""Compute the rank features of the network's test, in a form that stays as sparse as the genes.

In n cells let u = (midrank - 1/2) / n, and let R be u standardised. A gene's four raw features are the normal quantile
of u, R^2, R^3 and R^4. Each is multiplied by the cells' weights, regressed on the covariates, made orthogonal to the
gene's earlier features, and scaled to a mean square of 1.

How it works: the covariates include a constant, so shifting a raw feature changes nothing. We subtract its
value in one tie, the "base", which is the zeros if the gene has any. Only the cells outside the base then need to be
listed. The regression would make a feature dense, so its fit is kept apart, as coefficients of the basis:

    feature = (`values` in the listed cells, and 0 elsewhere) - basis @ `coefficients`

Gram-Schmidt needs only the 4 x 4 inner products of a gene's features, so `fit_features` never makes one dense.
`expand_features` does that later, for some cells at a time.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..counts.basis import Basis, add_projection, subtract_fit
from ..entries import Entries
from ..jit import helper, kernel_in_place, unsigned

N_FEATURES = 4  # some loops, here and in `sparse_products.py`, are written out for this number

# A gene gets one more feature for every 25 cells away from its commonest value, or for every eighth of the cells if
# that is less. With fewer, a higher feature would describe single cells.
_CELLS_PER_FEATURE = 25
_SHARE_PER_FEATURE = 1 / 8

# A feature is dropped unless the covariates and the earlier features leave more than this share of its sum of squares
_LEAST_SHARE_LEFT = 1e-9


class Features(NamedTuple):
    """The features of some genes, each as a sparse part minus a combination of the basis's columns."""

    start: Array  # int64, genes + 1: where each gene's entries begin
    cell: Array  # int32, entries: the listed cells, in increasing order within each gene
    values: Array  # float32, entries x 4: the sparse part
    coefficients: Array  # float32, genes x 4 x columns of the basis
    used: Array  # bool, genes x 4: which features a gene has; the others are 0


@helper
def _tie_end(genes: Entries, gene: int, tie_begin: int) -> int:
    """Return the gene's first entry after `tie_begin` that has another value, or the end of its entries."""
    tie_end = tie_begin + 1
    while tie_end < genes.start[gene + 1] and genes.value[tie_end] == genes.value[tie_begin]:
        tie_end += 1
    return tie_end


@helper
def _list_raw_features(genes: Entries, gene: int, normal: Array, cells: Array, raw: Array) -> tuple[int, int]:
    """List a gene's cells outside its base tie in `cells`, in order of value, and their raw features in `raw`.

    `raw` is cells x 4, and gets each feature minus its value in the base. Returns the number of listed cells, and the
    size of the gene's largest tie.
    """
    n_cells = len(normal) // 2
    begin = genes.start[gene]
    end = genes.start[gene + 1]
    zero_entry = begin + genes.zero[gene]
    n_zeros = n_cells - (end - begin - 1)

    # The first pass over the ties finds the spread of the ranks, and the base.
    # Ranks are kept as the integers 2 n u = 2 * midrank - 1, whose mean is n.
    rank_squares = 0.0
    largest_tie = 0
    base_begin = 0
    base_rank = 0
    n_below = 0
    tie_begin = begin
    while tie_begin < end:
        tie_end = _tie_end(genes, gene, tie_begin)
        tie_size = n_zeros if tie_begin == zero_entry else tie_end - tie_begin
        rank = 2 * n_below + tie_size
        rank_squares += tie_size * float(rank - n_cells) ** 2
        # The zeros' cells are not stored, so they must be the base. Without zeros, the largest tie saves most.
        is_base = (tie_begin == zero_entry) if n_zeros else (tie_size > largest_tie)
        if is_base:
            base_begin = tie_begin
            base_rank = rank
        largest_tie = max(largest_tie, tie_size)
        n_below += tie_size
        tie_begin = tie_end

    # The second pass lists the cells of the other ties. `r` is the standardised rank R, and `base_r` the base's.
    inverse_sd = np.sqrt(n_cells / rank_squares) if rank_squares else 0.0
    base_r = (base_rank - n_cells) * inverse_sd
    n_listed = 0
    n_below = 0
    tie_begin = begin
    while tie_begin < end:
        tie_end = _tie_end(genes, gene, tie_begin)
        tie_size = n_zeros if tie_begin == zero_entry else tie_end - tie_begin
        rank = 2 * n_below + tie_size
        r = (rank - n_cells) * inverse_sd
        if tie_begin != base_begin and tie_begin != zero_entry:
            for entry in range(tie_begin, tie_end):
                cells[n_listed] = genes.cell[entry]
                raw[n_listed, 0] = normal[rank] - normal[base_rank]
                raw[n_listed, 1] = r * r - base_r * base_r
                raw[n_listed, 2] = r * r * r - base_r * base_r * base_r
                raw[n_listed, 3] = r * r * r * r - base_r * base_r * base_r * base_r
                n_listed += 1
        n_below += tie_size
        tie_begin = tie_end
    return n_listed, largest_tie


@helper
def _sort_by_cell(cells: Array, raw: Array, entry_of_cell: Array, sorted_cells: Array, sorted_raw: Array) -> None:
    """Copy `cells` and their rows of `raw` to `sorted_cells` and `sorted_raw`, in increasing order of the cells.

    `entry_of_cell` is working space with an item for every cell of the group. All must be -1, and are so again after.
    """
    for entry in range(len(cells)):
        entry_of_cell[cells[entry]] = entry
    n_sorted = 0
    for cell in range(len(entry_of_cell)):
        unsorted_entry = entry_of_cell[cell]
        if unsorted_entry >= 0:
            sorted_cells[n_sorted] = cell
            for feature in range(N_FEATURES):
                sorted_raw[n_sorted, feature] = raw[unsorted_entry, feature]
            entry_of_cell[cell] = -1
            n_sorted += 1


@helper
def _orthonormalise(gram: Array, min_squares: Array, n_wanted: int, mixing: Array, used: Array) -> None:
    """Do Gram-Schmidt on a gene's features, given only their inner products in the upper triangle of `gram`.

    Row k of `mixing`, 4 x 4, gets the weights of the given features that make feature k, of length 1. That feature is
    `used` if it is among the first `n_wanted` and keeps a sum of squares above `min_squares[k]`. A gene that loses
    its first feature gets none. The row of an unused feature is 0.
    """
    n_features = len(used)  # with a constant here the compiler would write out every round, which takes long
    for feature in range(n_features):
        for source in range(n_features):
            mixing[feature, source] = 1.0 if source == feature else 0.0

        squares_left = gram[feature, feature]
        for earlier in range(feature):
            overlap = 0.0
            for source in range(feature):
                overlap += mixing[earlier, source] * gram[source, feature]
            for source in range(feature):
                mixing[feature, source] -= overlap * mixing[earlier, source]
            squares_left -= overlap * overlap

        used[feature] = feature < n_wanted and squares_left > min_squares[feature] and (feature == 0 or used[0])
        for source in range(n_features):
            mixing[feature, source] = mixing[feature, source] / np.sqrt(squares_left) if used[feature] else 0.0


@helper
def _apply_mixing(mixing: Array, scale: float, raw: Array, fit: Array, values: Array, coefficients: Array) -> None:
    """Make a gene's final features from the raw ones, by the weights `scale * mixing`.

    The sparse parts go from `raw` to `values` (entries x 4), and the fits from `fit` to `coefficients` (4 x columns).
    """
    for feature in range(len(mixing)):
        w0 = scale * mixing[feature, 0]
        w1 = scale * mixing[feature, 1]
        w2 = scale * mixing[feature, 2]
        w3 = scale * mixing[feature, 3]
        for entry in range(len(raw)):
            values[entry, feature] = w0 * raw[entry, 0] + w1 * raw[entry, 1] + w2 * raw[entry, 2] + w3 * raw[entry, 3]
        for column in range(fit.shape[1]):
            mixed = w0 * fit[0, column] + w1 * fit[1, column] + w2 * fit[2, column] + w3 * fit[3, column]
            coefficients[feature, column] = mixed


class _Workspace(NamedTuple):
    """Room for one gene. It is made outside the kernel, which then compiles sooner."""

    cells_by_value: Array
    raw_by_value: Array  # cells x 4
    entry_of_cell: Array
    raw: Array  # cells x 4, in the order of the cells
    fit: Array  # 4 x columns of the basis
    gram: Array  # 4 x 4
    mixing: Array  # 4 x 4
    min_squares: Array


def fit_features(genes: Entries, normal: Array, weights: Array, basis: Basis, out: Features) -> None:
    """Fill `out` with the features of `genes`. It needs room for an entry for each non-zero value.

    With n cells, `normal[k]` is the normal quantile at k / 2n, for k = 0..2n. `weights` holds the cells' weights, and
    `basis` spans the weighted covariates.
    """
    n_cells = len(weights)
    work = _Workspace(
        cells_by_value=np.empty(n_cells, np.int32),
        raw_by_value=np.empty((n_cells, N_FEATURES)),
        entry_of_cell=np.full(n_cells, -1, np.int32),
        raw=np.empty((n_cells, N_FEATURES)),
        fit=np.empty((N_FEATURES, basis.n_columns)),
        gram=np.empty((N_FEATURES, N_FEATURES)),
        mixing=np.empty((N_FEATURES, N_FEATURES)),
        min_squares=np.empty(N_FEATURES),
    )
    cells_per_feature = float(min(_CELLS_PER_FEATURE, n_cells * _SHARE_PER_FEATURE))
    _fit_each_gene(genes, normal, weights, basis, cells_per_feature, work, out)


@kernel_in_place
def _fit_each_gene(
    genes: Entries,
    normal: Array,
    weights: Array,
    basis: Basis,
    cells_per_feature: float,
    work: _Workspace,
    out: Features,
) -> None:
    """Do the work of `fit_features`."""
    n_cells = len(weights)
    raw = work.raw
    fit = work.fit
    gram = work.gram
    n_features, n_columns = fit.shape

    out.start[0] = 0
    for gene in range(len(genes.zero)):
        begin = out.start[gene]
        n_listed, largest_tie = _list_raw_features(genes, gene, normal, work.cells_by_value, work.raw_by_value)
        _sort_by_cell(work.cells_by_value[:n_listed], work.raw_by_value, work.entry_of_cell, out.cell[begin:], raw)
        out.start[gene + 1] = begin + n_listed

        # Weight the raw features, and take their inner products with each other and with the basis
        fit.fill(0)
        gram.fill(0)
        for entry in range(n_listed):
            cell = unsigned(out.cell[begin + entry])
            for feature in range(n_features):
                raw[entry, feature] *= weights[cell]
                value = raw[entry, feature]
                for earlier in range(feature + 1):
                    gram[earlier, feature] += value * raw[entry, earlier]
                add_projection(basis, cell, value, fit[feature])

        # The basis is orthonormal, so the residuals' inner products are these minus those of the coefficients
        for feature in range(n_features):
            work.min_squares[feature] = _LEAST_SHARE_LEFT * gram[feature, feature]
            for earlier in range(feature + 1):
                for column in range(n_columns):
                    gram[earlier, feature] -= fit[earlier, column] * fit[feature, column]

        n_wanted = 1 + int((n_cells - largest_tie) / cells_per_feature)
        _orthonormalise(gram, work.min_squares, n_wanted, work.mixing, out.used[gene])
        _apply_mixing(work.mixing, np.sqrt(n_cells), raw[:n_listed], fit, out.values[begin:], out.coefficients[gene])


@helper
def first_entry_from(cells: Array, begin: int, end: int, cell: int) -> int:
    """Return the first of the entries begin..end - 1 whose cell is `cell` or a later one, or `end` if there is none."""
    while begin < end:
        middle = (begin + end) >> 1
        if cells[middle] < cell:
            begin = middle + 1
        else:
            end = middle
    return begin


@kernel_in_place
def expand_features(features: Features, transposed: Basis, run_bounds: Array, begin: int, out: Array) -> None:
    """Write the features densely into `out`, with a row for each one in use, gene by gene.

    The columns of `out` are consecutive cells from `begin` on, and `transposed` is `Basis.transposed` for those cells.
    `run_bounds` is its property, which compiled code cannot read.
    """
    n_cells = out.shape[1]
    row = 0
    for gene in range(len(features.used)):
        gene_end = features.start[gene + 1]
        entries_begin = first_entry_from(features.cell, features.start[gene], gene_end, begin)
        entries_end = first_entry_from(features.cell, entries_begin, gene_end, begin + n_cells)
        for feature in range(features.used.shape[1]):
            if not features.used[gene, feature]:
                continue
            dense = out[row]
            for cell in range(n_cells):
                dense[cell] = 0
            for entry in range(entries_begin, entries_end):
                dense[unsigned(features.cell[entry] - begin)] = features.values[entry, feature]
            subtract_fit(dense, features.coefficients[gene, feature], transposed, run_bounds)
            row += 1
