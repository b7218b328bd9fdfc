"""The z by which genes belong together: of a gene with another gene, and of a gene with a module's cell score.

A **term** is the sum over cells of the product of two features, and its z is that sum over its standard error. Each
gene has two features here. The term of the first with the first is the **trend**. The three **higher terms** (first
with second, second with first, and second with second) show ties that have no trend.

The cells are dealt into folds, and each fold's part of a z is kept. So a **replicate**, which gives the folds other
weights, costs a weighted sum of those parts instead of another pass over the cells. Weights of 1 give the whole sample.

Throughout, `number` gives each gene's module from 1, or 0 for none. The matrix products are in float32, where rounding
depends on the shapes: splitting or reordering one of them changes the last digits, and now and then a gene's module.
"""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._kernels.network.products import add_products, products_with_rest
from .._run.runner import Job, Runner
from .._typing import Array

FOLDS = 8
_CLEAR_Z = 3.5  # a higher term must exceed this to stand in for the trend
_TIMES_THE_TREND = 2  # and it must be more than this many times the trend's |z|
_NEARLY_CLEAR_Z = 2.75  # a pair's higher term is kept from here on, since a replicate may make it clear
_PENALTY_FOR_THREE = 0.5  # taken off the largest z of the three higher terms, which had three chances to be large
_GRID_END = 12  # the largest true |z| that `_likely_noise` considers
_GRID_STEP = 0.25
_PRIOR_ROUNDS = 30
_REORDERED_ROWS = 32  # of the features at a time, so that no copy of the whole is needed


class Feature(NamedTuple):
    """The first or the second feature of some genes. Both arrays are genes x cells."""

    values: Array
    squares: Array

    def head(self, n_genes: int) -> "Feature":
        """Return the feature of the first `n_genes` genes."""
        return Feature(self.values[:n_genes], self.squares[:n_genes])


class _TrendlessPairs(NamedTuple):
    """The pairs of linked genes that a higher term may tie."""

    gene_a: Array
    gene_b: Array
    z: Array  # folds x pairs: each fold's part of the z of the pair's clearest higher term


class _ModuleTerms(NamedTuple):
    """One module's two cell scores, and every gene's four terms with them."""

    cell_scores: Array  # 2 x cells: the weighted sums of the members' first features, and of their second
    z: Array  # the gene's feature x the cell score x folds x genes: each fold's part of the z


@dataclass(frozen=True)
class FoldTerms:
    """The terms of one group's genes, fold by fold. The **linked** genes, which have an edge, stand first."""

    features: Array  # 2 x genes x cells
    first: Feature  # a view of `features[0]`, with its squares
    second: Feature
    weights: Array  # of the genes, in a module's cell score
    folds: list[slice]  # of the cells
    trends: Array  # folds x linked genes x linked genes: each fold's part of the z
    trendless_pairs: _TrendlessPairs
    # A cache of the whole sample's modules, keyed by `genes.tobytes()`, since replicates often find the same ones again
    known_modules: dict[bytes, _ModuleTerms] = field(default_factory=dict)

    def z_of_pairs(self, fold_weights: Array) -> Array:
        """Return linked genes x linked genes: each pair's z for belonging together."""
        z = np.tensordot(fold_weights, self.trends, axes=1)
        pairs = self.trendless_pairs
        pair_z = trend_or_higher(z[pairs.gene_a, pairs.gene_b], fold_weights @ pairs.z)
        z[pairs.gene_a, pairs.gene_b] = pair_z
        z[pairs.gene_b, pairs.gene_a] = pair_z
        return z

    def z_with_modules(self, number: Array, fold_weights: Array) -> Array:
        """Return genes x modules: each gene's z for belonging to the module, whose cell score is made without it."""
        modules = self._module_terms(number, remember=not _is_replicate(fold_weights))
        members = np.flatnonzero(number)
        member_z, whole_member_z = self._z_with_rest(modules, number, fold_weights)
        weightings = np.array([fold_weights, np.ones_like(fold_weights)])

        def term_z(degree: int, score_degree: int) -> Array:
            """Return genes x modules: the z of one feature of the gene with one cell score of the module."""
            z, whole_z = np.stack([weightings @ module.z[degree, score_degree] for module in modules], axis=2)

            # A member is part of its module's cell score, and would be tied to it for that reason alone
            z[members, number[members] - 1] = member_z[degree, score_degree]
            whole_z[members, number[members] - 1] = whole_member_z[degree, score_degree]

            if _is_replicate(fold_weights):
                # A replicate's noise adds to the whole sample's. With both left in, many unrelated genes would join.
                z -= _likely_noise(whole_z)
            return np.asarray(z)

        higher = _clearest_higher_term(term_z(0, 1), term_z(1, 0), term_z(1, 1))
        return trend_or_higher(term_z(0, 0), higher - _PENALTY_FOR_THREE)

    def is_trendless(self, number: Array) -> Array:
        """Return whether each module's second features tie its genes far more than their first.

        The result is indexed by the module's number, so entry 0 stands for the unassigned genes.
        """
        is_member = (number[:, None] == np.arange(number.max() + 1)).T.astype(np.float32)  # modules x genes
        by_first = _products_inside_modules(self.first, is_member)
        by_second = _products_inside_modules(self.second, is_member)
        return np.asarray(by_second > _TIMES_THE_TREND * by_first)

    def _z_with_rest(self, modules: list[_ModuleTerms], number: Array, fold_weights: Array) -> tuple[Array, Array]:
        """Return each member's z with the rest of its module: under these weights, and in the whole sample.

        Both are the gene's feature x the cell score x members.
        """
        cell_scores = np.stack([module.cell_scores for module in modules], axis=1)
        cell_weights = np.repeat(fold_weights, [cells.stop - cells.start for cells in self.folds])
        sums = products_with_rest(self.features, cell_scores, number, self.weights, cell_weights)
        weighted_products, products, squared_products, squared_rest = np.moveaxis(sums[:, :, number > 0], 3, 0)
        variance = np.maximum(squared_products, np.maximum(squared_rest, 1e-9))  # as in `_standard_error`
        error = np.sqrt(variance)
        return weighted_products / error, products / error

    def _module_terms(self, number: Array, remember: bool) -> list[_ModuleTerms]:
        """Return each module's terms. Those not in `known_modules` are computed, and added if `remember`."""
        modules = [np.flatnonzero(number == module) for module in range(1, number.max() + 1)]
        new_modules = [genes for genes in modules if genes.tobytes() not in self.known_modules]
        terms = self.known_modules if remember else dict(self.known_modules)
        for genes, module_terms in zip(new_modules, self._compute_module_terms(new_modules), strict=True):
            terms[genes.tobytes()] = module_terms
        return [terms[genes.tobytes()] for genes in modules]

    def _compute_module_terms(self, modules: list[Array]) -> list[_ModuleTerms]:
        """Return the terms of modules that are given as their genes."""
        if not modules:
            return []
        # One matrix holds both cell scores of every module, so that the genes' features are read only once
        rows = []
        for genes in modules:
            rows.append(self.weights[genes] @ self.first.values[genes])
            rows.append(self.weights[genes] @ self.second.values[genes])
        cell_scores = np.array(rows)
        z = np.array([_z_with_cell_scores(feature, cell_scores, self.folds) for feature in (self.first, self.second)])
        rows_of_modules = [slice(row, row + 2) for row in range(0, len(cell_scores), 2)]
        return [_ModuleTerms(cell_scores[own_rows], z[:, own_rows]) for own_rows in rows_of_modules]


