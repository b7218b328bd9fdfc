"""The edges that a method calls in half of a cell type, and how many the other half confirms.

An edge is confirmed if the same method gives it the same sign and z > 1.645 there. After the folder, name the parts to
run: halves, other_types, weaker_half, plain_rule, sway. By default all.
Hotspot takes `pip install hotspotsc`.
"""

import sys
from contextlib import nullcontext
from importlib.util import find_spec
from unittest.mock import patch

import numpy as np
import pandas as pd
import scanpy as sc
from common import show
from real_cells import OTHER_TYPES, SINGLE_TYPES, counts_of, halves, known_pairs, normalised, variable_genes
from scipy.stats import false_discovery_control, norm

from sc_aldg import get, pp, tl
from sc_aldg._anndata.opening import open_groups, with_counts
from sc_aldg._network.discovery import find_edges
from sc_aldg._network.features import fit_block
from sc_aldg._network.terms import PairTile
from sc_aldg._run.runner import open_runner


def donors(adata):
    return "donor" if "donor" in adata.obs else None


def network_group(adata, genes):
    """As `tl.coexpression` reads it. Calling the test directly saves scoring the edges."""
    selection = open_groups(adata, settings={"depth": "auto"}, genes=genes, adjust_for=donors(adata))
    (group,) = with_counts(selection)
    return group.network


def informative(adata):
    pp.informative_genes(adata, adjust_for=donors(adata))
    return adata.var_names[adata.varm["informative"]["all"]]


def by_network(one, other, genes, weighted=True):
    """The signs of the called edges, and their z in the other half."""
    with open_runner(None) as runner:
        group = network_group(one, genes)
        edges = find_edges(group, runner, fdr=0.05, tested=np.diff(group.values.indptr) > 0, weighted=weighted)
    again = network_group(other, genes)
    block = fit_block(again.values, np.arange(len(genes)), again.adjustment)
    tile = PairTile(block, block, True, again.adjustment.basis, again.shares, again.measured.factors)
    found = tile.test_listed(edges.first, edges.second)
    z = np.zeros((len(genes),) * 2)
    z[found.first, found.second] = found.z
    return np.sign(edges.trend) * z[edges.first, edges.second]


def called_by(z, z_again):
    upper = np.triu_indices(len(z), 1)
    z, z_again = np.nan_to_num(z[upper]), np.nan_to_num(z_again[upper])
    return (np.sign(z) * z_again)[false_discovery_control(2 * norm.sf(np.abs(z))) <= 0.05]


def by_pearson(one, other, genes):
    """On log-normalised values, centred inside each donor."""

    def z(adata):
        values = adata[:, genes].to_df()
        if donors(adata):
            values -= values.groupby(adata.obs["donor"], observed=True).transform("mean")
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.arctanh(np.corrcoef(values.T).clip(-0.999999, 0.999999)) * np.sqrt(adata.n_obs - 3)

    return called_by(z(one), z(other))


def by_hotspot(one, other):
    """As in its tutorial: the 500 most autocorrelated genes on a graph of 30 neighbours. It has no term for donors."""
    import hotspot

    def start(adata):
        adata = adata[:, np.asarray((adata.X > 0).sum(axis=0)).ravel() >= 10].copy()
        adata.obsm["X_pca"] = sc.pp.pca(sc.pp.scale(adata.X.toarray()), 10)
        adata.layers["counts"] = adata.layers["counts"].tocsc()
        spot = hotspot.Hotspot(adata, "counts", "danb", latent_obsm_key="X_pca", umi_counts_obs_key="total_counts")
        spot.create_knn_graph(weighted_graph=False, n_neighbors=30)
        return spot

    first, second = start(one), start(other)
    genes = first.compute_autocorrelations().query("FDR < 0.05").sort_values("Z", ascending=False).head(500).index
    again = second.compute_local_correlations(genes.intersection(second.adata.var_names))
    return called_by(first.compute_local_correlations(genes).to_numpy(), again.reindex(genes, columns=genes).to_numpy())


def prepared(source):
    """The cells, and scanpy's variable genes of their whole data set."""
    counts = counts_of(*source)
    adata = normalised(counts)
    adata.layers["counts"] = counts.X
    return adata, variable_genes(normalised(counts_of(source[0])), 2000)


