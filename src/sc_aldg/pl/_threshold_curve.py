from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._aldg.methods.aldg import Aldg
from .._aldg.pair import cell_result, cell_values, pair_tile
from .._anndata.select.genes import as_pairs
from .._messages import check_count
from .._typing import Labels
from ._colours import GREY, PALETTE
from ._figure import Drawn, Panels, Save, panel_inches
from ._pair_reader import PairReader
from ._text import shortened, wrapped

_RULES = {"uniform_error": "-", "inflection_point": ":", "local_test": "--", "asymptotic_norm": "-."}


def threshold_curve(
    adata: AnnData,
    pair: Sequence[str],
    group: Labels | None = None,
    *,
    groupby: str | None = None,
    key: str = "aldg",
    n_shuffles: int = 20,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    **settings: Any,
) -> Drawn:
    """A pair's aLDG against the threshold t, with shuffled curves and each rule's choice of t.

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
    reader, genes = PairReader.open(adata, key, gene_symbols, settings), as_pairs([pair])[0]
    if group is not None and groupby is None and reader.record:
        groupby = reader.record.params["groupby"]
    if (group is None) != (groupby is None):
        raise ValueError("Pass `group` together with `groupby`, or neither.")
    method = reader.method
    if not isinstance(method, Aldg):
        raise ValueError(f"{key!r} holds {method.label}, which has no threshold t. Pass the key of an aLDG run.")
    expr = reader.groups([genes], groupby, None if group is None else [group])[0].pair(genes)
    tile = pair_tile(expr, method)
    if not (scale := method.cell_scale(tile)):
        raise ValueError(f"{genes[0]}-{genes[1]} has no score here: a gene is constant, or too few cells express both.")
    gaps = [np.sort(cell_values(tile, method, shuffle)) / scale for shuffle in range(n_shuffles + 1)]
    results = {rule: cell_result(expr, replace(method, threshold=rule)) for rule in _RULES}
    highest = max(result.threshold for result in results.values())
    t = np.linspace(0, 1.1 * max(highest, float(np.quantile(gaps[0], 0.99))), 300)
    curves = [1 - np.searchsorted(each, t, "right") / expr.n_cells for each in gaps]

    side = panel_inches()
    panels = Panels.grid(1, 1, (1.9 * side, 1.4 * side), ax=ax)
    (ax,) = panels.axes
    handles = [*ax.plot(t, curves[0], color="black", lw=2, zorder=3, label="observed")]
    handles.append(ax.plot(t, np.transpose(curves[1:]), color=GREY, lw=0.7, label="shuffled")[0])
    for (rule, style), colour in zip(_RULES.items(), PALETTE, strict=False):
        label = f"{rule}: {results[rule].statistic:.3f}"
        handles.append(ax.axvline(results[rule].threshold, color=colour, ls=style, lw=1.5, label=label))
    ax.set(xlabel="threshold t", ylabel="aLDG", xlim=(0, t[-1]), ylim=(0, 1.02))
    ax.tick_params(labelsize="small")
    title = " and ".join(shortened(gene, among=genes) for gene in genes)
    ax.set_title(wrapped(title if group is None else f"{title}\n{group}", 1.5 * side), fontsize="medium")
    panels.legend(handles)
    return panels.finish(show, save, "threshold_curve")
