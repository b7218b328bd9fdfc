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

from typing import Any, NamedTuple

import numpy as np

from ..._typing import Array
from ..counts.basis import Basis, subtract_fit
from ..entries import Entries
from ..jit import helper, inlined, kernel_in_place, signed, unsigned
from ..simd import make_loader, rounded_product, store

N_FEATURES = 4  # some loops, here and in `sparse_products.py`, are written out for this number
_load_features = make_loader(N_FEATURES)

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
def _rank_cells(genes: Entries, gene: int, rank_of_cell: Array) -> tuple[int, float, int]:
    """Write the rank of each of a gene's cells outside its base tie to `rank_of_cell`, and 0 for its other entries.

    Ranks are kept as the integers 2 n u = 2 * midrank - 1, whose mean is n. Returns the rank of the base, 1 / the
    ranks' standard deviation, and the size of the gene's largest tie.
    """
    n_cells = len(rank_of_cell) - 1  # the last item is for the zeros' entry
    begin = genes.start[gene]
    end = genes.start[gene + 1]
    zero_entry = begin + genes.zero[gene]
    n_zeros = n_cells - (end - begin - 1)

    rank_squares = 0.0
    largest_tie = 0
    base_begin = 0
    base_end = 0
    base_rank = 0
    n_below = 0
    tie_begin = begin
    while tie_begin < end:
        tie_end = _tie_end(genes, gene, tie_begin)
        tie_size = n_zeros if tie_begin == zero_entry else tie_end - tie_begin
        rank = 2 * n_below + tie_size
        rank_squares += tie_size * float(rank - n_cells) ** 2
        for entry in range(unsigned(tie_begin), unsigned(tie_end)):
            rank_of_cell[unsigned(genes.cell[entry])] = rank

        # The zeros' cells are not stored, so they must be the base. Without zeros, the largest tie saves most.
        is_base = (tie_begin == zero_entry) if n_zeros else (tie_size > largest_tie)
        if is_base:
            base_begin = tie_begin
            base_end = tie_end
            base_rank = rank
        largest_tie = max(largest_tie, tie_size)
        n_below += tie_size
        tie_begin = tie_end

    for entry in range(base_begin, base_end):
        rank_of_cell[genes.cell[entry]] = 0
    inverse_sd = np.sqrt(n_cells / rank_squares) if rank_squares else 0.0
    return base_rank, inverse_sd, largest_tie


@helper
def _list_ranked_cells(rank_of_cell: Array, cells: Array) -> int:
    """List the cells that have a rank in `cells`, in increasing order, and return their number."""
    n_listed = unsigned(0)
    for cell in range(len(rank_of_cell) - 1):
        # To save a branch every cell is listed, and the next overwrites it unless it has a rank
        cells[n_listed] = cell
        n_listed += unsigned(rank_of_cell[cell] != 0)
    return signed(n_listed)


@helper
def _fill_raw_features(
    cells: Array, rank_of_cell: Array, base_rank: int, inverse_sd: float, normal: Array, weights: Array, raw: Array
) -> None:
    """Fill `raw`, listed cells x 4, with each feature less its value in the base, times the cell's weight.

    The ranks are set back to 0, ready for the next gene.
    """
    n_cells = len(weights)
    base_r = (base_rank - n_cells) * inverse_sd  # `r` is the standardised rank R
    for entry in range(len(cells)):
        cell = unsigned(cells[entry])
        rank = rank_of_cell[cell]
        rank_of_cell[cell] = 0
        r = (rank - n_cells) * inverse_sd
        raw[entry, 0] = (normal[unsigned(rank)] - normal[base_rank]) * weights[cell]
        raw[entry, 1] = (r * r - base_r * base_r) * weights[cell]
        raw[entry, 2] = (r * r * r - base_r * base_r * base_r) * weights[cell]
        raw[entry, 3] = (r * r * r * r - base_r * base_r * base_r * base_r) * weights[cell]


@inlined
def _add_multiple(sums: Array, row: int, values: Any, factor: float) -> None:
    """Add a vector of one cell's four features, times `factor`, to one row of `sums`."""
    offset = row * N_FEATURES
    store(sums, offset, _load_features(sums, offset) + rounded_product(values, factor))


@helper
def _take_inner_products(cells: Array, raw: Array, basis: Basis, gram: Array, fit: Array) -> None:
    """Fill `gram`, 4 x 4, with the raw features' inner products, and `fit`, columns x 4, with those with the basis."""
    n_shared = basis.n_shared
    n_stored = basis.values.shape[1]
    gram.fill(0)
    fit.fill(0)
    for entry in range(len(cells)):
        cell = unsigned(cells[entry])
        values = _load_features(raw, entry * N_FEATURES)
        for feature in range(N_FEATURES):
            _add_multiple(gram, feature, values, raw[entry, feature])
        for column in range(n_shared):
            _add_multiple(fit, column, values, basis.values[cell, unsigned(column)])
        earlier_level_columns = basis.level[cell] * (n_stored - n_shared)
        for level_column in range(n_shared, n_stored):
            basis_value = basis.values[cell, unsigned(level_column)]
            _add_multiple(fit, earlier_level_columns + level_column, values, basis_value)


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

    The sparse parts go from `raw` to `values` (entries x 4), and the fits from `fit` (columns x 4) to `coefficients`,
    which is 4 x columns.
    """
    for feature in range(len(mixing)):
        w0 = scale * mixing[feature, 0]
        w1 = scale * mixing[feature, 1]
        w2 = scale * mixing[feature, 2]
        w3 = scale * mixing[feature, 3]
        for entry in range(len(raw)):
            values[entry, feature] = w0 * raw[entry, 0] + w1 * raw[entry, 1] + w2 * raw[entry, 2] + w3 * raw[entry, 3]
        for column in range(len(fit)):
            mixed = w0 * fit[column, 0] + w1 * fit[column, 1] + w2 * fit[column, 2] + w3 * fit[column, 3]
            coefficients[feature, column] = mixed


class _Workspace(NamedTuple):
    """Room for one gene. It is made outside the kernel, which then compiles sooner."""

    rank_of_cell: Array  # 0 for a cell that is not listed
    cells: Array  # the listed cells
    raw: Array  # listed cells x 4
    fit: Array  # columns of the basis x 4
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
        rank_of_cell=np.zeros(n_cells + 1, np.int32),
        cells=np.empty(n_cells, np.int32),
        raw=np.empty((n_cells, N_FEATURES)),
        fit=np.empty((basis.n_columns, N_FEATURES)),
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
    n_columns, n_features = fit.shape

    out.start[0] = 0
    for gene in range(len(genes.zero)):
        begin = out.start[gene]
        base_rank, inverse_sd, largest_tie = _rank_cells(genes, gene, work.rank_of_cell)
        n_listed = _list_ranked_cells(work.rank_of_cell, work.cells)
        cells = work.cells[:n_listed]
        for entry in range(n_listed):
            out.cell[unsigned(begin + entry)] = cells[entry]
        out.start[gene + 1] = begin + n_listed

        _fill_raw_features(cells, work.rank_of_cell, base_rank, inverse_sd, normal, weights, raw)
        _take_inner_products(cells, raw, basis, gram, fit)

        # The basis is orthonormal, so the residuals' inner products are these minus those of the coefficients
        for feature in range(n_features):
            work.min_squares[feature] = _LEAST_SHARE_LEFT * gram[feature, feature]
            for earlier in range(feature + 1):
                for column in range(n_columns):
                    gram[earlier, feature] -= fit[column, earlier] * fit[column, feature]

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
