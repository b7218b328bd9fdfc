"""The network follows the counts, whatever they were divided by."""

import anndata
import numpy as np
import pandas as pd
import plain_network
import pytest
import scanpy as sc
from generated import gene_names, log_normalised, overdispersed_counts
from scipy import sparse

from sc_aldg import AldgWarning, get, stats, tl
from sc_aldg._counts import source
from sc_aldg._counts.sizes import fit_weights

pytestmark = pytest.mark.filterwarnings(
    "ignore:The values look like raw", "ignore:No pair of genes stands out", "ignore:A few far outliers"
)


def form_of(name, counts, rng):
    """The counts as one pipeline or another leaves them."""
    n_cells, n_genes = counts.shape
    total, var = counts.sum(axis=1), pd.DataFrame(index=gene_names(n_genes))
    if "antibodies" in name:
        tags = rng.poisson(total.mean() * rng.lognormal(0, 0.5, (n_cells, 1)) * rng.dirichlet(np.ones(20)))
        counts = np.hstack([counts, tags])
        total = counts.sum(axis=1)
        var = pd.DataFrame(
            {"feature_types": ["Gene Expression"] * n_genes + ["Antibody Capture"] * 20}, gene_names(n_genes + 20)
        )
    divisor = {
        "a target for each run": total / rng.choice([800, 850, 1e4], n_cells),
        "size factors": total / total.mean() * rng.lognormal(0, 0.1, n_cells),
        "volume": total * rng.lognormal(0, 0.3, n_cells) / 500,
    }.get(name, total / 1e4)
    X = counts if name == "raw" else np.log1p(counts / divisor[:, None]) / (np.log(2) if name == "size factors" else 1)
    if name == "twice":
        X = np.log1p(X / X.sum(axis=1, keepdims=True) * 1e4)
    if name == "logged twice":
        X = np.log1p(X)
    adata = anndata.AnnData(sparse.csr_matrix(X, dtype=np.float32), var=var)
    if name == "square roots beside a layer":
        adata.X, adata.layers["counts"] = np.sqrt(counts / divisor[:, None]), counts
    if rng.random() < 0.7:
        adata.obs["total_counts"] = total
    return adata[:, :n_genes].copy() if "dropped" in name else adata


def edges_of(adata, **settings):
    tl.coexpression(adata, score=0, **settings)
    table = get.network(adata)
    return set(zip(table["gene_a"], table["gene_b"], strict=True))


FORMS = ["one target", "a target for each run", "size factors", "volume", "antibodies", "antibodies, dropped"]
FORMS += ["twice", "logged twice", "square roots beside a layer"]


@pytest.mark.parametrize(("seed", "n_genes"), [(0, 3000), (1, 300), (2, 900)])
def test_the_same_real_counts_give_the_same_edges_in_every_form(public, seed, n_genes):
    rng, adata = np.random.default_rng(seed), public("pbmc_facs")
    counts = adata[adata.obs["cell_type"] == ["CD34+", "CD56+ NK", "CD34+"][seed]].X.toarray()
    counts = counts[rng.permutation(len(counts))[:500]][:, np.argsort(-counts.sum(axis=0))[:n_genes]]
    genes = rng.choice(gene_names(300), 150, replace=False)
    expected = edges_of(form_of("raw", counts, rng), genes=genes)
    assert len(expected) > 20
    for name in FORMS:
        found = edges_of(form_of(name, counts, rng), genes=genes)
        assert len(found & expected) >= 0.98 * len(found | expected), name


@pytest.mark.parametrize("seed", range(4))
def test_the_weights_equal_the_formulas(seed):
    counts = overdispersed_counts(300, 40 + 100 * seed, seed, dominant=seed % 2)
    counts = counts[:, counts.any(axis=0)]
    level = np.arange(300) % (1 + 3 * seed)
    weights, (size, shares) = (
        fit_weights(sparse.csr_matrix(counts, dtype=float), level),
        plain_network.sizes(counts, level),
    )
    np.testing.assert_allclose(counts @ weights.genes, size, rtol=1e-9)
    np.testing.assert_allclose(weights.shares, shares, rtol=1e-9)


def test_the_rest_of_a_total_counts_as_far_as_the_genes_agree_with_it():
    rng = np.random.default_rng(0)
    size = rng.lognormal(0, 0.4, 3000)
    counts = sparse.csr_matrix(rng.poisson(size[:, None] * np.full(100, 2)), dtype=float)
    for noise, worth in ((0, 5000), (0.05, 370), (0.5, 0)):
        rest = rng.poisson(5000 * size * rng.lognormal(0, noise, 3000))
        assert fit_weights(counts, np.zeros(3000, int), rest).dropped * rest.mean() == pytest.approx(worth, rel=0.25)