def deal_into_folds(features: Array, rng: np.random.Generator, threads: Runner) -> list[slice]:
    """Deal the cells into random folds, and return each fold's slice of them.

    `features` is 2 x genes x cells. Its cells are reordered in place, so that those of a fold stand together. So
    `threads` must not be a cluster.
    """
    n_cells = features.shape[2]
    fold = rng.permutation(n_cells) % FOLDS
    by_fold = np.argsort(fold, kind="stable")
    rows = features.reshape(-1, n_cells)
    parts = [rows[begin : begin + _REORDERED_ROWS] for begin in range(0, len(rows), _REORDERED_ROWS)]
    threads.in_order(_reorder_cells, [Job((part, by_fold), label=None, fraction=0) for part in parts])
    bounds = np.searchsorted(fold[by_fold], np.arange(FOLDS + 1))
    return [slice(start, stop) for start, stop in pairwise(bounds)]


def compute_fold_terms(features: Array, folds: list[slice], n_linked: int, weights: Array, runner: Runner) -> FoldTerms:
    """Return the terms of `features` that have been dealt into `folds`. The first `n_linked` genes have an edge.

    Pairs that just missed being an edge say much about who belongs together, so all pairs of linked genes are computed.
    """
    squares = runner.in_order(np.square, [Job((values,), label=None, fraction=0) for values in features])
    first = Feature(features[0], squares[0])
    second = Feature(features[1], squares[1])
    linked_first = first.head(n_linked)
    linked_second = second.head(n_linked)

    # Few pairs need their higher terms by fold, so those are first computed with all cells as one fold
    one_fold = [slice(None)]
    jobs = [
        Job((linked_first, linked_second, one_fold), label=None, fraction=1 / 3),
        Job((linked_first, linked_first, folds), label=None, fraction=1 / 3),
        Job((linked_second, linked_second, one_fold), label=None, fraction=1 / 3),
    ]
    first_second, trends, second_second = runner.in_order(_z_between_genes, jobs)
    trendless_pairs = _find_trendless_pairs(
        linked_first,
        linked_second,
        folds,
        trend=trends.sum(axis=0),
        first_second=first_second.squeeze(axis=0),
        second_second=second_second.squeeze(axis=0),
    )
    return FoldTerms(features, first, second, weights.astype(np.float32), folds, trends, trendless_pairs)


def trend_or_higher(trend: Array, higher: Array) -> Array:
    """Return the z for belonging together: the trend's, unless the higher term's is clear and far larger."""
    is_clearer = higher > np.maximum(_TIMES_THE_TREND * np.abs(trend), _CLEAR_Z)
    return np.where(is_clearer, higher, trend)


