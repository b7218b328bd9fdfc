"""Run the guide's code, and write its tables and pictures anew. Usage: python docs/refresh.py FOLDER.

Nothing is downloaded. FOLDER holds `kang_donors.h5ad`, `enteric.h5ad` and `reactome.csv.gz`, which stand in for the
guide's downloads, and `xenium_breast.h5ad`. A block marked `python` is run, and one marked `py` is not.
"""

import ast
import re
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pandas as pd
import scanpy as sc

import sc_aldg

GUIDE = Path(__file__).resolve().parent / "guide"
PAGES = "programmes", "conditions", "cells", "rare", "tissue", "trajectory"
# A block of code, and the table or picture under it, if any
STEP = re.compile(r"(```python\n(.*?)```\n\n)((?:\|[^\n]*\n)+|!\[[^\n]*\]\(([^\n]*)\)\n)?", re.DOTALL)


def read_kang(folder):
    """Return the blood cells with the columns and labels of `pertpy.data.kang_2018()`."""
    adata = sc.read_h5ad(folder / "kang_donors.h5ad")
    adata.X = adata.X.astype("float32")
    cell_type = adata.obs["cell_type"].cat.rename_categories({"B": "B cells", "CD4+ T cells": "CD4 T cells"})
    replicate = adata.obs["donor"].cat.rename_categories(lambda donor: f"patient_{donor}")
    adata.obs = pd.DataFrame(
        {
            "nCount_RNA": adata.obs["total_counts"],
            "label": adata.obs["condition"],
            "cell_type": cell_type,
            "replicate": replicate,
        }
    )
    return adata


def read_neurons(folder):
    """Return the enteric neurons with the columns of `scFates.datasets.morarach20()`."""
    adata = sc.read_h5ad(folder / "enteric.h5ad")
    adata.obs = adata.obs.rename(columns={"cluster": "leiden", "pseudotime": "latent_time"})
    adata.obs = adata.obs[["leiden", "phase", "latent_time"]]
    return adata


def read_resource(folder, name):
    """Return Reactome's pathways with the columns and spelling of `decoupler.op.resource("MSigDB")`."""
    if name != "MSigDB":
        raise ValueError(f"Nothing stands in for the resource {name!r}.")
    reactome = pd.read_csv(folder / "reactome.csv.gz")
    pathways = reactome["source"].str.upper().str.findall("[A-Z0-9]+").str.join("_")
    return pd.DataFrame(
        {"genesymbol": reactome["target"], "collection": "reactome_pathways", "geneset": "REACTOME_" + pathways}
    )


def stand_ins(folder):
    """Return, by name, what takes the place of each package from which the guide downloads."""
    return {
        "pertpy": SimpleNamespace(data=SimpleNamespace(kang_2018=partial(read_kang, folder))),
        "scFates": SimpleNamespace(datasets=SimpleNamespace(morarach20=partial(read_neurons, folder))),
        "decoupler": SimpleNamespace(op=SimpleNamespace(resource=partial(read_resource, folder))),
    }


def as_text(value):
    """Return a value as a table shows it."""
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 10 else f"{value:.2g}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return str(value)


def as_markdown(table):
    """Return a table in Markdown, with missing values left empty."""
    filled = table.astype(object).where(table.notna(), "")
    rows = [table.columns, ["---"] * table.shape[1], *filled.itertuples(index=False)]
    return "".join("| " + " | ".join(map(as_text, row)) + " |\n" for row in rows)


def save_picture(path):
    """Write the current figure to this path, which starts from the guide's folder."""
    plt.savefig(GUIDE / path, dpi=80, bbox_inches="tight")
    plt.close("all")


def refreshed(step, names):
    """Return a step's text with the table that its last line now gives, or write its picture."""
    block, code, output, picture = step.groups()
    *statements, last = map(ast.unparse, ast.parse(code).body)
    exec("\n".join(statements), names)
    if not output:
        exec(last, names)
        return block
    result = eval(last, names)
    if picture:
        save_picture(picture)
        return block + output
    return block + as_markdown(result)


def draw_real_section(folder):
    """Write the tissue page's last picture, for which it shows no code."""
    section = sc.read_h5ad(folder / "xenium_breast.h5ad")
    sc.pp.normalize_total(section)
    sc.pp.log1p(section)
    sc_aldg.tl.coexpression(section, "cell_type", score=0, key_added="before")
    sc_aldg.tl.modules(section, key="before")
    sc_aldg.pp.foreign_genes(section, "cell_type")
    sc_aldg.tl.coexpression(section, "cell_type", score=0)
    sc_aldg.tl.modules(section)
    _, (left, right) = plt.subplots(1, 2, figsize=(15, 8), layout="constrained")
    sc_aldg.pl.heatmap(section, "T_Cell", key="before", ax=left)
    sc_aldg.pl.heatmap(section, "T_Cell", ax=right)
    save_picture("../images/tissue_xenium.png")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    sys.modules.update(stand_ins(folder))
    plt.switch_backend("agg")
    names = {}
    for name in PAGES:
        page = GUIDE / f"{name}.md"
        text = STEP.sub(partial(refreshed, names=names), page.read_text(encoding="utf-8"))
        page.write_text(text, encoding="utf-8")
    draw_real_section(folder)
