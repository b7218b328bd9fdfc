"""Each statistical step of the modules found from scores, alone."""

from itertools import combinations

import numpy as np
import pytest
from scipy import sparse

from sc_aldg._aldg.methods.registry import make_method
from sc_aldg._counts.expression import Expression
from sc_aldg._counts.values import to_columns
from sc_aldg._modules.cell_scores import fit_eigengene
from sc_aldg._modules.on_scores import find_modules, noise_floors
from sc_aldg._modules.preservation import SummedNetwork, network_preservation, score_preservation
from sc_aldg._run.runner import INLINE


def test_shuffling_keeps_each_value_in_its_stratum():
    strata = np.arange(60) % 3
    X = np.random.default_rng(0).random((60, 4)) + 10 * strata[:, None]
    shuffled = Expression(to_columns(X), strata=strata).shuffled(np.random.default_rng(1), 1).values.toarray()
    np.testing.assert_array_equal(shuffled // 10, X // 10)
    np.testing.assert_array_equal(np.sort(shuffled, axis=0), np.sort(X, axis=0))
    assert (shuffled != X).any(axis=0).tolist() == [False, True, True, True]


def test_no_genes_noise_floor_is_under_that_of_all_pairs():
    X = np.random.default_rng(0).normal(size=(400, 120))
    floors = noise_floors(Expression(to_columns(X)), make_method("pearson"), INLINE)
    assert floors.min() == pytest.approx(2.576 / np.sqrt(400), rel=0.06)
    assert floors.max() > floors.min()


def test_many_weak_edges_do_not_join_two_modules():
    block = np.arange(80) // 40
    strength = np.where(block[:, None] == block, 1.0, 0.9) + np.add.outer(*[np.linspace(0, 0.01, 80)] * 2)
    np.fill_diagonal(strength, 0)
    found = find_modules(strength, strength > 0, resolution=0.5, min_size=5, seed=0)
    np.testing.assert_array_equal(found, block + 1)


@pytest.mark.parametrize("seed", range(8))
def test_an_eigengene_rises_with_most_of_its_genes(seed):
    rng = np.random.default_rng(seed)
    state = rng.normal(size=200)
    X = state[:, None] * rng.permutation([1, 1, 1, 1, -1, -1]) + rng.normal(size=(200, 6))
    assert np.corrcoef(X @ fit_eigengene(sparse.csc_matrix(X)).weights, state)[0, 1] > 0.8


def test_preservation_is_measured_against_random_sets():
    strength = np.random.default_rng(0).random((60, 60))
    strength = (strength + strength.T) * (1 - np.eye(60))
    plain, raised = (
        score_preservation(each, np.arange(8), np.random.default_rng(1))
        for each in (strength, strength + 5 - 5 * np.eye(60))
    )
    assert abs(plain[1]) < 3
    assert raised == pytest.approx((plain[0] + 5, plain[1]))


@pytest.mark.parametrize("size", [2, 3, 5])
def test_preservation_on_a_network_is_measured_against_every_set(size):
    rng = np.random.default_rng(size)
    upper = np.triu(rng.random((10, 10)) * (rng.random((10, 10)) < 0.3), 1)
    strength = upper + upper.T
    means = [strength[np.ix_(genes, genes)].sum() / (size * (size - 1)) for genes in combinations(range(10), size)]
    found = network_preservation(SummedNetwork.of(sparse.csr_matrix(strength)), np.arange(size))
    assert found == pytest.approx((means[0], (means[0] - np.mean(means)) / np.std(means)))


def test_preservation_among_many_genes_with_few_edges():
    strength = sparse.block_diag([0.3 * (1 - np.eye(6)), sparse.csr_matrix((20_000, 20_000))], "csr")
    assert network_preservation(SummedNetwork.of(strength), np.arange(6))[1] > 100
    assert np.isnan(network_preservation(SummedNetwork.of(0 * strength), np.arange(6))[1])
