"""Input that users really bring."""

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from generated import matrix_keys
from scipy import sparse
from zarr_files import write_zarr

from sc_aldg import AldgWarning, datasets, get, stats, tl
from sc_aldg._anndata.read import batches as reading
from sc_aldg._anndata.read import blocks


def scores(adata, **settings):
    result = tl.coexpression(adata, "kind", copy=True, **settings)
    return np.array([result.varp[f"aldg_{group}"].toarray() for group in "AB"])


def untidy(X):
    """CSR with falling indices, stored zeros, and each value split over two entries."""
    n, p = X.shape
    halves = np.tile(X[:, ::-1] / 2, 2).ravel()
    return sparse.csr_matrix((halves, np.tile(np.arange(p)[::-1], 2 * n), np.arange(n + 1) * 2 * p), shape=X.shape)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 100)
    monkeypatch.setattr(reading, "READ_ENTRIES", 100)


FORMS = {
    "float64": lambda X: X.astype(float),
    "fortran": np.asfortranarray,
    "csr_matrix": sparse.csr_matrix,
    "csc_matrix": sparse.csc_matrix,
    "csr_array": sparse.csr_array,
    "csc_array": sparse.csc_array,
    "untidy": untidy,
    "dask": lambda X: da.from_array(X, (40, 4)),
    "dask_sparse": lambda X: da.from_array(X, (40, -1)).map_blocks(sparse.csr_matrix),
}


@pytest.mark.parametrize("form", FORMS)
def test_matrix_forms_score_alike(adata, form, request):
    expected = scores(adata)
    adata.X = FORMS[form](adata.X)
    np.testing.assert_array_equal(scores(adata), expected)
    request.getfixturevalue("small_blocks")
    np.testing.assert_array_equal(scores(adata), expected)


@pytest.mark.filterwarnings("ignore:`min_expression` is ignored by the network")
def test_the_matrix_is_not_modified(adata):
    adata.X = untidy(adata.X)
    before = adata.X.data.copy(), adata.X.indices.copy()
    tl.coexpression(adata, min_expression=0.5)
    np.testing.assert_array_equal(adata.X.data, before[0])
    np.testing.assert_array_equal(adata.X.indices, before[1])


@pytest.mark.parametrize("dtype", [np.int32, np.uint8, np.float32])
def test_counts_warn_once_and_score_alike(adata, dtype):
    counts = np.minimum(adata.X * 3, 200).round()
    adata.X = sparse.csr_matrix(counts.astype(dtype))
    with pytest.warns(AldgWarning, match="normalize_total") as caught:
        found = scores(adata)
    assert [warning.filename for warning in caught if warning.category is AldgWarning] == [__file__]
    expected = stats.pairwise(counts[adata.obs["kind"] == "A"], names=adata.var_names)
    np.testing.assert_array_equal(found[0], expected.astype(np.float32))


@pytest.mark.filterwarnings("ignore::anndata.ImplicitModificationWarning")
def test_a_view_gets_the_results_and_its_parent_none(adata):
    view = adata[10:, 1:]
    expected = scores(view.copy())
    tl.coexpression(view, "kind")
    np.testing.assert_array_equal(view.varp["aldg_A"].toarray(), expected[0])
    assert not adata.varp and not adata.uns


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("source", ["backed", "backed_raw", "zarr", "lazy"])
def test_data_on_disk(adata, tmp_path, form, source, small_blocks):
    settings = {"genes": ["g7", "g0", "g1", "g4"]}
    expected = scores(adata, **settings)
    adata.X = form(adata.X)
    if source.startswith("backed"):
        adata.raw = adata.copy()
        adata.write_h5ad(tmp_path / "a.h5ad")
        opened = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    else:
        import zarr

        write_zarr(adata, tmp_path / "a.zarr")
        X = zarr.open(tmp_path / "a.zarr", mode="r")["X"]
        if source == "lazy":
            X = anndata.experimental.read_elem_lazy(X)
        elif form is not np.asarray:
            X = anndata.io.sparse_dataset(X)
        opened = anndata.AnnData(X, obs=adata.obs, var=adata.var)
    tl.coexpression(opened, "kind", use_raw=source == "backed_raw", **settings)
    np.testing.assert_array_equal([opened.varp[f"aldg_{group}"].toarray() for group in "AB"], expected)


