"""Data, timing and tables for the benchmarks."""

import math
import time
import warnings
from collections import defaultdict

import anndata
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.stats import kendalltau

import sc_aldg
from sc_aldg._kernels import jit

warnings.simplefilter("ignore", sc_aldg.AldgWarning)
# Times are those of an install that has been used, so every kernel counts as worth compiling. See first_call.py.
jit._seconds_saved = defaultdict(lambda: math.inf)


def random_cells(n_cells, n_genes, zeros=0.0, seed=0):
    """Independent log-normalised-looking genes; CSR if there are zeros."""
    rng = np.random.default_rng(seed)
    blocks = []
    for begin in range(0, n_cells, 10_000):
        shape = min(10_000, n_cells - begin), n_genes
        if zeros:
            block = sparse.csr_matrix(rng.random(shape, np.float32) >= zeros, dtype=np.float32)
            block.data[:] = np.log1p(rng.gamma(2, 2, block.nnz))
        else:
            block = np.log1p(rng.gamma(2, 2, shape)).astype(np.float32)
        blocks.append(block)
    adata = anndata.AnnData(sparse.vstack(blocks, "csr") if zeros else np.vstack(blocks))
    adata.obs["depth"] = rng.lognormal(size=n_cells)
    return adata


def seconds(function, repeats=3):
    """The shortest of a few runs, which leaves out compilation."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def seconds_in_turns(functions, rounds=4):
    """The same for several functions, which take turns so that a busy spell of the machine slows them alike."""
    times = [{name: seconds(function, 1) for name, function in functions.items()} for _ in range(rounds)]
    return pd.DataFrame(times).min()


def n_pairs(n_genes):
    return n_genes * (n_genes - 1) // 2


def columns_of(adata, count):
    X = adata.X[:, :count]
    return np.ascontiguousarray((X.toarray() if sparse.issparse(X) else X).T)


def loop_rate(function, adata):
    """Pairs a second of a Python loop over some of the data's own columns."""
    columns = columns_of(adata, 40 if adata.n_obs <= 10_000 else 10)
    pairs = [(columns[i], columns[j]) for i in range(len(columns)) for j in range(i)]
    return len(pairs) / seconds(lambda: [function(x, y) for x, y in pairs])


def kendall_rate(adata):
    return loop_rate(kendalltau, adata)


def aldg_seconds(adata, repeats=3, **settings):
    return seconds(lambda: sc_aldg.tl.coexpression(adata, **settings), repeats)


def show(title, rows):
    """Print rows, or a DataFrame with its index, as a Markdown table."""
    table = rows.reset_index() if isinstance(rows, pd.DataFrame) else pd.DataFrame(rows)

    def cell(value):
        if isinstance(value, float | np.floating):
            return "" if np.isnan(value) else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return f"{value:,}" if isinstance(value, int | np.integer) else str(value)

    lines = [table.columns, ["---"] * table.shape[1], *table.astype(object).itertuples(index=False)]
    print(f"\n{title}\n", *("| " + " | ".join(map(cell, line)) + " |" for line in lines), sep="\n", flush=True)
