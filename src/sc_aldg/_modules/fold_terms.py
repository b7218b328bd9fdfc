"""The z of genes with each other and with modules' scores, in all cells or in a reweighting of their folds."""

from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._kernels.network.products import add_products, products_with_rest
from .._run.runner import Job, Runner
from .._typing import Array

FOLDS = 8
_GRID_END = 12  # in z


def deal_into_folds(features: Array, rng: np.random.Generator) -> list[slice]:
    """Reorder the cells in place, so that each random fold is a run."""
    fold = rng.permutation(features.shape[2]) % FOLDS
    order = np.argsort(fold, kind="stable")
    for line in features.reshape(-1, len(fold)):
        line[:] = line.take(order)
    return [slice(*ends) for ends in pairwise(np.searchsorted(fold[order], np.arange(FOLDS + 1)))]


def tie(first: Array, higher: Array) -> Array:
    """A pair's z for belonging together: its trend's, unless a higher term is clear and far clearer."""
    return np.where(higher > 2 * np.maximum(np.abs(first), 1.75), higher, first)


class _Products(NamedTuple):
    """Of one module with every gene."""

    score: Array  # 2 x cells
    z: Array  # the gene's feature x the score's x folds x genes: each fold's part


@dataclass(frozen=True)
class Evidence:
    features: Array  # 2 x genes x cells; the genes that have an edge stand first
    squares: Array  # of those
    weights: Array  # of the genes, in a module's score
    folds: list[slice]  # of the cells
    trends: Array  # folds x those genes x those genes: each fold's part of the z
    trendless_pairs: tuple[Array, Array]  # those that may be tied by a higher term
    higher: Array  # folds x those pairs
    known: dict[bytes, _Products] = field(default_factory=dict)  # the whole sample's, which replicates often repeat

    @classmethod
    def of(cls, features: Array, folds: list[slice], n_linked: int, weights: Array, runner: Runner) -> "Evidence":
        """Near misses say much about who belongs together, so all pairs are computed again."""
        squares = np.square(features)

        def z_of(one: int, other: int, parts: list[slice]) -> Array:
            left, right = features[one, :n_linked], features[other, :n_linked]
            error = _error(squares[one, :n_linked], squares[other, :n_linked])
            return np.array([left[:, cells] @ right[:, cells].T / error for cells in parts])

        wanted = (0, 1, [slice(None)]), (0, 0, folds), (1, 1, [slice(None)])
        (peak,), trends, (spread,) = runner.in_order(z_of, (Job(each, None, 1 / 3) for each in wanted))
        terms = np.array([np.abs(peak), np.abs(peak.T), spread])
        a, b = np.nonzero(np.triu(terms.max(axis=0) > np.maximum(2 * np.abs(trends.sum(axis=0)), 2.75), 1))
        # Each such pair keeps its clearest term, and the folds say how that varies
        best, (higher, unused) = terms[:, a, b].argmax(axis=0), np.zeros((2, len(folds), len(a)))
        rows, columns = np.array([a + n_linked * (best != 0), b + n_linked * (best != 1)], np.int32)
        for at, cells in enumerate(folds):
            own = np.concatenate(features[:, :n_linked, cells])
            add_products(own, own, rows, columns, higher[at], unused[at])
        higher *= terms[best, a, b] / higher.sum(axis=0)
        return cls(features, squares, weights.astype(np.float32), folds, trends, (a, b), higher)

    def of_pairs(self, fold_weights: Array) -> Array:
        """Among the genes that have an edge."""
        z, (a, b) = np.tensordot(fold_weights, self.trends, 1), self.trendless_pairs
        z[a, b] = z[b, a] = tie(z[a, b], fold_weights @ self.higher)
        return z

    def trendless(self, number: Array) -> Array:
        """By module from 0."""
        member = (number[:, None] == np.arange(number.max() + 1)).T.astype(np.float32)
        within = ((member @ self.features) ** 2 - member @ self.squares).sum(axis=2)
        return np.asarray(within[1] > 2 * within[0])

    def against_scores(self, number: Array, fold_weights: Array) -> Array:
        """Genes x modules: each gene's z against the module's score, made without that gene."""
        keys = [np.flatnonzero(number == each).tobytes() for each in range(1, number.max() + 1)]
        new = [key for key in keys if key not in self.known]
        fresh = dict(zip(new, self._products([np.frombuffer(key, np.intp) for key in new]), strict=True))
        if not (is_replicate := (fold_weights != 1).any()):
            self.known.update(fresh)
        products = [fresh.get(key) or self.known[key] for key in keys]
        scores = np.stack([each.score for each in products], axis=1)
        weightings = np.array([fold_weights, np.ones_like(fold_weights)])
        cell_weights, genes = np.repeat(fold_weights, [each.stop - each.start for each in self.folds]), number > 0
        z = np.zeros((2, 2, len(number), len(keys)), np.float32)
        for own, other in np.ndindex(2, 2):
            found = np.stack([weightings @ each.z[own, other] for each in products], axis=2)
            rest = products_with_rest(
                self.features[own], self.features[other], scores[other], number, self.weights, cell_weights
            )[:, genes]
            found[:, genes, number[genes] - 1] = rest[:2] / np.sqrt(rest[2:].max(axis=0, initial=1e-9))
            # A replicate has its own noise on top of the whole's, and with both many bystanders would join
            z[own, other] = found[0] - (_likely_noise(found[1]) if is_replicate else 0)
        # Three higher terms have three chances
        return tie(z[0, 0], np.max([np.abs(z[0, 1]), np.abs(z[1, 0]), z[1, 1]], axis=0) - 0.5)

    def _products(self, modules: list[Array]) -> list[_Products]:
        if not modules:
            return []
        scores = np.array([[self.weights[genes] @ each[genes] for each in self.features] for genes in modules])
        lines = scores.reshape(-1, scores.shape[2])
        z = np.empty((len(modules), 2, 2, len(self.folds), len(self.weights)), np.float32)
        for own, features in enumerate(self.features):
            error = _error(self.squares[own], lines**2).T
            for at, cells in enumerate(self.folds):
                z[:, own, :, at] = (lines[:, cells] @ features[:, cells].T / error).reshape(len(modules), 2, -1)
        return list(map(_Products, scores, z))


def _error(squares: Array, others: Array) -> Array:
    """Of the sums of products of features with these squares, as in the network's test. The first have variance 1."""
    return np.asarray(np.sqrt(np.maximum((others @ squares.T).T, np.maximum(others.sum(axis=1), 1e-9))))


def _likely_noise(z: Array) -> Array:
    """Each z less its posterior mean, under the distribution of true values that fits all of them best."""
    grid = np.arange(-_GRID_END, _GRID_END + 0.1, 0.25)
    place = np.rint(4 * (np.clip(z, -_GRID_END, _GRID_END) + _GRID_END)).astype(int)
    counts, gaps = np.bincount(place.ravel(), minlength=len(grid)), grid[:, None] - grid
    likelihood, prior = np.exp(-(gaps**2) / 2), np.ones(len(grid))
    for _ in range(30):
        prior = prior * ((counts / (likelihood @ prior + 1e-300)) @ likelihood)
    return np.asarray(((likelihood * gaps) @ prior / (likelihood @ prior + 1e-300))[place])
