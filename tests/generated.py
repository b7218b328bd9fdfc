"""Seeded input that is hard on the kernels."""

import anndata
import numpy as np
import pandas as pd
from scipy import sparse


def awkward_genes(n, seed=0, negative=True):
    """Cells x 9 related genes: ties, heavy zeros, outliers, signs, two values, a constant."""
    rng = np.random.default_rng([seed, n])
    hidden = rng.normal(size=n)

    def noisy(scale=0.5):
        return hidden + scale * rng.normal(size=n)

    X = np.column_stack(
        [
            noisy(),
            rng.poisson(np.exp(noisy())),
            np.exp(noisy()) * (noisy(1) > 1.2),
            noisy() ** 2 + 1e3 * (rng.random(n) < 0.02),
            np.round(noisy(), 1) * (rng.random(n) < 0.6),
            noisy() > 0,
            np.log1p(rng.poisson(0.7, n) / rng.uniform(0.5, 2, n)),
            rng.exponential(size=n) * (rng.random(n) < 0.7),
            np.full(n, 0.1),
        ]
    ).astype(float)
    return X if negative else np.abs(X)


def uneven_strata(n, seed=0, count=5):
    """Interleaved strata of very different sizes, one of them a single cell."""
    weights = np.arange(1, count + 1.0) ** 2
    strata = np.random.default_rng([seed, n, 1]).choice(count, n, p=weights / weights.sum())
    strata[n // 2] = count
    return strata


def gene_names(count):
    return [f"g{j}" for j in range(count)]


def independent_counts(n_cells, n_genes=250, seed=0, depth_sd=0.5, donors=None):
    """Poisson counts of unrelated genes, from rare ones to one that takes a large share of the cell."""
    rng = np.random.default_rng(seed)
    means = np.exp(rng.uniform(np.log(0.02), np.log(4), n_genes))
    means[:2] = 60, 30
    rate = rng.lognormal(0, depth_sd, (n_cells, 1)) * means
    if donors is not None:
        rate *= rng.lognormal(0, 0.4, (donors.max() + 1, n_genes))[donors]
    return rng.poisson(rate)


def log_normalised(counts, target=1e4):
    """An AnnData as scanpy's steps leave it, with `total_counts`."""
    total = counts.sum(axis=1)
    obs = pd.DataFrame({"total_counts": total}, [f"c{i}" for i in range(len(counts))])
    X = sparse.csr_matrix(np.log1p(counts / total[:, None] * target), dtype=np.float32)
    return anndata.AnnData(X, obs=obs, var=pd.DataFrame(index=gene_names(counts.shape[1])))


def matrix_keys(key, *groups):
    """What a default run writes to `varp`."""
    fields = "", "_network", "_edge_shape", "_edge_trend", "_edge_pval", "_edge_pval_adj"
    return {f"{key}{field}{group}" for field in fields for group in groups}


def overdispersed_counts(n_cells, n_genes=400, seed=0, dominant=False):
    """Unrelated negative binomial genes. A dominant one takes 10 to 60% of each cell."""
    rng = np.random.default_rng(seed)
    share, dispersion = np.sort(rng.lognormal(0, 1.5, n_genes))[::-1], rng.lognormal(-1.8, 1, n_genes)
    rate = rng.gamma(1 / dispersion, dispersion, (n_cells, n_genes)) * share / share.sum()
    if dominant:
        part = rng.uniform(0.1, 0.6, n_cells)
        rate[:, 0] = part / (1 - part)
    return rng.poisson(1500 * rng.lognormal(0, 0.4, (n_cells, 1)) * rate)


def programme_counts(n_cells, sizes=(45, 25), n_genes=300, seed=0, sd=0.5):
    """Counts with programmes of these sizes among the commonest genes, and each gene's programme, or -1."""
    rng = np.random.default_rng(seed)
    means = np.sort(rng.lognormal(0.5, 1, n_genes))[::-1]
    programme = np.full(n_genes, -1)
    programme[rng.choice(n_genes * 2 // 3, sum(sizes), replace=False)] = np.repeat(np.arange(len(sizes)), sizes)
    log_activity = np.column_stack([rng.normal(0, sd, (n_cells, len(sizes))), np.zeros(n_cells)])
    rates = means * np.exp(log_activity[:, programme] * rng.uniform(0.6, 1.4, n_genes))
    depth = rng.lognormal(0, 0.4, (n_cells, 1))
    return rng.poisson(depth * rates * rng.gamma(8, 1 / 8, rates.shape)), programme
