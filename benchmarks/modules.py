"""Modules on real cells: do they come back, where do they hold, whose are they, and what changes them?

After the folder, name the parts: members, stability, holding, species, foreign, level, uneven, interferon, names.
By default all.
"""

import sys
from itertools import permutations, product

import anndata
import numpy as np
import pandas as pd
from common import show
from real_cells import OTHER_TYPES, SINGLE_TYPES, counts_of, detection, expressed_genes, folder, halves, normalised
from scipy import sparse

from sc_aldg import get, pp, tl

INTERFERON = ["ISG15", "ISG20", "IFI6", "IFIT1", "IFIT2", "IFIT3", "MX1", "LY6E", "OAS1", "IRF7", "IFITM3", "RSAD2"]
PAIRED = {"reference": "ctrl", "sample_key": "sample", "pair_key": "donor"}
TYPES = SINGLE_TYPES | OTHER_TYPES


def donors(adata):
    return next((name for name in ("sample", "donor") if name in adata.obs), None)


def with_modules(adata, groupby=None, **settings):
    pp.informative_genes(adata, groupby, n_top_genes=500, adjust_for=donors(adata), **settings)
    tl.coexpression(adata, groupby, adjust_for=donors(adata), score="network", threshold="local_test", **settings)
    tl.modules(adata)
    return adata


def agreement(one, other):
    """The members that are also in their module's closest match, and the Jaccard index of the pairs in a module."""
    shared = pd.crosstab(one, other).drop(index=0).drop(columns=0).to_numpy()
    both, *pairs = ((n * (n - 1)).sum() for n in (shared, np.bincount(one)[1:], np.bincount(other)[1:]))
    confirmed = np.mean([shared.max(axis=axis, initial=0).sum() for axis in (0, 1)])
    members = np.count_nonzero([one, other]) / 2
    return {"members": members, "confirmed": confirmed, "Jaccard": both / max(sum(pairs) - both, 1)}


def members():
    rows = []
    for name, cells in TYPES.items():
        sides = [with_modules(half) for half in halves(normalised(counts_of(*cells)), 0)]
        rows.append({"cells": name, **agreement(*(half.varm["aldg_module"]["all"].to_numpy() for half in sides))})
    table = pd.DataFrame(rows).set_index("cells")
    table.loc["mean"] = table.mean()
    show("Modules of two halves of the cells; each half's 500 informative genes", table)


def stability():
    rows = []
    designs = {
        "weak": (40, [0.38] * 12),
        "non-monotone": (40, None),
        "clear": (1000, [0.55] * 12),
        "graded": (1000, np.geomspace(0.8, 0.05, 40)),
    }
    for name, (n_genes, loadings) in designs.items():
        found = []
        for seed in range(20 if n_genes < 100 else 6):
            rng = np.random.default_rng(seed)
            state, X = rng.normal(size=(600, 1)), rng.normal(size=(600, n_genes))
            if loadings is None:
                X[:, :12] *= np.exp(0.45 * state)
            else:
                X[:, : len(loadings)] += state * loadings
            tl.modules(adata := tl.coexpression(anndata.AnnData(X), score="network", threshold="local_test", copy=True))
            found.append(get.modules(adata).query("module == 'M1'"))
        sets = [set(each["gene"]) for each in found]
        real = np.mean([len(a & b) / len(a | b) for a, b in permutations(sets, 2) if a])
        stated = np.nanmean([each["stability"].mean() for each in found])
        rows.append({"module": name, "among genes": n_genes, "stated": stated, "between experiments": real})
    show("Stability in simulated experiments of 600 cells", rows)


def held(adata, sets, **settings):
    tl.project_modules(adata, sets, adjust_for=donors(adata), **settings)
    return get.module_preservation(adata, key="projected")


def random_sets(adata, count=200):
    rng, genes = np.random.default_rng(0), expressed_genes(adata, 3000)
    return {f"set{n}": rng.choice(genes, rng.integers(5, 60), replace=False).tolist() for n in range(count)}


