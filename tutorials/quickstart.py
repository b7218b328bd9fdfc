"""The best edges in each cell type of scanpy's bundled PBMC data."""

import scanpy as sc

import sc_aldg

adata = sc.datasets.pbmc68k_reduced()
sizes = adata.obs["bulk_labels"].value_counts()

print("Scoring gene pairs. The first run compiles the kernels, which takes a few seconds.")
sc_aldg.tl.coexpression(
    adata,
    groupby="bulk_labels",
    groups=sizes.index[sizes >= 50],
    use_raw=True,  # log-normalised; `X` is scaled in this data set
    adjust_for="n_counts",
    min_detected="auto",
)
sc_aldg.tl.edge_significance(adata)

for cell_type, edges in sc_aldg.get.edges(adata, max_pval_adj=0.05, n_top=5).groupby("group"):
    print(f"\n{cell_type} ({sizes[cell_type]} cells)")
    print(edges.drop(columns="group").to_string(index=False, float_format="{:.3g}".format))
