from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.lines import Line2D

from .. import get
from .._anndata.store.modules import is_projected, read_modules, stored_modules, titles
from .._messages import listing, not_found
from .._typing import Label, Labels
from ._colours import BLUE, FAINT, GREY, category_colours
from ._figure import Drawn, Panels, Save, panel_inches
from ._text import FOREIGN, inches, literal, points, wrapped


def differential_modules(
    adata: AnnData,
    groups: Labels | None = None,
    *,
    key: str = "aldg",
    gene_symbols: str | None = None,
    cmap: Any = "RdBu_r",
    ncols: int = 2,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """How each module's activity and cohesion change, as two dot plots.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.differential_modules`.
    groups
        Only the tests in these groups.
    key, gene_symbols, cmap, ncols, ax, show, save
        As in :func:`modules`.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(600, n_cell_types=1, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata)
    >>> sc_aldg.tl.modules(adata)
    >>> sc_aldg.tl.differential_modules(adata, "condition", reference="ctrl", sample_key="donor")
    >>> figure = sc_aldg.pl.differential_modules(adata, show=False)
    """
    record, tests = read_modules(adata, key), get.differential_modules(adata, groups, key=key)
    if tests.empty:
        raise ValueError(f"No module was tested in {groups!r}. `get.differential_modules` lists those that were.")
    tests = tests.astype({"group": str, "module": str, "case": str, "measure": str}).sort_values(["group", "case"])
    tests = tests.assign(ringed=False, value=tests["difference"], column=tests["case"])
    labels = row_labels(adata, key, gene_symbols)
    if is_projected(record):  # these are tested in every group
        labels = labels[["title", "label"]].rename(columns={"title": "module"})
        tests["column"] = tests["group"] + (", " + tests["case"] if tests["case"].nunique() > 1 else "")
    tables = {str(measure): each for measure, each in labels.merge(tests).groupby("measure")}
    scales = {
        measure: ScalarMappable(CenteredNorm(halfrange=max(each["value"].abs().max(), 0.01)), cmap)
        for measure, each in tables.items()
    }
    panels, axes = draw_dots(tables, scales, ncols, ax)
    params = record.uns["differential_modules"]["params"]
    reference = params.get("reference")
    against = f"per unit of {literal(params['condition'])}" if reference is None else f"from {literal(reference)}"
    for measure, scale in scales.items():
        what = "log2 fold change" if measure == "activity" else "change"
        for each in axes[measure]:
            panels.colour_bar(scale, f"{what} {against}", [each])
    return panels.finish(show, save, "differential_modules")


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


_AXIS_LABELS = {"activity": "activity (log2)", "cohesion": "cohesion"}

_GOLDEN = 0.618  # its multiples spread evenly


def module_samples(
    adata: AnnData,
    module: str,
    group: Label | None = None,
    *,
    key: str = "aldg",
    ncols: int = 4,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """One module's activity and cohesion in each sample, with pairs joined. Larger dots have more cells.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.differential_modules`.
    module, group
        As :func:`sc_aldg.get.differential_modules` names them. The group is needed if the name is in several.
    key, ncols, ax, show, save
        As in :func:`modules`. Each case has its own panels, because its means are matched to the reference's.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(600, n_cell_types=1, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata)
    >>> sc_aldg.tl.modules(adata)
    >>> sc_aldg.tl.differential_modules(adata, "condition", reference="ctrl", sample_key="donor")
    >>> figure = sc_aldg.pl.module_samples(adata, "M1", show=False)
    """
    tests = get.differential_modules(adata, group, key=key)
    if module not in set(tests["module"]):
        raise KeyError(not_found("tested module", module, sorted(set(tests["module"]))))
    tests = tests[tests["module"] == module].sort_values(["case", "measure"])
    if tests["group"].nunique() > 1:
        raise ValueError(f"{module!r} was tested in {listing(sorted(set(tests['group'])))}. Name one as `group`.")
    stored = read_modules(adata, key).uns["differential_modules"]
    condition, reference = stored["params"]["condition"], stored["params"].get("reference")
    side = panel_inches()
    panels = Panels.grid(len(tests), ncols, (side + 0.8, side + 1.2), ax=ax)
    for each, test in zip(panels.axes, tests.itertuples(), strict=True):
        samples = stored["samples"]
        samples = samples[
            (samples["group"] == test.group) & (samples["module"] == module) & (samples["case"] == test.case)
        ]
        x, y, colours = samples["level"].to_numpy(), samples[test.measure].to_numpy(), [BLUE]
        if reference is not None:
            names = [reference, test.case]
            palette = category_colours(adata, condition, names) if condition in adata.obs else {}
            colours = [palette.get(names[int(level)], BLUE) for level in x]
            x = x + 0.3 * ((samples.groupby("level")["pair"].rank(method="first").to_numpy() * _GOLDEN) % 1 - 0.5)
            each.set_xticks([0, 1], [wrapped(name, side / 2, names) for name in names])
            each.set_xlim(-0.5, 1.5)
        for pair in np.unique(samples["pair"][samples["pair"] >= 0]):
            each.plot(x[samples["pair"] == pair], y[samples["pair"] == pair], color=GREY, lw=1, zorder=1)
        each.scatter(x, y, 10 + 40 * np.sqrt(samples["n_cells"] / samples["n_cells"].max()), colours, lw=0, zorder=2)
        each.set(xlabel=literal(condition), ylabel=_AXIS_LABELS[test.measure])
        each.tick_params(labelsize="small")
        each.set_title(wrapped(f"{module} in {test.group}\nadj. p = {test.pval_adj:.2g}", side), fontsize="medium")
    return panels.finish(show, save, "module_samples")


def modules(
    adata: AnnData,
    groups: Labels | None = None,
    *,
    key: str = "aldg",
    gene_symbols: str | None = None,
    cmap: Any = "Reds",
    vmax: float | None = None,
    ncols: int = 2,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Where each module holds: a dot plot of modules, named by their hubs, against all groups.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.modules` or :func:`sc_aldg.tl.project_modules`.
    groups
        Only the modules that were found in these groups.
    key
        The key of the modules.
    gene_symbols, cmap, vmax, ncols, ax, show, save
        As in :func:`heatmap`. A panel holds up to 50 modules.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(500, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata, "cell_type")
    >>> sc_aldg.tl.modules(adata)
    >>> ax = sc_aldg.pl.modules(adata, show=False)
    """
    table = row_labels(adata, key, gene_symbols).merge(get.module_preservation(adata, groups, key=key))
    if table.empty:
        raise ValueError(f"No module was found in {groups!r}. `get.module_summary` lists those that there are.")
    if "cohesion" not in table or table["cohesion"].isna().all():
        raise ValueError(f"The modules of {key!r} have no cohesion. Run `sc_aldg.tl.modules` again, on a network.")
    is_home = (table["group"] == table["in_group"]) & (not is_projected(read_modules(adata, key)))
    table = table.assign(column=table["in_group"], value=table["cohesion"], ringed=is_home)
    top = vmax or max(table["value"].quantile(0.98, "higher"), 0.01)
    scale = ScalarMappable(Normalize(0, top), cmap)
    panels, _ = draw_dots({"": table}, {"": scale}, ncols, ax)
    panels.colour_bar(scale, "cohesion", extend="max" if table["value"].max() > top else "neither")
    return panels.finish(show, save, "modules")
