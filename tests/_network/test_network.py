"""The network's test: against its formulas, and its error rates and power."""

import numpy as np
import pandas as pd
import plain_network
import pytest
import threadpoolctl
from generated import awkward_genes, independent_counts, log_normalised, uneven_strata
from scipy import sparse
from sklearn.metrics import average_precision_score

from sc_aldg import datasets, get, stats, tl
from sc_aldg._counts.adjustment import Adjustment
from sc_aldg._kernels.counts.basis import Basis
from sc_aldg._kernels.simd import cpu_has
from sc_aldg._network import discovery, features, screen
from sc_aldg._run.blas import one_blas_thread

pytestmark = pytest.mark.filterwarnings("ignore:No pair of genes stands out")


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(features, "BLOCK_GENES", 4)
    monkeypatch.setattr(features, "CHUNK_CELLS", 70)


def assert_same_edges(found, expected):
    found, expected = (table.set_index(["gene_a", "gene_b"]).sort_index() for table in (found, expected))
    assert len(expected) and found.index.tolist() == expected.index.tolist()
    assert found["shape"].tolist() == expected["shape"].tolist()
    np.testing.assert_allclose(found["trend"], expected["trend"], atol=1e-5)
    np.testing.assert_allclose(found["strength"] ** 2, expected["strength"] ** 2, atol=1e-5)
    for column in ("pval", "pval_adj"):
        np.testing.assert_allclose(np.log(found[column]), np.log(expected[column]), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("fdr", [0.01, 0.3, 1])
@pytest.mark.parametrize("adjusted", [(), ("depth",), ("labels",), ("depth", "labels", "amount")])
@pytest.mark.parametrize("n", [90, 600])
def test_tiles_equal_the_formulas(small_blocks, n, adjusted, fdr):
    rng = np.random.default_rng(n)
    X = np.column_stack([awkward_genes(n), awkward_genes(n, seed=1)])
    given = {"depth": rng.lognormal(7, 0.5, n), "labels": uneven_strata(n), "amount": rng.normal(size=n)}
    given = {name: given[name] for name in adjusted}
    covariates = {name: value for name, value in given.items() if name != "depth"}
    found = stats.network(X, depth=given.get("depth"), covariates=covariates or None, fdr=fdr, weighted=False)
    assert_same_edges(found, plain_network.network(X, fdr, **given))
    assert found["strength"].is_monotonic_decreasing and found["pval"].is_monotonic_increasing
    assert found["strength"].between(0, 1, "right").all()
    np.testing.assert_array_equal(found["score"], stats.pairwise(X)[found["gene_a"], found["gene_b"]])


WAYS = ["sparse", "blas", pytest.param("integers", marks=pytest.mark.skipif(not cpu_has("avx2"), reason="needs AVX2"))]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("n", [91, 1025, 5203])
def test_each_way_to_the_first_product_stays_inside_the_margin(monkeypatch, way, n):
    rng = np.random.default_rng(n)
    X = np.hstack([awkward_genes(n), rng.poisson(np.geomspace(0.005, 30, 70), (n, 70))])
    adjustment = Adjustment.for_cells(n, rng.lognormal(7, 0.5, n))
    left, right = (features.fit_block(sparse.csc_matrix(X[:, at]), at, adjustment) for at in np.split(np.r_[:79], [30]))
    seen, real = [], screen.promising_terms
    monkeypatch.setattr(screen, "fastest_product", lambda *_: way)
    monkeypatch.setattr(screen, "promising_terms", lambda *args: seen.append(args[0]) or real(*args))
    screen.screen(left, right, False, adjustment.basis, np.full((4, 4), 2))
    a, b = (block.dense(adjustment.basis, slice(0, n)).astype(float) for block in (left, right))
    np.testing.assert_allclose(seen[0], a @ b.T, atol=min(screen.margin(n), 0.005 * np.sqrt(n)))


@pytest.mark.parametrize("way", WAYS)
def test_the_way_to_the_first_product_changes_no_bit(monkeypatch, way):
    adata = datasets.planted_modules(700, mean_count=0.5)
    settings = {"depth": adata.obs["total_counts"], "fdr": 0.5}
    monkeypatch.setattr(screen, "fastest_product", lambda *_: way)
    found = stats.network(adata.X, **settings)
    monkeypatch.setattr(screen, "margin", lambda n: 10 * n)  # so that the first product rules nothing out
    assert len(found) > 100
    pd.testing.assert_frame_equal(found, stats.network(adata.X, **settings), check_exact=True)


@pytest.mark.parametrize("seed", [518, *range(10)])
def test_ties_that_all_round_one_way_lose_no_borderline_edge(seed):
    half = np.arange(10_240) < 5120
    X = np.column_stack([np.random.default_rng(seed).random(10_240) < 0.2 + 0.015 * half, half]).astype(float)
    adjusted = stats.network(X, depth=None, fdr=1)["pval_adj"][0]
    assert len(stats.network(X, depth=None, fdr=min(1.001 * adjusted, 1))) == 1


def test_genes_that_the_covariates_nearly_explain_get_no_sparse_product():
    def way(X):
        columns = np.linalg.qr(np.column_stack([np.ones(20_000), trend]))[0].copy()
        adjustment = Adjustment(np.ones(20_000), Basis(columns, np.zeros(20_000, np.int32), 2, 1, 2))
        block = features.fit_block(sparse.csc_matrix(X), np.arange(2), adjustment)
        return screen.fastest_product(block, block, adjustment.basis)

    rng = np.random.default_rng(0)
    marker = (np.arange(20_000) < 1000).astype(float)
    trend = marker + 1e-4 * rng.normal(size=20_000)
    assert way(rng.poisson(0.05, (20_000, 2)).astype(float)) == "sparse"
    assert way(np.column_stack([marker, marker])) != "sparse"


@pytest.mark.parametrize("anchors", [None, [0, 7, 20]])
@pytest.mark.parametrize(("fdr", "weighted"), [(0.9, False), (0.01, True), (0.05, True), (0.9, True), (1, True)])
def test_tl_equals_the_formulas_on_counts(small_blocks, anchors, fdr, weighted):
    counts = independent_counts(400, 30)
    counts[:, 5:9] += np.random.default_rng(0).poisson(1, (400, 1))
    adata = log_normalised(counts)
    tl.coexpression(adata, fdr=fdr, weighted=weighted, anchors=anchors and adata.var_names[anchors])
    found = get.network(adata)
    assert anchors is None or found["gene_a"].isin(adata.var_names[anchors]).all()
    found[["gene_a", "gene_b"]] = np.sort(
        [adata.var_names.get_indexer(found[end]) for end in ("gene_a", "gene_b")], 0
    ).T
    size, shares = plain_network.sizes(counts, np.zeros(400))
    X = counts / size[:, None]
    signals = plain_network.signal(counts, size) if weighted else None
    assert_same_edges(found, plain_network.network(X, fdr, np.minimum(shares, 0.5), anchors, signals, depth=size))


@pytest.mark.parametrize("expected_edges", [1, 40])
def test_keeping_few_candidates_changes_nothing(monkeypatch, expected_edges):
    X = datasets.planted_modules(400, mean_count=5).X
    full = stats.network(X)
    monkeypatch.setattr(discovery, "EXPECTED_EDGES", expected_edges)
    assert len(full) > 100
    pd.testing.assert_frame_equal(stats.network(X), full)


def test_tiles_threads_and_gene_order_change_no_bit(monkeypatch):
    frame = datasets.planted_modules(300, n_genes=40).to_df()
    depth = np.arange(600) + 500

    def edges(frame, **settings):
        table = stats.network(frame, depth=depth, **settings)
        table.index = ["-".join(sorted(pair)) for pair in zip(table.pop("gene_a"), table.pop("gene_b"), strict=True)]
        return table.sort_index()

    expected = edges(frame, n_jobs=1)
    monkeypatch.setattr(features, "BLOCK_GENES", 7)
    pd.testing.assert_frame_equal(edges(frame.iloc[:, ::-1], n_jobs=3), expected, check_exact=True)


def test_blas_keeps_to_one_thread_in_a_tile_and_is_then_let_go(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if "numpy" in pool["filepath"]}

    if not threads():
        pytest.skip("this numpy does not bring its own BLAS")
    seen, real = [], screen.promising_terms
    monkeypatch.setattr(screen, "promising_terms", lambda *args: seen.append(threads()) or real(*args))
    with threadpoolctl.threadpool_limits(2, "blas"):
        stats.network(awkward_genes(100))
        assert set().union(*seen) == {1} and threads() == {2}
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert threads() == {1}  # the call that began later is still running
        second.__exit__(None, None, None)
        assert threads() == {2}


@pytest.mark.parametrize(("n_cells", "n_donors"), [(100, None), (100, 20), (600, 20), (3000, None)])
@pytest.mark.slow
def test_independent_genes_give_no_edge(n_cells, n_donors):
    donors = n_donors and np.arange(n_cells) % n_donors
    runs_with_edges = 0
    for seed in range(10):
        counts = independent_counts(n_cells, 120, seed, depth_sd=0.7, donors=donors)
        runs_with_edges += len(stats.network(log_normalised(counts).X, covariates=donors)) > 0
    assert runs_with_edges <= 1


def test_genes_that_share_a_total_are_no_edge_unless_they_do_more():
    counts = independent_counts(4000, 200)
    X = log_normalised(counts).X
    assert np.corrcoef(X[:, :2].toarray().T)[0, 1] < -0.15
    assert stats.network(X).empty
    state = np.random.default_rng(1).random(4000) < 0.5
    counts[state, 0] //= 2
    counts[~state, 1] //= 2
    assert stats.network(log_normalised(counts).X).loc[0, ["gene_a", "gene_b", "shape"]].tolist() == [0, 1, "falling"]


def test_rare_genes_make_no_edge_by_meeting_once_or_never():
    X = np.zeros((2000, 4))
    X[[0, 1], 0] = X[[0, 2], 1] = 1
    X[10:50, 2] = X[50:90, 3] = 1
    assert stats.network(X, depth=None, fdr=1)["pval"].min() > 0.2


def test_rare_genes_that_vary_most_in_the_deep_cells_are_not_falling():
    rng = np.random.default_rng(0)
    depth = np.exp(rng.uniform(np.log(500), np.log(10_000), 8000))
    counts = rng.poisson(depth[:, None] * np.full(300, 1e-5))
    table = stats.network(np.log1p(counts / depth[:, None] * 1e4), depth=depth, fdr=1)
    assert (table["pval"] <= 0.001).mean() <= 0.001


def planted_runs(n_cells, mean_count, fdr, runs):
    for seed in range(runs):
        adata = datasets.planted_modules(n_cells, n_cell_types=1, mean_count=mean_count, rng=seed)
        table = stats.network(adata.X, depth=adata.obs["total_counts"], fdr=fdr)
        a, b = (adata.var["module"].to_numpy()[table[end]] for end in ("gene_a", "gene_b"))
        yield table.assign(true=(a == b) & (a != "none"))


def test_false_discoveries_stay_under_the_level_in_each_class():
    tables = list(planted_runs(600, 2, 0.1, 20))
    bent = [table[table["shape"] == "non-monotone"] for table in tables]
    assert np.mean([len(table) for table in bent]) > 10
    for kind in (tables, bent):
        assert np.mean([(~table["true"]).sum() / max(len(table), 1) for table in kind]) <= 0.1


@pytest.mark.parametrize(("mean_count", "least"), [(0.5, 0.41), (2, 0.80), (10, 0.95)])
@pytest.mark.slow
def test_planted_edges_rank_first(mean_count, least):
    tables = planted_runs(300, mean_count, 1, 50)
    assert np.mean([average_precision_score(table["true"], table["strength"]) for table in tables]) >= least


def test_shapes():
    x, *noise = np.random.default_rng(0).normal(size=(4, 500))
    X = np.column_stack([x, np.exp(x + noise[0]), noise[1] - x, np.abs(x) + 0.2 * noise[2]])
    found = stats.network(X).set_index(["gene_a", "gene_b"])["shape"]
    assert found[0].to_dict() == {1: "rising", 2: "falling", 3: "non-monotone"}


def test_strength_settles_as_cells_are_added():
    x, noise = np.random.default_rng(0).normal(size=(2, 32_000))
    few, many = (stats.network(np.column_stack([x, 0.3 * x + noise])[:n])["strength"][0] for n in (4000, 32_000))
    assert few == pytest.approx(many, abs=0.03)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"fdr": 0}, "fdr"),
        ({"depth": np.ones(3)}, "each of the 50 cells"),
        ({"depth": -np.ones(50)}, "each of the 50 cells"),
        ({"depth": "total_counts"}, "each of the 50 cells"),
        ({"covariates": [np.nan] * 50}, "none missing"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(ValueError, match=words):
        stats.network(awkward_genes(50), **settings)


def test_too_few_cells_or_genes_give_no_edge():
    assert stats.network(awkward_genes(5)).empty
    assert stats.network(np.ones((50, 3))).empty
    assert stats.network(awkward_genes(50), covariates=np.arange(50).astype(str)).empty
