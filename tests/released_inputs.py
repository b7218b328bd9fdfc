"""More cases for `python tests/released.py COMMIT`: real cells in the forms that users have, and every plot.

They take the paths that the small pinned input does not: finding counts, sizes, large groups, and warnings.
"""

import hashlib
import tempfile
from functools import cache, partial
from pathlib import Path

import anndata
import matplotlib
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

from sc_aldg import datasets, get, pl, pp, stats, tl

SHARED = Path(__file__).parents[2] / "shared" / "data"
STIMULATION = {"condition": "condition", "case": "stim", "reference": "ctrl", "n_perms": 19}


@cache
def pbmc_counts():
    adata = sc.datasets.pbmc68k_reduced()
    adata = adata[adata.obs["bulk_labels"].isin(["CD14+ Monocyte", "Dendritic"])]
    counts = np.rint(np.expm1(adata.raw.X.toarray()) * adata.obs[["n_counts"]].to_numpy() / 1e4)
    position = np.arange(adata.n_obs)
    obs = pd.DataFrame(
        {
            "cell_type": adata.obs["bulk_labels"].astype(str),
            "total_counts": adata.obs["n_counts"],
            "donor": pd.Categorical(position % 4),
            "condition": np.where(position // 4 % 2, "stim", "ctrl"),
        }
    )
    commonest = np.argsort(-(counts > 0).sum(axis=0), kind="stable")
    var = pd.DataFrame({"highly_variable": np.isin(np.arange(adata.n_vars), commonest[:240:2])}, adata.var_names)
    return anndata.AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs, var)


def in_form(steps):
    """The PBMC counts after these steps of preprocessing."""
    adata = pbmc_counts().copy()
    for step in steps.split("+"):
        if step == "layer":
            adata.layers["counts"] = adata.X.copy()
        elif step == "fractions":
            adata.X.data *= 0.6 + np.arange(adata.X.nnz) % 17 / 40
            adata.obs["total_counts"] = np.ravel(adata.X.sum(axis=1))
        elif step == "log":
            sc.pp.normalize_total(adata, target_sum=1e4)
            sc.pp.log1p(adata)
        elif step == "again":
            sc.pp.log1p(adata)
        elif step == "root":
            adata.X = adata.X.sqrt()
        elif step == "raw":
            adata.raw = adata.copy()
        elif step == "scale":
            adata.X = adata.X.toarray()
            sc.pp.scale(adata, max_value=10)
        elif step == "regress":
            sc.pp.regress_out(adata, "total_counts")
        elif step == "no_total":
            del adata.obs["total_counts"]
        elif step == "stale_total":
            adata.obs["total_counts"] = np.ravel(adata.X.sum(axis=1))
        elif step.startswith("genes"):
            commonest = np.argsort(-np.ravel((adata.X != 0).sum(axis=0)), kind="stable")
            adata = adata[:, np.sort(commonest[: int(step.removeprefix("genes"))])].copy()
            adata.var["highly_variable"] = True
        elif step == "shallow":
            is_case = (adata.obs["condition"] == "stim").to_numpy()
            counts = adata.X.toarray()
            counts[is_case] = (counts[is_case] / 2 + np.arange(counts.shape[1]) % 3 / 3).astype(int)
            adata.X = sparse.csr_matrix(counts)
            adata.obs["total_counts"] = np.rint(adata.obs["total_counts"] / np.where(is_case, 2, 1))
        elif step != "counts":
            raise ValueError(step)
    return adata


FORMS = [
    *("counts", "log", "layer+log", "log+again", "log+no_total", "log+stale_total", "log+root", "log+root+no_total"),
    *("log+scale", "log+raw+scale", "layer+log+scale", "log+regress", "log+raw+regress", "layer+log+regress"),
    *("fractions", "fractions+log", "fractions+layer+log", "log+genes120", "log+genes120+no_total"),
    *("genes120+log+no_total", "layer+log+genes30+no_total", "genes30+no_total", "log+raw+genes120"),
]
SHALLOW_FORMS = ["shallow+log", "shallow+log+genes60+no_total", "shallow+layer+log+scale", "shallow+log+root"]


def network_of(form, **settings):
    adata = in_form(form)
    tl.coexpression(adata, "cell_type", threshold="local_test", **settings)
    if "aldg_network_Dendritic" in adata.varp:
        tl.modules(adata, min_size=4)
    return adata


def differential_of(form, **settings):
    adata = in_form(form)
    genes = adata.var_names[np.argsort(-np.ravel((pbmc_counts()[:, adata.var_names].X != 0).sum(axis=0)))[:40]]
    tl.differential_coexpression(adata, **STIMULATION, genes=genes, **settings)
    return adata


