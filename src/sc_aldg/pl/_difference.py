from collections.abc import Iterable
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._anndata.select.genes import as_names
from .._anndata.store.keys import COEXPRESSION, DIFFERENTIAL
from .._anndata.store.reader import Record, read
from .._messages import check_count, warn
from .._typing import Label
from ._choosing import uses_network
from ._contrast import Contrast
from ._figure import FAINT, GREY, Drawn, Panels, Save, shortened
from ._matrices import MatrixLayout, Scale, cluster_order, genes_to_draw, mark_unscored, strongest_genes

_MISLEADING_RATIO = 1.5


def difference(
    adata: AnnData,
    group_a: Label | None = None,
    group_b: Label | None = None,
    *,
    key: str | Iterable[str] | None = None,
    network: bool | None = None,
    value: str | None = None,
    absolute: bool = False,
    sources: bool = False,
    genes: Iterable[str] | None = None,
    n_genes: int | None = 40,
    gene_symbols: str | None = None,
    cmap: Any = None,
    vmax: float | None = None,
    ncols: int = 4,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
) -> Drawn:
    """One network minus another. Pairs not scored in both, and on a network those that neither side supports, are grey.

    Strengths are computed again for the genes drawn, so that an edge which one side just missed is no difference.
    In a differential test, a dot marks each edge whose change passes a level of 0.05.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression` or :func:`sc_aldg.tl.differential_coexpression`.
    group_a, group_b
        Two groups, for the first minus the second. With one group or none, a stored differential test is drawn
        for that group or for all.
    key
        The key of the results, by default ``"aldg"`` or ``"aldg_diff"``. Several keys put their measures side
        by side.
    network, value
        As in :func:`heatmap`, for two groups.
    absolute
        Draw the size of the difference, as the paper does, instead of a scale centred on 0.
    sources
        Draw the two networks beside their difference.
    genes
        The genes to draw, all of them.
    n_genes
        Without ``genes``, keep this many of the most changed in the first panel's measure; None keeps all.
    gene_symbols, cmap, vmax, ncols, ax, show, save
        As in :func:`heatmap`.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "condition", adjust_for=["cell_type", "total_counts"])
    >>> ax = sc_aldg.pl.difference(adata, "stim", "ctrl", show=False)
    """
    keys = as_names(key or ("aldg_diff" if group_b is None else "aldg"), "key")
    records = [read(adata, each, COEXPRESSION, DIFFERENTIAL) for each in keys]
    contrasts = [contrast for record in records for contrast in _contrasts(record, group_a, group_b, network, value)]
    _warn_of_sizes(contrasts)
    chosen = genes_to_draw([(c.record, group) for c in contrasts for group, _ in c.sides], genes, gene_symbols)
    available = len(chosen)
    if genes is None and n_genes is not None:
        chosen = contrasts[0].candidates(chosen)
    change = np.sqrt(sum(np.nan_to_num(c.change(chosen)) ** 2 for c in contrasts if c.record is records[0]))
    order = np.arange(len(chosen))
    if genes is None and n_genes is not None:
        check_count("n_genes", n_genes, 2)
        order = strongest_genes(change, n_genes)
    chosen = chosen[order]
    likeness = contrasts[0].likeness(chosen) if contrasts[0].supported_only else change[np.ix_(order, order)]
    chosen = chosen[cluster_order(likeness)]

    layout = MatrixLayout(records[0].labels(gene_symbols)[chosen])
    per_row = 3 if sources else 1
    size = layout.panel[0] + (0.8 if sources else 1.2), layout.panel[1] + 0.4
    panels = Panels.grid(per_row * len(contrasts), 3 if sources else ncols, size, ax=ax)
    terms = [contrast.matrices(chosen) for contrast in contrasts]
    gaps = [np.abs(a - b) if absolute else a - b for a, b in terms]
    called = [contrast.called(chosen) for contrast in contrasts]
    blank = FAINT if contrasts[0].supported_only else GREY
    for index, contrast in enumerate(contrasts):
        axes = panels.axes[per_row * index :][:per_row]
        alike = [gap for gap, other in zip(gaps, contrasts, strict=True) if other.record is contrast.record]
        scale = Scale.of(alike, not absolute, cmap, vmax, blank)
        sides = " \N{MINUS SIGN} ".join(shortened(name, 20, contrast.names) for name in contrast.names)
        title = f"{contrast.heading}\n{sides}"
        image = layout.draw(axes[-1], gaps[index], scale, title, panels.borrowed, list(contrast.record.cells))
        label = f"absolute difference in {contrast.label}" if absolute else f"difference in {contrast.label}"
        panels.colour_bar(image, label, axes[-1:], scale.extend)
        rows, columns = np.nonzero(called[index])
        axes[-1].scatter(columns, rows, 0.1 * (72 * layout.side / len(chosen)) ** 2, "black", lw=0)
        if len(chosen) < available:
            axes[-1].set_xlabel(f"the {len(chosen)} most changed of {available:,} genes")
        if sources:
            scale = Scale.of(terms[index], contrast.signed, None, None, blank)
            for each, matrix, name, cells in zip(axes, terms[index], contrast.names, contrast.sizes, strict=False):
                image = layout.draw(each, matrix, scale, f"{name}\n{cells:,} cells", False, contrast.names)
            panels.colour_bar(image, contrast.label, axes[1:2], scale.extend)
    marks = [Line2D([], [], marker=".", ls="", color="black", label="changed, adj. p \N{LESS-THAN OR EQUAL TO} 0.05")]
    unscored = "no edge on either side" if contrasts[0].supported_only else "not scored"
    mark_unscored(panels, gaps, unscored, blank, marks * any(each.any() for each in called))
    return panels.finish(show, save, "difference")


def _contrasts(record: Record, group_a: Any, group_b: Any, network: bool | None, value: str | None) -> list[Contrast]:
    table, label = record.groups, record.label
    if record.uns["kind"] == COEXPRESSION:
        if group_a is None or group_b is None or str(group_a) == str(group_b):
            raise ValueError(f"{record.key!r} holds each group's own network. Name two different groups to compare.")
        a, b = record.one_group(group_a), record.one_group(group_b)
        chooses, by_strength = uses_network(record, network, value)
        if not chooses:
            record.require_all_scores("Choosing genes by their scores")
        sizes = table.at[a, "n_used"], table.at[b, "n_used"]
        heading = "strength" if by_strength else label
        return [Contrast(record, ((a, None), (b, None)), (a, b), sizes, heading, chooses, by_strength)]
    if group_b is not None:
        raise ValueError(f"{record.key!r} compares two conditions inside each group. Name one group, or none.")
    return [
        Contrast(
            record,
            ((name, "case"), (name, "reference")),
            (record.params["case"], record.params["reference"]),
            (table.at[name, "n_case"], table.at[name, "n_reference"]),
            f"{label if record.params['groupby'] is None else name}\np = {table.at[name, 'pval']:.2g}",
            supported_only=record.of_network and network is not False,
        )
        for name in record.group_names(group_a)
    ]


def _warn_of_sizes(contrasts: list[Contrast]) -> None:
    for contrast in contrasts:
        (a, b), (n_a, n_b) = contrast.names, contrast.sizes
        if max(n_a, n_b) > _MISLEADING_RATIO * min(n_a, n_b) and not contrast.signed:
            warn(
                f"{a!r} has {n_a} cells and {b!r} has {n_b}. {contrast.record.label} depends on the "
                f"number of cells, so part of this difference is size. Rerun with `max_cells={min(n_a, n_b)}`."
            )
            return
