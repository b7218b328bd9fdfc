"""Each kernel's time beside the cost model's, which picks between them. Refit `_aldg/methods/counters.py` from this."""

from functools import partial

import numpy as np
from common import random_cells, seconds, show

from sc_aldg._aldg.methods.aldg import Aldg
from sc_aldg._counts.expression import Expression
from sc_aldg._counts.values import to_columns
from sc_aldg._run.method import sort_genes
from sc_aldg._run.tiling import Pairs

rows = []
for n_cells, side in [(100, 128), (1000, 96), (3000, 48), (10_000, 24), (30_000, 12)]:
    for zeros in (0, 0.7, 0.95):
        for n_strata in (1, 20, 100) if n_cells >= 1000 else (1,):
            X, strata = random_cells(n_cells, 2 * side, zeros).X, np.arange(n_cells) % n_strata
            genes = sort_genes(Expression(to_columns(X), strata=strata), Aldg())
            pairs = Pairs.listed(*np.indices((side, side)).reshape(2, -1) + np.array([[0], [side]]))
            model = Aldg().pass_seconds(pairs.load(genes))
            row, taken = {"cells": n_cells, "zeros": f"{zeros:.0%}", "strata": n_strata}, {}
            for kernel in model:
                taken[kernel] = seconds(partial(Aldg().pair_thresholds, pairs.tile(genes, kernel)[0]), 2) / max(
                    1000 // n_cells, 5
                )
                row |= {
                    f"{kernel.name} ns": 1e9 * taken[kernel] / side**2 / n_cells,
                    f"{kernel.name} model": model[kernel] / taken[kernel],
                }
            rows.append(row | {"chosen / best": taken[min(model, key=model.get)] / min(taken.values())})
show("Nanoseconds a pair, cell and pass on one core; the model relative to them", rows)
