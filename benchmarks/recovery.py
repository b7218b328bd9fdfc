"""Average precision of the planted edges, beside Pearson and Spearman.

`--choose` searches avgCSN's settings for shallow data, on seeds that the main table does not use.
"""

import sys

import numpy as np
import pandas as pd
from common import show
from sklearn.metrics import average_precision_score

from sc_aldg import datasets, stats

SHALLOW = {"method": "avgcsn", "alpha": "1/n", "bandwidth": 5}  # the best overall in `--choose`
SETTINGS = {
    "Pearson": ({"method": "pearson"}, False),
    "Spearman": ({"method": "spearman"}, False),
    "Pearson, adjusted": ({"method": "pearson"}, True),
    "aLDG": ({}, False),
    "aLDG, adjusted": ({}, True),
    "aLDG, adjusted, bandwidth 3": ({"bandwidth": 3}, True),
    "aLDG, adjusted, local_test": ({"threshold": "local_test"}, True),
    "avgCSN, adjusted": ({"method": "avgcsn"}, True),
    "shallow setting": (SHALLOW, True),
}


def precisions(settings, n_cells, mean_count, seeds):
    """For all planted edges, and for each kind against the unplanted pairs."""
    rows = []
    for seed in seeds:
        adata = datasets.planted_modules(n_cells, n_cell_types=1, mean_count=mean_count, rng=seed)
        strata, edges = stats.make_strata(adata.obs["total_counts"]), adata.uns["planted_edges"]
        kind = np.full((adata.n_vars,) * 2, "", object)
        places = tuple(adata.var_names.get_indexer(edges[end]) for end in ("gene_a", "gene_b"))
        kind[places] = np.where(edges["monotone"], edges["module"].replace("non_monotone", "linear"), "non-monotone")
        upper = np.triu_indices(adata.n_vars, 1)
        kind = kind[upper]
        for name, (arguments, adjusted) in settings.items():
            scores = np.abs(stats.pairwise(adata.X, strata=strata if adjusted else None, **arguments))[upper]
            row = {"measure": name, "all": average_precision_score(kind != "", scores)}
            for each in ("linear", "non-monotone", "subpopulation"):
                compared = (kind == each) | (kind == "")
                row[each] = average_precision_score(kind[compared] == each, scores[compared])
            rows.append(row)
    return pd.DataFrame(rows).groupby("measure", sort=False).mean()


if "--choose" in sys.argv:
    grid = {
        f"alpha {alpha}, bandwidth {bandwidth}": ({"method": "avgcsn", "alpha": alpha, "bandwidth": bandwidth}, True)
        for alpha in (0.01, "1/n", 1e-4, 1e-5)
        for bandwidth in (1, 2, 3, 4, 5)
    }
    show(
        "2,000 cells, mean count 0.5",
        precisions({"Pearson": SETTINGS["Pearson"]} | grid, 2000, 0.5, range(100, 106)).round(2),
    )
else:
    tables = {(n, count): precisions(SETTINGS, n, count, range(10)) for n in (300, 2000) for count in (0.5, 2, 10)}
    show(
        "All edges, by cells and mean count",
        pd.DataFrame({f"{n:,} / {count}": t["all"] for (n, count), t in tables.items()}).round(2),
    )
    for count in (0.5, 2):
        show(f"By kind of edge, 2,000 cells, mean count {count}", tables[2000, count].round(2))
