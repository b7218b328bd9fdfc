"""Large groups with edges and donors. Usage: python atlas.py FOLDER [group] [atlas] [cluster] [kang]. Linux only."""

import os
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path

import anndata
import numpy as np
from atlas_data import PROGRAMME_GENES, one_group, write_atlas
from common import seconds, show
from estimate import timed_with_estimate
from real_cells import counts_of, normalised

from sc_aldg import datasets, get, pp, tl

SCORED_EDGES = 3000


def group(folder):
    rows = []
    warm_up(None)
    for n_donors, adjust_for in (1, None), (100, "donor"):
        adata = one_group(n_donors=n_donors)
        test, estimate = timed_with_estimate(adata, adjust_for=adjust_for, score=0)
        edges = get.network(adata)
        a, b = (adata.var.loc[edges[end], "programme"].to_numpy() for end in ("gene_a", "gene_b"))
        is_planted = (a == b) & (a >= 0)
        with_scores, _ = timed_with_estimate(adata, adjust_for=adjust_for, score=SCORED_EDGES)
        row = {"donors": n_donors, "planted edges": is_planted.sum(), "other edges": (~is_planted).sum()}
        rows.append(row | {"test, s": test, "estimate / test": estimate / test, "scores, s": with_scores - test})
    show(f"50,000 cells x 2,000 genes, in programmes of {PROGRAMME_GENES}; {SCORED_EDGES:,} edges are scored", rows)


def pipeline(path, on_cluster=False):
    """Runs in a process of its own, so that the peak of memory is its own."""
    adata = anndata.read_h5ad(path, backed="r")
    with local_cluster() if on_cluster else nullcontext() as client:
        warm_up(client)
        before = cpu_seconds(client)
        settings = {"adjust_for": "donor", "client": client}
        row = {"genes, s": seconds(lambda: pp.informative_genes(adata, "cell_type", **settings), 1)}
        row["network, s"], estimate = timed_with_estimate(adata, "cell_type", score=1000, **settings)
        row["modules, s"] = seconds(lambda: tl.modules(adata, client=client), 1)
        caller, workers = cpu_seconds(client) - before
    row |= {"all, s": sum(row.values()), "estimate / network": estimate / row["network, s"]}
    row["peak GB"] = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9
    if on_cluster:
        row["the caller's share of the work"] = caller / (caller + workers)
    return row, adata.varm["informative"], get.network(adata), get.modules(adata)


def warm_up(client):
    """Import the libraries and load the kernels, here and on any workers."""
    small = datasets.planted_modules(3000, n_genes=100)
    pp.informative_genes(small, "cell_type", client=client)
    tl.coexpression(small, "cell_type", adjust_for="donor", score=100, client=client)
    tl.modules(small, client=client)


def cpu_seconds(client):
    """That of this process, which holds the scheduler too, and that of all workers."""
    workers = 0 if client is None else sum(client.run(time.process_time).values())
    return np.array([time.process_time(), workers])


def local_cluster():
    from distributed import Client

    return Client(n_workers=len(os.sched_getaffinity(0)), threads_per_worker=1, dashboard_address=None)


def apart(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def corrcoef_seconds(path, chosen):
    """Each group's genes are already dense and in memory."""
    adata, total = anndata.read_h5ad(path), 0
    for name, mask in chosen.items():
        dense = adata.X[(adata.obs["cell_type"] == name).to_numpy()][:, mask.to_numpy()].toarray()
        total += seconds(lambda dense=dense: np.corrcoef(dense, rowvar=False), 2)
    return total


ATLASES = {
    "20,000 cells, ten types, 100 donors": {"n_cells": 20_000},
    "48,000 cells, four types, 40 donors": {"n_cells": 48_000, "n_types": 4, "n_donors": 40, "n_programmes": 20},
    "200,000 cells, ten types, 100 donors": {"n_cells": 200_000},
}


def atlas(folder):
    rows = []
    for name, design in ATLASES.items():
        write_atlas(path := f"{folder}/{design['n_cells']}.h5ad", **design)
        row, chosen, edges, modules = apart(pipeline, path)
        peer = corrcoef_seconds(path, chosen)
        rows.append(
            {"atlas": name, "genes a group": chosen.sum().mean(), **row, "times corrcoef": row["all, s"] / peer}
        )
    if "cluster" in sys.argv:
        row, _, *theirs = apart(pipeline, path, True)
        same = edges.equals(theirs[0]) and modules.equals(theirs[1])
        rows.append({"atlas": "the last with `client=`", **row, "times corrcoef": row["all, s"] / peer, "same": same})
    show("Backed files of 20,000 genes", rows)


def kang(folder):
    adata = normalised(counts_of("kang_donors"))
    rows = []
    for score in "network", 1000:
        taken, estimate = timed_with_estimate(
            adata, "cell_type", genes=adata.var_names, adjust_for="sample", score=score
        )
        rows.append(
            {"score": score, "edges": len(get.network(adata)), "seconds": taken, "estimate / that": estimate / taken}
        )
    show(f"All {adata.n_vars:,} genes of Kang et al.'s three types, adjusted for 16 samples", rows)


if __name__ == "__main__":
    for part in group, atlas, kang:
        if part.__name__ in (sys.argv[2:] or [part.__name__]):
            with tempfile.TemporaryDirectory() as scratch:
                part(scratch)
