"""A changed edge is a changed tie: not a changed mean, batch, target or order of the genes."""

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import plain_network
import pytest
from generated import gene_names, log_normalised
from scipy import sparse
from scipy.stats import binom

from sc_aldg import AldgWarning, get, pl, tl
from sc_aldg._counts.adjustment import Adjustment
from sc_aldg._differential.matching.means import fit_mean_match
from sc_aldg._differential.matching.network import THINNINGS, Thinned
from sc_aldg._differential.matching.thinning import thin_genes
from sc_aldg._differential.strata import balanced_cells

TEST = {
    "case": "stim",
    "reference": "ctrl",
    "method": "network",
    "n_perms": 19,
    "sparsity": 0.5,
    "genes": gene_names(20),
}


def experiment(seed=0, n_cells=1200, fold=1.0, gained=False, depth=1.0, is_case=None, fractional=False):
    """Genes 0 to 7 are tied, and `fold` times as high in the case. With `gained`, 8 to 11 are tied there alone."""
    rng = np.random.default_rng(seed)
    is_case = np.arange(n_cells) % 2 == 1 if is_case is None else is_case
    rate = rng.lognormal(0, 0.3, (n_cells, 1)) * np.full(120, 3.0) * np.where(is_case, depth, 1)[:, None]
    rate[:, :8] *= rng.lognormal(0, 0.6, (n_cells, 1)) * np.where(is_case, fold, 1)[:, None]
    states = rng.lognormal(0, 0.7, (n_cells, 4))
    rate[:, 8:12] *= np.where((is_case & gained)[:, None], states[:, :1], states)
    counts = rng.poisson(rate)
    counts = counts * rng.uniform(0.9, 1, counts.shape) if fractional else counts
    adata = log_normalised(counts)
    adata.obs = adata.obs.assign(
        condition=np.where(is_case, "stim", "ctrl"), sample=rng.integers(6, size=n_cells) + 6 * is_case
    )
    if fractional:
        adata.layers["counts"] = counts
    return adata


def outcome(adata, **settings):
    tl.differential_coexpression(adata, "condition", **TEST | settings)
    table = get.differential_edges(adata, max_pval_adj=0.05)
    return get.differential_test(adata)["pval"][0], set(
        map(frozenset, zip(table["gene_a"], table["gene_b"], strict=True))
    )


GAINED = {frozenset((f"g{a}", f"g{b}")) for a in range(8, 12) for b in range(8, a)}


@pytest.mark.parametrize("fractional", [False, True])
@pytest.mark.parametrize("design", [{}, {"sample_key": "sample"}])
def test_a_shifted_mean_changes_no_edge_and_hides_no_change(design, fractional):
    adata = experiment(fold=0.15, gained=True, depth=0.6, fractional=fractional)
    assert outcome(adata, **design) == (0.05, GAINED)
    edge = get.differential_edges(adata).query("gene_a == 'g0' and gene_b == 'g19'").iloc[0]
    assert edge["log_fold_change_a"] - edge["log_fold_change_b"] == pytest.approx(np.log2(0.15), abs=0.25)
    assert len(outcome(adata, match_means=False, **design)[1] - GAINED) > 15


def test_the_other_methods_match_means_on_request():
    def loss(**settings):
        adata = experiment(fold=0.15)
        outcome(adata, method="pearson", **settings)
        return -adata.varp["aldg_diff"][:8, :8].mean()

    assert loss() > 0.15 and abs(loss(match_means=True)) < 0.05


@pytest.mark.parametrize("method", ["network", "pearson"])
def test_a_target_for_each_condition_changes_nothing(method):
    adata = experiment(gained=True, depth=0.4)
    expected, ratio = outcome(adata, method=method), adata.uns["aldg_diff"]["groups"]["depth_ratio"][0]
    adata.X = np.log1p(np.expm1(adata.X.toarray()) * np.where(adata.obs["condition"] == "stim", 0.3, 1)[:, None])
    assert outcome(adata, method=method)[1] == expected[1] >= GAINED
    assert adata.uns["aldg_diff"]["groups"]["depth_ratio"][0] == pytest.approx(ratio) == pytest.approx(0.4, abs=0.03)


