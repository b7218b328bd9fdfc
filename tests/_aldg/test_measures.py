"""The ten other measures against their brute-force definitions, and the 18 relationships."""

from itertools import combinations, permutations

import numpy as np
import pytest
import scipy.stats
from generated import awkward_genes
from scipy.spatial.distance import pdist

from sc_aldg import datasets, get, stats, tl
from sc_aldg._aldg.measures.measure import Measure
from sc_aldg._aldg.methods.registry import METHODS

MEASURES = [name for name, kind in METHODS.items() if issubclass(kind, Measure)]


def taustar(x, y):
    def sign(z):
        a, b, c, d = z[np.array(list(permutations(range(len(z)), 4)))].T
        apart = lambda p, q, r, s: np.maximum(p, q) < np.minimum(r, s)  # noqa: E731
        return 1 * apart(a, c, b, d) + apart(b, d, a, c) - apart(a, b, c, d) - apart(c, d, a, b)

    raw = np.mean(sign(x) * sign(y))
    return raw * (1.5 if raw > 0 else 3)


def hhg(x, y):
    total = 0
    for i, j in permutations(range(len(x)), 2):
        in_x, in_y = (np.delete(np.abs(v - v[i]) <= abs(v[j] - v[i]), [i, j]) for v in (x, y))
        p, q = in_x.mean(), in_y.mean()
        if 0 < p < 1 and 0 < q < 1:
            total += (len(x) - 2) * ((in_x & in_y).mean() - p * q) ** 2 / (p * (1 - p) * q * (1 - q))
    return total


def mrank(x, y):
    matches = []
    for cells in map(list, combinations(range(len(x)), 5)):
        untied = len(set(x[cells])) == len(set(y[cells])) == 5
        matches += [untied and (np.argsort(x[cells]) == np.argsort(v[cells])).all() for v in (y, -y)]
    return np.mean(matches)


def centred_alignment(a, b):
    a, b = (m - m.mean(0) - m.mean(1)[:, None] + m.mean() for m in (a, b))
    return (a * b).sum() / np.sqrt((a * a).sum() * (b * b).sum())


def hsic(x, y):
    widths = [np.median(pdist(v[:, None]) ** 2) or 1e-30 for v in (x, y)]
    return centred_alignment(*(np.exp(-((v[:, None] - v) ** 2) / w) for v, w in zip((x, y), widths, strict=True)))


def hoeffding(x, y):
    n, (r, s) = len(x), scipy.stats.rankdata([x, y], axis=1)
    q = 0.75 + ((np.sign(x[:, None] - x) + 1) * (np.sign(y[:, None] - y) + 1)).sum(1) / 4
    d1, d2, d3 = (
        ((q - 1) * (q - 2)).sum(),
        ((r - 1) * (r - 2) * (s - 1) * (s - 2)).sum(),
        ((r - 2) * (s - 2) * (q - 1)).sum(),
    )
    return 30 * ((n - 2) * (n - 3) * d1 + d2 - 2 * (n - 2) * d3) / np.prod(n - np.arange(5.0))


