from collections.abc import Iterable
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._anndata.store.reader import Record, read
from .._messages import check_count
from .._typing import Array, Labels
from ._colours import FAINT, GREY
from ._figure import Drawn, Panels, Save
from ._gene_choice import cluster_order, gene_sets, genes_to_draw, share_out, strongest_genes
from ._matrices import MatrixLayout, Scale, mark_modules, mark_unscored
from ._stored import foreign_modules, module_numbers, signed_strengths, uses_network, with_edges
from ._text import FOREIGN

_DEFAULT_GENES = 50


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
    """Each group's network, with one gene order and one colour scale. Pairs not scored are grey.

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
        By default the 50 best connected, shared among the modules; on scores, all. Up to 60 are named.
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
        ``sc.settings.figdir``.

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
    record = read(adata, key)
    chooses, by_strength = uses_network(record, network, value)
    if n_genes is not None:
        check_count("n_genes", n_genes, 2)
    if chooses and genes is None:
        names = with_edges(record, groups)
        chosen = share_out([gene_sets(record, name) for name in names], n_genes or _DEFAULT_GENES)
        chosen = chosen if cluster else np.sort(chosen)
    else:
        if genes is None:
            record.require_all_scores("Choosing genes by their scores")
        names = record.group_names(groups)
        chosen = genes_to_draw([(record, name) for name in names], genes, gene_symbols)
        chosen = chosen[
            _order([_values(record, name, chosen, by_strength) for name in names], record, n_genes, cluster)
        ]
    matrices = [_values(record, name, chosen, by_strength) for name in names]
    numbers = [module_numbers(record, name) if chooses else None for name in names]

    layout = MatrixLayout(record.labels(gene_symbols)[chosen])
    blank = FAINT if record.params.get("informative") else GREY
    scale = Scale.of(matrices, by_strength or record.method.signed, cmap, vmax, blank)
    marked = any(number is not None for number in numbers)
    size = layout.panel[0] + (0.5 if marked else 0), layout.panel[1]
    panels = Panels.grid(len(names), min(ncols, 3) if layout.side > 5 else ncols, size, (1.1, 0), ax)
    for each, name, matrix, number in zip(panels.axes, names, matrices, numbers, strict=True):
        title = f"{name}\n{record.groups.at[name, 'n_used']:,} cells"
        image = layout.draw(each, matrix, scale, title, panels.borrowed, names)
        if number is not None:
            mark_modules(each, number[chosen], foreign_modules(record, name))
    panels.colour_bar(
        image, "strength (negative if falling)" if by_strength else record.method.label, extend=scale.extend
    )
    note = Line2D([], [], ls="", label=f"{FOREIGN} like another group's RNA")
    is_foreign = any(text.get_text().endswith(FOREIGN) for each in panels.axes for text in each.texts)
    mark_unscored(panels, matrices, colour=blank, others=[note] * is_foreign)
    return panels.finish(show, save, "heatmap")


def _values(record: Record, group: str, genes: Array, by_strength: bool) -> Array:
    if not by_strength:
        return record.block(group, genes)
    return np.where(record.tested(group, genes), signed_strengths(record, group)[genes][:, genes].toarray(), np.nan)


def _order(matrices: list[Array], record: Record, n_genes: int | None, cluster: bool) -> Array:
    mean = np.nan_to_num(record.method.strength(np.array(matrices))).mean(axis=0)
    order = np.arange(len(mean)) if n_genes is None else strongest_genes(mean, n_genes)
    return order[cluster_order(mean[np.ix_(order, order)])] if cluster else order
