"""The differential test on real cells: interferon against control, and control cells dealt into two conditions.

After the folder, name the parts to run: control, level, scores, planted, cost. By default all.
"""

import resource
import sys

import numpy as np
import pandas as pd
from common import seconds, show
from real_cells import counts_of, expressed_genes, normalised
from scipy import sparse

from sc_aldg import datasets, get, tl

STIMULATION = {"condition": "condition", "case": "stim", "reference": "ctrl"}
PAIRED = {"sample_key": "sample", "pair_key": "donor"}
MONOCYTES = counts_of("kang_donors", ["CD14+ Monocytes"])
RUNS = 200


def tested(adata, method="network", **settings):
    return tl.differential_coexpression(adata, **STIMULATION, method=method, copy=True, **settings)


def pvalue(result):
    return get.differential_test(result)["pval"][0]


def control():
    adata = normalised(MONOCYTES)
    adata = adata[:, expressed_genes(adata, 300)].copy()
    rows = []
    for name, design in (("by donor", PAIRED), ("by cell", {"adjust_for": "donor"})):
        result = tested(adata, **design)
        changes = get.differential_edges(result, max_pval_adj=0.05)["change"].value_counts()
        depth = result.uns["aldg_diff"]["groups"].loc[0, ["depth_ratio", "depth_matched"]]
        rows.append({"permuted": name, "p": pvalue(result), **changes, **depth})
    show("Kang monocytes, interferon against control, 300 genes", rows)
    donors, same_way = adata.obs["donor"].unique(), []
    for seed in range(5):
        first = adata.obs["donor"].isin(np.random.default_rng(seed).permutation(donors)[:4]).to_numpy()
        tables = [get.differential_edges(tested(adata[side], **PAIRED)) for side in (first, ~first)]
        for one, other in (tables, tables[::-1]):
            both = one.query("pval_adj <= 0.05").merge(other, "left", ["gene_a", "gene_b"])
            same_way += list(both["difference_x"] * both["difference_y"] > 0)
    show(
        "Changed in four donors",
        [{"edges a half": len(same_way) / 10, "same way in the other four": np.mean(same_way)}],
    )


def dealt(controls, rng, share=0.5, depth=1.0, shift=0.0, by_donor=False):
    """Control cells in two conditions, as twelve samples of random cells or as their real donors."""
    adata = controls.copy()
    if by_donor:
        is_case = adata.obs["donor"].isin(rng.permutation(adata.obs["donor"].unique())[:4]).to_numpy()
        sample = adata.obs["donor"].cat.codes
    else:
        is_case = rng.random(adata.n_obs) < share
        sample = rng.integers(6, size=adata.n_obs) + 6 * is_case
    counts = adata.X.toarray().astype(int)
    kept = np.where(rng.random(adata.n_vars) < shift, 0.4, 1) * depth
    kept[-1] = depth
    counts[is_case] = rng.binomial(counts[is_case], kept)
    adata.X = sparse.csr_matrix(counts, dtype=np.float32)
    adata.obs["condition"], adata.obs["sample"] = np.where(is_case, "stim", "ctrl"), sample
    return normalised(adata)[:, :-1].copy()


def control_cells(n_genes, n_cells=None):
    """The last column stands for all the other genes."""
    cells = MONOCYTES[MONOCYTES.obs["condition"] == "ctrl"]
    cells = cells[np.random.default_rng(0).permutation(cells.n_obs)[:n_cells]]
    genes = expressed_genes(cells, n_genes)
    adata = cells[:, [*genes, cells.var_names.difference(genes)[0]]].copy()
    counts = adata.X.toarray()
    counts[:, -1] = np.asarray(cells.X.sum(axis=1)).ravel() - counts[:, :-1].sum(axis=1)
    adata.X = sparse.csr_matrix(counts)
    return adata


