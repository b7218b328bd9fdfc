"""`score=` with a number of edges, and the estimate and progress bar that go with it."""

import logging

import anndata
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from drawing import check_gene_pairs
from generated import log_normalised
from tqdm import tqdm

from sc_aldg import AldgWarning, datasets, get, pl, tl
from sc_aldg._anndata.checks import budget
from sc_aldg._network import discovery
from sc_aldg._run import limits, runner
from sc_aldg.tl import _coexpression_estimate, _coexpression_plan


@pytest.fixture(scope="module")
def whole():
    adata = datasets.planted_modules(600, mean_count=5, depth_sd=0)
    return tl.coexpression(adata, "cell_type", copy=True)


def scored(whole, score, **settings):
    return tl.coexpression(whole, "cell_type", score=score, copy=True, **settings)


@pytest.mark.parametrize("score", [0, 1, np.int64(20), 10**6])
def test_the_strongest_edges_alone_are_scored(whole, score, tmp_path):
    scored(whole, score).write_h5ad(tmp_path / "scored.h5ad")
    adata = anndata.read_h5ad(tmp_path / "scored.h5ad")
    assert adata.uns["aldg"]["params"]["score"] == score
    for group in "AB":
        expected, matrix = get.network(whole, group), get.matrix(adata, group)
        assert len(expected) > 40
        expected.loc[score:, "score"] = np.nan
        pd.testing.assert_frame_equal(get.network(adata, group), expected)
        assert matrix.notna().sum().sum() == len(matrix) + 2 * min(score, len(expected))
        if score:
            listed = expected[expected["score"] > 0]
            assert sorted(get.edges(adata, group)["score"]) == sorted(listed["score"])


def test_what_is_not_scored_follows_the_genes(whole):
    adata = scored(whole, 20)
    kept = adata[:, np.random.default_rng(0).permutation(100)[:70]].copy()
    pd.testing.assert_frame_equal(get.matrix(kept, "A"), get.matrix(adata, "A").loc[kept.var_names, kept.var_names])


def test_modules_plots_and_export_do_without_the_scores(whole, tmp_path):
    expected = get.modules(tl.modules(whole, copy=True))
    for score in 0, 20:
        tl.modules(adata := scored(whole, score))
        pd.testing.assert_frame_equal(get.modules(adata), expected)
        nx.write_graphml(graph := get.graph(adata, "A", network=True), tmp_path / "graph.graphml")
        assert len(nx.get_edge_attributes(graph, "score")) == score < graph.number_of_edges()
        assert "nan" not in (tmp_path / "graph.graphml").read_text()
        check_gene_pairs(adata, n_top=1)
    for ax in pl.network(adata, "A", value="score", show=False), pl.edges(adata, value="score", show=False):
        legends = [*ax.figure.legends, *filter(None, (each.get_legend() for each in ax.figure.axes))]
        assert "not scored" in [text.get_text() for legend in legends for text in legend.get_texts()]
    plt.close("all")


def test_asking_for_scores_that_are_not_there(whole):
    none, some = scored(whole, 0), scored(whole, 20)
    for call in get.edges, lambda adata: get.graph(adata, "A"), lambda adata: pl.heatmap(adata, value="score"):
        with pytest.raises(ValueError, match="`score=0`, and has no scores"):
            call(none)
    with pytest.raises(ValueError, match='score="all"'):
        tl.edge_significance(some)
    with pytest.warns(AldgWarning, match="that `score=20` left with no score"):
        assert len(get.network(some, "A", min_score=0)) == 20


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"score": -1}, ValueError, "at least 0"),
        ({"score": True}, TypeError, "whole number"),
        ({"score": 0.5}, TypeError, "whole number"),
        ({"score": "1000"}, ValueError, "a number of edges"),
        ({"score": 0, "fdr": None}, ValueError, "`score=0` needs a network"),
        ({"score": 9, "method": "pearson"}, ValueError, "`score=9` needs a network"),
    ],
)
def test_bad_values_are_refused(whole, settings, error, message):
    with pytest.raises(error, match=message):
        tl.coexpression(whole, key_added="bad", **settings)
    assert "bad" not in whole.uns


def cells(n_programmes, n_cells=3000):
    """400 genes, with 40 in each programme."""
    rng = np.random.default_rng(0)
    rates = np.ones((n_cells, 400))
    rates[:, : 40 * n_programmes] = np.repeat(rng.gamma(3, 1 / 3, (n_cells, n_programmes)), 40, axis=1)
    adata = log_normalised(rng.poisson(rates * rng.lognormal(0, 0.3, (n_cells, 1))))
    adata.obs["donor"] = pd.Categorical(np.arange(n_cells) % 30)
    return adata


class Estimated(Exception):
    pass


def test_the_estimate_counts_edges_and_donors(monkeypatch):
    def stop(work, seconds, *rest):
        raise Estimated(seconds)

    def estimate(adata, **settings):
        with pytest.raises(Estimated) as caught:
            tl.coexpression(adata, n_jobs=1, **settings)
        return caught.value.args[0]

    monkeypatch.setattr(budget, "check_size", stop)
    tied, test = cells(4), estimate(cells(4), score=0)
    edges = estimate(tied, score="network") - test
    assert estimate(cells(0), score="network") < 1.05 * test
    assert 0.5 < edges / (estimate(tied, score=4 * 780) - test) < 2
    assert estimate(tied, score="network", adjust_for="donor") - test > 1.3 * edges
    assert test < estimate(tied, score=0, adjust_for="donor") < 1.5 * test


def test_a_pilot_changes_no_result(whole, monkeypatch):
    expected = get.network(scored(whole, "network", adjust_for="condition"))
    monkeypatch.setattr(_coexpression_estimate.CoexpressionEstimate, "wants_pilot", True)
    pd.testing.assert_frame_equal(get.network(scored(whole, "network", adjust_for="condition")), expected)


def test_long_runs_are_told_of_a_number_of_edges(whole, monkeypatch, caplog):
    monkeypatch.setattr(_coexpression_plan, "_LONG_SECONDS", 0)
    monkeypatch.setattr(sc.logging, "info", lambda message, **_: logging.getLogger("test").warning(message))
    for score, is_told in ("all", True), ("network", True), (1000, False):
        caplog.clear()
        scored(whole, score)
        assert ("`score=1000`" in caplog.text) == is_told
    monkeypatch.setattr(limits, "MOST_SECONDS", 0)
    with pytest.raises(ValueError, match="Pass `score=1000`"):
        scored(whole, "network")


@pytest.mark.parametrize("passes", [1, 2])
@pytest.mark.parametrize("score", ["all", "network", 30, 0])
def test_the_bar_is_full_at_the_end_and_not_before(whole, monkeypatch, score, passes):
    shown = []

    class Bar(tqdm):
        def update(self, step):
            self.n += step
            shown.append(self.n / self.total)

    monkeypatch.setattr(runner, "tqdm", Bar)
    monkeypatch.setattr(discovery, "EXPECTED_EDGES", 10**6 if passes == 1 else 1)
    scored(whole, score)
    assert shown[-1] == pytest.approx(1) and max(shown[: len(shown) // 2]) < 0.9