DEFINITIONS = {
    "pearson": (150, lambda x, y: scipy.stats.pearsonr(x, y)[0]),
    "spearman": (150, lambda x, y: scipy.stats.spearmanr(x, y)[0]),
    "kendall": (1100, lambda x, y: scipy.stats.kendalltau(x, y)[0]),
    "taustar": (12, taustar),
    "dcor": (150, lambda x, y: np.sqrt(centred_alignment(*(np.abs(v[:, None] - v) for v in (x, y))))),
    "hsic": (149, hsic),
    "hoeffding": (150, hoeffding),
    "hhg": (16, hhg),
    "mrank": (11, mrank),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("method", DEFINITIONS)
def test_definitions_with_ties(method, seed):
    n, definition = DEFINITIONS[method]
    X = awkward_genes(n + seed, seed)
    found = stats.pairwise(X, method)
    for i, j in combinations(range(9), 2):
        expected = definition(X[:, i], X[:, j]) if np.ptp(X[:, i]) and np.ptp(X[:, j]) else 0
        assert found[i, j] == found[j, i] == pytest.approx(expected, abs=1e-9)
    assert found.any()


def test_mic_on_known_cases():
    x = np.linspace(-1, 1, 200)
    assert stats.dependence(x, np.sin(9 * x), "mic") == pytest.approx(1)
    step = 1.0 * (np.arange(200) < 50)  # two rows at most, whose entropy bounds the information
    assert stats.dependence(x, step, "mic") == pytest.approx(scipy.stats.entropy([1, 3], base=2))


def test_reference_values(public, reference):
    data = {name: public(name) for name in ("chu_markers", "asd_l23")}
    for row in reference("measures").itertuples():
        adata = data[row.dataset]
        frame = adata.to_df()[(adata.obs.iloc[:, 0] == row.group) | (row.group == "all")]
        for method in ("pearson", "spearman", "kendall", "dcor", "hoeffding", "mic"):
            found = stats.dependence(frame[row.gene_a], frame[row.gene_b], method)
            assert found == pytest.approx(getattr(row, method), abs=0.02 if method == "mic" else 1e-6)


@pytest.mark.parametrize(
    ("pair", "printed", "aldg"),
    [
        (["EOMES", "LEFTY2"], [0.86, 0.79, 0.72, 0.08, 0.86, 0.54, 0.03, 0.51, 0.00], 0.01),
        (["NANOG", "MAP2"], [-0.04, 0.02, 0.02, 0.01, 0.14, 0.04, 0.00, 0.17, 0.00], 0.24),
    ],
)
def test_the_gene_pair_figure(public, pair, printed, aldg):
    x, y = public("chu_markers").to_df()[pair].to_numpy().T
    assert [round(stats.dependence(x, y, method), 2) for method in MEASURES if method != "hhg"] == printed
    draws = np.round([stats.aldg(x, y, min_expression=0, rng=seed).statistic for seed in range(100)], 2)
    assert draws.min() <= aldg <= draws.max()


def test_the_figures_first_pair_is_tied_by_its_zeros(public):
    x, y = public("chu_markers").to_df()[["EOMES", "LEFTY2"]].to_numpy().T
    assert stats.aldg(x, y).statistic == pytest.approx(0.90, abs=0.005)
    assert stats.aldg(x, y, min_expression=0).statistic < 0.01


@pytest.mark.parametrize("method", MEASURES)
def test_every_measure_works_everywhere(adata, method, small_tiles):
    tl.coexpression(adata, "kind", method=method)
    x, y = adata.X[adata.obs["kind"] == "A"][:, [0, 5]].T
    assert get.matrix(adata, "A", key=method).loc["g0", "g5"] == np.float32(stats.dependence(x, y, method))
    x, y = datasets.bivariate("linear", 60)
    assert stats.independence_test(x, -y, method, n_perms=19).pvalue == 0.05
    nulls = [
        stats.independence_test(*datasets.bivariate("independent", 30, rng=s), method, n_perms=19) for s in range(30)
    ]
    assert 0.35 < np.mean([result.pvalue for result in nulls]) < 0.8


def test_correlations_are_centred_inside_strata():
    strata = np.arange(90) % 3
    X = awkward_genes(90)[:, :2] + 5 * strata[:, None]
    residual = X - np.array([X[strata == s].mean(0) for s in range(3)])[strata]
    assert stats.dependence(*X.T, "pearson", strata=strata) == pytest.approx(np.corrcoef(residual.T)[0, 1])
    assert stats.dependence(X[:, 0], 0.1 * strata, "pearson", strata=strata) == 0


@pytest.mark.parametrize(
    "settings", [{"bandwidth": 2}, {"threshold": 0}, {"min_expression": 0}, {"alpha": 0.1}, {"adjust_for": "batch"}]
)
def test_arguments_that_a_measure_cannot_honour_are_refused(adata, settings):
    with pytest.raises(ValueError, match=f"`{next(iter(settings))}` has no meaning"):
        tl.coexpression(adata, method="kendall", **settings)


def test_a_slow_measure_gives_its_cost_first_and_too_few_cells_are_refused():
    with pytest.raises(ValueError, match=r"estimated .* hours"):
        stats.pairwise(np.random.default_rng(0).random((5000, 300)), "hhg")
    with pytest.raises(ValueError, match="at least 5 cells"):
        stats.dependence([1, 2, 3], [1, 2, 3], "hoeffding")


def test_relationships():
    assert len(datasets.RELATIONSHIPS) == 18
    exact = {
        "linear": lambda x, y: y - x,
        "step": lambda x, y: y - (x > 0),
        "quadratic": lambda x, y: y - x**2,
        "W shape": lambda x, y: y - 4 * (x**2 - 0.5) ** 2,
        "circle": lambda x, y: np.hypot(x, y) - 1,
        "spiral": lambda x, y: y - np.hypot(x, y) * np.sin(np.pi * np.hypot(x, y)),
        "diamond": lambda x, y: np.maximum(abs(x) + abs(y) - np.sqrt(2), 0),
        "uncorrelated Bernoulli": lambda x, y: abs(y) - x,
    }
    for name, residual in exact.items():
        np.testing.assert_allclose(residual(*datasets.bivariate(name, 99, noise=0)), 0, atol=1e-12)
    x, y = datasets.bivariate("multiplicative", 20_000)
    assert np.std(y / x) == pytest.approx(1, abs=0.03)
    assert np.cov(datasets.bivariate("independent", 20_000)) == pytest.approx(2 * np.eye(2), abs=0.06)
    for k, within in enumerate([0, 0.08, 0.16, 0.8]):
        assert np.cov(datasets.bivariate(f"gaussian_mixture_{k}", 400_000))[0, 1] == pytest.approx(
            within - 1.75, abs=0.04
        )
    counts = 2 ** np.array(datasets.bivariate("negative_binomial_mixture_3", 50_000)) - 1
    assert counts.mean(axis=1) == pytest.approx([3.9, 4.7], abs=0.1)
