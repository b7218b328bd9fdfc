"""The time and memory of `tl.rare_modules` beside the network's: `python benchmarks/rare_speed.py FOLDER`.

No real group here has 50,000 cells. A larger group is a real one, followed by copies of it in which each gene is
shuffled among cells of like depth. Plain copies of a cell would be rare modules themselves.
"""

import sys
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import anndata
import no_programmes
import scanpy as sc
from common import seconds_in_turns, show
from rare import normalised

from sc_aldg import get, tl

GROUPS = [("pbmc3k", "CD14+ Mono"), ("intestine", None), ("asd_nuclei", "Microglia"), ("kang_donors", "CD4+ T cells")]
GROWN_CELLS = (5000, 50_000)  # of the last


def grown(adata, n_cells):
    copies = [no_programmes.shuffled(adata, seed) for seed in range(n_cells // adata.n_obs)]
    return anndata.concat([adata, *copies], index_unique="-")[:n_cells].copy()


def measure(name, adata):
    normalised(adata)
    search = partial(tl.rare_modules, adata, adjust_for="donor")
    network = partial(tl.coexpression, adata, adjust_for="donor", n_top_genes=2000, score=0)
    times = seconds_in_turns({"search": search, "network": network}, rounds=2 if adata.n_obs > 10_000 else 6)
    tracemalloc.start()
    search()
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return {
        "group": name,
        "cells": adata.n_obs,
        "modules": len(get.module_summary(adata, key="rare")),
        "seconds": times["search"],
        "times the network": times["search"] / times["network"],
        "GB above the input": peak_bytes / 1e9,
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sc.settings.verbosity = 0
    rows = []
    for name, cell_type in GROUPS:
        real = no_programmes.real_cells(Path(sys.argv[1]), name, cell_type)
        rows.append(measure(f"{name}, {cell_type or 'all'}", real.copy()))
    rows += [measure("the last, with shuffled copies", grown(real, n_cells)) for n_cells in GROWN_CELLS]
    show("`tl.rare_modules` beside `tl.coexpression(n_top_genes=2000, score=0)`", rows)