def holding():
    rows = []
    for name, cells in SINGLE_TYPES.items():
        adata = normalised(counts_of(*cells))
        apart = np.random.default_rng(0).permutation(adata.n_obs) < 100
        table = held(adata[apart].copy(), get.modules(with_modules(adata[~apart].copy())))
        random = [(held(each, random_sets(adata))["pval_adj"] <= 0.05).mean() for each in (adata[apart].copy(), adata)]
        raw = (adata.uns["projected"]["modules"]["preservation"]["pval"] <= 0.05).mean()
        found = {"modules": len(table), "hold in 100 cells": (table["pval_adj"] <= 0.05).sum()}
        rows.append({"cells": name, **found, "random, 100": random[0], "random, all": random[1], "unadjusted": raw})
    adata = normalised(counts_of("kang_donors"))
    tl.project_modules(adata, random_sets(adata), adjust_for=["cell_type", "sample"])
    passing = (adata.uns["projected"]["modules"]["preservation"][["pval_adj", "pval"]] <= 0.05).mean()
    rows.append(
        {"cells": f"all {adata.n_obs:,} of Kang", "random, all": passing.iloc[0], "unadjusted": passing.iloc[1]}
    )
    show("Modules in 100 cells that were set apart, and the share of 200 random sets that hold", rows)


def species():
    human, mouse = with_modules(normalised(counts_of(*TYPES["purified CD34+"]))), normalised(counts_of("paul15"))
    pairs = pd.read_csv(folder().parent / "reference" / "orthologues.csv.gz")
    table = held(mouse, get.modules(human), gene_map=dict(pairs.to_numpy()))
    table = get.module_summary(human)[["module", "n_genes", "hubs"]].merge(
        table, "left", "module", suffixes=("", " found")
    )
    show(
        "Human CD34+ modules in paul15's mouse cells",
        table[["hubs", "n_genes", "n_genes found", "cohesion", "pval_adj"]].to_dict("records"),
    )


