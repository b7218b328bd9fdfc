"""Other cells' RNA: the warning and marks of a bare call, and its removal by `pp.foreign_genes`."""

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

from sc_aldg import AldgWarning, datasets, get, pl, pp, tl

pytestmark = pytest.mark.filterwarnings("ignore:Many edges have a gene that is largely")

PROGRAMME = [f"PROG{number}" for number in range(1, 11)]
B_MARKERS = [f"B{number}" for number in range(1, 11)]
DAGGER = "\N{DAGGER}"


@pytest.fixture
def section():
    return datasets.tissue_section(400, spill_over=0.15)


@pytest.fixture
def prepared(section):
    pp.foreign_genes(section, "cell_type")
    return section


def edges_of(adata, groupby="cell_type", **settings):
    tl.coexpression(adata, groupby, score=0, **settings)
    return get.network(adata)


def counts_of(adata):
    return pd.DataFrame(adata.layers["counts"].toarray().astype(float), adata.obs_names, adata.var_names)


def genes_in(edges):
    return set(edges["gene_a"]) | set(edges["gene_b"])


def test_a_bare_call_warns_once_and_marks_the_edges_and_modules(section):
    with pytest.warns(AldgWarning, match="in 'A' .*'[BC]' and '[BC]'.*pp.foreign_genes") as caught:
        edges = edges_of(section, groups="A")
    assert len(caught) == 1
    among_b = edges["gene_a"].isin(B_MARKERS) & edges["gene_b"].isin(B_MARKERS)
    in_programme = edges["gene_a"].isin(PROGRAMME) & edges["gene_b"].isin(PROGRAMME)
    assert edges["foreign_to"][among_b].tolist() == ["B"] * 45
    assert edges["foreign_to"][in_programme].tolist() == [None] * 45

    tl.modules(section)
    summary = get.module_summary(section)
    source_by_initial = dict(zip(summary["hubs"].str[0], summary["foreign_to"].fillna("own"), strict=True))
    assert [source_by_initial[initial] for initial in "BCP"] == ["B", "C", "own"]


def test_the_edges_of_a_bare_call_do_not_depend_on_the_other_types(section):
    alone = section[section.obs["cell_type"] == "A"].copy()
    pd.testing.assert_frame_equal(edges_of(section, groups="A").iloc[:, :-1], edges_of(alone).iloc[:, :-1])


@pytest.mark.filterwarnings("error")
def test_clean_cells_get_no_warning_and_lose_nothing():
    clean = datasets.tissue_section(200, spill_over=0)
    before = edges_of(clean)
    assert before["foreign_to"].isna().all()
    pp.foreign_genes(clean, "cell_type")
    assert get.foreign_genes(clean).empty
    pd.testing.assert_frame_equal(edges_of(clean), before)


def test_the_step_finds_the_other_types_markers_and_each_cells_share(prepared):
    table = get.foreign_genes(prepared, "A")
    assert (table["gene"].str[0] == table["source"]).all()
    assert len(table) == 20
    assert table["share"].between(0.8, 1).all()

    in_a = prepared[prepared.obs["cell_type"] == "A"]
    counts = counts_of(in_a)
    expected = counts[B_MARKERS].sum(axis=1) / counts.sum(axis=1)
    np.testing.assert_allclose(in_a.obsm["foreign_shares"]["B"], expected, atol=0.02)
    assert not in_a.obsm["foreign_shares"]["A"].any()


@pytest.mark.parametrize("steps", ["f", "fi", "if"])
@pytest.mark.filterwarnings("error")
def test_afterwards_only_the_true_module_is_left(section, steps):
    for step in steps:
        {"f": pp.foreign_genes, "i": pp.informative_genes}[step](section, "cell_type")
    edges = edges_of(section, groups="A")
    is_true = edges["gene_a"].isin(PROGRAMME) & edges["gene_b"].isin(PROGRAMME)
    assert is_true.sum() == 45
    assert (~is_true).sum() <= 4
    assert section.uns["aldg"]["params"]["remove_foreign"]
    tl.modules(section)
    assert get.module_summary(section)["hubs"].str[:4].tolist() == ["PROG"]


