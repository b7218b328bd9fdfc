"""`data/format_2.h5ad` was written by commit ecdaa45, with what each of `READINGS` gave. It is never rewritten."""

from functools import cache
from pathlib import Path

import anndata
import drawing
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from sc_aldg import get, tl

READINGS = {
    "network": get.network,
    "network_of_edges": lambda adata: get.network(adata, key="edges"),
    "edges": get.edges,
    "matrix": lambda adata: get.matrix(adata, "A", key="edges").reset_index(names="gene"),
    "targets": lambda adata: get.targets(adata, "A", network=True),
    "modules": get.modules,
    "module_preservation": get.module_preservation,
    "cell_network": lambda adata: get.cell_network(adata, 3),
    **{
        f"{table.__name__}_{key}": lambda adata, table=table, key=key: table(adata, key=key)
        for table in (get.differential_test, get.differential_genes, get.differential_edges)
        for key in ("aldg_diff", "paper_diff")
    },
}


def analyse(adata):
    """The calls that filled the file."""
    tl.coexpression(adata, "cell_type", adjust_for="donor")
    tl.edge_significance(adata, n_perms=200, fdr=0.5)
    tl.modules(adata, min_size=4)
    tl.coexpression(adata, "cell_type", score="network", key_added="edges")
    tl.cell_networks(adata, "cell_type", network="aldg", expressed=True, adjust_for="total_counts")
    test = {"case": "stim", "reference": "ctrl", "sparsity": 0.5, "n_perms": 19}
    tl.differential_coexpression(adata, "condition", groupby="cell_type", method="network", **test)
    tl.differential_coexpression(adata, "condition", adjust_for="total_counts", key_added="paper_diff", **test)
    return adata


@cache
def read_once():
    return anndata.read_h5ad(Path(__file__).parents[1] / "data" / "format_2.h5ad")


def stored():
    """Return a copy of the file's contents, which is much faster than reading its many small entries again."""
    return read_once().copy()


@pytest.mark.parametrize("name", READINGS)
def test_the_file_reads_as_it_did(name):
    adata = stored()
    expected, found = adata.uns["expected"][name], READINGS[name](adata)
    assert len(expected)
    pd.testing.assert_frame_equal(
        found.iloc[:, : expected.shape[1]].astype(object),
        expected.astype(object),
        check_index_type=False,
        check_column_type=False,
        check_exact=True,
    )


def test_fresh_tables_begin_with_the_released_columns():
    old = stored()
    fresh = analyse(anndata.AnnData(old.X, old.obs.iloc[:, :5], old.var))
    for name, reading in READINGS.items():
        columns = list(old.uns["expected"][name].columns)
        assert list(reading(fresh).columns[: len(columns)]) == columns, name


def test_later_steps_run_on_the_file(tmp_path):
    adata = stored()
    expected = adata.uns["expected"]
    tl.edge_significance(adata, n_perms=200, fdr=0.5)  # recomputes the scores, and refuses unless they match
    np.testing.assert_array_equal(get.edges(adata)["pval"], expected["edges"]["pval"])
    for key in ("aldg", "edges"):
        tl.modules(adata, key=key, min_size=4)
        module = get.modules(adata, "A", key=key).set_index("gene")["module"]
        assert module["LIN1"] == module["LIN2"] != "unassigned"
    tl.cell_networks(adata, "cell_type", network="edges", adjust_for="total_counts")
    drawing.check_plots_of_network(adata)
    drawing.check_plots_of_test(adata)
    drawing.check_network(adata, "A")
    drawing.check_difference_of_groups(adata, "A", "B", tolerance=0.01)  # the plot computes the strengths again
    plt.close("all")
    adata.write_h5ad(tmp_path / "again.h5ad")
    again = anndata.read_h5ad(tmp_path / "again.h5ad")
    np.testing.assert_array_equal(get.network(again)["strength"], expected["network"]["strength"])
