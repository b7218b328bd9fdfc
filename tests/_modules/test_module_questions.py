"""What a module is, where it holds, and what a condition does to it."""

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse, stats

from sc_aldg import AldgWarning, get, pl, tl
from sc_aldg._modules.cohesion import cell_cohesion
from sc_aldg._modules.on_network import SearchSettings, find_cores

SETS = {
    name: [f"g{at}" for at in range(8 * n, 8 * n + 8)] for n, name in enumerate(["all", "a", "raised", "tight", "b"])
}
PAIRED = {"reference": "ctrl", "sample_key": "sample", "pair_key": "donor"}


def cells(n=1920, seed=0):
    """Programmes of both types and of A alone, one that treatment raises, one that it tightens, and B's markers."""
    rng, at = np.random.default_rng(seed), np.arange(n)
    obs = pd.DataFrame({"type": np.array(["A", "B"])[at % 2], "condition": np.array(["ctrl", "stim"])[at // 2 % 2]})
    obs["donor"] = [f"d{each}" for each in at // 4 % 8]
    obs["sample"] = obs["donor"] + obs["condition"]
    is_a, is_stim = (obs["type"] == "A").to_numpy(), (obs["condition"] == "stim").to_numpy()
    spread = np.column_stack(np.broadcast_arrays(0.6, 0.6 * is_a, 0.6, 0.6 * is_stim))
    rates = np.full((n, 160), 3.0)
    rates[:, :32] *= np.repeat(np.exp(spread * rng.normal(size=(n, 4)) - spread**2 / 2), 8, axis=1)
    rates[is_stim, 16:24] *= 4
    rates[:, 32:40] = np.where(is_a, rng.exponential(1, n), 40)[:, None]  # in A, as ambient RNA
    counts = rng.poisson(rates * (depth := rng.lognormal(0, 0.3, n))[:, None])
    obs["total_counts"] = counts.sum(axis=1) + rng.poisson(1800 * depth)  # the genes that were dropped
    X = sparse.csr_matrix(np.log1p(counts / obs[["total_counts"]].to_numpy() * 1e4), dtype=np.float32)
    return anndata.AnnData(X, obs.rename(index=str), pd.DataFrame(index=[f"g{each}" for each in range(160)]))


@pytest.fixture(scope="module")
def analysed():
    adata = cells()
    tl.coexpression(adata, "type", adjust_for="sample", score=0)
    tl.modules(adata)
    tl.differential_modules(adata, "condition", **PAIRED)
    tl.project_modules(adata, SETS, "type", adjust_for="sample")
    tl.differential_modules(adata, "condition", **PAIRED, key="projected")
    return adata


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_cohesion_is_the_mean_product_over_pairs():
    features = np.random.default_rng(0).normal(size=(6, 30))
    plain = np.mean([features[a] * features[b] for a in range(6) for b in range(a)], axis=0)
    np.testing.assert_allclose(cell_cohesion(features), plain)


@pytest.mark.parametrize("n_cells", [300, 10_000, 1_000_000])
def test_more_cells_do_not_merge_programmes(n_cells):
    block = np.arange(40) // 10
    z = np.where(block[:, None] == block, 0.4, 0.05) * np.sqrt(n_cells)
    np.testing.assert_array_equal(find_cores(z, SearchSettings()), block + 1)


def test_bystanders_do_not_lower_the_stability_of_a_clear_module():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 800))
    X[:, :12] += 0.8 * rng.normal(size=(400, 1))
    adata = tl.coexpression(anndata.AnnData(X), score=0, copy=True)
    tl.modules(adata)
    module = get.module_summary(adata).iloc[0]
    assert module["n_genes"] == 12 and module["stability"] > 0.9


def test_the_summary_names_each_module_and_marks_the_foreign_one(analysed):
    table = get.module_summary(analysed, terms=SETS).set_index(["group", "term"])
    assert set(table.index) == {("A", name) for name in SETS} | {("B", name) for name in ("all", "raised", "tight")}
    assert table["foreign_to"].dropna().to_dict() == {("A", "b"): "B"}
    assert (table["n_genes"] == 8).all()
    assert table["term_pval_adj"].to_numpy() == pytest.approx(5 * stats.hypergeom.sf(7, 160, 8, 8))
    assert set(table.at[("A", "a"), "hubs"].split(", ")) < set(SETS["a"])


def test_a_group_that_was_not_analysed_can_be_the_source():
    adata = cells(800)
    tl.coexpression(adata, "type", groups="A", adjust_for="sample", score=0)
    tl.modules(adata)
    assert get.module_summary(adata, terms=SETS).set_index("term")["foreign_to"].dropna().to_dict() == {"b": "B"}


def test_modules_hold_where_they_were_planted_even_in_few_cells(analysed):
    few = cells(200, seed=1)
    tl.project_modules(few, get.modules(analysed, "A"), "type", adjust_for="condition")
    names = get.module_summary(analysed, "A", terms=SETS).set_index("module")["term"]
    held = get.module_preservation(few, key="projected").query("pval_adj < 0.01")
    found = set(zip(names[held["module"]], held["in_group"], strict=True))
    assert found == {("a", "A"), ("b", "A")} | {(name, group) for name in ("all", "raised", "tight") for group in "AB"}


def test_a_module_has_the_same_cohesion_when_it_is_projected(analysed):
    name = get.module_summary(analysed, "A", terms=SETS).set_index("term").at["a", "module"]
    own = get.module_preservation(analysed, "A").query(f"module == {name!r}")["cohesion"]
    projected = get.module_preservation(analysed, key="projected").query("module == 'a'")["cohesion"]
    np.testing.assert_allclose(own, projected, atol=0.01)


def test_random_sets_do_not_hold():
    adata, rng = cells(), np.random.default_rng(0)
    sets = {f"set{n}": rng.choice(adata.var_names, 10, replace=False).tolist() for n in range(100)}
    tl.project_modules(adata, sets, "type", adjust_for="sample")
    assert (adata.uns["projected"]["modules"]["preservation"]["pval"] <= 0.05).mean() <= 0.08


def test_projection_maps_names_and_reports_the_rest():
    adata = cells(200)
    sets = pd.DataFrame({"source": ["x"] * 5 + ["y"], "target": ["G0", "G1", "g2", "lost", "g50", "g3"]})
    with pytest.warns(AldgWarning, match="1 modules have under 3 genes.*'y'"):
        tl.project_modules(adata, sets.assign(weight=[1, 1, 1, 1, -1, 1]), gene_map={"G0": "g0", "G1": "g1"})
    assert get.module_summary(adata, key="projected")[["n_genes", "missing"]].to_numpy().tolist() == [[3, "lost"]]
    score = stats.zscore(adata.X[:, :3].toarray()).mean(axis=1)
    assert np.corrcoef(adata.obs["projected_x"], score)[0, 1] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("sets", "error", "message"),
    [({"x": ["A", "B", "C"]}, ValueError, "gene_map"), (["g0", "g1"], TypeError, "dict of gene lists")],
)
def test_projection_refuses_and_writes_nothing(sets, error, message):
    adata = cells(200)
    with pytest.raises(error, match=message):
        tl.project_modules(adata, sets)
    assert not adata.uns


def test_activity_and_cohesion_are_told_apart(analysed):
    table = get.differential_modules(analysed, "A", key="projected").set_index(["module", "measure"])
    assert set(table.query("pval_adj < 0.01").index) == {("raised", "activity"), ("tight", "cohesion")}
    assert table.at[("raised", "activity"), "difference"] == pytest.approx(2, abs=0.2)
    assert table.at[("tight", "cohesion"), "difference"] > 0.2


def test_equal_samples_get_the_paired_t_test(analysed):
    stored = analysed.uns["projected"]["differential_modules"]
    samples = stored["samples"].query("group == 'A' and module == 'all'")
    for test in stored["tests"].query("group == 'A' and module == 'all'").itertuples():
        wide = samples.pivot_table(test.measure, "pair", "level")
        assert test.pval == pytest.approx(stats.ttest_rel(wide[1], wide[0]).pvalue)


def test_several_cases_a_trait_and_covariates(analysed):
    adata = analysed.copy()
    number = adata.obs["donor"].astype(str).str[1].astype(int)
    adata.obs["drug"] = np.where(adata.obs["condition"] == "ctrl", "ctrl", np.where(number < 4, "x", "y"))
    adata.obs["dose"], adata.obs["sex"] = 10.0 * (adata.obs["condition"] == "stim"), np.where(number % 2, "f", "m")
    settings = {"sample_key": "sample", "key": "projected", "groups": "A", "covariates": "sex"}

    def raised():
        table = get.differential_modules(adata, key="projected")
        return table.query("module == 'raised' and measure == 'activity'").set_index("case")["difference"].to_dict()

    tl.differential_modules(adata, "drug", reference="ctrl", **settings)
    assert raised() == pytest.approx({"x": 2, "y": 2}, abs=0.25)
    assert len(pl.module_samples(adata, "raised", key="projected", show=False).axes) == 4
    tl.differential_modules(adata, "dose", **settings)
    assert raised() == pytest.approx({"dose": 0.2}, abs=0.025)
    assert pl.module_samples(adata, "raised", key="projected", show=False).get_xlabel() == "dose"
    assert pl.differential_modules(adata, key="projected", show=False).get_title() == "activity"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sample_key": "condition"}, "sample"),
        ({"sample_key": "sample", "covariates": "run"}, "only as the pairs or `covariates` do"),
        ({"sample_key": "sample", "covariates": "total_counts"}, "varies inside a sample"),
        ({"sample_key": "sample", "min_cells": 500}, "min_cells=500"),
    ],
)
def test_a_design_that_cannot_be_tested_says_why_and_keeps_the_former_test(analysed, settings, message):
    adata = analysed.copy()
    adata.obs["run"] = adata.obs["condition"]
    with pytest.raises(ValueError, match=message):
        tl.differential_modules(adata, "condition", reference="ctrl", **settings)
    pd.testing.assert_frame_equal(get.differential_modules(adata), get.differential_modules(analysed))


