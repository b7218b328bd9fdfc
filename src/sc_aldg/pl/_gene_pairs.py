from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes

from .._aldg.methods.local import LocalMethod
from .._aldg.methods.registry import make_method
from .._aldg.pair import CellResult, cell_result
from .._aldg.scores import score_matrix
from .._anndata.read.values import read_groups
from .._anndata.select.cells import Group, read_labels
from .._anndata.select.genes import as_pairs, find_genes
from .._anndata.select.selection import restore
from .._anndata.store.edges import network_pairs
from .._anndata.store.keys import DIFFERENTIAL, is_record
from .._anndata.store.reader import Record, read
from .._anndata.store.tables import Filters, edge_table, name_edges, warn_of_rare_genes
from .._counts.expression import Expression
from .._differential.changes import CHANGES
from .._messages import check_count
from .._network.discovery import SHAPES
from .._run.limits import check_scoring_size
from .._run.method import Method
from .._run.seeds import generator
from .._typing import Array, Labels
from ..get import differential_edges
from ._figure import Drawn, Panels, Save, panel_inches
from ._pair_reader import GroupData, PairReader
from ._scatter import Colouring, draw_cells, draw_trend
from ._stored import uses_network
from ._text import inches, literal, points, wrapped


def reader_of(record: Record, gene_symbols: str | None, settings: dict[str, Any]) -> PairReader:
    """The test's values, with the default settings of aLDG."""
    own = {} if {"layer", "use_raw"} & set(settings) else {name: record.params[name] for name in ("layer", "use_raw")}
    return PairReader.open(record.adata, None, record.symbols(gene_symbols), own | settings)


def changed_pairs(
    record: Record, reader: PairReader, pairs: Any, groups: Any, n_top: int
) -> list[tuple[tuple[str, str], GroupData]]:
    """By default the clearest changes. A table with a column `group` draws each pair in its own."""
    names, symbols = record.group_names(groups), reader.params["gene_symbols"]
    if pairs is None:
        check_count("n_top", n_top)
        pairs = differential_edges(record.adata, names, key=record.key, n_top=n_top, gene_symbols=symbols).head(n_top)
    if isinstance(pairs, pd.DataFrame) and "group" in pairs and len(pairs):
        wanted = [(record.one_group(row.group), (str(row.gene_a), str(row.gene_b))) for row in pairs.itertuples()]
    else:
        wanted = [(name, pair) for pair in as_pairs(pairs) for name in names]
    codes, labels = read_labels(record.adata, record.params["condition"])
    panels = []
    for name, pair in wanted:
        genes, cells = find_genes(record.adata, pair, symbols), record.cells[name]
        for side in ("reference", "case"):
            condition = record.params[side]
            own = cells[np.array([*labels, None])[codes[cells]] == condition]
            if len(own) < 3:
                raise ValueError(f"Hardly any cell of {name!r} is {condition!r} now. Run the differential test again.")
            title = condition if record.params["groupby"] is None else f"{name}\n{condition}"
            params = reader.params | {"groupby": record.params["condition"]}
            selection = restore(record.adata, params, genes, [Group(title, len(own), own, False)])
            data = GroupData(*next(read_groups(selection)), selection, dict(zip(pair, genes, strict=True)), None)
            panels.append((pair, replace(data, note=_note(record, name, side, *genes))))
    return panels


def _note(record: Record, group: str, side: str, a: int, b: int) -> str:
    if not record.tested(group, np.array([a, b]))[0, 1]:
        return "not tested"
    is_trend = not record.of_network or SHAPES[record.matrix(group, "shape")[a, b] - 1] != "non-monotone"
    lines = [f"tested {record.label if is_trend else 'higher term'}", f"{record.matrix(group, side)[a, b]:z.2f}"]
    if side == "case":
        adjusted = record.matrix(group, "pval_adj")[a, b] or 1
        is_called = record.of_network and adjusted <= 0.05
        lines += [CHANGES[record.matrix(group, "change")[a, b] - 1]] * bool(is_called) + [f"adj. p {adjusted:.1g}"]
    return "\n".join(lines)


class PairPanel(NamedTuple):
    pair: tuple[str, str]
    title: str
    group: Group
    values: Array  # cells x 2
    result: CellResult
    printed: str
    edge: str


