"""Which genes work together in two cell types of scanpy's bundled PBMC data."""

import scanpy as sc

import sc_aldg

adata = sc.datasets.pbmc68k_reduced().raw.to_adata()  # log-normalised; `X` is scaled in this data set
adata.obs["cell_type"] = adata.obs["bulk_labels"]
cell_types = ["CD14+ Monocyte", "Dendritic"]
# Model-written examples, so that this runs offline. `decoupler.op.hallmark()` gives a real collection.
gene_sets = {
    "antigen presentation": ["CD74", "HLA-DRA", "HLA-DRB1", "HLA-DPA1", "HLA-DPB1", "HLA-DQA1", "HLA-DMA"],
    "classical monocyte": ["S100A8", "S100A9", "LYZ", "FCN1", "CD14", "MS4A6A"],
    "non-classical monocyte": ["FCGR3A", "LST1", "AIF1", "IFITM2", "MS4A7", "RHOC"],
}

sc_aldg.tl.coexpression(adata, groupby="cell_type", groups=cell_types, n_top_genes=2000)
sc_aldg.tl.modules(adata)


def show(title, table):
    print(f"\n{title}\n{table.to_string(index=False, float_format='{:.3g}'.format, na_rep='')}")


for cell_type in cell_types:
    edges = sc_aldg.get.network(adata, cell_type).drop(columns="group")
    show(f"{cell_type}: {len(edges):,} edges, of which the strongest are", edges.head(6))

modules = sc_aldg.get.module_summary(adata, terms=gene_sets)
show("The modules", modules[["group", "module", "n_genes", "hubs", "stability", "foreign_to", "term"]])
