"""Ties along a trajectory: false calls, planted breaks, replication and speed, beside a sliding-window Spearman.

After the folder, name the parts: nulls, errors, broken, halves, speed, large. By default all but the last.
"""

import sys
import tracemalloc

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from common import seconds, show
from real_cells import counts_of, halves, normalised
from scipy import sparse
from scipy.ndimage import gaussian_filter1d
from scipy.stats import false_discovery_control, norm, rankdata

from sc_aldg import get, pp, tl

N_RUNS = 20
PEER_RUNS = 2
SIMULATED_GENES = 1000


def changes(adata, time="pseudotime", **settings):
    tl.dynamic_coexpression(adata, time, **settings)
    return get.dynamic_edges(adata)


def tested_genes(adata):
    return adata.var_names[adata.varm["dynamic"]["all"]]


def spearman_windows(adata, genes, time):
    """Windows x pairs: Spearman's correlation of the log-normalised values, in 15 windows of an eighth of the cells."""
    values = adata[:, genes].X.toarray()[np.argsort(time)]
    width, pairs = len(values) // 8, np.triu_indices(len(genes), 1)
    curves = []
    for start in np.linspace(0, len(values) - width, 15).astype(int):
        ranks = rankdata(values[start : start + width], axis=0).astype(np.float32)
        ranks = (ranks - ranks.mean(axis=0)) / np.maximum(ranks.std(axis=0), 1e-9)
        curves.append((ranks.T @ ranks / width)[pairs])
    return np.array(curves)


def spearman_changes(adata, genes, n_perms=10):
    """The peer: each pair's spread over the windows, against that under permuted times, which all pairs share."""
    rng, time = np.random.default_rng(0), adata.obs["pseudotime"].to_numpy()
    curves = spearman_windows(adata, genes, time)
    spread = curves.std(axis=0)
    permuted = np.array([spearman_windows(adata, genes, rng.permutation(time)).std(axis=0) for _ in range(n_perms)])
    # Each pair is scaled by its own permuted spreads, and each of those by the others
    null = np.sort((permuted * (n_perms - 1) / np.maximum(permuted.sum(axis=0) - permuted, 1e-9)).ravel())
    scaled = spread / np.maximum(permuted.mean(axis=0), 1e-9)
    pval = (len(null) + 1 - np.searchsorted(null, scaled)) / (len(null) + 1)
    return false_discovery_control(pval) <= 0.05, curves


class RealMeans:
    """The means, dispersions and depths of `enteric`, smoothed by a kernel and so not by the method's own spline."""

    def __init__(self):
        real = normalised(counts := counts_of("enteric"))
        pp.informative_genes(real, n_top_genes=SIMULATED_GENES)
        order = np.argsort(real.obs["pseudotime"].to_numpy())
        self.depth = real.obs["total_counts"].to_numpy()[order]
        observed = counts.X[order][:, np.flatnonzero(real.varm["informative"]["all"])].toarray()
        width = len(order) / 40
        self.rates = gaussian_filter1d(observed, width, axis=0) / gaussian_filter1d(self.depth, width)[:, None]
        mean = self.rates * self.depth[:, None]
        self.dispersion = np.clip(((observed - mean) ** 2 - mean).sum(axis=0) / (mean**2).sum(axis=0), 0.01, None)
        self.time = np.linspace(0, 1, len(order))

    def simulate(self, rng, programmes=False, drift=False, donors=False, error=0.0, n_cells=None, n_genes=None):
        cells = np.arange(len(self.time)) if n_cells is None else rng.integers(len(self.time), size=n_cells)
        genes = np.arange(n_genes or SIMULATED_GENES) % SIMULATED_GENES
        time, dispersion = self.time[cells], self.dispersion[genes]
        mean = self.rates[np.ix_(cells, genes)] * self.depth[cells, None]
        obs = pd.DataFrame({"pseudotime": time + rng.normal(0, error, len(time))}).rename(index=str)
        if programmes:  # five, each in a twentieth of the genes
            for members in rng.permutation(len(genes)).reshape(20, -1)[:5]:
                loading = rng.uniform(0.2, 0.6, len(members))
                mean[:, members] *= np.exp(rng.normal(size=(len(time), 1)) * loading - loading**2 / 2)
        if drift:  # fivefold from end to end
            mean *= 5 ** (time[:, None] - 0.7)
        if donors:  # six, each mostly in its own third of the time
            donor = np.clip(np.rint(5 * time + rng.normal(0, 1.5, len(time))), 0, 5).astype(int)
            mean *= np.exp(rng.normal(0, 0.3, (6, len(genes))))[donor]
            obs["donor"] = donor.astype(str)
        counts = rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, mean.shape))
        return normalised(anndata.AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs))


