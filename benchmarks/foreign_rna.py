"""Other cells' RNA: what it does to a network, and what `pp.foreign_genes` removes and costs.

After the folder, name the parts to run: planted, tissue, conditions, droplets, cost. By default all.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path
from unittest.mock import patch

import anndata
import numpy as np
import pandas as pd
from common import seconds, show
from real_cells import counts_of, known_pairs, normalised, variable_genes
from scipy import sparse
from scipy.spatial import KDTree
from scipy.stats import spearmanr

from sc_aldg import get, pp, tl
from sc_aldg._anndata.checks.foreign_check import check_foreign_rna

TARGET = "CD4+ T cells"
SOURCES = "CD14+ Monocytes", "B"
NEIGHBOURS = 10


def spill_over(source, n_cells, level, rng):
    """Each cell gets a part of one source cell. The parts are exponential, with the mean `level`."""
    neighbours = source[rng.integers(source.shape[0], size=n_cells)]
    parts = np.minimum(rng.exponential(level, n_cells), 1)
    neighbours.data = rng.binomial(neighbours.data.astype(int), np.repeat(parts, np.diff(neighbours.indptr)))
    return neighbours


def doublets(source, n_cells, level, rng):
    """A share `level` of the cells get a whole source cell."""
    is_doublet = rng.random(n_cells) < level
    return sparse.diags(is_doublet.astype(float)) @ source[rng.integers(source.shape[0], size=n_cells)]


def ambient(source, n_cells, level, rng):
    """Each cell gets counts from the source's pooled profile: on average `level` of a source cell."""
    mean_cell = np.ravel(source.mean(axis=0))
    return sparse.csr_matrix(rng.poisson(np.outer(rng.gamma(2, level / 2, n_cells), mean_cell)))


def with_other_cells_rna(counts, kind, levels, rng):
    """Kang's cells, with RNA of both sources in the T cells. `levels` is one number, or one for each T cell."""
    X = sparse.csr_matrix(counts.X)
    targets = np.flatnonzero(counts.obs["cell_type"] == TARGET)
    place = sparse.eye(counts.n_obs, format="csr")[:, targets]
    result = counts.copy()
    for source in SOURCES:
        added = kind(X[(counts.obs["cell_type"] == source).to_numpy()], len(targets), levels, rng)
        result.X = sparse.csr_matrix(result.X + place @ added, dtype=np.float32)
    result.X.eliminate_zeros()
    return normalised(result)


def edges_of(adata, **settings):
    tl.coexpression(adata, "cell_type", score=0, **settings)
    return get.network(adata).set_index(["group", "gene_a", "gene_b"])


def informative_mask(adata, count):
    pp.informative_genes(adata, "cell_type", groups=TARGET, adjust_for="donor", n_top_genes=count)
    return adata.varm["informative"][TARGET].to_numpy()


def planted():
    """An edge is absent from the clean cells if it has p > 0.05 there, or a trend of the other sign."""
    counts = counts_of("kang_donors", condition="ctrl")
    rows = []
    for kind, level in (spill_over, 0.1), (doublets, 0.05), (ambient, 0.05):
        adata = with_other_cells_rna(counts, kind, level, np.random.default_rng(0))
        settings = {"groups": TARGET, "adjust_for": "donor", "mask_var": informative_mask(adata, 1000)}
        every_pair = edges_of(normalised(counts), fdr=1, **settings)
        clean = every_pair.index[every_pair["pval_adj"] <= 0.05]
        before = edges_of(adata, **settings)
        pp.foreign_genes(adata, "cell_type")
        for step, edges in ("before", before), ("after", edges_of(adata, **settings)):
            in_clean = every_pair.reindex(edges.index)
            is_reversed = (in_clean["trend"] * edges["trend"] < 0) & (edges["shape"] != "non-monotone")
            is_absent = ~(in_clean["pval"] <= 0.05) | is_reversed
            rows.append(
                {
                    "planted": kind.__name__.replace("_", "-"),
                    "step": step,
                    "edges": len(edges),
                    "absent from the clean cells, %": 100 * is_absent.mean(),
                    "no edge there, %": 100 * (~edges.index.isin(clean)).mean(),
                    "clean edges kept, %": 100 * clean.isin(edges.index).mean(),
                }
            )
    show("Kang's T cells with RNA of monocytes and B cells", rows)