def test_a_wholly_lazy_anndata(adata, tmp_path):
    def analyse(each):
        settings = {"adjust_for": ["batch", "total_counts"], "gene_symbols": "symbol"}
        tl.coexpression(each, "kind", key_added="plain")
        tl.coexpression(each, "kind", **settings)
        tl.edge_significance(each, n_perms=19)
        tl.differential_coexpression(each, "kind", case="A", reference="B", n_perms=19, sparsity=0.6, **settings)
        return get.edges(each), get.edges(each, key="plain"), get.differential_edges(each)

    adata.obs["total_counts"] = adata.obs["depth"]
    adata.var["symbol"], adata.var["highly_variable"] = list("abcdefghi"), np.arange(9) != 2
    adata.X = sparse.csr_matrix(adata.X)
    write_zarr(adata, tmp_path / "a.zarr")
    lazy = anndata.experimental.read_lazy(tmp_path / "a.zarr")
    for found, expected in zip(analyse(lazy), analyse(adata), strict=True):
        pd.testing.assert_frame_equal(found, expected)
    write_zarr(adata, tmp_path / "b.zarr")
    stored = anndata.experimental.read_lazy(tmp_path / "b.zarr")
    pd.testing.assert_frame_equal(get.edges(stored), get.edges(adata))
    tl.edge_significance(stored, n_perms=19)
    pd.testing.assert_frame_equal(analyse(stored)[0], get.edges(adata))
    with pytest.raises(ValueError, match="to_memory"):
        tl.cell_networks(lazy)
    lazy.obs = lazy.obs.to_memory()
    tl.cell_networks(lazy)
    assert (lazy.layers["csn_degree"] != tl.cell_networks(adata, copy=True).layers["csn_degree"]).nnz == 0


def test_a_rerun_that_would_remove_cell_scores_from_a_lazy_obs_is_refused(tmp_path):
    adata = datasets.tissue_section(200, spill_over=0)
    tl.coexpression(adata, "cell_type", score=0)
    tl.modules(adata)
    write_zarr(adata, tmp_path / "cells.zarr")
    lazy = anndata.experimental.read_lazy(tmp_path / "cells.zarr")
    with pytest.raises(ValueError, match="which is lazy"):
        tl.coexpression(lazy, "cell_type", score=0)
    assert "modules" in lazy.uns["aldg"]


def test_a_backed_view_needs_a_copy(adata, tmp_path):
    adata.write_h5ad(tmp_path / "a.h5ad")
    view = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")[10:]
    with pytest.raises(ValueError, match="copy=True"):
        tl.coexpression(view, "kind")
    np.testing.assert_array_equal(scores(view), scores(adata[10:]))


LABELS = [
    ["NK/T", "NK_T", "nk_t"],
    ["CD4+ T", "Célula β", "a\\b"],
    ["", ".", "_index"],
    [10, 2, 1],
    [True, False, False],
    [1.0, 2.0, 3.0],
    ["x" * 300, "x" * 301, "y"],
]


