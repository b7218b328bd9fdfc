"""Modules of a network: sets of genes that rise together, or are tied to each other without a trend."""

from dataclasses import dataclass
from itertools import pairwise, permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._engine.runner import Job, Runner, checkpoint
from .._kernels.products import add_products, products_with_rest
from .._typing import Array
from .features import fit_bare_block, fit_blocks, leading_features
from .group import NetworkGroup

MOST_GENES = 3000  # that are clustered; the best connected are taken
JOIN = 2.0  # the mean z at which two clusters are still joined
KINSHIP = 0.4  # of the z inside two modules, under which the z between them keeps them apart
MEMBER = 4.0  # the z against a module's score at which a gene joins it
_MOST_CANDIDATES, _MOST_VALUES = 5000, 40_000_000  # genes, and genes x cells
_FOLDS, _REPLICATES = 8, 10
_GRID_END = 12  # in z


class Settings(NamedTuple):
    resolution: float = 1.0
    min_size: int = 5
    rng: int = 0


class Modules(NamedTuple):
    """By gene."""

    number: Array  # from 1 by size, and 0 for none
    stability: Array  # of its module
    is_trendless: Array  # whether that module's genes vary together, but do not rise together


def connected_genes(strength: sparse.csr_matrix) -> Array:
    total = np.asarray(strength.sum(axis=1)).ravel()
    best = np.argsort(-total, kind="stable")[:MOST_GENES]
    return np.sort(best[total[best] > 0])