@pytest.mark.parametrize(("n_cells", "runs"), [(1500, 2), pytest.param(10_000, 10, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", ["plain", "dominant", "dominant, then dropped"])
def test_independent_overdispersed_genes_give_no_edge(case, n_cells, runs):
    with_edges = 0
    for seed in range(runs):
        adata = log_normalised(overdispersed_counts(n_cells, 300, seed, dominant="dominant" in case))
        with_edges += bool(edges_of(adata[:, int("dropped" in case) :].copy()))
    assert with_edges <= runs // 10


@pytest.mark.parametrize("where", ["X", "layer", "totals alone"])
def test_fractional_counts_are_counts(where):
    counts = overdispersed_counts(1000, dominant=True).astype(float)
    counts *= np.random.default_rng(0).uniform(0.85, 1, counts.shape)
    adata = log_normalised(counts)
    if where == "X":
        adata.X = counts
    elif where == "layer":
        adata.layers["counts"] = counts
    assert not edges_of(adata, genes=gene_names(100))
    assert adata.uns["aldg"]["network"]["depth"].startswith("the counts of")


def tied_counts(n_cells=900):
    counts = overdispersed_counts(n_cells, dominant=True)
    counts[:, 5:15] = np.random.default_rng(0).binomial(counts[:, 5:15], np.resize([0.4, 1, 0.7], n_cells)[:, None])
    return counts


@pytest.mark.parametrize("n_genes", [40, 120, 400])
def test_a_groups_network_does_not_depend_on_the_other_groups_or_genes_chosen(n_genes):
    adata = log_normalised(tied_counts())[:, :n_genes].copy()
    adata.obs = pd.DataFrame({"kind": ["small"] * 300 + ["large"] * 600}, adata.obs_names)
    settings = {"fdr": 1, "copy": True, "trust_values": True}
    alone = tl.coexpression(adata, "kind", groups="small", genes=gene_names(20), **settings)
    beside = tl.coexpression(adata, "kind", genes=gene_names(40), **settings)
    one, other = (each.varp["aldg_edge_pval_small"][:20, :20].toarray() for each in (alone, beside))
    np.testing.assert_array_equal(one, other)


def test_stats_and_modules_read_what_tl_reads():
    counts = tied_counts()
    adata = form_of("volume", counts, np.random.default_rng(0))
    found, on_arrays = edges_of(adata), stats.network(adata.to_df())
    assert found == set(zip(on_arrays["gene_a"], on_arrays["gene_b"], strict=True))
    tl.modules(adata)
    assert set(get.modules(adata).query("module != 'unassigned'")["gene"]) == set(gene_names(15)[5:])


def test_a_group_too_large_to_hold_is_read_in_blocks(monkeypatch):
    adata = log_normalised(tied_counts(1800))
    whole = edges_of(adata)
    monkeypatch.setattr(source, "ENTRIES_PER_READ", adata.X.nnz // 3)
    assert len(edges_of(adata) ^ whole) <= 0.05 * len(whole) and len(whole) > 40


def test_liver_is_adjusted_for_its_shared_factor(public):
    adata = public("liver")[:, :250].copy()
    tl.coexpression(adata, score=0)
    adjusted = (get.network(adata)["shape"] == "non-monotone").sum()
    assert adata.uns["aldg"]["network"]["depth"] == "the cells' mean ranks"
    with pytest.warns(AldgWarning, match='typical pair.*Leave `depth` at "auto"'):
        tl.coexpression(adata, score=0, depth=None)
    assert adjusted < (get.network(adata)["shape"] == "non-monotone").sum() / 10


@pytest.mark.parametrize("overlap", [False, True])
def test_metacells_that_share_cells_are_named(overlap):
    counts = overdispersed_counts(3000)
    step = 6 if overlap else 10
    adata = log_normalised(np.array([counts[at : at + 10].sum(axis=0) for at in range(0, 2990, step)]))
    if overlap:
        with pytest.warns(AldgWarning, match="metacells that overlap"):
            edges_of(adata, genes=gene_names(30))
    else:
        assert not edges_of(adata, genes=gene_names(30))


def with_donors(shift):
    rng, donor = np.random.default_rng(0), np.arange(900) // 150
    counts = rng.binomial(tied_counts(), rng.uniform(1 - shift, 1, (6, 400))[donor])
    adata = log_normalised(counts)
    adata.obs = adata.obs.assign(Donor_ID=donor, batch=donor // 3, colour=donor, sample_score=rng.random(900))
    return adata


def test_donors_that_explain_the_edges_are_named_once_and_not_adjusted_for():
    adata = with_donors(0.8)
    with pytest.warns(AldgWarning, match=r"About \d+% of the edges.*pass `adjust_for='Donor_ID'`") as caught:
        bare = edges_of(adata)
    stated = int(str(caught[0].message).split("%")[0].split()[-1]) / 100
    assert len(caught) == 1 and stated == pytest.approx(
        len(bare - edges_of(adata, adjust_for="Donor_ID")) / len(bare), abs=0.1
    )
    with pytest.warns(AldgWarning, match=r"adjust_for=\['batch', 'Donor_ID'\]"):
        edges_of(adata, adjust_for="batch")


def test_donors_that_explain_nothing_are_not_named():
    assert len(edges_of(with_donors(0))) > 30  # any warning is an error here


@pytest.mark.parametrize(
    ("name", "settings"), [("pbmc3k", {"min_cells": 14}), ("kang_donors", {"adjust_for": "sample"})]
)
def test_the_main_call_on_clean_data_gives_no_warning(public, name, settings):
    adata = public(name)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=100)
    tl.coexpression(adata, "cell_type", **settings)
    assert "note" not in adata.uns["aldg"]["network"]
