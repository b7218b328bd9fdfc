from collections.abc import Iterable
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._messages import check_count
from .._store import read
from .._typing import Labels
from ._figure import Drawn, Panels, Save
from ._matrices import MatrixLayout, Scale, cluster_order, genes_to_draw, mark_unscored, strongest_genes


def heatmap(
    adata: AnnData,
    groups: Labels | None = None,
    *,
    key: str = "aldg",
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
    """Each group's scores, with one gene order and one colour scale. Pairs not scored are grey.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression`.
    groups
        One group or several; by default all.
    key
        The key of the results.
    genes
        By default, all that were scored. Up to 60 are named.
    n_genes
        Keep only this many of the best connected.
    cluster
        Order the genes by average linkage on their mean scores.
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
    names, method = record.group_names(groups), record.method
    chosen = genes_to_draw([(record, name) for name in names], genes, gene_symbols)
    matrices = [record.block(name, chosen) for name in names]
    mean = np.nan_to_num(method.strength(np.array(matrices))).mean(axis=0)
    order = np.arange(len(chosen))
    if n_genes is not None:
        check_count("n_genes", n_genes, 2)
        order = strongest_genes(mean, n_genes)
    if cluster:
        order = order[cluster_order(mean[np.ix_(order, order)])]
    matrices = [matrix[np.ix_(order, order)] for matrix in matrices]

    layout = MatrixLayout(record.labels(gene_symbols)[chosen[order]])
    scale = Scale.of(matrices, method.signed, cmap, vmax)
    panels = Panels.grid(len(names), ncols, layout.panel, (1.1, 0), ax)
    for each, name, matrix in zip(panels.axes, names, matrices, strict=True):
        title = f"{name}\n{record.groups.at[name, 'n_used']:,} cells"
        image = layout.draw(each, matrix, scale, title, panels.borrowed)
    panels.colour_bar(image, method.label, extend=scale.extend)
    mark_unscored(panels, matrices)
    return panels.finish(show, save, "heatmap")
