"""The depth artefact in real droplet data. Takes the folder that holds `kang_pbmc.h5ad`."""

import sys

import anndata
import numpy as np
from common import show

from sc_aldg import stats

kang, rng, rows = anndata.read_h5ad(f"{sys.argv[1]}/kang_pbmc.h5ad"), np.random.default_rng(0), []
for cell_type in ("CD4 T cells", "CD14+ Monocytes"):
    real = kang[kang.obs["cell_type"] == cell_type].X.toarray()
    depth_only = rng.poisson(np.outer(real.sum(1), real.sum(0)) / real.sum())
    for n_genes in (300, kang.n_vars):
        genes = np.argsort(-real.mean(0))[:n_genes]
        row, shuffled = {"cells": cell_type, "most expressed genes": n_genes}, None
        for name, counts in [("depth only", depth_only), ("real", real)]:
            X, strata = (
                np.log1p(counts / counts.sum(1, keepdims=True) * 1e4)[:, genes],
                stats.make_strata(counts.sum(1)),
            )
            shuffled = shuffled or stats.pairwise(rng.permuted(X, axis=0)).mean()
            row[name] = stats.pairwise(X).mean() / shuffled
            row[f"{name}, adjusted"] = stats.pairwise(X, strata=strata).mean() / shuffled
        rows.append(row)
show("Mean aLDG relative to shuffled genes", rows)
