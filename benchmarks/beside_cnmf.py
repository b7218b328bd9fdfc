"""Do our modules come back in the other half of the cells as well as cNMF's programmes? It needs `pip install cnmf`."""

import tempfile
from contextlib import redirect_stdout
from io import StringIO

import numpy as np
import pandas as pd
from cnmf import cNMF
from common import show
from modules import with_modules
from real_cells import SINGLE_TYPES, counts_of, detection, halves, normalised

from sc_aldg import get

TYPES = "pbmc3k CD14+ monocytes", "purified CD34+", "purified B", "Kang monocytes", "Kang CD4 T"
TOP_GENES = 20
RESTARTS = 20


def our_top_genes(counts):
    modules = get.modules(with_modules(normalised(counts))).query("module != 'unassigned'")
    return [list(genes[:TOP_GENES]) for _, genes in modules.groupby("module")["gene"]]


def cnmf_top_genes(counts, n_programmes):
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        counts[:, detection(counts) >= 5].copy().write_h5ad(f"{folder}/counts.h5ad")
        model = cNMF(output_dir=folder, name="half")
        model.prepare(f"{folder}/counts.h5ad", components=[n_programmes], n_iter=RESTARTS, seed=0)
        model.factorize()
        model.combine()
        model.consensus(k=n_programmes, density_threshold=0.5, show_clustering=False)
        *_, top_genes = model.load_results(K=n_programmes, density_threshold=0.5)
    return [list(genes[:TOP_GENES]) for _, genes in top_genes.items()]


def coming_back(one, other):
    """The share of both halves' top genes that are among those of their set's closest match in the other half."""
    shared = np.array([[len(set(genes) & set(match)) for match in other] for genes in one])
    return (shared.max(axis=0).sum() + shared.max(axis=1).sum()) / sum(map(len, one + other))


if __name__ == "__main__":
    rows = []
    for name in TYPES:
        sides = halves(counts_of(*SINGLE_TYPES[name]), 0)
        ours = [our_top_genes(side) for side in sides]
        n_programmes = max(round(np.mean([len(modules) for modules in ours])), 3)
        theirs = [cnmf_top_genes(side, n_programmes) for side in sides]
        row = {"cells": name, "programmes": n_programmes, "ours": coming_back(*ours), "cNMF": coming_back(*theirs)}
        rows.append(row | {"our top genes, a module": np.mean([len(genes) for side in ours for genes in side])})
    table = pd.DataFrame(rows).set_index("cells")
    table.loc["mean"] = table.mean()
    show(f"The share of each set's {TOP_GENES} top genes that come back in the other half", table)
