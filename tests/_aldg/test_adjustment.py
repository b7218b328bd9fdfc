"""Depth and batch."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from generated import awkward_genes
from sklearn.metrics import average_precision_score

from sc_aldg import AldgWarning, datasets, get, stats, tl


@pytest.mark.parametrize(
    "settings", [{}, {"threshold": "inflection_point"}, {"min_expression": 0}, {"method": "avgcsn"}]
)
def test_one_stratum_is_the_unadjusted_estimator(kernel, settings):
    X = awkward_genes(210)
    np.testing.assert_array_equal(stats.pairwise(X, strata=["a"] * 210, **settings), stats.pairwise(X, **settings))


def test_bins():
    rng = np.random.default_rng(0)
    depth = rng.random(2000)
    strata = stats.make_strata(depth)
    sizes = np.bincount(strata)
    assert (np.diff(strata[np.argsort(depth)]) >= 0).all() and list(sizes) == list(sizes[::-1])
    assert (len(sizes), sizes[0], sizes[9]) == (20, 21, 140)
    assert np.bincount(stats.make_strata(rng.random(120))).tolist() == [33, 54, 33]
    assert len(set(stats.make_strata(rng.random(1600), rng.random(1600)))) == 16
    assert not stats.make_strata(rng.random(30)).any()
    tied = np.r_[1, 1, np.full(300, 2), 3 + np.arange(98) // 2]
    strata = stats.make_strata(tied)
    assert pd.Series(strata).groupby(tied).nunique().max() == 1
    assert np.bincount(strata).min() >= 5 and strata.max() > 1
    batch = np.arange(400) % 2
    assert pd.Series(batch).groupby(stats.make_strata(rng.random(400), batch.astype(str))).nunique().max() == 1


def test_adjust_for_uses_those_strata_and_records_them(adata):
    adata.obs.iloc[:3, 2] = np.nan
    with pytest.warns(AldgWarning, match="3 cells have no value of 'depth'"):
        tl.coexpression(adata, adjust_for=["batch", "depth"])
    kept = adata[3:]
    expected = stats.pairwise(kept.to_df(), strata=stats.make_strata(kept.obs["batch"], kept.obs["depth"]))
    np.testing.assert_array_equal(adata.varp["aldg"].toarray(), expected.astype(np.float32))
    assert adata.uns["aldg"]["groups"].loc[0, ["n_used", "n_strata"]].tolist() == [147, 3]
    assert adata.uns["aldg"]["params"]["adjust_for"] == ["batch", "depth"]


def test_thin_strata_warn_and_single_cells_are_refused(adata):
    adata.obs["well"], adata.obs["barcode"] = (np.arange(150) // 3).astype(str), adata.obs_names
    with pytest.warns(AldgWarning, match="strata of under 5"):
        tl.coexpression(adata, adjust_for="well")
    assert adata.uns["aldg"]["groups"]["n_in_thin_strata"].tolist() == [150]
    with pytest.raises(ValueError, match="alone in their stratum"):
        tl.coexpression(adata, adjust_for="barcode")


def test_a_batch_shift_is_not_coexpression():
    batch = np.arange(600) % 2
    x, y = np.random.default_rng(0).normal(size=(2, 600)) + 4 * batch
    assert stats.aldg(x, y).statistic > 0.5 > 0.02 > stats.aldg(x, y, strata=batch).statistic


def normalised(counts, genes):
    adata = anndata.AnnData(np.log1p(counts / counts.sum(1, keepdims=True) * 1e4)[:, genes])
    adata.obs["total_counts"] = counts.sum(1)
    return adata


def mean_score(adata, **settings):
    return get.matrix(tl.coexpression(adata, copy=True, **settings)).to_numpy().mean()


@pytest.mark.parametrize("cell_type", ["CD4 T cells", "CD14+ Monocytes"])
def test_depth_alone_scores_like_shuffled_genes(public, cell_type):
    kang, rng = public("kang_pbmc"), np.random.default_rng(0)
    counts = kang[kang.obs["cell_type"] == cell_type].X.toarray()
    genes = np.argsort(-counts.mean(0))[:300]
    null = normalised(rng.poisson(np.outer(counts.sum(1), counts.sum(0)) / counts.sum()), genes)
    shuffled = mean_score(anndata.AnnData(rng.permuted(null.X, axis=0), obs=null.obs))
    with pytest.warns(AldgWarning, match='adjust_for="total_counts"'):
        assert mean_score(null, fdr=None) > 3 * shuffled
    assert mean_score(null, adjust_for="total_counts") <= 1.5 * shuffled
    if "Mono" in cell_type:
        assert mean_score(normalised(counts, genes), adjust_for="total_counts") >= 4 * shuffled


@pytest.mark.parametrize("column", ["total_counts", "n_counts", None])
@pytest.mark.parametrize("seed", range(3))
def test_the_depth_warning_comes_once_and_only_with_the_artefact(column, seed):
    def simulate(depth_sd):
        adata = datasets.planted_modules(500, n_genes=200, mean_count=1, depth_sd=depth_sd, rng=seed)
        adata.obs = adata.obs.rename(columns={"total_counts": column or "other"})
        return adata

    with pytest.warns(AldgWarning, match=rf"depth alone gives a mean of 0\.0.*{column or 'total_counts'}") as caught:
        tl.coexpression(simulate(0.6), "cell_type", fdr=None)
    assert len(caught) == 1
    recorded = tl.coexpression(simulate(0.6), "cell_type", copy=True).uns["aldg"]["network"]  # with no warning
    assert "depth alone gives" in recorded["scores_note"]
    assert mean_score(simulate(0), groupby="cell_type", groups="A") > 0  # any warning is an error here


def test_no_depth_warning_on_plate_data(public):
    assert mean_score(public("chu_markers")) > 0


def test_depth_warning_on_real_droplets_with_no_depth_column(public):
    kang = public("kang_pbmc")
    sc.pp.normalize_total(kang)
    sc.pp.log1p(kang)
    with pytest.warns(AldgWarning, match="calculate_qc_metrics"):
        tl.coexpression(kang, "cell_type", genes=kang.var_names[:200], fdr=None)


def test_planted_edges_are_recovered():
    precision = []
    for seed in range(3):
        adata = datasets.planted_modules(2000, n_cell_types=1, rng=seed)
        tl.coexpression(adata, adjust_for="total_counts")
        module, upper = adata.var["module"].to_numpy(), np.triu_indices(100, 1)
        truth = ((module[:, None] == module) & (module != "none"))[upper]
        assert truth.sum() == len(adata.uns["planted_edges"])
        scores = adata.varp["aldg"].toarray(), np.abs(np.corrcoef(adata.X.toarray().T))
        precision.append([average_precision_score(truth, each[upper]) for each in scores])
    ours, pearson = np.mean(precision, axis=0)
    assert ours >= 0.9 and ours > pearson


@pytest.mark.parametrize("mean_count", [0.5, 2, 10, 500])
def test_planted_non_monotone_edges_have_no_trend(mean_count):
    adata = datasets.planted_modules(30_000, n_genes=32, n_cell_types=1, mean_count=mean_count)
    edges, correlation = adata.uns["planted_edges"], adata.to_df().corr()
    edges = edges.assign(r=[correlation.at[row.gene_a, row.gene_b] for row in edges.itertuples()])
    assert abs(edges["r"][~edges["monotone"]].mean()) < 0.025 < 0.04 < edges["r"][edges["monotone"]].min()
    assert adata.layers["counts"].mean() == pytest.approx(mean_count, rel=0.2)
