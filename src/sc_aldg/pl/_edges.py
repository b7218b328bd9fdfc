from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba, to_rgba_array
from matplotlib.lines import Line2D

from .._anndata.select.genes import as_pairs, find_genes
from .._anndata.store.edges import STRENGTH, network_pairs, require_network
from .._anndata.store.reader import Record, read, values_at
from .._messages import check_count
from .._network.discovery import SHAPES
from .._typing import Array, Labels
from ._colours import GREY, SHAPE_COLOURS
from ._figure import Drawn, Panels, Save
from ._stored import retested, uses_network
from ._text import inches, literal, points

_MOST_ROWS = 30

_EDGES_A_GENE = 2

_LARGEST_DOT = 170

_FAINT = 0.25

_TIGHT = 0.5  # the strength of a tight pair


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
    """A dot plot of edges by groups, which shows which edge belongs to which cell type.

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
    record = read(adata, key)
    require_network(record)
    _, by_strength = uses_network(record, True, value)
    names = record.group_names(groups)
    if pairs is None:
        a, b = _strongest(record, names, n_top)
    else:
        named = [gene for pair in as_pairs(pairs) for gene in pair]
        a, b = find_genes(adata, named, record.symbols(gene_symbols)).reshape(-1, 2).T
    shapes = np.array([values_at(record.matrix(name, "edge_shape"), a, b) for name in names])
    sizes = np.array([values_at(record.matrix(name, STRENGTH if by_strength else None), a, b) for name in names])
    supported = shapes > 0
    largest = float(np.nan_to_num(sizes[supported]).max(initial=0)) or 1.0
    areas = np.maximum(_LARGEST_DOT * sizes / largest, 12)
    if not supported.all():
        trends = _trends(record, names, a, b)
        faint = np.clip(np.abs(trends) / (largest if by_strength and supported.any() else _TIGHT), 0.02, 1)
        areas, shapes = np.where(supported, areas, _LARGEST_DOT * faint), np.where(supported, shapes, 1 + (trends < 0))

    labels = record.labels(gene_symbols)
    rows = [" \N{EN DASH} ".join(literal(gene, 16, labels) for gene in pair) for pair in labels[np.c_[a, b]]]
    columns = [f"{literal(name, 28, names)} ({record.groups.at[name, 'n_used']:,})" for name in names]
    step = 1.7 * points("small") / 72
    left, below = (max(inches(text, "small") for text in texts) for texts in (rows, columns))
    size = (
        left + 1.5 * step * len(names) + 2.1,
        max(step * len(rows), 12 * step) + below + 0.8,
    )
    panels = Panels.grid(1, 1, size, ax=ax)
    (ax,) = panels.axes
    column, row = np.mgrid[: len(names), : len(rows)]
    palette, known = np.array([GREY, *SHAPE_COLOURS.values()]), np.isfinite(areas)
    colours = to_rgba_array(palette[shapes[known]], np.where(supported, 1, _FAINT)[known]) if known.any() else None
    ax.scatter(column[known], row[known], areas[known], colours, lw=0)
    ax.scatter(column[~known], row[~known], 10, GREY, marker="x", lw=0.6)
    ax.set_xticks(range(len(names)), columns, rotation=90, fontsize="small")
    ax.set_yticks(range(len(rows)), rows, fontsize="small")
    ax.set(xlim=(-0.6, len(names) - 0.4), ylim=(len(rows) - 0.3, -0.7))
    ax.set_xlabel("group (cells)", fontsize="small")
    missing = None if known.all() else "not scored" if (supported & ~known).any() else "no estimate"
    _explain(ax, shapes[known], missing, largest, "strength" if by_strength else record.method.label)
    return panels.finish(show, save, "edges")


def _trends(record: Record, groups: list[str], a: Array, b: Array) -> Array:
    """Groups x pairs, computed now."""
    genes, ends = np.unique([a, b], return_inverse=True)
    first, second = ends.reshape(2, -1)
    try:
        return np.array([pairs.trend[first, second] for pairs in retested(record, groups, genes)])
    except ValueError:  # the cells or values have changed, and the stored edges can still be drawn
        return np.full((len(groups), len(a)), np.nan)


def _strongest(record: Record, groups: list[str], n_top: int | None) -> tuple[Array, Array]:
    if n_top is None:
        n_top = max(_MOST_ROWS // max((record.groups.loc[groups, "n_edges"] > 0).sum(), 1), 2)
    check_count("n_top", n_top)
    chosen: dict[frozenset[int], tuple[int, int]] = {}
    uses = np.zeros(record.adata.n_vars, int)
    for name in groups:
        enough = len(chosen) + n_top
        table = network_pairs(record, name)
        for pair in zip(table["gene_a"].tolist(), table["gene_b"].tolist(), strict=True):
            if len(chosen) == enough:
                break
            if frozenset(pair) not in chosen and uses[list(pair)].max() < _EDGES_A_GENE:
                chosen[frozenset(pair)] = pair
                np.add.at(uses, list(pair), 1)
    if not chosen:
        raise ValueError("These groups have no supported edge, so there is nothing to draw. Pass `pairs`.")
    first, second = np.array(list(chosen.values())).T
    return first, second


def _explain(ax: Axes, shapes: Array, missing: str | None, largest: float, label: str) -> None:
    def dot(colour: Any, area: float, text: str) -> Line2D:
        return Line2D([], [], marker="o", ls="", color=colour, markersize=np.sqrt(area), mew=0, label=text)

    handles = [dot(SHAPE_COLOURS[name], 70, name) for code, name in enumerate(SHAPES, 1) if (shapes == code).any()]
    handles += [dot("0.3", _LARGEST_DOT * part, f"{label} {largest * part:.2f}") for part in (1, 0.5, 0.25)]
    handles.append(dot(to_rgba(SHAPE_COLOURS["rising"], _FAINT), 70, "trend, too\nuncertain to call"))
    if missing:
        handles.append(Line2D([], [], marker="x", ls="", color=GREY, markersize=3, mew=0.6, label=missing))
    ax.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, fontsize="small", labelspacing=0.9
    )