def test_the_order_of_the_genes_changes_nothing():
    adata = experiment(fold=0.4, gained=True, depth=0.5)
    backwards = adata[:, ::-1].copy()
    assert outcome(adata, n_perms=99) == outcome(backwards, n_perms=99)
    np.testing.assert_allclose(
        adata.varp["aldg_diff"].toarray(), backwards.varp["aldg_diff"].toarray()[::-1, ::-1], atol=1e-5
    )


def test_means_are_matched_inside_each_stratum():
    rng, is_case, strata = np.random.default_rng(0), np.arange(8000) % 2 == 1, np.arange(8000) // 4000
    rates = np.array([[[4, 2], [4, 8], [1, 1]], [[2, 8], [1, 2], [5, 5]]])  # strata x genes x sides
    size = rng.lognormal(0, 0.3, 8000)
    counts = sparse.csc_matrix(rng.poisson(rates[strata, :, 1 * is_case] * size[:, None]), dtype=float)
    match = fit_mean_match(counts, size, is_case, strata)
    (thinned,) = thin_genes(counts, match.chances, np.arange(3))
    found = pd.DataFrame(thinned.toarray() / size[:, None]).groupby([strata, is_case]).mean()
    np.testing.assert_allclose(found, np.repeat(rates.min(axis=2), 2, axis=0), rtol=0.06)
    assert match.log_fold_change[1:] == pytest.approx([1, 0], abs=0.05)


def test_the_mean_features_equal_those_of_the_thinnings():
    rng = np.random.default_rng(0)
    counts, size = sparse.csc_matrix(rng.poisson([1, 3, 40], (400, 3)), dtype=float), rng.lognormal(0, 0.3, 400)
    chances, adjustment = counts.copy(), Adjustment.for_cells(400, size)
    chances.data[:] = rng.uniform(0.4, 1, counts.nnz)
    block = Thinned(counts, chances, size, np.arange(3), np.zeros(3), np.ones(3)).fit_block(np.arange(3), adjustment)
    design = plain_network.design(400, size)
    thinnings = [each.toarray() / size[:, None] for each in thin_genes(counts, chances.data, np.arange(3), THINNINGS)]
    expected = np.mean([[plain_network.features(x, *design) for x in each.T] for each in thinnings], axis=0)
    np.testing.assert_allclose(block.dense(adjustment.basis, slice(0, 400)), expected.reshape(12, -1), atol=1e-3)
    np.testing.assert_allclose(block.variances, (expected**2).mean(axis=2), atol=1e-3)


def test_a_gene_that_is_off_on_one_side_is_listed_and_never_lost():
    adata = experiment()
    adata.X = adata.X.toarray()
    adata.X[adata.obs["condition"] == "stim", :3] = 0
    with pytest.warns(AldgWarning, match="3 genes are common in one condition.*'g0', 'g1', 'g2'"):
        outcome(adata, method="pearson")
    assert outcome(adata)[1] == set()
    assert get.differential_test(adata)["n_untested"].tolist() == [3]
    untested = get.untested_genes(adata)
    assert set(untested["gene"]) == {"g0", "g1", "g2"} and (untested["log_fold_change"] < -8).all()


def test_without_counts_shifted_means_are_named():
    adata = experiment()
    X = np.random.default_rng(0).normal(size=(1200, 20))
    X[adata.obs["condition"] == "stim", 4] += 1
    adata = anndata.AnnData(X, adata.obs[["condition"]], adata.var[:20])
    with pytest.warns(AldgWarning, match=r"means of 1 genes differ.*'g4'"):
        outcome(adata)
    outcome(adata, match_means=False)


