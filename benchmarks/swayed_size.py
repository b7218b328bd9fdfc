"""True and false edges where large programmes sway the cells' size, in groups of 1,000 to 50,000 cells.

The means and depths are those of Kang's monocytes. A programme's activity is log-normal, and its genes follow it with
powers from 0.6 to 1.4. Every gene also has its own negative binomial noise. An edge is true if its genes share
a programme.

After the folder, name the parts to run: holds, limits. By default both. It takes only the public functions, so an
earlier release can be measured by putting that on the PYTHONPATH.
"""

import sys
from typing import NamedTuple

import anndata
import numpy as np
import pandas as pd
from common import show
from real_cells import CELL_TYPES, counts_of, normalised
from scipy import sparse

from sc_aldg import get, tl

N_CELLS = 1000, 3000, 10_000, 50_000
TESTED_GENES = 400  # the commonest, which the size affects most
CELLS_PER_BLOCK = 2000

monocytes = counts_of(*CELL_TYPES["Kang monocytes"])
DEPTHS = monocytes.obs["total_counts"].to_numpy()
SHARES = np.sort(np.ravel(monocytes.X.sum(axis=0)))[::-1] / monocytes.X.sum()


class Design(NamedTuple):
    sizes: list[int]  # of the programmes
    among: int = 2000  # they lie among this many of the commonest genes
    overlap: bool = False
    falling: float = 0  # the share of a programme's genes that fall as the others rise
    n_donors: int = 1
    panel: int | None = None  # this many genes, from common to rare, in place of the 2,000 commonest
    kept: int | None = None  # only this many genes stay in the object, beside the totals of all


HOLDS = {
    "two programmes among the commonest genes": Design([45, 25], among=200),
    "the same, in 20 donors": Design([45, 25], among=200, n_donors=20),
    "18 programmes in 45% of the genes": Design([50] * 18),
    "36 programmes in 45% of the genes": Design([25] * 36),
    "one programme in 45% of the genes": Design([900]),
    "five that overlap": Design([60] * 5, among=300, overlap=True),
    "three with genes that oppose each other": Design([60] * 3, among=400, falling=0.3),
    "a panel of 300 genes, 45% in five programmes": Design([27] * 5, among=300, panel=300),
    "300 genes kept, with the totals of all": Design([100, 60], among=600, kept=300),
}
LIMITS = {
    "one programme in 60% of the genes": Design([1200]),
    "12 programmes in 60% of the genes": Design([100] * 12),
    "a panel of 100 genes, 36% in three programmes": Design([12] * 3, among=100, panel=100),
    "a panel of 40 genes, 30% in two programmes": Design([6] * 2, among=40, panel=40),
    "150 genes kept, with the totals of all": Design([45, 25], among=200, kept=150),
}


def programme_powers(design, n_genes, rng):
    """Programmes x genes: the power with which each gene follows each programme, or 0."""
    powers = np.zeros((len(design.sizes), n_genes))
    free_genes = rng.permutation(design.among)
    for programme, size in enumerate(design.sizes):
        if design.overlap:
            genes = rng.choice(design.among, size, replace=False)
        else:
            genes, free_genes = free_genes[:size], free_genes[size:]
        signs = np.where(np.arange(size) < design.falling * size, -1, 1)
        powers[programme, genes] = signs * rng.uniform(0.6, 1.4, size)
    return powers


def simulate(design, n_cells, rng):
    """Log-normalised cells, and genes x genes: which pairs share a programme."""
    shares = SHARES[:2000]
    if design.panel is not None:
        ranks = np.arange(design.panel)
        shares = SHARES[ranks + 1500 * ranks**2 // design.panel**2]
    powers = programme_powers(design, len(shares), rng)
    donor = rng.integers(design.n_donors, size=n_cells)
    donor_shifts = rng.lognormal(0, 0.3 if design.n_donors > 1 else 0, (design.n_donors, len(shares)))

    blocks = []
    for donors in np.array_split(donor, n_cells // CELLS_PER_BLOCK + 1):
        log_activity = rng.normal(0, 0.5, (len(donors), len(powers)))
        rates = shares * donor_shifts[donors] * np.exp(log_activity @ powers - (powers**2).sum(axis=0) / 8)
        rates *= rng.gamma(8, 1 / 8, rates.shape)
        blocks.append(sparse.csr_matrix(rng.poisson(rng.choice(DEPTHS, (len(donors), 1)) * rates), dtype=np.float32))
    adata = normalised(anndata.AnnData(sparse.vstack(blocks, "csr")))
    adata.obs["donor"] = pd.Categorical(donor)
    return adata[:, : design.kept].copy(), np.abs(powers).T @ np.abs(powers) > 0


def true_and_false_edges(design, n_cells):
    adata, shares_a_programme = simulate(design, n_cells, np.random.default_rng([1, n_cells]))
    adjust_for = "donor" if design.n_donors > 1 else None
    tl.coexpression(adata, genes=adata.var_names[:TESTED_GENES], adjust_for=adjust_for, score=0)
    edges = get.network(adata)
    is_true = shares_a_programme[edges["gene_a"].astype(int), edges["gene_b"].astype(int)]
    return f"{is_true.sum():,} / {(~is_true).mean():.1%}"


def report(title, designs):
    rows = []
    for name, design in designs.items():
        rows.append({"design": name, **{f"{n:,} cells": true_and_false_edges(design, n) for n in N_CELLS}})
    show(f"{title}: true edges / the share of false ones, at a nominal 5%", rows)


if __name__ == "__main__":
    parts = {"holds": ("Most genes are bystanders", HOLDS), "limits": ("Harder designs", LIMITS)}
    for part in sys.argv[2:] or parts:
        report(*parts[part])
