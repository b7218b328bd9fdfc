"""Do the best edges of one half of a cell type come back in the other half, and are they known to work together?"""

import sys
from itertools import permutations

import numpy as np
import pandas as pd
from common import show
from real_cells import CELL_TYPES, counts_of, expressed_genes, halves, known_pairs, normalised, variable_genes
from scipy.stats import rankdata

from sc_aldg import get, pp, tl

TOP, SPLITS = 200, 5


def best_edges(adata):
    """Each ranking's best pairs, as positions in the upper triangle."""
    tl.coexpression(adata, fdr=1, mask_var=np.ones(adata.n_vars, bool))
    X = adata.X.toarray()
    with np.errstate(invalid="ignore", divide="ignore"):
        rankings = {
            "network": adata.varp["aldg_network"].toarray(),
            "Pearson": np.abs(np.corrcoef(X.T)),
            "Spearman": np.abs(np.corrcoef(rankdata(X, axis=0).T)),
            "aLDG score": adata.varp["aldg"].toarray(),
        }
    upper = np.triu_indices(adata.n_vars, 1)
    return {name: np.argsort(-np.nan_to_num(each[upper]), kind="stable")[:TOP] for name, each in rankings.items()}


def top_edges():
    rows = []
    for name, source in CELL_TYPES.items():
        cells = normalised(counts_of(*source))
        for kind, genes in (("expressed", expressed_genes(cells)), ("variable", variable_genes(cells))):
            adata = cells[:, genes].copy()
            known = known_pairs(genes)[np.triu_indices(len(genes), 1)]
            rows += [(kind, "known", name, ranking, known[top].mean()) for ranking, top in best_edges(adata).items()]
            for seed in range(SPLITS):
                one, other = map(best_edges, halves(adata, seed))
                rows += [(kind, "shared", name, each, np.isin(one[each], other[each]).mean()) for each in one]
    table = pd.DataFrame(rows, columns=["genes", "figure", "cells", "ranking", "value"])
    for (kind, figure), part in table.groupby(["genes", "figure"]):
        percent = 100 * part.pivot_table("value", "cells", "ranking", sort=False)
        percent.loc["mean"] = percent.mean()
        show(f"500 {kind} genes: {figure}, % of the {TOP} best edges", percent.round(1))


def non_monotone_edges():
    rows = []
    for name, source in (("paul15", ("paul15",)), ("purified CD34+", CELL_TYPES["purified CD34+"])):
        cells = normalised(counts_of(*source))
        for kind in ("expressed", "informative"):
            confirmed = []
            for one, other in (pair for seed in range(2) for pair in permutations(halves(cells, seed))):
                pp.informative_genes(one)
                settings = {"score": "network", "threshold": "local_test", "copy": True}
                genes = expressed_genes(cells) if kind == "expressed" else None
                found = get.network(tl.coexpression(one, genes=genes, **settings), shape="non-monotone")
                ends = found[["gene_a", "gene_b"]]
                again = tl.coexpression(other, genes=np.unique(ends), fdr=1, **settings)
                confirmed += list(ends.merge(get.network(again), "left")["pval"] <= 0.05)
            rows.append(
                {"cells": name, "genes": kind, "edges a half": len(confirmed) / 4, "confirmed": np.mean(confirmed)}
            )
    show("Non-monotone edges, and the share with p <= 0.05 in the other half", rows)


for part in sys.argv[2:] or ("top_edges", "non_monotone_edges"):
    globals()[part]()
