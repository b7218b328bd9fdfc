"""False edges among independent genes with real depths and means; and errors and power with planted edges.

After the folder, name the parts to run: poisson, negative_binomial, planted, planted_among_real, shapes.
By default all.
"""

import sys
from functools import partial

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from common import show
from real_cells import CELL_TYPES, counts_of, normalised, variable_genes
from scipy import sparse
from sklearn.metrics import average_precision_score

from sc_aldg import datasets, pp, stats, tl

RUNS, GENES = 20, 200
real = counts_of(*CELL_TYPES["Kang monocytes"])
DEPTHS = np.asarray(real.X.sum(axis=1)).ravel()
real = real[:, np.argsort(-np.asarray(real.X.sum(axis=0)).ravel())].copy()
SHARES = np.asarray(real.X.sum(axis=0)).ravel() / DEPTHS.sum()
fitted = np.outer(DEPTHS, SHARES) + 1e-9
DISPERSIONS = np.maximum(((real.X.toarray() - fitted) ** 2 - fitted).sum(axis=0) / (fitted**2).sum(axis=0), 1e-3)
VARIABLE = real.var_names.get_indexer(variable_genes(normalised(real), 2000))


def independent(rng, n_cells, genes, wide=False, donors=0):
    """Poisson counts. The genes that are not tested count in each cell's total."""
    ranks = {"deep": np.arange(GENES), "sparse": np.arange(1500, 7500, 30), "mixed": np.arange(GENES) ** 2 // 6}[genes]
    shares = SHARES[np.unique(ranks)]
    depth = np.exp(rng.uniform(np.log(500), np.log(10_000), n_cells)) if wide else rng.choice(DEPTHS, n_cells)
    donor = np.arange(n_cells) % max(donors, 1)
    shift = rng.lognormal(0, 0.3 if donors else 0, (donor.max() + 1, len(shares)))[donor]
    counts = rng.poisson(depth[:, None] * np.column_stack([shares * shift, np.full(n_cells, 1 - shares.sum())]))
    adata = normalised(anndata.AnnData(sparse.csr_matrix(counts, dtype=np.float32)))
    adata.obs["donor"] = donor
    return adata[:, :-1].copy()


def overdispersed(rng, n_cells, kind):
    """Negative binomial counts with the real means and dispersions, and the genes to test."""
    ranks = {"panel": np.arange(300) ** 2 // 10 + np.arange(300), "variable": VARIABLE}.get(kind, np.arange(2000))
    rate = SHARES[ranks] * rng.gamma(1 / DISPERSIONS[ranks], DISPERSIONS[ranks], (n_cells, len(ranks)))
    if kind == "dominant":
        part = rng.uniform(0.1, 0.6, n_cells)
        rate[:, 0] = part / (1 - part)
    rest = np.full(n_cells, 0 if kind == "panel" else 1 - SHARES[ranks].sum())
    if kind == "variable":  # the total holds the other genes, which vary too
        top = np.setdiff1d(np.arange(200), ranks)
        rest += rng.gamma(1 / DISPERSIONS[top], DISPERSIONS[top], (n_cells, len(top))) @ SHARES[top] - SHARES[top].sum()
    counts = rng.poisson(rng.choice(DEPTHS, (n_cells, 1)) * np.column_stack([rate, rest]))
    adata = normalised(anndata.AnnData(sparse.csr_matrix(counts, dtype=np.float32)))[:, :-1].copy()
    adata.var["highly_variable"] = np.arange(len(ranks)) < (len(ranks) if kind in ("panel", "variable") else 300)
    return adata


def no_totals(adata):
    del adata.obs["total_counts"]


def stale_totals(adata):
    sc.pp.calculate_qc_metrics(adata, percent_top=None, inplace=True)


def scaled(adata):
    adata.X = adata.X.toarray()
    sc.pp.scale(adata, max_value=10)


def regressed(adata):
    adata.raw = adata.copy()
    sc.pp.regress_out(adata, "total_counts")
    sc.pp.scale(adata, max_value=10)


CASES = {f"{n:,} cells, {genes} genes": ((n, genes), None) for n in (100, 1000, 10_000) for genes in ("sparse", "deep")}
CASES |= {
    "8,000 cells, depths from 500 to 10,000, deep genes": ((8000, "deep", True), None),
    "8,000 cells, depths from 500 to 10,000, sparse genes": ((8000, "sparse", True), None),
    "200 cells of 20 donors": ((200, "mixed", False, 20), None),
    "1,000 cells of 20 donors": ((1000, "mixed", False, 20), None),
    "1,000 cells, no totals": ((1000, "mixed"), no_totals),
    "1,000 cells, totals computed after normalising": ((1000, "mixed"), stale_totals),
    "1,000 cells, after `scale`": ((1000, "mixed"), scaled),
    "1,000 cells, after `regress_out` and `scale`": ((1000, "mixed"), regressed),
}


def false_edges(label, simulate, runs, **settings):
    edges = {"given": [], "informative": []}
    for seed in range(runs):
        adata = simulate(np.random.default_rng(seed))
        for genes, found in edges.items():
            if genes == "informative":
                pp.informative_genes(adata, n_top_genes=int(adata.varm["aldg"]["all"].sum()), **settings)
                if adata.varm["informative"]["all"].sum() < 2:  # which is the right answer for Poisson genes
                    found.append(0)
                    continue
            tl.coexpression(adata, score="network", threshold="local_test", **settings)
            found.append(adata.varp["aldg_network"].nnz // 2)
    with_edges = {f"runs with an edge, {genes} genes": np.count_nonzero(found) for genes, found in edges.items()}
    return {"independent genes": label, **with_edges, "most edges": np.max([*edges.values()])}


def poisson():
    rows = []
    for label, (simulation, change) in CASES.items():

        def simulate(rng, simulation=simulation, change=change):
            adata = independent(rng, *simulation)
            if change:
                change(adata)
            return adata

        rows.append(false_edges(label, simulate, RUNS, adjust_for="donor" if "donors" in label else None))
    show(f"About {GENES} independent Poisson genes, {RUNS} runs", rows)


def negative_binomial():
    kinds = {
        "all": "the 300 most expressed of 2,000 genes",
        "dominant": "the same, beside one that takes 10 to 60% of a cell",
        "panel": "a panel of 300 genes",
        "variable": "2,000 variable genes alone",
    }
    rows = [
        false_edges(f"{n:,} cells, {label}", partial(overdispersed, n_cells=n, kind=kind), 10)
        for n in (1000, 10_000)
        for kind, label in kinds.items()
    ]
    show("Independent negative binomial genes, 10 runs", rows)


def planted():
    rows = []
    for n_cells in (300, 2000):
        for mean_count in (0.5, 2, 10):
            for seed in range(50):
                adata = datasets.planted_modules(n_cells, n_cell_types=1, mean_count=mean_count, rng=seed)
                table = stats.network(adata.X, depth=adata.obs["total_counts"], fdr=1)
                a, b = (adata.var["module"].to_numpy()[table[end]] for end in ("gene_a", "gene_b"))
                true, called = (a == b) & (a != "none"), table["pval_adj"] <= 0.05
                bent = called & (table["shape"] == "non-monotone")
                pearson = np.abs(np.corrcoef(adata.X.toarray().T))[table["gene_a"], table["gene_b"]]
                rows.append(
                    {
                        "cells / mean count": f"{n_cells:,} / {mean_count}",
                        "average precision": average_precision_score(true, table["strength"]),
                        "Pearson's": average_precision_score(true, pearson),
                        "false share": (called & ~true).sum() / max(called.sum(), 1),
                        "among non-monotone": (bent & ~true).sum() / max(bent.sum(), 1),
                    }
                )
    show("Planted modules, 50 runs", pd.DataFrame(rows).groupby("cells / mean count", sort=False).mean().round(3))


def planted_among_real():
    """Two programmes of 15 genes, and 10 genes that peak along the first, among overdispersed genes."""
    rows = []
    for n_cells in (500, 2000):
        for seed in range(20):
            rng = np.random.default_rng(seed)
            rate = SHARES[:2000] * rng.gamma(1 / DISPERSIONS[:2000], DISPERSIONS[:2000], (n_cells, 2000))
            genes, states = rng.choice(np.arange(20, 400), 40, replace=False), rng.normal(size=(n_cells, 2))
            effects = np.column_stack([0.6 * states, 0.6 - np.abs(states[:, 0])])
            rate[:, genes] *= np.exp(np.repeat(effects, [15, 15, 10], axis=1))
            programme = 2 + np.arange(2000)
            programme[genes] = np.repeat([0, 1, 0], [15, 15, 10])
            table = stats.network(rng.poisson(rng.choice(DEPTHS, (n_cells, 1)) * rate))
            false, trendless = (
                programme[table["gene_a"]] != programme[table["gene_b"]],
                table["shape"] == "non-monotone",
            )
            shares = {
                "false share": false.mean(),
                "among non-monotone": (false & trendless).sum() / max(trendless.sum(), 1),
            }
            rows.append({"cells": n_cells, "edges": len(table), "non-monotone": trendless.sum(), **shares})
    show("Planted among 2,000 overdispersed genes, 20 runs", pd.DataFrame(rows).groupby("cells").mean().round(3))


def shapes():
    rows = []
    for n, level in ((100, 0.05), (500, 0.001)):
        power = {
            name: np.mean(
                [
                    stats.network(np.column_stack(datasets.bivariate(name, n, rng=seed)), fdr=1)["pval"][0] <= level
                    for seed in range(200)
                ]
            )
            for name in datasets.RELATIONSHIPS
        }
        false = power.pop("independent")
        weakest = ", ".join(f"{name} {power[name]:.2f}" for name in sorted(power, key=power.get)[:4])
        rows.append(
            {
                "points": n,
                "level": level,
                "independent": false,
                "mean power": np.mean([*power.values()]),
                "weakest": weakest,
            }
        )
    show("The paper's 17 dependent shapes, 200 runs each", rows)


if __name__ == "__main__":
    for part in sys.argv[2:] or ("poisson", "negative_binomial", "planted", "planted_among_real", "shapes"):
        globals()[part]()
