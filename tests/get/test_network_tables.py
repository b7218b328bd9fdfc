"""The stored network, and its tables and graphs."""

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import pytest

from sc_aldg import AldgWarning, datasets, get, pl, tl


@pytest.fixture
def planted():
    adata = datasets.planted_modules(500, n_genes=40, mean_count=8, depth_sd=0)
    adata.X = adata.X.toarray()
    adata.X[:, 1] = adata.X[:, 1].max() - adata.X[:, 1]
    adata.var["symbol"] = adata.var_names.str.lower()
    tl.coexpression(adata, "cell_type")
    return adata


def test_the_matrix_holds_the_strengths_and_nothing_else(planted):
    table, matrix, scores = get.network(planted, "A"), planted.varp["aldg_network_A"], planted.varp["aldg_A"]
    a, b = (planted.var_names.get_indexer(table[end]) for end in ("gene_a", "gene_b"))
    assert matrix.nnz == 2 * len(table) == 2 * planted.uns["aldg"]["groups"]["n_edges"][0]
    assert (matrix != matrix.T).nnz == 0 and matrix.dtype == np.float32
    np.testing.assert_array_equal(matrix.toarray()[a, b], table["strength"])
    np.testing.assert_array_equal(scores.toarray()[a, b], table["score"])
    assert get.network(planted)["strength"].is_monotonic_decreasing and table["pval_adj"].max() <= 0.05


def test_filters(planted):
    table = get.network(planted, "A")

    def check(kept, **filters):
        assert 0 < kept.sum() < len(table)
        pd.testing.assert_frame_equal(get.network(planted, "A", **filters), table[kept].reset_index(drop=True))

    check(table["shape"] == "falling", shape="falling")
    check(table["shape"] != "rising", shape=["falling", "non-monotone"])
    check(table.index <= 9, min_strength=table["strength"][9])
    check(table["score"] >= 0.1, min_score=0.1)
    check(table["pval_adj"] <= 1e-4, max_pval_adj=1e-4)
    check((table["gene_a"] == "LIN3") | (table["gene_b"] == "LIN3"), genes="LIN3")
    check(table.index < 4, n_top=4)
    assert set(get.network(planted, "A", top_k=1)["strength"]) == set(planted.varp["aldg_network_A"].max(axis=0).data)
    assert get.network(planted, genes=iter(["lin3"]), gene_symbols="symbol")["gene_a"].str.islower().all()
    with pytest.raises(ValueError, match="Closest matches: 'non-monotone'"):
        get.network(planted, shape="nonmonotone")
    with pytest.warns(AldgWarning, match="fdr=0.2"):
        get.network(planted, max_pval_adj=0.2)


def test_a_stricter_filter_equals_a_stricter_run(planted):
    stricter = tl.coexpression(planted, "cell_type", fdr=0.001, copy=True)
    pd.testing.assert_frame_equal(get.network(planted, max_pval_adj=0.001), get.network(stricter))
    tl.coexpression(planted, "cell_type", fdr=1)
    assert len(get.network(planted, "B")) == 40 * 39 / 2


def test_gene_subsets_and_files(planted, tmp_path):
    table = get.network(planted)
    kept = [name for name in planted.var_names if name != "LIN3"]
    expected = table[table["gene_a"].isin(kept) & table["gene_b"].isin(kept)].reset_index(drop=True)
    pd.testing.assert_frame_equal(get.network(planted[:, kept]), expected)
    planted.write_h5ad(tmp_path / "a.h5ad")
    planted.write_zarr(tmp_path / "a.zarr")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    for opened in (backed, anndata.read_zarr(tmp_path / "a.zarr"), anndata.experimental.read_lazy(tmp_path / "a.zarr")):
        pd.testing.assert_frame_equal(get.network(opened), table)
        tl.coexpression(opened, "cell_type")
        pd.testing.assert_frame_equal(get.network(opened), table)


