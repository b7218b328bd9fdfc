"""`tl.rare_modules`, and what the tools of modules do with its results."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from rare_cells import PROGRAMME, first_cells, with_programme
from scipy import sparse

from sc_aldg import AldgWarning, datasets, get, pl, pp, tl

TABLES = get.modules, get.module_cells, get.module_summary, get.module_preservation


@pytest.fixture
def found():
    adata = with_programme(first_cells(6))
    with warnings.catch_warnings(action="error"):
        tl.rare_modules(adata, "kind")
    return adata


def test_it_finds_the_genes_and_names_the_cells(found):
    assert set(get.modules(found, key="rare")["gene"]) == set(PROGRAMME)
    assert get.modules(found, key="rare")["evidence"].is_monotonic_decreasing
    cells = get.module_cells(found, key="rare")
    assert set(cells["cell"]) == set(found.obs_names[:6]) and cells["evidence"].is_monotonic_decreasing
    assert (found.obs["rare_module"] == np.where(found.obs["is_on"], "A R1", "none")).all()
    assert found.obs["rare_A_R1"].nlargest(6).index.isin(cells["cell"]).all()

    (row,) = get.module_summary(found, key="rare").to_dict("records")
    assert (row["group"], row["n_cells"], row["n_donors"], row["donor_share"]) == ("A", 6, 6, 1 / 6)
    assert row["evidence"] > 50 and abs(row["cohesion_outside"]) < 0.02 and 0.5 < row["size_ratio"] < 2
    assert get.module_cells(found, "B", key="rare").empty and get.modules(found, "B", key="rare").empty


def test_its_modules_are_like_any_other(found):
    terms = {"planted": PROGRAMME, "other": [f"g{number}" for number in range(50, 80)]}
    assert get.module_summary(found, key="rare", terms=terms)["term"].tolist() == ["planted"]
    assert get.module_terms(found, terms, key="rare")["n_genes"].tolist() == [12]
    holds = get.module_preservation(found, key="rare").set_index("in_group")["cohesion"] > 0.05
    assert holds.to_dict() == {"A": True, "B": False}
    assert pl.modules(found, key="rare", show=False).get_yticklabels()[0].get_text().startswith("A R1: g")
    sc.tl.rank_genes_groups(found, "rare_module")
    assert set(found.uns["rank_genes_groups"]["names"]["A R1"][:6]) <= set(PROGRAMME)

    others = with_programme(first_cells(20), seed=1)
    tl.project_modules(others, get.modules(found, key="rare"))
    tl.module_cells(others, key="projected")
    assert set(others.obs_names[:20]) <= set(get.module_cells(others, key="projected")["cell"])
    assert get.modules(others, key="projected")["gene"].equals(get.modules(found, key="rare")["gene"])


@pytest.mark.parametrize("n_on", [0, 6])
@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_results_survive_a_file_and_finding_none_is_ordinary(n_on, form, found, tmp_path):
    adata = with_programme(first_cells(n_on))
    with warnings.catch_warnings(action="error"):
        tl.rare_modules(adata, "kind")
    getattr(adata, f"write_{form}")(tmp_path / f"saved.{form}")
    saved = getattr(anndata, f"read_{form}")(tmp_path / f"saved.{form}")
    for table in TABLES:
        pd.testing.assert_frame_equal(table(saved, key="rare"), table(adata, key="rare"))
        assert table(saved, key="rare").empty == (n_on == 0)
        assert table(saved, key="rare").columns.equals(table(found, key="rare").columns)
    assert get.module_summary(saved, key="rare", terms={"planted": PROGRAMME})["term"].notna().sum() == (n_on > 0)
    if not n_on:
        assert set(saved.obs["rare_module"]) == {"none"}
        with pytest.raises(ValueError, match="nothing to draw"):
            pl.module_cells(saved, key="rare")


def test_a_rerun_replaces_everything(found):
    tl.rare_modules(found, "kind", groups="B")
    assert "rare_A_R1" not in found.obs and set(found.obs["rare_module"]) == {"none"}


def test_results_follow_cells_genes_and_names(found):
    cells, members = get.module_cells(found, key="rare"), get.modules(found, key="rare")
    found.obs["kind"] = found.obs["kind"].cat.rename_categories({"A": "T cells"})
    cut = found[:0:-1, :0:-1].copy()
    with pytest.warns(AldgWarning):
        cut_cells, cut_members = get.module_cells(cut, "T cells", key="rare"), get.modules(cut, key="rare")
    assert cut_cells.values.tolist() == cells.query("cell != 'c0'").assign(group="T cells").values.tolist()
    kept = members.query("gene != 'g0'")
    assert cut_members[["gene", "evidence"]].values.tolist() == kept[["gene", "evidence"]].values.tolist()


@pytest.mark.parametrize("entries_per_read", [15_000_000, 20_000])
def test_neither_order_nor_threads_nor_the_disk_matter(entries_per_read, monkeypatch, tmp_path):
    monkeypatch.setattr("sc_aldg._counts.source.ENTRIES_PER_READ", entries_per_read)
    adata = with_programme(first_cells(25), fold=6)  # faint, so that members are close to their limits
    rng = np.random.default_rng(0)
    adata[rng.permutation(adata.n_obs), rng.permutation(adata.n_vars)].write_h5ad(tmp_path / "reordered.h5ad")
    reordered = anndata.read_h5ad(tmp_path / "reordered.h5ad", backed="r")
    tl.rare_modules(adata, adjust_for="donor", n_jobs=1)
    tl.rare_modules(reordered, adjust_for="donor", n_jobs=2)
    for table in (get.modules, get.module_cells):
        assert len(table(adata, key="rare")) and table(adata, key="rare").equals(table(reordered, key="rare"))


def test_counts_give_what_their_logarithms_do_and_no_warning(found):
    counts = with_programme(first_cells(6), normalised=False)
    with warnings.catch_warnings(action="error"):
        tl.rare_modules(counts, "kind")
    assert set(get.module_cells(counts, key="rare")["cell"]) == set(get.module_cells(found, key="rare")["cell"])


def test_one_donors_genes_are_a_module_only_until_it_is_adjusted_for():
    adata = with_programme(np.arange(600) % 8 == 0)
    with pytest.warns(AldgWarning, match="adjust_for='donor'"):
        tl.rare_modules(adata, max_share=0.2)
    assert get.module_summary(adata, key="rare")[["n_donors", "donor_share"]].values.tolist() == [[1, 1]]
    tl.rare_modules(adata, adjust_for="donor", max_share=0.2)
    assert get.module_summary(adata, key="rare").empty


def test_the_top_of_a_broad_programme_keeps_to_max_share_and_shows_what_it_is():
    adata = with_programme(first_cells(70))
    tl.coexpression(adata, score=0)
    tl.modules(adata)
    tl.rare_modules(adata, max_share=0.05)
    row = get.module_summary(adata, key="rare").iloc[0]
    assert row["n_cells"] == 30 and row["cohesion_outside"] > 0.1 and row["part_of"] == "M1"


def test_doublets_are_marked_by_their_source_and_their_size():
    adata = with_programme(np.arange(600) >= 300, fold=40, normalised=False)
    counts = adata.X.toarray()
    counts[:8] += counts[-8:]
    adata.X = sparse.csr_matrix(counts)
    tl.rare_modules(adata, "kind", groups="A")
    (row,) = get.module_summary(adata, key="rare").to_dict("records")
    assert (row["foreign_to"], row["n_cells"]) == ("B", 8) and row["size_ratio"] > 1.5


def test_foreign_genes_and_masked_ones_are_not_searched():
    adata = datasets.tissue_section(400, spill_over=0.15)
    pp.foreign_genes(adata, "cell_type")
    tl.rare_modules(adata, "cell_type", mask_var=np.arange(adata.n_vars) % 2 == 0)
    is_searched, is_foreign = adata.varm["rare"].to_numpy(), adata.varm["foreign_left_out"].to_numpy()
    assert is_foreign[::2].any() and is_searched.any()
    assert not (is_searched & is_foreign).any() and not is_searched[1::2].any()


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"max_share": 10}, ValueError, "max_share"),
        ({"depth": None}, ValueError, "how surprising each count is"),
        ({"has_counts": False}, ValueError, 'no counts were found. Keep them in `layers\\["counts"\\]`'),
        ({"donor_key": "donr"}, KeyError, "donor"),
    ],
)
def test_bad_input_is_refused_and_nothing_written(arguments, error, message):
    adata = with_programme(first_cells(6))
    if not arguments.pop("has_counts", True):
        adata.X = np.random.default_rng(0).gamma(2, size=adata.shape)
    with pytest.raises(error, match=message):
        tl.rare_modules(adata, **arguments)
    assert "rare" not in adata.uns and "rare_module" not in adata.obs


def test_genes_that_only_raw_has_are_said_to_be_left_out():
    adata = with_programme(first_cells(6))
    adata.raw = adata
    with pytest.warns(AldgWarning, match="Only the 100 genes of `var` are searched, of the 300"):
        tl.rare_modules(adata[:, :100].copy(), use_raw=True)


def test_cells_of_no_donor_do_not_count_in_the_donors_share(found):
    found.obs.loc[found.obs_names[1:6], "donor"] = np.nan
    assert get.module_summary(found, key="rare")[["n_donors", "donor_share"]].values.tolist() == [[1, 1]]


def test_a_group_with_no_room_for_a_module_is_named():
    with pytest.warns(AldgWarning, match="more than `max_share` of 'A', 'B'"):
        tl.rare_modules(with_programme(first_cells(6)), "kind", max_share=0.005)


def test_the_secretory_cells_of_the_intestine_come_apart(public):
    adata = public("intestine")
    tl.rare_modules(adata, adjust_for="batch")
    members = get.modules(adata, key="rare").sort_values("evidence").groupby("gene")["module"].last()
    modules = members[["Trpm5", "Chgb", "Lyz1", "Fcgbp"]]
    assert modules.nunique() == 4
    for marker, module in modules.items():
        counts = sc.get.obs_df(adata, [marker])[marker]
        assert counts[adata.obs["rare_module"] == module].median() > counts.quantile(0.9)


def test_the_four_plasmacytoid_cells_of_pbmc3k(public):
    adata = public("pbmc3k")
    adata = adata[adata.obs["cell_type"].isin(["CD14+ Mono", "FCGR3A+ Mono", "DC"])].copy()
    tl.rare_modules(adata)
    (module,) = get.modules(adata, key="rare").query("gene == 'LILRA4'")["module"]
    assert (adata.obs["rare_module"] == module).sum() == 4


def test_real_cells_with_independent_genes_have_no_module(public):
    adata = public("pbmc3k")
    adata = adata[adata.obs["cell_type"] == "CD14+ Mono"].copy()
    counts, rng = adata.X.toarray(), np.random.default_rng(0)
    for alike in np.array_split(np.argsort(counts.sum(axis=1)), 24):
        counts[alike] = rng.permuted(counts[alike], axis=0)
    for cells in (anndata.AnnData(sparse.csr_matrix(counts)), public("ercc")):
        tl.rare_modules(cells)
        assert get.module_summary(cells, key="rare").empty
