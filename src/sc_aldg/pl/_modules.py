"""The plots of modules.

`pl.modules` and `pl.differential_modules` are dot plots with a row for each module, and share the code at the end of
this file. `pl.module_samples` shows the samples behind the tests of one module.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.lines import Line2D

from .. import get
from .._anndata.store.modules import is_listed, is_projected, module_titles, read_module_record, stored_modules
from .._anndata.store.record import Record
from .._messages import listing, not_found
from .._modules.changes import LOG2, STANDARD_DEVIATIONS
from .._typing import Array, Label, Labels
from ._colours import BLUE, GREY, LIGHT_GREY, category_colours
from ._figure import SIGNIFICANCE_LEVEL, Drawn, Panels, Save, legend_marker, make_panels, panel_side
from ._text import FOREIGN_MARK, POINTS_PER_INCH, as_label, font_points, widest_text, wrap_label

_HUBS_PER_LABEL = 3
_MOST_ROWS_PER_PANEL = 50
_FEWEST_ROWS_OF_HEIGHT = 7  # a lower panel has no room for its colour bar
_SMALLEST_COLOUR_LIMIT = 0.01  # so that values near 0 never get strong colours
_SMALL_DOT_SHARE = 0.15  # the area of a dot that is not significant, as a share of the others'

# The widths of a dot's rim, in points
_THIN_RIM = 0.3
_THICK_RIM = 1.5  # in the group where the module was found

# By the unit of a test. The tests of 0.3 do not name theirs, and get the plainest words.
_CHANGE_LABELS = {LOG2: LOG2, STANDARD_DEVIATIONS: "change in standard deviations"}
_UNIT_SUFFIXES = {LOG2: " (log2)", STANDARD_DEVIATIONS: " (standard deviations)"}
_JITTER_WIDTH = 0.3  # where the two conditions are 1 apart
_GOLDEN_RATIO = 0.618  # the fractional parts of its multiples spread evenly between 0 and 1


class DotTable(NamedTuple):
    """The dots of one measure.

    `dots` has a row for each dot, with the `label` of its row in the plot, the name of its `column`, the `value` that
    colours it, its `pval_adj`, and `is_home`: whether the column is the group in which the module was found.
    """

    title: str
    dots: pd.DataFrame
    scale: ScalarMappable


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
    """Show where each module holds, in a dot plot of modules, named by their hubs, against all groups.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.modules`, :func:`sc_aldg.tl.project_modules` or
        :func:`sc_aldg.tl.rare_modules`.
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
    record = read_module_record(adata, key)
    table = _module_labels(record, gene_symbols).merge(get.module_preservation(adata, groups, key=key))
    if table.empty:
        raise ValueError(f"No module was found in {groups!r}. `get.module_summary` lists those that there are.")
    if "cohesion" not in table or table["cohesion"].isna().all():
        raise ValueError(f"The modules of {key!r} have no cohesion. Run `sc_aldg.tl.modules` again, on a network.")

    # Projected modules were found in other cells, whatever their group was called there
    is_home = False if is_projected(record) else table["group"] == table["in_group"]
    dots = table.assign(column=table["in_group"], value=table["cohesion"], is_home=is_home)
    # By default the colours end below the few largest values, which would wash out the rest
    vmax = vmax or max(dots["value"].quantile(0.98, "higher"), _SMALLEST_COLOUR_LIMIT)
    scale = ScalarMappable(Normalize(0, vmax), cmap)

    panels = _draw_dot_plot([DotTable("", dots, scale)], ncols, ax)
    panels.add_colour_bar(scale, "cohesion", extend="max" if dots["value"].max() > vmax else "neither")
    return panels.finish(show, save, "modules")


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
    """Show how each module's activity, cohesion and any share of called cells change, as a dot plot for each.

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
    record = read_module_record(adata, key)
    tests = get.differential_modules(adata, groups, key=key)
    if tests.empty:
        raise ValueError(f"No module was tested in {groups!r}. `get.differential_modules` lists those that were.")

    tables = []
    for measure, dots in _tests_as_dots(record, tests, gene_symbols).groupby("measure"):
        limit = max(dots["value"].abs().max(), _SMALLEST_COLOUR_LIMIT)
        tables.append(DotTable(str(measure), dots, ScalarMappable(CenteredNorm(halfrange=limit), cmap)))
    panels = _draw_dot_plot(tables, ncols, ax)

    params = record.uns["differential_modules"]["params"]
    if params.get("reference") is None:  # the condition is a numeric trait
        baseline = f"per unit of {as_label(params['condition'])}"
    else:
        baseline = f"from {as_label(params['reference'])}"
    for index, table in enumerate(tables):
        quantity = _CHANGE_LABELS.get(_unit_of(table.dots), "change")
        for panel in panels.axes[index :: len(tables)]:
            panels.add_colour_bar(table.scale, f"{quantity} {baseline}", beside=panel)
    return panels.finish(show, save, "differential_modules")


def _unit_of(tests: pd.DataFrame) -> str:
    """Return the unit that these tests of one measure have in common, or an empty one if it was not stored."""
    return str(tests["unit"].iloc[0]) if "unit" in tests else ""


def _tests_as_dots(record: Record, tests: pd.DataFrame, gene_symbols: str | None) -> pd.DataFrame:
    """Return the table of `get.differential_modules` with the columns that a `DotTable` needs."""
    tests = tests.astype({"group": str, "module": str, "case": str, "measure": str}).sort_values(["group", "case"])
    labels = _module_labels(record, gene_symbols)
    columns = tests["case"]
    if is_projected(record):
        # A projected module is tested in every group, and the tests know it by its title
        labels = labels[["title", "label"]].rename(columns={"title": "module"})
        columns = tests["group"]
        if tests["case"].nunique() > 1:
            columns = columns + ", " + tests["case"]
    return labels.merge(tests.assign(column=columns, value=tests["difference"], is_home=False))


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
    """Plot one module's measures in each sample, with pairs joined. Larger dots have more cells.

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
    tested_modules = sorted(set(tests["module"]))
    if module not in tested_modules:
        raise KeyError(not_found("tested module", module, tested_modules))
    tests = tests[tests["module"] == module].sort_values(["case", "measure"])
    if tests["group"].nunique() > 1:
        raise ValueError(f"{module!r} was tested in {listing(sorted(set(tests['group'])))}. Name one as `group`.")

    stored = read_module_record(adata, key).uns["differential_modules"]
    condition = stored["params"]["condition"]
    reference = stored["params"].get("reference")
    all_samples = stored["samples"]
    of_module = all_samples[all_samples["module"] == module]

    side = panel_side()
    panels = make_panels(len(tests), width=side + 0.8, height=side + 1.2, ncols=ncols, ax=ax)
    for panel, test in zip(panels.axes, tests.itertuples(), strict=True):
        samples = of_module[(of_module["group"] == test.group) & (of_module["case"] == test.case)]
        # A sample's `level` is its value of a numeric trait, or else 0 for the reference and 1 for the case
        x = samples["level"].to_numpy()
        colours = [BLUE]
        if reference is not None:
            levels = [reference, test.case]
            palette = category_colours(adata, condition, levels) if condition in adata.obs else {}
            colours = [palette.get(levels[int(level)], BLUE) for level in x]
            x = x + _jitter(samples)
            panel.set_xticks([0, 1], [wrap_label(level, side / 2, among=levels) for level in levels])
            panel.set_xlim(-0.5, 1.5)
        _draw_samples(panel, samples, x, samples[test.measure].to_numpy(), colours)
        unit = _unit_of(tests[tests["measure"] == test.measure])
        panel.set(xlabel=as_label(condition), ylabel=f"{test.measure}{_UNIT_SUFFIXES.get(unit, '')}")
        panel.tick_params(labelsize="small")
        title = f"{module} in {test.group}\nadj. p = {test.pval_adj:.2g}"
        panel.set_title(wrap_label(title, side), fontsize="medium")
    return panels.finish(show, save, "module_samples")


def _jitter(samples: pd.DataFrame) -> Array:
    """Return a sideways shift for each sample that keeps the dots apart. It follows the order of the pairs."""
    rank_in_condition = samples.groupby("level")["pair"].rank(method="first").to_numpy()
    spread = (rank_in_condition * _GOLDEN_RATIO) % 1
    return np.asarray(_JITTER_WIDTH * (spread - 0.5))


def _draw_samples(ax: Axes, samples: pd.DataFrame, x: Array, y: Array, colours: list[Any]) -> None:
    """Draw a dot for each sample, larger if it has more cells, and a line between the samples of each pair."""
    pair_of_sample = samples["pair"].to_numpy()  # negative for a sample that has no pair
    for pair in np.unique(pair_of_sample[pair_of_sample >= 0]):
        in_pair = pair_of_sample == pair
        ax.plot(x[in_pair], y[in_pair], color=GREY, lw=1, zorder=1)
    areas = 10 + 40 * np.sqrt(samples["n_cells"] / samples["n_cells"].max())
    ax.scatter(x, y, s=areas, c=colours, lw=0, zorder=2)


def _module_labels(record: Record, gene_symbols: str | None) -> pd.DataFrame:
    """Return a row for each module: its `group` and `module`, its unique `title`, and a `label` that adds its hubs."""
    all_modules = stored_modules(record)
    gene_names = record.gene_labels(gene_symbols)
    if not all_modules:
        remedy = "" if is_listed(record) else " It may take more cells, or `sc_aldg.pp.informative_genes`."
        raise ValueError(f"{record.key!r} has no module to draw.{remedy}")
    all_titles = module_titles(record, all_modules)
    rows = []
    for module, title in zip(all_modules, all_titles, strict=True):
        name = as_label(title, 28, among=all_titles)
        if module.foreign_to:
            name += FOREIGN_MARK
        hubs = ", ".join(as_label(hub, 14) for hub in gene_names[module.genes[:_HUBS_PER_LABEL]])
        rows.append((module.group, module.name, title, f"{name}: {hubs}"))
    return pd.DataFrame(rows, columns=["group", "module", "title", "label"])


def _draw_dot_plot(tables: list[DotTable], ncols: int, ax: Axes | None) -> Panels:
    """Draw the tables side by side with the same rows and columns, and return the panels.

    Many rows are split into pages, of which `ncols` stand abreast. The panels are those of every table for the first
    page, then those for the second, and so on.
    """
    all_dots = pd.concat([table.dots for table in tables])
    row_labels = list(all_dots["label"].unique())
    columns = list(all_dots["column"].unique())
    column_labels = [as_label(column, 30, among=columns) for column in columns]
    n_pages = math.ceil(len(row_labels) / _MOST_ROWS_PER_PANEL) if ax is None else 1
    pages = np.array_split(np.array(row_labels, object), n_pages)
    n_rows = len(pages[0])  # no page is longer than the first

    spacing = 1.6 * font_points("small") / POINTS_PER_INCH  # between rows, and between columns
    dots_width = max(spacing * (len(columns) + 1), 0.9)
    dots_height = spacing * max(n_rows, _FEWEST_ROWS_OF_HEIGHT)
    panels = make_panels(
        n_pages * len(tables),
        width=widest_text(row_labels, "small") / len(tables) + dots_width + 1.1,  # the tables share the rows' labels
        height=dots_height + widest_text(column_labels, "small") + 0.7,
        ncols=ncols * len(tables),
        ax=ax,
    )
    dot_area = (0.85 * POINTS_PER_INCH * spacing) ** 2  # a dot is 85% of a row across

    for panel, (page, table) in zip(panels.axes, product(pages, tables), strict=True):
        _draw_dots(panel, table, page, columns, dot_area)
        panel.set_xticks(range(len(columns)), column_labels, rotation=90)
        panel.set_yticks(range(len(page)), page)
        panel.set(xlim=(-0.7, len(columns) - 0.3), ylim=(n_rows - 0.3, -0.7), axisbelow=True)
        panel.grid(color=LIGHT_GREY, lw=0.5)
        panel.tick_params(labelsize="small", length=0, labelleft=table is tables[0])
        panel.set_title(wrap_label(table.title, dots_width + 0.5), fontsize="medium")
    panels.add_legend(_dot_handles(all_dots, dot_area))
    return panels


def _draw_dots(ax: Axes, table: DotTable, row_labels: Array, columns: list[str], dot_area: float) -> None:
    """Draw the table's dots in these rows: large and coloured by value if significant, or else small and grey."""
    dots = table.dots[table.dots["label"].isin(row_labels)].dropna(subset="value")
    x = pd.Index(columns).get_indexer(dots["column"])
    y = pd.Index(row_labels).get_indexer(dots["label"])
    significant = (dots["pval_adj"] <= SIGNIFICANCE_LEVEL).to_numpy()
    ax.scatter(x[~significant], y[~significant], s=_SMALL_DOT_SHARE * dot_area, c=GREY, lw=0)
    if significant.any():
        colours = table.scale.to_rgba(dots["value"].to_numpy()[significant])
        rims = np.where(dots["is_home"][significant], _THICK_RIM, _THIN_RIM).tolist()
        ax.scatter(x[significant], y[significant], s=dot_area, c=colours, linewidths=rims, edgecolors="black")


def _dot_handles(dots: pd.DataFrame, dot_area: float) -> list[Line2D]:
    """Return the legend entries for the two sizes of dot, and for thick rims and foreign modules if there are any."""
    large_dot: dict[str, Any] = {"markersize": dot_area**0.5, "markerfacecolor": "white", "markeredgecolor": "black"}
    small_diameter = (_SMALL_DOT_SHARE * dot_area) ** 0.5
    handles = [
        legend_marker(f"adj. p \N{LESS-THAN OR EQUAL TO} {SIGNIFICANCE_LEVEL}", markeredgewidth=_THIN_RIM, **large_dot),
        legend_marker(f"adj. p > {SIGNIFICANCE_LEVEL}", markersize=small_diameter, color=GREY, markeredgewidth=0),
    ]
    if dots["is_home"].any():
        handles.append(legend_marker("where it was found", markeredgewidth=_THICK_RIM, **large_dot))
    if any(FOREIGN_MARK in label for label in dots["label"]):
        handles.append(legend_marker(f"{FOREIGN_MARK} another group's RNA?", markersize=0))
    return handles
