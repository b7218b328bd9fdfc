import anndata
import numpy as np
import pandas as pd
import plain
import pytest
from generated import awkward_genes, uneven_strata
from scipy.stats import false_discovery_control

from sc_aldg import AldgWarning, datasets, get, stats, tl
from sc_aldg._aldg.significance import FIRST_NULL_SHUFFLE


def plain_reached(x, y, names, strata, n_perms):
    """Whether each shuffle reaches the pair's score, at the pair's own threshold."""
    _, edges, t = plain.aldg(x, y, strata=strata, names=names)
    return np.array(
        [
            plain.aldg(
                *(
                    plain.shuffled(v, name, FIRST_NULL_SHUFFLE + b, strata)
                    for v, name in zip((x, y), names, strict=True)
                ),
                threshold=t,
                strata=strata,
            )[1].sum()
            >= edges.sum()
            for b in range(n_perms)
        ]
    )


@pytest.mark.parametrize("strata", [None, uneven_strata(80)])
def test_independence_test_equals_plain_permutation(strata):
    X = awkward_genes(80)
    for j in (1, 6, 7):
        result = stats.independence_test(X[:, 0], X[:, j], n_perms=70, strata=strata, names="xy")
        assert result.pvalue == (1 + plain_reached(X[:, 0], X[:, j], "xy", strata, 70).sum()) / 71
        assert result.statistic == stats.aldg(X[:, 0], X[:, j], strata=strata, names="xy").statistic
    assert stats.independence_test(X[:, 0], X[:, 8]).pvalue == 1


def test_correlations_are_tested_on_both_sides():
    x, y = awkward_genes(80)[:, [0, 7]].T
    rising, falling = (stats.independence_test(x, sign * y, "pearson", names="xy").pvalue for sign in (1, -1))
    assert 0.05 < rising == falling < 1
    assert stats.independence_test(x, -x, "pearson", n_perms=99).pvalue == 0.01


def test_edge_pvalues_equal_the_plain_sequential_rule(adata, kernel, small_tiles):
    tl.coexpression(adata, adjust_for="batch")
    tl.edge_significance(adata, n_perms=100, fdr=1)
    table, frame = get.edges(adata), adata.to_df().astype(float)
    for row in table.itertuples():
        names = row.gene_a, row.gene_b
        reached = plain_reached(*frame[list(names)].to_numpy().T, names, adata.obs["batch"].to_numpy(), 100)
        p = 1
        for check, allowed in [(19, 4), (39, 3), (79, 3), (100, 1)]:
            p = min(p, max(reached[:check].sum() + 1, allowed) / (check + 1))
            if reached[:check].sum() >= allowed:
                break
        assert row.pval == p
    every = np.r_[table["pval"], np.ones(28 - len(table))]
    np.testing.assert_allclose(table["pval_adj"], false_discovery_control(every)[: len(table)])
    assert table["pval"].nunique() > 3


@pytest.mark.parametrize("settings", [{}, {"min_expression": 0, "fdr": None}, {"method": "pearson"}])
@pytest.mark.slow
def test_calibration_with_depth_present(settings):
    small, false_share, found = [], [], 0
    for seed in range(6):
        adata = datasets.planted_modules(800, n_genes=40, module_size=4, n_cell_types=1, mean_count=4, rng=seed)
        tl.coexpression(adata, adjust_for="total_counts", key_added="aldg", **settings)
        tl.edge_significance(adata, fdr=0.1, n_perms=1279)
        table, module = get.edges(adata), adata.var["module"]
        a, b = module[table["gene_a"]].to_numpy(), module[table["gene_b"]].to_numpy()
        null, called = (a != b) | (a == "none"), (table["pval_adj"] <= 0.1).to_numpy()
        small.append((table["pval"][null] <= 0.05).sum() / (780 - 24))
        false_share.append((null & called).sum() / max(called.sum(), 1))
        found += (called & ~null).sum()
        assert len(get.edges(adata, max_pval_adj=0.1)) == called.sum()
    assert np.mean(small) <= 0.06
    assert np.mean(false_share) <= 0.1
    assert found >= 6 * 6


def test_anchors_gene_subsets_and_files(adata, tmp_path):
    tl.coexpression(adata, "kind", anchors=["g5", "g0"], max_cells=80)
    adata.write_zarr(tmp_path / "a.zarr")
    opened = anndata.read_zarr(tmp_path / "a.zarr")[:, ::-1].copy()
    for each in (adata, opened):
        tl.edge_significance(each, n_perms=200)
    opened.write_h5ad(tmp_path / "a.h5ad")
    opened = anndata.read_h5ad(tmp_path / "a.h5ad")[:, ::-1]
    pd.testing.assert_frame_equal(get.edges(opened), get.edges(adata))
    assert get.edges(adata)["pval"].min() == 1 / 201


def test_stale_scores_are_refused(adata):
    tl.coexpression(adata, "kind")
    with pytest.raises(KeyError, match="edge_significance"):
        get.edges(adata, max_pval_adj=0.05)
    with pytest.raises(ValueError, match="cells of group 'A'"):
        tl.edge_significance(adata[3:].copy())
    adata.X = np.sqrt(adata.X)
    with pytest.raises(ValueError, match="values, gene names or covariates have changed"):
        tl.edge_significance(adata)
    assert "significance" not in adata.uns["aldg"]


@pytest.mark.slow
def test_too_few_permutations_are_reported(monkeypatch):
    adata = datasets.planted_modules(500, n_genes=300, module_size=12, n_cell_types=1, mean_count=10)
    tl.coexpression(adata, adjust_for="total_counts")
    with pytest.warns(AldgWarning, match="too few"):
        tl.edge_significance(adata, n_perms=1279)
    monkeypatch.setattr("sc_aldg._aldg.significance._CHEAP_CELL_PASSES", 0)
    tl.edge_significance(adata)
    assert len(get.edges(adata, max_pval_adj=0.05)) > 66
    with pytest.warns(AldgWarning, match="fdr=0.001"):
        get.edges(adata, max_pval_adj=0.001)
