"""`pl.gene_pairs`: scatter plots of pairs of genes, with their scores printed beside them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes

from .._aldg.methods.local import LocalMethod
from .._aldg.methods.registry import make_method
from .._aldg.pair import CellResult, cell_result
from .._aldg.scores import score_matrix
from .._anndata.read.group_data import GroupData
from .._anndata.select.cells import as_groupby
from .._anndata.store.keys import DIFFERENTIAL, is_record
from .._anndata.store.reader import read_record
from .._counts.expression import Expression
from .._messages import warn
from .._run.limits import check_scoring_size
from .._run.method import Method
from .._run.seeds import generator
from .._typing import Array, GroupBy, Labels
from ._figure import Drawn, Panels, Save, make_panels, panel_side
from ._pair_choice import ChosenPanel, choose_changed_pairs, choose_pairs, reader_for_test
from ._pair_reader import GenePair, GroupValues, make_pair_reader
from ._scatter import choose_colouring, draw_cells, draw_trend, explain_colours
from ._text import POINTS_PER_INCH, as_label, font_points, widest_text, wrap_label

_SCORE_TOLERANCE = 1e-6  # scores are stored in single precision


class ScoredPanel(NamedTuple):
    """All that is drawn and printed in one panel."""

    pair: GenePair
    group: GroupData
    values: Array  # cells x 2
    result: CellResult
    title: str
    scores: str  # a line for each measure
    note: str


def gene_pairs(
    adata: AnnData,
    pairs: Iterable[Sequence[str]] | None = None,
    *,
    groupby: GroupBy | None = None,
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
    """Draw scatter plots of gene pairs, each with its scores, and the shape and adjusted p-value of its edge.

    The matrix, settings, strata and seed are those of the run under ``key``, so a panel of a stored group prints
    the stored score. With no run, the defaults are used.

    Parameters
    ----------
    adata
        Log-normalised data.
    pairs
        Pairs of genes, or a table from :func:`sc_aldg.get.network`, each of whose pairs is drawn in its ``group``. By
        default ``n_top`` stored edges: the best of each group, and then their second best.
    groupby
        A column of ``obs``, or several: draw a row for each pair and a column for each group. Without it, pairs that
        come with no group are drawn in all cells together.
    groups
        Only these groups, of ``groupby`` or else of the stored run.
    key, n_top
        The key of the stored run, and how many of its edges to draw. With the key of a differential test, such as
        ``"aldg_diff"``, each of the clearest changes is drawn in both conditions, with its trend.
    network
        Whether to draw the network's strongest edges, and not the best raw scores. By default, if there is a network.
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
    # Choose the panels
    stored = adata.uns.get(key)
    if is_record(stored) and stored["kind"] == DIFFERENTIAL:
        test = read_record(adata, key, DIFFERENTIAL)
        reader = reader_for_test(test, gene_symbols, settings)
        if groupby is not None:
            raise ValueError(
                f"The panels of {key!r} are its two conditions. Leave out `groupby`, or pass another `key`."
            )
        chosen_panels = choose_changed_pairs(test, reader, pairs, groups, n_top)
        chosen_per_row: int | None = 4 if ncols >= 3 else 2  # a pair's two conditions stay side by side
        trend = True
    else:
        reader = make_pair_reader(adata, key, gene_symbols, settings)
        chosen_panels, chosen_per_row = choose_pairs(
            reader, key, pairs, groupby=as_groupby(groupby), groups=groups, n_top=n_top, network=network
        )

    # Score them
    method = reader.method
    run_measure = reader.record.params["method"] if reader.record else "aldg"
    measures = [measures] if isinstance(measures, str) else list(measures)
    other_measures = [name for name in dict.fromkeys([run_measure, *measures]) if name != method.name]
    scored_panels = []
    for chosen in chosen_panels:
        scored_panels.append(_score_panel(chosen, method, other_measures, run_measure, shuffle=False))
        if shuffled:
            scored_panels.append(_score_panel(chosen, method, other_measures, run_measure, shuffle=True))
    cells = [scored.group.cells for scored in scored_panels]
    results = [scored.result for scored in scored_panels]
    colouring = choose_colouring(adata, color, cells, results, method.cell_label)

    # Draw them. A shuffled control stays in the row of its panel.
    panels_each = 2 if shuffled else 1
    if chosen_per_row is None:
        chosen_per_row = math.ceil(ncols / panels_each)
    panels = _make_grid(scored_panels, chosen_per_row * panels_each, has_colour_bar=colouring.has_colour_bar, ax=ax)
    for index, (panel, scored) in enumerate(zip(panels.axes, scored_panels, strict=True)):
        pooled_values = np.concatenate([other.values for other in scored_panels if other.pair == scored.pair])
        dots = draw_cells(
            panel, scored.values, pooled_values, colouring, panel_index=index, spread_zeros=spread_zeros, area=size
        )
        _label_panel(panel, scored, scored_panels)
        if trend:
            draw_trend(panel, scored.values, pooled_values, spread_zeros=spread_zeros)
    explain_colours(panels, colouring, dots)
    return panels.finish(show, save, "gene_pairs")


