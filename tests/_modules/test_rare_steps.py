"""The steps of the search and of the calls, against their plain definitions."""

from itertools import combinations
from math import comb

import numpy as np
import pytest
from scipy import sparse, stats

from sc_aldg._counts.surprise import CellBlock, CountModel
from sc_aldg._fdr import benjamini_hochberg
from sc_aldg._kernels.modules.blocks import Evidence, climb, climb_seeds
from sc_aldg._kernels.modules.surprise import STEPS_PER_NAT, count_at_least
from sc_aldg._modules import blocks, calling, rare
from sc_aldg._run.runner import INLINE


def random_block(seed, n_cells=200, n_genes=15, tail=0.5):
    rng = np.random.default_rng(seed)
    size, stratum = rng.lognormal(0, 0.4, n_cells), rng.integers(3, size=n_cells)
    means = size[:, None] * rng.lognormal(0, 1.5, n_genes) * rng.lognormal(0, tail, (n_cells, n_genes))
    return CellBlock(sparse.csr_matrix(rng.poisson(means), dtype=np.float32), size, stratum)


@pytest.mark.parametrize("seed", range(3))
def test_the_model_has_the_plain_moments_however_the_cells_are_split(seed):
    block = random_block(seed)
    counts = block.counts.toarray().astype(float)
    overall = counts.sum(axis=0) / block.size.sum()
    in_strata = [block.stratum == code for code in range(3)]
    rates = np.array([(counts[cells].sum(axis=0) + 1) / (block.size[cells].sum() + 1 / overall) for cells in in_strata])
    means = block.size[:, None] * rates[block.stratum]
    dispersions = (((counts - means) ** 2).sum(axis=0) - means.sum(axis=0)) / (means**2).sum(axis=0)

    model = CountModel.fit(block.split(4), n_strata=3)
    np.testing.assert_allclose(model.rates, rates)
    np.testing.assert_allclose(model.dispersions, np.clip(dispersions, 0.02, 0.3))


@pytest.mark.parametrize("seed", range(3))
def test_e_values_and_surprises_follow_the_negative_binomial(seed):
    block = random_block(seed)
    model = CountModel.fit([block], n_strata=3)
    counts = block.counts.toarray()
    shape, means = 1 / model.dispersions, block.size[:, None] * model.rates[block.stratum]
    at_least, above = (stats.nbinom.sf(counts - shift, shape, shape / (shape + means)) for shift in (1, 0))
    expected = (at_least**0.2 - above**0.2) / (at_least - above)

    is_exact = above > 1e-8  # beyond that every e-value is over its cap
    found = model.e_values(counts, block.size, block.stratum)
    np.testing.assert_allclose(found[is_exact], expected[is_exact], rtol=1e-5)
    steps = np.maximum(np.round(np.log(found) * STEPS_PER_NAT), 0)
    np.testing.assert_array_equal(model.surprises(block).toarray(), steps)


