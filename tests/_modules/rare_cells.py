"""Counts with a programme in a few cells."""

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

PROGRAMME = [f"g{number}" for number in range(12)]


def with_programme(is_on, fold=25, n_genes=300, seed=0, normalised=True):
    """Independent genes in cells of unlike depth, from 8 donors. The first 12 are `fold` times as high if on."""
    rng = np.random.default_rng(seed)
    n_cells = len(is_on)
    rates = np.exp(rng.normal(-0.5, 1, n_genes))
    rates[: len(PROGRAMME)] = 0.2
    means = np.exp(rng.normal(0, 0.3, (n_cells, 1))) * rates
    means[is_on, : len(PROGRAMME)] *= fold
    counts = rng.poisson(means * rng.gamma(10, 0.1, means.shape))
    obs = pd.DataFrame({"is_on": is_on}, [f"c{number}" for number in range(n_cells)])
    obs["donor"] = pd.Categorical([f"d{number % 8}" for number in range(n_cells)])
    obs["kind"] = pd.Categorical(np.where(np.arange(n_cells) < n_cells / 2, "A", "B"))
    var = pd.DataFrame(index=[f"g{number}" for number in range(n_genes)])
    adata = anndata.AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs, var)
    if normalised:
        sc.pp.normalize_total(adata, target_sum=1000)
        sc.pp.log1p(adata)
    return adata


def first_cells(n_on, n_cells=600):
    return np.arange(n_cells) < n_on
