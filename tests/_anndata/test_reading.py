"""A group's values and counts come from one pass over a file, however the groups are batched."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from sc_aldg import datasets, get, tl
from sc_aldg._aldg.methods.registry import as_params
from sc_aldg._anndata.read import blocks, values
from sc_aldg._anndata.read.group_data import read_group_data
from sc_aldg._anndata.read.source import open_counts
from sc_aldg._anndata.select.selection import select


@pytest.fixture
def cells():
    adata = datasets.planted_modules(600, n_cell_types=3, mean_count=5)
    del adata.layers["counts"]
    adata.X = sparse.csr_matrix(adata.X)
    return adata


def backed(adata, folder):
    adata.write_h5ad(folder / "cells.h5ad")
    return anndata.read_h5ad(folder / "cells.h5ad", backed="r")


def test_each_cell_is_read_once(cells, tmp_path, monkeypatch):
    selection = select(backed(cells, tmp_path), as_params("aldg"), groupby="cell_type")
    reader, _ = open_counts(selection, "auto", trust_values=False)
    rows_from_disk, real = [], blocks._cut

    def record(matrix, rows, *rest):
        if not sparse.issparse(matrix):
            rows_from_disk.extend(rows)
        return real(matrix, rows, *rest)

    monkeypatch.setattr(blocks, "_cut", record)
    for group, data in zip(selection.kept_groups, read_group_data(selection, reader), strict=True):
        assert (data.expression.values != cells.X[group.cells]).nnz == 0
    assert sorted(rows_from_disk) == list(range(cells.n_obs))


@pytest.mark.parametrize("share_held", [0.4, 0.7])  # one group at a time, and two
def test_batches_change_no_result(cells, tmp_path, monkeypatch, share_held):
    on_disk = backed(cells, tmp_path)
    tl.coexpression(cells, "cell_type", score=10)
    tl.modules(cells)
    monkeypatch.setattr(values, "READ_ENTRIES", share_held * cells.X.nnz)
    tl.coexpression(on_disk, "cell_type", score=10)
    tl.modules(on_disk)
    for table in get.network, get.modules, get.module_preservation:
        pd.testing.assert_frame_equal(table(on_disk), table(cells), check_exact=True)


def test_a_value_that_is_not_finite_is_refused_in_cells_that_are_held(cells, tmp_path):
    cells.X.data[-1] = np.nan
    with pytest.raises(ValueError, match="NaN or infinite"):
        tl.coexpression(backed(cells, tmp_path), "cell_type", score=0)