def test_graph_and_signed_targets(planted, tmp_path):
    table = get.network(planted, "A")
    nx.write_graphml(get.graph(planted, "A", network=True), tmp_path / "a.graphml")
    graph = nx.read_graphml(tmp_path / "a.graphml")
    assert graph.number_of_edges() == len(table)
    for row in table.itertuples():
        edge = graph.edges[row.gene_a, row.gene_b]
        assert (edge["weight"], edge["shape"], edge["score"]) == (row.strength, row.shape, row.score)
    weights = get.targets(planted, "A", network=True).set_index(["source", "target"])["weight"]
    assert weights["LIN1", "LIN2"] == -planted.varp["aldg_network_A"][0, 1] < 0 < weights["LIN1", "LIN3"]
    assert len(weights) == 2 * (table["shape"] != "non-monotone").sum()
    with pytest.raises(ValueError, match="network=True"):
        get.graph(planted, "A", shape="rising")


def test_a_group_with_no_edge_is_explained():
    adata = anndata.AnnData(np.random.default_rng(0).normal(size=(80, 12)))
    tl.coexpression(adata)
    with pytest.warns(AldgWarning, match=r"No pair of genes stands out from noise in 'all \(80 cells\)'"):
        table = get.network(adata)
    assert table.empty and list(table)[:5] == ["group", "gene_a", "gene_b", "strength", "shape"]
    with pytest.warns(AldgWarning, match="No pair"):
        assert get.targets(adata, network=True).empty


@pytest.mark.parametrize("settings", [{"fdr": None}, {"method": "pearson"}])
def test_a_result_without_a_network_says_what_to_rerun(planted, settings):
    tl.coexpression(planted, "cell_type", key_added="aldg", **settings)
    assert sorted(planted.varp) == ["aldg_A", "aldg_B"]
    with pytest.raises(KeyError, match=r"without a network.*tl\.coexpression"):
        get.network(planted)


@pytest.mark.parametrize("settings", [{}, {"adjust_for": "donor", "anchors": ["LIN1", "FOLD2"]}, {"min_expression": 0}])
@pytest.mark.filterwarnings("ignore:`min_expression` is ignored by the network")
def test_scoring_only_the_edges_gives_the_same_network(planted, monkeypatch, settings):
    monkeypatch.setattr("sc_aldg._aldg.scores._LISTED_SIDE", 7)
    full = tl.coexpression(planted, "cell_type", copy=True, **settings)
    tl.coexpression(planted, "cell_type", score="network", **settings)
    pd.testing.assert_frame_equal(get.network(planted), get.network(full), check_exact=True)
    matrix, table = get.matrix(planted, "A"), get.network(planted, "A")
    assert matrix.isna().any(axis=None) and all(matrix.at[e.gene_a, e.gene_b] == e.score for e in table.itertuples())
    assert np.isnan(matrix.at["LIN1", "NOISE1"]) and matrix.at["LIN1", "LIN1"] == 0
    assert len(get.edges(planted, "A")) == (table["score"] > 0).sum()


def test_later_steps_work_on_edges_alone_or_say_why_not(planted):
    full = planted.copy()
    tl.coexpression(planted, "cell_type", score="network")
    for adata in (full, planted):
        tl.modules(adata)
    assert get.modules(planted).equals(get.modules(full))
    for value in ("score", "strength"):
        found, expected = (pl.difference(each, "A", "B", value=value, show=False).images[0] for each in (planted, full))
        np.testing.assert_allclose(found.get_array().filled(9), expected.get_array().filled(9), atol=1e-6)
    for call in (tl.edge_significance, lambda adata: tl.modules(adata, min_score=0.1)):
        with pytest.raises(ValueError, match='score="all"'):
            call(planted)
    with pytest.raises(ValueError, match="needs a network"):
        tl.coexpression(planted, score="network", fdr=None)


def test_the_size_refusal_knows_the_mode(planted, monkeypatch):
    wide = anndata.AnnData(np.random.default_rng(0).normal(size=(30, 6000)))
    monkeypatch.setattr("sc_aldg._run.limits.MOST_BYTES", 5e8)
    with pytest.raises(ValueError, match='Pass `score="network"`'):
        tl.coexpression(wide)
    tl.coexpression(wide, score="network")
    assert wide.varp["aldg"].nnz == 0