def rejections(controls, cases, runs=RUNS, **settings):
    rows = []
    for name, (dealing, design) in cases.items():
        found = []
        for seed in range(runs):
            result = tested(dealt(controls, np.random.default_rng(seed), **dealing), rng=seed, **design, **settings)
            found.append((pvalue(result) <= 0.05, len(get.differential_edges(result, max_pval_adj=0.05)) > 0))
        rows.append({"case": name, **dict(zip(("p <= 0.05", "any edge called"), np.mean(found, axis=0), strict=True))})
    return rows


def level():
    samples = {"sample_key": "sample", "n_perms": 19}
    cells = {"n_perms": 19}
    cases = {
        "equal, by cell": ({}, cells),
        "equal, by sample": ({}, samples),
        "3 : 1, by cell": ({"share": 0.75}, cells),
        "3 : 1, by sample": ({"share": 0.75}, samples),
        "one side at 40% depth, by cell": ({"depth": 0.4}, cells),
        "one side at 40% depth, by sample": ({"depth": 0.4}, samples),
        "the same with `match_depth=False`": ({"depth": 0.4}, samples | {"match_depth": False}),
        "real donors, four against four": ({"by_donor": True}, samples | {"n_perms": 40}),
        "a fifth of the genes at 40% of their mean, by sample": ({"shift": 0.2}, samples),
    }
    show(f'method="network": 2,215 control monocytes, 60 genes, {RUNS} runs', rejections(control_cells(60), cases))


def scores():
    samples = {"sample_key": "sample"}
    cases = {
        "3 : 1, by sample": ({"share": 0.75}, samples),
        "one side at 40% depth, by sample": ({"depth": 0.4}, samples),
    }
    for method in ("aldg", "pearson"):
        rows = rejections(
            control_cells(30, 600), cases, method=method, adjust_for="total_counts", n_perms=19, sparsity=0.4
        )
        show(f"method={method!r}: 600 control monocytes, 30 genes, {RUNS} runs", rows)


def planted():
    rows = []
    for change, n_cells, mean_count in (("condition module", 400, 2), ("non-monotone only", 600, 5)):
        for seed in range(30):
            simulation = {"n_genes": 40, "n_cell_types": 1, "mean_count": mean_count, "rng": seed}
            adata = datasets.planted_modules(n_cells, condition_effect=int(change == "condition module"), **simulation)
            if change == "non-monotone only":
                adata = unfolded(adata, np.random.default_rng(seed))
            for method in ("network", "aldg"):
                result = tested(adata, method, adjust_for="total_counts", n_perms=19, sparsity=0.4)
                rows.append({"change": change, "method": method, "found": pvalue(result) <= 0.05})
    show("Share of 30 planted changes with p <= 0.05", pd.DataFrame(rows).pivot_table("found", "change", "method"))


def unfolded(adata, rng):
    """In the controls, the genes that peak trade cells together, which cuts only their non-monotone edges."""
    counts, depth = adata.layers["counts"].toarray(), adata.obs["total_counts"].to_numpy()
    controls = np.flatnonzero(adata.obs["condition"] == "ctrl")
    folded = adata.var_names.get_indexer([f"FOLD{number}" for number in range(5, 9)])
    for alike in np.array_split(controls[np.argsort(depth[controls])], len(controls) // 10):
        counts[np.ix_(alike, folded)] = counts[np.ix_(rng.permutation(alike), folded)]
    adata.layers["counts"] = counts
    adata.X = np.log1p(counts / depth[:, None] * 1e4)
    return adata


def cost():
    adata = normalised(MONOCYTES)
    adata = adata[
        np.sort(np.random.default_rng(0).permutation(adata.n_obs)[:4000]), expressed_genes(adata, 2000)
    ].copy()
    taken = seconds(lambda: tested(adata, **PAIRED), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    single = seconds(lambda: tl.coexpression(adata), 1)
    show(
        "2,000 genes, 4,000 cells, eight pairs",
        [{"seconds": taken, "times tl.coexpression": taken / single, "peak GB": peak}],
    )


for part in sys.argv[2:] or ("cost", "control", "level", "scores", "planted"):
    globals()[part]()
