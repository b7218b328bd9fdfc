"""A dot for each module and column, for the plots that have a row for each module."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.lines import Line2D

from .._anndata.store.modules import read_modules, stored_modules, titles
from ._figure import FAINT, FOREIGN, GREY, Panels, inches, literal, points, wrapped

_LEVEL, _HUBS, _ROWS = 0.05, 3, 50


def row_labels(adata: AnnData, key: str, gene_symbols: str | None) -> pd.DataFrame:
    """Each module's `group`, `module`, `title`, and the `label` that names its hubs."""
    record = read_modules(adata, key)
    modules, names = stored_modules(record), record.labels(gene_symbols)
    rows, every = [], titles(record, modules)
    for module, title in zip(modules, every, strict=True):
        hubs = ", ".join(literal(name, 14) for name in names[module.genes[:_HUBS]])
        label = f"{literal(title, 28, every)}{FOREIGN * bool(module.foreign_to)}: {hubs}"
        rows.append((module.group, module.name, title, label))
    if not rows:
        raise ValueError(f"{key!r} has no module to draw. It may take more cells, or `sc_aldg.pp.informative_genes`.")
    return pd.DataFrame(rows, columns=["group", "module", "title", "label"])


def draw_dots(
    tables: Mapping[str, pd.DataFrame], scales: Mapping[str, ScalarMappable], ncols: int, ax: Axes | None
) -> tuple[Panels, dict[str, list[Axes]]]:
    """Each table has `label`, `column`, `value`, `pval_adj` and `ringed`. A long one goes on in further panels."""
    everything = pd.concat(tables.values())
    rows, columns = (list(everything[name].unique()) for name in ("label", "column"))
    pages = np.array_split(np.array(rows, object), 1 if ax is not None else -(-len(rows) // _ROWS))
    step = 1.6 * points("small") / 72
    names = [literal(name, 30, columns) for name in columns]
    margin, foot = (max(inches(text, "small") for text in texts) for texts in (rows, names))
    width = max(step * (len(columns) + 1), 0.9)
    size = margin / len(tables) + width + 1.1, step * max(len(pages[0]), 7) + foot + 0.7
    panels = Panels.grid(len(pages) * len(tables), ncols * len(tables), size, ax=ax)
    full = (0.85 * 72 * step) ** 2
    by_table: dict[str, list[Axes]] = {title: [] for title in tables}
    for each, (page, title) in zip(panels.axes, ((page, title) for page in pages for title in tables), strict=True):
        table = tables[title][tables[title]["label"].isin(page)].dropna(subset="value")
        x, y = pd.Index(columns).get_indexer(table["column"]), pd.Index(page).get_indexer(table["label"])
        passes = (table["pval_adj"] <= _LEVEL).to_numpy()
        each.scatter(x[~passes], y[~passes], 0.15 * full, GREY, lw=0)
        colours, rims = scales[title].to_rgba(table["value"].to_numpy()), np.where(table["ringed"], 1.5, 0.3)
        if passes.any():
            each.scatter(x[passes], y[passes], full, colours[passes], linewidths=rims[passes], edgecolors="black")
        each.set_xticks(range(len(columns)), names, rotation=90)
        each.set_yticks(range(len(page)), page)
        each.set(xlim=(-0.7, len(columns) - 0.3), ylim=(len(pages[0]) - 0.3, -0.7), axisbelow=True)
        each.grid(color=FAINT, lw=0.5)
        each.tick_params(labelsize="small", length=0, labelleft=title == next(iter(tables)))
        each.set_title(wrapped(title, width + 0.5), fontsize="medium")
        by_table[title].append(each)
    marks = [
        _mark(f"adj. p \N{LESS-THAN OR EQUAL TO} {_LEVEL}", ms=full**0.5, mfc="white", mec="black", mew=0.3),
        _mark(f"adj. p > {_LEVEL}", ms=(0.15 * full) ** 0.5, color=GREY, mew=0),
    ]
    if everything["ringed"].any():
        marks.append(_mark("where it was found", ms=full**0.5, mfc="white", mec="black", mew=1.5))
    if any(FOREIGN in row for row in rows):
        marks.append(_mark(f"{FOREIGN} another group's RNA?", ms=0))
    panels.legend(marks)
    return panels, by_table


def _mark(label: str, **style: Any) -> Line2D:
    return Line2D([], [], marker="o", ls="", label=label, **style)
