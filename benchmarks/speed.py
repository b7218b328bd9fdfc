"""`tl.coexpression` against a loop over `scipy.stats.kendalltau`, and how its time scales."""

from functools import partial

from common import aldg_seconds, kendall_rate, n_pairs, random_cells, seconds_in_turns, show

from sc_aldg import tl
from sc_aldg._anndata.checks.budget import scoring_cost
from sc_aldg._anndata.opening import open_groups
from sc_aldg._run.runner import count_workers

CASES = [(250, 0.5, 2000), (1000, 0.0, 1000), (10_000, 0.9, 400), (100_000, 0.9, 150)]

VARIANTS = {
    "scores": {"fdr": None},
    "on one thread": {"fdr": None, "n_jobs": 1},
    "with the network": {},
    "with `adjust_for`": {"fdr": None, "adjust_for": "depth"},
}

tl.coexpression(random_cells(100, 20), fdr=None, min_expression=0)  # compiles
rows = []
for n_cells, zeros, n_genes in CASES:
    adata = random_cells(n_cells, n_genes, zeros)
    before = kendall_rate(adata)
    times = seconds_in_turns({name: partial(tl.coexpression, adata, **each) for name, each in VARIANTS.items()}, 2)
    taken = times.pop("scores")
    few = adata[:, : n_genes // 3].copy()
    selection = open_groups(adata)
    rate = n_pairs(n_genes) / taken
    rows.append(
        {
            "cells": n_cells,
            "zeros": f"{zeros:.0%}",
            "genes": n_genes,
            "pairs a second": rate,
            "x kendalltau": rate / max(before, kendall_rate(adata)),
            **(times / taken),
            "with `min_expression=0`": aldg_seconds(few, 1, fdr=None, min_expression=0)
            / aldg_seconds(few, 2, fdr=None),
            "estimate": scoring_cost(selection, selection.groups[0]).seconds / count_workers(None) / taken,
        }
    )
show("The scores alone, with the default threshold; times are relative to that", rows)

rows = []
for zeros, sizes in [
    (0.9, [(10_000, 150), (100_000, 150)]),
    (0.0, [(1000, 100), (10_000, 100)]),
    (0.0, [(1000, 200), (1000, 2000)]),
]:
    before, after = (aldg_seconds(random_cells(*size, zeros), 2, fdr=None) for size in sizes)
    names = [f"{cells:,} x {genes:,}" for cells, genes in sizes]
    rows.append({"from": names[0], "to": names[1], "zeros": f"{zeros:.0%}", "time grows": after / before})
show("Growth, cells x genes", rows)
