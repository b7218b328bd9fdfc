from functools import cache

import anndata
import networkx as nx
import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

from sc_aldg import AldgWarning, datasets, get, tl
from sc_aldg._counts.adjustment import Adjustment


def planted(seed=0, groupby=None, **settings):
    adata = datasets.planted_modules(2000, n_cell_types=1, mean_count=10, rng=seed, **settings)
    tl.coexpression(adata, groupby, adjust_for="total_counts")
    return adata


@cache
def planted_once(seed, n_genes):
    return planted(seed, n_genes=n_genes)


@pytest.mark.parametrize(("seed", "n_genes"), [(10, 100), (11, 100), pytest.param(12, 400, marks=pytest.mark.slow)])
def test_planted_modules_are_recovered_and_noise_is_not(seed, n_genes):
    adata = planted_once(seed, n_genes).copy()
    for network in (True, False):  # in one test, so that two processes do not both score the genes
        tl.modules(adata, network=network)
        table = get.modules(adata)
        truth = adata.var["module"][table["gene"]].to_numpy()
        assert adjusted_rand_score(truth[truth != "none"], table["module"][truth != "none"]) >= 0.9, network
        assert set(table["module"][truth == "none"]) == {"unassigned"}, network
        assert table["module"][truth == "non_monotone"].nunique() == 1, network


@pytest.mark.slow
def test_hubs_scores_preservation_and_files(tmp_path):
    adata = planted(groupby="condition")
    tl.modules(adata, network=False)
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata.write_zarr(tmp_path / "a.zarr")
    assert get.modules(anndata.read_zarr(tmp_path / "a.zarr")).equals(get.modules(adata))
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    table = get.modules(adata, "stim").set_index("gene")
    name = table.at["COND1", "module"]
    module = table[table["module"] == name]
    scores = get.matrix(adata, "stim").loc[module.index, module.index]
    np.testing.assert_allclose(module["connectivity"], scores.sum(), rtol=1e-5)
    assert list(module.index[module["hub"]]) == [scores.sum().idxmax()]

    stimulated = (adata.obs["condition"] == "stim").to_numpy()
    values = adata[:, module.index].X.toarray()
    # The component is found with the run's covariate taken out, and is applied to the values as they are
    adjustment = Adjustment.for_cells(stimulated.sum(), covariates=adata.obs.loc[stimulated, ["total_counts"]])
    adjusted = adjustment.residuals(values[stimulated].astype(float))
    loadings = PCA(1).fit(adjusted / adjusted.std(0)).components_[0]
    component = (values - values[stimulated].mean(0)) / adjusted.std(0) @ loadings
    np.testing.assert_allclose(adata.obs[f"aldg_stim_{name}"], component / component[stimulated].std(), atol=1e-4)

    kept = get.module_preservation(adata, "stim").set_index(["module", "in_group"])
    assert kept.loc[(name, "stim"), "mean_score"] == pytest.approx(scores.to_numpy().sum() / 56)
    assert kept.loc[(name, "ctrl"), "ratio"] < 0.05 and kept.loc[(name, "ctrl"), "z"] < 2
    linear = kept.loc[(table.at["LIN1", "module"], "ctrl")]
    assert linear["ratio"] > 0.8 and linear["z"] > 10

    tl.modules(adata, groups="ctrl", min_score=0.05)
    assert not any(column.startswith("aldg_stim") for column in adata.obs)
    with pytest.raises(KeyError, match="not searched"):
        get.modules(adata, "stim")
    tl.coexpression(adata, adjust_for="total_counts")
    assert not any(column.startswith("aldg") for column in adata.obs)
    assert sorted(adata.varm) == ["aldg", "aldg_checks", "aldg_detected", "aldg_sampled_counts", "aldg_seeds"]


@pytest.mark.parametrize("network", [True, False])
def test_no_module_in_noise(tmp_path, network):
    adata = anndata.AnnData(np.random.default_rng(0).normal(size=(200, 60)))
    tl.coexpression(adata)
    with pytest.raises(KeyError, match=r"tl\.modules"):
        get.modules(adata)
    with pytest.warns(AldgWarning, match="No module"):
        tl.modules(adata, network=network)
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    assert set(get.modules(adata)["module"]) == {"unassigned"} and get.module_preservation(adata).empty
    tl.coexpression(adata, anchors="0")
    with pytest.raises(ValueError, match="without `anchors`"):
        tl.modules(adata)


