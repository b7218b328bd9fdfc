"""`tl.dynamic_coexpression` and its tables, as a user meets them."""

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

from sc_aldg import AldgWarning, datasets, get, pp, tl

COLUMNS = ["group", "gene_a", "gene_b", "pattern", "start", "end", "change", "pval", "pval_adj"]
TRUTH = {"EARLY": ("breaks", 0, 0.4), "MIDDLE": ("transient", 0.35, 0.65), "LATE": ("forms", 0.6, 1)}


def changes(adata, time="pseudotime", groupby=None, **settings):
    tl.dynamic_coexpression(adata, time, groupby, **settings)
    return get.dynamic_edges(adata)


def families(edges):
    """Return the name without its number that an edge's two genes share, or NaN."""
    first, second = (edges[end].str.rstrip("0123456789") for end in ("gene_a", "gene_b"))
    return first.where(first == second)


@pytest.fixture(scope="module")
def followed():
    return tl.dynamic_coexpression(datasets.trajectory(), "pseudotime", copy=True)


@pytest.fixture
def cells():
    return datasets.trajectory(800)


def test_planted_changes_are_found_named_and_placed(followed):
    edges = get.dynamic_edges(followed)
    assert list(edges.columns[:9]) == COLUMNS
    assert edges["pval"].is_monotonic_increasing
    assert families(edges).isin([*TRUTH, "FLIP"]).mean() >= 0.95
    for name, (pattern, start, end) in TRUTH.items():
        planted = edges[families(edges) == name]
        assert planted["pattern"].tolist() == [pattern] * 45
        np.testing.assert_allclose(planted[["start", "end"]], [[start, end]] * 45, atol=0.07)
        assert planted["change"].median() == pytest.approx(-0.5 if pattern == "breaks" else 0.5, abs=0.06)
    assert (edges["pattern"][families(edges) == "FLIP"] == "flips").sum() == 25


def test_the_summary_has_a_row_for_each_planted_set(followed):
    terms = {name: [f"{name}{number}" for number in range(1, 11)] for name in [*TRUTH, "FLIP"]}
    summary = get.dynamic_summary(followed, terms=terms).set_index("term")
    assert summary["pattern"].to_dict() == {name: truth[0] for name, truth in TRUTH.items()} | {"FLIP": "flips"}
    assert (summary["n_genes"] == 10).all()
    assert summary.loc["LATE", ["start", "inside", "outside"]].tolist() == pytest.approx([0.6, 0.5, 0], abs=0.05)
    late = get.dynamic_edges(followed, programme=summary.at["LATE", "programme"])
    assert len(late) == summary.at["LATE", "n_edges"] and (families(late) == "LATE").all()


def test_the_filters(followed):
    edges = get.dynamic_edges(followed)
    found = get.dynamic_edges(followed, max_pval_adj=1e-12, pattern=["forms", "flips"], genes=["LATE1", "EARLY1"])
    expected = edges.query("pval_adj <= 1e-12 and (gene_a == 'LATE1' or gene_b == 'LATE1') and pattern == 'forms'")
    pd.testing.assert_frame_equal(found, expected.reset_index(drop=True))
    assert len(found)
    with pytest.raises(ValueError, match="Closest matches: 'forms'"):
        get.dynamic_edges(followed, pattern="form")


@pytest.mark.parametrize("null", ["random time", "inexact time", "drifting depth", "uneven donors"])
def test_no_change_is_called_where_there_is_none(null):
    adata, rng = datasets.trajectory(time_error=0.03 if null == "inexact time" else 0), np.random.default_rng(1)
    time = adata.obs["pseudotime"].to_numpy()
    if null == "random time":
        adata.obs["pseudotime"] = rng.permutation(time)
    else:
        adata = adata[:, adata.var_names.str.match("STEADY|MOVING|FLAT")].copy()
    kept = 1.0
    if null == "drifting depth":
        kept = 0.2 ** time[:, None]
    if null == "uneven donors":
        adata.obs["donor"] = (rng.random(len(time)) < time).astype(int)
        kept = rng.uniform(0.3, 1, (2, adata.n_vars))[adata.obs["donor"]]
    counts = anndata.AnnData(rng.binomial(adata.layers["counts"].toarray().astype(int), kept), adata.obs)
    assert changes(counts, adjust_for="donor" if "donor" in counts.obs else None).empty
    assert get.dynamic_summary(counts).empty


