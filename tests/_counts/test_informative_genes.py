"""Each group's own genes: how they are chosen, and that every later step copes."""

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import plain_network
import pytest
from drawing import check_plots_of_network
from generated import gene_names, log_normalised, overdispersed_counts
from matplotlib.collections import PathCollection

from sc_aldg import AldgWarning, get, pl, pp, tl

STIMULATION = {"case": "stim", "reference": "ctrl", "n_perms": 19, "sparsity": 0.5}
OWN = {"A": gene_names(10), "B": gene_names(16)[6:]}


@pytest.fixture
def adata():
    """Poisson genes, but for a programme in each type; the two share g6 to g9."""
    rng, kind = np.random.default_rng(0), np.repeat(["A", "B"], 300)
    rate = rng.lognormal(0, 0.3, (600, 1)) * np.r_[np.full(16, 4), rng.lognormal(0, 1, 284)]
    rate[:300, :10] *= rng.lognormal(0, 0.7, (300, 1))
    rate[300:, 6:16] *= rng.lognormal(0, 0.7, (300, 1))
    adata = log_normalised(rng.poisson(rate))
    adata.obs = adata.obs.assign(kind=pd.Categorical(kind), condition=["stim", "ctrl"] * 300)
    return adata


def chosen(adata, group, key="informative"):
    return list(adata.var_names[adata.varm[key][group]])


def test_the_signal_equals_the_formula():
    counts, donor = overdispersed_counts(400, 120), np.arange(400) % 3
    adata = log_normalised(counts[:, counts.any(axis=0)])
    adata.obs["donor"] = donor
    pp.informative_genes(adata, adjust_for="donor", n_top_genes=20)
    counts = counts[:, counts.any(axis=0)]
    expected = plain_network.signal(counts, plain_network.unswayed_sizes(counts, donor)[0], labels=donor)
    np.testing.assert_allclose(adata.varm["informative_signal"]["all"], expected, rtol=1e-5)
    assert set(np.flatnonzero(adata.varm["informative"]["all"])) == set(np.argsort(-expected)[:20])


def test_each_group_gets_its_own_and_no_more_than_have_signal(adata):
    pp.informative_genes(adata, "kind", n_top_genes=10)
    assert {name: chosen(adata, name) for name in OWN} == OWN
    pp.informative_genes(adata, "kind")
    assert (adata.varm["informative"].sum() < 75).all()


@pytest.mark.parametrize("form", ["names", "mask", "series", "column", "one"])
def test_excluded_genes(adata, form):
    adata.var["dull"] = mask = adata.var_names.isin(["g0"] if form == "one" else ["g0", "g1"])
    exclude = {"names": ["g0", "g1"], "mask": mask, "series": adata.var["dull"][::-1], "column": "dull", "one": "g0"}
    pp.informative_genes(adata, "kind", n_top_genes=10 - mask.sum(), exclude=exclude[form])
    assert chosen(adata, "A") == OWN["A"][mask.sum() :]


@pytest.mark.parametrize("where", ["backed", "dask", "counts"])
def test_the_choice_is_the_same_wherever_the_values_are(adata, tmp_path, where):
    import dask.array as da

    expected = pp.informative_genes(adata, "kind", copy=True).varm["informative"]
    if where == "backed":
        adata.write_h5ad(tmp_path / "a.h5ad")
        adata = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    elif where == "dask":
        adata.X = da.from_array(adata.X.toarray(), (70, 110))
    else:
        adata.X = np.rint(np.expm1(adata.X.toarray()) * adata.obs[["total_counts"]].to_numpy() / 1e4)
    pp.informative_genes(adata, "kind")
    pd.testing.assert_frame_equal(adata.varm["informative"], expected)


def test_values_with_no_counts_are_refused_and_nothing_is_written():
    adata = anndata.AnnData(np.random.default_rng(0).normal(size=(100, 30)))
    with pytest.raises(ValueError, match=r"no counts were found.*highly_variable_genes"):
        pp.informative_genes(adata)
    assert not adata.uns and not adata.varm


@pytest.mark.parametrize("settings", [{}, {"score": "network"}, {"method": "pearson"}, {"anchors": ["g7", "g200"]}])
def test_a_run_on_the_choice_equals_runs_on_each_groups_genes(adata, settings):
    pp.informative_genes(adata, "kind", n_top_genes=10)
    tl.coexpression(adata, "kind", key_added="aldg", **settings)
    for name, genes in OWN.items():
        alone = tl.coexpression(adata, "kind", groups=name, genes=genes, key_added="aldg", copy=True, **settings)
        pd.testing.assert_frame_equal(get.matrix(adata, name), get.matrix(alone, name))
        if "method" not in settings:
            pd.testing.assert_frame_equal(get.network(adata, name), get.network(alone, name))


def test_every_later_step_copes_with_genes_by_group(adata, tmp_path):
    pp.informative_genes(adata, "kind", n_top_genes=10)
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories({"A": "T/NK"})
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    tl.coexpression(adata, "kind", adjust_for="total_counts")
    tl.edge_significance(adata, n_perms=200)
    for network in (False, True):
        tl.modules(adata, network=network)
        assert sorted(get.modules(adata, "B")["gene"]) == sorted(OWN["B"])
    assert set(get.modules(adata, "B")["module"]) == {"M1"} and set(get.graph(adata, "B", network=True)) == set(
        OWN["B"]
    )
    assert set(get.edges(adata, "B", max_pval_adj=0.05)["gene_a"]) <= set(OWN["B"])
    tl.cell_networks(adata, "kind", network="aldg", adjust_for="total_counts")
    assert set(adata.var_names[adata.layers["csn_degree"][:300].indices]) <= set(OWN["A"])
    check_plots_of_network(adata)
    for value in ("strength", "score"):  # on the genes of both, although each has the edge of one
        drawn = pl.difference(adata, "T/NK", "B", genes=["g0", "g1", "g14", "g15"], value=value, show=False)
        assert drawn.images[0].get_array().min() < 0 < drawn.images[0].get_array().max()
    plt.close("all")


