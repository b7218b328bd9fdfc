"""False edges among independent genes with real depths and means; and errors and power with planted edges."""

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from common import show
from real_cells import CELL_TYPES, counts_of, normalised
from scipy import sparse
from sklearn.metrics import average_precision_score

from sc_aldg import datasets, stats, tl

RUNS, GENES = 20, 200
real = counts_of(*CELL_TYPES["Kang monocytes"])
DEPTHS = np.asarray(real.X.sum(axis=1)).ravel()
SHARES = np.sort(np.asarray(real.X.sum(axis=0)).ravel() / DEPTHS.sum())[::-1]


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
rows = []
for label, (simulation, change) in CASES.items():
    edges = []
    for seed in range(RUNS):
        adata = independent(np.random.default_rng(seed), *simulation)
        if change:
            change(adata)
        tl.coexpression(adata, adjust_for="donor" if "donors" in label else None, threshold="local_test")
        edges.append(adata.varp["aldg_network"].nnz // 2)
    rows.append({"independent genes": label, "runs with an edge": np.count_nonzero(edges), "most edges": max(edges)})
show(f"About {GENES} independent genes, {RUNS} runs", rows)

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
