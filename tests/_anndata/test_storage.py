"""What is stored, and how it reads back."""

import pickle
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from exchange import analysed
from generated import matrix_keys
from scipy import sparse

from sc_aldg import AldgWarning, get, tl
from sc_aldg._anndata.store import writer


def test_layout(adata):
    assert tl.coexpression(adata, "kind", genes=["g1", "g0", "g8", "g5"], max_cells=70, rng=3) is None
    matrix, record = adata.varp["aldg_B"], adata.uns["aldg"]
    assert sparse.issparse(matrix) and (matrix.format, matrix.dtype, matrix.shape) == ("csr", np.float32, (9, 9))
    assert (matrix != matrix.T).nnz == 0 and not matrix.diagonal().any() and matrix.data.all()
    assert set(matrix.indices) == {0, 1, 5} == set(np.flatnonzero(adata.varm["aldg"]["B"]))
    assert (record["format_version"], record["params"]["rng"], record["params"]["groupby"]) == (3, 3, "kind")
    assert record["groups"][["name", "varp_key", "n_cells", "n_used"]].to_numpy().tolist() == [
        ["A", "aldg_A", 50, 50],
        ["B", "aldg_B", 100, 70],
    ]


def test_a_generator_is_stored_as_a_seed_that_repeats_the_run(adata):
    tl.coexpression(adata, rng=np.random.default_rng(1))
    again = tl.coexpression(adata, rng=adata.uns["aldg"]["params"]["rng"], copy=True)
    assert (adata.varp["aldg"] != again.varp["aldg"]).nnz == 0


def test_a_rerun_replaces_its_own_results_whole(adata, tmp_path):
    tl.coexpression(adata, "kind")
    tl.edge_significance(adata)
    tl.coexpression(adata, key_added="aldg_other")
    adata.write_h5ad(tmp_path / "a.h5ad")
    adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    tl.coexpression(adata, "batch")
    assert set(adata.varp) == matrix_keys("aldg_other", "") | matrix_keys("aldg", "_p", "_q")
    assert "pval" not in get.edges(adata)


def test_results_read_from_zarr_can_be_copied(adata, tmp_path):
    tl.coexpression(adata, "kind", adjust_for=["batch", "depth"], anchors=["g0", "g1"])
    adata.write_zarr(tmp_path / "a.zarr")
    pd.testing.assert_frame_equal(get.edges(anndata.read_zarr(tmp_path / "a.zarr").copy()), get.edges(adata))


def test_files_hold_nothing_that_older_libraries_cannot_take(tmp_path):
    adata = analysed()
    assert adata.copy().uns["aldg"]["params"]["layer"] is None
    encodings = set()
    for _ in range(2):
        adata.write_h5ad(tmp_path / "a.h5ad")
        with h5py.File(tmp_path / "a.h5ad") as file:
            file["uns"].visititems(lambda _, item: encodings.add(item.attrs.get("encoding-type")))
        adata = anndata.read_h5ad(tmp_path / "a.h5ad")
    assert "dataframe" in encodings and not encodings & {"null", "nullable-string-array"}


def test_a_pickle_needs_no_sc_aldg(adata):
    tl.coexpression(adata)
    assert b"sc_aldg" not in pickle.dumps(adata)
    assert get.edges(pickle.loads(pickle.dumps(adata))).equals(get.edges(adata))


def test_runs_do_not_overwrite_each_other(adata):
    tl.coexpression(adata, key_added="aldg_A")
    before = get.matrix(adata, key="aldg_A")
    tl.coexpression(adata, "kind")
    pd.testing.assert_frame_equal(get.matrix(adata, key="aldg_A"), before)
    assert not get.matrix(adata, "A").equals(before)


@pytest.mark.parametrize("failing", range(6))
def test_an_interrupt_while_writing_leaves_the_old_results(adata, monkeypatch, failing):
    tl.coexpression(adata, "kind")
    before, calls, real = get.edges(adata), iter(range(100)), writer._set_entry

    def interrupted(*args):
        if next(calls) == failing:
            raise KeyboardInterrupt
        real(*args)

    monkeypatch.setattr(writer, "_set_entry", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tl.coexpression(adata, "batch")
    assert set(adata.varp) == matrix_keys("aldg", "_A", "_B")
    pd.testing.assert_frame_equal(get.edges(adata), before)


def test_subsets_and_missing_results(adata):
    with pytest.raises(KeyError, match=r"Run `sc_aldg\.tl\.coexpression`"):
        get.edges(adata)
    adata.raw = adata.copy()
    tl.coexpression(adata, "kind")
    full = get.matrix(adata, "A")
    pd.testing.assert_frame_equal(get.matrix(adata[:, ["g5", "g8", "g0"]], "A"), full.loc[["g5", "g0"], ["g5", "g0"]])
    with pytest.warns(AldgWarning, match="cells have changed"):
        pd.testing.assert_frame_equal(get.matrix(adata[:100], "A"), full)
    with pytest.raises(KeyError, match=r"is gone.*tl\.coexpression"):
        get.matrix(adata.raw.to_adata(), "A")
    with pytest.raises(ValueError, match="Name one `group`"):
        get.matrix(adata)
    adata.uns["aldg"]["format_version"] = 4
    with pytest.raises(ValueError, match="Upgrade"):
        get.edges(adata)


def test_edge_table_and_its_filters(adata):
    tl.coexpression(adata, "kind")
    table, matrix = get.edges(adata, "B"), get.matrix(adata, "B")
    assert get.edges(adata)["score"].is_monotonic_decreasing and set(get.edges(adata)["group"]) == {"A", "B"}
    assert 2 * len(table) == np.count_nonzero(matrix)
    assert all(matrix.at[row.gene_a, row.gene_b] == row.score for row in table.itertuples())
    assert get.edges(adata, n_top=2)["group"].value_counts().tolist() == [2, 2]
    assert get.edges(adata, "B", min_score=table["score"][3])["score"].min() == table["score"][3]
    assert len(get.edges(adata, "B", genes="g1")) == np.count_nonzero(matrix["g1"])
    best = get.edges(adata, "B", top_k=1)
    assert set(best["score"]) == set(matrix.max()) - {0}


def test_anchors_come_first_and_correlations_rank_by_size(adata):
    adata.X[:, 1] = 9 - adata.X[:, 5]
    tl.coexpression(adata, method="pearson", anchors="g5")
    table = get.edges(adata, key="pearson")
    assert set(table["gene_a"]) == {"g5"} and len(table) == 7
    assert table.loc[0, ["gene_b", "score"]].tolist() == ["g1", -1]
    assert (adata.varp["pearson"] != adata.varp["pearson"].T).nnz == 0


def test_results_of_format_version_1_open_whole():
    """The file holds every kind of result. It is never rewritten: a new format gets a new file."""
    adata = anndata.read_h5ad(Path(__file__).parents[1] / "data" / "format_1.h5ad")
    expected = adata.uns["expected"]
    for name in (
        "edges",
        "modules",
        "module_preservation",
        "differential_test",
        "differential_genes",
        "differential_edges",
    ):
        found = getattr(get, name)(adata)
        assert len(found)
        pd.testing.assert_frame_equal(
            found[expected[name].columns].astype(object),
            expected[name].astype(object),
            check_index_type=False,
            check_column_type=False,
        )
    assert 2 * len(get.cell_network(adata, 0)) == adata.layers["csn_degree"][0].sum() > 0
    tl.edge_significance(adata, n_perms=400)  # recomputes the scores, and refuses unless they match
    np.testing.assert_array_equal(get.edges(adata)["pval"], expected["edges"]["pval"])
