"""The fast paths of reading, sizes and modules, each against its plain definition."""

import math
import threading

import numpy as np
import pytest
from scipy import sparse

from sc_aldg._anndata.read import blocks
from sc_aldg._counts.coding import Coding
from sc_aldg._counts.sizes import _times_donor_sums
from sc_aldg._kernels.network.products import mean_over_pairs
from sc_aldg._modules import fold_terms
from sc_aldg._modules.fold_terms import FOLDS, compute_fold_terms, deal_into_folds, trend_or_higher
from sc_aldg._run.runner import INLINE, Job, open_runner

SEEDS = pytest.mark.parametrize("seed", range(3))


@SEEDS
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_parts_read_in_one_pass_equal_plain_slices(seed, form, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 100)
    rng = np.random.default_rng(seed)
    X = rng.poisson(0.7, (60, 25)).astype(np.float32)
    cells = [np.sort(rng.permutation(60)[:count]) for count in (1, 17, 60 - seed)]
    columns = [rng.integers(25, size=9), np.arange(25), rng.permutation(25)]
    for own, picks in zip(cells, columns, strict=True):
        held = blocks.HeldRows(form(X), np.unique(np.concatenate(cells)), np.unique(picks))
        part = blocks.read_columns(held, own, picks)
        assert part.format == "csc" and part.has_sorted_indices
        np.testing.assert_array_equal(part.toarray(), X[np.ix_(own, picks)])


@pytest.mark.parametrize("base", [np.e, 2.0])
def test_remembered_exponentials_are_never_those_of_another_value(base):
    rng = np.random.default_rng(0)
    alike = rng.integers(-8, 200, 3000) / 16 + rng.choice([0, 1e-9], 3000)  # these share their places in the memory
    values = np.append(alike, [1e-300, 1e300, -1e300])[None]
    expected = np.expm1(np.minimum(values * np.log(base), 300))
    np.testing.assert_allclose(Coding(base).linear(sparse.csr_matrix(values)).toarray(), expected, rtol=1e-14)


def test_logarithms_are_those_of_the_c_library_on_every_cpu():
    linear = sparse.csc_matrix(np.random.default_rng(0).exponential(5, (200, 10)))
    assert Coding().encoded(linear).data.tolist() == [math.log1p(value) for value in linear.data]


@SEEDS
def test_counts_times_their_levels_sums(seed):
    rng = np.random.default_rng(seed)
    X, level = rng.poisson(0.6, (50, 12)).astype(float), rng.permutation(50) % (1 + 7 * seed)
    expected = X * ((level[:, None] == level) @ X)
    np.testing.assert_array_equal(_times_donor_sums(sparse.csr_matrix(X), level).toarray(), expected)


def test_the_mean_over_a_sets_pairs_leaves_out_a_gene_drawn_twice():
    rng = np.random.default_rng(0)
    matrix, sets = np.cov(rng.normal(size=(9, 20))).astype(np.float32), rng.integers(9, size=(30, 6))
    expected = [np.mean([matrix[a, b] for a in genes for b in genes if a != b], dtype=float) for genes in sets]
    np.testing.assert_allclose(mean_over_pairs(matrix, sets), expected, atol=1e-12)
    assert mean_over_pairs(matrix, np.full((1, 6), 3)) == 0


def test_results_come_in_the_jobs_order_though_the_first_ends_last():
    last_began = threading.Event()

    def work(number):
        last_began.set() if number == 7 else last_began.wait(60 * (number == 0))
        return number

    with open_runner(2) as runner:
        assert runner.in_order(work, (Job((number,), None, 0) for number in range(8))) == list(range(8))


def planted_terms(seed):
    """Genes 0 to 5 rise together, 6 to 11 spread together, and 12 and 13 peak along the first. Two have no edge."""
    rng = np.random.default_rng(seed)
    features, factors = rng.normal(size=(2, 18, 403)), rng.normal(size=(2, 403))
    features[0, :6] += factors[0]
    features[1, 6:12] += factors[1]
    features[1, 12:14] -= factors[0]
    features[:, [0, 13]] = features[:, [13, 0]]  # so that the peaked gene of a pair may be either
    features = (features / features.std(axis=2, keepdims=True)).astype(np.float32)
    before = features.copy()
    folds = deal_into_folds(features, rng, INLINE)
    np.testing.assert_allclose(features[0] @ features[1].T, before[0] @ before[1].T, atol=1e-3)
    fold_weights = 2 * (rng.permutation(FOLDS) % 2).astype(np.float32)
    cell_weights = np.repeat(fold_weights, [len(range(403)[cells]) for cells in folds])
    return compute_fold_terms(features, folds, 16, rng.uniform(0.3, 1, 18), INLINE), fold_weights, cell_weights


def plain_z(feature, other, cell_weights=1):
    return np.sum(feature * other * cell_weights) / np.sqrt(max(np.sum((feature * other) ** 2), np.sum(other**2)))


@SEEDS
def test_a_replicates_pairs_equal_the_definition(seed):
    planted, fold_weights, cell_weights = planted_terms(seed)
    first, second = planted.first.values, planted.second.values
    found, kinds = planted.z_of_pairs(fold_weights), set()
    for a, b in zip(*np.triu_indices(16, 1), strict=True):
        terms = [(first[a], second[b]), (first[b], second[a]), (second[a], second[b])]
        signs = [np.sign(plain_z(*terms[0])), np.sign(plain_z(*terms[1])), 1]
        sizes = [sign * plain_z(*term) for sign, term in zip(signs, terms, strict=True)]
        expected, best = plain_z(first[a], first[b], cell_weights), int(np.argmax(sizes))
        if sizes[best] > max(2 * abs(plain_z(first[a], first[b])), 2.75):
            expected = trend_or_higher(expected, signs[best] * plain_z(*terms[best], cell_weights))
            kinds.add(best)
        assert found[a, b] == pytest.approx(expected, abs=1e-3)
    assert kinds == {0, 1, 2}


@SEEDS
def test_genes_against_modules_equal_the_definition_whether_or_not_a_module_recurs(seed, monkeypatch):
    monkeypatch.setattr(fold_terms, "_likely_noise", lambda z: 0.1 * z)
    planted, fold_weights, cell_weights = planted_terms(seed)
    features = np.array([planted.first.values, planted.second.values])
    whole, replicate = np.repeat([1, 2, 0], 6).astype(np.int32), np.repeat([2, 0, 1, 0], [6, 1, 6, 5]).astype(np.int32)
    for number, by_fold, by_cell in (whole, np.ones(FOLDS, np.float32), 1), (replicate, fold_weights, cell_weights):
        z = np.zeros((2, 2, 18, 2))
        for own, other, gene, module in np.ndindex(z.shape):
            members = (number == module + 1) & (np.arange(18) != gene)
            pair = features[own, gene], planted.weights[members] @ features[other, members]
            z[own, other, gene, module] = plain_z(*pair, by_cell) - 0.1 * plain_z(*pair) * (number is replicate)
        expected = trend_or_higher(z[0, 0], np.max([abs(z[0, 1]), abs(z[1, 0]), z[1, 1]], axis=0) - 0.5)
        np.testing.assert_allclose(planted.z_with_modules(number, by_fold), expected, atol=1e-3)
    assert len(planted.known_modules) == 2