def test_real_cells_change_along_their_time_and_not_along_a_random_one(public):
    neurons = public("enteric")[::2].copy()
    neurons.obs["random"] = np.random.default_rng(0).random(neurons.n_obs)
    pp.informative_genes(neurons, n_top_genes=250)
    assert changes(neurons, "random").empty
    edges = changes(neurons).set_index(["gene_a", "gene_b"])
    assert len(edges) > 500
    cycling = get.dynamic_edges(neurons, genes="Ube2s", n_top=10)
    assert cycling["end"].median() < 0.55 and (cycling["inside"].abs() > 0.3).all()


def test_only_the_order_of_the_times_counts_and_neither_that_of_the_cells_nor_threads(cells):
    cells.obs["pseudotime"] = cells.obs["pseudotime"].round(2)
    edges = changes(cells, n_jobs=1)
    pd.testing.assert_frame_equal(edges, changes(cells, n_jobs=2))
    shuffled = cells[np.random.default_rng(0).permutation(cells.n_obs)].copy()
    shuffled.obs["days"] = np.exp(5 * shuffled.obs["pseudotime"])
    in_days = changes(shuffled, "days")
    in_days[["start", "end"]] = np.log(in_days[["start", "end"]]) / 5
    pd.testing.assert_frame_equal(edges[COLUMNS], in_days[COLUMNS], rtol=0.01, atol=1e-9)


def test_a_few_named_genes_get_the_tests_that_they_have_among_all(followed):
    genes = ["EARLY1", "EARLY2", "EARLY3"]
    among_all = get.dynamic_edges(followed).query("gene_a in @genes and gene_b in @genes")
    alone = changes(followed.copy(), genes=genes)
    assert len(alone) == 3
    np.testing.assert_allclose(alone[["change", "pval"]], among_all[["change", "pval"]], rtol=0.01)


def test_the_genes_are_the_informative_ones_or_else_are_chosen(cells, monkeypatch):
    monkeypatch.setattr("sc_aldg.tl._dynamic_groups.CHOSEN_GENES", 50)
    changes(cells)
    chosen = cells.var_names[cells.varm["dynamic"]["all"]]
    assert len(chosen) == 50 and chosen.str.match("MOVING").sum() <= 5  # though those vary most over all cells
    pp.informative_genes(cells, n_top_genes=40)
    changes(cells)
    pd.testing.assert_frame_equal(cells.varm["dynamic"], cells.varm["informative"])


def test_foreign_genes_are_marked_and_on_request_left_out():
    section = datasets.tissue_section(1500, spill_over=0.2)
    section.obs["x"] = np.random.default_rng(0).random(section.n_obs)
    counts = section.layers["counts"].toarray()
    is_far = (section.obs["cell_type"] == "A") & (section.obs["x"] > 0.5)
    for gene in range(10, 20):  # far from B, its markers are as high but come one by one
        counts[is_far, gene] = np.random.default_rng(gene).permutation(counts[is_far, gene])
    section = anndata.AnnData(sparse.csr_matrix(counts), section.obs, section.var)
    with pytest.warns(AldgWarning, match="mostly from 'B'"):
        edges = changes(section, "x", "cell_type", groups="A")
    assert edges["foreign_to"][families(edges) == "B"].value_counts(dropna=False).index.tolist() == ["B"]
    pp.foreign_genes(section, "cell_type")
    changes(section, "x", "cell_type", groups="A")
    assert not section.varm["dynamic"]["A"].filter(like="B").any()
    assert section.uns["dynamic"]["params"]["remove_foreign"]


