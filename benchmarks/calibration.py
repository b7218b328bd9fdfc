"""Error rates of the edge test and the differential test, by simulation with depth present."""

import numpy as np
from common import n_pairs, show

from sc_aldg import datasets, get, tl

rows = []
for label, n_runs, settings in [("adjusted", 60, {"adjust_for": "total_counts"}), ("unadjusted", 3, {})]:
    runs = []
    for seed in range(n_runs):
        adata = datasets.planted_modules(1000, n_cell_types=1, rng=seed)
        tl.coexpression(adata, **settings)
        tl.edge_significance(adata)
        table, module, true = get.edges(adata), adata.var["module"], len(adata.uns["planted_edges"])
        a, b = (module[table[end]].to_numpy() for end in ("gene_a", "gene_b"))
        null, called = (a != b) | (a == "none"), (table["pval_adj"] <= 0.05).to_numpy()
        small = (table["pval"][null] <= 0.05).sum() / (n_pairs(adata.n_vars) - true)
        runs.append([small, (null & called).sum() / max(called.sum(), 1), (called & ~null).sum() / true])
    names = "null pairs with p <= 0.05", "false discovery proportion", "true edges found"
    figures = [f"{column.mean():.3f} +- {column.std(ddof=1) / np.sqrt(n_runs):.3f}" for column in np.transpose(runs)]
    rows.append({"scores": label, "runs": n_runs, **dict(zip(names, figures, strict=True))})
show("Edges: 1,000 cells, 100 genes, mean count 2, FDR 0.05; mean and standard error", rows)

RUNS = 200
DONORS = {"n_donors": 12, "paired": False}
CASES = [
    ("no effect, 300 against 300 cells", {}, {}),
    ("no effect, 100 against 500 cells", {}, {}),
    ("donor effects (sd 0.5), cells permuted", DONORS | {"donor_sd": 0.5}, {}),
    ("donor effects (sd 0.5), `sample_key`", DONORS | {"donor_sd": 0.5}, {"sample_key": "sample"}),
    ("donor effects (sd 1), cells permuted", DONORS | {"donor_sd": 1.0}, {}),
    ("donor effects (sd 1), `sample_key`", DONORS | {"donor_sd": 1.0}, {"sample_key": "sample"}),
    (
        "paired sample effects (sd 1), `pair_key`",
        {"n_donors": 8, "donor_sd": 1.0},
        {"sample_key": "sample", "pair_key": "donor"},
    ),
]
rows = []
for label, simulation, design in CASES:
    rejected = 0
    for seed in range(RUNS):
        adata = datasets.planted_modules(
            600, n_genes=32, n_cell_types=1, mean_count=5, condition_effect=0, rng=seed, **simulation
        )
        if "100 against" in label:
            adata.obs["condition"] = ["stim"] * 100 + ["ctrl"] * 500
        tl.differential_coexpression(
            adata,
            "condition",
            case="stim",
            reference="ctrl",
            adjust_for="total_counts",
            n_perms=19,
            sparsity=0.4,
            rng=seed,
            **design,
        )
        rejected += get.differential_test(adata)["pval"][0] <= 0.05
    rows.append({"no condition effect": label, "share with p <= 0.05": rejected / RUNS})
show(f"Differential test: 600 cells, 32 genes, {RUNS} runs (standard error 0.015 at 0.05)", rows)
