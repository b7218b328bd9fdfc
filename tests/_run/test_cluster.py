"""On a Dask cluster, workers read their own cells from disk, and the results are those of a local run."""

import os
import shutil

import anndata
import dask.array
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from distributed import Client, LocalCluster
from scipy import sparse

from sc_aldg import datasets, get, pp, tl
from sc_aldg._anndata.cluster import matrices, tasks
from sc_aldg._anndata.read import blocks
from sc_aldg._run import runner

pytestmark = pytest.mark.filterwarnings("ignore:Many edges have a gene that is largely")
SETTINGS = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def client():
    with LocalCluster(**SETTINGS) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(scope="module")
def section():
    adata = datasets.tissue_section(400, spill_over=0.15)
    adata.obs["donor"] = pd.Categorical(np.arange(adata.n_obs) % 6).rename_categories(str)
    adata.obs["treated"] = np.arange(adata.n_obs) // 6 % 2
    adata.obs["x"] = np.random.default_rng(0).random(adata.n_obs)
    del adata.layers["counts"]
    return adata


def analyse(adata, **where):
    pp.foreign_genes(adata, "cell_type", **where)
    pp.informative_genes(adata, "cell_type", adjust_for="donor", **where)
    tl.coexpression(adata, "cell_type", adjust_for="donor", score=20, **where)
    tl.modules(adata, **where)
    tl.module_cells(adata, **where)
    tl.differential_modules(adata, "treated", sample_key="donor", **where)
    tl.rare_modules(adata, "cell_type", adjust_for="donor", **where)
    tl.project_modules(adata, get.modules(adata, "A"), "cell_type", **where)
    tl.dynamic_coexpression(adata, "x", "cell_type", groups="A", fdr=1, **where)  # one group, so its tiles are spread
    tables = get.foreign_genes, get.network, get.modules, get.module_preservation, get.differential_modules
    called = [get.module_cells(adata), get.module_cells(adata, key="rare"), get.modules(adata, key="rare")]
    cell_scores = adata.obs.filter(regex="aldg|projected|rare")
    return [*(table(adata) for table in (*tables, get.dynamic_edges)), *called, cell_scores]


@pytest.fixture(scope="module")
def expected(section):
    return analyse(section.copy())


def assert_equal(found, expected):
    for table, expected_table in zip(found, expected, strict=True):
        assert len(table)
        pd.testing.assert_frame_equal(table, expected_table, check_exact=True)


def opened(section, form, folder):
    adata = section.copy()
    if form.startswith("dense"):
        adata.X = adata.X.toarray()
    if form.endswith("h5ad"):
        adata.write_h5ad(folder / "cells.h5ad")
        return anndata.read_h5ad(folder / "cells.h5ad", backed="r+" if form.startswith("dense") else "r")
    if form == "zarr":
        import zarr

        adata.write_zarr(folder / "cells.zarr")
        return anndata.AnnData(anndata.io.sparse_dataset(zarr.open(folder / "cells.zarr")["X"]), adata.obs, adata.var)
    if form == "Dask":
        adata.X = dask.array.from_array(adata.X, (500, -1), meta=sparse.csr_matrix((0, 0)))
    return adata


@pytest.mark.parametrize(
    "form", ["h5ad", *(pytest.param(form, marks=pytest.mark.slow) for form in ("dense h5ad", "zarr", "Dask"))]
)
def test_workers_read_their_own_cells(section, expected, client, tmp_path, monkeypatch, form):
    monkeypatch.setattr(tasks, "HeldRows", None)
    assert_equal(analyse(opened(section, form, tmp_path), client=client), expected)


def test_the_caller_reads_only_a_sample_of_a_file(section, client, tmp_path, monkeypatch):
    adata, n_read, real = opened(section, "h5ad", tmp_path), [], blocks._read
    monkeypatch.setattr(
        blocks, "_read", lambda matrix, cells, *rest: n_read.append(len(cells)) or real(matrix, cells, *rest)
    )
    pp.informative_genes(adata, "cell_type", client=client)
    assert 0 < sum(n_read) < 300


def test_data_in_memory_is_sent(section, expected, client):
    assert_equal(analyse(section.copy(), client=client), expected)


@pytest.mark.filterwarnings("ignore::sc_aldg.AldgWarning")
@pytest.mark.parametrize("values", ["scaled", "regressed"])
def test_workers_find_the_counts_in_another_matrix(section, client, values):
    adata = section.copy()
    adata.raw = section
    adata.X = adata.X.toarray()
    if values == "regressed":
        adata.obs["summed"] = adata.X.sum(axis=1)
        sc.pp.regress_out(adata, "summed")
    sc.pp.scale(adata, max_value=10)
    expected = get.network(tl.coexpression(adata, "cell_type", score=0, copy=True))
    tl.coexpression(adata, "cell_type", score=0, client=client)
    assert_equal([get.network(adata)], [expected])
    tl.modules(adata, client=client)
    assert_equal([get.modules(adata)], [get.modules(tl.modules(adata, copy=True))])


@pytest.mark.parametrize("elsewhere", ["nothing", "another file"])
def test_a_file_that_workers_cannot_see_is_read_for_them(section, client, tmp_path, elsewhere):
    adata = opened(section, "h5ad", tmp_path)
    shutil.move(tmp_path / "cells.h5ad", tmp_path / "moved.h5ad")  # the caller still has it open
    if elsewhere == "another file":
        section[::-1].copy().write_h5ad(tmp_path / "cells.h5ad")
    assert matrices.share_matrix(adata.X, client) is None
    tl.coexpression(adata, "cell_type", score=0, client=client)
    local = tl.coexpression(section, "cell_type", score=0, copy=True)
    pd.testing.assert_frame_equal(get.network(adata), get.network(local), check_exact=True)


def test_a_late_worker_without_the_file_says_so():
    with pytest.raises(FileNotFoundError, match=r"A worker cannot see 'gone\.h5ad'"):
        matrices.SharedMatrix((3, 3), "csr", h5_place=("gone.h5ad", "X")).locate(np.arange(3))


@pytest.mark.slow
@pytest.mark.parametrize("kills_at", [1, 8, 16])
def test_a_killed_worker_loses_nothing(section, expected, tmp_path, monkeypatch, kills_at):
    import psutil

    with LocalCluster(**SETTINGS) as cluster, Client(cluster, set_as_default=False) as client:
        victim, real, calls = psutil.Process(min(client.run(os.getpid).values())), runner.wait, iter(range(10**6))

        def wait_and_kill(*args, **kwargs):
            if next(calls) == kills_at:
                victim.kill()
            return real(*args, **kwargs)

        monkeypatch.setattr(runner, "wait", wait_and_kill)
        assert_equal(analyse(opened(section, "h5ad", tmp_path), client=client), expected)
        assert next(calls) > kills_at + 1
        victim.wait(30)