def test_branches_are_analysed_apart_and_follow_files_genes_and_new_names(cells, tmp_path):
    both = anndata.concat([cells, datasets.trajectory(500, rng=1)], label="branch", keys=["a", "b"], index_unique="-")
    edges = changes(both, groupby="branch")
    pd.testing.assert_frame_equal(get.dynamic_edges(both, "a").iloc[:, 1:], changes(cells).iloc[:, 1:])
    curves = get.edge_curves(both, ("LATE1", "FLAT1"))

    both.obs["branch"] = both.obs["branch"].cat.rename_categories(["left", "right"])
    both[:, both.var_names != "FLAT100"].copy().write_h5ad(tmp_path / "saved.h5ad")
    backed = anndata.read_h5ad(tmp_path / "saved.h5ad", backed="r")
    renamed = {"group": {"a": "left", "b": "right"}}
    pd.testing.assert_frame_equal(get.dynamic_edges(backed), edges.replace(renamed))
    pd.testing.assert_frame_equal(get.edge_curves(backed, ("LATE1", "FLAT1")), curves.replace(renamed), rtol=1e-4)
    assert get.edge_stretch(backed, "P1", "right").notna().sum() == 500
    assert len(changes(backed, groupby="branch", groups="left")) > 100


def test_curves_follow_any_pair(followed):
    curves = get.edge_curves(followed, [("LATE2", "LATE1"), ("MOVING1", "STEADY1")], n_windows=5)
    assert curves["gene_a"].tolist() == ["LATE2"] * 5 + ["MOVING1"] * 5
    np.testing.assert_allclose(curves["correlation"], [0, 0, 0, 0.5, 0.5] + [0] * 5, atol=0.13)
    np.testing.assert_allclose(curves["time"][:5], [0.1, 0.3, 0.5, 0.7, 0.9], atol=0.03)
    np.testing.assert_allclose(curves["mean_b"], 4, rtol=0.15)
    changed = followed.copy()
    changed.X = changed.X[::-1]
    with pytest.raises(ValueError, match="have changed"):
        get.edge_curves(changed, ("LATE2", "LATE1"))


@pytest.mark.parametrize("changed", ["values", "covariate"])
def test_curves_of_untested_genes_notice_a_changed_object(cells, changed):
    cells.obs["stress"] = np.random.default_rng(0).normal(size=cells.n_obs)
    changes(cells, genes=["EARLY1", "EARLY2"], adjust_for="stress")
    with pytest.raises(KeyError, match="was not tested"):
        get.edge_stretch(cells, ("LATE1", "LATE2"))
    with pytest.raises(ValueError, match="None of `genes` was tested"):
        get.dynamic_edges(cells, genes="LATE1")
    if changed == "values":
        cells.X = cells.X[::-1]
    else:
        cells.obs["stress"] = cells.obs["stress"].to_numpy()[::-1]
    with pytest.raises(ValueError, match="have changed"):
        get.edge_curves(cells, ("LATE1", "LATE2"))


def test_many_cells_at_one_time_get_a_warning_and_leave_no_tiny_window(cells):
    rank = cells.obs["pseudotime"].rank()
    cells.obs["pseudotime"] = rank.mask(rank.between(3, 400), 3)
    with pytest.warns(AldgWarning, match="50% of the cells have a 'pseudotime' of 3"):
        changes(cells)
    assert get.edge_curves(cells, ("LATE1", "LATE2"))["n_cells"].min() >= 25


def test_in_few_cells_a_windows_network_still_has_the_changing_edges():
    adata = datasets.trajectory(500)
    edges = changes(adata).query("start < 0.02 and end > 0.15")
    assert get.dynamic_graph(adata, 0.05).number_of_edges() >= len(edges) > 20


def test_a_stretch_marks_its_cells(followed):
    edge = get.dynamic_edges(followed, pattern="transient").iloc[0]
    marks = get.edge_stretch(followed, (edge.gene_b, edge.gene_a))
    assert ((marks == "inside") == followed.obs["pseudotime"].between(edge.start, edge.end)).all()
    with pytest.raises(KeyError, match="no stretch"):
        get.edge_stretch(followed, ("STEADY1", "FLAT1"))