def foreign():
    rows, cells = [], counts_of("kang_donors", condition="stim")
    own, others = (np.flatnonzero(cells.obs["cell_type"] == name) for name in ("CD4+ T cells", "CD14+ Monocytes"))
    for kind in ("nothing", "doublets in 3% of the cells", "ambient RNA, 3% of the counts"):
        rng, counts = np.random.default_rng(0), cells.X.toarray()
        if kind.startswith("doublets"):
            counts[own[:: 100 // 3]] += counts[rng.choice(others, len(own[:: 100 // 3]))]
        elif kind.startswith("ambient"):
            soup = counts[others].sum(axis=0) / counts[others].sum() * counts[own].sum(axis=1).mean()
            counts[own] += rng.poisson(np.outer(rng.exponential(0.03, len(own)), soup))
        adata = cells.copy()
        adata.X = sparse.csr_matrix(counts)
        table = get.module_summary(with_modules(normalised(adata), "cell_type", groups="CD4+ T cells"))
        marked = [f"{row.hubs} ({row.foreign_to})" for row in table.dropna(subset="foreign_to").itertuples()]
        rows.append({"added from monocytes": kind, "modules": len(table), "foreign": "; ".join(marked)})
    show("Kang's stimulated T cells", rows)


def level():
    both = counts_of("kang_donors", ["CD14+ Monocytes"])
    stim, ctrl = (np.ravel(both[both.obs["condition"] == name].X.sum(axis=0)) + 1 for name in ("stim", "ctrl"))
    change, rows = stim / ctrl * ctrl.sum() / stim.sum(), []
    for condition in ("ctrl", "stim"):
        cells = both[both.obs["condition"] == condition].copy()
        sets = get.modules(real := with_modules(normalised(cells)))
        for seed in range(10):
            rng, adata = np.random.default_rng(seed), cells.copy()
            is_case, counts = rng.random(cells.n_obs) < 0.5, cells.X.tocoo()
            kept = np.minimum(np.where(is_case[counts.row], change[counts.col], 1 / change[counts.col]), 1)
            counts.data = rng.binomial(counts.data.astype(int), kept).astype(np.float32)
            adata.X, adata.obs["dealt"] = counts.tocsr(), is_case
            adata.X.eliminate_zeros()
            tl.project_modules(adata := normalised(adata), sets, key_added="aldg")
            tl.differential_modules(adata, "dealt", reference=False, sample_key="donor", rng=seed)
            rows.append(get.differential_modules(adata).assign(case="interferon's fold changes alone"))
            real.obs["dealt"] = real.obs["donor"].isin(rng.permutation(real.obs["donor"].unique())[:4])
            tl.differential_modules(real, "dealt", reference=False, sample_key="donor", rng=seed)
            rows.append(get.differential_modules(real).assign(case="donors dealt four against four"))
    table = pd.concat(rows).eval("rejects = pval <= 0.05").groupby(["case", "measure"])["rejects"].agg(["mean", "size"])
    show("Share of tests with p <= 0.05; the modules of Kang's monocytes in each condition, 10 dealings", table)


# The cells that are kept of each donor: the cases' first, and then the controls'
UNEVEN_DESIGNS = {
    "all cells": ([1000] * 4, [1000] * 4),
    "small cases": ([20] * 4, [1000] * 4),
    "two small cases": ([20] * 2, [1000] * 6),
    "two large cases": ([1000] * 2, [20] * 6),
    "mixed": ([12, 40, 120, 1000], [12, 40, 120, 1000]),
    "small cases among 23 donors": ([15] * 11, [1000] * 12),
    "few small cases among 23": ([15] * 5, [1000] * 18),
}


def sets_by_rarity(adata, rng, count=40):
    """Random sets of common, rare and very rare genes, and of one common gene with many very rare ones."""
    detected = detection(adata) / adata.n_obs
    pools = {
        "common": adata.var_names[detected > 0.2],
        "rare": adata.var_names[(detected > 0.005) & (detected <= 0.03)],
        "very rare": adata.var_names[detected <= 0.005],
    }
    sets = {}
    for number in range(count):
        for kind, pool in pools.items():
            sets[f"{kind}:{number}"] = list(rng.choice(pool, rng.integers(4, 30), replace=False))
        sets[f"mixed:{number}"] = [*sets[f"very rare:{number}"], rng.choice(pools["common"])]
    return sets


def uneven(n_dealings=12):
    types = [normalised(counts_of(*TYPES[name])) for name in ("Kang monocytes", "Kang CD4 T", "astrocyte nuclei")]
    rows = []
    for (design, (case_cells, control_cells)), cells, seed in product(UNEVEN_DESIGNS.items(), types, range(n_dealings)):
        rng = np.random.default_rng(seed)
        donors = rng.permutation(np.array(cells.obs["donor"].unique()))
        if len(donors) < len(case_cells + control_cells):
            continue
        kept = []
        for donor, n_cells in zip(donors, case_cells + control_cells, strict=False):
            kept.extend(rng.permutation(np.flatnonzero(cells.obs["donor"] == donor))[:n_cells])
        adata = cells[np.sort(kept)].copy()
        # As a trait that is 0 or 2, which gets the same test of activity and saves the time of cohesion's
        adata.obs["dealt"] = 2 * adata.obs["donor"].isin(donors[: len(case_cells)])
        sets = sets_by_rarity(cells, rng)
        tl.project_modules(adata, sets)
        tl.differential_modules(adata, "dealt", sample_key="donor", key="projected")
        pvals = get.differential_modules(adata, key="projected").set_index("module")["pval"]
        rows += [{"samples": design, "genes": name.split(":")[0], "pval": pvals.get(name, np.nan)} for name in sets]
    table = pd.DataFrame(rows)
    tested = table.dropna().assign(rejects=lambda table: table["pval"] <= 0.05)
    shares = tested.pivot_table("rejects", "samples", "genes", sort=False)
    show("Share of tests of activity with p <= 0.05; real donors dealt at random, and random sets", shares)
    show("Sets that were tested", table.pivot_table("pval", "samples", "genes", aggfunc="count", sort=False))


def names():
    reactome = pd.read_csv(folder().parent / "reference" / "reactome.csv.gz")
    adata = with_modules(normalised(counts_of("kang_donors")), "cell_type")
    table = get.module_summary(adata, terms=reactome)
    show("Kang's modules, named by Reactome", table[["group", "hubs", "term", "term_pval_adj"]].to_dict("records"))


def interferon():
    adata = with_modules(normalised(counts_of("kang_donors")), "cell_type")
    tl.differential_modules(adata, "condition", **PAIRED)
    tests = get.differential_modules(adata)
    passing = (tests[["pval", "pval_adj"]] <= 0.05).groupby(tests["measure"]).sum()
    show(f"Of Kang's {len(get.module_summary(adata))} modules, those that pass 0.05", passing)
    named = get.module_summary(adata, terms={"interferon": INTERFERON}).query("term_pval_adj < 0.001")
    show("The interferon modules", named[["group", "hubs", "foreign_to"]].to_dict("records"))
    module = named.loc[named["term_pval_adj"].idxmin()]
    sets = get.modules(adata, module["group"]).query("module == @module.module")
    tl.project_modules(adata, sets, "cell_type", adjust_for="sample")
    tl.differential_modules(adata, "condition", **PAIRED, key="projected")
    show(
        f"That of {module['group']}, in each type", get.differential_modules(adata, key="projected").to_dict("records")
    )


if __name__ == "__main__":
    for part in sys.argv[2:] or (
        "members",
        "stability",
        "holding",
        "species",
        "foreign",
        "level",
        "uneven",
        "interferon",
        "names",
    ):
        globals()[part]()
