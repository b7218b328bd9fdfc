"""The working tree's time beside an earlier commit's: `python benchmarks/against_commit.py FOLDER COMMIT [CASE ...]`.

Each version runs in a process of its own, and they take turns. The shortest of a few rounds counts, which leaves out
compiling.
"""

import os
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path

from common import random_cells, seconds, show
from real_cells import CELL_TYPES, counts_of, normalised

from sc_aldg import pp, tl

ROOT = Path(__file__).parents[1]
ROUNDS = 4


@cache
def simulated(n_cells, n_genes, zeros):
    return random_cells(n_cells, n_genes, zeros)


@cache
def real(name):
    """One cell type, with the 2,000 commonest genes marked."""
    adata = normalised(counts_of(*CELL_TYPES[name]))
    n_detected = adata.X.getnnz(axis=0)
    adata.var["highly_variable"] = n_detected >= sorted(n_detected)[-2000]
    return adata


@cache
def kang_with_network():
    adata = normalised(counts_of("kang_donors", ["B"]))
    genes = adata.var_names[adata.X.getnnz(axis=0).argsort()[-600:]]
    tl.coexpression(adata, genes=genes, adjust_for="sample", score=0)
    return adata, genes


def scores(*shape, **settings):
    tl.coexpression(simulated(*shape), fdr=None, **settings)


def network(name, **settings):
    tl.coexpression(real(name), score=0, **settings)


def differential_network():
    adata, genes = kang_with_network()
    design = {"case": "stim", "reference": "ctrl", "sample_key": "donor"}
    tl.differential_coexpression(adata, "condition", genes=genes, method="network", **design)


CASES = {
    "scores, 250 cells": partial(scores, 250, 1200, 0.5),
    "scores, 1,000 dense cells": partial(scores, 1000, 600, 0),
    "scores, 10,000 dense cells": partial(scores, 10_000, 100, 0),
    "scores, 10,000 sparse cells": partial(scores, 10_000, 250, 0.9),
    "scores, adjusted": partial(scores, 1000, 300, 0.5, adjust_for="depth"),
    "scores, min_expression": partial(scores, 1000, 250, 0.5, min_expression=0),
    "cell networks": lambda: tl.cell_networks(simulated(1000, 300, 0.5)),
    "informative genes": lambda: pp.informative_genes(real("Kang monocytes"), adjust_for="donor", copy=True),
    "network, purified CD34+": partial(network, "purified CD34+"),
    "network, pbmc3k CD4 T": partial(network, "pbmc3k CD4 T"),
    "network, Kang monocytes": partial(network, "Kang monocytes", adjust_for="donor"),
    "modules": lambda: tl.modules(kang_with_network()[0]),
    "differential network": differential_network,
}


def serve():
    """Time each case that the parent names."""
    for line in sys.stdin:
        print(seconds(CASES[line.strip()], repeats=1), flush=True)


def start(source_folder):
    command = [sys.executable, __file__, sys.argv[1], "--serve"]
    environment = os.environ | {"PYTHONPATH": str(source_folder)}
    return subprocess.Popen(command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def time_in(process, case):
    print(case, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def compare(commit, prefixes):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "src"], cwd=ROOT)
        subprocess.run(["tar", "-xC", folder], input=archive, check=True)
        rows = []
        with start(Path(folder) / "src") as earlier, start(ROOT / "src") as present:
            for case in CASES:
                if case.startswith(prefixes):
                    rounds = [(time_in(earlier, case), time_in(present, case)) for _ in range(ROUNDS)]
                    before, now = map(min, zip(*rounds, strict=True))
                    rows.append({"case": case, f"{commit}, s": before, "now, s": now, "ratio": now / before})
    show("Time beside the commit", rows)


if __name__ == "__main__":
    if sys.argv[2] == "--serve":
        serve()
    else:
        compare(sys.argv[2], tuple(sys.argv[3:]) or ("",))
