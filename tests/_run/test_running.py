"""Threads, forks, interruption, progress and Dask."""

import logging
import multiprocessing
import os
import sys
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from generated import awkward_genes

from sc_aldg import datasets, get, stats, tl
from sc_aldg._anndata import threads
from sc_aldg._run import runner
from sc_aldg._run.method import Method


def test_calls_from_a_thread_pool():
    X = awkward_genes(300)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(stats.pairwise, [X] * 8))
    np.testing.assert_array_equal(results, [stats.pairwise(X)] * 8)


@pytest.mark.skipif(sys.platform != "linux", reason="fork is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_call_from_a_forked_worker():
    X = awkward_genes(300)
    expected = stats.pairwise(X)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(stats.pairwise, [X]).get(120), expected)


def test_an_interrupt_returns_without_waiting_and_stops_the_workers(adata, monkeypatch):
    entered, release, ended, real = threading.Event(), threading.Event(), threading.Event(), Method.observed_scores

    def stuck(method, tile):
        entered.set()
        release.wait(60)
        try:
            return real(method, tile)
        except CancelledError:
            ended.set()

    def interrupt(*args, **kwargs):
        entered.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr(Method, "observed_scores", stuck)
    monkeypatch.setattr(runner, "wait", interrupt)
    with pytest.raises(KeyboardInterrupt):
        tl.coexpression(adata, fdr=None)
    assert not adata.varp and not adata.uns and not ended.is_set()
    release.set()
    assert ended.wait(60)


@pytest.mark.parametrize(("watched", "delay", "shown"), [(True, 0, True), (True, 600, False), (False, 0, False)])
def test_progress_shows_only_on_long_watched_runs(adata, monkeypatch, capsys, watched, delay, shown):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: watched)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(runner, "PROGRESS_DELAY", delay)
    tl.coexpression(adata, "kind")
    printed = capsys.readouterr().err
    assert "left" in printed if shown else not printed


@pytest.fixture
def client():
    from distributed import Client, LocalCluster

    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def assert_same_results(found, expected):
    for slot in ("varp", "layers"):
        assert set(getattr(found, slot)) == set(getattr(expected, slot))
        for name in set(getattr(expected, slot)) - {None}:
            assert (getattr(found, slot)[name] != getattr(expected, slot)[name]).nnz == 0


def test_dask_results_equal_local_ones(adata, client, small_tiles):
    def analyse(**where):
        result = tl.coexpression(adata, "kind", adjust_for="batch", copy=True, **where)
        tl.edge_significance(result, fdr=1, n_perms=40, **where)
        tl.cell_networks(result, anchors="g0", **where)
        tl.differential_coexpression(result, "kind", case="A", reference="B", n_perms=19, sparsity=0.6, **where)
        tl.coexpression(result, "kind", score="network", key_added="edges", **where)
        settings = {"n_perms": 19, "sparsity": 0.6, "method": "network", "key_added": "terms"}
        tl.differential_coexpression(result, "kind", case="A", reference="B", **settings, **where)
        return result

    remote, local = analyse(client=client), analyse()
    assert_same_results(remote, local)
    assert get.differential_test(remote).equals(get.differential_test(local))
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 30


KILLED = {
    "scores": lambda adata, **where: tl.coexpression(adata, "kind", copy=True, **where),
    "network": lambda adata, **where: tl.coexpression(adata, "kind", score="network", copy=True, **where),
    "differential": lambda adata, **where: tl.differential_coexpression(
        adata, "kind", case="A", reference="B", method="network", n_perms=19, sparsity=0.6, copy=True, **where
    ),
}


@pytest.mark.parametrize("work", KILLED)
@pytest.mark.slow
def test_a_worker_killed_midway_changes_nothing(adata, client, small_tiles, monkeypatch, work):
    import psutil

    monkeypatch.setattr("sc_aldg._network.features.BLOCK_GENES", 2)
    expected = KILLED[work](adata)
    victim, real, calls = (psutil.Process(min(client.run(os.getpid).values())), runner.wait, iter(range(10**6)))

    def wait_and_kill(*args, **kwargs):
        if next(calls) == 1:
            victim.kill()
        return real(*args, **kwargs)

    monkeypatch.setattr(runner, "wait", wait_and_kill)
    assert_same_results(KILLED[work](adata, client=client), expected)
    assert next(calls) > 2
    victim.wait(30)


