"""`n_top_genes`: the main call chooses each group's genes, and every table then shows its network."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from drawing import by_pair, check_plots_of_network, close_figures  # noqa: F401
from generated import log_normalised, programme_counts
from scipy import sparse

from sc_aldg import AldgWarning, datasets, get, pp, tl
from sc_aldg._anndata.read import blocks
from sc_aldg._counts import source
from sc_aldg._run import limits
from sc_aldg.tl import _coexpression_groups, _coexpression_plan

ANCHORS = [f"g{gene}" for gene in range(0, 300, 20)]


@pytest.fixture(scope="module")
def simulated():
    adata = log_normalised(programme_counts(900)[0])
    position = np.arange(adata.n_obs)
    adata.obs["kind"] = pd.Categorical(np.where(position < 500, "A", "B"))
    adata.obs["donor"] = pd.Categorical(position % 3).rename_categories(["p", "q", "r"])
    return adata


@pytest.fixture
def cells(simulated):
    return simulated.copy()


def in_two_steps(adata, n_top_genes, exclude=None, **settings):
    adata = adata.copy()
    shared = {name: settings[name] for name in ("adjust_for", "use_raw") if name in settings}
    pp.informative_genes(adata, "kind", n_top_genes=n_top_genes, exclude=exclude, **shared)
    tl.coexpression(adata, "kind", score="network", **settings)
    return adata


def assert_same_run(found, expected):
    assert len(get.network(expected)) > 50
    pd.testing.assert_frame_equal(get.network(found), get.network(expected), check_exact=True)
    pd.testing.assert_frame_equal(found.varm["aldg"], expected.varm["aldg"])


@pytest.mark.parametrize("settings", [{}, {"adjust_for": "donor"}, {"max_cells": 300}, {"anchors": ANCHORS}])
def test_the_edges_are_those_of_the_two_steps(cells, settings):
    cells.var["highly_variable"] = np.arange(300) > 250  # which plays no part
    expected = in_two_steps(cells, 80, **settings)
    tl.coexpression(cells, "kind", n_top_genes=80, **settings)
    assert_same_run(cells, expected)
    assert "informative" not in cells.uns


def test_a_group_that_memory_does_not_hold_gets_the_same_edges_too(cells, monkeypatch):
    monkeypatch.setattr(source, "ENTRIES_PER_READ", 50_000)
    assert_same_run(tl.coexpression(cells, "kind", n_top_genes=80, copy=True), in_two_steps(cells, 80))


def test_genes_of_raw_are_matched_by_name(cells):
    cells.raw = cells.copy()
    cells = cells[:, ::-1][:, 20:].copy()
    found = tl.coexpression(cells, "kind", n_top_genes=80, use_raw=True, copy=True)
    assert_same_run(found, in_two_steps(cells, 80, use_raw=True))


@pytest.mark.parametrize("argument", ["genes", "mask_var"])
def test_the_choice_is_among_the_named_genes(cells, argument):
    mask = np.arange(300) % 3 > 0
    chosen = {"genes": cells.var_names[mask], "mask_var": mask}[argument]
    found = tl.coexpression(cells, "kind", n_top_genes=60, copy=True, **{argument: chosen})
    assert_same_run(found, in_two_steps(cells, 60, exclude=~mask))


def test_foreign_genes_are_not_chosen():
    section = datasets.tissue_section(spill_over=0.15)
    section.obs["kind"] = section.obs["cell_type"]
    pp.foreign_genes(section, "kind")
    assert_same_run(tl.coexpression(section, "kind", n_top_genes=25, copy=True), in_two_steps(section, 25))


def test_the_cells_are_read_once_from_a_file(cells, tmp_path, monkeypatch):
    cells.write_h5ad(tmp_path / "cells.h5ad")
    backed, n_read, real = anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r"), [], blocks._cut

    def record(matrix, rows, *rest):
        n_read.append(0 if sparse.issparse(matrix) else len(rows))
        return real(matrix, rows, *rest)

    monkeypatch.setattr(blocks, "_cut", record)
    tl.coexpression(backed, "kind", n_top_genes=80, score=0)
    assert sum(n_read) == cells.n_obs + 240  # with the probe


def test_every_table_and_plot_shows_the_tested_network(cells):
    tl.coexpression(cells, "kind", n_top_genes=80)
    network = get.network(cells, "A")
    assert network["score"].notna().all() and (network["score"] == 0).any()
    edges = get.edges(cells, "A")
    assert list(edges.columns[:4]) == ["group", "gene_a", "gene_b", "score"]
    pd.testing.assert_frame_equal(edges, network, check_like=True)
    graph = get.graph(cells, "A")
    assert {frozenset(pair): weight for *pair, weight in graph.edges(data="weight")} == {
        pair: edge.strength for pair, edge in by_pair(network).items()
    }
    assert get.targets(cells, "A").equals(get.targets(cells, "A", network=True))
    assert cells.varp["aldg_A"].nnz == 2 * (network["score"] > 0).sum()
    check_plots_of_network(cells)


def test_score_says_otherwise(cells):
    tl.coexpression(cells, "kind", n_top_genes=80, score="all")
    assert get.matrix(cells, "A").notna().all().all() and len(get.edges(cells)) != len(get.network(cells))
    tl.coexpression(cells, "kind", n_top_genes=80, score=7)
    assert get.edges(cells, "A")["score"].notna().sum() == 7


def test_another_measure_scores_all_pairs_of_the_chosen_genes(cells):
    tl.coexpression(cells, "kind", n_top_genes=20, method="spearman")
    assert len(get.edges(cells, "A", key="spearman")) == 190


@pytest.mark.parametrize("is_long", [False, True])
def test_scores_that_would_take_long_go_to_the_strongest_edges(cells, monkeypatch, capsys, is_long):
    expected = tl.coexpression(cells, "kind", n_top_genes=80, score=30 if is_long else "network", copy=True)
    n_edges = expected.uns["aldg"]["groups"]["n_edges"]
    # With a second for each edge, no group's scores are quick, and all wait for the decision
    monkeypatch.setattr(_coexpression_groups, "_seconds_to_score", lambda expression, method, first, second: len(first))
    monkeypatch.setattr(_coexpression_groups, "_SCORING_SECONDS", n_edges.sum() - is_long)
    for module in _coexpression_groups, _coexpression_plan:
        monkeypatch.setattr(module, "ADVISED_EDGES", 30)
    tl.coexpression(cells, "kind", n_top_genes=80)
    assert_same_run(cells, expected)
    assert cells.uns["aldg"]["params"]["score"] == expected.uns["aldg"]["params"]["score"]
    assert ("30 strongest" in capsys.readouterr().err) == is_long
    assert (get.checks(cells)["check"] == "unscored_edges").sum() == 2 * is_long


@pytest.fixture
def small_limits(monkeypatch):
    """All 300 genes are too many, and 80 are not."""
    monkeypatch.setattr(_coexpression_plan, "ADVISED_GENES", 80)
    monkeypatch.setattr("sc_aldg.tl._coexpression_estimate._EDGE_SCORING_BYTES", 0)
    monkeypatch.setattr(limits, "MOST_BYTES", 4e6)


def test_a_bare_call_that_is_too_large_chooses_genes_and_says_so(cells, small_limits, capsys):
    tl.coexpression(cells, "kind")
    (line,) = capsys.readouterr().err.splitlines()
    assert "300 genes are too many" in line and "`n_top_genes=80`" in line
    assert_same_run(cells, tl.coexpression(cells, "kind", n_top_genes=80, copy=True))
    assert len(get.edges(cells)) == len(get.network(cells))


def test_such_a_call_stays_among_stored_informative_genes(cells, small_limits):
    is_dull = np.arange(300) < 10
    expected = in_two_steps(cells, 80, exclude=is_dull)
    pp.informative_genes(cells, "kind", exclude=is_dull)
    assert_same_run(tl.coexpression(cells, "kind", copy=True), expected)


def test_named_genes_and_allowed_runs_are_never_cut(cells, small_limits):
    with pytest.raises(ValueError, match=r"300 genes.*n_top_genes"):
        tl.coexpression(cells, "kind", genes=cells.var_names)
    tl.coexpression(cells, "kind", allow_large=True)
    assert cells.varm["aldg"].all().all() and cells.uns["aldg"]["params"]["score"] == "all"


def test_a_long_run_keeps_its_genes_and_says_how_long_before_it_begins(cells, monkeypatch, capsys):
    monkeypatch.setattr(_coexpression_plan, "_LONG_SECONDS", 0)
    monkeypatch.setattr("sc_aldg.tl._coexpression.analyse_groups", lambda plan, *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        tl.coexpression(cells, "kind")
    said = capsys.readouterr().err
    assert "will take about" in said and "n_top_genes" in said

    verbosity, sc.settings.verbosity = sc.settings.verbosity, 0
    try:
        with pytest.raises(ZeroDivisionError):
            tl.coexpression(cells, "kind")
    finally:
        sc.settings.verbosity = verbosity
    assert not capsys.readouterr().err


def test_a_group_with_no_informative_genes_is_skipped(cells):
    cells.X = sparse.vstack([cells.X[:500], cells.X[[500] * 400]], format="csr")
    cells.obs.loc[cells.obs["kind"] == "B", "total_counts"] = cells.obs["total_counts"].iloc[500]
    with pytest.warns(AldgWarning, match="Skipped 'B': fewer than 2 of its genes vary"):
        tl.coexpression(cells, "kind", n_top_genes=80)
    assert set(get.network(cells)["group"]) == {"A"}
    tl.modules(cells)


@pytest.mark.parametrize(
    ("settings", "error", "message"),
    [
        ({"n_top_genes": 1}, ValueError, "at least 2"),
        ({"n_top_genes": 2.5}, TypeError, "whole number"),
        ({"n_top_genes": 50, "depth": None}, ValueError, "noise of counting"),
        ({"n_top_genes": 50, "layer": "noise"}, ValueError, "no counts were found.*`genes`"),
    ],
)
def test_bad_calls_are_refused(cells, settings, error, message):
    cells.layers["noise"] = np.random.default_rng(0).normal(size=cells.shape)
    cells.X = cells.layers["noise"] if "layer" in settings else cells.X
    with pytest.raises(error, match=message):
        tl.coexpression(cells, "kind", **settings)
    assert "aldg" not in cells.uns


def test_the_bare_call_on_all_genes_of_real_cells(public, capsys):
    adata = public("pbmc3k")
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    tl.coexpression(adata, "cell_type", min_cells=14)
    assert "`n_top_genes=2000`" in capsys.readouterr().err
    assert get.graph(adata, "CD14+ Mono").has_edge("S100A8", "S100A9")
