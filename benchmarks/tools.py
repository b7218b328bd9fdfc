"""What significance, cell networks and the differential test cost, relative to a peer."""

import sys

import anndata
from common import aldg_seconds, kendall_rate, n_pairs, random_cells, seconds, show

from sc_aldg import datasets, get, tl

rows = {}
# Four modules of 50 among 1,000 genes: 1% of the pairs are true edges
planted = datasets.planted_modules(1000, n_genes=1000, module_size=50, n_cell_types=1, mean_count=5)
for label, settings in [("unadjusted", {}), ("adjusted", {"adjust_for": "total_counts"})]:
    adata = (
        planted
        if settings
        else datasets.planted_modules(1000, n_genes=1000, module_size=50, n_cell_types=1, mean_count=5, depth_sd=0)
    )
    scores = aldg_seconds(adata, **settings)
    rows[f"degrees / scores, {label}"] = seconds(lambda: tl.cell_networks(adata, **settings), 2) / scores  # noqa: B023
    rows[f"significance / scores, {label}"] = seconds(lambda: tl.edge_significance(adata), 1) / scores  # noqa: B023
    rows[f"edges found of 4,900, {label}"] = len(get.edges(adata, max_pval_adj=0.05))

try:
    import locCSN
except ImportError:
    print("locCSN is not installed, so the adaptive window has no peer.")
else:
    adata = random_cells(1000, 200)
    theirs = seconds(lambda: locCSN.csn(adata.X[:, :3].T.astype(float), ncore=1), 1) / n_pairs(3)
    ours = aldg_seconds(adata, method="avgcsn", window="adaptive", n_jobs=1) / n_pairs(200)
    rows["locCSN / adaptive window, a pair on one core"] = theirs / ours

if len(sys.argv) > 1:
    asd = anndata.read_h5ad(f"{sys.argv[1]}/asd_l23.h5ad")
    taken = seconds(lambda: tl.differential_coexpression(asd, "swapped_1", case="ASD", reference="Control"))
    rows["ASD test, in kendalltau calls on 400 cells"] = taken * kendall_rate(asd[:400, asd.X.mean(axis=0) > 1])

show(
    "1,000 cells x 1,000 genes unless stated", [{"what": name, "figure": float(value)} for name, value in rows.items()]
)