def shuffled(adata, rng):
    """Independent genes: each one's counts are dealt anew among ten cells of like depth and one donor."""
    counts = adata.layers["counts"].toarray()
    order = np.lexsort((counts.sum(axis=1), adata.obs["donor"].cat.codes if donors(adata) else np.zeros(adata.n_obs)))
    for alike in np.array_split(order, len(order) // 10):
        counts[alike] = rng.permuted(counts[alike], axis=0)
    result = adata.copy()
    result.X = type(adata.X)(counts)
    result.layers["counts"] = result.X.copy()
    return normalised(result)


def compare(types, title, splits=2, peers=True):
    rows = []
    for name, source in types.items():
        adata, variable = prepared(source)
        for seed in range(splits + peers):
            is_null = seed == splits
            one, other = halves(shuffled(adata, np.random.default_rng(0)) if is_null else adata, seed)
            found = {
                "plain rule, variable genes": by_network(one, other, variable, weighted=False),
                "weighted, variable genes": by_network(one, other, variable),
                "weighted, informative genes": by_network(one, other, informative(one)),
            }
            if peers:
                found["Pearson, variable genes"] = by_pearson(one, other, variable)
                found["Pearson, informative genes"] = by_pearson(one, other, informative(one))
                if find_spec("hotspot") and seed in (0, splits):
                    found["Hotspot"] = by_hotspot(one, other)
            for method, z in found.items():
                counts = {"called": len(z), "confirmed": (z > 1.645).sum(), "wrong": (z < 0).sum()}
                rows.append({"cells": name, "method": method} | ({"shuffled": len(z)} if is_null else counts))
    table = pd.DataFrame(rows).groupby(["method", "cells"], sort=False).mean()
    show(f"{title}: confirmed edges", table["confirmed"].unstack(0, sort=False).round())
    summary = np.exp(np.log(table.drop(columns="wrong") + 5).groupby("method", sort=False).mean()) - 5
    summary["wrong sign, %"] = 100 * (table["wrong"] / table["called"]).groupby("method", sort=False).mean()
    show(f"{title}: geometric means of edges + 5, less 5", summary.round(1))


def called_edges(adata, **settings):
    tl.coexpression(adata, score="network", threshold="local_test", adjust_for=donors(adata), **settings)
    return get.network(adata)


def weaker_half():
    """Rewiring keeps each gene's number of edges."""
    rows, rng = [], np.random.default_rng(0)
    for name, source in SINGLE_TYPES.items():
        adata = prepared(source)[0]
        genes = informative(adata)
        table = called_edges(adata)
        ends = np.array([genes.get_indexer(table[end][len(table) // 2 :]) for end in ("gene_a", "gene_b")])
        known = known_pairs(genes)
        rewired = np.mean([known[*rng.permutation(ends.ravel()).reshape(2, -1)].mean() for _ in range(200)])
        share = known[*ends].mean()
        rows.append(
            {
                "cells": name,
                "edges": len(table),
                "known, %": 100 * share,
                "rewired, %": 100 * rewired,
                "times": share / rewired,
            }
        )
    show("The weaker half of the edges, with informative genes", rows)


def plain_rule():
    rows = []
    for name, source in SINGLE_TYPES.items():
        adata, variable = prepared(source)
        for kind, genes in (("variable", variable), ("informative", informative(adata))):
            group = network_group(adata, genes)
            with open_runner(None) as runner:
                settings = {"fdr": 0.05, "tested": np.diff(group.values.indptr) > 0}
                found = [find_edges(group, runner, **settings, weighted=each) for each in (False, True)]
            plain, weighted = (set(zip(each.first, each.second, strict=True)) for each in found)
            rows.append(
                {"cells": name, "genes": kind, "plain": len(plain), "kept, %": 100 * len(plain & weighted) / len(plain)}
            )
    show("The plain rule's edges that the weighted one keeps", rows)


def sway():
    """With the size as it is, and as the plain weighted sum."""
    rows = []
    for name, source in SINGLE_TYPES.items():
        adata = prepared(source)[0]
        plain = patch("sc_aldg._counts.measured.unswaying_factors", lambda counts, *_: np.ones(counts.shape[1]))
        for size, context in (("plain", plain), ("sway cancelled", nullcontext())):
            with context:
                splits = [halves(adata, seed) for seed in range(2)]
                z = np.concatenate([by_network(one, other, informative(one)) for one, other in splits])
                genes = informative(adata)
                tl.coexpression(adata, score=0, adjust_for=donors(adata))
            best = get.network(adata, n_top=2000)
            is_known = known_pairs(genes)[genes.get_indexer(best["gene_a"]), genes.get_indexer(best["gene_b"])]
            known = best["shape"][is_known]
            rows.append(
                {
                    "cells": name,
                    "size": size,
                    "confirmed": (z > 1.645).sum() / len(splits),
                    "wrong sign, %": 100 * (z < 0).mean(),
                    "known rising": (known == "rising").sum(),
                    "known falling": (known == "falling").sum(),
                }
            )
    table = pd.DataFrame(rows)
    show("Confirmed edges in halves, and STRING's pairs among the best 2,000 of all cells", rows)
    summary = table.groupby("size", sort=False).agg(
        {
            "confirmed": lambda edges: np.exp(np.log(edges + 5).mean()) - 5,
            "wrong sign, %": "mean",
            "known rising": "sum",
            "known falling": "sum",
        }
    )
    show("Geometric mean, mean, and sums", summary)


PARTS = {
    "halves": lambda: compare(SINGLE_TYPES, "Seven cell types"),
    "other_types": lambda: compare(OTHER_TYPES, "Five other cell types", peers=False),
    "weaker_half": weaker_half,
    "plain_rule": plain_rule,
    "sway": sway,
}
if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        PARTS[part]()
