"""Every check gives a row for each group that it concerns, and no finding hides another."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from generated import log_normalised, programme_counts
from released import DATA
from scipy import sparse

from sc_aldg import AldgWarning, datasets, get, pp, tl
from sc_aldg._anndata.checks.labels import tells_of_collection


def warnings_of(call, *arguments, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **settings)
    return [str(each.message) for each in caught if each.category is AldgWarning]


def rows_of(adata, check, **settings):
    return get.checks(adata, **settings).query("check == @check")


def in_two_batches(n_groups=3, cells_each=300, column="batch"):
    """Half of the cells of every group but the last capture some genes far worse."""
    rng = np.random.default_rng(0)
    counts, _ = programme_counts(n_groups * cells_each, sizes=(10,), n_genes=200)
    position = np.arange(len(counts))
    kind, is_late = position // cells_each, position % 2 == 1
    is_harmed = (is_late & (kind < n_groups - 1))[:, None] & (np.arange(200) % 5 == 0)
    adata = log_normalised(rng.binomial(counts, np.where(is_harmed, 0.25, 1)))
    adata.obs["kind"] = pd.Categorical([f"K{number}" for number in kind])
    adata.obs[column] = np.where(is_late, "late", "early")
    return adata


def test_a_confounder_has_a_row_in_each_group_and_one_warning_that_names_them(tmp_path):
    adata = in_two_batches()
    (warning,) = warnings_of(tl.coexpression, adata, "kind", score=0)
    assert "'K0'" in warning and "'K1'" in warning and "K2" not in warning and "`adjust_for='batch'`" in warning
    table = get.checks(adata)
    assert table[["group", "check", "warned"]].values.tolist() == [
        ["K0", "confounder", True],
        ["K1", "confounder", True],
    ]
    assert get.checks(adata, "K2").empty and get.checks(adata, "K1").equals(table[1:].reset_index(drop=True))

    adata.write_h5ad(tmp_path / "cells.h5ad")
    pd.testing.assert_frame_equal(get.checks(anndata.read_h5ad(tmp_path / "cells.h5ad")), table)
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories(str.lower)
    assert get.checks(adata)["group"].tolist() == ["k0", "k1"]
    with pytest.raises(KeyError, match="Unknown group 'K9'"):
        get.checks(adata, "K9")

    tl.coexpression(adata, "kind", adjust_for="batch", score=0)
    assert get.checks(adata).empty and list(get.checks(adata).columns) == ["group", "check", "warned", "message"]


def test_a_warning_on_many_groups_stays_short():
    adata = in_two_batches(n_groups=13, cells_each=200)
    (warning,) = warnings_of(tl.coexpression, adata, "kind", score=0)
    assert "4 more groups" in warning and len(warning) < 350
    assert len(rows_of(adata, "confounder")) == 12


@pytest.mark.parametrize(("column", "is_warned"), [("assay", True), ("Day", True), ("leiden", False), ("x", False)])
def test_any_label_is_listed_and_those_of_collection_are_warned_of(column, is_warned):
    adata = in_two_batches(column=column)
    assert len(warnings_of(tl.coexpression, adata, "kind", score=0)) == is_warned
    rows = rows_of(adata, "confounder")
    assert rows["warned"].tolist() == [is_warned] * 2 and rows["message"].str.contains(repr(column)).all()


def test_a_finer_clustering_does_not_hide_the_batch():
    adata = in_two_batches()
    adata.obs["leiden"] = pd.Categorical(np.arange(adata.n_obs) % 4)
    adata.obs["barcode"] = adata.obs_names
    adata.obs["lists"] = [[1]] * adata.n_obs
    (warning,) = warnings_of(tl.coexpression, adata, "kind", groups="K0", score=0)
    assert "batch" in warning and "leiden" not in warning
    assert rows_of(adata, "confounder")["warned"].tolist() == [True, False]


def test_names_that_tell_of_collection():
    cellxgene = "assay donor_id sex tissue disease development_stage self_reported_ethnicity suspension_type organism"
    others = "assay_ontology_term_id orig.ident SampleID chemistry Plate day age embryo timepoint seq_run 10x_lane"
    assert [name for name in f"{cellxgene} {others}".split() if not tells_of_collection(name)] == []
    states = (
        "cell_type leiden leiden_batch_corrected seurat_clusters RNA_snn_res.0.5 phase cell_cycle_stage lineage label"
    )
    assert [name for name in states.split() if tells_of_collection(name)] == []


def test_one_groups_confounder_does_not_hide_anothers_shared_noise():
    adata = in_two_batches(n_groups=2, cells_each=600)
    counts = np.rint(np.expm1(adata.X.toarray()) * adata.obs[["total_counts"]].to_numpy() / 1e4)
    counts[600:] = sum(np.roll(counts[600:], shift, axis=0) for shift in range(4))
    overlapping = log_normalised(counts)
    overlapping.obs[["kind", "batch"]] = adata.obs[["kind", "batch"]].to_numpy()
    told = warnings_of(tl.coexpression, overlapping, "kind", score=0)
    assert get.checks(overlapping)[["group", "check"]].values.tolist() == [["K0", "confounder"], ["K1", "shared_noise"]]
    assert len(told) == 2 and overlapping.uns["aldg"]["network"]["note"] == " ".join(told)


def test_confounded_modules_are_listed_and_warned_of_unless_the_run_has_named_that_label():
    adata = in_two_batches()
    adata.layers["counts"] = sparse.csr_matrix(
        np.rint(np.expm1(adata.X.toarray()) * adata.obs[["total_counts"]].to_numpy() / 1e4)
    )
    batch = adata.obs.pop("batch")
    sc.pp.regress_out(adata, "total_counts")
    assert "regressed" in " ".join(warnings_of(tl.coexpression, adata, "kind", score=0))
    adata.obs["batch"] = batch
    (warning,) = warnings_of(tl.modules, adata)
    assert " in K0'" in warning and " in K1'" in warning
    assert rows_of(adata, "confounded_modules")[["group", "warned"]].values.tolist() == [["K0", True], ["K1", True]]
    assert len(rows_of(adata, "values")) == 3

    warnings_of(tl.coexpression, adata, "kind", score=0)
    assert rows_of(adata, "confounded_modules").empty
    tl.modules(adata)
    tl.modules(adata)  # which replaces the rows of the first
    assert rows_of(adata, "confounded_modules")["warned"].tolist() == [False, False]


def test_skipped_groups_and_left_out_cells_have_rows():
    adata = datasets.planted_modules(100, n_genes=40)
    adata.obs["cell_type"] = ["tiny"] * 5 + [None] * 3 + list(adata.obs["cell_type"][8:])
    assert len(warnings_of(tl.coexpression, adata, "cell_type", score=0)) == 2
    assert get.checks(adata, "tiny")[["group", "check"]].values.tolist() == [[None, "left_out"], ["tiny", "skipped"]]


def test_the_trajectory_lists_every_group_and_label():
    adata = datasets.trajectory(1200)
    adata.obs["branch"] = np.tile(["x", "y"], 600)
    is_late = adata.obs["pseudotime"] + np.random.default_rng(0).normal(0, 0.2, 1200) > 0.5
    adata.obs["day"], adata.obs["leiden"] = (
        np.where(is_late, "E18", "E15"),
        pd.qcut(adata.obs["pseudotime"], 3).astype(str),
    )
    (warning,) = warnings_of(tl.dynamic_coexpression, adata, "pseudotime", "branch")
    assert "'x', 'y'" in warning and "`adjust_for='day'`" in warning and "leiden" not in warning
    rows = rows_of(adata, "confounder", key="dynamic")
    assert rows[["group", "warned"]].values.tolist() == [["x", True], ["x", False], ["y", True], ["y", False]]


def test_raw_counts_get_a_warning_only_where_something_is_scored():
    adata = datasets.planted_modules(300, mean_count=10)
    tl.coexpression(adata, "cell_type", layer="counts", score=0)
    assert get.checks(adata).empty
    assert "raw counts" in warnings_of(tl.modules, adata)[0]  # its cell scores follow depth
    assert "raw counts" in warnings_of(tl.coexpression, adata, "cell_type", layer="counts", score=5)[0]


@pytest.mark.parametrize(
    ("before", "now", "is_warned"),
    [(None, "sample", True), ("donor", "sample", True), ("sample", "donor", False), (None, "total_counts", False)],
)
def test_informative_genes_of_a_coarser_adjustment_get_a_warning(before, now, is_warned):
    adata = datasets.planted_modules(400, mean_count=10)
    pp.informative_genes(adata, "cell_type", n_top_genes=40, adjust_for=before)
    told = warnings_of(tl.coexpression, adata, "cell_type", adjust_for=now, score=0)
    assert ["informative genes of 'A', 'B' were chosen with" in warning for warning in told] == [True] * is_warned


def test_an_older_file_gives_its_note():
    adata = anndata.read_h5ad(DATA / "section_0.4.h5ad")
    note = adata.uns["kept"]["network"]["note"]
    assert get.checks(adata, "A", key="kept").values.tolist() == [[None, "note", True, note]]
    assert get.checks(anndata.read_h5ad(DATA / "format_1.h5ad")).empty


def test_the_graph_has_every_column_of_the_table():
    adata = anndata.read_h5ad(DATA / "section_0.4.h5ad")
    table, graph = get.network(adata, key="kept"), get.graph(adata, key="kept", network=True)
    assert table["foreign_to"].notna().any()
    for edge in table.drop(columns="group").to_dict("records"):
        attributes = graph.edges[edge.pop("gene_a"), edge.pop("gene_b")]
        assert attributes == {name: value for name, value in edge.items() if pd.notna(value)} | {
            "weight": edge["strength"]
        }


@pytest.mark.parametrize("adjust_for", [None, "loosely_batch"])
def test_the_screen_of_labels_drops_none_that_the_test_would_list(adjust_for, monkeypatch):
    adata, rng = in_two_batches(n_groups=2, cells_each=1200), np.random.default_rng(0)
    for name, share in {"loosely_batch": 0.4, "half": 0.3, "faint": 0.8, "random": 1}.items():
        is_drawn = rng.random(adata.n_obs) < share
        adata.obs[name] = np.where(is_drawn, rng.choice(["late", "early"], adata.n_obs), adata.obs["batch"])
    warnings_of(tl.coexpression, adata, "kind", adjust_for=adjust_for, score=0)
    screened = get.checks(adata)
    monkeypatch.setattr("sc_aldg._network.confounding._MOST_SCREENED_LEVELS", 0)
    warnings_of(tl.coexpression, adata, "kind", adjust_for=adjust_for, score=0)
    assert len(screened) and get.checks(adata).equals(screened)
