"""The differential test on the network's terms."""

from itertools import combinations

import anndata
import numpy as np
import pandas as pd
import plain_network
import pytest
from drawing import check_plots_of_test
from generated import awkward_genes
from scipy.stats import binom, false_discovery_control, ttest_ind

from sc_aldg import datasets, get, stats, tl
from sc_aldg._counts.adjustment import Adjustment
from sc_aldg._counts.values import to_columns
from sc_aldg._differential import changes, unit_terms
from sc_aldg._differential.design import Design
from sc_aldg._network import features
from sc_aldg._run.runner import INLINE

NETWORK = {"condition": "condition", "case": "stim", "reference": "ctrl", "method": "network", "sparsity": 0.5}
DESIGNS = {"cells": {}, "samples": {"sample_key": "sample"}, "paired": {"sample_key": "sample", "pair_key": "donor"}}


def test_the_units_terms_equal_the_formulas(monkeypatch):
    monkeypatch.setattr(features, "BLOCK_GENES", 3)
    monkeypatch.setattr(unit_terms, "CHUNK_CELLS", 50)
    sides, made = [], []
    for seed, units in enumerate((np.repeat([0, 2], [130, 170]), np.repeat([1, 3], [200, 60]))):
        X = awkward_genes(len(units), seed)[:, [0, 1, 3, 4, 6, 7]]
        depth = np.random.default_rng(seed).lognormal(7, 0.4, len(units))
        sides.append(unit_terms.Side(to_columns(X), Adjustment.for_cells(len(units), depth), units))
        made.append(np.array([plain_network.features(x, *plain_network.design(len(units), depth)) for x in X.T]))
    terms = unit_terms.unit_terms(sides, 6, 4, None, INLINE)
    assert sorted(zip(terms.first, terms.second, strict=True)) == list(combinations(range(6), 2))
    both, units = np.concatenate(made, axis=2), np.concatenate([side.unit_of_cell for side in sides])
    for pair, (a, b) in enumerate(zip(terms.first, terms.second, strict=True)):
        products = (both[a][:, None] * both[b]).reshape(16, -1)
        z = products.sum(axis=1) / np.sqrt((products**2).sum(axis=1).clip(len(units)))
        best = 1 + np.abs(z[1:]).argmax()
        channels = products[0], products[best] * np.sign(z[best])
        np.testing.assert_allclose(terms.sums[..., pair].T, [np.bincount(units, each) for each in channels], atol=1e-2)
    assert terms.effective_cells[[0, 2]].sum() == pytest.approx(300)


def test_with_nothing_borrowed_an_edges_test_is_students_over_the_samples(monkeypatch):
    monkeypatch.setattr(changes, "_fit_prior", lambda *_: (0.0, 0.0))
    means = np.random.default_rng(0).normal(size=(9, 40))
    sums = np.stack([1000 * means, 0 * means], axis=1)
    terms = unit_terms.UnitTerms(None, None, sums, np.zeros((2, 40)), np.zeros((2, 40)), np.full(9, 1000.0))
    is_case = np.arange(9) < 4
    found = changes.find_changes(terms, Design(np.arange(9), is_case, np.zeros(9, int), by_sample=True))
    expected = np.minimum(ttest_ind(means[is_case], means[~is_case]).pvalue / 0.8, 1)
    np.testing.assert_allclose(found.pval, expected, rtol=1e-4)
    np.testing.assert_allclose(found.pval_adj, false_discovery_control(expected), rtol=1e-4)
    np.testing.assert_allclose(found.case, means[is_case].mean(axis=0), atol=1e-5)


