"""`pl.heatmap`: each group's strengths or scores as a genes x genes matrix."""

from collections.abc import Collection, Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle

from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._messages import check_count
from .._modules.module import module_name
from .._typing import Array, Labels
from ._colours import GREY, LIGHT_GREY, module_colours
from ._figure import Drawn, Panels, Save, foreign_legend_entry, make_panels
from ._gene_choice import (
    cluster_order,
    genes_scored_in_any,
    named_genes,
    rank_genes,
    share_among_modules,
    strongest_rows,
)
from ._matrices import MatrixLayout, fit_colour_scale, has_blanks
from ._stored import (
    foreign_modules,
    groups_with_edges,
    is_foreign_gene,
    module_numbers,
    resolve_network_use,
    signed_strengths,
)
from ._text import FOREIGN_MARK

_DEFAULT_GENES = 50
_FIRST_GENES_PER_MODULE = 5  # every module gets so many before any gets more
_LARGE_MATRIX = 5  # inches; a row holds at most three panels that are larger


def heatmap(
    adata: AnnData,
    groups: Labels | None = None,
    *,
    key: str = "aldg",
    network: bool | None = None,
    value: str | None = None,
    genes: Iterable[str] | None = None,
    n_genes: int | None = None,
    cluster: bool = True,
    gene_symbols: str | None = None,
    cmap: Any = None,
    vmax: float | None = None,
    ncols: int = 4,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Draw each group's network as a matrix, with one gene order and one colour scale. Pairs not scored are grey.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression`.
    groups
        One group or several; by default all, or on a network all that have an edge.
    key
        The key of the results.
    network
        Whether to choose from the network, and not by the raw scores. By default, if the result has one.
    value
        What to draw: ``"strength"``, which is negative for a falling edge and 0 for no edge, or the ``"score"``. By
        default the strength if the plot chooses from the network.
    genes
        The genes to draw. By default the 50 best connected, shared among the modules, or without a network all that
        were scored. Their names are shown if there are at most 60.
    n_genes
        Keep only this many of the best connected.
    cluster
        Order the genes by module, or else by average linkage.
    gene_symbols
        A column of ``var`` that names the genes; by default the one that the run used.
    cmap, vmax
        The colour map and its upper limit: by default the largest score, or in a large plot the 99.8th percentile.
    ncols
        Panels in a row.
    ax
        Where to draw a single panel.
    show
        Show the figure, or return it; by default as ``sc.settings.autoshow`` says, unless ``ax`` is given.
    save
        A file to write the figure to. As in scanpy, True or an ending such as ``".pdf"`` or ``"_name.svg"`` writes to
        ``sc.settings.figdir``, and the default is ``sc.settings.autosave``.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> figure = sc_aldg.pl.heatmap(adata, n_genes=20, show=False)
    """
    record = read_record(adata, key)
    use = resolve_network_use(record, network, value)
    if n_genes is not None:
        check_count("n_genes", n_genes, 2)

    # Choose the groups and the genes
    if use.chooses_edges and genes is None:
        group_names = groups_with_edges(record, groups)
        ranked = [rank_genes(record, group) for group in group_names]
        drawn_genes = share_among_modules(ranked, n_genes or _DEFAULT_GENES, _FIRST_GENES_PER_MODULE)
        if not cluster:
            drawn_genes = np.sort(drawn_genes)
    else:
        if genes is None:
            record.require_all_scores("Choosing genes by their scores")
        group_names = record.group_names(groups)
        if genes is None:
            candidates = genes_scored_in_any([(record, group) for group in group_names])
        else:
            candidates = named_genes(record, genes, gene_symbols)
        drawn_genes = _choose_by_values(record, group_names, candidates, use.draws_strength, n_genes, cluster)

    # Read the numbers
    matrices = [_read_matrix(record, group, drawn_genes, use.draws_strength) for group in group_names]
    modules_by_group = {}
    if use.chooses_edges:
        modules_by_group = _modules_of_genes(record, group_names, drawn_genes)
    # Where each group has genes of its own, much of every panel is blank
    blank_colour = LIGHT_GREY if record.has_group_genes else GREY
    signed = use.draws_strength or record.method.signed
    scale = fit_colour_scale(matrices, signed=signed, blank_colour=blank_colour, cmap=cmap, vmax=vmax)

    # Draw
    layout = MatrixLayout(record.gene_labels(gene_symbols)[drawn_genes])
    width = layout.width
    if modules_by_group:
        width += 0.5  # for the bars and names of the modules
    if layout.side > _LARGE_MATRIX:
        ncols = min(ncols, 3)
    panels = make_panels(len(group_names), width=width, height=layout.height, ncols=ncols, extra_width=1.1, ax=ax)
    for panel, group, matrix in zip(panels.axes, group_names, matrices, strict=True):
        title = f"{group}\n{record.groups.at[group, 'n_used']:,} cells"
        image = layout.draw(panel, matrix, scale, title, among=group_names, in_user_axes=panels.in_user_axes)
        _mark_foreign_rows(panel, is_foreign_gene(record, group)[drawn_genes])
        if group in modules_by_group:
            _draw_module_bars(panel, modules_by_group[group], foreign_modules(record, group))
    bar_label = "strength (negative if falling)" if use.draws_strength else record.method.label
    panels.add_colour_bar(image, bar_label, extend=scale.extend)
    _add_legend(panels, matrices, blank_colour)
    return panels.finish(show, save, "heatmap")


def _read_matrix(record: Record, group: str, genes: Array, draws_strength: bool) -> Array:
    """Return a group's signed strengths or scores as genes x genes, with NaN for the pairs that the run left out."""
    if not draws_strength:
        return record.dense_block(group, genes)
    strengths = signed_strengths(record, group)[genes][:, genes].toarray()
    return np.where(record.tested_pairs(group, genes), strengths, np.nan)


def _choose_by_values(
    record: Record, groups: list[str], genes: Array, draws_strength: bool, n_genes: int | None, cluster: bool
) -> Array:
    """Return the `n_genes` best connected of `genes` (None for all), judged and clustered by their mean over groups."""
    matrices = np.array([_read_matrix(record, group, genes, draws_strength) for group in groups])
    mean_matrix = np.nan_to_num(record.method.magnitude(matrices)).mean(axis=0)
    rows = np.arange(len(genes)) if n_genes is None else strongest_rows(mean_matrix, n_genes)
    if cluster:
        rows = rows[cluster_order(mean_matrix[np.ix_(rows, rows)])]
    return genes[rows]


def _modules_of_genes(record: Record, groups: list[str], genes: Array) -> dict[str, Array]:
    """Return the module numbers of `genes` in each of the groups on which `tl.modules` has run."""
    modules_by_group = {}
    for group in groups:
        module_of_gene = module_numbers(record, group)
        if module_of_gene is not None:
            modules_by_group[group] = module_of_gene[genes]
    return modules_by_group


def _mark_foreign_rows(ax: Axes, is_foreign: Array) -> None:
    """Put the mark of a foreign gene beside the names of those rows, if the rows are named."""
    labels = ax.get_yticklabels()
    if labels and is_foreign.any():
        names = [
            label.get_text() + FOREIGN_MARK * int(marked) for label, marked in zip(labels, is_foreign, strict=True)
        ]
        ax.set_yticklabels(names, fontsize=labels[0].get_fontsize())


def _draw_module_bars(ax: Axes, module_of_row: Array, foreign: Collection[str]) -> None:
    """Draw a coloured bar to the right of each stretch of rows of one module, and name the longer stretches.

    `foreign` names the modules that look like another group's RNA.
    """
    n_rows = len(module_of_row)
    colours = module_colours(module_name(number) for number in np.unique(module_of_row))
    # In the units of the image, where entry i reaches from i - 0.5 to i + 0.5
    bar_width = 0.025 * n_rows + 0.1
    bar_left = n_rows - 0.5 + 0.3 * bar_width
    fewest_named_rows = max(n_rows / 25, 1)

    boundaries = np.flatnonzero(np.diff(module_of_row, prepend=-1, append=-1))
    for start, stop in pairwise(boundaries):
        if module_of_row[start] == 0:
            continue
        module = module_name(module_of_row[start])
        bar_height = float(stop - start)
        bar = Rectangle((bar_left, start - 0.5), bar_width, bar_height, color=colours[module], lw=0, clip_on=False)
        ax.add_patch(bar)
        if bar_height >= fewest_named_rows:
            label = module + FOREIGN_MARK if module in foreign else module
            ax.text(bar_left + 1.4 * bar_width, (start + stop - 1) / 2, label, va="center", fontsize="x-small")


def _add_legend(panels: Panels, matrices: list[Array], blank_colour: str) -> None:
    """Explain the mark of a foreign gene or module and the colour of blank entries, where the panels have them."""
    handles: list[Any] = []
    labels = [text.get_text() for panel in panels.axes for text in (*panel.texts, *panel.get_yticklabels())]
    if any(label.endswith(FOREIGN_MARK) for label in labels):
        handles.append(foreign_legend_entry())
    if has_blanks(matrices):
        handles.append(Patch(color=blank_colour, label="not scored"))
    panels.add_legend(handles)
