"""Each pair's terms, summed over the cells of each unit of a differential test.

A pair of genes has two **channels**. The trend is the term of both genes' first features. The higher channel is the one
other term that is clearest in both conditions together, and carries changes that are not monotone. That choice ignores
the labels, so a permutation of the units only has to weigh these sums again.

In this file a **block** is a set of genes whose features are fitted together, not a `Design`'s block of units. A
**tile** holds the pairs between two such blocks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._counts.adjustment import Adjustment
from .._kernels.counts.basis import Basis
from .._kernels.network.features import N_FEATURES
from .._kernels.network.products import add_products
from .._network.features import CHUNK_CELLS, Block, fit_block_without_spread, fit_blocks
from .._run.runner import Job, Runner
from .._typing import Array
from .matching.network import Thinned

# Positions along an axis of channels
TREND = 0
HIGHER = 1
N_CHANNELS = 2

_LEAST_FEATURE_VARIANCE = 0.01  # limits the weight of a feature that is nearly all thinning noise

# Shares of the progress bar
_FITTING_SHARE = 0.15  # for the features of one side
_SUMMING_SHARE = 0.7


class Chunk(NamedTuple):
    """Adjacent cells of one unit, few enough to make their features dense."""

    unit: int
    cells: slice  # of the side's cells


class Side(NamedTuple):
    """One condition's cells, sorted by unit."""

    values: sparse.csc_matrix | Thinned  # cells x genes
    adjustment: Adjustment
    unit_of_cell: Array  # each cell's unit, increasing

    def fit_blocks(self, genes: Array, runner: Runner) -> list[Block]:
        """Return the features of these genes in this condition, in blocks of genes that keep their order."""
        fit = Thinned.fit_block if isinstance(self.values, Thinned) else fit_block_without_spread
        return fit_blocks(self.values, genes, self.adjustment, runner, fit)

    def chunks(self) -> list[Chunk]:
        """Return all the cells, cut into chunks that never span two units."""
        unit_bounds = np.flatnonzero(np.diff(self.unit_of_cell, prepend=-1, append=-1)).tolist()
        chunks = []
        for unit_start, unit_end in pairwise(unit_bounds):
            unit = int(self.unit_of_cell[unit_start])
            for start in range(unit_start, unit_end, CHUNK_CELLS):
                chunks.append(Chunk(unit, slice(start, min(start + CHUNK_CELLS, unit_end))))
        return chunks

    def effective_cells(self, n_units: int) -> Array:
        """Return each unit's effective number of cells, which is 0 for the units of the other condition.

        A cell counts by weight^2 x (1 - h), where h is its diagonal entry in the hat matrix of the covariates. The
        numbers are scaled to add up to this side's number of cells.
        """
        hat = (self.adjustment.basis.values**2).sum(axis=1)
        by_cell = self.adjustment.weights**2 * np.maximum(1 - hat, 0)
        by_unit = np.bincount(self.unit_of_cell, weights=by_cell, minlength=n_units)
        return by_unit * len(by_cell) / max(by_cell.sum(), 1e-9)


class UnitTerms(NamedTuple):
    """The sums over cells that the test on the network needs. A "product" is that of a pair's features in one cell."""

    first: Array  # each pair's first gene
    second: Array  # and its second
    # Units x channels x pairs: the summed products. The higher channel is signed to be positive in all cells together.
    sums: Array
    # Channels x pairs: each condition's summed squares of the products, and no less than for independent genes
    case_squares: Array
    reference_squares: Array
    effective_cells: Array  # by unit


class _TileSums(NamedTuple):
    """The fields of `UnitTerms` of the same names, for the pairs of one tile."""

    sums: Array
    case_squares: Array
    reference_squares: Array


class _HigherTerms(NamedTuple):
    """Each pair's clearest higher term."""

    left_feature: Array  # which feature of the pair's gene in the left block, from 0
    right_feature: Array
    sign: Array  # of the term; 0 if the pair has no higher term


class _TileSide(NamedTuple):
    """The features of a tile's two blocks of genes in one condition."""

    left: Block
    right: Block
    basis: Basis
    chunks: list[Chunk]

    def dense_features(self) -> Iterator[tuple[int, Array, Array]]:
        """Yield for each chunk its unit, and the features x cells of the left and of the right block."""
        for unit, cells in self.chunks:
            yield unit, _all_features(self.left, self.basis, cells), _all_features(self.right, self.basis, cells)

    def add_terms(self, left_rows: Array, right_rows: Array, sums: Array) -> Array:
        """Add this condition's products to `sums` (units x terms), and return each term's sum of their squares.

        Term i multiplies feature `left_rows[i]` of the left block by feature `right_rows[i]` of the right.
        """
        squares = np.zeros(len(left_rows))
        for unit, left, right in self.dense_features():
            add_products(left, right, left_rows, right_rows, sums[unit], squares)

        # Independent genes would give cells x the product of the two features' variances
        left_variances = self.left.variances.ravel()[left_rows]
        right_variances = self.right.variances.ravel()[right_rows]
        return np.asarray(np.maximum(squares, self.basis.n_cells * left_variances * right_variances))