def test_foreign_genes_are_left_out_of_the_size(prepared):
    before = edges_of(prepared, groups="A")
    counts = counts_of(prepared)
    counts[B_MARKERS] *= np.random.default_rng(0).integers(1, 9, (prepared.n_obs, 1))
    prepared.X = sparse.csr_matrix(np.log1p(counts.to_numpy() / counts.to_numpy().sum(axis=1, keepdims=True) * 100))
    del prepared.layers["counts"]
    with pytest.warns(AldgWarning, match="saw other counts"):
        np.testing.assert_allclose(edges_of(prepared, groups="A")["trend"], before["trend"], atol=1e-3)


def test_genes_that_a_source_merely_brings_are_adjusted_for(section):
    counts = counts_of(section)
    brought = [f"GENE{number}" for number in range(1, 11)]
    rng = np.random.default_rng(0)
    counts[brought] += rng.poisson(0.1 * counts[B_MARKERS].sum(axis=1).to_numpy()[:, None], (section.n_obs, 10))
    counts.loc[section.obs["cell_type"] == "A", brought] += rng.poisson(2, (400, 10))
    adata = anndata.AnnData(sparse.csr_matrix(counts.to_numpy()), section.obs, section.var)
    sc.pp.log1p(adata)

    def among_brought(**settings):
        edges = edges_of(adata, groups="A", **settings)
        return (edges["gene_a"].isin(brought) & edges["gene_b"].isin(brought)).sum()

    pp.foreign_genes(adata, "cell_type")
    assert not adata.varm["foreign_left_out"].loc[brought, "A"].any()
    assert among_brought(remove_foreign=False) > 20
    assert among_brought() <= 2


def test_it_can_be_switched_off_for_one_call(section):
    bare = edges_of(section)
    pp.foreign_genes(section, "cell_type")
    pd.testing.assert_frame_equal(edges_of(section, remove_foreign=False), bare)
    assert "remove_foreign" not in section.uns["aldg"]["params"]

    pp.informative_genes(section, "cell_type")
    with pytest.warns(AldgWarning, match="chosen without the foreign ones"):
        edges_of(section, remove_foreign=False)


def test_a_named_gene_is_tested_and_marked(prepared):
    edges = edges_of(prepared, groups="A", genes=[*PROGRAMME, "B1"], fdr=1)
    assert edges["foreign_to"].eq("B").sum() == 10
    edges = edges_of(prepared, groups="A", anchors=["B1"], fdr=1)
    assert genes_in(edges) & set(B_MARKERS) == {"B1"}
    assert "B1" not in genes_in(edges_of(prepared, groups="A", mask_var=np.ones(prepared.n_vars, bool), fdr=1))


def test_sources_and_groups_limit_the_step(section):
    pp.foreign_genes(section, "cell_type", groups="A", sources=["C"])
    assert set(map(tuple, get.foreign_genes(section)[["group", "source"]].to_numpy())) == {("A", "C")}
    with pytest.warns(AldgWarning, match="stays in 'B', 'C'"):
        edges = edges_of(section)
    assert set(B_MARKERS) <= genes_in(edges.query("group == 'A'"))
    assert set(edges.query("group == 'C'")["foreign_to"].dropna()) == {"A", "B"}


def test_a_subtype_in_a_subset_takes_what_was_found_for_its_type(prepared):
    subset = prepared[prepared.obs["cell_type"] == "A"].copy()[:, ::-1].copy()
    subset.obs["subtype"] = np.tile(["even", "odd"], 200)
    edges = edges_of(subset, "subtype")
    assert set(PROGRAMME) <= genes_in(edges)
    assert not genes_in(edges) & set(B_MARKERS)


def test_groups_and_sources_follow_new_names(section):
    edges_of(section, groups="A")
    pp.foreign_genes(section, "cell_type")
    section.obs["cell_type"] = section.obs["cell_type"].cat.rename_categories({"A": "T/NK", "B": "C", "C": "B"})
    table = get.foreign_genes(section, "T/NK")
    assert set(table["source"][table["gene"].isin(B_MARKERS)]) == {"C"}
    assert get.network(section).query("gene_a == 'B1' and gene_b == 'B2'")["foreign_to"].item() == "C"
    assert not genes_in(edges_of(section, groups="T/NK")) & set(B_MARKERS)