def _reorder_cells(rows: Array, order: Array) -> None:
    """Put the columns of `rows` in this order, in place."""
    rows[:] = rows.take(order, axis=1)


def _is_replicate(fold_weights: Array) -> bool:
    """Return whether these weights are any but the whole sample's."""
    return bool((fold_weights != 1).any())


def _clearest_higher_term(first_second: Array, second_first: Array, second_second: Array) -> Array:
    """Return the largest z of the three higher terms.

    A peak ties as much as a valley, so the mixed terms count with either sign. The last counts only where it is
    positive: where both second features are high in the same cells.
    """
    mixed = np.maximum(np.abs(first_second), np.abs(second_first))
    return np.asarray(np.maximum(mixed, second_second))


def _find_trendless_pairs(
    first: Feature, second: Feature, folds: list[slice], *, trend: Array, first_second: Array, second_second: Array
) -> _TrendlessPairs:
    """Return the pairs whose clearest higher term is nearly clear and far larger than their trend.

    The last three arguments are genes x genes, and hold the z in the whole sample.
    """
    higher = _clearest_higher_term(first_second, first_second.T, second_second)
    is_trendless = higher > np.maximum(_TIMES_THE_TREND * np.abs(trend), _NEARLY_CLEAR_Z)
    gene_a, gene_b = np.nonzero(np.triu(is_trendless, 1))
    pair_z = higher[gene_a, gene_b]

    # Which features make each pair's clearest term, as rows of a matrix with all first features above all second ones
    n_genes = len(trend)
    is_first_second = np.abs(first_second[gene_a, gene_b]) == pair_z
    is_second_first = ~is_first_second & (np.abs(first_second[gene_b, gene_a]) == pair_z)
    row_a = np.where(is_first_second, gene_a, gene_a + n_genes).astype(np.int32)
    row_b = np.where(is_second_first, gene_b, gene_b + n_genes).astype(np.int32)

    by_fold = np.zeros((len(folds), len(pair_z)))
    unused_squares = np.zeros(len(pair_z))
    for fold, cells in enumerate(folds):
        both_features = np.concatenate([first.values[:, cells], second.values[:, cells]])
        add_products(both_features, both_features, row_a, row_b, by_fold[fold], unused_squares)
    by_fold *= pair_z / by_fold.sum(axis=0)  # so that the folds' parts add up to the z
    return _TrendlessPairs(gene_a, gene_b, by_fold)


def _z_between_genes(left: Feature, right: Feature, folds: list[slice]) -> Array:
    """Return folds x genes x genes: each fold's part of the z of one gene's `left` feature with another's `right`."""
    error = _standard_error(left.squares, right.squares)
    return np.array([left.values[:, cells] @ right.values[:, cells].T / error for cells in folds])


def _z_with_cell_scores(feature: Feature, cell_scores: Array, folds: list[slice]) -> Array:
    """Return cell scores x folds x genes: each fold's part of the z of a row of `cell_scores` with the gene."""
    error = _standard_error(feature.squares, cell_scores**2).T
    z = np.empty((len(cell_scores), len(folds), len(feature.values)), np.float32)
    for fold, cells in enumerate(folds):
        z[:, fold] = cell_scores[:, cells] @ feature.values[:, cells].T / error
    return z


def _standard_error(left_squares: Array, right_squares: Array) -> Array:
    """Return left x right: the standard error of each term, from the squares of its two sides in every cell.

    As in the network's test, the variance is the sum of the squared products, but no less than it is for independent
    sides. The left side must have variance 1.
    """
    squared_products = (right_squares @ left_squares.T).T
    if_independent = np.maximum(right_squares.sum(axis=1), 1e-9)
    return np.asarray(np.sqrt(np.maximum(squared_products, if_independent)))


def _products_inside_modules(feature: Feature, is_member: Array) -> Array:
    """Return by module the feature's product, summed over all cells and all pairs of its genes."""
    # The square of a sum, less the sum of the squares, leaves the products of different genes
    return np.asarray(((is_member @ feature.values) ** 2 - is_member @ feature.squares).sum(axis=1))


def _likely_noise(z: Array) -> Array:
    """Return how much of each z is likely to be noise: the z less the posterior mean of its true value.

    The prior is the distribution of true values on a grid that fits all the z best (empirical Bayes).
    """
    grid = np.arange(-_GRID_END, _GRID_END + _GRID_STEP / 2, _GRID_STEP)
    grid_point = np.rint((np.clip(z, -_GRID_END, _GRID_END) + _GRID_END) / _GRID_STEP).astype(int)
    histogram = np.bincount(grid_point.ravel(), minlength=len(grid))
    noise = grid[:, None] - grid  # observed z x true z
    likelihood = np.exp(-(noise**2) / 2)

    prior = np.ones(len(grid))
    for _ in range(_PRIOR_ROUNDS):  # of expectation-maximisation
        prior = prior * ((histogram / (likelihood @ prior + 1e-300)) @ likelihood)
    mean_noise = (likelihood * noise) @ prior / (likelihood @ prior + 1e-300)
    return np.asarray(mean_noise[grid_point])
