import anndata
import networkx as nx
import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.metrics import adjusted_rand_score

from sc_aldg import AldgWarning, datasets, get, tl


def planted(seed=0, groupby=None, **settings):
    adata = datasets.planted_modules(2000, n_cell_types=1, mean_count=10, rng=seed, **settings)
    tl.coexpression(adata, groupby, adjust_for="total_counts")
    return adata


@pytest.mark.parametrize(("seed", "n_genes"), [(10, 100), (11, 100), (12, 400)])
def test_planted_modules_are_recovered_and_noise_is_not(seed, n_genes):
    adata = planted(seed, n_genes=n_genes)
    tl.modules(adata)
    table = get.modules(adata)
    truth = adata.var["module"][table["gene"]].to_numpy()
    assert adjusted_rand_score(truth[truth != "none"], table["module"][truth != "none"]) >= 0.9
    assert set(table["module"][truth == "none"]) == {"unassigned"}
    assert table["module"][truth == "non_monotone"].nunique() == 1


def test_hubs_scores_preservation_and_files(tmp_path):
    adata = planted(groupby="condition")
    tl.modules(adata)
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
    values = (values - values[stimulated].mean(0)) / values[stimulated].std(0)
    component = PCA(1).fit(values[stimulated]).transform(values)[:, 0]
    np.testing.assert_allclose(adata.obs[f"aldg_stim_{name}"], component / component[stimulated].std(), atol=1e-3)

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
    assert sorted(adata.varm) == ["aldg", "aldg_checks", "aldg_detected", "aldg_seeds"]


def test_no_module_in_noise(tmp_path):
    adata = anndata.AnnData(np.random.default_rng(0).normal(size=(200, 60)))
    tl.coexpression(adata)
    with pytest.raises(KeyError, match=r"tl\.modules"):
        get.modules(adata)
    with pytest.warns(AldgWarning, match="No module"):
        tl.modules(adata)
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    assert set(get.modules(adata)["module"]) == {"unassigned"} and get.module_preservation(adata).empty
    tl.coexpression(adata, anchors="0")
    with pytest.raises(ValueError, match="without `anchors`"):
        tl.modules(adata)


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