@pytest.mark.parametrize("backed", [None, "r"])
def test_saved_results_give_the_same_edges_and_modules(prepared, tmp_path, backed):
    expected = edges_of(prepared)
    prepared.write_h5ad(tmp_path / "section.h5ad")
    opened = anndata.read_h5ad(tmp_path / "section.h5ad", backed=backed)
    pd.testing.assert_frame_equal(get.foreign_genes(opened), get.foreign_genes(prepared))
    for adata in prepared, opened:
        tl.modules(adata)
    pd.testing.assert_frame_equal(get.modules(opened), get.modules(prepared))
    pp.foreign_genes(opened, "cell_type")
    pd.testing.assert_frame_equal(edges_of(opened), expected)


def test_the_counts_may_be_in_a_raw_with_more_genes(section):
    del section.layers["counts"]
    section.raw = section
    subset = section[:, [*PROGRAMME, *B_MARKERS[::-1], "A1", "GENE1"]].copy()
    pp.foreign_genes(subset, "cell_type")
    assert set(get.foreign_genes(subset, "A")["gene"]) == set(B_MARKERS)
    assert not genes_in(edges_of(subset, groups="A")) & set(B_MARKERS)


def test_a_run_keeps_what_it_used_when_the_step_is_run_again(prepared):
    edges_of(prepared)
    expected = get.modules(tl.modules(prepared, copy=True))
    pp.foreign_genes(prepared, "cell_type", sources=["C"])
    tl.modules(prepared)
    pd.testing.assert_frame_equal(get.modules(prepared), expected)


def test_projected_modules_lose_their_foreign_genes_and_their_scores_the_leak(prepared):
    gene_sets = {"b": B_MARKERS, "mixed": PROGRAMME[:3] + B_MARKERS}
    is_a = prepared.obs["cell_type"] == "A"

    def follows_the_leak(**settings):
        tl.project_modules(prepared, gene_sets, "cell_type", **settings)
        return abs(prepared.obs["projected_mixed"][is_a].corr(prepared.obsm["foreign_shares"]["B"][is_a]))

    assert follows_the_leak(remove_foreign=False) > 0.5
    assert follows_the_leak() < 0.05
    cohesion = get.module_preservation(prepared, key="projected").set_index(["module", "in_group"])["cohesion"]
    assert np.isnan(cohesion["b", "A"])
    assert np.isfinite(cohesion["b", "B"])
    assert cohesion["mixed", "A"] > 0.2


@pytest.fixture
def two_conditions():
    parts = {
        "tight": datasets.tissue_section(400, spill_over=0.02),
        "leaky": datasets.tissue_section(401, spill_over=0.2),
    }
    adata = anndata.concat(parts, label="condition", index_unique="_")
    adata.obs["sample"] = adata.obs["condition"].astype(str) + (np.arange(adata.n_obs) % 4).astype(str)
    pp.foreign_genes(adata, "cell_type")
    return adata


def test_more_spill_over_is_no_change_of_the_network(two_conditions):
    def pval(**settings):
        design = {"case": "leaky", "reference": "tight", "groupby": "cell_type", "groups": "A", "n_perms": 39}
        tl.differential_coexpression(two_conditions, "condition", method="network", **design, **settings)
        return get.differential_test(two_conditions)["pval"].item()

    assert pval(remove_foreign=False) <= 0.05
    assert pval() > 0.05


def test_more_spill_over_is_no_change_of_activity(two_conditions):
    own_markers = {"a": [f"A{number}" for number in range(1, 11)]}

    def change(**settings):
        tl.project_modules(two_conditions, own_markers, "cell_type", groups="A", **settings)
        tl.differential_modules(two_conditions, "condition", reference="tight", sample_key="sample", key="projected")
        return get.differential_modules(two_conditions, key="projected").query("measure == 'activity'").iloc[0]

    assert change(remove_foreign=False)["difference"] < -0.2
    assert abs(change()["difference"]) < 0.04


def test_the_log_says_that_the_step_was_used(prepared, monkeypatch):
    lines = []
    monkeypatch.setattr(sc.logging, "info", lambda message, **_: lines.append(message))
    edges_of(prepared, groups="A")
    assert any("without other cells' RNA in 'A'" in line for line in lines)


