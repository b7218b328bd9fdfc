"""The cells in which a module is on: `python benchmarks/module_cells.py FOLDER`."""

import sys
import warnings
from pathlib import Path

import anndata
import no_programmes
import numpy as np
import pandas as pd
import scanpy as sc
from common import show
from rare import normalised

from sc_aldg import get, tl

STIMULATED_SHARES = (0, 0.01, 0.1, 0.3, 0.5)
N_RANDOM_SETS = 20
N_RELABELLINGS = 20


def calls(adata, sets):
    tl.project_modules(adata, sets)
    tl.module_cells(adata, key="projected")
    return get.module_cells(adata, key="projected")


def stimulated_among_resting(folder):
    kang = normalised(anndata.read_h5ad(folder / "kang_donors.h5ad"))
    reactome = pd.read_csv(folder / "reactome.csv.gz").query("source == 'Interferon alpha/beta signaling'")
    rng = np.random.default_rng(0)
    sets = {f"random {number}": rng.choice(kang.var_names, 40, replace=False) for number in range(N_RANDOM_SETS)}
    sets["interferon"] = reactome["target"]
    rows = []
    for cell_type, cells in kang.obs.groupby("cell_type", observed=True).indices.items():
        is_resting = kang.obs["condition"].to_numpy()[cells] == "ctrl"
        resting = cells[is_resting][: np.count_nonzero(~is_resting)]
        for share in STIMULATED_SHARES:
            stimulated = rng.permutation(cells[~is_resting])[: round(len(resting) * share / (1 - share))]
            called = calls(kang[np.concatenate([resting, stimulated])].copy(), sets)
            by_interferon = called.loc[called["module"] == "interferon", "cell"]
            rows.append(
                {
                    "type": cell_type,
                    "resting": len(resting),
                    "stimulated": len(stimulated),
                    "stimulated called": by_interferon.isin(kang.obs_names[stimulated]).sum(),
                    "resting called": by_interferon.isin(kang.obs_names[resting]).sum(),
                    "calls of all random sets": len(called) - len(by_interferon),
                }
            )
    show(f"Reactome's interferon alpha/beta set, and {N_RANDOM_SETS} random sets of 40 genes", rows)


def in_shuffled_cells(folder):
    """Modules of one half of the cells are called in the other, after its genes were shuffled."""
    rows = []
    for name, cell_type in no_programmes.TUNED_ON + no_programmes.SET_ASIDE:
        real = no_programmes.real_cells(folder, name, cell_type)
        first = normalised(real[0::2].copy())
        tl.coexpression(first, adjust_for="donor", n_top_genes=2000, score=0)
        tl.modules(first)
        n_modules = len(get.module_summary(first))
        row = {"cells": f"{name}, {cell_type or 'all'}", "modules": n_modules}
        if n_modules:
            second = normalised(no_programmes.shuffled(real[1::2].copy(), seed=0))
            tl.project_modules(second, get.modules(first), adjust_for="donor")
            for adjust_rates in (True, False):
                tl.module_cells(second, key="projected", adjust_rates=adjust_rates)
                n_cells = get.module_summary(second, key="projected")["n_cells"]
                row[f"with a call, `adjust_rates={adjust_rates}`"] = int((n_cells > 0).sum())
                row[f"cells, {adjust_rates}"] = int(n_cells.sum())
            rows.append(row)
    show("Calls where genes share only depth and the donor", rows)


def in_independent_genes(_):
    rows = []
    for kind in no_programmes.KINDS:
        adata = normalised(no_programmes.independent(kind, 2000, seed=1))
        rng = np.random.default_rng(0)
        sets = {f"set {number}": rng.choice(adata.var_names, 5 + number, replace=False) for number in range(100)}
        tl.project_modules(adata, sets, adjust_for="donor")
        tl.module_cells(adata, key="projected", adjust_rates=True)
        n_cells = get.module_summary(adata, key="projected")["n_cells"]
        rows.append({"genes": kind, "sets": len(sets), "with a call": int((n_cells > 0).sum())})
    show("Calls among independent genes", rows)


def shares_without_a_change(folder):
    """The donors of one condition are dealt into two made-up ones."""
    rows = []
    for name, key in (("kang_donors", "rare"), ("kang_donors", "aldg"), ("asd_nuclei", "rare"), ("asd_nuclei", "aldg")):
        adata = normalised(anndata.read_h5ad(folder / f"{name}.h5ad"))
        if name == "kang_donors":
            adata = adata[adata.obs["condition"] == "ctrl"].copy()
        if key == "rare":
            tl.rare_modules(adata, "cell_type", adjust_for="donor")
        else:
            tl.coexpression(adata, "cell_type", adjust_for="donor", n_top_genes=2000, score=0)
            tl.modules(adata)
            tl.module_cells(adata)
        donors = adata.obs["donor"].unique().tolist()
        rng = np.random.default_rng(0)
        pvals = []
        for _ in range(N_RELABELLINGS):
            cases = rng.permutation(donors)[: len(donors) // 2]
            adata.obs["dealt"] = np.where(adata.obs["donor"].isin(cases), "case", "reference")
            tl.differential_modules(adata, "dealt", reference="reference", sample_key="donor", key=key)
            pvals += get.differential_modules(adata, key=key).query("measure == 'share'")["pval"].tolist()
        below = {f"p < {level}": f"{np.mean(np.array(pvals) < level):.1%}" for level in (0.05, 0.01)}
        rows.append({"data": name, "key": key, "tests": len(pvals), **below})
    show("Tests of the share between made-up conditions", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sc.settings.verbosity = 0
    for part in (stimulated_among_resting, in_independent_genes, in_shuffled_cells, shares_without_a_change):
        part(Path(sys.argv[1]))
