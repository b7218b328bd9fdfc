"""`groupby` takes a list of columns wherever it takes one, and gives what a column of their joined labels gives."""

import anndata
import numpy as np
import pandas as pd
import pytest
from drawing import close_figures, panels  # noqa: F401

from sc_aldg import AldgWarning, datasets, get, pl, pp, tl

COLUMNS = ["cell_type", "half"]


@pytest.fixture
def section():
    adata = datasets.tissue_section(400, spill_over=0.15)
    position = np.arange(adata.n_obs)
    adata.obs["half"] = np.where(position % 2, "y", "x")
    adata.obs["treated"] = position // 2 % 2
    adata.obs["x"] = np.random.default_rng(0).random(adata.n_obs)
    adata.obs["total_counts"] = np.ravel(adata.layers["counts"].sum(axis=1))
    adata.obs["both"] = adata.obs["cell_type"].astype(str) + "_" + adata.obs["half"]
    return adata


def analyse(adata, groupby):
    pp.foreign_genes(adata, groupby)
    pp.informative_genes(adata, groupby, n_top_genes=30)
    tl.coexpression(adata, groupby, score=5)
    tl.modules(adata)
    tl.project_modules(adata, get.modules(adata, "A_x"), groupby)
    tl.cell_networks(adata, groupby, network="aldg", groups="B_y", adjust_for="total_counts")
    tl.dynamic_coexpression(adata, "x", groupby, groups="A_y", min_cells=100, fdr=1)
    tl.differential_coexpression(
        adata, "treated", case=1, reference=0, groupby=groupby, method="network", n_perms=19, sparsity=0.6
    )
    return adata


def tables_of(adata):
    tables = get.foreign_genes, get.network, get.module_preservation, get.dynamic_edges, get.differential_test
    return [table(adata) for table in tables] + [get.module_preservation(adata, key="projected")]


def test_every_tool_takes_a_list_and_a_file_keeps_it(section, tmp_path):
    expected = tables_of(analyse(section.copy(), "both"))
    analyse(section, tuple(COLUMNS)).write_h5ad(tmp_path / "section.h5ad")
    again = anndata.read_h5ad(tmp_path / "section.h5ad")
    tl.modules(again)
    for found, table in zip(tables_of(again), expected, strict=True):
        assert len(table)
        pd.testing.assert_frame_equal(found, table)

    figure = pl.gene_pairs(again, ("PROG1", "PROG2"), groupby=COLUMNS, show=False)
    assert [ax.get_title().split()[0] for ax in panels(figure)] == ["A_x", "A_y", "B_x", "B_y", "C_x", "C_y"]
    assert pl.threshold_curve(again, ("PROG1", "PROG2"), group="A_x", groupby=COLUMNS, show=False).has_data()
    again.obs["half"] = again.obs["half"].cat.rename_categories(str.upper)
    assert get.network(again, "A_X")["strength"].equals(get.network(section, "A_x")["strength"])


def test_a_list_of_one_column_is_that_column(section):
    pp.informative_genes(section, ["cell_type"])
    assert section.uns["informative"]["params"]["groupby"] == "cell_type"


def test_a_cell_that_lacks_either_label_is_left_out(section):
    section.obs.loc[section.obs_names[:4], "half"] = None
    with pytest.warns(AldgWarning, match="4 cells have no"):
        pp.informative_genes(section, COLUMNS)
    assert section.uns["informative"]["groups"]["n_cells"].sum() == section.n_obs - 4


def test_bad_lists_are_refused(section):
    section.obs["a"] = np.where(section.obs["half"] == "x", "p_q", "p")
    section.obs["b"] = np.where(section.obs["half"] == "x", "r", "q_r")
    for groupby, error, message in [
        (["a", "b"], ValueError, "would be called 'p_q_r'"),
        ([], ValueError, "`groupby` is empty"),
        (["cell_type", "halve"], KeyError, "Closest matches: 'half'"),
        (section.obs["half"], TypeError, "list of strings"),
    ]:
        with pytest.raises(error, match=message):
            tl.coexpression(section, groupby)
    with pytest.raises(ValueError, match="same column"):
        tl.differential_coexpression(section, "half", case="x", reference="y", groupby=COLUMNS)