@pytest.mark.parametrize("categorical", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("labels", LABELS)
def test_labels_work_and_the_files_read_back(adata, tmp_path, labels, categorical):
    adata.obs["label"] = labels * 50
    if categorical and not isinstance(labels[0], bool):
        unused = "unused" if isinstance(labels[0], str) else 99
        adata.obs["label"] = adata.obs["label"].astype("category").cat.add_categories([unused])
    tl.coexpression(adata, "label")
    assert set(adata.uns["aldg"]["groups"]["name"]) == set(map(str, labels))
    adata.write_h5ad(tmp_path / "a.h5ad")
    write_zarr(adata, tmp_path / "a.zarr")
    files = anndata.read_h5ad(tmp_path / "a.h5ad"), anndata.read_zarr(tmp_path / "a.zarr")
    for label in labels:
        alone = tl.coexpression(adata[np.array(labels * 50) == label], key_added="alone", copy=True)
        for opened in files:
            pd.testing.assert_frame_equal(get.matrix(opened, label), get.matrix(alone, key="alone"))


def test_safe_labels_stand_unchanged(adata):
    adata.obs["label"] = ["NK/T", "NK_T", "CD4+ T é"] * 50
    tl.coexpression(adata, "label")
    keys = adata.uns["aldg"]["groups"].set_index("name")["varp_key"].to_dict()
    assert keys == {"NK_T": "aldg_NK_T", "NK/T": "aldg_NK_T_2", "CD4+ T é": "aldg_CD4+ T é"}


def test_pandas_string_columns(adata):
    expected = scores(adata)
    adata.obs["kind"] = adata.obs["kind"].astype("string")
    np.testing.assert_array_equal(scores(adata), expected)


def test_missing_labels_are_left_out(adata):
    adata.obs.iloc[:9, 0] = np.nan
    with pytest.warns(AldgWarning, match="9 cells have no 'kind'"):
        tl.coexpression(adata, "kind")
    assert set(adata.varp) == matrix_keys("aldg", "_A", "_B")
    np.testing.assert_array_equal(adata.varp["aldg_A"].toarray(), scores(adata[9:])[0])


def test_small_groups_are_skipped(adata):
    with pytest.warns(AldgWarning, match=r"A \(50\)"):
        tl.coexpression(adata, "kind", min_cells=60)
    assert set(adata.varp) == matrix_keys("aldg", "_B")
    assert adata.uns["aldg"]["groups"]["skipped"].tolist() == [True, False]
    with pytest.raises(KeyError, match="skipped"):
        get.matrix(adata, "A")
    with pytest.raises(ValueError, match="Lower `min_cells`"):
        tl.coexpression(adata, "kind", min_cells=101)


@pytest.mark.parametrize("method", ["aldg", "avgcsn", "pearson", "dcor"])
def test_constant_genes_are_not_scored(adata, method):
    adata.X[adata.obs["kind"] == "A", 2] = 0
    tl.coexpression(adata, "kind", method=method)
    scored = adata.varm[method]
    assert list(scored.index[~scored["A"]]) == ["g2", "g8"]
    assert list(scored.index[~scored["B"]]) == ["g8"]
    assert np.isfinite(adata.varp[f"{method}_A"].data).all()


def test_a_group_with_no_varying_gene_has_no_edges(adata):
    adata.X[adata.obs["kind"] == "A"] = 0
    with pytest.warns(AldgWarning, match="left to score in 'A'"):
        tl.coexpression(adata, "kind")
    tl.edge_significance(adata, n_perms=19)
    assert get.matrix(adata, "A").empty and get.edges(adata, "A").empty


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_non_finite_values_are_refused_only_in_chosen_genes(adata, value):
    adata.X[4, [2, 5]] = value
    with pytest.raises(ValueError, match="'g2', 'g5'"):
        tl.coexpression(adata)
    assert scores(adata, genes=["g0", "g1"]).any()


@pytest.mark.parametrize("settings", [{"min_expression": 0}, {"method": "avgcsn", "window": "quantile"}])
@pytest.mark.filterwarnings("ignore:`min_expression` is ignored by the network")
def test_scaled_data_is_refused_where_zeros_matter(adata, settings):
    adata.X = adata.X - adata.X.mean(axis=0)
    with pytest.raises(ValueError, match="`layer=` or `use_raw=`"):
        tl.coexpression(adata, **settings)


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ({"genes": ["G1", "g2"]}, KeyError, "Closest matches: 'g1'"),
        ({"anchors": "g11"}, KeyError, "Closest matches: 'g1'"),
        ({"groupby": "Kind"}, KeyError, "Closest matches: 'kind'"),
        ({"groupby": "kind", "groups": ["a"]}, KeyError, "Closest matches: 'A'"),
        ({"layer": "lognrom"}, KeyError, "Closest matches: 'lognorm'"),
        ({"adjust_for": "Depth"}, KeyError, "Closest matches: 'depth'"),
        ({"mask_var": "hv"}, KeyError, "`var` column"),
        ({"gene_symbols": "symbol"}, KeyError, "`var` column"),
        ({"method": "ALDG"}, ValueError, "Closest matches: 'aldg'"),
        ({"groupby": "depth"}, ValueError, "continuous"),
        ({"groupby": "n_genes"}, ValueError, "continuous"),
        ({"groupby": ["kind", 3]}, TypeError, "string"),
        ({"groups": ["A"]}, ValueError, "`groupby` too"),
        ({"genes": "g1"}, ValueError, "2 genes"),
        ({"genes": []}, ValueError, "empty"),
        ({"genes": ["g1", "g2"], "mask_var": np.ones(9, bool)}, ValueError, "not both"),
        ({"mask_var": [1, 2]}, ValueError, "True or False"),
        ({"use_raw": True}, ValueError, "not set"),
        ({"use_raw": True, "layer": "lognorm"}, ValueError, "not both"),
        ({"max_cells": 5}, ValueError, "at least 20"),
        ({"key_added": "a/b"}, ValueError, "no slash"),
        ({"key_added": "notes"}, ValueError, "would be lost"),
        ({"client": "localhost"}, TypeError, "Client"),
    ],
)
def test_refusals_name_the_cause_and_write_nothing(adata, settings, error, words):
    adata.layers["lognorm"], adata.obs["n_genes"], adata.uns["notes"] = adata.X.copy(), np.arange(150), "mine"
    with pytest.raises(error, match=words):
        tl.coexpression(adata, **settings)
    assert not adata.varp and not adata.varm and dict(adata.uns) == {"notes": "mine"}


