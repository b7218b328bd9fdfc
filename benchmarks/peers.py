"""Pairs a second of every measure and of other libraries, on 1,000 dense cells."""

import numpy as np
import scipy.stats
from common import kendall_rate, loop_rate, n_pairs, random_cells, seconds, show

from sc_aldg import stats
from sc_aldg._run.runner import count_workers

adata = random_cells(1000, 1000)
X, kendall = adata.X.astype(float), kendall_rate(adata)


def rate(function, n_genes):
    return n_pairs(n_genes) / seconds(lambda: function(X[:, :n_genes]), 2)


rates = {
    "numpy.corrcoef (Pearson)": rate(lambda X: np.corrcoef(X.T), 1000),
    "scipy spearmanr": rate(scipy.stats.spearmanr, 1000),
    "scipy kendalltau, loop": kendall,
}
try:
    import dcor

    rates["dcor, loop"] = loop_rate(lambda x, y: dcor.distance_correlation(x.astype(float), y.astype(float)), adata)
except ImportError:
    print("dcor is not installed.")
try:
    from ccc.coef import ccc

    rates["ccc-coef"] = rate(lambda X: ccc(X.T, n_jobs=count_workers(None)), 40)
except ImportError:
    print("ccc-coef is not installed.")

GENES = {"aldg": 1000, "avgcsn": 1000, "pearson": 1000, "spearman": 1000, "kendall": 200, "dcor": 200, "hoeffding": 200}
GENES |= {"mrank": 150, "hsic": 100, "taustar": 40, "mic": 20, "hhg": 12}
for method, n_genes in GENES.items():
    rates[f"sc_aldg {method}"] = rate(lambda X, method=method: stats.pairwise(X, method), n_genes)
show("1,000 cells", [{"measure": name, "pairs a second": r, "x kendalltau": r / kendall} for name, r in rates.items()])
