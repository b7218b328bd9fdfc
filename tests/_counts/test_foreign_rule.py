"""The rule for foreign genes, against its definition and on made-up profiles."""

import numpy as np
import pytest
from scipy import sparse

from sc_aldg._counts.foreign import NO_SOURCE, Leaked, find_leaks, sources_to_adjust_for, with_equal_leaks


def plain_source_of(gene, own, sources):
    """The rule of docs/reference/foreign.md for one gene: its source, and how much of it that explains."""
    best = NO_SOURCE, 0
    p = own / own.sum()
    for position, source in enumerate(sources):
        q = source / source.sum()
        least = source - 2 * np.sqrt(source)
        bounds = {g: (own[g] + 2 * np.sqrt(own[g] + 1)) / least[g] for g in range(len(own)) if least[g] > 0}
        markers = sorted(bounds, key=bounds.get)[:5]
        share = p[markers].sum() / q[markers].sum()
        if share > 0.3 or not own[gene] or least[gene] / source.sum() < 3 * p[gene]:
            continue
        explained = share * q[gene] / p[gene]
        if explained >= 0.25 and explained > best[1]:
            best = position, explained
    return best[0], min(best[1], 1)


@pytest.mark.parametrize("seed", range(5))
def test_the_rule_equals_its_definition(seed):
    rng = np.random.default_rng(seed)
    profiles = rng.dirichlet(np.full(60, 0.3), 4)
    pooled = rng.poisson(2e4 * (0.8 * np.eye(4) + 0.05) @ profiles).astype(float)
    found = find_leaks(pooled[0], pooled)
    source, explained = zip(*(plain_source_of(gene, pooled[0], pooled) for gene in range(60)), strict=True)
    np.testing.assert_array_equal(found.source_of_gene, source)
    np.testing.assert_allclose(found.explained, explained)
    assert len(set(source)) == 4
    assert np.isnan(found.source_shares[0])


def test_a_sources_share_is_read_from_the_markers_that_the_group_lacks():
    own, source = np.repeat([[0, 300, 100.0], [400, 0, 100]], 10, axis=1)
    assert find_leaks(0.9 * own / 4 + 0.1 * source / 5, source[None]).source_shares == pytest.approx([0.1])


def test_a_source_with_hardly_any_counts_makes_no_gene_foreign():
    own = np.full(50, 1000.0)
    tiny = np.where(np.arange(50) < 8, 3.0, 0)
    assert (find_leaks(own, np.array([tiny, 0 * tiny])).source_of_gene == NO_SOURCE).all()


def test_a_small_group_adjusts_for_its_main_sources_only():
    counts_per_cell = np.array([0.2, 5, 1, 9])
    assert list(sources_to_adjust_for(counts_per_cell, 1000)) == [3, 1, 2]
    assert list(sources_to_adjust_for(counts_per_cell, 30)) == [3]


def test_samples_that_differ_only_in_leaks_come_out_equal():
    own = np.array([0, 0, 50, 30, 20.0])
    sources = np.array([[0.5, 0.1, 0.3, 0, 0.1], [0, 0.6, 0, 0.4, 0]])
    counts = np.outer([10, 20, 15], own) + np.array([[0, 300], [500, 20], [90, 90.0]]) @ sources
    leaked = Leaked(sparse.csc_matrix(counts[:, :2]), sources[:, :2], sources[:, 2:], sources[:, 2:].sum(axis=1))
    even, sizes = with_equal_leaks(counts[:, 2:], counts[:, 2:].sum(axis=1), leaked, sparse.eye(3, format="csr"))
    rates = even / sizes[:, None]
    np.testing.assert_allclose(rates, rates[[0, 0, 0]])
