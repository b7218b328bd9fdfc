from itertools import combinations

import anndata
import numpy as np
import plain
import pytest
import scanpy as sc
from scipy.sparse.csgraph import dijkstra

from sc_aldg import AldgWarning, datasets, get, stats, tl

SETTINGS = [
    {},
    {"threshold": "inflection_point"},
    {"min_expression": 0},
    {"adjust_for": ["batch", "depth"]},
    {"method": "avgcsn", "adjust_for": "batch"},
    {"method": "avgcsn", "window": "quantile"},
    {"method": "avgcsn", "window": "adaptive"},
]


def test_degrees_of_dai(public, reference, kernel):
    chu, expected = public("chu_markers"), reference("csn_degree").set_index("cell")
    tl.cell_networks(chu, "cell_type", groups="DEC", method="avgcsn", window="quantile")
    np.testing.assert_array_equal(chu[expected.index, expected.columns].layers["csn_degree"].toarray(), expected)


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.filterwarnings("ignore:`min_expression` is ignored by the network")
def test_layers_agree_with_each_other_and_with_the_scores(adata, kernel, small_tiles, settings):
    genes = list(adata.var_names)
    tl.coexpression(adata, "kind", key_added="scores", **settings)
    tl.cell_networks(adata, "kind", anchors=genes, pairs=[("g5", "g0"), ("g1", "g8")], **settings)
    edges = np.array([adata.layers[f"csn_{gene}"].toarray() for gene in genes])  # anchors x cells x genes
    assert set(np.unique(edges)) == {0, 1}
    np.testing.assert_array_equal(edges.sum(axis=0), adata.layers["csn_degree"].toarray())
    np.testing.assert_array_equal(adata.obsm["csn_edges"], np.c_[edges[5, :, 0], edges[1, :, 8]])
    assert list(adata.obsm["csn_edges"]) == ["g5|g0", "g1|g8"]
    for group in "AB":
        np.testing.assert_array_equal(
            edges[:, adata.obs["kind"] == group].mean(axis=1), adata.varp[f"scores_{group}"].toarray()
        )
    for cell in (0, 77, 149):
        expected = {(genes[i], genes[j]) for i, j in combinations(range(9), 2) if edges[i, cell, j]}
        assert set(get.cell_network(adata, f"c{cell}").itertuples(index=False, name=None)) == expected


def test_indicators_are_those_of_the_definition(adata, kernel):
    tl.cell_networks(adata, anchors="g0", degree=False, adjust_for="kind")
    assert "csn_degree" not in adata.layers
    X = adata.X.astype(float)
    for j in range(1, 9):
        expected = plain.aldg(X[:, 0], X[:, j], strata=adata.obs["kind"].to_numpy(), names=["g0", f"g{j}"])[1]
        np.testing.assert_array_equal(adata.layers["csn_g0"].toarray()[:, j], expected)


def test_indicators_concentrate_in_the_dependent_subpopulation():
    rng = np.random.default_rng(0)
    X, inside = rng.normal(size=(2000, 2)), np.arange(2000) < 400
    X[inside, 1] = X[inside, 0] + 0.1 * rng.normal(size=400)
    adata = anndata.AnnData(X)
    tl.cell_networks(adata, pairs=[("0", "1")], bandwidth=0.5)
    edge = adata.obsm["csn_edges"]["0|1"].to_numpy()
    assert edge[inside].mean() > 5 * edge[~inside].mean() and edge[inside].mean() > 0.5


def test_cells_and_genes_left_out_are_marked(adata):
    tl.cell_networks(adata, "kind", groups="B", max_cells=80, genes=["g0", "g1", "g5", "g8"])
    used = adata.obs["csn_scored"].to_numpy()
    assert used.sum() == 80 and set(adata.obs["kind"][used]) == {"B"}
    assert adata.layers["csn_degree"][~used].nnz == 0 < adata.layers["csn_degree"].nnz
    assert list(np.flatnonzero(adata.varm["csn"]["B"])) == [0, 1, 5]
    with pytest.raises(ValueError, match="left out"):
        get.cell_network(adata, 0)
    with pytest.raises(KeyError, match="Closest matches: 'c1'"):
        get.cell_network(adata, "C1")


def test_files_with_awkward_gene_names_and_a_rerun(adata, tmp_path):
    adata.var_names = ["HLA-A/B", "degree", *adata.var_names[2:]]
    tl.cell_networks(adata, anchors=["HLA-A/B", "degree"], pairs=("HLA-A/B", "g5"))
    layers = dict(adata.uns["csn"]["anchor_layers"].to_numpy())
    assert layers == {"HLA-A/B": "csn_HLA-A_B", "degree": "csn_degree_2"}
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata.write_zarr(tmp_path / "a.zarr")
    for opened in (anndata.read_h5ad(tmp_path / "a.h5ad"), anndata.read_zarr(tmp_path / "a.zarr")):
        for name in ("csn_degree", *layers.values()):
            assert (opened.layers[name] != adata.layers[name]).nnz == 0 < opened.layers[name].nnz
        np.testing.assert_array_equal(opened.obsm["csn_edges"], adata.obsm["csn_edges"])
        assert get.cell_network(opened, 3).equals(get.cell_network(adata, 3))
        tl.cell_networks(opened)
        assert set(opened.layers) - {None} == {"csn_degree"} and "csn_edges" not in opened.obsm


