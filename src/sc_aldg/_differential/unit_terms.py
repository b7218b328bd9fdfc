"""Each pair's terms, summed over the cells of each unit of a differential test.

A pair has two channels: its first term, and the one higher term that is clearest in both conditions together.
That choice ignores the labels, so permuting units only weighs these sums anew.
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
from .._network.features import CHUNK_CELLS, Block, fit_bare_block, fit_blocks
from .._run.runner import Job, Runner
from .._typing import Array
from .matching.network import Thinned


class Side(NamedTuple):
    """One condition's cells, unit by unit."""

    values: sparse.csc_matrix | Thinned
    adjustment: Adjustment
    units: Array  # of each cell, increasing

    def blocks(self, genes: Array, runner: Runner) -> list[Block]:
        fit = Thinned.block if isinstance(self.values, Thinned) else fit_bare_block
        return fit_blocks(self.values, genes, self.adjustment, runner, fit)

    def runs(self) -> list[tuple[int, slice]]:
        """Each unit's cells, in pieces that are small enough to make dense."""
        edges = np.flatnonzero(np.diff(self.units, prepend=-1, append=-1)).tolist()
        return [
            (int(self.units[begin]), slice(start, min(start + CHUNK_CELLS, end)))
            for begin, end in pairwise(edges)
            for start in range(begin, end, CHUNK_CELLS)
        ]

    def effective_cells(self, n_units: int) -> Array:
        """What each unit's cells add up to, once they are weighted and have paid for their covariates."""
        weights, basis = self.adjustment
        worth = weights**2 * np.maximum(1 - (basis.values**2).sum(axis=1), 0)
        return np.bincount(self.units, worth, n_units) * len(worth) / max(worth.sum(), 1e-9)


class UnitTerms(NamedTuple):
    """The last two axes are channels x pairs. The second channel is signed to be positive in all cells together."""

    first: Array
    second: Array
    sums: Array  # by unit
    squares: Array  # of the cells' products, by side, and no less than for independent genes
    effective_cells: Array  # by unit


@dataclass(frozen=True)
class _Tile:
    blocks: list[tuple[Block, Block]]  # by side
    bases: list[Basis]
    runs: list[list[tuple[int, slice]]]
    wanted: Array  # genes x genes of the two blocks
    n_units: int

    def terms(self) -> tuple[Array, Array]:
        a, b = np.nonzero(self.wanted)
        degree_a, degree_b, sign = self._best_higher(a, b)
        rows = np.concatenate([N_FEATURES * a, N_FEATURES * a + degree_a]).astype(np.int32)
        columns = np.concatenate([N_FEATURES * b, N_FEATURES * b + degree_b]).astype(np.int32)
        sums, squares = np.zeros((self.n_units, len(rows))), np.zeros((2, len(rows)))
        for side, unit, left, right in self._pieces():
            add_products(left, right, rows, columns, sums[unit], squares[side])
        sums[:, len(a) :] *= sign
        for own, (one, other), basis in zip(squares, self.blocks, self.bases, strict=True):  # as for independent genes
            np.maximum(own, basis.n_cells * one.variances.ravel()[rows] * other.variances.ravel()[columns], out=own)
        return sums.reshape(-1, 2, len(a)).astype(np.float32), squares.reshape(2, 2, -1).astype(np.float32)

    def _best_higher(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """Its degrees and its sign; the sign is 0 where the pair has none."""
        n_a, n_b = self.wanted.shape
        sums, squares = np.zeros((2, N_FEATURES * n_a, N_FEATURES * n_b), np.float32)
        floor = np.zeros_like(sums)
        # Averaged thinnings vary less. Weighed by that, the choice still says nothing of the difference between sides.
        weights = [[1 / np.maximum(block.variances, 0.01).reshape(-1, 1) for block in pair] for pair in self.blocks]
        for side, _, left, right in self._pieces():
            left, right = left * weights[side][0], right * weights[side][1]
            sums += left @ right.T
            squares += np.square(left) @ np.square(right).T
            floor += left.shape[1] * weights[side][0] * weights[side][1].T
        z = sums / np.sqrt(np.maximum(squares, floor))
        z = z.reshape(n_a, N_FEATURES, n_b, N_FEATURES)[a, :, b]
        # Whether a gene has a feature depends on the number of cells, which must not look like a change
        used_a, used_b = (np.all([pair[end].features.used for pair in self.blocks], axis=0) for end in (0, 1))
        z = (z * used_a[a, :, None] * used_b[b, None, :]).reshape(len(a), -1)
        z[:, 0] = 0
        best = np.abs(z).argmax(axis=1)
        return *np.divmod(best, N_FEATURES), np.sign(z[np.arange(len(a)), best])

    def _pieces(self) -> Iterator[tuple[int, int, Array, Array]]:
        for side, ((left, right), basis, runs) in enumerate(zip(self.blocks, self.bases, self.runs, strict=True)):
            for unit, cells in runs:
                yield side, unit, _padded(left, basis, cells), _padded(right, basis, cells)


def _padded(block: Block, basis: Basis, cells: slice) -> Array:
    """Four rows for every gene, so that the two conditions line up."""
    out = np.zeros((block.features.used.size, cells.stop - cells.start), np.float32)
    out[block.features.used.ravel()] = block.dense(basis, cells)
    return out


def unit_terms(sides: list[Side], n_genes: int, n_units: int, anchors: Array | None, runner: Runner) -> UnitTerms:
    """Of all pairs of genes, or of those with an anchor."""
    genes = np.arange(n_genes)
    leading = np.isin(genes, genes if anchors is None else anchors)
    order = np.argsort(~leading, kind="stable")
    fitted = [side.blocks(order, runner.part(0.15)) for side in sides]
    place = np.argsort(order)
    n_rows = int(leading.sum())
    n_pairs = n_rows * (n_rows - 1) // 2 + n_rows * (len(genes) - n_rows)
    terms = UnitTerms(
        first=np.zeros(n_pairs, np.int32),
        second=np.zeros(n_pairs, np.int32),
        sums=np.zeros((n_units, 2, n_pairs), np.float32),
        squares=np.zeros((2, 2, n_pairs), np.float32),
        effective_cells=np.sum([side.effective_cells(n_units) for side in sides], axis=0),
    )
    bases, runs = [side.adjustment.basis for side in sides], [side.runs() for side in sides]

    def jobs() -> Iterator[Job]:
        done = 0
        for i, j in combinations_with_replacement(range(len(fitted[0])), 2):
            left, right = fitted[0][i].genes, fitted[0][j].genes
            wanted = leading[left, None] & (place[left, None] < place[right])
            a, b = np.nonzero(wanted)
            own = slice(done, done := done + len(a))
            terms.first[own], terms.second[own] = left[a], right[b]
            if len(a):
                tile = _Tile([(blocks[i], blocks[j]) for blocks in fitted], bases, runs, wanted, n_units)
                yield Job((tile,), own, len(a) / n_pairs)

    for own, (sums, squares) in runner.part(0.7).run(_Tile.terms, jobs()):
        terms.sums[..., own], terms.squares[..., own] = sums, squares
    for side, blocks in zip(sides, fitted, strict=True):
        if isinstance(side.values, Thinned):
            variances = np.concatenate([block.variances[:, 0] for block in blocks])[place]
            missing = side.values.missing_trend(variances, terms.first, terms.second).astype(np.float32)
            for unit in np.unique(side.units):
                terms.sums[unit, 0] += terms.effective_cells[unit] * missing
    return terms