def test_gene_choice(adata):
    def chosen(**settings):
        return list(get.matrix(tl.coexpression(adata, copy=True, **settings)).columns)

    adata.var["highly_variable"], adata.var["mine"] = np.arange(9) < 3, np.arange(9) > 5
    adata.var["symbol"] = list("abcdefghi")
    assert chosen() == ["g0", "g1", "g2"]
    assert chosen(mask_var="mine") == chosen(mask_var=np.arange(9) > 5) == ["g6", "g7"]
    assert chosen(anchors="g5") == ["g0", "g1", "g2", "g5"]
    assert chosen(genes=["e", "b"], gene_symbols="symbol") == ["b", "e"]


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_only_chosen_genes_need_unique_names(adata):
    expected = scores(adata, genes=["g0", "g1"])
    adata.var_names = [*adata.var_names[:7], "twin", "twin"]
    np.testing.assert_array_equal(scores(adata, genes=["g0", "g1"]), expected)
    for settings in ({}, {"genes": ["g0", "twin"]}):
        with pytest.raises(ValueError, match="var_names_make_unique"):
            tl.coexpression(adata, **settings)


def test_raw_and_layers(adata):
    expected = scores(adata[:, [4, 0, 1]])
    adata.raw = adata[:, ::-1].copy()
    adata = adata[:, [4, 0, 1]].copy()
    adata.layers["kept"], adata.X = adata.X.copy(), np.ones(adata.shape)
    np.testing.assert_array_equal(scores(adata, use_raw=True), expected)
    np.testing.assert_array_equal(scores(adata, layer="kept"), expected)
    with pytest.warns(AldgWarning, match="No pair of genes is left"):
        assert not scores(adata).any()
    with pytest.raises(KeyError, match="to_adata"):
        tl.coexpression(adata, genes=["g0", "g2"], use_raw=True)


def test_a_whole_transcriptome_is_refused_with_an_estimate():
    adata = anndata.AnnData(sparse.random(100, 35_000, 0.02, "csr", np.float32, 0))
    with pytest.raises(ValueError, match=r"estimated .* GB .*highly_variable_genes.*allow_large=True"):
        tl.coexpression(adata)


def test_the_limit_can_be_lifted(adata, monkeypatch):
    expected = scores(adata)
    monkeypatch.setattr("sc_aldg._run.limits.MOST_SECONDS", 0)
    with pytest.raises(ValueError, match="allow_large"):
        scores(adata)
    np.testing.assert_array_equal(scores(adata, allow_large=True), expected)