def on_plain_arrays(form, depth):
    adata = in_form(form)
    totals = {"total": adata.obs["total_counts"], "auto": "auto", "none": None}
    return stats.network(adata.X, depth=totals[depth], covariates=adata.obs["cell_type"], names=adata.var_names)


def whole_analysis(adata, n_top_genes, **samples):
    pp.informative_genes(adata, "cell_type", n_top_genes=n_top_genes, adjust_for="donor")
    tl.coexpression(adata, "cell_type", adjust_for="donor", score=200)
    tl.modules(adata)
    tl.differential_modules(adata, "condition", **samples)
    tl.project_modules(adata, get.modules(adata), "cell_type", adjust_for="donor")
    tl.differential_coexpression(adata, **STIMULATION, groupby="cell_type", method="network", **samples)
    return adata


def kang():
    adata = anndata.read_h5ad(SHARED / "kang_donors.h5ad")[::3].copy()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return whole_analysis(adata, 350, sample_key="sample", pair_key="donor")


def large_group_on_disk():
    """It has too many values to be read at once."""
    adata = datasets.planted_modules(16_000, n_genes=1100, n_cell_types=1, mean_count=10, donor_sd=0.2)
    del adata.layers["counts"]
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(f"{folder}/large.h5ad")
        backed = whole_analysis(anndata.read_h5ad(f"{folder}/large.h5ad", backed="r"), 60, sample_key="donor")
        return backed.to_memory()


@cache
def analysed():
    adata = datasets.planted_modules(400, n_genes=60, mean_count=10)
    tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    tl.coexpression(adata, "cell_type", score=20, key_added="edges")
    tl.modules(adata)
    tl.differential_modules(adata, "condition", sample_key="donor")
    tl.differential_coexpression(adata, **STIMULATION, groupby="cell_type", method="network")
    tl.differential_coexpression(adata, **STIMULATION, adjust_for="total_counts", key_added="paper")
    return adata


PLOTS = {
    "heatmap": pl.heatmap,
    "heatmap_scores": partial(pl.heatmap, network=False),
    "heatmap_unclustered": partial(pl.heatmap, key="edges"),
    "network": partial(pl.network, group="A"),
    "network_scores": partial(pl.network, group="A", network=False),
    "edges": pl.edges,
    "shapes": pl.shapes,
    "gene_pairs": pl.gene_pairs,
    "gene_pairs_named": partial(pl.gene_pairs, pairs=[("LIN1", "LIN2"), ("FOLD1", "FOLD4")]),
    "gene_pairs_changed": partial(pl.gene_pairs, key="aldg_diff"),
    "threshold_curve": partial(pl.threshold_curve, pair=("LIN1", "LIN2")),
    "difference": pl.difference,
    "difference_paper": partial(pl.difference, key="paper"),
    "difference_groups": lambda adata, show: pl.difference(adata, "A", "B", show=show),
    "difference_edges_only": lambda adata, show: pl.difference(adata, "A", "B", key="edges", show=show),
    "differential_genes": pl.differential_genes,
    "modules": pl.modules,
    "differential_modules": pl.differential_modules,
    "module_samples": partial(pl.module_samples, module="M1", group="A"),
}


def pixels_of(plot):
    """A digest of the picture."""
    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    plt.close("all")
    plot(analysed(), show=False)
    canvas = plt.gcf().canvas
    canvas.draw()
    return hashlib.sha256(canvas.buffer_rgba()).hexdigest()


def programs():
    """Each case's name and the function that computes it."""
    cases = {f"form.{form}": partial(network_of, form) for form in FORMS}
    cases["form.donors"] = partial(network_of, "log", adjust_for=["donor", "total_counts"])
    cases["form.named_depth"] = partial(network_of, "log+genes120", depth="total_counts")
    cases["form.no_depth"] = partial(network_of, "log", depth=None)
    cases["form.trusted"] = partial(network_of, "log+regress", trust_values=True)
    for form in SHALLOW_FORMS:
        cases[f"changes.{form}.network"] = partial(differential_of, form, method="network", sample_key="donor")
        cases[f"changes.{form}.scores"] = partial(
            differential_of, form, threshold="local_test", adjust_for="donor", match_means=True
        )
    for depth in ("total", "auto", "none"):
        cases[f"arrays.{depth}"] = partial(on_plain_arrays, "log+genes120", depth)
    cases |= {f"plot.{name}": partial(pixels_of, plot) for name, plot in PLOTS.items()}
    cases["large.on_disk"] = large_group_on_disk
    if SHARED.is_dir():
        cases["large.kang"] = kang
    return cases