def changing(n_cells=1600, seed=0):
    """Eight donors. Genes 0-1 are gained, 2-3 lost, 4-5 reversed, 6-7 gained with no trend, 8-9 unchanged."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_cells, 16))
    stim, donor = np.arange(n_cells) % 2, np.arange(n_cells) // 2 % 8
    X[:, 1] -= stim * X[:, 0]
    X[:, 3] += (1 - stim) * X[:, 2]
    X[:, 5] += (2 * stim - 1) * X[:, 4]
    X[:, 7] += stim * (X[:, 6] ** 2 - 1)
    X[:, 9] += X[:, 8]
    obs = {"condition": np.where(stim, "stim", "ctrl"), "donor": donor, "sample": 2 * donor + stim}
    return anndata.AnnData(X, obs=pd.DataFrame(obs, np.arange(n_cells).astype(str)))


@pytest.mark.parametrize("design", DESIGNS)
def test_each_kind_of_change_is_named(design, tmp_path):
    adata = changing()
    tl.differential_coexpression(adata, **NETWORK, **DESIGNS[design])
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    table = get.differential_edges(adata, max_pval_adj=0.01)
    assert table["pval"].is_monotonic_increasing
    assert table.set_index("gene_a")[["gene_b", "change"]].T.to_dict("list") == {
        "0": ["1", "gained"],
        "2": ["3", "lost"],
        "4": ["5", "reversed"],
        "6": ["7", "gained"],
    }
    assert table.set_index("gene_a")["shape"][["0", "2", "6"]].tolist() == ["falling", "rising", "non-monotone"]
    assert table.set_index("gene_a").loc["0", ["case", "reference"]].tolist() == pytest.approx([-0.71, 0], abs=0.1)
    test = get.differential_test(adata).iloc[0]
    assert test["pval"] == test["smallest_pval"] == (1 / 128 if design == "paired" else 1 / 201)
    assert set(get.differential_genes(adata).head(2)["gene"]) in ({"0", "1"}, {"2", "3"}, {"4", "5"}, {"6", "7"})
    check_plots_of_test(adata)


def test_a_change_with_no_trend_moves_the_global_test():
    adata = changing()[:, 6:].copy()
    tl.differential_coexpression(adata, **NETWORK, **DESIGNS["paired"])
    assert get.differential_test(adata)["pval"][0] == 1 / 128
    assert set(get.differential_genes(adata).head(2)["gene"]) == {"6", "7"}


def test_a_gained_falling_edge_counts_as_a_gain_for_its_genes():
    adata = changing()[:, [0, 1, *range(8, 16)]].copy()
    tl.differential_coexpression(adata, **NETWORK | {"sparsity": 0.448}, n_perms=19)  # room for one edge
    assert (get.differential_genes(adata).head(2)["change"] > 0.5).all()


def test_one_donor_alone_changes_no_edge():
    adata = changing(6400)[:, 10:].copy()
    odd = (adata.obs["sample"] == 1).to_numpy()
    adata.X[odd, 1] = adata.X[odd, 0]
    by_cell, by_donor = (
        get.differential_edges(tl.differential_coexpression(adata, **NETWORK, **DESIGNS[design], copy=True))
        for design in ("cells", "paired")
    )
    assert by_cell["pval_adj"][0] < 0.01 and by_donor["pval_adj"].min() > 0.05


@pytest.mark.filterwarnings("ignore:The means of 8 genes differ")
def test_shifts_of_samples_and_conditions_are_no_change():
    adata = changing()[:, 8:].copy()
    before = tl.differential_coexpression(adata, **NETWORK, **DESIGNS["paired"], copy=True)
    adata.X += np.where(adata.obs["condition"] == "stim", 5, 0)[:, None]
    tl.differential_coexpression(adata, **NETWORK, **DESIGNS["paired"])
    pd.testing.assert_frame_equal(get.differential_edges(adata), get.differential_edges(before))
    adata.X += np.where(adata.obs["condition"] == "stim", adata.obs["donor"] % 2, 0)[:, None]
    tl.differential_coexpression(adata, **NETWORK, **DESIGNS["paired"])
    assert get.differential_edges(adata, max_pval_adj=0.05).empty


@pytest.mark.parametrize("design", ["cells", "samples"])
@pytest.mark.slow
def test_level_with_three_times_the_cells_on_one_side(design):
    pvalues = []
    for seed in range(100):
        adata = datasets.planted_modules(480, n_genes=16, module_size=4, n_cell_types=1, condition_effect=0, rng=seed)
        adata.obs["sample"] = np.repeat(np.arange(12), [60] * 6 + [20] * 6)
        adata.obs["condition"] = np.where(adata.obs["sample"] < 6, "stim", "ctrl")
        tl.differential_coexpression(adata, **NETWORK, **DESIGNS[design], n_perms=19, rng=seed, n_jobs=1)
        pvalues.append(get.differential_test(adata)["pval"][0])
    for level in (0.05, 0.2):
        assert (np.array(pvalues) <= level).sum() <= binom.ppf(0.99, 100, level)


def test_anchors_threads_and_refusals():
    adata = changing()
    full = get.differential_edges(tl.differential_coexpression(adata, **NETWORK, n_perms=19, n_jobs=1, copy=True))
    tl.differential_coexpression(adata, **NETWORK, n_perms=19, anchors="5", n_jobs=3)
    table = get.differential_edges(adata)
    assert len(table) == 15 and set(table["gene_a"]) == {"5"}
    assert table["difference"][0] == pytest.approx(full["difference"][0])
    with pytest.raises(ValueError, match="`bandwidth` has no meaning"):
        tl.differential_coexpression(adata, **NETWORK, bandwidth=2)
    for call in (lambda: tl.coexpression(adata, method="network"), lambda: stats.pairwise(adata.X, "network")):
        with pytest.raises(ValueError, match=r"belongs to `tl\.differential_coexpression`"):
            call()
