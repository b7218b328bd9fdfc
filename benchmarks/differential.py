"""The differential test on real cells: interferon against control, and control cells dealt into two conditions.

After the folder, name the parts to run: control, real, level, scores, planted, cost. By default all.
"""

import resource
import sys

import numpy as np
import pandas as pd
from common import seconds, show
from real_cells import counts_of, detection, expressed_genes, normalised
from scipy import sparse

from sc_aldg import datasets, get, pp, tl

STIMULATION = {"condition": "condition", "case": "stim", "reference": "ctrl"}
PAIRED = {"sample_key": "sample", "pair_key": "donor"}
MONOCYTES = counts_of("kang_donors", ["CD14+ Monocytes"])
RUNS = 200
_SUMS = pd.DataFrame(
    {name: np.ravel(MONOCYTES[MONOCYTES.obs["condition"] == name].X.sum(axis=0)) + 1 for name in ("stim", "ctrl")}
)
FOLD_CHANGES = (_SUMS["stim"] / _SUMS["ctrl"] * _SUMS["ctrl"].sum() / _SUMS["stim"].sum()).set_axis(MONOCYTES.var_names)


def tested(adata, method="network", **settings):
    return tl.differential_coexpression(adata, **STIMULATION, method=method, copy=True, **settings)


def pvalue(result):
    return get.differential_test(result)["pval"][0]


def changed(result):
    table = get.differential_edges(result, max_pval_adj=0.05)
    return set(zip(table["group"], table["gene_a"], table["gene_b"], strict=True))


def control():
    adata = normalised(MONOCYTES)
    genes = {"genes": expressed_genes(adata, 300)}
    rows = []
    for name, design in (("by donor", PAIRED), ("by cell", {"adjust_for": "donor"})):
        for means in (True, False):
            result, again = (tested(adata, **design, **genes, match_means=means, rng=seed) for seed in (0, 1))
            kinds = get.differential_edges(result, max_pval_adj=0.05)["change"].value_counts()
            kept = len(changed(result) & changed(again)) / len(changed(result))
            rows.append(
                {"permuted": name, "means matched": means, "p": pvalue(result), **kinds, "with another seed": kept}
            )
    show("Kang monocytes, interferon against control, 300 genes", rows)


def real():
    def row(label, adata, condition, case, reference, **settings):
        tl.differential_coexpression(adata, condition, case=case, reference=reference, method="network", **settings)
        edges = get.differential_edges(adata, max_pval_adj=0.05)["group"].value_counts()
        for test in get.differential_test(adata).itertuples():
            found = {"p": test.pval, "least possible": test.smallest_pval, "edges": edges.get(test.group, 0)}
            rows.append({"data": label, "group": test.group, "cells": f"{test.n_case} / {test.n_reference}", **found})

    rows, screen = [], counts_of("papalexi")
    settings = {"genes": expressed_genes(screen, 120), "adjust_for": "replicate"}
    for target in ("IFNGR1", "JAK2", "STAT1", "CAV1", "ETV7", "MARCH8"):
        row(target, screen, "condition", target, "non-targeting", **settings)
    controls = screen[screen.obs["condition"] == "non-targeting"].copy()
    for seed in range(5):
        guides = np.random.default_rng(seed).permutation(controls.obs["guide"].unique())
        controls.obs["half"] = controls.obs["guide"].isin(guides[::2])
        row("non-targeting, split by guide", controls, "half", True, False, **settings)
    row("glioblastoma", counts_of("glioblastoma"), "condition", "panobinostat", "ctrl", **PAIRED)
    nuclei = counts_of("asd_nuclei")
    pp.informative_genes(nuclei, "cell_type", n_top_genes=300, adjust_for="donor")
    row("ASD", nuclei, "condition", "ASD", "Control", groupby="cell_type", sample_key="donor")
    show("Other experiments", rows)


def dealt(cells, rng, share=0.5, depth=1.0, shift=0.0, by_donor=False, real_shift=False, batches=False, targets=False):
    """Cells in two conditions, as twelve samples of random cells or as their real donors."""
    adata = cells.copy()
    if batches:  # the two batches are interferon and control, whose networks differ
        adata.obs["batch"], share = adata.obs["condition"], np.where(adata.obs["condition"] == "stim", 0.8, 0.2)
    is_case = rng.random(adata.n_obs) < share if np.max(share) < 1 else rng.permutation(adata.n_obs) < share
    sample = rng.integers(6, size=adata.n_obs) + 6 * is_case
    if by_donor:
        is_case = adata.obs["donor"].isin(rng.permutation(adata.obs["donor"].unique())[:4]).to_numpy()
        sample = adata.obs["donor"].cat.codes
    elif batches == "of samples":
        sample = sample + 12 * adata.obs["batch"].cat.codes.to_numpy()
    counts = adata.X.toarray().astype(int)
    kept = np.where(rng.random(adata.n_vars) < shift, 0.4, 1) * depth
    kept[-1] = depth
    if real_shift:
        kept = np.minimum(FOLD_CHANGES[adata.var_names].to_numpy(), 1)
        counts[~is_case] = rng.binomial(counts[~is_case], np.minimum(1 / FOLD_CHANGES[adata.var_names].to_numpy(), 1))
    counts[is_case] = rng.binomial(counts[is_case], kept)
    total = adata.obs["total_counts"] = counts.sum(axis=1)
    target = np.where(is_case & targets, np.median(total), 1e4)
    adata.X = sparse.csr_matrix(np.log1p(counts * (target / total)[:, None]), dtype=np.float32)
    adata.obs["condition"], adata.obs["sample"] = np.where(is_case, "stim", "ctrl"), sample
    return adata[:, :-1].copy()