def test_an_edge_that_a_group_lacks_is_drawn_as_a_faint_estimate(adata):
    adata.obs["kind"] = np.where(np.arange(600) < 25, "few", adata.obs["kind"])
    tl.coexpression(adata, "kind", genes=gene_names(40), fdr=1e-4)
    ax = pl.edges(adata, [("g0", "g1")], show=False)
    dots = ax.findobj(PathCollection)[0]
    (own, other, few), opacity = dots.get_sizes(), dots.get_facecolors()[:, 3]
    assert opacity.tolist() == [1, 0.25, 0.25] and few > own / 2 > other
    plt.close("all")


@pytest.mark.parametrize("method", ["network", "pearson"])
def test_the_differential_test_takes_the_genes_of_its_group_or_of_both_sides(adata, method):
    pp.informative_genes(adata, "kind", n_top_genes=10)
    tl.differential_coexpression(adata, "condition", groupby="kind", method=method, **STIMULATION)
    assert {name: chosen(adata, name, "aldg_diff") for name in OWN} == OWN
    tl.differential_coexpression(adata, "kind", method=method, **STIMULATION | {"case": "A", "reference": "B"})
    assert chosen(adata, "all", "aldg_diff") == gene_names(16)


@pytest.mark.parametrize("change", ["other groups", "fewer cells", "relabelled", "no groups"])
def test_a_choice_that_no_longer_fits_is_not_used_silently(adata, change):
    adata.var["highly_variable"] = np.arange(300) < 20
    pp.informative_genes(adata, "kind", n_top_genes=10)
    if change == "fewer cells":
        adata = adata[5:].copy()
    elif change == "relabelled":
        adata.obs.loc["c0", "kind"] = "B"
    groupby = {"other groups": "condition", "no groups": None}.get(change, "kind")
    with pytest.warns(AldgWarning, match="chosen for other cells or groups"):
        tl.coexpression(adata, groupby)
    assert adata.varm["aldg"].sum().tolist() == {"fewer cells": [20, 10], "no groups": [20]}.get(change, [20, 20])
    tl.coexpression(adata, groupby, genes=gene_names(5))  # named genes need no warning


def test_one_group_cut_out_keeps_its_genes(adata):
    pp.informative_genes(adata, "kind", n_top_genes=10)
    assert chosen(tl.coexpression(adata[300:].copy(), copy=True), "all", "aldg") == OWN["B"]


def test_a_group_with_no_signal_is_skipped(adata):
    pp.informative_genes(adata, "kind", n_top_genes=10, exclude=gene_names(10) + gene_names(300)[16:])
    assert len(chosen(adata, "A")) < 2
    with pytest.warns(AldgWarning, match="Skipped 'A'"):
        tl.coexpression(adata, "kind")
    assert set(get.network(adata)["group"]) == {"B"}


def test_the_step_is_recommended_where_it_would_help(adata, monkeypatch):
    tl.coexpression(adata, "kind", genes=gene_names(60)[50:])
    with pytest.warns(AldgWarning, match="informative_genes"):
        get.network(adata)
    monkeypatch.setattr("sc_aldg._run.limits.MOST_SECONDS", 0)
    with pytest.raises(ValueError, match="informative_genes"):
        tl.coexpression(adata, "kind")


@pytest.mark.filterwarnings("ignore:No pair of genes stands out")
@pytest.mark.parametrize("runs", [2, pytest.param(20, marks=pytest.mark.slow)])
def test_choosing_among_independent_genes_makes_no_edge(runs):
    with_edges = 0
    for seed in range(runs):
        adata = log_normalised(overdispersed_counts(1000, 1200, seed, dominant=seed % 2))
        pp.informative_genes(adata, n_top_genes=200)
        with_edges += len(get.network(tl.coexpression(adata, score=0, copy=True))) > 0
    assert with_edges <= runs // 10


@pytest.mark.parametrize("n_wild", [1, 4])
def test_a_few_wild_counts_give_a_gene_no_signal(n_wild):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.lognormal(0, 0.3, (600, 1)) * np.full(300, 0.5))
    counts[:, :10] = rng.poisson(rng.lognormal(1, 0.6, (600, 1)), (600, 10))
    for gene in range(100, 200):
        counts[rng.choice(600, n_wild, replace=False), gene] = 30
    adata = log_normalised(counts)
    pp.informative_genes(adata, n_top_genes=10)
    assert chosen(adata, "all") == gene_names(10)
    assert adata.varm["informative_signal"]["all"].iloc[100:200].median() < 0.15


def test_a_gene_that_is_high_in_a_rare_subtype_keeps_its_signal():
    counts = np.random.default_rng(0).poisson(0.5, (600, 100))
    counts[:12, 7] = 15
    adata = log_normalised(counts)
    pp.informative_genes(adata)
    assert adata.varm["informative_signal"]["all"]["g7"] > 0.7


def test_the_interferon_response_is_among_the_best_myeloid_genes(public):
    adata = public("pbmc3k")
    adata = adata[adata.obs["cell_type"].isin(["CD14+ Mono", "FCGR3A+ Mono", "DC"])].copy()
    pp.informative_genes(adata, n_top_genes=500)
    assert {"ISG15", "IFI6", "LY6E", "MX1", "IFIT1", "IFIT3"} <= set(chosen(adata, "all"))