def with_random_time(adata, rng):
    adata.obs["pseudotime"] = rng.random(adata.n_obs)
    return adata


def with_dpt(adata):
    scaled = anndata.AnnData(sc.pp.scale(adata.X.toarray(), max_value=10), adata.obs)
    sc.pp.pca(scaled, 20)
    sc.pp.neighbors(scaled)
    sc.tl.diffmap(scaled)
    scaled.uns["iroot"] = 0
    sc.tl.dpt(scaled)
    adata.obs["pseudotime"] = scaled.obs["dpt_pseudotime"]
    return adata


def count_calls(title, cases, n_runs):
    rows = []
    for name, make in cases.items():
        calls, peer_calls = [], []
        for seed in range(n_runs):
            adata = make(np.random.default_rng(seed))
            calls.append(len(changes(adata, adjust_for="donor" if "donor" in adata.obs else None)))
            if seed < PEER_RUNS:
                peer_calls.append(spearman_changes(adata, tested_genes(adata))[0].sum())
        rows.append({"null": name, "runs": n_runs, "with no call": calls.count(0), "mean calls": np.mean(calls)})
        rows[-1] |= {"most": max(calls), f"Spearman's, mean of {PEER_RUNS}": np.mean(peer_calls)}
    show(title, rows)


def nulls():
    means, real = RealMeans(), normalised(counts_of("enteric"))
    cases = {
        "real cells, a random time": lambda rng: with_random_time(real, rng),
        "independent genes with the real means": means.simulate,
        "with steady programmes": lambda rng: means.simulate(rng, programmes=True),
        "with a depth that drifts": lambda rng: means.simulate(rng, drift=True),
        "with uneven donors": lambda rng: means.simulate(rng, donors=True),
    }
    count_calls("Changes that are called where there are none; 1,000 genes in 3,217 cells", cases, N_RUNS)


