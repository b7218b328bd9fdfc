"""Rare modules: `python benchmarks/rare.py FOLDER [nulls guests named order]`. `rare_speed.py` times them."""

import sys
import warnings
from pathlib import Path

import anndata
import guests
import no_programmes
import numpy as np
import pandas as pd
import scanpy as sc
from common import show
from sklearn.decomposition import NMF

from sc_aldg import get, tl

SHUFFLES = 16  # of each real type
RUNS_BY_CELLS = {50: 10, 500: 10, 5000: 4, 50_000: 1}  # of each kind of independent genes
DRAWS = 3
MARKERS = {
    "pbmc3k": {"plasmacytoid DC": "LILRA4"},
    "intestine": {"tuft": "Trpm5", "enteroendocrine": "Chgb", "Paneth": "Lyz1", "goblet": "Fcgbp"},
}


def normalised(adata):
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def summary(adata, **arguments):
    tl.rare_modules(adata, **arguments)
    return get.module_summary(adata, key="rare")


def nulls(folder):
    rows = []

    def add_row(name, groups):
        has_module = [len(summary(adata, adjust_for="donor", max_share=0.1)) > 0 for adata in groups]
        rows.append({"cells": name, "runs": len(has_module), "with a module": sum(has_module)})

    for half, types in {"tuned on": no_programmes.TUNED_ON, "set aside": no_programmes.SET_ASIDE}.items():
        for name, cell_type in types:
            real = no_programmes.real_cells(folder, name, cell_type)
            shuffles = (no_programmes.shuffled(real, seed) for seed in range(1, SHUFFLES + 1))
            add_row(f"{name}, {cell_type or 'all'}, shuffled ({half})", shuffles)
    for kind in no_programmes.KINDS:
        draws = [(n_cells, seed) for n_cells, n_runs in RUNS_BY_CELLS.items() for seed in range(1, n_runs + 1)]
        add_row(f"independent, {kind}", (no_programmes.independent(kind, *draw) for draw in draws))
    show("Groups with a rare module where there is none", rows)

    print("ercc:", len(summary(anndata.read_h5ad(folder / "ercc.h5ad"))), "modules")
    xenium = anndata.read_h5ad(folder / "xenium_controls.h5ad")
    is_control = xenium.var.pop("type").astype(str).str.contains("neg|blank|control|unassigned", case=False)
    for groupby in (None, "cell_type"):
        n_modules = len(summary(xenium, groupby=groupby))
        members = get.modules(xenium, key="rare")
        members["is_control"] = is_control[members["gene"]].to_numpy()
        shares = members.groupby(["group", "module"])["is_control"].mean()
        n_searched = xenium.varm["rare"][is_control].any(axis=1).sum()
        print(f"xenium_controls by {groupby}: {n_modules} modules; {n_searched} of {is_control.sum()} controls were")
        print(
            f"  searched, and are {members['is_control'].sum()} of {len(members)} members, at most {shares.max():.0%}"
        )


def called_masks(adata, key):
    return [adata.obs_names.isin(cells) for _, cells in get.module_cells(adata, key=key).groupby("module")["cell"]]


def highest(scores, n_cells):
    """For each column of cells x scores, a mask of its `n_cells` highest."""
    return [column >= np.sort(column)[-n_cells] for column in np.asarray(scores).T]


def cell_sets(adata, n_guests):
    """What each method finds. Those that are `told` take as many cells as there are guests."""
    adjust_for = "donor" if "donor" in adata.obs else None
    tl.rare_modules(adata, adjust_for=adjust_for)
    found = {"rare modules": called_masks(adata, "rare")}

    tl.coexpression(adata, adjust_for=adjust_for, n_top_genes=2000, score=0)
    tl.modules(adata)
    found["modules, told"] = highest(adata.obs.filter(like="aldg_M"), n_guests)

    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    variable = adata[:, adata.var["highly_variable"]].copy()
    sc.pp.scale(variable, zero_center=False, max_value=10)
    usages = NMF(10, init="nndsvda", random_state=0).fit_transform(variable.X)
    found["NMF"] = [usages.argmax(axis=1) == factor for factor in range(usages.shape[1])]
    found["NMF, told"] = highest(usages, n_guests)

    sc.pp.pca(variable, 30)
    sc.pp.neighbors(variable)
    for resolution in (1, 3):
        sc.tl.leiden(variable, resolution=resolution, flavor="igraph", n_iterations=2)
        clusters = variable.obs["leiden"].to_numpy()
        found[f"Leiden {resolution}"] = [clusters == cluster for cluster in set(clusters)]
    return found


def guest_cells(folder):
    for half, pairs in {"tuned on": guests.TUNED_ON, "set aside": guests.SET_ASIDE}.items():
        rows = []
        for pair, n_guests, adata in guests.mixtures(folder, pairs, DRAWS):
            is_guest = adata.obs.pop("is_guest").to_numpy()
            found = cell_sets(normalised(adata), n_guests)
            f1 = {method: guests.best_f1(masks, is_guest) for method, masks in found.items()}
            rows.append({"pair": pair, "guests": n_guests, **f1})
        table = pd.DataFrame(rows)
        for by, other in (("guests", "pair"), ("pair", "guests")):
            means = table.drop(columns=other).groupby(by, sort=False).mean().reset_index()
            show(f"Mean F1 in the pairs {half}, by {by}", means.to_dict("records"))


def myeloid(folder):
    adata = anndata.read_h5ad(folder / "pbmc3k.h5ad")
    return adata[adata.obs["cell_type"].isin(["CD14+ Mono", "FCGR3A+ Mono", "DC"])].copy()


def named(folder):
    rows = []
    calls = {"pbmc3k": (myeloid(folder), None), "intestine": (anndata.read_h5ad(folder / "intestine.h5ad"), "batch")}
    for name, (adata, adjust_for) in calls.items():
        modules = summary(normalised(adata), adjust_for=adjust_for).set_index("module")
        members = get.modules(adata, key="rare")
        for cell_type, marker in MARKERS[name].items():
            module = members.loc[members.query("gene == @marker")["evidence"].idxmax(), "module"]
            values = sc.get.obs_df(adata, [marker])[marker]
            is_labelled = adata.obs["rare_module"] == module
            row = {"type": cell_type, "module": module, **modules.loc[module, ["hubs", "n_cells", "evidence"]]}
            rows.append(row | {"labelled": is_labelled.sum(), "marker": marker, "its mean": values[is_labelled].mean()})
    show("The module in which each marker has the most evidence", rows)


def order(folder):
    for name, adjust_for in {"intestine": "batch", "asd_nuclei": "donor"}.items():
        adata = anndata.read_h5ad(folder / f"{name}.h5ad")
        rng = np.random.default_rng(0)
        reordered = adata[rng.permutation(adata.n_obs), rng.permutation(adata.n_vars)].copy()
        for each in (adata, reordered):
            tl.rare_modules(each, adjust_for=adjust_for)
        tables = (get.modules, get.module_cells)
        is_same = all(table(adata, key="rare").equals(table(reordered, key="rare")) for table in tables)
        print(f"{name} with its cells and genes in another order gives the same genes, cells and evidence: {is_same}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    sc.settings.verbosity = 0
    parts = {"nulls": nulls, "guests": guest_cells, "named": named, "order": order}
    for part in sys.argv[2:] or parts:
        parts[part](Path(sys.argv[1]))
