"""Do the best edges of one half of a cell type come back in the other half, and are they known to work together?"""

import numpy as np
import pandas as pd
from common import show
from real_cells import CELL_TYPES, counts_of, expressed_genes, folder, halves, normalised, variable_genes
from scipy.stats import rankdata

from sc_aldg import get, tl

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


def known_pairs(genes):
    pairs = pd.read_csv(folder().parent / "reference" / "string_pairs.csv.gz")
    a, b = (genes.get_indexer(pairs[end]) for end in ("gene_a", "gene_b"))
    known = np.zeros((len(genes) + 1,) * 2, bool)  # the last line takes the genes that are absent
    known[a, b] = known[b, a] = True
    return known[np.triu_indices(len(genes), 1)]


def top_edges():
    rows = []
    for name, source in CELL_TYPES.items():
        cells = normalised(counts_of(*source))
        for kind, genes in (("expressed", expressed_genes(cells)), ("variable", variable_genes(cells))):
            adata = cells[:, genes].copy()
            known = known_pairs(genes)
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
        adata = cells[:, expressed_genes(cells)].copy()
        confirmed = []
        for seed in range(SPLITS):
            tables = [get.network(tl.coexpression(half, fdr=1, copy=True)) for half in halves(adata, seed)]
            for one, other in (tables, tables[::-1]):
                found = one.query("shape == 'non-monotone' and pval_adj <= 0.05")
                confirmed += list(found[["gene_a", "gene_b"]].merge(other)["pval"] <= 0.05)
        rows.append({"cells": name, "edges a half": len(confirmed) / 2 / SPLITS, "confirmed": np.mean(confirmed)})
    show("Non-monotone edges among 500 expressed genes, and the share with p <= 0.05 in the other half", rows)


top_edges()
non_monotone_edges()