def neighbour_types(adata):
    """Cells x types: the type's share of the cell's nearest neighbours in its section."""
    is_type = pd.get_dummies(adata.obs["cell_type"]).astype(float)
    shares = is_type.copy()
    sections = adata.obs.get("section", pd.Series(0, adata.obs_names))
    for cells in sections.groupby(sections, observed=True).indices.values():
        positions = np.asarray(adata.obsm["spatial"])[cells]
        nearest = KDTree(positions).query(positions, NEIGHBOURS + 1)[1][:, 1:]
        shares.iloc[cells] = is_type.to_numpy()[cells[nearest]].mean(axis=1)
    return shares


def shares_against_neighbours(adata):
    """In groups of 300 cells: a source's share against its own cells nearby, and against the other sources'."""
    around = neighbour_types(adata)
    same, other = [], []
    for group, cells in adata.obs.groupby("cell_type", observed=True).indices.items():
        shares = adata.obsm["foreign_shares"].iloc[cells]
        sources = [source for source in shares if shares[source].mean() >= 0.01]
        if len(cells) < 300:
            continue
        for source in sources:
            for neighbour in sources:
                nearby = around[neighbour].iloc[cells]
                if nearby.std() > 0 and group != neighbour:
                    (same if neighbour == source else other).append(spearmanr(shares[source], nearby).statistic)
    return {
        "pairs of group and source": len(same),
        "that rise": int((np.array(same) > 0).sum()),
        "median Spearman": np.median(same),
        "with other neighbours": np.median(other),
    }


def tissue():
    rows = []
    for name in "xenium_breast", "merfish":
        adata = normalised(counts_of(name))
        row = {"data": name}
        for step in "before", "after":
            if step == "after":
                pp.foreign_genes(adata, "cell_type")
            tl.coexpression(adata, "cell_type", score=0)
            tl.modules(adata)
            summary = get.module_summary(adata)
            show(f"{name}, {step}", summary[["group", "n_genes", "hubs", "foreign_to"]].to_dict("records"))
            row[f"foreign modules {step}"] = f"{summary['foreign_to'].notna().sum()} of {len(summary)}"
        rows.append(row | shares_against_neighbours(adata))
    show("Tissue sections", rows)


def alarms(adata, genes, gene_sets, remove_foreign):
    """Whether the network test rejects, whether any module's activity changes, and the share of modules that do."""
    design = {"case": "leaky", "reference": "tight", "sample_key": "sample", "pair_key": "donor"}
    shared = {"groupby": "cell_type", "groups": TARGET, "adjust_for": "donor", "remove_foreign": remove_foreign}
    tl.differential_coexpression(adata, "leak", method="network", mask_var=genes, n_perms=59, **design, **shared)
    tl.project_modules(adata, gene_sets, **shared)
    tl.differential_modules(adata, "leak", key="projected", **design)
    activity = get.differential_modules(adata, key="projected").query("measure == 'activity'")
    return {
        "network test": get.differential_test(adata)["pval"].item() <= 0.05,
        "any module's activity": (activity["pval_adj"] <= 0.05).any(),
        "each module's activity": (activity["pval"] <= 0.05).mean(),
    }


def conditions(n_runs=25):
    """Each donor's T cells are dealt into two samples, and one gets three times the spill-over of the other."""
    counts = counts_of("kang_donors", condition="ctrl")
    is_target = (counts.obs["cell_type"] == TARGET).to_numpy()
    rows = []
    for run in range(n_runs):
        rng = np.random.default_rng(run)
        is_leaky = rng.random(counts.n_obs) < 0.5
        adata = with_other_cells_rna(counts, spill_over, np.where(is_leaky[is_target], 0.09, 0.03), rng)
        adata.obs["leak"] = np.where(is_leaky, "leaky", "tight")
        adata.obs["sample"] = adata.obs["donor"].astype(str) + adata.obs["leak"]
        if run == 0:  # the modules and genes that an analyst would have without the step
            genes = informative_mask(adata, 300)
            edges_of(adata, groups=TARGET, adjust_for="donor")
            tl.modules(adata)
            gene_sets = get.modules(adata)
        pp.foreign_genes(adata, "cell_type", groups=TARGET)
        for step in "before", "after":
            rows.append({"step": step, **alarms(adata, genes, gene_sets, remove_foreign=step == "after")})
    show(f"The share of {n_runs} runs with an alarm at 0.05", pd.DataFrame(rows).groupby("step", sort=False).mean())


