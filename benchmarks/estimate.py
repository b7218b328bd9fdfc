"""The estimate behind the refusal and the progress bar, beside the true time. Usage: python estimate.py FOLDER."""

import tempfile
from unittest.mock import patch

import anndata
from atlas_data import one_group, write_atlas
from common import random_cells, seconds, show
from real_cells import counts_of, normalised

from sc_aldg import pp, tl
from sc_aldg._anndata.checks import budget


def timed_with_estimate(adata, *arguments, **settings):
    with patch.object(budget, "check_size") as check:
        taken = seconds(lambda: tl.coexpression(adata, *arguments, **settings), 1)
    return taken, check.call_args.args[1]


def informative(adata, adjust_for=None):
    pp.informative_genes(adata, "cell_type", adjust_for=adjust_for)
    return adata


def cases(scratch):
    """Yield each case's name, data and arguments."""
    yield "scores, 250 cells", random_cells(250, 1500, 0.5), {"fdr": None}
    yield "scores, 1,000 dense cells", random_cells(1000, 700), {"fdr": None}
    yield "the same with `adjust_for`", random_cells(1000, 400), {"fdr": None, "adjust_for": "depth"}
    yield "scores, 10,000 cells", random_cells(10_000, 300, 0.9), {"fdr": None}
    yield "scores, 100,000 cells", random_cells(100_000, 100, 0.9), {"fdr": None}
    pbmc3k = informative(normalised(counts_of("pbmc3k", ["Naive CD4 T", "Memory CD4 T", "CD14+ Mono", "B"])))
    yield "pbmc3k, every pair", pbmc3k, {"groupby": "cell_type"}
    yield "pbmc3k, 5,000 genes", pbmc3k, {"groupby": "cell_type", "genes": pbmc3k.var_names[:5000], "score": 0}
    kang = informative(normalised(counts_of("kang_donors")), "sample")
    yield "Kang, `score=0`", kang, {"groupby": "cell_type", "adjust_for": "sample", "score": 0}
    yield "Kang, `score=5000`", kang, {"groupby": "cell_type", "adjust_for": "sample", "score": 5000}
    yield "12,000 cells, 100 donors", one_group(12_000), {"adjust_for": "donor", "score": 1000}
    write_atlas(path := f"{scratch}/atlas.h5ad", 20_000)
    atlas = informative(anndata.read_h5ad(path, backed="r"), "donor")
    yield "an atlas of 20,000 cells", atlas, {"groupby": "cell_type", "adjust_for": "donor", "score": 1000}


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, adata, settings in cases(folder):
            taken, estimate = min(timed_with_estimate(adata, **settings) for _ in range(2))  # the first may compile
            rows.append({"case": name, "seconds": taken, "estimate / that": estimate / taken})
    show("The estimate of `tl.coexpression`", rows)
