"""Cells in which genes share nothing but depth and the donor, so that no rare module should be found."""

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

LIKE_DEPTH = 20  # cells, among which a gene is shuffled

# The data set and the type. The second half was first run once the method was fixed.
TUNED_ON = [("pbmc3k", "CD14+ Mono"), ("asd_nuclei", "Microglia"), ("paul15", "Erythrocyte"), ("pbmc_facs", "CD19+ B")]
SET_ASIDE = [("kang_donors", "B"), ("asd_nuclei", "AST-FB"), ("intestine", None), ("pbmc_facs", "CD34+")]
KINDS = ("plain", "heavy tails", "wild counts", "donor effects")


def real_cells(folder, name, cell_type):
    """One type's counts, with `obs["donor"]`: the sample, the batch, or else one label."""
    adata = anndata.read_h5ad(folder / f"{name}.h5ad")
    if cell_type is not None:
        adata = adata[adata.obs["cell_type"] == cell_type]
    columns = [column for column in ("sample", "donor", "batch") if column in adata.obs]
    donor = adata.obs[columns[0]].astype(str) if columns else "one"
    return anndata.AnnData(adata.X.copy(), pd.DataFrame({"donor": donor}, adata.obs_names), adata.var[[]])


def shuffled(adata, seed):
    """Each gene is shuffled by itself, among cells of like depth and one donor."""
    rng = np.random.default_rng(seed)
    counts = adata.X.toarray()
    depth = counts.sum(axis=1)
    for cells in adata.obs.groupby("donor", observed=True).indices.values():
        by_depth = cells[np.argsort(depth[cells])]
        for alike in np.array_split(by_depth, max(len(cells) // LIKE_DEPTH, 1)):
            counts[alike] = rng.permuted(counts[alike], axis=0)
    return anndata.AnnData(sparse.csr_matrix(counts), adata.obs, adata.var)


def independent(kind, n_cells, seed, n_genes=2000):
    """Negative binomial genes in cells of unlike depth, with the trouble that `kind` names."""
    rng = np.random.default_rng(seed)
    rates = np.tile(np.exp(rng.normal(-2, 1.5, n_genes)), (4, 1))  # donors x genes
    if kind == "donor effects":
        rates *= np.exp(rng.normal(0, 0.7, rates.shape))
    donor = rng.choice(4, n_cells, p=[0.5, 0.3, 0.15, 0.05])
    blocks = []
    for block_donors in np.array_split(donor, n_cells // 5000 + 1):
        means = np.exp(rng.normal(0, 0.5, (len(block_donors), 1))) * rates[block_donors]
        means *= np.exp(rng.normal(0, 1.2, means.shape)) if kind == "heavy tails" else rng.gamma(5, 0.2, means.shape)
        counts = rng.poisson(means)
        if kind == "wild counts":
            counts += (rng.random(counts.shape) < 0.001) * rng.integers(5, 100, counts.shape)
        blocks.append(sparse.csr_matrix(counts, dtype=np.float32))
    obs = pd.DataFrame({"donor": [f"d{code}" for code in donor]}, [f"cell{number}" for number in range(n_cells)])
    return anndata.AnnData(sparse.vstack(blocks, format="csr"), obs)