def test_a_windows_network_has_the_ties_that_hold_there(followed, tmp_path):
    for time, expected in ((0.05, "EARLY"), (0.45, "MIDDLE"), (0.95, "LATE")):
        graph = get.dynamic_graph(followed, time)
        found = families(nx.to_pandas_edgelist(graph, "gene_a", "gene_b")).value_counts()
        assert set(found.index[found > 35]) == {expected, "STEADY", "FLIP"}
        assert graph.graph["start"] <= time <= graph.graph["end"]
    assert graph["LATE1"]["LATE2"]["pattern"] == "forms" and "pattern" not in graph["STEADY1"]["STEADY2"]
    assert graph["FLIP1"]["FLIP10"]["correlation"] == -graph["FLIP1"]["FLIP10"]["weight"] < -0.3
    nx.write_graphml(graph, tmp_path / "late.graphml")
    assert get.dynamic_graph(followed).number_of_edges() == len(get.dynamic_edges(followed))
    with pytest.raises(ValueError, match="far outside 'pseudotime'"):
        get.dynamic_graph(followed, 7)


def test_cells_without_a_time_are_left_out(cells):
    expected = changes(cells[50:].copy())
    cells.obs.iloc[:30, 0] = np.inf
    cells.obs.iloc[30:50, 0] = np.nan
    with pytest.warns(AldgWarning, match="50 cells have a missing or infinite 'pseudotime'"):
        pd.testing.assert_frame_equal(changes(cells), expected)


@pytest.mark.parametrize(("adjust_for", "remedy"), [(None, True), ("sample", False)])
def test_samples_from_different_times_get_the_caveat(cells, adjust_for, remedy):
    cells.obs["sample"] = np.where(cells.obs["pseudotime"] < 0.5, "E15", "E18")
    with pytest.warns(AldgWarning, match="lie at different times.*Cells are the units") as caught:
        changes(cells, adjust_for=adjust_for)
    assert ["adjust_for='sample'" in str(warning.message) for warning in caught] == [remedy]


def without_counts(adata):
    return anndata.AnnData(np.random.default_rng(0).normal(size=adata.shape), adata.obs)


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (None, {"time": "stage"}, "holds labels.*differential_coexpression"),
        (None, {"time": "day"}, "share a few values of 'day'.*differential_coexpression"),
        (None, {"time": "never"}, "No cell has a finite value"),
        (None, {"adjust_for": ["stage", "half"]}, "nearly fixed by 'stage';"),
        (None, {"adjust_for": "pseudotime"}, "nearly fixed by 'pseudotime'"),
        (None, {"min_cells": 20}, "at least 100"),
        (lambda adata: adata[:150].copy(), {}, "No group has `min_cells=200` cells"),
        (lambda adata: adata[:, :10].copy(), {}, "Keep all genes"),
        (without_counts, {}, "no counts were found"),
    ],
)
def test_what_cannot_be_followed_is_refused_and_nothing_is_written(cells, change, settings, message):
    stage = pd.qcut(cells.obs["pseudotime"], 6, list("abcdef"))
    cells.obs = cells.obs.assign(stage=stage, day=stage.cat.codes, never=np.inf, half=np.arange(cells.n_obs) % 2)
    adata = cells if change is None else change(cells)
    with pytest.raises(ValueError, match=message):
        changes(adata, **settings)
    assert "dynamic" not in adata.uns and not adata.varp


def test_counts_and_their_logarithms_give_the_same_edges(cells):
    counts = anndata.AnnData(cells.layers["counts"].copy(), cells.obs, cells.var)
    expected = changes(counts)
    sc.pp.normalize_total(counts, target_sum=1e4)
    sc.pp.log1p(counts)
    pd.testing.assert_frame_equal(changes(counts), expected)
