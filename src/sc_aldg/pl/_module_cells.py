"""`pl.module_cells`: a module's genes in the cells that have it, beside a sample of the others."""

from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba_array

from .._anndata.reopen import stored_groups
from .._anndata.select.cells import evenly_spread
from .._anndata.select.genes import as_names
from .._anndata.select.selection import Selection
from .._anndata.store.module_cells import CalledCells, donor_column, stored_called_cells, stored_donors
from .._anndata.store.modules import modules_in_each_group, read_module_record
from .._anndata.store.record import Record
from .._messages import check_count, not_found
from .._modules.module import Module
from .._typing import Array, Labels
from ._colours import LIGHT_GREY, category_colours
from ._figure import Drawn, Save, foreign_legend_entry, legend_marker, make_panels, panel_side
from ._text import FOREIGN_MARK, POINTS_PER_INCH, as_label, font_points, widest_text, wrap_label

_MOST_PANELS = 12  # unless modules are named
_MOST_DRAWN_CELLS = 100  # of the called ones, and of the others
_MOST_LISTED_DONORS = 30
_LEAST_CALLED_WIDTH = 0.25  # of a panel, so that three cells can be seen
_MOST_CALLED_WIDTH = 0.5
_GAP = 0.02  # of a panel's width, between the called cells and the others


class _Heatmap(NamedTuple):
    """What one panel shows."""

    title: str
    genes: list[str]
    values: Array  # genes x `cells`, from 0 to 1 in each gene
    cells: Array  # positions in `obs`: the called ones, and then the others
    n_drawn_called: int
    n_called: int
    n_others: int


