"""Large programmes do not sway the cells' size, wherever a size is used."""

import anndata
import numpy as np
import pandas as pd
import plain_network
import pytest
import threadpoolctl
from generated import gene_names, log_normalised, programme_counts
from scipy import sparse

from sc_aldg import get, pp, stats, tl
from sc_aldg._counts import measured, source
from sc_aldg._counts.sway import unswaying_factors

DESIGNS = {"two": (45, 25), "one in 45%": (135,), "nine in 45%": (15,) * 9}


def false_share(edges, programme):
    first, second = (programme[edges[end].str[1:].astype(int)] for end in ("gene_a", "gene_b"))
    return ((first != second) | (first < 0)).mean()


def network_of(adata, **settings):
    tl.coexpression(adata, score=0, **settings)
    return get.network(adata)


@pytest.mark.parametrize(("n_cells", "n_genes", "n_donors"), [(400, 120, 1), (150, 240, 1), (700, 150, 5)])
def test_the_factors_equal_the_formulas(n_cells, n_genes, n_donors):
    counts, programme = programme_counts(n_cells, (30, 20), n_genes, seed=n_cells)
    donor = np.arange(n_cells) % n_donors
    size, shares = plain_network.sizes(counts, donor)
    contributions = counts * shares * size.sum() / counts.sum(axis=0)
    covariates = pd.DataFrame({"donor": pd.Categorical(donor)})
    found = unswaying_factors(contributions.astype(np.float32), size, covariates, has_all_cells=True)
    np.testing.assert_allclose(found, plain_network.sway_factors(contributions, size, labels=donor), atol=2e-3)
    assert abs(np.median(found[programme < 0]) - 1) < 0.1
    assert abs(np.median(found[programme >= 0])) < 0.3


def test_the_edges_equal_the_formulas_with_the_factors():
    counts, _ = programme_counts(500, (12, 10), 56)
    size, shares, factors = plain_network.unswayed_sizes(counts, np.zeros(500))
    assert factors.min() < 0.2
    expected = plain_network.network(counts / size[:, None], 1, shares, factors=factors, depth=size)
    found = stats.network(counts, fdr=1, weighted=False).sort_values(["gene_a", "gene_b"])
    np.testing.assert_allclose(found["trend"], expected["trend"], atol=2e-3)
    np.testing.assert_allclose(found["strength"], expected["strength"], atol=5e-3)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("n_cells", [4000, pytest.param(30_000, marks=pytest.mark.slow)])
def test_the_false_discovery_rate_holds(design, n_cells, monkeypatch):
    counts, programme = programme_counts(n_cells, DESIGNS[design])
    adata = log_normalised(counts)
    edges = network_of(adata, genes=gene_names(150))
    assert false_share(edges, programme) <= 0.06

    monkeypatch.setattr(measured, "unswaying_factors", lambda weighted, *_: np.ones(weighted.shape[1]))
    swayed = network_of(adata, genes=gene_names(150), trust_values=True)
    assert false_share(swayed, programme) > 0.15
    assert len(edges) * (1 - false_share(edges, programme)) >= len(swayed) * (1 - false_share(swayed, programme)) - 0.5


def test_bystanders_are_not_informative_and_form_no_module():
    rng = np.random.default_rng(0)
    rates = np.full((2000, 300), 6.0)
    rates[:, :120] *= rng.lognormal(0, 0.7, (2000, 1))
    adata = log_normalised(rng.poisson(rates * rng.lognormal(0, 0.3, (2000, 1))))
    pp.informative_genes(adata)
    assert adata.varm["informative_signal"]["all"].iloc[120:].median() < 0.025

    tl.coexpression(adata, genes=gene_names(300)[60:], score=0)
    tl.modules(adata)
    assert set(get.modules(adata).query("module != 'unassigned'")["gene"]) == set(gene_names(120)[60:])
    tl.project_modules(adata, {"bystanders": gene_names(300)[200:240]})
    assert abs(get.module_preservation(adata, key="projected")["cohesion"].item()) < 0.01