def errors():
    means = RealMeans()
    cases = {
        "an error of 0.03": lambda rng: means.simulate(rng, error=0.03),
        "0.03, with steady programmes": lambda rng: means.simulate(rng, error=0.03, programmes=True),
        "an error of 0.08": lambda rng: means.simulate(rng, error=0.08),
        "inferred by dpt": lambda rng: with_dpt(means.simulate(rng)),
        "dpt, with steady programmes": lambda rng: with_dpt(means.simulate(rng, programmes=True)),
    }
    count_calls("The same with an inexact time", cases, N_RUNS // 4)


def break_hubs(counts, rng, n_hubs=25):
    """Give real cells a random time, and shuffle the best connected genes among like cells of its second half."""
    adata = normalised(counts)
    pp.informative_genes(adata, n_top_genes=1000, adjust_for="donor")
    tl.coexpression(adata, adjust_for="donor", score=0)
    edges = get.network(adata)
    hubs = pd.concat([edges["gene_a"], edges["gene_b"]]).value_counts().index[:n_hubs]

    time, values = rng.random(adata.n_obs), counts.X.toarray()
    late = adata.obs.assign(cell=np.arange(adata.n_obs))[time > 0.5].sort_values("total_counts")
    for _, of_donor in late.groupby("donor", observed=True):
        for cells in np.array_split(of_donor["cell"].to_numpy(), max(len(of_donor) // 15, 1)):
            for gene in adata.var_names.get_indexer(hubs):
                values[cells, gene] = values[rng.permutation(cells), gene]
    planted = normalised(anndata.AnnData(sparse.csr_matrix(values), counts.obs.assign(pseudotime=time), counts.var))
    return planted, adata.var_names[adata.varm["informative"]["all"]], hubs


def broken(n_runs=4):
    types = {
        "astrocyte nuclei": counts_of("asd_nuclei", ["AST-FB"]),
        "Kang monocytes": counts_of("kang_donors", ["CD14+ Monocytes"], "ctrl"),
    }
    rows = []
    for name, counts in types.items():
        tables, peer_calls, peer_false = [], 0, 0
        for seed in range(n_runs):
            adata, genes, hubs = break_hubs(counts, np.random.default_rng(seed))
            table = changes(adata, genes=genes, adjust_for="donor")
            tables.append(table.assign(is_true=table["gene_a"].isin(hubs) | table["gene_b"].isin(hubs)))
            if seed < PEER_RUNS:
                is_called, _ = spearman_changes(adata, genes)
                has_hub = np.logical_or.outer(*[genes.isin(hubs)] * 2)[np.triu_indices(len(genes), 1)]
                peer_calls += is_called.sum()
                peer_false += (is_called & ~has_hub).sum()
        table = pd.concat(tables)
        true = table[table["is_true"]]
        row = {"cells": name, "found, a run": len(table) / n_runs, "false": 1 - table["is_true"].mean()}
        row["called 'breaks' or 'weaker'"] = true["pattern"].isin(["breaks", "weaker"]).mean()
        row["both ends within 0.15"] = ((true["start"] <= 0.15) & ((true["end"] - 0.5).abs() <= 0.15)).mean()
        row["median error of the end"] = (true["end"] - 0.5).abs().median()
        rows.append(row | {"Spearman's found": peer_calls / PEER_RUNS, "its false": peer_false / max(peer_calls, 1)})
    show("The ties of 25 hubs, broken halfway along a random time", rows)


def confirmation(curves, other_curves, other_errors):
    """The shares of pairs x windows `curves` whose course the other half has at p <= 0.05, and has upside down."""
    course = curves - curves.mean(axis=1, keepdims=True)
    z = (course * other_curves).sum(axis=1) / np.sqrt(np.square(course * other_errors).sum(axis=1))
    return {"confirmed": (z >= norm.isf(0.05)).mean(), "wrong sign": (z < 0).mean()}


def curves_of(adata, table):
    curves = get.edge_curves(adata, table)
    return (curves[name].to_numpy().reshape(len(table), -1) for name in ("correlation", "error"))


def halves_of_enteric(n_splits=4):
    real, rows = normalised(counts_of("enteric")), []
    for seed in range(n_splits):
        one, other = halves(real, seed)
        table, other_table = changes(one), changes(other, genes=tested_genes(one), fdr=1)
        row = {"method": "ours", "changes": len(table)}
        row |= confirmation(next(curves_of(one, table)), *curves_of(other, table))
        both = table.merge(other_table, on=["gene_a", "gene_b"], suffixes=("", "_other"))
        row["its own test has p <= 0.05"] = (both["pval_other"] <= 0.05).mean()
        row["same pattern"] = (both["pattern"] == both["pattern_other"]).mean()
        row["same sign of `change`"] = (both["change"] * both["change_other"] > 0).mean()
        rows.append(row)

        if seed >= PEER_RUNS:
            continue
        is_called, curves = spearman_changes(one, tested_genes(one))
        other_curves = spearman_windows(other, tested_genes(one), other.obs["pseudotime"].to_numpy())
        apart = slice(None, None, 2)  # the windows that do not overlap
        agreement = confirmation(
            curves[apart, is_called].T, other_curves[apart, is_called].T, (other.n_obs / 8) ** -0.5
        )
        rows.append({"method": "Spearman", "changes": is_called.sum(), **agreement})
    show("Half of enteric, against the other half", rows)
    show(f"All of it: {len(changes(real)):,} changes", get.dynamic_summary(real).to_dict("records"))


def speed(sizes=(10_000,)):
    means, rows = RealMeans(), []
    for n_cells in sizes:
        adata = means.simulate(np.random.default_rng(0), programmes=True, n_cells=n_cells, n_genes=2000)
        values = adata.X.toarray().T.astype(float)
        peer = seconds(lambda values=values: np.corrcoef(values))
        del values

        def run(adata=adata):
            tl.dynamic_coexpression(adata, "pseudotime", genes=adata.var_names)

        tracemalloc.start()
        run()
        peak = tracemalloc.get_traced_memory()[1] / 1e9
        tracemalloc.stop()
        ours = seconds(run, 1)
        rows.append({"cells": n_cells, "seconds": ours, "times numpy.corrcoef": ours / peer, "peak GB": peak})
    show("2,000 genes", rows)


PARTS = {"nulls": nulls, "errors": errors, "broken": broken, "halves": halves_of_enteric, "speed": speed}

if __name__ == "__main__":
    for part in sys.argv[2:] or PARTS:
        speed((10_000, 100_000)) if part == "large" else PARTS[part]()
