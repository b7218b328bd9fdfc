"""Commit de50ce0 (0.4) wrote `data/section_0.4.h5ad` and `data/trajectory_0.4.h5ad`, which are never rewritten.

They are in format 3, with the entries that 0.4 added. `uns["expected"]` holds what each of `READINGS` gave.
"""

from functools import cache, partial

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from released import DATA

from sc_aldg import get, pl, pp, tl

READINGS = {
    "section": {
        "foreign_genes": get.foreign_genes,
        "network": get.network,
        "network_kept": partial(get.network, key="kept"),
        "modules": get.modules,
        "module_summary": get.module_summary,
        "module_preservation": get.module_preservation,
        "differential_modules": get.differential_modules,
    },
    "trajectory": {"dynamic_edges": get.dynamic_edges, "dynamic_summary": get.dynamic_summary},
}
CURVES = [("EARLY1", "EARLY2"), ("LATE1", "FLAT1")]


def analyse(name, adata):
    """The calls that filled the files. The run under "kept" warned of other cells' RNA."""
    if name == "trajectory":
        tl.dynamic_coexpression(adata, "pseudotime", adjust_for="donor")
        return adata
    tl.coexpression(adata, "cell_type", groups="A", score=0, key_added="kept")
    pp.foreign_genes(adata, "cell_type")
    pp.informative_genes(adata, "cell_type", n_top_genes=30, adjust_for="donor")
    tl.coexpression(adata, "cell_type", adjust_for="donor", score=12)
    tl.modules(adata)
    tl.differential_modules(adata, "condition", sample_key="donor")
    return adata


@cache
def read_once(name):
    return anndata.read_h5ad(DATA / f"{name}_0.4.h5ad")


def stored(name):
    return read_once(name).copy()


def plain(table):
    """A file gives back categories for strings, and NaN for None."""
    return table.astype(object).where(table.notna(), None)


@pytest.mark.parametrize(("name", "reading"), [(name, reading) for name in READINGS for reading in READINGS[name]])
def test_the_file_reads_as_it_did(name, reading):
    adata = stored(name)
    expected, found = adata.uns["expected"][reading], READINGS[name][reading](adata)
    assert len(expected)
    pd.testing.assert_frame_equal(
        plain(found.iloc[:, : expected.shape[1]]), plain(expected), check_index_type=False, check_column_type=False
    )


def test_a_new_network_takes_the_files_foreign_and_informative_genes():
    adata = stored("section")
    tl.coexpression(adata, "cell_type", adjust_for="donor", score=12, key_added="again")
    pd.testing.assert_frame_equal(adata.varm["again"], adata.varm["aldg"])
    np.testing.assert_allclose(get.network(adata, key="again")["strength"], get.network(adata)["strength"], rtol=2e-3)


def test_later_steps_run_on_the_section(tmp_path):
    adata = stored("section")
    for plot in pl.foreign_genes, pl.gene_pairs, pl.modules, partial(pl.network, group="A", key="kept"):
        plot(adata, show=False)
        assert any(axes.has_data() for axes in plt.gcf().axes), plot
        plt.close("all")
    tl.modules(adata)
    tl.differential_modules(adata, "condition", sample_key="donor")
    adata.write_h5ad(tmp_path / "again.h5ad")
    again = anndata.read_h5ad(tmp_path / "again.h5ad")
    assert get.modules(again)["module"].tolist() == adata.uns["expected"]["modules"]["module"].tolist()


def test_curves_follow_from_the_trajectory():
    adata = stored("trajectory")
    expected = adata.uns["expected"]["edge_curves"]["correlation"]
    np.testing.assert_allclose(get.edge_curves(adata, CURVES)["correlation"], expected, rtol=2e-3, atol=1e-5)