@dataclass(frozen=True)
class _Tile:
    """The pairs between two blocks of genes, with all that a worker needs to sum their terms."""

    case: _TileSide
    reference: _TileSide
    is_wanted: Array  # genes of the left block x genes of the right
    n_units: int

    def sum_terms(self) -> _TileSums:
        """Return both channels' sums for the wanted pairs, in the order of `np.nonzero(is_wanted)`."""
        left_genes, right_genes = np.nonzero(self.is_wanted)
        n_pairs = len(left_genes)
        higher = self._clearest_higher_terms(left_genes, right_genes)

        # Feature f of gene g is row `N_FEATURES * g + f`. All pairs' trends come first, and then their higher terms.
        left_first = N_FEATURES * left_genes
        right_first = N_FEATURES * right_genes
        left_rows = np.concatenate([left_first, left_first + higher.left_feature]).astype(np.int32)
        right_rows = np.concatenate([right_first, right_first + higher.right_feature]).astype(np.int32)

        sums = np.zeros((self.n_units, N_CHANNELS * n_pairs))
        case_squares = self.case.add_terms(left_rows, right_rows, sums)
        reference_squares = self.reference.add_terms(left_rows, right_rows, sums)

        sums_by_channel = sums.reshape(self.n_units, N_CHANNELS, n_pairs)
        sums_by_channel[:, HIGHER] *= higher.sign
        return _TileSums(
            sums=sums_by_channel.astype(np.float32),
            case_squares=case_squares.reshape(N_CHANNELS, n_pairs).astype(np.float32),
            reference_squares=reference_squares.reshape(N_CHANNELS, n_pairs).astype(np.float32),
        )

    def _clearest_higher_terms(self, left_genes: Array, right_genes: Array) -> _HigherTerms:
        """Return the term, other than the trend, with the largest |z| for each of these pairs."""
        n_left, n_right = self.is_wanted.shape
        n_pairs = len(left_genes)
        z_of_tile = self._pooled_z().reshape(n_left, N_FEATURES, n_right, N_FEATURES)
        z = z_of_tile[left_genes, :, right_genes]  # pairs x left features x right features

        # Whether a gene has a feature depends on the number of cells, which must not look like a change.
        # So a feature counts only if it exists in both conditions.
        left_exists = self.case.left.features.used & self.reference.left.features.used
        right_exists = self.case.right.features.used & self.reference.right.features.used
        is_candidate = left_exists[left_genes, :, None] & right_exists[right_genes, None, :]
        is_candidate[:, 0, 0] = False  # the trend
        candidate_z = np.where(is_candidate, z, 0).reshape(n_pairs, N_FEATURES * N_FEATURES)

        clearest = np.abs(candidate_z).argmax(axis=1)
        left_feature, right_feature = np.divmod(clearest, N_FEATURES)
        return _HigherTerms(left_feature, right_feature, sign=np.sign(candidate_z[np.arange(n_pairs), clearest]))

    def _pooled_z(self) -> Array:
        """Return left x right features: z = summed products / sqrt(summed squared products), over both conditions."""
        n_left, n_right = self.is_wanted.shape
        shape = (N_FEATURES * n_left, N_FEATURES * n_right)
        sums = np.zeros(shape, np.float32)
        squares = np.zeros(shape, np.float32)
        squares_if_independent = np.zeros(shape, np.float32)
        for side in (self.case, self.reference):
            # The mean of several thinnings varies less than one. With each feature weighted by 1 / its variance,
            # the choice of a term still says nothing of the difference between the conditions.
            left_weights = _inverse_variances(side.left)
            right_weights = _inverse_variances(side.right)
            for _, left, right in side.dense_features():
                left *= left_weights
                right *= right_weights
                n_cells = left.shape[1]
                sums += left @ right.T
                squares += np.square(left) @ np.square(right).T
                squares_if_independent += n_cells * left_weights * right_weights.T
        return np.asarray(sums / np.sqrt(np.maximum(squares, squares_if_independent)))


def _inverse_variances(block: Block) -> Array:
    """Return 1 / each feature's variance, as a column that matches the rows of `_all_features`."""
    return np.asarray(1 / np.maximum(block.variances, _LEAST_FEATURE_VARIANCE).reshape(-1, 1))


def _all_features(block: Block, basis: Basis, cells: slice) -> Array:
    """Return features x these cells, with rows of 0 for the features a gene lacks, so that both conditions line up."""
    exists = block.features.used.ravel()
    features = np.zeros((len(exists), cells.stop - cells.start), np.float32)
    features[exists] = block.dense(basis, cells)
    return features