def with_conditions(counts):
    adata = log_normalised(counts)
    adata.obs["condition"] = np.repeat(["ctrl", "stim"], len(counts) // 2)
    adata.obs["sample"] = (np.arange(len(counts)) * 12 // len(counts)).astype(str)
    return adata


def test_a_programme_that_wakes_up_changes_neither_the_bystanders_edges_nor_their_activity():
    rng = np.random.default_rng(0)
    rates = np.full((4800, 300), 3.0)
    rates[2400:, :110] *= rng.lognormal(0.5, 0.6, (2400, 1))
    adata = with_conditions(rng.poisson(rates * rng.lognormal(0, 0.3, (4800, 1))))
    bystanders = gene_names(300)[200:260]

    design = {"case": "stim", "reference": "ctrl", "sample_key": "sample"}
    tl.differential_coexpression(adata, "condition", genes=bystanders, method="network", n_perms=99, **design)
    assert get.differential_test(adata)["pval"].item() > 0.05
    assert abs(get.differential_edges(adata)["difference"].mean()) < 0.005

    tl.project_modules(adata, {"bystanders": bystanders, "programme": gene_names(40)})
    tl.differential_modules(adata, "condition", key="projected", **design)
    changes = get.differential_modules(adata, key="projected").set_index(["module", "measure"])["difference"]
    assert abs(changes["bystanders", "activity"]) < 0.03
    assert abs(changes["bystanders", "cohesion"]) < 0.005
    assert changes["programme", "activity"] == pytest.approx((0.5 + 0.18) / np.log(2), abs=0.08)


def test_the_size_is_the_same_on_arrays_on_disk_and_on_any_threads(tmp_path):
    counts, _ = programme_counts(1200)
    adata = log_normalised(counts)
    expected = network_of(adata.copy(), n_jobs=1).drop(columns=["group", "score"])
    adata.write_h5ad(tmp_path / "cells.h5ad")
    with threadpoolctl.threadpool_limits(2, "blas"):
        on_disk = network_of(anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r"), n_jobs=2)
        on_arrays = stats.network(adata.X, names=adata.var_names, n_jobs=2)
    pd.testing.assert_frame_equal(on_disk[expected.columns], expected, check_exact=True)
    np.testing.assert_array_equal(np.sort(on_arrays["pval"]), np.sort(expected["pval"]))


def test_the_order_of_the_genes_changes_no_edge():
    counts, _ = programme_counts(400, (150, 100), 1300)
    adata = log_normalised(counts)
    backwards = network_of(adata[:, ::-1].copy(), genes=gene_names(80))
    forwards = network_of(adata, genes=gene_names(80))
    np.testing.assert_allclose(backwards["strength"], forwards["strength"], rtol=1e-4)


def test_weights_that_were_fitted_on_some_cells_hold_for_all(monkeypatch):
    counts, programme = programme_counts(6000, DESIGNS["one in 45%"])
    adata = log_normalised(counts)
    monkeypatch.setattr(source, "ENTRIES_PER_READ", adata.X.nnz // 2)
    monkeypatch.setattr(measured, "cells_to_fit", lambda n_cells: 1000)
    assert false_share(network_of(adata, genes=gene_names(150)), programme) <= 0.06


def test_a_faint_programme_changes_the_size_only_if_more_cells_could_feel_it():
    counts, _ = programme_counts(800, (30,), 150, sd=0.16)
    size, shares = plain_network.sizes(counts, np.zeros(800))
    contributions = (counts * shares * size.sum() / counts.sum(axis=0)).astype(np.float32)
    no_covariates = pd.DataFrame(index=range(800))
    assert (unswaying_factors(contributions, size, no_covariates, has_all_cells=True) == 1).all()
    assert unswaying_factors(contributions, size, no_covariates, has_all_cells=False).min() < 0.5


def test_a_short_list_that_is_one_programme_keeps_its_edges():
    counts, programme = programme_counts(1500, (70,), 1500, sd=0.3)
    kept = np.concatenate([np.flatnonzero(programme == 0), np.flatnonzero(programme < 0)[:20]])
    edges = network_of(log_normalised(counts)[:, kept].copy(), trust_values=True)
    assert false_share(edges, programme) <= 0.06
    assert len(edges) > 0.6 * 70 * 69 / 2


@pytest.mark.filterwarnings("ignore:The values look like raw", "ignore:No pair of genes stands out")
def test_spike_ins_have_hardly_any_edges(public):
    assert len(network_of(public("ercc"))) <= 5


def test_xeniums_controls_have_no_edges(public):
    counts = public("xenium_controls")
    is_largest_type = counts.obs["cell_type"] == counts.obs["cell_type"].mode()[0]
    adata = log_normalised(sparse.csr_matrix(counts[is_largest_type].X).toarray())
    controls = adata.var_names[counts.var["type"] != "Gene Expression"]
    edges = network_of(adata)
    assert len(edges) > 1000
    assert not (edges["gene_a"].isin(controls) | edges["gene_b"].isin(controls)).any()
