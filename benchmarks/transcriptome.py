"""Every gene with `score="network"`, beside `numpy.corrcoef` on the same dense matrix."""

import tracemalloc

import numpy as np
from common import aldg_seconds, n_pairs, random_cells, seconds, show
from real_cells import CELL_TYPES, counts_of, normalised
from scipy import sparse

from sc_aldg import tl

EDGES = {"score": "network"}
PEER_GENES = 14_000  # `corrcoef` crashes in some builds of OpenBLAS with many more, so its time is scaled up from here


def product_rate():
    """float32 operations a second, on all cores."""
    left, right = np.random.default_rng(0).random((2, 4000, 2000), np.float32)
    return 2 * 4000**2 * 2000 / seconds(lambda: left @ right.T)


def product_operations(dense):
    """Those of the first product, for the features that the genes get."""
    off_mode = np.count_nonzero(dense, axis=0)
    features = np.minimum(1 + off_mode // 25, 4)[off_mode > 0].sum()
    return float(features) ** 2 * len(dense)


tl.coexpression(random_cells(200, 50, 0.5), **EDGES)  # compiles
rate, rows = product_rate(), []
CASES = {
    "pbmc3k CD4 T": lambda: normalised(counts_of(*CELL_TYPES["pbmc3k CD4 T"])),
    "simulated, 90% zeros": lambda: random_cells(1000, 20_000, 0.9),
    "simulated, no zeros": lambda: random_cells(1000, 20_000),
}
for name, make in CASES.items():
    adata = make()
    dense = adata.X.toarray() if sparse.issparse(adata.X) else adata.X
    with np.errstate(invalid="ignore", divide="ignore"):
        part = dense[:, :PEER_GENES]
        peer = seconds(lambda part=part: np.corrcoef(part.T), 3) * (adata.n_vars / part.shape[1]) ** 2
    tracemalloc.start()
    tl.coexpression(adata, **EDGES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    taken = aldg_seconds(adata, 1, **EDGES)
    rows.append(
        {
            "data": name,
            "cells x genes": f"{adata.n_obs:,} x {adata.n_vars:,}",
            "edges": adata.varp["aldg_network"].nnz // 2,
            "seconds": taken,
            "times corrcoef": taken / peer,
            "GB above the input": peak / 1e9,
            "share of the float32 rate": product_operations(dense) / taken / rate,
        }
    )
show(f"All genes; the machine multiplies matrices at {rate / 1e9:.0f} GFLOPS", rows)

small, large = (aldg_seconds(random_cells(n_cells, 2000, 0.9), 1, **EDGES) for n_cells in (10_000, 100_000))
every_pair = aldg_seconds(random_cells(100_000, 150, 0.9), 1, fdr=None) * n_pairs(2000) / n_pairs(150)
show(
    "2,000 genes, 90% zeros; scoring every pair is projected from 150 genes",
    [
        {
            "100,000 cells, seconds": large,
            "times 10,000 cells": large / small,
            "faster than every pair": every_pair / large,
        }
    ],
)
