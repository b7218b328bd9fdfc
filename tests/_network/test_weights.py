"""The false discovery rate is spent on the genes that can have edges."""

import numpy as np
import pandas as pd
import plain_network
import pytest
from generated import log_normalised, overdispersed_counts

from sc_aldg import stats
from sc_aldg._network import discovery, features, terms


def with_programmes(seed, n_cells=500, n_genes=400):
    """The first 24 genes form three programmes, and a fourth peaks along the first."""
    rng, counts = np.random.default_rng(seed), overdispersed_counts(n_cells, n_genes, seed)
    counts, states = counts[:, rng.permutation(n_genes)], rng.normal(size=(n_cells, 3))
    effects = np.column_stack([np.repeat(0.5 * states, 6, axis=1), np.repeat(-np.abs(states[:, :1]), 6, axis=1)])
    level = np.geomspace(0.5, 8, 6).tolist() * 4
    counts[:, :24] = rng.poisson(counts.sum(axis=1, keepdims=True) / 1500 * np.exp(effects) * level)
    programme = np.r_[np.repeat([0, 1, 2, 0], 6), 3 + np.arange(n_genes - 24)]
    return counts, programme


def pairs_of(table):
    return set(zip(table["gene_a"], table["gene_b"], strict=True))


@pytest.mark.parametrize("many_cells", [1, 10**6])
@pytest.mark.parametrize("expected_edges", [1, 10**6])
@pytest.mark.parametrize("seed", range(2))
def test_tiles_keep_every_pair_that_its_weight_lets_pass(monkeypatch, seed, expected_edges, many_cells):
    monkeypatch.setattr(discovery, "MANY_CELLS", many_cells)
    monkeypatch.setattr(features, "BLOCK_GENES", 9)
    monkeypatch.setattr(discovery, "EXPECTED_EDGES", expected_edges)
    counts = with_programmes(seed, n_genes=70)[0]
    counts = counts[:, counts.any(axis=0)]
    size, shares, factors = plain_network.unswayed_sizes(counts, np.zeros(len(counts)))
    signals = plain_network.signal(counts, size)
    expected = plain_network.network(counts / size[:, None], 0.05, shares, signals=signals, factors=factors, depth=size)
    assert pairs_of(stats.network(counts)) == pairs_of(expected)


def test_weights_change_no_pvalue_and_levels_nest():
    counts = with_programmes(0, n_genes=150)[0]
    every, plain = (stats.network(counts, fdr=1, weighted=each) for each in (True, False))
    pd.testing.assert_frame_equal(every.drop(columns="pval_adj"), plain.drop(columns="pval_adj"))
    for fdr in (0.001, 0.05, 0.3):
        pd.testing.assert_frame_equal(
            stats.network(counts, fdr=fdr), every.query("pval_adj <= @fdr").reset_index(drop=True)
        )


def test_tiles_of_hopeless_genes_compute_fewer_terms(monkeypatch):
    counts, real, computed = overdispersed_counts(300, 1500), terms.screen, []
    monkeypatch.setattr(terms, "screen", lambda *args: computed.append(len((found := real(*args))[0])) or found)
    stats.network(counts, weighted=False)
    plain = sum(computed)
    stats.network(counts)
    assert sum(computed) - plain < 0.8 * plain


@pytest.mark.parametrize("runs", [4, pytest.param(40, marks=pytest.mark.slow)])
def test_the_level_holds_in_each_class_among_overdispersed_genes(runs):
    false, false_trendless = [], []
    for seed in range(runs):
        counts, programme = with_programmes(seed)
        table = stats.network(log_normalised(counts).X, fdr=0.1)
        true = programme[table["gene_a"]] == programme[table["gene_b"]]
        trendless = (table["shape"] == "non-monotone").to_numpy()
        false.append((~true).mean())
        false_trendless.append((~true & trendless).sum() / max(trendless.sum(), 1))
    assert np.mean(false) <= 0.1 and np.mean(false_trendless) <= 0.1


def test_a_large_group_needs_no_second_pass_when_the_even_share_rises(public, monkeypatch):
    adata = public("pbmc_facs")
    counts = adata[adata.obs["cell_type"] == "CD34+"].X
    counts = counts[:, np.argsort(-np.asarray(counts.sum(axis=0)).ravel())[:2400:4]]
    passes, real = [], discovery._candidates
    monkeypatch.setattr(discovery, "_candidates", lambda *args: passes.append(1) or real(*args))
    monkeypatch.setattr(features, "BLOCK_GENES", 40)
    twice = stats.network(counts)
    monkeypatch.setattr(discovery, "MANY_CELLS", 1)
    pd.testing.assert_frame_equal(stats.network(counts), twice)
    assert len(passes) == 3


def test_real_edges_of_the_plain_rule_are_kept(public):
    adata = public("pbmc_facs")
    counts = adata[adata.obs["cell_type"] == "CD34+"].X
    counts = counts[:, np.argsort(-np.asarray(counts.sum(axis=0)).ravel())[:2400:4]]
    plain, weighted = (pairs_of(stats.network(counts, weighted=each)) for each in (False, True))
    assert len(plain & weighted) >= 0.99 * len(plain) and len(weighted) > 1.1 * len(plain) > 500
