"""The main call on whole objects: `python benchmarks/main_call.py FOLDER`.

Each data set runs in a process of its own, whose peak memory includes the data and the libraries. The peer is the
same analysis in two steps, with `pp.informative_genes`.
"""

import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import anndata
import scanpy as sc
from common import seconds, show

from sc_aldg import pp, tl

CALLS = {"pbmc3k": {}, "asd_nuclei": {}, "kang_donors": {"n_top_genes": 2000}}


def measure(folder, name):
    adata = anndata.read_h5ad(folder / f"{name}.h5ad")
    sc.settings.verbosity = 0
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    one_call = seconds(lambda: tl.coexpression(adata, "cell_type", **CALLS[name]), 2)
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    score = adata.uns["aldg"]["params"]["score"]

    def in_two_steps():
        pp.informative_genes(adata, "cell_type")
        tl.coexpression(adata, "cell_type", score=score)

    return {
        "data": name,
        "cells x genes": f"{adata.n_obs:,} x {adata.n_vars:,}",
        "edges": int(adata.uns["aldg"]["groups"]["n_edges"].sum()),
        "`score`": str(score),
        "seconds": one_call,
        "times the two steps": one_call / seconds(in_two_steps, 2),
        "peak GB": peak_gb,
    }


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as processes:
        rows = [processes.submit(measure, Path(sys.argv[1]), name).result() for name in CALLS]
    show('`tl.coexpression(adata, "cell_type")` on all genes; for kang_donors with `n_top_genes=2000`', rows)