def opposed():
    """Genes 0-5 rise with a state and 6-11 fall with it; 12-16 share a faint state of their own."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 30))
    X[:, :12] += rng.normal(size=(600, 1)) * np.repeat([1, -1], 6)
    X[:, 12:17] += 0.40 * rng.normal(size=(600, 1))
    return tl.coexpression(anndata.AnnData(X), copy=True)


def test_genes_that_oppose_each_other_are_kept_apart_and_faint_modules_are_less_stable(tmp_path):
    adata = opposed()
    tl.modules(adata, min_size=4)
    table = get.modules(adata).set_index("gene")
    found = table.groupby("module").groups
    assert [sorted(map(int, found[name])) for name in ("M1", "M2")] == [list(range(6)), list(range(6, 12))]
    assert set(map(int, found["M3"])) <= set(range(12, 17))
    stability = table.groupby("module")["stability"].first()
    assert stability["M1"] > 0.95 and 0.1 < stability["M3"] < 0.85 and np.isnan(stability["unassigned"])
    strength = adata.varp["aldg_network"][:6, :6].toarray()
    np.testing.assert_allclose(table.loc[list("012345"), "connectivity"], strength.sum(axis=1), rtol=1e-5)
    assert get.module_preservation(adata)["mean_score"][0] == pytest.approx(strength.sum() / 30)
    assert np.corrcoef(adata.obs["aldg_M1"], adata.obs["aldg_M2"])[0, 1] < -0.7
    nx.write_graphml(get.graph(adata, network=True), tmp_path / "a.graphml")
    assert "nan" not in (tmp_path / "a.graphml").read_text()


def test_which_path_modules_take():
    adata = opposed()
    for settings, network in (({}, True), ({"min_score": 0.05}, False), ({"network": False}, False)):
        tl.modules(adata, **settings)
        assert adata.uns["aldg"]["modules"]["params"]["network"] == network == ("stability" in get.modules(adata))
    with pytest.raises(ValueError, match="choose among the scores"):
        tl.modules(adata, network=True, min_score=0.1)
    tl.coexpression(adata, fdr=None)
    with pytest.raises(KeyError, match="without a network"):
        tl.modules(adata, network=True)


@pytest.fixture
def named(adata):
    adata.var_names = ['q"&é', "a<b", "g2", "g3", "g4", "HLA-A/B", *adata.var_names[6:]]
    tl.coexpression(adata)
    tl.edge_significance(adata, n_perms=400)
    tl.modules(adata, min_size=3, min_score=0.01)
    return adata


def weights(table):
    return {frozenset((row.gene_a, row.gene_b)): row.score for row in table.itertuples()}


@pytest.mark.parametrize("filters", [{}, {"min_score": 0.05}, {"top_k": 1}, {"max_pval_adj": 0.05}])
def test_graphml_reads_back(named, tmp_path, filters):
    nx.write_graphml(get.graph(named, **filters), tmp_path / "a.graphml")
    opened, table = nx.read_graphml(tmp_path / "a.graphml"), get.edges(named, **filters)
    assert {frozenset((a, b)): weight for a, b, weight in opened.edges(data="weight")} == weights(table)
    assert {"HLA-A/B", "a<b"} <= set(opened)
    assert opened.edges[table["gene_a"][0], table["gene_b"][0]]["pval_adj"] == table["pval_adj"][0]
    assert opened.nodes["a<b"]["module"] == get.modules(named).set_index("gene").at["a<b", "module"]


def test_igraph_gets_names_and_weights(named):
    igraph = pytest.importorskip("igraph")
    net = igraph.Graph.from_networkx(get.graph(named))
    assert {frozenset(net.vs[edge.tuple]["name"]): edge["weight"] for edge in net.es} == weights(get.edges(named))


def test_decoupler_takes_the_targets():
    decoupler = pytest.importorskip("decoupler")
    adata = planted()
    net = get.targets(adata, sources=["LIN1", "SUB1"], min_score=0.03)
    assert list(net) == ["source", "target", "weight"] and set(net["source"]) == {"LIN1", "SUB1"}
    assert net.set_index(["source", "target"]).at[("LIN1", "LIN2"), "weight"] == get.matrix(adata).at["LIN1", "LIN2"]
    activity, _ = decoupler.mt.ulm(adata.to_df(), net, tmin=3)
    assert np.corrcoef(activity["LIN1"], adata.to_df()["LIN1"])[0, 1] > 0.7
    assert len(get.targets(adata, n_top=5)) == 10
