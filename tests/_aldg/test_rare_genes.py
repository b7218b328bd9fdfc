"""Two rare genes that meet in one cell score near 1, on the cells that express neither."""

import anndata
import numpy as np
import pytest

from sc_aldg import AldgWarning, get, tl


@pytest.fixture
def rare():
    X = np.random.default_rng(0).exponential(size=(400, 6))
    X[:, 4:] = 0
    X[[0, 1], 4] = X[[0, 2], 5] = 1.5
    adata = anndata.AnnData(X)
    adata.obs["half"] = np.arange(400) < 200
    return adata


@pytest.mark.parametrize("scaled", [False, True])
def test_the_score_stays_the_papers_and_the_table_warns(rare, scaled):
    if scaled:
        rare.X[:, 4:] = (rare.X[:, 4:] - rare.X[:, 4:].mean(axis=0)) / rare.X[:, 4:].std(axis=0)
    tl.coexpression(rare)
    assert rare.varm["aldg_detected"]["all"].tolist() == [400] * 4 + [2, 2]
    with pytest.warns(AldgWarning, match='min_detected="auto"'):
        best = get.edges(rare, n_top=1).iloc[0]
    assert (best["gene_a"], best["gene_b"]) == ("4", "5") and best["score"] > 0.99


@pytest.mark.parametrize(("limit", "scored"), [("auto", 4), (3, 4), (2, 6)])
def test_min_detected_leaves_genes_unscored(rare, limit, scored):
    full = get.matrix(tl.coexpression(rare, copy=True))
    tl.coexpression(rare, min_detected=limit)
    tl.edge_significance(rare, n_perms=19)
    tl.cell_networks(rare, min_detected=limit)
    assert get.matrix(rare).equals(full.iloc[:scored, :scored])
    assert rare.varm["csn"]["all"].sum() == scored
    assert (rare.layers["csn_degree"][:, 4:].nnz > 0) == (scored == 6)


@pytest.mark.parametrize("drop", [True, False])
def test_the_differential_test_drops_hollow_pairs(rare, drop):
    tl.differential_coexpression(rare, "half", case=True, reference=False, sparsity=0.6, n_perms=19, drop_hollow=drop)
    assert (rare.varp["aldg_diff"][4, 5] > 0.9) != drop
