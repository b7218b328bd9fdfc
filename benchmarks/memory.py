"""Peak memory and start-up time, each in a process of its own. Linux only."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from common import random_cells, show

PEAK = """
import re, sys, time, warnings, anndata, sc_aldg
warnings.simplefilter("ignore")
def gigabytes(field):
    return int(re.search(field + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024 / 1e9
adata = anndata.read_h5ad(sys.argv[1], backed={backed})
before, start = gigabytes("VmRSS"), time.perf_counter()
sc_aldg.tl.coexpression(adata, "group", genes=adata.var_names[::{step}])
print(gigabytes("VmHWM"), gigabytes("VmHWM") - before, time.perf_counter() - start)
"""
START = """
import time
start = time.perf_counter()
import anndata, numpy as np
libraries = time.perf_counter()
import sc_aldg
imported = time.perf_counter()
rng = np.random.default_rng(0)
adata = anndata.AnnData(rng.random((2000, 40)) * (rng.random((2000, 40)) < 0.02))
sc_aldg.tl.coexpression(adata)  # the sweep
sc_aldg.tl.coexpression(anndata.AnnData(rng.random((100, 40))))  # the bitsets
print(libraries - start, imported - libraries, time.perf_counter() - imported)
"""


def run(code, *arguments, **environment):
    printed = subprocess.check_output([sys.executable, "-c", code, *arguments], env=os.environ | environment)
    return map(float, printed.split())


with tempfile.TemporaryDirectory() as folder:
    names = "import anndata, s", "import sc_aldg, s", "first calls, s"
    rows = [
        {"process": which, **dict(zip(names, run(START, NUMBA_CACHE_DIR=folder), strict=True))}
        for which in ("first", "later")
    ]
    show("Start-up", rows)
    rows = []
    for n_cells, zeros, n_groups, backed, step in [(10_000, 0, 10, None, 1), (1_000_000, 0.95, 20, "r", 10)]:
        adata = random_cells(n_cells, 2000, zeros)
        adata.obs["group"] = np.random.default_rng(0).integers(n_groups, size=n_cells).astype(str)
        adata.write_h5ad(path := f"{folder}/{n_cells}.h5ad")
        size = os.path.getsize(path) / 1e9
        peak, above, taken = run(PEAK.format(backed=repr(backed), step=step), path)
        case = f"{n_cells:,} cells, {n_groups} groups, {2000 // step:,} of 2,000 genes, {zeros:.0%} zeros"
        rows.append(
            {
                "case": case + ", backed" * bool(backed),
                "file GB": size,
                "peak GB": peak,
                "above the input": above,
                "peak / file": peak / size,
                "seconds": taken,
            }
        )
    show("Memory", rows)