def some_cells(n_genes, n_cells=None, conditions=("ctrl",), sparse_genes=False):
    """The last column stands for all the other genes."""
    cells = MONOCYTES[MONOCYTES.obs["condition"].isin(conditions)]
    cells = cells[np.random.default_rng(0).permutation(cells.n_obs)[:n_cells]]
    genes = expressed_genes(cells, n_genes)
    if sparse_genes:
        genes = cells.var_names[np.argsort(-detection(cells), kind="stable")[1000:2000][:: 1000 // n_genes]]
    adata = cells[:, [*genes, cells.var_names.difference(genes)[0]]].copy()
    counts = adata.X.toarray()
    counts[:, -1] = np.asarray(cells.X.sum(axis=1)).ravel() - counts[:, :-1].sum(axis=1)
    adata.X = sparse.csr_matrix(counts)
    return adata


def rejections(name, cells, dealing, runs=RUNS, **settings):
    row = {"case": name}
    for unit, design in (("cell", {}), ("sample", {"sample_key": "sample"})):
        if unit == "cell" and (dealing.get("by_donor") or "method" in settings):
            continue
        found = []
        for seed in range(runs if settings.get("match_means", True) else runs // 10):
            adata = dealt(cells, np.random.default_rng(seed), **dealing)
            result = tested(adata, rng=seed, n_jobs=1, **{"n_perms": 19} | design | settings)
            found.append((pvalue(result) <= 0.05, len(changed(result)) > 0))
        row |= zip((f"by {unit}: p <= 0.05", f"by {unit}: any edge"), np.mean(found, axis=0), strict=True)
    return row


def level_cases():
    controls, stimulated = some_cells(60), some_cells(60, conditions=["stim"])
    both, rare = some_cells(60, 2200, ["ctrl", "stim"]), some_cells(60, sparse_genes=True)
    return {
        "equal": (controls, {}, {}),
        "3 : 1": (controls, {"share": 0.75}, {}),
        "30 cells against 2,185, sparse genes": (rare, {"share": 30}, {}),
        "one side at 40% depth": (controls, {"depth": 0.4}, {}),
        "another target on each side": (controls, {"targets": True}, {}),
        "real donors, four against four": (controls, {"by_donor": True}, {"n_perms": 40}),
        "batches at 4 : 1 and 1 : 4, across samples": (both, {"batches": True}, {"adjust_for": "batch"}),
        "the same batches, of whole samples": (both, {"batches": "of samples"}, {"adjust_for": "batch"}),
        "a fifth of the genes at 40% of their mean": (controls, {"shift": 0.2}, {}),
        "interferon's fold changes, in control cells": (controls, {"real_shift": True}, {}),
        "the same in stimulated cells": (stimulated, {"real_shift": True}, {}),
        "the same with `match_means=False`, 20 runs": (stimulated, {"real_shift": True}, {"match_means": False}),
    }


def level():
    rows = [rejections(name, cells, dealing, **settings) for name, (cells, dealing, settings) in level_cases().items()]
    show(f'method="network": about 2,200 monocytes, 60 genes, {RUNS} runs', rows)


def scores():
    cells, cases = some_cells(30, 600), {"3 : 1": {"share": 0.75}, "one side at 40% depth": {"depth": 0.4}}
    for method in ("aldg", "pearson"):
        settings = {"method": method, "adjust_for": "total_counts", "sparsity": 0.4}
        rows = [rejections(name, cells, dealing, **settings) for name, dealing in cases.items()]
        show(f"method={method!r}: 600 control monocytes, 30 genes, {RUNS} runs", rows)


def planted():
    rows = []
    changes = {"condition module": (400, 2), "the same, its means doubled": (400, 2), "non-monotone only": (600, 5)}
    for change, (n_cells, mean_count) in changes.items():
        for seed in range(30):
            simulation = {"n_genes": 40, "n_cell_types": 1, "mean_count": mean_count, "rng": seed}
            adata = datasets.planted_modules(n_cells, condition_effect=int(change != "non-monotone only"), **simulation)
            if change == "non-monotone only":
                adata = unfolded(adata, np.random.default_rng(seed))
            elif "doubled" in change:
                adata = doubled(adata, datasets.planted_modules(n_cells, **simulation | {"mean_count": 2 * mean_count}))
            for method in ("network", "aldg"):
                result = tested(adata, method, adjust_for="total_counts", n_perms=19, sparsity=0.4)
                rows.append({"change": change, "method": method, "found": pvalue(result) <= 0.05})
    show("Share of 30 planted changes with p <= 0.05", pd.DataFrame(rows).pivot_table("found", "change", "method"))


def doubled(adata, deeper):
    """In the stimulated cells, the changing genes take their counts from the same simulation at twice the mean."""
    counts, own = (
        adata.layers["counts"].toarray(),
        np.ix_(adata.obs["condition"] == "stim", adata.var["module"] == "condition"),
    )
    counts[own] = deeper.layers["counts"].toarray()[own]
    adata.layers["counts"], adata.X = counts, np.log1p(counts / adata.obs[["total_counts"]].to_numpy() * 1e4)
    return adata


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


if __name__ == "__main__":
    for part in sys.argv[2:] or ("cost", "control", "real", "level", "scores", "planted"):
        globals()[part]()