def test_workers_that_join_late_get_work(monkeypatch):
    from distributed import Client, LocalCluster

    settings = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=0, threads_per_worker=6, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        in_flight, real = [], runner.wait

        def wait_and_grow(running, **settings):
            if not in_flight:
                cluster.scale(1)
                client.wait_for_workers(1)
            in_flight.append(len(running))
            return real(running, **settings)

        monkeypatch.setattr(runner, "wait", wait_and_grow)
        monkeypatch.setattr(runner, "_HEADCOUNT_SECONDS", 1e-6)
        with runner.open_runner(None, client) as late:
            assert len(list(late.run(abs, (runner.Job((k,), k, 0) for k in range(40))))) == 40
    assert (in_flight[0], max(in_flight)) == (2, 12)


@pytest.mark.parametrize("n_chunks", [5, 30])
def test_a_lazily_centred_matrix_is_computed_a_few_times(adata, n_chunks):
    import dask.array as da

    reads = []
    X = da.from_array(adata.X, (150 // n_chunks, -1)).map_blocks(
        lambda block: reads.append(1) or block, meta=adata.X[:0]
    )
    adata.X = X - X.mean(axis=0)
    tl.coexpression(adata, "kind")
    assert n_chunks <= len(reads) <= 4 * n_chunks


def test_lazily_scaled_counts_are_computed_four_times_at_most():
    import dask.array as da
    import scanpy as sc

    reads, adata = [], datasets.planted_modules(300, n_genes=40)
    values = adata.X.toarray()
    adata.X = da.from_array(values, (30, -1)).map_blocks(lambda block: reads.append(1) or block, meta=values[:0])
    del adata.layers["counts"]
    sc.pp.scale(adata)
    reads.clear()
    tl.coexpression(adata, "cell_type")
    assert 20 <= len(reads) <= 4 * 20


def test_scanpys_verbosity_and_jobs_are_followed(adata, monkeypatch):
    import scanpy as sc

    said, sizes, real = [], [], runner.ThreadPoolExecutor
    handler = logging.Handler()
    handler.emit = lambda record: said.append(f"{record.getMessage()} {record.deep or ''}")
    monkeypatch.setattr(sc.settings._root_logger, "handlers", [handler])
    monkeypatch.setattr(runner, "ThreadPoolExecutor", lambda size, **rest: sizes.append(size) or real(size, **rest))
    tl.coexpression(adata, "kind")
    assert not said
    before = sc.settings.verbosity, sc.settings.n_jobs
    try:
        sc.settings.verbosity, sc.settings.n_jobs = 3, 7
        tl.coexpression(adata, "kind")
        tl.coexpression(adata, "kind", n_jobs=1)
    finally:
        sc.settings.verbosity, sc.settings.n_jobs = before
    assert sizes == [runner.count_workers(None), 7, 1]
    assert f"B: 100 cells, {len(get.network(adata, 'B'))} edges" in said[2]
    assert "finished" in said[3] and "'aldg_network_B'" in said[3]


def test_a_tile_carries_only_its_own_genes(adata, small_tiles, monkeypatch):
    sizes, real = [], Method.observed_scores

    def spy(method, tile):
        sizes.append(tile.genes.n_genes)
        assert set(tile.first) | set(tile.second) == set(range(sizes[-1]))
        return real(method, tile)

    monkeypatch.setattr(Method, "observed_scores", spy)
    tl.coexpression(adata)
    assert 2 <= max(sizes) <= 6


def test_a_lowered_number_of_jobs_is_followed(monkeypatch):
    monkeypatch.setattr(threads, "_default_n_jobs", lambda settings: 4)
    for n_jobs, expected in ((1, 1), (4, None), (-1, -1)):
        monkeypatch.setitem(sys.modules, "scanpy", SimpleNamespace(settings=SimpleNamespace(n_jobs=n_jobs)))
        assert threads.resolve_n_jobs(None) == expected


def test_the_default_threads_respect_a_quota(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 7)  # joblib reads the container's quota
    assert runner.count_workers(None) == runner.count_workers(-1) == 7
