"""Run the guide's code, and write its tables and pictures anew. Usage: python docs/refresh.py FOLDER.

FOLDER holds `kang_donors.h5ad`, `xenium_breast.h5ad`, `enteric.h5ad` and `reactome.csv.gz`. A block marked `python` is
run, and one marked `py` is not.
"""

import ast
import os
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt

GUIDE = Path(__file__).resolve().parent / "guide"
PAGES = "programmes", "conditions", "cells", "tissue", "trajectory"
STEP = re.compile(r"(```python\n(.*?)```\n\n)((?:\|[^\n]*\n)+|!\[[^\n]*\]\(([^\n]*)\)\n)?", re.DOTALL)


def as_markdown(table):
    def cell(value):
        return f"{value:.2g}" if isinstance(value, float) else f"{value:,}" if isinstance(value, int) else str(value)

    lines = [
        table.columns,
        ["---"] * table.shape[1],
        *table.astype(object).where(table.notna(), "").itertuples(index=False),
    ]
    return "".join("| " + " | ".join(map(cell, line)) + " |\n" for line in lines)


def refreshed(step, names):
    block, code, output, picture = step.groups()
    *statements, last = map(ast.unparse, ast.parse(code).body)
    exec("\n".join(statements), names)
    result = eval(last, names)
    if picture:
        plt.savefig(GUIDE / picture, dpi=80, bbox_inches="tight")
        plt.close("all")
    return block + (as_markdown(result) if output and not picture else output or "")


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    plt.switch_backend("agg")
    names = {}
    for page in (GUIDE / f"{name}.md" for name in PAGES):
        page.write_text(STEP.sub(lambda step: refreshed(step, names), page.read_text()))
