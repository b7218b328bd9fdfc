"""`data/format_3.h5ad` was written by commit 7ec0538, with what each of `READINGS` gave. It is never rewritten."""

from functools import cache, partial

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from released import DATA, GENE_SETS

from sc_aldg import get, pl, pp, tl

READINGS = {
    "informative": lambda adata: adata.varm["informative"].reset_index(names="gene"),
    "network": get.network,
    "edges": get.edges,
    "matrix": lambda adata: get.matrix(adata, "A").reset_index(names="gene"),
    "modules": get.modules,
    "module_summary": partial(get.module_summary, terms={"linear": GENE_SETS["linear"]}),
    "module_preservation": get.module_preservation,
    "differential_modules": get.differential_modules,
}
for table in (get.module_summary, get.module_preservation, get.differential_modules):
    READINGS[f"{table.__name__}_projected"] = partial(table, key="projected")
for table in (get.differential_test, get.differential_genes, get.differential_edges, get.untested_genes):
    for key in ("aldg_diff", "paper_diff"):
        READINGS[f"{table.__name__}_{key}"] = partial(table, key=key)


def analyse(adata):
    """The calls that filled the file."""
    samples = {"sample_key": "sample", "pair_key": "donor"}
    test = {"case": "stim", "reference": "ctrl", "sparsity": 0.5, "n_perms": 19}
    pp.informative_genes(adata, "cell_type", n_top_genes=18, adjust_for="donor")
    tl.coexpression(adata, "cell_type", adjust_for="donor", score=12)
    tl.modules(adata, min_size=4)
    tl.differential_modules(adata, "condition", **samples)
    tl.project_modules(adata, GENE_SETS, "cell_type")
    tl.differential_modules(adata, "condition", key="projected", **samples)
    genes = adata.var_names
    tl.differential_coexpression(adata, "condition", groupby="cell_type", genes=genes, method="network", **test)
    tl.differential_coexpression(
        adata, "condition", genes=genes, adjust_for="total_counts", key_added="paper_diff", **test
    )
    return adata


@cache
def read_once():
    return anndata.read_h5ad(DATA / "format_3.h5ad")


def stored():
    """Return a copy of the file's contents, which is much faster than reading its many small entries again."""
    return read_once().copy()


def plain(table):
    """A file gives back categories for strings, and NaN for None."""
    return table.astype(object).where(table.notna(), None)


@pytest.mark.parametrize("name", READINGS)
def test_the_file_reads_as_it_did(name):
    adata = stored()
    expected, found = adata.uns["expected"][name], READINGS[name](adata)
    assert len(expected)
    pd.testing.assert_frame_equal(
        plain(found.iloc[:, : expected.shape[1]]),
        plain(expected),
        check_index_type=False,
        check_column_type=False,
        check_exact=name != "module_summary",  # scipy computes its p-values on reading
    )


def test_fresh_tables_begin_with_the_released_columns():
    old = stored()
    fresh = analyse(anndata.AnnData(old.X, old.obs.iloc[:, :5], old.var))
    for name, reading in READINGS.items():
        if name == "matrix":  # its columns are the informative genes, which are a result
            continue
        columns = list(old.uns["expected"][name].columns)
        assert list(reading(fresh).columns[: len(columns)]) == columns, name


def test_a_new_network_takes_the_files_informative_genes():
    adata = stored()
    tl.coexpression(adata, "cell_type", adjust_for="donor", key_added="again")
    pd.testing.assert_frame_equal(adata.varm["again"], adata.varm["informative"])
    assert not adata.varm["again"].to_numpy().all()


@pytest.mark.parametrize("key", ["aldg", "projected"])
def test_the_files_modules_can_be_tested_again(key):
    adata = stored()
    expected = get.differential_modules(adata, key=key)
    tl.differential_modules(adata, "condition", sample_key="sample", pair_key="donor", key=key)
    both = expected.merge(get.differential_modules(adata, key=key), on=["group", "module", "measure"])
    assert len(both) == len(expected)
    np.testing.assert_allclose(both["difference_y"], both["difference_x"], rtol=2e-3, atol=1e-4)


def test_later_steps_run_on_the_file(tmp_path):
    adata = stored()
    expected = adata.uns["expected"]
    plots = pl.heatmap, pl.edges, pl.shapes, pl.gene_pairs, pl.difference, pl.modules, pl.differential_modules
    for plot in plots:
        plot(adata, show=False)
        assert any(axes.has_data() for axes in plt.gcf().axes), plot
        plt.close("all")
    tl.project_modules(adata, get.modules(adata), "cell_type", key_added="again")
    assert len(get.module_summary(adata, key="again")) == len(expected["module_summary"])
    tl.cell_networks(adata, "cell_type", network="aldg", adjust_for="total_counts")
    assert adata.layers["csn_degree"].nnz
    tl.modules(adata, min_size=4)
    assert get.modules(adata)["module"].tolist() == expected["modules"]["module"].tolist()
    adata.write_h5ad(tmp_path / "again.h5ad")
    again = anndata.read_h5ad(tmp_path / "again.h5ad")
    np.testing.assert_array_equal(get.network(again)["strength"], expected["network"]["strength"])
