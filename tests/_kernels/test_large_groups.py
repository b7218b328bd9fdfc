"""What makes large groups fast gives what the plain ways give: the grid, donors' own columns, and reading."""

import threading

import anndata
import numpy as np
import pandas as pd
import plain_network
import pytest
from generated import awkward_genes, independent_counts, log_normalised, uneven_strata
from scipy import sparse

from sc_aldg._aldg import scores as matrix
from sc_aldg._aldg.methods.aldg import Aldg
from sc_aldg._aldg.methods.counters import GRID, SWEEP
from sc_aldg._anndata.read import blocks
from sc_aldg._counts.adjustment import Adjustment, most_columns
from sc_aldg._counts.expression import Expression
from sc_aldg._counts.values import to_columns
from sc_aldg._network.features import fit_block
from sc_aldg._run.method import sort_genes
from sc_aldg._run.runner import INLINE, open_runner
from sc_aldg._run.tiling import Pairs


def droplet_genes(n, rng):
    """Return cells x 10 genes from rare to dense, some in a module: log-normalised, counts, shifted and signed."""
    depth, activity = rng.lognormal(0, 0.4, (2, n, 1))
    counts = rng.poisson(depth * activity ** rng.integers(2, size=6) * np.geomspace(0.02, 20, 6))
    values = np.log1p(counts / depth)
    return np.column_stack([values, counts[:, 3:5], values[:, 2] - 0.3, values[:, 3] * rng.choice([-1, 1], n)])


@pytest.mark.parametrize("n_strata", [1, 3, 100])
@pytest.mark.parametrize("seed", range(4))
def test_the_grid_counts_as_the_sweep_does(seed, n_strata):
    rng = np.random.default_rng([seed, n_strata])
    n = int(rng.integers(2000, 6000))
    X = np.column_stack([droplet_genes(n, rng), awkward_genes(n, seed)[:, :4]])
    strata = rng.integers(n_strata, size=n)
    X = X * rng.lognormal(0, 0.2, (n_strata, X.shape[1]))[strata]
    method = Aldg(bandwidth=(1, 0.1, 4, 1)[seed], rng=seed)
    genes = sort_genes(Expression(to_columns(X), strata=strata), method)
    grid, sweep = (Pairs.listed(*np.triu_indices(X.shape[1], 1)).tile(genes, kernel)[0] for kernel in (GRID, SWEEP))
    level = method.pair_thresholds(sweep)
    np.testing.assert_allclose(method.pair_thresholds(grid), level, atol=1e-8)
    np.testing.assert_array_equal(method.observed_scores(grid), method.observed_scores(sweep))
    for bar in level, level / 3:
        expected = method.scores(sweep, bar, np.arange(7))
        np.testing.assert_array_equal(method.scores(grid, bar, np.arange(7)), expected)
        assert expected[0].any() and expected[1:].any()


def test_listed_pairs_are_tiled_by_module_and_come_back_in_their_order(monkeypatch):
    rng = np.random.default_rng(0)
    module = rng.permutation(40) % 4
    first, second = rng.permutation(np.argwhere(np.triu(module[:, None] == module, 1))).T
    assert np.count_nonzero(np.diff(module[matrix._order_by_partners(first, second, 40)])) == 3
    monkeypatch.setattr(matrix, "_LISTED_SIDE", 7)
    expr = Expression(to_columns(rng.normal(size=(80, 4))[:, module] + rng.normal(size=(80, 40))))
    scores = matrix.score_pairs(expr, Aldg(), INLINE, first, second)
    np.testing.assert_array_equal(scores, matrix.score_matrix(expr, Aldg())[first, second])
    assert len(np.unique(scores)) > 10


LABELS = {
    "donors": lambda rng, n: [uneven_strata(n, count=30)],
    "sorted donors": lambda rng, n: [np.sort(rng.integers(4, size=n))],
    "nested": lambda rng, n: [(sample := rng.integers(12, size=n)) // 2, sample],
    "crossed": lambda rng, n: [rng.integers(3, size=n), rng.integers(20, size=n)],
    "twice": lambda rng, n: [donor := rng.integers(5, size=n), donor],
}


@pytest.mark.parametrize("has_size", [True, False])
@pytest.mark.parametrize("kind", LABELS)
def test_labels_are_taken_out_as_by_a_dense_regression(kind, has_size):
    rng, n = np.random.default_rng(1), 1100
    labels, size = LABELS[kind](rng, n), rng.lognormal(7, 0.5, n) if has_size else None
    covariates = pd.DataFrame({at: pd.Categorical(each) for at, each in enumerate(labels)})
    adjustment = Adjustment.for_cells(n, size, covariates)
    design, weights = plain_network.design(n, size, labels)
    assert adjustment.freedom == n - np.linalg.matrix_rank(design, tol=1e-7)
    assert adjustment.basis.values.shape[1] <= most_columns(covariates) == (24 if kind == "crossed" else 15)

    X = droplet_genes(n, rng)[:, 1:6]
    block = fit_block(to_columns(X), np.arange(5), adjustment)
    expected = np.vstack([plain_network.features(x, design, weights) for x in X.T])[block.features.used.ravel()]
    np.testing.assert_allclose(block.dense(adjustment.basis, slice(0, n)), expected, atol=2e-3)
    fitted = design @ np.linalg.lstsq(design, expected.T**2, rcond=1e-9)[0]
    np.testing.assert_allclose(block.spread @ block.spread.T, fitted.T @ fitted, rtol=1e-3)


@pytest.mark.parametrize("step", [1, 7, 60])
def test_scattered_rows_of_a_backed_file(tmp_path, monkeypatch, step):
    X = sparse.csr_matrix(log_normalised(independent_counts(600, 30)).X)
    anndata.AnnData(X).write_h5ad(tmp_path / "cells.h5ad")
    backed, cells = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r").X, np.arange(3, 600, step)
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 4000)
    assert (blocks.read_rows(backed, cells) != X[cells]).nnz == 0
    assert (blocks.read_columns(backed, cells, np.array([9, 2, 20])) != X[cells][:, [9, 2, 20]]).nnz == 0


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_items_made_ahead_keep_their_order_and_their_errors(n_jobs):
    makers = []

    def items():
        for item in 0, None, 2:
            makers.append(threading.current_thread())
            yield item
        raise OSError("the file is gone")

    with open_runner(n_jobs) as runner:
        made = runner.prefetch(items())
        assert [next(made) for _ in range(3)] == [0, None, 2]
        with pytest.raises(OSError, match="the file is gone"):
            next(made)
    assert (threading.current_thread() in makers) == (n_jobs == 1)
