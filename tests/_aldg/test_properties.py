"""The paper's lemma, and what a pair's score must not depend on."""

import numpy as np
import pandas as pd
import pytest
from generated import awkward_genes, gene_names

from sc_aldg import get, stats, tl


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("settings", [{}, {"threshold": "inflection_point"}, {"min_expression": 0}])
def test_symmetric_and_within_0_and_1(seed, settings):
    X = awkward_genes(120, seed)
    for x, y in zip(X.T, X.T[1:], strict=False):
        score = stats.aldg(x, y, **settings).statistic
        assert 0 <= score <= 1
        assert score == stats.aldg(y, x, **settings).statistic


def test_never_rises_with_t():
    X = awkward_genes(200)
    scores = np.array([stats.pairwise(X, threshold=t) for t in np.linspace(0, 0.6, 13)])
    assert (np.diff(scores, axis=0) <= 0).all()
    assert scores[0].sum() > 5 * scores[-1].sum()


def test_near_0_under_independence_and_high_for_a_gene_with_itself():
    X = np.random.default_rng(0).normal(size=(1000, 30))
    assert stats.pairwise(X).mean() < 0.003
    assert stats.aldg(X[:, 0], X[:, 0]).statistic > 0.95


@pytest.mark.parametrize("rule", ["uniform_error", "local_test", "inflection_point"])
def test_shifting_and_rescaling_change_nothing(rule):
    X = awkward_genes(200)
    moved = X * np.array([4, -2, 0.5, 1, 8, 1, 2, -1, 1]) + np.arange(9)
    np.testing.assert_array_equal(stats.pairwise(moved, threshold=rule), stats.pairwise(X, threshold=rule))


def test_unnamed_genes_score_alike_in_any_order_and_company():
    X, order = awkward_genes(150), [5, 0, 3, 7]
    scores = stats.pairwise(X)
    np.testing.assert_array_equal(stats.pairwise(X[:, order]), scores[np.ix_(order, order)])
    assert stats.aldg(X[:, 3], X[:, 0]).statistic == scores[0, 3]
    assert (stats.pairwise(X, rng=1) != scores).any()


@pytest.mark.parametrize("settings", [{}, {"adjust_for": ["depth", "batch"]}, {"min_expression": 0}, {"max_cells": 60}])
@pytest.mark.filterwarnings("ignore:`min_expression` is ignored by the network")
def test_score_ignores_gene_order_company_and_threads(adata, settings, small_tiles):
    full = get.matrix(tl.coexpression(adata, "kind", copy=True, **settings), "B")
    assert full.to_numpy().any()
    for other in (
        tl.coexpression(adata[:, ::-1], "kind", copy=True, **settings),
        tl.coexpression(adata, "kind", groups="B", genes=["g6", "g0", "g1"], n_jobs=1, copy=True, **settings),
        tl.coexpression(adata, "kind", anchors=["g3", "g0"], n_jobs=5, copy=True, **settings),
    ):
        part = get.matrix(other, "B")
        pd.testing.assert_frame_equal(part, full.loc[part.index, part.columns])


def test_named_arrays_reproduce_the_stored_score(adata):
    tl.coexpression(adata)
    frame, stored = adata.to_df(), get.matrix(adata)
    assert np.float32(stats.aldg(frame["g0"], frame["g1"]).statistic) == stored.loc["g0", "g1"] > 0
    np.testing.assert_array_equal(stats.pairwise(frame).astype(np.float32), adata.varp["aldg"].toarray())


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x: stats.aldg(x, x[1:]), ValueError, "equal length"),
        (lambda x: stats.aldg(x[:1], x[:1]), ValueError, "at least 2 cells"),
        (lambda x: stats.aldg(x, x * np.nan), ValueError, "column 1"),
        (lambda x: stats.aldg(x, x.astype(str)), TypeError, "real numbers"),
        (lambda x: stats.aldg(x, x, threshold="uniform"), ValueError, "uniform_error"),
        (lambda x: stats.aldg(x, x, threshold=-1), ValueError, "at least 0"),
        (lambda x: stats.aldg(x, x, bandwidth=0), ValueError, "above 0"),
        (lambda x: stats.aldg(x, x, rng="a"), TypeError, "Generator"),
        (lambda x: stats.aldg(x, x, strata=x), ValueError, "make_strata"),
        (lambda x: stats.aldg(x, x, strata=[0, 1]), ValueError, "each of the 30 cells"),
        (lambda x: stats.aldg(x, x, strata=[None, "a"] * 15), ValueError, "missing"),
        (lambda x: stats.csn(x, -x, window="quantile"), ValueError, "true zeros"),
        (lambda x: stats.csn(x, x, window="quantile", bandwidth=2), ValueError, "no meaning"),
        (lambda x: stats.pairwise(np.c_[x, x], names=gene_names(3)), ValueError, "2 distinct"),
        (lambda x: stats.pairwise(np.c_[x, x], n_jobs=0), ValueError, "n_jobs"),
    ],
)
def test_bad_arrays_are_refused(call, error, words):
    with pytest.raises(error, match=words):
        call(np.arange(30.0))