def test_balanced_cells_have_the_same_mix_and_keep_what_tells_most():
    strata = np.repeat([0, 0, 1, 1, 2], [300, 100, 100, 300, 50])
    is_case = np.repeat([True, False, True, False, True], [300, 100, 100, 300, 50])
    cells = balanced_cells(is_case, strata, np.random.default_rng(0))
    table = pd.crosstab(strata[cells], is_case[cells]).to_numpy()
    assert table.shape == (2, 2) and table.sum() >= 400
    np.testing.assert_allclose(table[0] / table[0].sum(), table[1] / table[1].sum(), atol=0.01)


def in_batches(seed, whole_samples):
    """Genes 8 to 11 are tied in the first batch alone, which holds most of the case."""
    rng, batch = np.random.default_rng([seed, 1]), np.arange(1200) % 2 == 1
    adata, is_case = experiment(seed, gained=True), rng.random(1200) < np.where(batch, 0.8, 0.2)
    sample = rng.integers(4, size=1200) + 4 * is_case + 8 * batch * whole_samples
    adata.obs = adata.obs.assign(batch=batch, condition=np.where(is_case, "stim", "ctrl"), sample=sample)
    return adata


NULLS = {
    "means": lambda seed: (experiment(seed, fold=0.2 if seed % 2 else 4), {}),
    "depth": lambda seed: (experiment(seed, depth=0.3), {}),
    "batches": lambda seed: (in_batches(seed, False), {"adjust_for": "batch"}),
    "batches of samples": lambda seed: (in_batches(seed, True), {"adjust_for": "batch"}),
    "small side": lambda seed: (experiment(seed, depth=0.05, is_case=np.arange(1200) < 30), {}),
}


@pytest.mark.parametrize("runs", [3, pytest.param(50, marks=pytest.mark.slow)])
@pytest.mark.parametrize("design", [{}, {"sample_key": "sample"}])
@pytest.mark.parametrize("null", NULLS)
def test_the_level_holds(null, design, runs):
    found = []
    for seed in range(runs):
        adata, settings = NULLS[null](seed)
        pval, edges = outcome(adata, rng=seed, n_jobs=1, **design, **settings)
        found.append((pval <= 0.05, bool(edges)))
    assert np.sum(found, axis=0).max() <= binom.ppf(0.99, runs, 0.05)


def test_uneven_batches_do_pass_for_a_change_unless_they_are_named():
    assert outcome(in_batches(0, False))[1] >= GAINED


@pytest.mark.parametrize("design", [{}, {"sample_key": "sample"}])
def test_a_batch_that_is_the_condition_is_refused(design):
    adata = experiment()
    adata.obs["batch"] = adata.obs["sample"] // 3
    with pytest.raises(ValueError, match="holds both conditions"):
        outcome(adata, adjust_for="batch", **design)
    assert not adata.varp


def test_adjusting_for_the_samples_themselves_is_no_confounding():
    assert outcome(experiment(gained=True), adjust_for="sample", sample_key="sample") == (0.05, GAINED)


@pytest.mark.parametrize("method", ["network", "aldg"])
def test_libraries_of_unpaired_donors_are_no_pairs(method):
    adata = experiment()
    adata.obs["donor"] = adata.obs["sample"] // 2
    with pytest.raises(ValueError, match=r"No level of 'donor' has cells in both.*sample_key='donor'"):
        outcome(adata, method=method, sample_key="sample", pair_key="donor")


def test_plots_show_a_changed_edge():
    adata = experiment(gained=True)
    outcome(adata)
    before, after = pl.gene_pairs(adata, key="aldg_diff", n_top=1, show=False).axes
    assert [ax.get_title().split()[0] for ax in (before, after)] == ["ctrl", "stim"]
    assert frozenset((after.get_xlabel(), after.get_ylabel())) in GAINED and "gained" in after.texts[1].get_text()
    assert np.ptp(after.lines[0].get_ydata()) > 2 * np.ptp(before.lines[0].get_ydata())
    assert len(pl.difference(adata, show=False).collections[0].get_offsets()) == 2 * len(GAINED)
    plt.close("all")
