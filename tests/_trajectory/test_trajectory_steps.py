"""Each step of the test along a trajectory, against a plain version of its definition."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special, stats

from sc_aldg._run.runner import INLINE
from sc_aldg._trajectory import discovery
from sc_aldg._trajectory.contrasts import PairSums
from sc_aldg._trajectory.curves import pair_curves
from sc_aldg._trajectory.discovery import Trajectory, find_dynamic_edges, fit_all_means
from sc_aldg._trajectory.stretches import PATTERNS, describe
from sc_aldg._trajectory.timeline import Timeline


def random_trajectory(seed, n_cells=400, n_genes=12):
    """Return moving genes, of which four are tied early, with tied times, two donors and a numeric covariate."""
    rng = np.random.default_rng(seed)
    time = rng.random(n_cells).round(2)
    size = rng.lognormal(0, 0.3, n_cells)
    covariates = pd.DataFrame({"donor": rng.choice(["a", "b"], n_cells), "stress": rng.normal(size=n_cells)})
    log_rates = rng.normal(1, 1, n_genes) + np.sin(np.outer(time, rng.uniform(0, 6, n_genes)))
    log_rates[:, :4] += 0.7 * rng.normal(size=(n_cells, 1)) * (time[:, None] < 0.5)
    counts = rng.poisson(size[:, None] * np.exp(log_rates))
    return Trajectory.of(time, sparse.csc_matrix(counts), size, covariates)


def plain_residuals(trajectory):
    means, model = fit_all_means(trajectory, INLINE), trajectory.model
    mean = np.exp(model.design @ means.coefficients + model.log_size[:, None])
    scale = 1 / (1 + means.dispersion * mean)
    return (trajectory.counts.toarray() - mean) * scale, mean * scale, model.time_slopes @ means.coefficients


def plain_pvals(trajectory, n_tested):
    """Return the p-value of every pair, going through the cells one by one."""
    residuals, information, slope = plain_residuals(trajectory)
    corrected = np.empty_like(residuals)
    taken = np.empty((*residuals.shape, residuals.shape[1]))  # cells x genes x genes
    for cell, weights in enumerate(information):
        directions = np.column_stack([np.ones(len(weights)), slope[cell]])
        projection = directions @ np.linalg.inv(directions.T @ (weights[:, None] * directions)) @ directions.T
        corrected[cell] = residuals[cell] - weights * (projection @ residuals[cell])
        taken[cell] = np.outer(weights, weights) * projection
    rank = trajectory.timeline.rank.copy()
    for cells in trajectory.timeline.bins:
        rank[cells] = rank[cells].mean()

    pvals = {}
    for a, b in combinations(range(n_tested), 2):
        expected = information[:, a] * information[:, b]
        versions = [(residuals[:, a] * residuals[:, b], 0), (corrected[:, a] * corrected[:, b], taken[:, a, b])]
        by_degree = []
        for degree in (1, 2, 3, 4):
            z = []
            for (products, added), baseline in product(versions, (expected, np.sqrt(expected))):
                contrast = special.eval_legendre(degree, 2 * rank - 1)
                contrast -= np.average(contrast, weights=baseline)
                z.append(
                    contrast @ (products + added) / np.sqrt(max(contrast**2 @ products**2, contrast**2 @ expected))
                )
            least = min(np.abs(z)) if len(set(np.sign(z))) == 1 else 0
            by_degree.append(2 * stats.norm.sf(least) * degree * (1 + 1 / 2 + 1 / 3 + 1 / 4))
        pvals[a, b] = min(*by_degree, 1)
    return pvals


@pytest.mark.parametrize("seed", range(3))
def test_the_tiles_give_the_plain_p_values(seed, monkeypatch):
    monkeypatch.setattr(discovery, "_BLOCK_GENES", 4)
    trajectory = random_trajectory(seed)
    edges, _ = find_dynamic_edges(trajectory, 10, 1, INLINE)
    expected = plain_pvals(trajectory, 10)
    assert dict(zip(zip(edges.first, edges.second, strict=True), edges.pval, strict=True)) == pytest.approx(
        expected, rel=2e-3
    )
    assert min(expected.values()) < 0.01


def test_the_false_discovery_rate_is_weighted_benjamini_hochberg():
    trajectory = random_trajectory(0, n_cells=1500)
    edges, _ = find_dynamic_edges(trajectory, 12, 1, INLINE)
    residuals, information, _ = plain_residuals(trajectory)
    products = residuals[:, edges.first] * residuals[:, edges.second]
    variance = np.maximum(
        (products**2).sum(axis=0), (information[:, edges.first] * information[:, edges.second]).sum(0)
    )
    is_tied = stats.false_discovery_control(2 * stats.norm.sf(np.abs(products.sum(axis=0)) / np.sqrt(variance))) <= 0.05
    weight = 0.1 + 0.9 * is_tied / is_tied.mean()
    weight = np.where(edges.pval > 0.05, np.minimum(weight, 1), weight)
    expected = np.maximum(stats.false_discovery_control(np.minimum(edges.pval / weight, 1)), edges.pval)
    np.testing.assert_allclose(edges.pval_adj, expected)

    passing, _ = find_dynamic_edges(trajectory, 12, 0.05, INLINE)
    assert 6 <= len(passing.first) < len(edges.first)
    np.testing.assert_allclose(passing.pval_adj, expected[expected <= 0.05])


def test_the_means_are_those_of_poisson_regression():
    from statsmodels.api import GLM, families

    trajectory = random_trajectory(1, n_cells=1500)
    model, means = trajectory.model, fit_all_means(trajectory, INLINE)
    for gene in range(0, 12, 3):
        observed = trajectory.counts[:, gene].toarray().ravel()
        expected = GLM(observed, model.design.toarray(), families.Poisson(), offset=model.log_size).fit().mu
        ours = np.exp(model.design @ means.coefficients[:, gene] + model.log_size)
        assert np.abs((ours - expected) / np.sqrt(expected)).mean() < 0.005
        dispersion = max((((observed - expected) ** 2 - expected).sum() / (expected**2).sum()), 0)
        assert means.dispersion[gene] == pytest.approx(dispersion, abs=2e-3)


def test_genes_that_are_off_or_wild_get_a_finite_fit_and_no_change():
    trajectory = random_trajectory(2)
    counts = trajectory.counts.toarray()[:, 4:]
    counts[:, 0] = 0
    counts[:300, 1:3] = 0
    counts[:, 3:5] = 0
    counts[17, 3:5] = 100_000
    trajectory = trajectory._replace(counts=sparse.csc_matrix(counts))
    assert np.isfinite(fit_all_means(trajectory, INLINE).coefficients).all()
    edges, _ = find_dynamic_edges(trajectory, 8, 1, INLINE)
    assert len(edges.pval) == 28 and edges.pval_adj.min() > 0.05
    assert np.isfinite(edges.stretches.change).all()


def test_cells_of_one_time_share_a_bin_and_windows_are_whole_bins():
    timeline = Timeline.of(np.random.default_rng(0).geometric(0.08, 1000).astype(float))
    assert (timeline.last_times(timeline.bins)[:-1] < timeline.first_times(timeline.bins)[1:]).all()
    assert sum(cells.stop - cells.start for cells in timeline.bins) == 1000
    assert {cells.start for cells in timeline.windows} <= {cells.start for cells in timeline.bins}


@pytest.mark.parametrize(
    ("by_quarter", "pattern", "stretch", "change"),
    [
        ((0, 0, 0, 0.4), "forms", (24, 31), 0.4),
        ((-0.4, -0.4, 0, 0), "breaks", (0, 15), 0.4),
        ((0, 0.4, 0.4, 0), "transient", (8, 23), 0.4),
        ((0.4, -0.2, -0.2, -0.2), "flips", (0, 7), -0.6),
        ((0.3, -0.4, -0.4, -0.4), "flips", (0, 7), -0.7),
        ((0.2, 0.2, 0.5, 0.5), "stronger", (16, 31), 0.3),
        ((0.5, 0.5, 0.5, 0.2), "weaker", (0, 23), -0.3),
    ],
)
def test_each_course_gets_its_word_and_its_stretch(by_quarter, pattern, stretch, change):
    cells = np.full((32, 1), 100, np.float32)
    products = cells * np.repeat(by_quarter, 8)[:, None]
    found = describe(PairSums(products, cells, products, *[cells] * 5), cells[:, 0])
    assert (PATTERNS[found.pattern[0]], (found.first_bin[0], found.last_bin[0])) == (pattern, stretch)
    assert found.change[0] == pytest.approx(change)


def test_a_curves_band_covers_the_truth_nineteen_times_in_twenty():
    rng = np.random.default_rng(0)
    states = np.repeat(rng.normal(0, 0.4, (1600, 100)), 2, axis=1)
    counts = rng.poisson(3 * np.exp(states))
    trajectory = Trajectory.of(
        rng.random(1600), sparse.csc_matrix(counts), np.ones(1600), pd.DataFrame(index=range(1600))
    )
    curves = pair_curves(trajectory, np.arange(0, 200, 2), np.arange(1, 200, 2), 8)
    mean = 3 * np.exp(0.08)
    truth = mean * np.expm1(0.16) / (1 + mean * np.expm1(0.16))
    assert ((curves["correlation"] - truth).abs() <= 1.96 * curves["error"]).mean() == pytest.approx(0.95, abs=0.025)
    assert curves["mean_a"].mean() == pytest.approx(mean, rel=0.02)
