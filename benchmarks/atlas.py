"""Large groups with edges and donors. Usage: python atlas.py FOLDER [group] [atlas] [cluster] [kang]. Linux only."""

import io
import os
import pickle
import re
import subprocess
import sys
import tarfile
import tempfile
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

from sc_aldg import get, pp, tl

BEFORE = "1e467ec"  # the last commit with no grid kernel
SCORE_EDGES = """
import pickle, sys, time, numpy
from sc_aldg._engine.expression import Expression
from sc_aldg._engine.matrix import score_pairs
from sc_aldg._engine.runner import open_runner
from sc_aldg._methods import Aldg
values, strata, first, second = pickle.load(sys.stdin.buffer)
expr = Expression(values, numpy.arange(values.shape[1]).astype(str), strata)
with open_runner(None) as runner:
    score_pairs(expr, Aldg(), runner, first[:4], second[:4])  # compiles
    start = time.perf_counter()
    scores = score_pairs(expr, Aldg(), runner, first, second)
pickle.dump((time.perf_counter() - start, scores), sys.stdout.buffer)
"""


def scoring(task, **environment):
    command = [sys.executable, "-c", SCORE_EDGES]
    return pickle.loads(subprocess.check_output(command, input=pickle.dumps(task), env=os.environ | environment))


def group(folder):
    """The scores are timed on the edges inside three programmes."""
    archive = subprocess.check_output(["git", "archive", BEFORE, "src"], cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    rows = []
    for n_donors, adjust_for in (1, None), (100, "donor"):
        adata = one_group(n_donors=n_donors)
        tl.coexpression(adata[:5000, :700].copy(), adjust_for=adjust_for, score=0)  # compiles
        test, estimate = timed_with_estimate(adata, adjust_for=adjust_for, score=0)
        edges = get.network(adata)
        a, b = (adata.var.loc[edges[end], "programme"].to_numpy() for end in ("gene_a", "gene_b"))
        planted = (a == b) & (a >= 0)
        some = edges[planted & (a < 3)]
        ends = (adata.var_names.get_indexer(some[end]) for end in ("gene_a", "gene_b"))
        task = adata.X.tocsc(), adata.obs["donor"].cat.codes.to_numpy(int) if adjust_for else None, *ends
        taken, scores = scoring(task)
        row = {"donors": n_donors, "planted edges": planted.sum(), "other edges": (~planted).sum()}
        row |= {"of them falling": (edges["shape"] == "falling")[~planted].sum()}
        row |= {
            "their strength, at most": edges["strength"][~planted].max(),
            "planted, median": edges["strength"][planted].median(),
        }
        row |= {"test, s": test, "estimate / test": estimate / test, "22,000 scores, s": taken * 22_000 / len(some)}
        if not adjust_for:
            before, same = scoring(task, PYTHONPATH=f"{folder}/src")
            row |= {"faster than before": before / taken, "same scores": np.array_equal(scores, same)}
        rows.append(row)
    show(f"50,000 cells x 2,000 genes, with programmes of {PROGRAMME_GENES} genes", rows)


def pipeline(path, on_cluster=False):
    """Runs in a process of its own, so that the peak of memory is its own."""
    adata = anndata.read_h5ad(path, backed="r")
    with local_cluster() if on_cluster else nullcontext() as client:
        row = {"genes, s": seconds(lambda: pp.informative_genes(adata, "cell_type", adjust_for="donor"), 1)}
        row["network, s"], estimate = timed_with_estimate(
            adata, "cell_type", adjust_for="donor", score=1000, client=client
        )
        row["modules, s"] = seconds(lambda: tl.modules(adata), 1)
    row |= {"all, s": sum(row.values()), "estimate / network": estimate / row["network, s"]}
    row["peak GB"] = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9
    return row, adata.varm["informative"], get.network(adata), get.modules(adata)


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


def atlas(folder):
    rows = []
    for n_cells in 20_000, 200_000:
        write_atlas(path := f"{folder}/{n_cells}.h5ad", n_cells)
        if not rows:
            small = anndata.read_h5ad(path)[::2, :6000].copy()  # compiles
            tl.coexpression(small, adjust_for="donor", genes=small.var_names[:700], score=100)
            tl.modules(small)
        row, chosen, edges, modules = apart(pipeline, path)
        found = {"cells": n_cells, "genes a group": chosen.sum().mean(), "edges": len(edges)}
        peer = corrcoef_seconds(path, chosen)
        rows.append(found | row | {"times corrcoef": row["all, s"] / peer})
        show("Ten types and 100 donors in a backed file of 20,000 genes", rows)
    if "cluster" in sys.argv:
        row, _, *theirs = apart(pipeline, path, True)
        same = edges.equals(theirs[0]) and modules.equals(theirs[1])
        show("With `client=`", [found | row | {"times corrcoef": row["all, s"] / peer, "same results": same}])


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