def _score_panel(
    chosen: ChosenPanel, method: LocalMethod, other_measures: list[str], run_measure: str, *, shuffle: bool
) -> ScoredPanel:
    """Return a panel scored by `method` and the other measures, or with `shuffle` its control.

    `run_measure` names the measure of the stored run. Of the other measures, only that one is adjusted.
    """
    values = chosen.group_values
    expr = values.pair_expression(chosen.pair)
    if shuffle:
        expr = expr.shuffled(generator(method.rng, "control"), first_gene=1)

    result = cell_result(expr, method)
    scores = {method.name: result.score}
    lines = [_describe_score(method, expr, result.score)]
    for name in other_measures:
        measure = make_method(name, rng=method.rng)
        is_adjusted = name == run_measure and measure.adjustable
        measured_expr = expr if is_adjusted else replace(expr, strata=None)
        check_scoring_size(measured_expr, measure, 1)
        score = float(score_matrix(measured_expr, measure)[0, 1])
        scores[measure.name] = score
        lines.append(_describe_score(measure, measured_expr, score))
    if not shuffle:
        _warn_if_unlike_stored(values, chosen.pair, scores[run_measure])

    title = f"{expr.n_cells:,} cells"
    if shuffle:
        title += ", shuffled"
    if values.has_title:
        title = f"{values.group.name}\n{title}"
    return ScoredPanel(
        pair=chosen.pair,
        group=values.group,
        values=expr.values.toarray(),
        result=result,
        title=title,
        scores="\n".join(lines),
        note="" if shuffle else chosen.note,
    )


def _describe_score(measure: Method, expr: Expression, score: float) -> str:
    """Return a line such as "aLDG (adj.) 0.123". It says "adj." if the score was computed inside strata."""
    name = measure.label if expr.strata is None else f"{measure.label} (adj.)"
    number = f"{score:z.3f}" if abs(score) < 10 else f"{score:.3g}"
    return f"{name} {number}"


def _warn_if_unlike_stored(values: GroupValues, pair: GenePair, score: float) -> None:
    """Warn if the stored run has another score for the pair in this group than the one just computed."""
    record = values.record
    if record is None:
        return
    stored_score = record.dense_block(values.group.name, values.positions(pair))[0, 1]  # NaN, and no warning, if none
    if abs(stored_score - score) > _SCORE_TOLERANCE * max(abs(score), 1):
        gene_a, gene_b = pair
        warn(
            f"{gene_a}-{gene_b} scores {score:.3f} in the cells drawn but {stored_score:.3f} in {record.key!r}: the "
            "cells or values have changed. Run `sc_aldg.tl.coexpression` again."
        )


def _make_grid(scored_panels: list[ScoredPanel], ncols: int, *, has_colour_bar: bool, ax: Axes | None) -> Panels:
    """Return empty panels, each with room on its right for the widest of the printed texts."""
    side = panel_side()
    font_size = font_points("medium") / POINTS_PER_INCH
    texts = [f"{scored.scores}\n{scored.note}".strip() for scored in scored_panels]
    return make_panels(
        len(scored_panels),
        width=side + widest_text(texts, "small") + 4.5 * font_size,  # with the y axis
        height=side + 9 * font_size,  # with the title and the x axis
        ncols=ncols,
        extra_width=1 if has_colour_bar else 0,
        ax=ax,
    )


def _label_panel(ax: Axes, scored: ScoredPanel, all_panels: list[ScoredPanel]) -> None:
    """Write a panel's genes and title, and to its right the scores at the top and the note at the bottom."""
    all_genes = {gene for panel in all_panels for gene in panel.pair}
    all_groups = [panel.group.name for panel in all_panels]
    gene_a, gene_b = scored.pair
    ax.set_xlabel(as_label(gene_a, 18, among=all_genes))
    ax.set_ylabel(as_label(gene_b, 18, among=all_genes))
    ax.set_title(wrap_label(scored.title, panel_side(), among=all_groups), fontsize="medium")

    style: dict[str, Any] = {"transform": ax.transAxes, "fontsize": "small", "linespacing": 1.4}
    ax.text(1.04, 1, scored.scores, va="top", **style)
    if scored.note:
        ax.text(1.04, 0, scored.note, va="bottom", **style)