class _FittedSide(NamedTuple):
    """One condition's features of all genes."""

    blocks: list[Block]
    basis: Basis
    chunks: list[Chunk]

    def for_tile(self, left: int, right: int) -> _TileSide:
        """Return what the tile between the blocks with these two numbers needs."""
        return _TileSide(self.blocks[left], self.blocks[right], self.basis, self.chunks)


class _TilePairs(NamedTuple):
    """Which pairs a tile holds."""

    positions: slice  # among all pairs
    first: Array  # each pair's first gene
    second: Array


def unit_terms(sides: list[Side], n_genes: int, n_units: int, anchors: Array | None, runner: Runner) -> UnitTerms:
    """Return the sums of all pairs of genes, or of the pairs that hold one of the `anchors`.

    `sides` holds the case and then the reference.
    """
    case, reference = sides
    genes = np.arange(n_genes)
    is_anchor = np.isin(genes, genes if anchors is None else anchors)
    n_anchors = int(is_anchor.sum())
    n_pairs = n_anchors * (n_anchors - 1) // 2 + n_anchors * (n_genes - n_anchors)

    # With the anchors first, the wanted pairs are those of an anchor with any later gene
    gene_order = np.argsort(~is_anchor, kind="stable")
    place_of_gene = np.argsort(gene_order)
    fitted_case = _fit_side(case, gene_order, runner.part(_FITTING_SHARE))
    fitted_reference = _fit_side(reference, gene_order, runner.part(_FITTING_SHARE))

    terms = UnitTerms(
        first=np.zeros(n_pairs, np.int32),
        second=np.zeros(n_pairs, np.int32),
        sums=np.zeros((n_units, N_CHANNELS, n_pairs), np.float32),
        case_squares=np.zeros((N_CHANNELS, n_pairs), np.float32),
        reference_squares=np.zeros((N_CHANNELS, n_pairs), np.float32),
        effective_cells=case.effective_cells(n_units) + reference.effective_cells(n_units),
    )
    jobs = _tile_jobs(fitted_case, fitted_reference, is_anchor, place_of_gene, n_units=n_units, n_pairs=n_pairs)
    for pairs, tile_sums in runner.part(_SUMMING_SHARE).run(_Tile.sum_terms, jobs):
        terms.first[pairs.positions] = pairs.first
        terms.second[pairs.positions] = pairs.second
        terms.sums[..., pairs.positions] = tile_sums.sums
        terms.case_squares[:, pairs.positions] = tile_sums.case_squares
        terms.reference_squares[:, pairs.positions] = tile_sums.reference_squares

    _add_missing_trend(terms, case, fitted_case.blocks, place_of_gene)
    _add_missing_trend(terms, reference, fitted_reference.blocks, place_of_gene)
    return terms


def _fit_side(side: Side, gene_order: Array, runner: Runner) -> _FittedSide:
    """Return one condition's features, with the genes in this order."""
    return _FittedSide(side.fit_blocks(gene_order, runner), side.adjustment.basis, side.chunks())


def _tile_jobs(
    case: _FittedSide, reference: _FittedSide, is_anchor: Array, place_of_gene: Array, *, n_units: int, n_pairs: int
) -> Iterator[Job]:
    """Yield a job for every two blocks that hold a pair of an anchor with a later gene, labelled with those pairs."""
    n_done = 0
    for left, right in combinations_with_replacement(range(len(case.blocks)), 2):
        left_genes = case.blocks[left].genes
        right_genes = case.blocks[right].genes
        is_later = place_of_gene[left_genes, None] < place_of_gene[right_genes]
        is_wanted = is_anchor[left_genes, None] & is_later
        rows, columns = np.nonzero(is_wanted)
        n_wanted = len(rows)
        if n_wanted == 0:
            continue
        tile = _Tile(case.for_tile(left, right), reference.for_tile(left, right), is_wanted, n_units)
        pairs = _TilePairs(slice(n_done, n_done + n_wanted), first=left_genes[rows], second=right_genes[columns])
        n_done += n_wanted
        yield Job((tile,), label=pairs, fraction=n_wanted / n_pairs)


def _add_missing_trend(terms: UnitTerms, side: Side, blocks: list[Block], place_of_gene: Array) -> None:
    """Correct the trends of one condition's units for its thinning, in place. See `Thinned.missing_trend`."""
    if not isinstance(side.values, Thinned):
        return
    first_feature_variances = np.concatenate([block.variances[:, 0] for block in blocks])[place_of_gene]
    missing_in_a_cell = side.values.missing_trend(first_feature_variances, terms.first, terms.second).astype(np.float32)
    for unit in np.unique(side.unit_of_cell):
        terms.sums[unit, TREND] += terms.effective_cells[unit] * missing_in_a_cell