def without_counts(adata):
    del adata.layers["counts"]
    adata.X = np.random.default_rng(0).normal(size=adata.shape)
    del adata.uns["log1p"]
    return adata


def with_three_cells_of_c(adata):
    return adata[:803].copy()


@pytest.mark.parametrize(
    ("change", "settings", "error", "message"),
    [
        (lambda adata: adata[:400].copy(), {}, ValueError, "no other source here"),
        (without_counts, {}, ValueError, "no counts were found"),
        (with_three_cells_of_c, {"groups": "A", "sources": ["B", "C"]}, ValueError, r"fewer: 'C \(3\)'"),
        (anndata.AnnData.copy, {"sources": ["b"]}, KeyError, "Unknown source 'b'. Closest matches: 'B'"),
        (anndata.AnnData.copy, {"groups": "A", "sources": "A"}, ValueError, "no other source here"),
        (anndata.AnnData.copy, {"groupby": None}, ValueError, "Pass their column"),
    ],
)
def test_bad_input_is_refused_with_nothing_written(section, change, settings, error, message):
    adata = change(section)
    with pytest.raises(error, match=message):
        pp.foreign_genes(adata, **{"groupby": "cell_type", **settings})
    assert not adata.obsm
    assert not adata.varm
    assert "foreign" not in adata.uns


def test_a_tiny_source_and_missing_labels_are_named(section):
    adata = with_three_cells_of_c(section)
    adata.obs.loc[adata.obs_names[:5], "cell_type"] = np.nan
    with pytest.warns(AldgWarning) as caught:
        pp.foreign_genes(adata, "cell_type", groups="A")
    assert [str(warning.message)[:15] for warning in caught] == ["5 cells have no", "A source takes "]
    assert set(get.foreign_genes(adata)["source"]) == {"B"}


def test_results_that_are_absent_name_the_step(section):
    with pytest.raises(KeyError, match=r"sc_aldg\.pp\.foreign_genes"):
        get.foreign_genes(section)
    pp.foreign_genes(section, "cell_type")
    del section.obsm["foreign_shares"]
    with pytest.raises(KeyError, match=r"is gone.*sc_aldg\.pp\.foreign_genes.*remove_foreign=False"):
        edges_of(section)


def test_the_plot_shows_each_sources_share_and_genes(prepared):
    ax = pl.foreign_genes(prepared, ["A", "C"], show=False)
    percents = ax.images[0].get_array()
    assert percents.mask.tolist() == [[True, False, False], [False, False, True]]
    np.testing.assert_allclose(percents.compressed(), 15, atol=3)
    assert [text.get_text() for text in ax.texts] == ["10"] * 4
    plt.close("all")


def test_plots_mark_foreign_genes(section):
    edges_of(section, groups="A")
    rows = [label.get_text() for label in pl.heatmap(section, genes=["B1", "PROG1"], show=False).get_yticklabels()]
    assert sorted(rows) == [f"B1{DAGGER}", "PROG1"]
    names = {text.get_text() for text in pl.network(section, show=False).texts}
    assert {name[0] for name in names if name.endswith(DAGGER)} == {"B", "C"}
    marks = pl.edges(section, [("PROG1", "PROG2"), ("B1", "B2")], show=False).texts
    assert [mark.get_position()[1] for mark in marks] == [1]
    plt.close("all")


@pytest.mark.slow
def test_the_t_cells_of_a_tumour_keep_their_own_programmes(public):
    adata = public("xenium_breast")
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)

    def module_of():
        edges_of(adata, groups="T_Cell")
        tl.modules(adata)
        modules = get.modules(adata).merge(get.module_summary(adata)[["module", "foreign_to"]])
        return modules.set_index("gene")["foreign_to"].fillna("own").to_dict()

    before = module_of()
    assert [before[gene] for gene in ("LUM", "KRT7", "CD68", "CD8A")] == ["Stromal", "Tumour", "Macrophage", "own"]
    pp.foreign_genes(adata, "cell_type")
    after = module_of()
    assert {"CD4", "CD8A"} <= after.keys()
    assert not {"LUM", "KRT7", "CD68"} & after.keys()
    assert set(after.values()) == {"own"}
