"""The object changes after a run: groups and genes are renamed, cells dropped, values replaced."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from zarr_files import write_zarr

from sc_aldg import AldgWarning, datasets, get, pl, tl

ADJUSTED = {"adjust_for": "total_counts"}


@pytest.fixture
def planted():
    return datasets.planted_modules(300, n_genes=24, module_size=5, mean_count=10)


def relabel(adata, names):
    adata.obs["cell_type"] = adata.obs["cell_type"].map(names).astype("category")


def later_steps(adata):
    tl.edge_significance(adata, n_perms=300)
    tl.modules(adata, min_size=4)
    return [get.edges(adata), get.network(adata), get.modules(adata)]


@pytest.mark.parametrize("names", [{"A": "T", "B": "NK"}, {"A": "B", "B": "A"}])
def test_groups_follow_their_cells_to_new_names(planted, names):
    tl.coexpression(planted, "cell_type", max_cells=250, **ADJUSTED)
    tl.cell_networks(planted, "cell_type", **ADJUSTED)
    before = planted.copy()
    expected = later_steps(before)
    relabel(planted, names)
    for found, table in zip(later_steps(planted), expected, strict=True):
        pd.testing.assert_frame_equal(found, table.assign(group=table["group"].map(names)))
    assert get.cell_network(planted, 0).equals(get.cell_network(before, 0))
    np.testing.assert_array_equal(planted.obs[f"aldg_{names['A']}_M1"], before.obs["aldg_A_M1"])
    assert "250 cells" in pl.gene_pairs(planted, ("LIN1", "LIN2"), groups=names["A"], show=False).get_title()


def test_modules_and_differences_found_before_the_renaming_follow_too(planted):
    tl.coexpression(planted, "cell_type", **ADJUSTED)
    tl.modules(planted, min_size=4)
    tl.differential_coexpression(
        planted,
        "condition",
        case="stim",
        reference="ctrl",
        groupby="cell_type",
        method="network",
        n_perms=19,
        sparsity=0.5,
    )
    relabel(planted, {"A": "T", "B": "NK"})
    assert set(get.module_preservation(planted, "T")["in_group"]) == {"T", "NK"}
    assert get.differential_test(planted)["group"].tolist() == ["T", "NK"]
    assert get.network(planted, "A").equals(get.network(planted, "T"))


def test_merged_and_split_groups_keep_their_names(planted):
    tl.coexpression(planted, "cell_type", **ADJUSTED)
    expected = later_steps(planted.copy())
    for labels in ("one", planted.obs["donor"]):
        planted.obs["cell_type"] = labels
        for found, table in zip(later_steps(planted), expected, strict=True):
            pd.testing.assert_frame_equal(found, table)


def test_an_object_cut_to_one_group(planted):
    tl.coexpression(planted, "cell_type", **ADJUSTED)
    one = planted[planted.obs["cell_type"] == "B"].copy()
    for found, table in zip(later_steps(one), later_steps(planted), strict=True):
        pd.testing.assert_frame_equal(found, table[table["group"] == "B"].reset_index(drop=True))
    assert get.matrix(one).equals(get.matrix(planted, "B")) and get.matrix(one, "A").equals(get.matrix(planted, "A"))
    assert pl.gene_pairs(one, n_top=1, show=False).get_title().startswith("B")
    with pytest.raises(ValueError, match="cells of group 'A'"):
        tl.modules(one, groups="A")


def test_the_cells_that_were_drawn_are_stored_and_not_drawn_again(planted, monkeypatch):
    tl.coexpression(planted, "cell_type", max_cells=200, **ADJUSTED)
    expected = later_steps(planted.copy())[0]
    monkeypatch.setattr("sc_aldg._anndata.select.cells.generator", lambda *_: np.random.default_rng(99))
    pd.testing.assert_frame_equal(later_steps(planted)[0], expected)


def test_renamed_and_reordered_genes_give_the_same_results(planted):
    tl.coexpression(planted, anchors=["LIN1", "FOLD2"], adjust_for=["total_counts", "cell_type"])
    other = planted[:, ::-1].copy()
    other.var_names = other.var_names.str.lower()

    def edges(adata):
        tl.edge_significance(adata, n_perms=300)
        table = get.edges(adata)
        table.index = [
            " ".join(sorted(pair)).lower() for pair in zip(table.pop("gene_a"), table.pop("gene_b"), strict=True)
        ]
        return table.sort_index()

    pd.testing.assert_frame_equal(edges(other), edges(planted))
    assert sorted(get.matrix(other).index) == ["fold2", "lin1"] and edges(other)["pval"].min() < 0.01
    pl.gene_pairs(other, ("lin1", "lin2"), show=False)  # warns if it does not get the stored score


STEPS = {
    "modules": lambda adata: tl.modules(adata),
    "significance": lambda adata: tl.edge_significance(adata, n_perms=19),
    "cell": lambda adata: get.cell_network(adata, 400),
}


@pytest.mark.parametrize("change", ["counts", "one value"])
@pytest.mark.parametrize("step", STEPS)
def test_changed_values_are_refused_before_the_work_begins(planted, monkeypatch, step, change):
    tl.coexpression(planted, "cell_type", **ADJUSTED)
    tl.cell_networks(planted, "cell_type", anchors="LIN1", degree=False, **ADJUSTED)
    if change == "counts":
        planted.X = planted.layers["counts"].astype(np.float32)
    else:
        planted.X.data[-5] += 1
    monkeypatch.setattr("sc_aldg._run.runner.Runner.run", lambda *_: pytest.fail("the work began"))
    with pytest.raises(ValueError, match=r"values.* have changed"):
        STEPS[step](planted)


def test_scaling_is_no_change(planted):
    tl.coexpression(planted, "cell_type", **ADJUSTED)
    expected = later_steps(planted.copy())
    planted.X = sc.pp.scale(planted.X.toarray().astype(float))
    for found, table in zip(later_steps(planted), expected, strict=True):
        pd.testing.assert_frame_equal(found, table)


def test_setting_the_index_of_var_works_or_names_the_remedy(planted):
    tl.coexpression(planted, "cell_type", **ADJUSTED)
    planted.var.index = planted.var.index.str.lower()
    for call in (get.edges, lambda adata: tl.coexpression(adata, **ADJUSTED, key_added="other")):
        try:
            call(planted)
        except ValueError as error:
            assert "adata.var_names = adata.var.index" in str(error)
    planted.var_names = planted.var.index
    assert get.edges(planted)["gene_a"].str.islower().all()


@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_format_1_follows_renamed_groups_and_refuses_changed_values(tmp_path, form):
    adata = anndata.read_h5ad(Path(__file__).parents[1] / "data" / "format_1.h5ad")
    if form == "zarr":
        write_zarr(adata, tmp_path / "a.zarr")
        adata = anndata.read_zarr(tmp_path / "a.zarr")
    table = get.edges(adata)
    names = {"NK/T": "T", "B": "plasma"}
    relabel(adata, names)
    tl.edge_significance(adata, n_perms=400)
    pd.testing.assert_frame_equal(get.edges(adata), table.assign(group=table["group"].map(names)))
    with pytest.raises(KeyError, match="without a network"):
        get.network(adata)
    with pytest.warns(AldgWarning, match="cells have changed"):
        get.edges(adata[5:])
    adata.X = np.sqrt(adata.X)
    with pytest.raises(ValueError, match=r"values.* have changed"):
        tl.modules(adata)


def test_format_1_gives_each_group_its_own_cohesion_after_the_categories_are_reordered():
    adata = anndata.read_h5ad(Path(__file__).parents[1] / "data" / "format_1.h5ad")
    expected = get.module_preservation(tl.modules(adata, min_size=3, copy=True))
    groupby = adata.uns["aldg"]["params"]["groupby"]
    adata.obs[groupby] = adata.obs[groupby].cat.reorder_categories(adata.obs[groupby].cat.categories[::-1])
    found = get.module_preservation(tl.modules(adata, min_size=3, copy=True))
    assert expected["cohesion"].nunique() > 1
    pd.testing.assert_frame_equal(found, expected)