def clean_droplets():
    pbmc3k = counts_of("pbmc3k")
    main_types = pbmc3k.obs["cell_type"].value_counts().index[:7]
    return {
        "pbmc3k": (pbmc3k, {"groups": list(main_types)}),
        "pbmc_facs": (counts_of("pbmc_facs"), {}),
        "Kang, control": (counts_of("kang_donors", condition="ctrl"), {"adjust_for": "donor"}),
        "Kang, stimulated": (counts_of("kang_donors", condition="stim"), {"adjust_for": "donor"}),
    }


def warns_of_foreign_rna(adata, **settings):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tl.coexpression(adata, "cell_type", score=0, **settings)
    return any("foreign_genes" in str(warning.message) for warning in caught)


def known_edges(adata, **settings):
    edges = edges_of(adata, **settings).query("shape == 'rising'").reset_index()
    first, second = (adata.var_names.get_indexer(edges[end]) for end in ("gene_a", "gene_b"))
    return edges[known_pairs(adata.var_names)[first, second]].set_index(["group", "gene_a", "gene_b"]).index


def droplets():
    warned, costs = [], []
    for name, (counts, settings) in clean_droplets().items():
        adata = normalised(counts)
        row = {"data": name, "variable": warns_of_foreign_rna(adata, genes=variable_genes(adata, 2000), **settings)}
        pp.informative_genes(adata, "cell_type", **settings)
        warned.append(row | {"informative": warns_of_foreign_rna(adata, **settings)})
        before = known_edges(adata, **settings)
        pp.foreign_genes(adata, "cell_type")
        is_lost = pd.Series(~before.isin(known_edges(adata, **settings)), before)
        for group, lost in is_lost.groupby("group"):
            costs.append({"data": name, "group": group, "known edges": len(lost), "lost, %": 100 * lost.mean()})
    show("Whether a bare call warns, with variable and with informative genes", warned)
    show("Rising edges that STRING knows, and how many the step loses", costs)


def added_by_check(adata, **settings):
    """The seconds of a call, and the check's time over that of the rest: medians of three calls."""
    checks, calls = [], []

    def timed_check(*arguments):
        start = time.perf_counter()
        result = check_foreign_rna(*arguments)
        checks.append(time.perf_counter() - start)
        return result

    with patch("sc_aldg.tl._coexpression_checks.check_foreign_rna", timed_check):
        for _ in range(3):
            calls.append(seconds(lambda: tl.coexpression(adata, "cell_type", **settings), repeats=1))
    return np.median(calls), np.median(np.divide(checks, np.subtract(calls, checks)))


def cost():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name in "xenium_breast", "pbmc3k", "kang_donors":
            adata = normalised(counts_of(name))
            adata.var["highly_variable"] = adata.var_names.isin(variable_genes(adata, min(2000, adata.n_vars)))
            adata.write_h5ad(Path(folder) / "cells.h5ad")
            backed = anndata.read_h5ad(Path(folder) / "cells.h5ad", backed="r")
            largest = adata.obs["cell_type"].mode()[0]
            calls = {
                "all groups, score=0": {"score": 0},
                "one group, score=0": {"groups": largest, "score": 0},
            }
            for place, data in ("in memory", adata), ("on disk", backed):
                for call, settings in calls.items():
                    total, added = added_by_check(data, **settings)
                    rows.append({"data": name, "place": place, "call": call, "s": total, "added, %": 100 * added})
            backed.file.close()
    show("What the check adds to `tl.coexpression`", rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (planted, tissue, conditions, droplets, cost)}
    for part in sys.argv[2:] or parts:
        parts[part]()