@pytest.mark.parametrize("mean", [0.01, 1, 30, 5000])
def test_an_e_value_averages_one(mean):
    counts = np.arange(int(mean * 12) + 12, dtype=np.float32)
    model = CountModel(np.array([[mean]], float), np.array([0.1]))
    tried = counts[:: max(int(mean) // 50, 1)]
    e_values = model.e_values(tried[:, None].copy(), np.ones(len(tried)), np.zeros(len(tried), np.int64))[:, 0]
    weights = stats.nbinom.pmf(tried, 10, 10 / (10 + mean))
    assert 0.98 < weights @ e_values / weights.sum() <= 1.001  # the tail beyond 1e-10 holds a hundredth


@pytest.mark.parametrize("tail", [0, 0.5, 2])
def test_calibrated_e_values_average_at_most_one_whatever_the_tail(tail):
    block = random_block(0, n_cells=500, tail=tail)
    surprises = CountModel.fit([block], n_strata=3).surprises(block).tocsc()
    steps, baseline = rare.calibrated(surprises)
    means = np.exp((steps.toarray() + baseline) / STEPS_PER_NAT).mean(axis=0)
    assert (means <= 1).all() and (means > 0.96).all()

    ranks = count_at_least(surprises.indptr.astype(np.int64), surprises.data)
    columns = np.split(surprises.data, surprises.indptr[1:-1])
    assert ranks.tolist() == [(column >= step).sum() for column in columns for step in column]


def test_the_weights_of_all_sets_sum_to_at_most_one():
    costs = blocks.costs(40, fewest=3, most=40)
    total = sum(comb(40, number) * np.exp(-cost) for number, cost in enumerate(costs))
    assert total == pytest.approx(1 - 1 / 39) and np.isinf(costs[:3]).all()


def random_steps(seed, n_cells, n_genes):
    rng = np.random.default_rng(seed)
    steps = (rng.random((n_cells, n_genes)) < 0.2) * rng.integers(1, 60, (n_cells, n_genes))
    return steps.astype(np.int16), rng.integers(-40, -20, n_genes).astype(np.int32)


@pytest.mark.parametrize("are_cells", [True, False])
def test_seeds_are_those_of_plain_swaps(are_cells):
    steps, baseline = random_steps(0, 60, 40)
    dense = steps + baseline
    lines = (blocks._as_lines(form(steps)) for form in (sparse.csr_matrix, sparse.csc_matrix))
    evidence = Evidence(*lines, baseline, np.zeros(1), np.zeros(1))
    seeds, totals = climb_seeds(evidence, np.arange(40, dtype=np.int32), are_cells, 5, 8, 2)
    for start in range(40):
        genes = np.argsort(-dense[start], kind="stable")[:8] if are_cells else [start]
        for _ in range(2):
            cells = np.argsort(-dense[:, genes].sum(axis=1), kind="stable")[:5]
            genes = np.argsort(-dense[cells].sum(axis=0), kind="stable")[:8]
        assert seeds[start].tolist() == genes.tolist() and totals[start] == dense[cells][:, genes].sum()


@pytest.mark.parametrize(("n_cells", "n_genes"), [(8, 10), (90, 70)])  # few are picked out, and many are sorted
def test_a_climb_is_that_of_plain_sorts(n_cells, n_genes):
    steps, baseline = random_steps(1, 300, 200)
    steps[:n_cells, :n_genes] += np.random.default_rng(0).integers(0, 150, (n_cells, n_genes), np.int16)
    dense = steps + baseline
    cell_costs, gene_costs = blocks.costs(300, 3, 150) * STEPS_PER_NAT, blocks.costs(200, 4, 200) * STEPS_PER_NAT

    def best(sums, costs):
        order = np.argsort(-sums, kind="stable")[: len(costs) - 1]
        gains = np.cumsum(sums[order]) - costs[1:]
        return order[: gains.argmax() + 1], gains.max()

    genes = np.arange(10)
    for _ in range(10):
        cells, _ = best(dense[:, genes].sum(axis=1), cell_costs)
        genes, gain = best(dense[cells].sum(axis=0), gene_costs)
    lines = (blocks._as_lines(form(steps)) for form in (sparse.csr_matrix, sparse.csc_matrix))
    found = climb(Evidence(*lines, baseline, cell_costs, gene_costs), np.arange(10, dtype=np.int32), 3, 4)
    assert (found[0].tolist(), found[1].tolist()) == (cells.tolist(), genes.tolist())
    assert found[2] == pytest.approx(gain - cell_costs[len(cells)])


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_best_of_all_blocks(seed):
    steps, baseline = random_steps(seed, 14, 9)
    steps[2:6, 1:6] += 90
    dense = (steps + baseline) / STEPS_PER_NAT
    cell_costs, gene_costs = blocks.costs(14, 3, 5), blocks.costs(9, 4, 9)
    best = max(
        np.max(np.cumsum(np.sort(dense[list(cells)].sum(axis=0))[::-1]) - gene_costs[1:]) - cell_costs[n_cells]
        for n_cells in (3, 4, 5)
        for cells in combinations(range(14), n_cells)
    )
    (block,) = blocks.find_blocks(sparse.csc_matrix(steps), baseline, 5, 3, INLINE)
    assert block.evidence == pytest.approx(best) and sorted(block.cells) == [2, 3, 4, 5]


def test_blocks_of_the_same_cells_are_joined_and_a_programmes_next_cells_dropped():
    best = blocks.Block(np.arange(10), np.arange(40), 50.0)
    same_cells = blocks.Block(np.arange(2, 11), np.arange(38, 44), 20.0)
    next_cells = blocks.Block(np.arange(20, 30), np.arange(12), 30.0)
    subtype = blocks.Block(np.arange(7, 14), np.arange(25, 35), 10.0)  # its genes are the first one's weakest
    joined, kept = rare._joined([same_cells, subtype, best, next_cells])
    assert joined.genes.tolist() == list(range(44)) and joined.evidence == 50 and kept is subtype


def test_the_mean_correlation_is_the_plain_one():
    values = random_steps(0, 80, 6)[0] + np.arange(80)[:, None] % 7
    expected = np.corrcoef(values.T)[np.triu_indices(6, 1)].mean()
    with_constant = sparse.csr_matrix(np.column_stack([values, np.zeros(80)]))
    assert rare._mean_correlation(with_constant) == pytest.approx(expected)


@pytest.mark.parametrize("shift", [0, 3, 6])
def test_the_calls_are_benjamini_and_hochbergs_on_inverse_e_values(shift):
    evidence = np.random.default_rng(0).normal(shift - 3, 2.5, 300)
    expected = benjamini_hochberg(np.minimum(np.exp(-evidence), 1)) <= 0.05
    np.testing.assert_array_equal(calling.passes_false_discovery_rate(evidence, 0.05), expected)
