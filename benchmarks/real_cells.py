"""Cell types from public data, prepared as scanpy's tutorials would. The scripts take the data's folder."""

import sys
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scanpy as sc

# name: file, cell types, condition
CELL_TYPES = {
    "pbmc3k CD4 T": ("pbmc3k", ["Naive CD4 T", "Memory CD4 T"], None),
    "pbmc3k monocytes": ("pbmc3k", ["CD14+ Mono", "FCGR3A+ Mono"], None),
    "purified CD34+": ("pbmc_facs", ["CD34+"], None),
    "purified B": ("pbmc_facs", ["CD19+ B"], None),
    "Kang monocytes": ("kang_donors", ["CD14+ Monocytes"], "ctrl"),
    "Kang CD4 T": ("kang_donors", ["CD4+ T cells"], "ctrl"),
}
# Single types, on which the called edges are counted
SINGLE_TYPES = {
    "pbmc3k CD14+ monocytes": ("pbmc3k", ["CD14+ Mono"], None),
    "pbmc3k naive CD4 T": ("pbmc3k", ["Naive CD4 T"], None),
    **{name: CELL_TYPES[name] for name in ("purified CD34+", "purified B", "Kang monocytes", "Kang CD4 T")},
    "astrocyte nuclei": ("asd_nuclei", ["AST-FB"], None),
}
OTHER_TYPES = {
    "pbmc3k B": ("pbmc3k", ["B"], None),
    "purified NK": ("pbmc_facs", ["CD56+ NK"], None),
    "Kang stimulated B": ("kang_donors", ["B"], "stim"),
    "microglial nuclei": ("asd_nuclei", ["Microglia"], None),
    "paul15 erythrocytes": ("paul15", ["Erythrocyte"], None),
}


def folder():
    if len(sys.argv) < 2 or not Path(sys.argv[1]).is_dir():
        sys.exit(f"Usage: python {sys.argv[0]} FOLDER, the folder that holds pbmc3k.h5ad and the other public data.")
    return Path(sys.argv[1])


def counts_of(file, cell_types=None, condition=None):
    adata = anndata.read_h5ad(folder() / f"{file}.h5ad")
    if cell_types is not None:
        adata = adata[adata.obs["cell_type"].isin(cell_types)]
    if condition is not None:
        adata = adata[adata.obs["condition"] == condition]
    adata = adata.copy()
    adata.X = adata.X.astype(np.float32)
    return adata


def normalised(counts):
    adata = counts.copy()
    adata.obs["total_counts"] = np.asarray(adata.X.sum(axis=1)).ravel()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def detection(adata):
    return np.asarray((adata.X > 0).sum(axis=0)).ravel()


def expressed_genes(adata, count=500):
    """The most often detected, but for ribosomal and mitochondrial genes."""
    dull = adata.var_names.str.upper().str.match(r"RP[LS](\d|P\d|A$)|MT-")
    return adata.var_names[np.sort(np.argsort(-detection(adata) * ~dull, kind="stable")[:count])]


def variable_genes(adata, count=500):
    """scanpy's, among the genes detected in five cells."""
    seen = adata[:, detection(adata) >= 5].copy()
    sc.pp.highly_variable_genes(seen, n_top_genes=count)
    return seen.var_names[seen.var["highly_variable"]]


def halves(adata, seed):
    order = np.random.default_rng(seed).permutation(adata.n_obs)
    return adata[np.sort(order[::2])].copy(), adata[np.sort(order[1::2])].copy()


def known_pairs(genes):
    pairs = pd.read_csv(folder().parent / "reference" / "string_pairs.csv.gz")
    a, b = (genes.get_indexer(pairs[end]) for end in ("gene_a", "gene_b"))
    known = np.zeros((len(genes) + 1,) * 2, bool)  # the last line takes the genes that are absent
    known[a, b] = known[b, a] = True
    return known[:-1, :-1]
