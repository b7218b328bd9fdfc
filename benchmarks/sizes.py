"""What finding the counts and sizes costs, and what the mean ranks do where there are no counts."""

import scanpy as sc
from common import seconds_in_turns, show
from real_cells import counts_of, normalised

from sc_aldg import get, tl
from sc_aldg._anndata.opening import open_groups, with_counts


def sizes(adata, **settings):
    selection = open_groups(adata, settings={"depth": "auto"}, min_cells=20, **settings)
    return [group.network for group in with_counts(selection)]


rows = []
for file, settings in (("pbmc3k", {}), ("kang_donors", {"adjust_for": "sample"})):
    adata, settings = normalised(counts_of(file)), settings | {"groupby": "cell_type"}
    sc.pp.highly_variable_genes(adata, n_top_genes=2000)
    times = seconds_in_turns(
        {
            "sizes": lambda adata=adata, settings=settings: sizes(adata, **settings),
            "call": lambda adata=adata, settings=settings: tl.coexpression(adata, score="network", **settings),
        },
        rounds=2,
    )
    rows.append(
        {"data": file, "seconds": times["call"], "the sizes add": times["sizes"] / (times["call"] - times["sizes"])}
    )
show('2,000 variable genes, by cell type, `score="network"`', rows)

liver, rows = counts_of("liver"), []
for depth in (None, "auto"):
    tl.coexpression(liver, score="network", depth=depth, threshold="local_test")
    rows.append({"depth": depth, **get.network(liver)["shape"].value_counts()})
show("Edges in the liver's cells", rows)
