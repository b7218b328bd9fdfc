"""What every method must do, and that a new one needs no edit elsewhere."""

import dataclasses
import pickle

import numpy as np
import pytest
from generated import awkward_genes, gene_names, uneven_strata

from sc_aldg import get, stats, tl
from sc_aldg._aldg.measures.measure import Measure
from sc_aldg._aldg.methods.registry import METHODS, as_params, from_params, make_method
from sc_aldg._anndata.opening import open_groups
from sc_aldg._run.cost import Workload

OTHER_VALUES = {"threshold": 0.1, "bandwidth": 2, "min_expression": 0, "window": "quantile", "alpha": 0.2}


class PartialCorrelation(Measure):
    name = "partial"
    label = "partial correlation"
    signed = True
    adjustable = True
    uses_covariates = True

    def nanoseconds(self, n_cells):
        return n_cells

    def measure(self, values, tile):
        covariates = tile.genes.covariates
        return partial_correlations(values.T, [] if covariates is None else covariates.T.to_numpy())[
            tile.first, tile.second
        ]


def partial_correlations(X, covariates):
    design = np.column_stack([np.ones(len(X)), *covariates])
    return np.corrcoef((X - design @ np.linalg.lstsq(design, X)[0]).T)


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setitem(METHODS, "partial", PartialCorrelation)


def test_a_new_method_with_a_covariate_runs_through_tl_and_get(adata, toy, small_tiles):
    adata.X[:, :2] += 0.3 * adata.obs[["depth"]].to_numpy()
    tl.coexpression(adata, "kind", method="partial", adjust_for="depth")
    own = adata[adata.obs["kind"] == "B", :8]
    assert adata.uns["partial"]["groups"]["n_strata"].max() > 1  # so the cells are reordered on their way
    expected = partial_correlations(own.X.astype(float), [own.obs["depth"]]) - np.eye(8)
    np.testing.assert_allclose(get.matrix(adata, "B", key="partial"), expected, atol=1e-6)
    tl.edge_significance(adata, key="partial")
    best = get.edges(adata, "B", key="partial").iloc[0]
    assert abs(best["score"]) == pytest.approx(np.abs(expected).max()) and best["pval_adj"] <= 0.05
    assert get.graph(adata, "B", key="partial").number_of_edges() == 28


@pytest.fixture(params=[*METHODS, "partial"])
def name(request, toy):
    return request.param


def test_scores_are_symmetric_and_do_not_depend_on_tiles_threads_or_order(name, request):
    X, names = awkward_genes(60), np.array(gene_names(9))
    scores = stats.pairwise(X, name, names=names, n_jobs=1)
    assert np.isfinite(scores).all() and scores.any()
    assert not scores.diagonal().any() and not scores[8].any()
    assert make_method(name).signed or name in ("taustar", "hoeffding") or scores.min() >= 0
    np.testing.assert_array_equal(scores, scores.T)
    request.getfixturevalue("small_tiles")
    backwards = stats.pairwise(X[:, ::-1], name, names=names[::-1], n_jobs=3)
    np.testing.assert_allclose(backwards[::-1, ::-1], scores, rtol=1e-9, atol=1e-12)


def test_settings_are_honoured_or_refused(name):
    X = awkward_genes(120, negative=False)[:, :4]
    declared = {field.name for field in dataclasses.fields(METHODS[name])}
    for setting, value in OTHER_VALUES.items():
        if setting in declared:
            assert (stats.pairwise(X, name, **{setting: value}) != stats.pairwise(X, name)).any()
        else:
            with pytest.raises(ValueError, match=f"`{setting}` has no meaning"):
                stats.pairwise(X, name, **{setting: value})
    if not METHODS[name].adjustable:
        with pytest.raises(ValueError, match="`strata` has no meaning"):
            stats.pairwise(X, name, strata=uneven_strata(120))


def test_a_method_survives_storage_and_the_trip_to_a_worker(name):
    method = make_method(name, rng=4, min_detected="auto")
    assert from_params(as_params(name, rng=4, min_detected="auto")) == pickle.loads(pickle.dumps(method)) == method


def test_cost_grows_with_cells_and_genes(name):
    def seconds(n_cells, n_genes):
        return Workload(make_method(name), n_genes, n_genes, 0.5).seconds(n_cells)

    assert 0 < seconds(1000, 50) < min(seconds(4000, 50), seconds(1000, 200))


def test_the_fewest_cells_are_enough_and_fewer_are_refused(name):
    fewest = METHODS[name].fewest_cells
    x = np.arange(1.0, fewest + 1)
    assert np.isfinite(stats.dependence(x, x**2, name))
    with pytest.raises(ValueError, match="at least"):
        stats.dependence(x[1:], x[1:], name)


def test_a_selection_cannot_be_changed(adata):
    selection = open_groups(adata)
    with pytest.raises(dataclasses.FrozenInstanceError):
        selection.anchor_genes = np.arange(2)
    with pytest.raises(TypeError):
        selection.params["groupby"] = "kind"
