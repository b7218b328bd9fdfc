"""`pl.threshold_curve`: how a pair's aLDG depends on the threshold t.

aLDG is the share of cells whose local density gap exceeds t, so the curve is one minus the gaps' distribution function.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._aldg.methods.aldg import Aldg
from .._aldg.pair import cell_result, cell_values, pair_tile
from .._anndata.select.genes import as_pairs
from .._counts.expression import Expression
from .._messages import check_count
from .._typing import Array, GroupBy, Labels
from ._colours import GREY, PALETTE
from ._figure import Drawn, Save, make_panels, panel_side
from ._pair_reader import make_pair_reader
from ._text import shorten, wrap_label

# The rules that choose a threshold, and how the choice of each is drawn
_RULE_LINE_STYLES = {"uniform_error": "-", "inflection_point": ":", "local_test": "--", "asymptotic_norm": "-."}
_CURVE_POINTS = 300


def threshold_curve(
    adata: AnnData,
    pair: Sequence[str],
    group: Labels | None = None,
    *,
    groupby: GroupBy | None = None,
    key: str = "aldg",
    n_shuffles: int = 20,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    **settings: Any,
) -> Drawn:
    """Plot a pair's aLDG against the threshold t, with shuffled curves and each rule's choice of t.

    Parameters
    ----------
    adata, key, **settings
        As in :func:`gene_pairs`.
    pair
        Two genes.
    group, groupby
        One group, of ``groupby`` or else of the stored run. By default all cells.
    n_shuffles
        The number of shuffled curves.
    gene_symbols, ax, show, save
        As in :func:`heatmap`.

    Returns
    -------
    None if shown; otherwise the Axes.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200, mean_count=10)
    >>> ax = sc_aldg.pl.threshold_curve(adata, ("LIN1", "LIN2"), show=False)
    """
    check_count("n_shuffles", n_shuffles)
    reader = make_pair_reader(adata, key, gene_symbols, settings)
    genes = as_pairs([pair])[0]
    if group is not None and groupby is None and reader.record:
        groupby = reader.record.params["groupby"]
    if (group is None) != (groupby is None):
        raise ValueError("Pass `group` together with `groupby`, or neither.")
    method = reader.method
    if not isinstance(method, Aldg):
        raise ValueError(f"{key!r} holds {method.label}, which has no threshold t. Pass the key of an aLDG run.")

    # Compute the curves, far enough to show every rule's threshold and all but the largest gaps
    group_values = reader.read([genes], groupby, None if group is None else [group])[0]
    expr = group_values.pair_expression(genes)
    observed_gaps, shuffled_gaps = _sorted_gaps(expr, method, n_shuffles, genes)
    results = {rule: cell_result(expr, replace(method, threshold=rule)) for rule in _RULE_LINE_STYLES}
    highest_threshold = max(result.threshold for result in results.values())
    large_gap = float(np.quantile(observed_gaps, 0.99))
    thresholds = np.linspace(0, 1.1 * max(highest_threshold, large_gap), _CURVE_POINTS)
    observed_curve = _share_above(observed_gaps, thresholds)
    shuffled_curves = np.column_stack([_share_above(gaps, thresholds) for gaps in shuffled_gaps])

    # Draw
    side = panel_side()
    panels = make_panels(1, width=1.9 * side, height=1.4 * side, ax=ax)
    ax = panels.axes[0]
    observed_lines = ax.plot(thresholds, observed_curve, color="black", lw=2, zorder=3, label="observed")
    shuffled_lines = ax.plot(thresholds, shuffled_curves, color=GREY, lw=0.7, label="shuffled")
    handles = [observed_lines[0], shuffled_lines[0]]
    for (rule, result), colour in zip(results.items(), PALETTE, strict=False):
        label = f"{rule}: {result.score:.3f}"
        handles.append(ax.axvline(result.threshold, color=colour, ls=_RULE_LINE_STYLES[rule], lw=1.5, label=label))
    ax.set(xlabel="threshold t", ylabel="aLDG", xlim=(0, thresholds[-1]), ylim=(0, 1.02))
    ax.tick_params(labelsize="small")
    title = " and ".join(shorten(gene, among=genes) for gene in genes)
    if group is not None:
        title += f"\n{group}"
    ax.set_title(wrap_label(title, 1.5 * side), fontsize="medium")
    panels.add_legend(handles)
    return panels.finish(show, save, "threshold_curve")


def _sorted_gaps(expr: Expression, method: Aldg, n_shuffles: int, genes: tuple[str, str]) -> tuple[Array, list[Array]]:
    """Return the cells' local density gaps in increasing order: those observed, and those of each shuffle.

    `expr` holds the two genes, and `genes` their names for the error that is raised if they have no score.
    """
    tile = pair_tile(expr, method)
    scale = method.cell_scale(tile)
    if not scale:
        gene_a, gene_b = genes
        raise ValueError(f"{gene_a}-{gene_b} has no score here: a gene is constant, or too few cells express both.")
    # Shuffle 0 leaves the cells as they are
    gaps = [np.sort(cell_values(tile, method, shuffle)) / scale for shuffle in range(n_shuffles + 1)]
    return gaps[0], gaps[1:]


def _share_above(sorted_gaps: Array, thresholds: Array) -> Array:
    """Return the share of the gaps that exceed each threshold."""
    return 1 - np.searchsorted(sorted_gaps, thresholds, "right") / len(sorted_gaps)
