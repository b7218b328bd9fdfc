"""Every kernel against the plain definitions."""

from itertools import combinations

import numpy as np
import plain
import pytest
from generated import awkward_genes, gene_names, uneven_strata
from scipy.stats import chisquare

from sc_aldg import stats

NAMES = gene_names(9)
RULES = ["uniform_error", "asymptotic_norm", "paper", "inflection_point", "local_test", 0, 0.05]
PAIRS = list(combinations(range(9), 2))


def plain_matrix(X, edges_of):
    """Return genes x genes: the share of cells in which `edges_of(x, y, names)` finds an edge."""
    scores = np.zeros((X.shape[1],) * 2)
    for i, j in combinations(range(X.shape[1]), 2):
        scores[i, j] = scores[j, i] = edges_of(X[:, i], X[:, j], (NAMES[i], NAMES[j])).mean()
    return scores


def check_aldg(X, **settings):
    """Assert that every pair's aLDG equals its plain definition, and return the scores."""
    expected = plain_matrix(X, lambda x, y, names: plain.aldg(x, y, names=names, **settings)[1])
    np.testing.assert_array_equal(stats.pairwise(X, names=NAMES[: X.shape[1]], **settings), expected)
    return expected


@pytest.mark.parametrize("n", [2, 3, 15, 16, 17, 31, 32, 33, 63, 64, 65, 127, 128, 129, 255, 256, 257])
def test_sizes_around_word_edges(kernel, n):
    X = awkward_genes(n)
    check_aldg(X, threshold=0)
    check_aldg(X if n > 60 else X[:, :4])


@pytest.mark.parametrize("n", [1023, 1024, 1025])
def test_sizes_around_a_tree_level(kernel, n):
    assert check_aldg(awkward_genes(n)[:, :4], threshold="local_test").any()


@pytest.mark.parametrize("n_strata", [None, 2, 9])
@pytest.mark.parametrize("rule", RULES)
def test_threshold_rules(kernel, small_tiles, rule, n_strata):
    strata = uneven_strata(150, count=n_strata) if n_strata else None
    assert check_aldg(awkward_genes(150, seed=1), threshold=rule, strata=strata, bandwidth=1.3, rng=5).any()


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("limit", [0, 0.8])
@pytest.mark.parametrize("rule", RULES)
def test_min_expression(rule, limit, stratified):
    strata = uneven_strata(230) if stratified else None
    X = awkward_genes(230, negative=False)[:, :6]
    X = np.column_stack([X, X[:, 0] ** 2])  # one pair that even the strictest rule sees
    assert check_aldg(X, threshold=rule, min_expression=limit, strata=strata).any()


@pytest.mark.parametrize("settings", [{}, {"min_expression": 0}, {"strata": uneven_strata(90)}])
def test_gaps_edges_and_threshold(settings):
    X = awkward_genes(90)
    for i, j in PAIRS:
        gaps, edges, t = plain.aldg(X[:, i], X[:, j], **settings)
        result = stats.aldg(X[:, i], X[:, j], names="xy", **settings)
        np.testing.assert_allclose(result.gaps, gaps, atol=1e-10)
        np.testing.assert_allclose(result.threshold, t, atol=1e-10)
        np.testing.assert_array_equal(result.edges, edges)
        assert result.statistic == edges.mean()


@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"alpha": "1/n", "bandwidth": 2},
        {"alpha": "1/n", "min_expression": 0},
        {"window": "quantile"},
        {"window": "adaptive", "alpha": 0.05},
    ],
)
@pytest.mark.parametrize("n", [30, 170])
def test_csn(kernel, n, settings, stratified):
    X = awkward_genes(n, negative=False)
    X[:2, 0] = 0  # too few zeros for a window of their own
    settings = settings | {"strata": uneven_strata(n) if stratified else None}
    expected = plain_matrix(X, lambda x, y, _: plain.csn(x, y, **settings)[1])
    np.testing.assert_array_equal(stats.pairwise(X, "avgcsn", **settings), expected)
    for i, j in PAIRS:
        result = stats.csn(X[:, i], X[:, j], **settings)
        scores, edges = plain.csn(X[:, i], X[:, j], **settings)
        np.testing.assert_allclose(result.scores, scores, atol=1e-9)
        np.testing.assert_array_equal(result.edges, edges)


@pytest.mark.parametrize("stratified", [False, True])
def test_counts_above_65536_cells_do_not_overflow(stratified):
    n = 70_000
    X = awkward_genes(n)
    cells = np.random.default_rng(0).choice(n, 40)
    X[:, 5] = np.where(np.arange(n) < 500, X[:, 0] * 50, 1)  # windows of over 65,536 cells
    strata = uneven_strata(n) if stratified else None
    for i, j in [(0, 1), (2, 4), (3, 5)]:
        x, y = X[:, i], X[:, j]
        windows = [np.abs(v - v[cells, None]) <= plain.half_width(v) for v in (x, y)]
        excess, expected, _ = plain.moments(*windows, strata)
        gaps = excess / np.sqrt(expected) / (2 * np.sqrt(n * plain.half_width(x) * plain.half_width(y)))
        result = stats.aldg(x, y, threshold="local_test", strata=strata)
        np.testing.assert_allclose(result.gaps[cells], gaps, atol=1e-9)
    assert (windows[0] & windows[1]).sum(1).max() > 65_536


def test_kernels_agree_above_65536_cells(kernel):
    X = awkward_genes(66_000)[:, [0, 1, 3]]
    scores = stats.pairwise(X, threshold="local_test")
    assert scores[0, 1] == stats.aldg(X[:, 0], X[:, 1], threshold="local_test").statistic > 0
    assert scores[1, 2] == stats.aldg(X[:, 1], X[:, 2], threshold="local_test").statistic


@pytest.mark.parametrize("n_genes", [255, 257, 513])
def test_gene_counts_around_tile_edges(kernel, n_genes):
    rng = np.random.default_rng(n_genes)
    X = rng.poisson(np.exp(rng.normal(size=(40, 1)) + rng.normal(size=(40, n_genes)) / 2)).astype(float)
    scores = stats.pairwise(X, threshold=0)
    assert (scores[~np.eye(n_genes, dtype=bool)] > 0).all()
    for i, j in rng.choice(n_genes, (100, 2)):
        _, edges, _ = plain.aldg(X[:, i], X[:, j], threshold=0)
        assert scores[i, j] == (0 if i == j else edges.mean())


def test_shuffles_are_uniform_and_stay_inside_strata():
    strata = np.array([0, 1, 0, 1, 0])
    draws = np.array([plain.shuffled(np.arange(5), "gene", number, strata) for number in range(1, 2401)])
    assert (strata[draws.astype(int)] == strata).all()
    _, counts = np.unique(draws, axis=0, return_counts=True)
    assert len(counts) == 12
    assert chisquare(counts).pvalue > 0.01