def gene_pairs(
    adata: AnnData,
    pairs: Iterable[Sequence[str]] | None = None,
    *,
    groupby: str | None = None,
    groups: Labels | None = None,
    key: str = "aldg",
    n_top: int = 6,
    network: bool | None = None,
    trend: bool = False,
    color: str | None = None,
    measures: str | Iterable[str] = (),
    shuffled: bool = False,
    spread_zeros: bool = True,
    gene_symbols: str | None = None,
    size: float | None = None,
    ncols: int = 3,
    ax: Axes | None = None,
    show: bool | None = None,
    save: Save = None,
    **settings: Any,
) -> Drawn:
    """Scatter plots of gene pairs, each with its scores, and the shape and adjusted p-value of its edge.

    The matrix, settings, strata and seed are those of the run under ``key``, so a panel of a stored group prints
    the stored score. With no run, the defaults are used.

    Parameters
    ----------
    adata
        Log-normalised data.
    pairs
        Pairs of genes, or a table from :func:`sc_aldg.get.network`. By default the ``n_top`` best stored edges,
        each in its own group.
    groupby
        A column of ``obs``: draw a row for each pair and a column for each group. Without it, all cells together.
    groups
        Only these groups, of ``groupby`` or else of the stored run.
    key, n_top
        The key of the stored run, and how many of its edges to draw. With the key of a differential test, such as
        ``"aldg_diff"``, each of the clearest changes is drawn in both conditions, with its trend.
    network
        Whether those are the network's strongest, and not the best raw scores. By default, if there is a network.
    trend
        Draw the mean of the second gene along the first. It is not adjusted for depth.
    color
        A column of ``obs``, ``"gap"`` for the local density gap, or ``"edge"`` for the cell's edge indicator.
    measures
        Other measures to print. They are not adjusted, unless one is that of the stored run.
    shuffled
        Add a control after each panel, with the second gene shuffled (inside the strata, if any).
    spread_zeros
        Spread each gene's zeros over a shaded strip beside the axis, so that the pile can be seen.
    size
        The area of a dot; by default it follows the number of cells.
    gene_symbols, ncols, ax, show, save
        As in :func:`heatmap`.
    **settings
        ``layer``, ``use_raw``, ``adjust_for``, ``threshold``, ``bandwidth``, ``min_expression`` or ``rng``, in
        place of the stored ones.

    Returns
    -------
    None if shown; otherwise the Axes of a single panel, or the Figure.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200, mean_count=10)
    >>> ax = sc_aldg.pl.gene_pairs(adata, [("FOLD1", "FOLD8")], color="edge", measures="pearson", show=False)
    """
    entry = adata.uns.get(key)
    changes = read(adata, key, DIFFERENTIAL) if is_record(entry) and entry["kind"] == DIFFERENTIAL else None
    reader = (
        PairReader.open(adata, key, gene_symbols, settings)
        if changes is None
        else reader_of(changes, gene_symbols, settings)
    )
    others = [measures] if isinstance(measures, str) else list(measures)
    stored_method = reader.record.params["method"] if reader.record else "aldg"
    others = [name for name in dict.fromkeys([stored_method, *others]) if name != reader.method.name]
    if changes is None:
        layout, across = _choose_panels(reader, key, pairs, groupby, groups, n_top, network)
    elif groupby is not None:
        raise ValueError(f"The panels of {key!r} are its two conditions. Leave out `groupby`, or pass another `key`.")
    else:
        layout, across, trend = changed_pairs(changes, reader, pairs, groups, n_top), 2 + 2 * (ncols >= 3), True
    drawn = [
        _score_panel(data, pair, reader.method, others, stored_method, control)
        for pair, data in layout
        for control in ((False, True) if shuffled else (False,))
    ]
    colouring = Colouring.of(adata, color, [(panel.group.cells, panel.result) for panel in drawn], reader.method)

    genes = {gene for panel in drawn for gene in panel.pair}
    side, line = panel_inches(), points("medium") / 72
    beside = max(inches(f"{panel.printed}\n{panel.edge}".strip(), "small") for panel in drawn)
    ncols = (across or -(-ncols // (1 + shuffled))) * (1 + shuffled)
    panels = Panels.grid(len(drawn), ncols, (side + beside + 4.5 * line, side + 9 * line), (colouring.has_bar, 0), ax)
    for index, (each, panel) in enumerate(zip(panels.axes, drawn, strict=True)):
        # A pair has the same limits in all its panels
        alike = np.concatenate([other.values for other in drawn if other.pair == panel.pair])
        dots = draw_cells(each, panel.values, alike, colouring, index, spread_zeros, size)
        each.set_xlabel(literal(panel.pair[0], 18, genes))
        each.set_ylabel(literal(panel.pair[1], 18, genes))
        each.set_title(wrapped(panel.title, side, [other.group.name for other in drawn]), fontsize="medium")
        each.text(1.04, 1, panel.printed, transform=each.transAxes, va="top", fontsize="small", linespacing=1.4)
        if panel.edge:
            each.text(1.04, 0, panel.edge, transform=each.transAxes, va="bottom", fontsize="small", linespacing=1.4)
        if trend:
            draw_trend(each, panel.values, spread_zeros, float(alike[:, 0].max()))
    colouring.explain(panels, dots)
    return panels.finish(show, save, "gene_pairs")


def _choose_panels(
    reader: PairReader, key: str, pairs: Any, groupby: str | None, groups: Any, n_top: int, network: bool | None
) -> tuple[list[tuple[tuple[str, str], GroupData]], int | None]:
    """Each panel's pair and cells, and the length of a row if the panels form a table."""
    stored_groupby = reader.record.params["groupby"] if reader.record else None
    if groups is not None and not (groupby or stored_groupby):
        raise ValueError("`groups` picks labels of `groupby`. Pass `groupby` too.")
    if pairs is None:
        check_count("n_top", n_top)
        record = reader.record or read(reader.adata, key)
        names = record.group_names(groups if groupby in (None, stored_groupby) else None)
        labels = record.labels(reader.params["gene_symbols"])
        if uses_network(record, network)[0]:
            pairs = name_edges(
                {name: network_pairs(record, name).head(n_top) for name in names}, labels, "strength", abs
            )
        else:
            tables = {name: edge_table(record, name, Filters(n_top=n_top)) for name in names}
            warn_of_rare_genes(record, tables)
            pairs = name_edges(tables, labels, "score", record.method.strength)
        pairs = (pairs.drop_duplicates(["gene_a", "gene_b"]) if groupby else pairs).head(n_top)
        if pairs.empty:
            raise ValueError(f"{key!r} has no edge to draw. Pass `pairs`.")
        if groupby is None:
            found = {data.group.name: data for data in reader.groups(as_pairs(pairs), stored_groupby, pairs["group"])}
            return [((row.gene_a, row.gene_b), found[row.group]) for row in pairs.itertuples()], None
    named = as_pairs(pairs)
    columns = reader.groups(named, groupby or (None if groups is None else stored_groupby), groups)
    across = len(columns) if min(len(named), len(columns)) > 1 else None
    return [(pair, data) for pair in named for data in columns], across


def _score_panel(
    data: GroupData, pair: tuple[str, str], method: LocalMethod, others: list[str], stored_method: str, control: bool
) -> PairPanel:
    expr = data.pair(pair)
    if control:
        expr = expr.shuffled(generator(method.rng, "control"), first_gene=1)
    result = cell_result(expr, method)
    scores: list[tuple[Method, Expression, float]] = [(method, expr, result.statistic)]
    for name in others:
        other = make_method(name, rng=method.rng)
        own: Expression = expr if name == stored_method and other.adjustable else replace(expr, strata=None)
        check_scoring_size(own, other, 1)
        scores.append((other, own, float(score_matrix(own, other)[0, 1])))
    lines = []
    for measure, own, score in scores:
        if not control and (measure is method or measure.name == stored_method):
            data.check_against_stored(pair, measure.name, score)
        number = f"{score:z.3f}" if abs(score) < 10 else f"{score:.3g}"
        lines.append(f"{measure.label}{'' if own.strata is None else ' (adj.)'} {number}")
    cells = f"{expr.n_cells:,} cells, shuffled" if control else f"{expr.n_cells:,} cells"
    title = cells if data.selection.params["groupby"] is None else f"{data.group.name}\n{cells}"
    return PairPanel(
        pair, title, data.group, expr.values.toarray(), result, "\n".join(lines), "" if control else data.edge(pair)
    )
