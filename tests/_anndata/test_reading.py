"""A group's values and counts come from one pass over a file, however the groups are batched."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from sc_aldg import datasets, get, tl
from sc_aldg._anndata.opening import open_groups, with_counts
from sc_aldg._anndata.read import batches, blocks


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
    selection = with_counts(open_groups(backed(cells, tmp_path), "cell_type", settings={"depth": "auto"}))
    rows_from_disk, real = [], blocks._cut

    def record(matrix, rows, *rest):
        if not sparse.issparse(matrix):
            rows_from_disk.extend(rows)
        return real(matrix, rows, *rest)

    monkeypatch.setattr(blocks, "_cut", record)
    for group in selection:
        assert (group.expression.values != cells.X[group.cells]).nnz == 0
        assert group.network.measured.values.nnz == group.expression.values.nnz
    assert sorted(rows_from_disk) == list(range(cells.n_obs))


@pytest.mark.parametrize("share_held", [0.4, 0.7])  # one group at a time, and two
def test_batches_change_no_result(cells, tmp_path, monkeypatch, share_held):
    on_disk = backed(cells, tmp_path)
    tl.coexpression(cells, "cell_type", score=10)
    tl.modules(cells)
    monkeypatch.setattr(batches, "READ_ENTRIES", share_held * cells.X.nnz)
    tl.coexpression(on_disk, "cell_type", score=10)
    tl.modules(on_disk)
    for table in get.network, get.modules, get.module_preservation:
        pd.testing.assert_frame_equal(table(on_disk), table(cells), check_exact=True)


def test_a_value_that_is_not_finite_is_refused_in_cells_that_are_held(cells, tmp_path):
    cells.X.data[-1] = np.nan
    with pytest.raises(ValueError, match="NaN or infinite"):
        tl.coexpression(backed(cells, tmp_path), "cell_type", score=0)
