"""Do modules come back in the other half of the cells, and do cell networks tell cell types apart?"""

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from common import show
from real_cells import CELL_TYPES, counts_of, expressed_genes, halves, normalised, variable_genes
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier

from sc_aldg import get, tl

SPLITS = 4
INTERFERON = ["ISG15", "ISG20", "IFI6", "IFIT1", "IFIT2", "IFIT3", "MX1", "LY6E", "OAS1", "IRF7", "IFITM3", "RSAD2"]


def module_numbers(adata, **settings):
    tl.modules(adata, **settings)
    return adata.varm["aldg_module"]["all"].to_numpy()


rows = []
for name in ("purified CD34+", "Kang monocytes", "pbmc3k CD4 T", "pbmc3k monocytes"):
    cells = normalised(counts_of(*CELL_TYPES[name]))
    for seed in range(SPLITS):
        sides = [
            tl.coexpression(half, adjust_for="total_counts", copy=True)
            for half in halves(cells[:, expressed_genes(cells)], seed)
        ]
        for source in ("network", "scores"):
            numbers = [module_numbers(half, network=source == "network") for half in sides]
            a, b = (np.triu((each[:, None] == each) & (each > 0), 1) for each in numbers)
            jaccard = (a & b).sum() / max((a | b).sum(), 1)
            rows.append({"cells": name, "from": source, "Jaccard": jaccard, "genes": np.count_nonzero(numbers) / 2})
table = pd.DataFrame(rows).pivot_table(["Jaccard", "genes"], "cells", "from", sort=False)
table.columns = [f"{source}: {figure}" for figure, source in table.columns]
table.loc["mean"] = table.mean()
show("Gene pairs that share a module in both halves; 500 expressed genes", table)

rows = []
for condition in (None, "stim"):
    cells = normalised(counts_of("kang_donors", ["CD14+ Monocytes"], condition))
    adata = cells[:, expressed_genes(cells).union(INTERFERON)].copy()
    tl.coexpression(adata, threshold="local_test")
    tl.modules(adata)
    found = get.modules(adata).set_index("gene").loc[INTERFERON, "module"]
    rows.append({"Kang monocytes": condition or "both conditions", "modules": found.value_counts().to_dict()})
show("Twelve interferon genes", rows)


def accuracy(values, labels):
    components = sc.pp.pca(anndata.AnnData(values.toarray()), 20, copy=True).obsm["X_pca"]
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=10, random_state=0)
    repeats = cross_val_score(KNeighborsClassifier(15), components, labels, cv=folds).reshape(10, 5).mean(axis=1)
    return {"accuracy": repeats.mean(), "sd between dealings": repeats.std(ddof=1)}


cells = normalised(counts_of("pbmc_facs"))
adata = cells[:, variable_genes(cells)].copy()
tl.coexpression(adata, threshold="local_test")
RULES = {
    "default": {},
    "`expressed=True`": {"expressed": True},
    '`expressed=True, network="aldg"`': {"expressed": True, "network": "aldg"},
    "Dai's degrees": {"method": "avgcsn", "window": "quantile"},
}
rows = [{"from": "expression", **accuracy(adata.X, adata.obs["cell_type"])}]
for name, settings in RULES.items():
    tl.cell_networks(adata, **settings)
    rows.append({"from": name, **accuracy(adata.layers["csn_degree"].log1p(), adata.obs["cell_type"])})
show("Ten purified cell types predicted from log degrees; 500 variable genes", rows)