def module_cells(
    adata: AnnData,
    modules: Labels | None = None,
    groups: Labels | None = None,
    *,
    key: str = "aldg",
    n_genes: int = 12,
    gene_symbols: str | None = None,
    cmap: Any = "Greys",
    ncols: int = 3,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Show each module's genes in the cells that have it, beside a sample of the group's other cells.

    The called cells go from the clearest to the faintest, and a strip above the cells gives their donors. Up to 100
    cells of each kind are drawn, evenly spread.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.rare_modules` or :func:`sc_aldg.tl.module_cells`.
    modules, groups
        Only these, as :func:`sc_aldg.get.module_cells` names them. Without ``modules``, the 12 with most evidence.
    key
        The key of the modules.
    n_genes
        How many of a module's genes to draw: its hubs, or for a projected one those that rise most.
    gene_symbols, cmap, ncols, ax, show, save
        As in :func:`heatmap`.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> import scanpy as sc
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> sc_aldg.tl.rare_modules(adata, "bulk_labels", groups="Dendritic")
    >>> ax = sc_aldg.pl.module_cells(adata, "R1", key="rare", show=False)
    """
    check_count("n_genes", n_genes)
    record = read_module_record(adata, key)
    chosen = _choose(record, modules, groups)
    heatmaps = [_read_heatmap(record, module, called, n_genes, gene_symbols) for module, called in chosen]
    donor_colours, legend = _donor_colours(record, np.concatenate([heatmap.cells for heatmap in heatmaps]))

    row_height = 1.25 * font_points("small") / POINTS_PER_INCH
    n_rows = max(len(heatmap.genes) for heatmap in heatmaps) + 1
    width = 1.1 * panel_side()
    labels_width = widest_text([gene for heatmap in heatmaps for gene in heatmap.genes], "small")
    panels = make_panels(
        len(heatmaps), width=width + labels_width, height=n_rows * row_height + 0.9, ncols=ncols, extra_width=0.8, ax=ax
    )
    scale = ScalarMappable(Normalize(0, 1), cmap)
    for panel, heatmap in zip(panels.axes, heatmaps, strict=True):
        _draw_heatmap(panel, heatmap, scale, donor_colours)
        panel.set_title(wrap_label(heatmap.title, width), fontsize="medium")
    panels.add_colour_bar(scale, "expression, scaled by gene")
    if any(module.foreign_to for module, _ in chosen):
        legend.append(foreign_legend_entry())
    panels.add_legend(legend, None if donor_colours is None else donor_column(record))
    return panels.finish(show, save, "module_cells")


def _choose(record: Record, names: Labels | None, groups: Labels | None) -> list[tuple[Module, CalledCells]]:
    """Return the modules to draw with their cells, in the stored order, or raise if there are none."""
    group_names = record.group_names(groups)
    called = [each for each in stored_called_cells(record) if each.group in group_names]
    if names is not None:
        wanted = as_names(names, "modules")
        known = list(dict.fromkeys(each.module for each in called))
        for name in wanted:
            if name not in known:
                raise KeyError(not_found("module", name, known))
        called = [each for each in called if each.module in wanted]
    called = [each for each in called if len(each.cells)]
    if not called:
        raise ValueError(f"No cell of these modules of {record.key!r} was called, so there is nothing to draw.")
    if names is None:
        best = np.argsort([-each.evidence for each in called], kind="stable")[:_MOST_PANELS]
        called = [called[index] for index in np.sort(best)]

    by_group = modules_in_each_group(record, None)
    modules = {(group, module.name): module for group in by_group for module in by_group[group]}
    return [(modules[each.group, each.module], each) for each in called if (each.group, each.module) in modules]


def _read_heatmap(
    record: Record, module: Module, called: CalledCells, n_genes: int, gene_symbols: str | None
) -> _Heatmap:
    """Return one panel's cells and genes, with the values that the run was given."""
    others = np.setdiff1d(record.cells[called.group], called.cells)
    drawn_called = evenly_spread(called.cells, _MOST_DRAWN_CELLS)
    drawn_others = evenly_spread(others, _MOST_DRAWN_CELLS)
    donors = stored_donors(record)
    if donors is not None:
        drawn_others = drawn_others[np.argsort(donors.codes[drawn_others], kind="stable")]
    cells = np.concatenate([drawn_called, drawn_others])

    genes = module.genes[:n_genes] if module.has_hubs else module.genes
    params = record.params | {"gene_symbols": record.symbols_column(None)}
    selection = Selection.of(record.adata, params, stored_groups(record, [called.group]), genes)
    values = selection.values.read(np.sort(cells), selection.genes).toarray()
    values = values[np.argsort(np.argsort(cells))][:, np.searchsorted(selection.genes, genes)].T
    values = values - values.min(axis=1, keepdims=True)
    values = values / np.maximum(values.max(axis=1, keepdims=True), 1e-12)
    if not module.has_hubs:
        rise = values[:, : len(drawn_called)].mean(axis=1) - values.mean(axis=1)
        rows = np.argsort(-rise, kind="stable")[:n_genes]
        genes, values = genes[rows], values[rows]

    title = called.module if record.params["groupby"] is None else f"{called.module} in {called.group}"
    return _Heatmap(
        title=title + (FOREIGN_MARK if module.foreign_to else ""),
        genes=[as_label(gene, 14) for gene in record.gene_labels(gene_symbols)[genes]],
        values=values,
        cells=cells,
        n_drawn_called=len(drawn_called),
        n_called=len(called.cells),
        n_others=len(others),
    )


def _donor_colours(record: Record, drawn_cells: Array) -> tuple[Array | None, list[Any]]:
    """Return all cells x RGBA, or None if there are no donors, and the legend's entries for those that are drawn."""
    donors = stored_donors(record)
    if donors is None:
        return None, []
    palette = category_colours(record.adata, str(donor_column(record)), donors.names)
    colours = [palette.get(name, LIGHT_GREY) for name in donors.names]
    drawn = [code for code in np.unique(donors.codes[drawn_cells]) if code >= 0]
    legend = [
        legend_marker(as_label(donors.names[code], among=donors.names), "s", color=colours[code]) for code in drawn
    ]
    by_cell = to_rgba_array([*colours, LIGHT_GREY])[donors.codes]  # the last is for the code -1, of no donor
    return by_cell, legend if len(legend) <= _MOST_LISTED_DONORS else []


def _draw_heatmap(ax: Axes, heatmap: _Heatmap, scale: ScalarMappable, donor_colours: Array | None) -> None:
    """Draw the called cells on the left and the others on the right, with the genes as rows 0, 1, ..."""
    n_genes, n_cells = heatmap.values.shape
    border = np.clip(heatmap.n_drawn_called / n_cells, _LEAST_CALLED_WIDTH, _MOST_CALLED_WIDTH)
    sides = [(slice(None, heatmap.n_drawn_called), 0, border), (slice(heatmap.n_drawn_called, None), border + _GAP, 1)]
    style: dict[str, Any] = {"aspect": "auto", "interpolation": "nearest"}
    for columns, left, right in sides if heatmap.n_others else sides[:1]:
        colours = scale.to_rgba(heatmap.values[:, columns])
        ax.imshow(colours, extent=(left, right, n_genes - 0.5, -0.5), **style)
        if donor_colours is not None:
            ax.imshow(donor_colours[None, heatmap.cells[columns]], extent=(left, right, -0.7, -1.5), **style)
    ax.axvline(border + _GAP / 2, color="black", lw=0.8)
    ax.set(xlim=(0, 1), ylim=(n_genes - 0.5, -0.5 if donor_colours is None else -1.5))
    ax.set_xticks([border / 2, (border + 1) / 2], [f"{heatmap.n_called:,} on", f"{heatmap.n_others:,} others"])
    ax.set_yticks(range(n_genes), heatmap.genes)
    ax.tick_params(labelsize="small", length=0)
