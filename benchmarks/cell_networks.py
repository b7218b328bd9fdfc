"""Do cell networks tell cell types apart?"""

import anndata
import scanpy as sc
from common import show
from real_cells import counts_of, normalised, variable_genes
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier

from sc_aldg import tl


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
