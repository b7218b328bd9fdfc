"""Covariates that fail to adjust, extreme values, and the memory of readers."""

import tracemalloc

import anndata
import numpy as np
import pandas as pd
import plain
import pytest
from generated import awkward_genes, independent_counts, log_normalised

from sc_aldg import AldgWarning, datasets, get, stats, tl
from sc_aldg._aldg.methods.registry import METHODS, make_method
from sc_aldg._anndata.store import tables
from sc_aldg._counts.expression import Expression
from sc_aldg._counts.values import to_columns
from sc_aldg._run import tiling
from sc_aldg._run.method import sort_genes
from sc_aldg._run.tiling import Pairs


@pytest.mark.parametrize("n_donors", [14, 40])
@pytest.mark.slow
def test_small_donors_do_not_undo_the_adjustment_for_depth(n_donors):
    adata = datasets.planted_modules(1000, n_genes=40, n_cell_types=1, n_donors=n_donors, paired=False)
    with pytest.warns(AldgWarning, match=r"too few cells in each stratum.*get\.network"):
        tl.coexpression(adata, adjust_for=["total_counts", "donor"], fdr=None)
    tl.edge_significance(adata, n_perms=639)
    table, module = get.edges(adata, max_pval_adj=0.05), adata.var["module"]
    a, b = (module[table[end]].to_numpy() for end in ("gene_a", "gene_b"))
    assert len(table) > 30 and ((a != b) | (a == "none")).mean() <= 0.1


@pytest.mark.parametrize("settings", [{}, {"min_expression": 0}, {"method": "pearson"}])
def test_shuffles_stay_inside_finer_runs(kernel, settings):
    """Genes that are constant inside the runs are what they were after any shuffle."""
    runs = np.random.default_rng(0).permutation(120) // 4
    X = np.abs(awkward_genes(30)[runs, :4])
    method = make_method(settings.get("method", "aldg"), **{k: v for k, v in settings.items() if k != "method"})
    for finer, alike in ((runs, True), (None, False)):
        genes = sort_genes(Expression(to_columns(X), strata=runs // 10, finer_strata=finer), method)
        pairs = Pairs.among(genes, np.ones(4, bool))
        tile = pairs.tile(genes, tiling.choose_algorithm(pairs.load(genes), method)[0])[0]
        scores = method.scores(tile, np.full(6, 0.5), np.arange(4))
        assert np.allclose(scores[1:], scores[0]) == alike


def test_integer_codes_give_the_result_of_categories(adata):
    adata.obs["codes"] = np.arange(150) % 5 * 10
    as_numbers = get.matrix(tl.coexpression(adata, adjust_for="codes", copy=True))
    adata.obs["codes"] = adata.obs["codes"].astype("category")
    tl.coexpression(adata, adjust_for="codes")
    assert get.matrix(adata).equals(as_numbers) and adata.uns["aldg"]["groups"]["n_strata"][0] == 5


@pytest.mark.parametrize("tool", [tl.coexpression, tl.cell_networks])
@pytest.mark.parametrize("logged", [False, True])
def test_totals_computed_after_normalising_are_named(tool, logged):
    adata = log_normalised(independent_counts(400))
    adata.obs["total_counts"] = (adata.X if logged else np.expm1(adata.X)).toarray().sum(axis=1)
    with pytest.warns(AldgWarning, match=r"computed after normalising.*before `sc\.pp\.normalize_total`") as caught:
        tool(adata, genes=adata.var_names[:30], adjust_for="total_counts")
    assert len(caught) == 1


def test_an_adjustment_that_leaves_depth_is_noticed():
    adata = datasets.planted_modules(600, mean_count=1, n_cell_types=1, depth_sd=0.6)
    with pytest.warns(AldgWarning, match='adjust_for="total_counts"` as well'):
        tl.coexpression(adata, adjust_for="condition", fdr=None)


@pytest.mark.parametrize("scale", [1e-300, 1e-200, 1e200, 1e300])
@pytest.mark.parametrize("method", METHODS)
def test_scores_do_not_depend_on_scale(method, scale):
    X = awkward_genes(60)[:, [0, 2, 6, 7]]
    np.testing.assert_allclose(stats.pairwise(X * [scale, scale, 1, 1], method), stats.pairwise(X, method), atol=1e-9)


@pytest.mark.parametrize("scale", [1e-250, 1e250])
def test_nor_does_anything_else(scale):
    X = np.random.default_rng(0).normal(size=(300, 8)) + np.outer(np.linspace(-2, 2, 300), np.arange(8) < 5)
    results = []
    for values in (X, X * scale):
        adata = anndata.AnnData(values)
        tl.coexpression(adata)
        tl.modules(adata)
        results.append((get.network(adata), adata.obs, adata.varm["aldg_detected"], stats.network(values)))
    for found, expected in zip(*results, strict=True):
        pd.testing.assert_frame_equal(found, expected, atol=1e-5)
    x, y = X[:, :2].T
    scaled = stats.aldg(x * scale, y * scale, threshold=0.05 / scale)
    np.testing.assert_allclose(scaled.gaps * scale, plain.aldg(x, y)[0], atol=1e-10)
    assert scaled.statistic == stats.aldg(x, y, threshold=0.05).statistic > 0


def test_a_far_outlier_is_named():
    X = np.random.default_rng(0).normal(size=(300, 5))
    X[:, 4] = np.arange(300) == 3  # rare, which is another matter
    X[7, 2] = 500
    with pytest.warns(AldgWarning, match="far outliers widen the windows of '2', so"):
        tl.coexpression(anndata.AnnData(X))
    tl.coexpression(anndata.AnnData(X), method="spearman")


@pytest.mark.parametrize(
    "filters", [{}, {"n_top": 7}, {"top_k": 2}, {"top_k": 1, "n_top": 3}, {"genes": "g1", "n_top": 3}]
)
def test_reading_a_few_rows_at_a_time_changes_nothing(adata, monkeypatch, filters):
    tl.coexpression(adata, "kind")
    expected = get.edges(adata, **filters)
    monkeypatch.setattr(tables, "_ENTRIES_PER_BLOCK", 3)
    pd.testing.assert_frame_equal(get.edges(adata, **filters), expected)


def test_a_few_edges_take_less_memory_than_the_matrix():
    adata = anndata.AnnData(np.random.default_rng(0).normal(size=(30, 2000)))
    tl.coexpression(adata, method="pearson")
    tracemalloc.start()
    get.edges(adata, key="pearson", n_top=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < adata.varp["pearson"].data.nbytes


def test_the_size_estimate_covers_groups_and_the_copy(monkeypatch):
    adata = anndata.AnnData(np.random.default_rng(0).normal(size=(4000, 300)))
    adata.obs["part"] = np.arange(4000) % 100
    stored = sum(8 * matrix.nnz for matrix in tl.coexpression(adata, "part", method="pearson", copy=True).varp.values())
    monkeypatch.setattr("sc_aldg._run.limits.MOST_BYTES", stored)
    with pytest.raises(ValueError, match="allow_large"):
        tl.coexpression(adata, "part", method="pearson")
    monkeypatch.setattr("sc_aldg._run.limits.MOST_BYTES", adata.X.nbytes)
    tl.coexpression(adata, genes=["0", "1"])
    with pytest.raises(ValueError, match="drop `copy=True`"):
        tl.coexpression(adata, genes=["0", "1"], copy=True)
