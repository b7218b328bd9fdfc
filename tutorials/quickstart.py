"""Which genes work together in two cell types of scanpy's bundled PBMC data."""

import scanpy as sc

import sc_aldg

adata = sc.datasets.pbmc68k_reduced().raw.to_adata()  # log-normalised; `X` is scaled in this data set
cell_types = ["CD14+ Monocyte", "Dendritic"]

print("Testing and scoring gene pairs. The first run compiles the kernels, which takes half a minute.")
sc_aldg.tl.coexpression(adata, groupby="bulk_labels", groups=cell_types)

for cell_type in cell_types:
    edges = sc_aldg.get.network(adata, cell_type)
    print(f"\n{cell_type}: {len(edges):,} edges, of which the strongest are")
    print(edges.head(6).drop(columns="group").to_string(index=False, float_format="{:.3g}".format))