def network_modules(
    group: NetworkGroup, strength: sparse.csr_matrix, settings: Settings, runner: Runner, with_stability: bool = True
) -> Modules:
    """`strength` holds the supported edges. Their genes form the cores, and then any gene may join."""
    n_cells, n_genes = group.values.shape
    found = Modules(np.zeros(n_genes, np.int32), np.full(n_genes, np.nan), np.zeros(n_genes, bool))
    if len(linked := connected_genes(strength)) < settings.min_size:
        return found
    others = np.argsort(-group.signal, kind="stable")
    is_free = ~np.isin(others, linked) & (np.diff(group.values.indptr)[others] > 0)
    genes = np.concatenate([linked, others[is_free]])[:_MOST_CANDIDATES]
    rng = np.random.default_rng([settings.rng, 1])
    group = group.every(n_cells * len(genes) // _MOST_VALUES + 1)
    blocks = fit_blocks(
        group.values[:, genes], np.arange(len(genes)), group.adjustment, runner.part(0.15), fit_bare_block
    )
    features = leading_features(blocks, group.adjustment.basis)
    folds, weights = _deal_into_folds(features, rng), np.sqrt(group.signal[genes])
    evidence = _Evidence.of(features, folds, len(linked), weights, settings, runner.part(0.25))

    # Twice a half's sum is as far from the whole's as a new experiment's would be from the truth
    weightings = [np.ones(_FOLDS), *(2.0 * (rng.permutation(_FOLDS) % 2) for _ in range(_REPLICATES * with_stability))]
    jobs = (Job((weighting,), None, 1 / len(weightings)) for weighting in weightings)
    number, *replicates = runner.part(0.6).in_order(evidence.modules, jobs)
    found.number[genes], found.is_trendless[genes] = number, evidence.trendless(number)[number]
    if replicates and number.any():
        found.stability[genes] = _stability(number, replicates)[number]
    return found


def _deal_into_folds(features: Array, rng: np.random.Generator) -> list[slice]:
    """Reorder the cells in place, so that each random fold is a run."""
    fold = rng.permutation(features.shape[2]) % _FOLDS
    order = np.argsort(fold, kind="stable")
    for line in features.reshape(-1, len(fold)):
        line[:] = line.take(order)
    return [slice(*ends) for ends in pairwise(np.searchsorted(fold[order], np.arange(_FOLDS + 1)))]


def tie(first: Array, higher: Array) -> Array:
    """A pair's z for belonging together: its trend's, unless a higher term is clear and far clearer."""
    return np.where(higher > 2 * np.maximum(np.abs(first), 1.75), higher, first)


@dataclass(frozen=True)
class _Evidence:
    features: Array  # 2 x genes x cells; the genes that have an edge stand first
    squares: Array  # of those
    weights: Array  # of the genes, in a module's score
    settings: Settings
    folds: list[slice]  # of the cells
    trends: Array  # folds x those genes x those genes: each fold's part of the z
    trendless_pairs: tuple[Array, Array]  # those that may be tied by a higher term
    higher: Array  # folds x those pairs

    @classmethod
    def of(
        cls, features: Array, folds: list[slice], n_linked: int, weights: Array, settings: Settings, runner: Runner
    ) -> "_Evidence":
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
        return cls(features, squares, weights.astype(np.float32), settings, folds, trends, (a, b), higher)

    def modules(self, fold_weights: Array) -> Array:
        checkpoint()
        z, (a, b) = np.tensordot(fold_weights.astype(np.float32), self.trends, 1), self.trendless_pairs
        z[a, b] = z[b, a] = tie(z[a, b], fold_weights @ self.higher)
        number = np.zeros(len(self.weights), np.int32)
        number[: len(z)] = cores(z, self.settings)
        for _ in range(2):
            if not number.any():
                break
            z, before = self._against_scores(number, fold_weights.astype(np.float32)), number
            number = _numbered((z.argmax(axis=1) + 1) * (z.max(axis=1) >= MEMBER), self.settings.min_size)
            if np.array_equal(number, before):
                break
        return number

    def trendless(self, number: Array) -> Array:
        """By module from 0."""
        member = (number[:, None] == np.arange(number.max() + 1)).T.astype(np.float32)
        within = ((member @ self.features) ** 2 - member @ self.squares).sum(axis=2)
        return np.asarray(within[1] > 2 * within[0])

    def _against_scores(self, number: Array, fold_weights: Array) -> Array:
        """Genes x modules: each gene's z against the module's score, made without that gene."""
        member = ((number[:, None] == np.arange(1, number.max() + 1)) * self.weights[:, None]).astype(np.float32)
        scores = np.array([sparse.csr_matrix(member.T) @ each for each in self.features])
        both, n_modules, genes = scores.reshape(-1, scores.shape[2]), member.shape[1], np.flatnonzero(number)
        is_replicate = (fold_weights != 1).any()
        cell_weights = np.repeat(fold_weights, [cells.stop - cells.start for cells in self.folds])
        z = np.zeros((2, 2, *member.shape), np.float32)
        for own, features in enumerate(self.features):
            by_fold = np.array([(both[:, cells] @ features[:, cells].T).T for cells in self.folds])
            sums = np.stack([np.tensordot(fold_weights, by_fold, 1), by_fold.sum(axis=0)], axis=1)
            sums = sums.reshape(len(number), 2, 2, n_modules)
            errors = _error(self.squares[own], both**2).reshape(len(number), 1, 2, n_modules)
            for other, found in enumerate((sums / errors).transpose(2, 1, 0, 3)):
                rest = products_with_rest(
                    features, self.features[other], scores[other], number, self.weights, cell_weights
                )[:, genes]
                found[:, genes, number[genes] - 1] = rest[:2] / np.sqrt(rest[2:].max(axis=0, initial=1e-9))
                # A replicate has its own noise on top of the whole's, and with both many bystanders would join
                z[own, other] = found[0] - (_likely_noise(found[1]) if is_replicate else 0)
        # Three higher terms have three chances
        return tie(z[0, 0], np.max([np.abs(z[0, 1]), np.abs(z[1, 0]), z[1, 1]], axis=0) - 0.5)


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


def cores(z: Array, settings: Settings) -> Array:
    """Average linkage, which stops where clusters are hardly related, or far less so than their own genes are.

    Only the first depends on the number of cells, so more cells do not merge programmes.
    """
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import squareform

    upper = squareform(z, checks=False).astype(float)
    parts: dict[int, tuple[list[int], float]] = {gene: ([gene], 0.0) for gene in range(len(z))}  # with their summed z
    labels = np.zeros(len(z), int)
    for node, (a, b, distance, _) in enumerate(linkage((top := upper.max()) - upper, "average"), len(z)):
        if (between := top - distance) < JOIN * settings.resolution:
            break
        if a not in parts or b not in parts:  # it holds clusters that were kept apart
            continue
        (one, inside), (other, inside_other) = parts[a], parts[b]
        if min(len(one), len(other)) >= settings.min_size:
            means = [2 * total / len(genes) / (len(genes) - 1) for genes, total in (parts[a], parts[b])]
            if between < min(KINSHIP * settings.resolution, 0.9) * np.sqrt(means[0] * means[1]):
                continue
        parts[node] = one + other, inside + inside_other + between * len(one) * len(other)
        del parts[a], parts[b]
    for label, (genes, _) in enumerate(parts.values(), 1):
        labels[genes] = label
    return _numbered(labels, settings.min_size)


def _numbered(labels: Array, min_size: int) -> Array:
    found, first, place, sizes = np.unique(labels, return_index=True, return_inverse=True, return_counts=True)
    sizes = sizes * (found > 0) * (sizes >= min_size)
    rank = np.argsort(np.lexsort((first, -sizes)))
    return np.asarray(np.where(sizes > 0, rank + 1, 0)[place], np.int32)


def _stability(number: Array, replicates: list[Array]) -> Array:
    """By module from 0: how well its matches in two replicates agree, and no more than they agree with it.

    The module shares its own noise with each replicate, so the second alone would flatter it.
    """
    overlaps = [_jaccard(number, each) for each in replicates]
    sums, counts = np.zeros((2, number.max() + 1))
    for one, other in permutations(range(len(replicates)), 2):
        is_found = overlaps[one].max(axis=1) > 0
        sums += _jaccard(replicates[one], replicates[other]).max(axis=1)[overlaps[one].argmax(axis=1)] * is_found
        counts += is_found
    stability = np.minimum(sums / np.maximum(counts, 1), np.mean([each.max(axis=1) for each in overlaps], axis=0))
    return np.where(np.arange(len(sums)) > 0, stability, np.nan)


def _jaccard(number: Array, other: Array) -> Array:
    """Modules from 0 x the other's, with 0 for its unassigned genes."""
    shared = np.zeros((number.max() + 1, other.max() + 1))
    np.add.at(shared, (number, other), 1)
    either = shared.sum(axis=1, keepdims=True) + shared.sum(axis=0) - shared
    return np.asarray(shared / np.maximum(either, 1) * (np.arange(shared.shape[1]) > 0))
