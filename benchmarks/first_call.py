"""What a new install compiles, and for how long. Usage: python first_call.py [COMMIT to set beside it]."""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from common import show

ROOT = Path(__file__).parents[1]
PROGRAM = """
import json, time, scanpy as sc, sc_aldg
from numba.core import event

def measure(step, work):
    with event.install_recorder("numba:compile") as compilations:
        start = time.perf_counter()
        work()
        taken = time.perf_counter() - start
    print(json.dumps({"step": step, "compilations": len(compilations.buffer) // 2, "seconds": taken}))

def readme():
    sc_aldg.tl.coexpression(adata, "bulk_labels", groups=["CD14+ Monocyte", "Dendritic"])
    sc_aldg.tl.modules(adata)

def large_group():
    sc_aldg.pp.informative_genes(large)
    sc_aldg.tl.coexpression(large, adjust_for="donor", score=1000)
    sc_aldg.tl.modules(large)

adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
large = sc_aldg.datasets.planted_modules(6000, n_genes=300, n_cell_types=1)
measure("the README's 369 cells", readme)
measure("then 6,000 cells", large_group)
"""


def run(source, cache):
    environment = os.environ | {"PYTHONPATH": str(source), "NUMBA_CACHE_DIR": cache}
    output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", PROGRAM], env=environment, text=True)
    return [json.loads(line) for line in output.splitlines()]


def first_and_later(name, source):
    with tempfile.TemporaryDirectory() as cache:
        first, later = run(source, cache), run(source, cache)
    return [{"code": name, **cold, "once compiled": warm["seconds"]} for cold, warm in zip(first, later, strict=True)]


if __name__ == "__main__":
    rows = first_and_later("this", ROOT / "src")
    for commit in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as folder:
            archive = subprocess.check_output(["git", "archive", commit, "src"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(archive)) as files:
                files.extractall(folder, filter="data")
            rows += first_and_later(commit, Path(folder) / "src")
    show("The first calls after an install", rows)