@pytest.mark.parametrize("key", ["aldg", "projected"])
def test_results_survive_a_file_and_reordered_genes(analysed, tmp_path, key):
    analysed[:, ::-1].copy().write_h5ad(tmp_path / "saved.h5ad")
    opened = anndata.read_h5ad(tmp_path / "saved.h5ad")
    for table in (get.module_summary, get.module_preservation, get.differential_modules):
        ours, theirs = (table(each, key=key).astype(object) for each in (analysed, opened))
        pd.testing.assert_frame_equal(ours, theirs)
    assert len(pl.differential_modules(opened, key=key, show=False).axes) == 4


def test_results_follow_renamed_groups(analysed):
    adata = analysed.copy()
    adata.obs["type"] = adata.obs["type"].map({"A": "alpha", "B": "beta"})
    assert get.module_summary(adata, "alpha")["foreign_to"].dropna().tolist() == ["beta"]
    for key in ("aldg", "projected"):
        assert set(get.module_preservation(adata, key=key)["in_group"]) == {"alpha", "beta"}
        assert set(get.differential_modules(adata, key=key)["group"]) == {"alpha", "beta"}


def test_new_modules_drop_the_test_of_the_old(analysed):
    with pytest.raises(KeyError, match="differential_modules"):
        get.differential_modules(tl.modules(analysed, groups="A", copy=True))