@pytest.mark.parametrize("settings", [{}, {"method": "avgcsn", "window": "adaptive", "alpha": 0.05}])
def test_local_form_scores_each_cell_among_its_neighbours(adata, kernel, settings):
    adata.obsm["line"] = np.random.default_rng(0).random((150, 1))
    tl.cell_networks(adata, "kind", anchors="g0", n_neighbors=45, use_rep="line", **settings)
    X, total = adata.X.astype(float), 0
    for cell in range(0, 150, 7):
        peers = np.flatnonzero(adata.obs["kind"] == adata.obs["kind"].iloc[cell])
        near = np.sort(peers[np.argsort(np.abs(adata.obsm["line"][peers, 0] - adata.obsm["line"][cell, 0]))[:45]])
        for j in range(1, 9):
            x, y = X[near, 0], X[near, j]
            edges = plain.csn(x, y, "adaptive", 0.05)[1] if settings else plain.aldg(x, y, names=["g0", f"g{j}"])[1]
            assert adata.layers["csn_g0"][cell, j] == edges[near == cell][0]
            total += edges[near == cell][0]
        assert 2 * len(get.cell_network(adata, cell)) == adata.layers["csn_degree"][cell].sum()
    assert total > 0


def test_local_form_follows_the_neighbour_graph():
    adata = datasets.planted_modules(120, n_genes=32, n_cell_types=1)
    with pytest.raises(KeyError, match=r"sc\.pp\.neighbors"):
        tl.cell_networks(adata, n_neighbors=40)
    sc.pp.neighbors(adata, use_rep="X", method="gauss", transformer="sklearn")
    tl.cell_networks(adata, n_neighbors=40, method="avgcsn", adjust_for="total_counts")
    nearest = np.argsort(dijkstra(adata.obsp["distances"], directed=False, indices=5))[:40]
    assert set(adata.obsp["csn_neighbors"][5].indices) == set(nearest)
    graph = adata.obsp["distances"].tolil()
    graph[0], graph[:, 0] = 0, 0
    adata.obsp["distances"] = graph.tocsr()
    with pytest.warns(AldgWarning, match="1 cells reach fewer"):
        tl.cell_networks(adata, n_neighbors=40, method="avgcsn", adjust_for="total_counts")
    assert np.flatnonzero(~adata.obs["csn_scored"]).tolist() == [0]


def test_changed_values_are_noticed(adata):
    tl.cell_networks(adata)
    cell = int(adata.layers["csn_degree"].sum(axis=1).argmax())
    adata.X = np.random.default_rng(0).permuted(adata.X, axis=0)
    with pytest.raises(ValueError, match="have changed"):
        get.cell_network(adata, cell)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"method": "pearson"}, "edge rule"),
        ({"window": "quantile"}, 'method="avgcsn"'),
        ({"degree": False}, "nothing to compute"),
        ({"pairs": [("g0", "g0")]}, "two different genes"),
        ({"pairs": ["g0", "g1", "g2"]}, "two different genes"),
        ({"n_neighbors": 5}, "at least 20"),
    ],
)
def test_refusals(adata, settings, words):
    with pytest.raises(ValueError, match=words):
        tl.cell_networks(adata, **settings)


def test_avgcsn_scores_are_mean_indicators(adata):
    tl.coexpression(adata, method="avgcsn", window="quantile")
    expected = stats.csn(adata.X[:, 0], adata.X[:, 3], window="quantile").edges.mean()
    assert adata.varp["avgcsn"][0, 3] == np.float32(expected) > 0


@pytest.mark.parametrize("settings", [{}, {"adjust_for": "batch"}, {"method": "avgcsn"}, {"min_expression": 0.5}])
def test_expressed_only_takes_away_the_edges_of_cells_with_a_zero(adata, kernel, settings):
    anchors = list(adata.var_names)
    every = tl.cell_networks(adata, anchors=anchors, copy=True, **settings)
    tl.cell_networks(adata, anchors=anchors, expressed=True, **settings)
    on = adata.X > 0
    expected = np.array([every.layers[f"csn_{name}"].toarray() * on * on[:, [j]] for j, name in enumerate(anchors)])
    np.testing.assert_array_equal([adata.layers[f"csn_{name}"].toarray() for name in anchors], expected)
    np.testing.assert_array_equal(adata.layers["csn_degree"].toarray(), expected.sum(axis=0))
    assert expected.sum() > 0 and (expected.sum() < every.layers["csn_degree"].sum()) != ("min_expression" in settings)
    cell = int(expected.sum(axis=(0, 2)).argmax())
    assert 2 * len(get.cell_network(adata, cell)) == expected[:, cell].sum()
    adata.X -= 1
    with pytest.raises(ValueError, match="needs true zeros"):
        tl.cell_networks(adata, expressed=True)


@pytest.mark.parametrize("groupby", ["kind", None])
def test_network_keeps_only_the_supported_edges(adata, groupby):
    tl.coexpression(adata, "kind", genes=adata.var_names[:8], fdr=0.001)
    anchors = list(adata.var_names[:8])
    every = tl.cell_networks(adata, groupby, anchors=anchors, copy=True)
    tl.cell_networks(adata, groupby, anchors=anchors, network="aldg")
    supported = {name: adata.varp[f"aldg_network_{name}"].toarray() > 0 for name in "AB"}
    allowed = np.array([supported[kind] if groupby else supported["A"] | supported["B"] for kind in adata.obs["kind"]])
    expected = np.array([every.layers[f"csn_{name}"].toarray() * allowed[:, j] for j, name in enumerate(anchors)])
    np.testing.assert_array_equal([adata.layers[f"csn_{name}"].toarray() for name in anchors], expected)
    np.testing.assert_array_equal(adata.layers["csn_degree"].toarray()[:, :8], expected.sum(axis=2).T)
    assert 0 < expected.sum() < every.layers["csn_degree"].sum()
    cell = int(expected.sum(axis=(0, 2)).argmax())
    assert 2 * len(get.cell_network(adata, cell)) == expected[:, cell].sum()
