"""`pl.edges`: a dot plot with a row for each pair of genes and a column for each group."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.lines import Line2D

from .._anndata.select.genes import as_pairs, find_genes
from .._anndata.store.edges import STRENGTH, read_edges, require_network
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record, values_at
from .._messages import check_count
from .._typing import Array, Labels
from ._colours import GREY, SHAPE_COLOURS
from ._figure import Drawn, Save, foreign_legend_entry, legend_marker, make_panels
from ._stored import SHAPE_CODES, is_foreign_gene, recompute_network, resolve_network_use
from ._text import FOREIGN_MARK, POINTS_PER_INCH, as_label, font_points, pair_label, widest_text

_DEFAULT_ROWS = 30
_MOST_ROWS_PER_GENE = 2
_FEWEST_ROWS_OF_HEIGHT = 12  # the legend beside the plot is about so tall

# Areas of dots, in square points
_LARGEST_AREA = 170
_SMALLEST_EDGE_AREA = 12
_LEGEND_AREA = 70

_FAINT_OPACITY = 0.25  # of the dot of a pair that is no edge
_STRONG_TREND = 0.5  # it gets the largest dot, where there is no strength to compare trends with


class EdgeDots(NamedTuple):
    """The dots of the plot. Each array is groups x pairs."""

    is_edge: Array
    shape_codes: Array  # the edge's shape, or for any other pair the direction of its trend
    areas: Array  # NaN where there is no number to draw
    largest_value: float  # the strength or score that the largest area stands for


def edges(
    adata: AnnData,
    pairs: Iterable[Sequence[str]] | None = None,
    *,
    groups: Labels | None = None,
    key: str = "aldg",
    n_top: int | None = None,
    value: str = "strength",
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """Draw a dot plot of edges by groups, which shows which edge belongs to which cell type.

    A dot's colour is the edge's shape. A faint dot is the estimated trend of a pair that the group does not
    support, which may be for want of cells. A cross marks a pair with no estimate.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression`.
    pairs
        Pairs of genes, or a table from :func:`sc_aldg.get.network`. By default each group's strongest edges, with no
        gene more than twice, so that one programme does not fill the plot.
    n_top
        Edges for each group; by default as many as make 30 rows.
    value
        What a dot's area shows: ``"strength"``, or the aLDG ``"score"``.
    groups, key, gene_symbols, ax, show, save
        As in :func:`heatmap`.

    Returns
    -------
    None if shown; otherwise the Axes.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200, mean_count=10, depth_sd=0)
    >>> sc_aldg.tl.coexpression(adata, "condition", adjust_for="cell_type")
    >>> ax = sc_aldg.pl.edges(adata, [("LIN1", "LIN2"), ("COND1", "COND2")], show=False)
    """
    record = read_record(adata, key)
    require_network(record)
    draws_strength = resolve_network_use(record, network=True, value=value).draws_strength
    group_names = record.group_names(groups)

    if pairs is None:
        gene_pairs = _strongest_edges(record, group_names, n_top)
    else:
        genes = [gene for pair in as_pairs(pairs) for gene in pair]
        gene_pairs = find_genes(adata, genes, record.symbols_column(gene_symbols)).reshape(-1, 2)
    dots = _compute_dots(record, group_names, gene_pairs, draws_strength)

    gene_names = record.gene_labels(gene_symbols)
    row_labels = [pair_label(name_a, name_b, 16, among=gene_names) for name_a, name_b in gene_names[gene_pairs]]
    column_labels = [
        f"{as_label(group, 28, among=group_names)} ({record.groups.at[group, 'n_used']:,})" for group in group_names
    ]
    row_height = 1.7 * font_points("small") / POINTS_PER_INCH
    columns_width = 1.5 * row_height * len(column_labels)
    rows_height = row_height * max(len(row_labels), _FEWEST_ROWS_OF_HEIGHT)
    panels = make_panels(
        1,
        width=widest_text(row_labels, "small") + columns_width + 2.1,  # with the legend
        height=rows_height + widest_text(column_labels, "small") + 0.8,
        ax=ax,
    )
    ax = panels.axes[0]
    _draw_dots(ax, dots)
    is_foreign = np.array([is_foreign_gene(record, group)[gene_pairs].any(axis=1) for group in group_names])
    for column, row in zip(*np.nonzero(is_foreign & dots.is_edge), strict=True):
        ax.text(column + 0.3, row, FOREIGN_MARK, va="center", fontsize="x-small")
    ax.set_xticks(range(len(column_labels)), column_labels, rotation=90, fontsize="small")
    ax.set_yticks(range(len(row_labels)), row_labels, fontsize="small")
    ax.set(xlim=(-0.6, len(column_labels) - 0.4), ylim=(len(row_labels) - 0.3, -0.7))
    ax.set_xlabel("group (cells)", fontsize="small")
    _add_legend(ax, dots, value_label="strength" if draws_strength else record.method.label)
    return panels.finish(show, save, "edges")


def _strongest_edges(record: Record, groups: list[str], n_top: int | None) -> Array:
    """Return pairs x 2 positions in `var`: each group's `n_top` strongest edges that an earlier group has not taken."""
    if n_top is None:
        n_groups_with_edges = (record.groups.loc[groups, "n_edges"] > 0).sum()
        n_top = max(_DEFAULT_ROWS // max(n_groups_with_edges, 1), 2)
    check_count("n_top", n_top)

    chosen: list[tuple[int, int]] = []
    rows_of_gene: Counter[int] = Counter()
    for group in groups:
        n_wanted = len(chosen) + n_top
        table = read_edges(record, group)
        for gene_a, gene_b in zip(table["gene_a"].tolist(), table["gene_b"].tolist(), strict=True):
            if len(chosen) == n_wanted:
                break
            if max(rows_of_gene[gene_a], rows_of_gene[gene_b]) >= _MOST_ROWS_PER_GENE:
                continue
            if (gene_a, gene_b) in chosen or (gene_b, gene_a) in chosen:
                continue
            chosen.append((gene_a, gene_b))
            rows_of_gene.update([gene_a, gene_b])
    if not chosen:
        raise ValueError("These groups have no supported edge, so there is nothing to draw. Pass `pairs`.")
    return np.array(chosen)


def _compute_dots(record: Record, groups: list[str], gene_pairs: Array, draws_strength: bool) -> EdgeDots:
    """Return the dot of each of the pairs (pairs x 2 positions in `var`) in each group."""
    genes_a, genes_b = gene_pairs.T
    field = STRENGTH if draws_strength else None
    values = np.array([values_at(record.matrix(group, field), genes_a, genes_b) for group in groups])
    shape_codes = np.array([values_at(record.matrix(group, "edge_shape"), genes_a, genes_b) for group in groups])
    is_edge = shape_codes > 0
    largest_value = float(np.nan_to_num(values[is_edge]).max(initial=0)) or 1.0
    areas = np.maximum(_LARGEST_AREA * values / largest_value, _SMALLEST_EDGE_AREA)
    if is_edge.all():
        return EdgeDots(is_edge, shape_codes, areas, largest_value)

    # The other pairs show their trend, which can share a scale with strengths but not with scores
    trends = _compute_trends(record, groups, gene_pairs)
    trend_of_largest_area = largest_value if draws_strength and is_edge.any() else _STRONG_TREND
    trend_areas = _LARGEST_AREA * np.clip(np.abs(trends) / trend_of_largest_area, 0.02, 1)
    trend_codes = np.where(trends < 0, SHAPE_CODES["falling"], SHAPE_CODES["rising"])
    return EdgeDots(
        is_edge,
        shape_codes=np.where(is_edge, shape_codes, trend_codes),
        areas=np.where(is_edge, areas, trend_areas),
        largest_value=largest_value,
    )


def _compute_trends(record: Record, groups: list[str], gene_pairs: Array) -> Array:
    """Return the trends as groups x pairs. They come from the cells, since a run stores only those of its edges."""
    genes = np.unique(gene_pairs)
    rows, columns = np.searchsorted(genes, gene_pairs).T
    try:
        networks = recompute_network(record, groups, genes)
    except ValueError:  # the cells or values have changed, but the stored edges can still be drawn
        return np.full((len(groups), len(gene_pairs)), np.nan)
    return np.array([network.trend[rows, columns] for network in networks])


def _draw_dots(ax: Axes, dots: EdgeDots) -> None:
    """Draw each dot in the colour of its shape, faintly if it is no edge, and a cross where there is no number."""
    n_groups, n_pairs = dots.areas.shape
    columns, rows = np.mgrid[:n_groups, :n_pairs]
    has_dot = np.isfinite(dots.areas)
    colours = None
    if has_dot.any():
        colour_of_code = {code: SHAPE_COLOURS[shape] for shape, code in SHAPE_CODES.items()}
        opacities = np.where(dots.is_edge[has_dot], 1, _FAINT_OPACITY)
        colours = to_rgba_array([colour_of_code[code] for code in dots.shape_codes[has_dot]], opacities)
    ax.scatter(columns[has_dot], rows[has_dot], s=dots.areas[has_dot], c=colours, lw=0)
    ax.scatter(columns[~has_dot], rows[~has_dot], s=10, c=GREY, marker="x", lw=0.6)


def _add_legend(ax: Axes, dots: EdgeDots, value_label: str) -> None:
    """Explain the dots' colours and areas, the faint dots and the crosses, in a legend to the right."""
    has_dot = np.isfinite(dots.areas)
    handles = []
    for shape, code in SHAPE_CODES.items():
        if code in dots.shape_codes[has_dot]:
            handles.append(_legend_dot(shape, SHAPE_COLOURS[shape], _LEGEND_AREA))
    for share in (1, 0.5, 0.25):
        handles.append(_legend_dot(f"{value_label} {dots.largest_value * share:.2f}", "0.3", _LARGEST_AREA * share))
    faint_colour = to_rgba(SHAPE_COLOURS["rising"], _FAINT_OPACITY)
    handles.append(_legend_dot("trend, too\nuncertain to call", faint_colour, _LEGEND_AREA))
    if not has_dot.all():
        label = "not scored" if dots.is_edge[~has_dot].any() else "no estimate"
        handles.append(legend_marker(label, marker="x", color=GREY, markersize=3, markeredgewidth=0.6))
    if ax.texts:
        handles.append(foreign_legend_entry())
    ax.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, fontsize="small", labelspacing=0.9
    )


def _legend_dot(label: str, colour: Any, area: float) -> Line2D:
    """Return a legend entry whose dot is as large as one of `area` square points in the plot."""
    return legend_marker(label, color=colour, markersize=np.sqrt(area), markeredgewidth=0)