def test_the_dot_plot_shows_where_modules_hold(analysed):
    ax, table = pl.modules(analysed, show=False), get.module_preservation(analysed)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    rows = pd.Index([label.split(":")[0].rstrip("\N{DAGGER}") for label in labels])
    held = table.query("pval_adj <= 0.05")
    expected = zip((held["in_group"] == "B") * 1, rows.get_indexer(held["group"] + " " + held["module"]), strict=True)
    assert set(map(tuple, ax.collections[1].get_offsets().tolist())) == set(expected)
    assert sum("\N{DAGGER}" in label for label in labels) == 1


def test_a_modules_samples_are_joined_in_pairs(analysed):
    activity, _ = pl.module_samples(analysed, "raised", "A", key="projected", show=False).axes
    assert [np.ptp(line.get_ydata()) for line in activity.lines] == pytest.approx([2] * 8, abs=0.6)
    with pytest.raises(ValueError, match="Name one as `group`"):
        pl.module_samples(analysed, "M1")


def test_a_groups_modules_do_not_depend_on_the_others():
    adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    tl.coexpression(adata, "bulk_labels", groups=["Dendritic", "CD19+ B"], score=0)
    alone, both = (get.modules(tl.modules(adata, groups=each, copy=True), "Dendritic") for each in ("Dendritic", None))
    pd.testing.assert_frame_equal(alone, both)
