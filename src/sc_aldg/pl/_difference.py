"""`pl.difference`: one genes x genes matrix minus another, for two groups or for the conditions of a stored test."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from .._anndata.select.genes import as_names
from .._anndata.store.edges import STRENGTH
from .._anndata.store.keys import COEXPRESSION, DIFFERENTIAL
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._messages import check_count, warn
from .._network.discovery import CLEAR_TREND
from .._typing import Array, Label
from ._colours import GREY, LIGHT_GREY
from ._figure import SIGNIFICANCE_LEVEL, Drawn, Panels, Save, legend_marker, make_panels
from ._gene_choice import cluster_order, genes_scored_in_any, named_genes, strongest_rows
from ._matrices import ColourScale, MatrixLayout, fit_colour_scale, has_blanks
from ._stored import recompute_network, recompute_scores, resolve_network_use, signed_strengths
from ._text import POINTS_PER_INCH, shorten

_MOST_CANDIDATES = 250  # the genes whose pairs are computed again, to choose the most changed among them
_MISLEADING_CELL_RATIO = 1.5  # between the numbers of cells of the two sides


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
    """Draw one network minus another, as a matrix.

    A pair is grey if either side has not scored it or, on a network, if it is an edge on neither side.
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
        The genes to draw. All of them are drawn, whatever ``n_genes`` is.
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
    default_key = "aldg_diff" if group_b is None else "aldg"
    records = [read_record(adata, name, COEXPRESSION, DIFFERENTIAL) for name in as_names(key or default_key, "key")]
    subtractions: list[Subtraction] = []
    for record in records:
        if record.uns["kind"] == COEXPRESSION:
            subtractions.append(_between_groups(record, group_a, group_b, network, value))
        else:
            subtractions += _between_conditions(record, group_a, group_b, network)
    _warn_of_unequal_cell_numbers(subtractions)

    # Choose the genes
    if genes is None:
        sides = [(subtraction.record, side.group) for subtraction in subtractions for side in subtraction.sides]
        available_genes = genes_scored_in_any(sides)
        if n_genes is not None:
            check_count("n_genes", n_genes, 2)
    else:
        available_genes = named_genes(records[0], genes, gene_symbols)
        n_genes = None
    drawn_genes = _choose_genes(subtractions, available_genes, n_genes)

    # Compute the differences
    results = [subtraction.evaluate(drawn_genes, absolute=absolute) for subtraction in subtractions]
    edges_only = subtractions[0].edges_only
    blank_colour = LIGHT_GREY if edges_only else GREY

    # Draw. With `sources`, each subtraction has a row of three panels: its two sides, and then their difference.
    layout = MatrixLayout(records[0].gene_labels(gene_symbols)[drawn_genes])
    panels_each = 3 if sources else 1
    panels = make_panels(
        panels_each * len(results),
        width=layout.width + (0.8 if sources else 1.2),  # with a colour bar, of which three panels have only two
        height=layout.height + 0.4,
        ncols=3 if sources else ncols,
        ax=ax,
    )
    for index, result in enumerate(results):
        axes = panels.axes[panels_each * index : panels_each * (index + 1)]
        # The panels of one run share a scale; different runs may hold different measures
        of_same_run = [other.difference for other in results if other.subtraction.record is result.subtraction.record]
        scale = fit_colour_scale(of_same_run, signed=not absolute, blank_colour=blank_colour, cmap=cmap, vmax=vmax)
        _draw_difference(panels, axes[-1], layout, result, scale, absolute=absolute)
        if len(drawn_genes) < len(available_genes):
            axes[-1].set_xlabel(f"the {len(drawn_genes)} most changed of {len(available_genes):,} genes")
        if sources:
            _draw_sides(panels, axes[:2], layout, result, blank_colour)
    _add_legend(panels, results, blank_colour, blank_label="no edge on either side" if edges_only else "not scored")
    return panels.finish(show, save, "difference")


class SubtractionSide(NamedTuple):
    """One of the two matrices of a subtraction: a group's network, or that of one condition inside a group."""

    name: str  # of the group or the condition
    n_cells: int
    group: str
    field: str | None  # of the stored matrix: "case" or "reference", or None for a group's scores


@dataclass(frozen=True)
class Subtraction:
    """One stored matrix minus another. Methods take `genes` as positions in `var`; matrices are genes x genes."""

    record: Record
    first: SubtractionSide
    second: SubtractionSide
    heading: str  # the start of the panel's title
    edges_only: bool  # leave a pair blank unless it is an edge on one side, or has changed significantly
    draws_strength: bool = False

    @property
    def sides(self) -> tuple[SubtractionSide, SubtractionSide]:
        """Return the first side and the second."""
        return self.first, self.second

    @property
    def names(self) -> tuple[str, str]:
        """Return the names of the two groups or conditions."""
        return self.first.name, self.second.name

    @property
    def is_between_groups(self) -> bool:
        """Return whether the sides are two groups of `tl.coexpression`, and not the conditions of a test."""
        return bool(self.record.uns["kind"] == COEXPRESSION)

    @property
    def value_label(self) -> str:
        """Return the name of the numbers that are subtracted."""
        return "signed strength" if self.draws_strength else self.record.score_label

    @property
    def is_signed(self) -> bool:
        """Return whether the numbers of one side can be negative."""
        return self.draws_strength or self.record.is_network_test or self.record.method.signed

    def evaluate(self, genes: Array, *, absolute: bool) -> "SubtractionResult":
        """Return the matrices to draw for these genes."""
        first, second = self.matrices(genes)
        gap = np.abs(first - second) if absolute else first - second
        return SubtractionResult(self, first, second, gap, self.significant_pairs(genes))

    def matrices(self, genes: Array) -> list[Array]:
        """Return the matrix of each side, with NaN for the pairs that are left blank."""
        matrices = self._values(genes)
        if not self.edges_only:
            return matrices
        is_shown = self.significant_pairs(genes)
        for side, matrix in zip(self.sides, matrices, strict=True):
            if self.is_between_groups:
                is_edge = self.record.matrix(side.group, STRENGTH)[genes][:, genes].toarray() > 0
            else:
                # A test stores no network for a condition, so a clear trend stands in: z = trend x sqrt(cells)
                is_edge = np.abs(matrix) * np.sqrt(side.n_cells) >= CLEAR_TREND
            is_shown = is_shown | is_edge
        return [np.where(is_shown, matrix, np.nan) for matrix in matrices]

    def _values(self, genes: Array) -> list[Array]:
        """Return each side's numbers for all pairs that the run took in, computed again if not all were stored."""
        record = self.record
        groups_have_own_genes = self.is_between_groups and bool(record.params.get("informative"))
        if not (self.draws_strength or record.scores_edges_only or groups_have_own_genes):
            return [record.dense_block(side.group, genes, side.field) for side in self.sides]

        groups = [side.group for side in self.sides]
        sorted_genes, rows = np.unique(genes, return_inverse=True)
        if self.draws_strength:
            recomputed = [pairs.signed_strength for pairs in recompute_network(record, groups, sorted_genes)]
        else:
            recomputed = recompute_scores(record, groups, sorted_genes)

        matrices = []
        for group, matrix in zip(groups, recomputed, strict=True):
            matrix = matrix[np.ix_(rows, rows)]
            # Groups with genes of their own are both shown on the genes of both, or little could be compared
            if not groups_have_own_genes:
                matrix = np.where(record.tested_pairs(group, genes), matrix, np.nan)
            matrices.append(matrix)
        return matrices

    def significant_pairs(self, genes: Array) -> Array:
        """Return which pairs have changed significantly. Between two groups there is no test, so none has."""
        if self.is_between_groups:
            return np.zeros((len(genes), len(genes)), bool)
        pval_adj = self.record.dense_block(self.first.group, genes, "pval_adj")
        return np.asarray((pval_adj > 0) & (pval_adj <= SIGNIFICANCE_LEVEL))  # 0 means that none is stored

    def change(self, genes: Array) -> Array:
        """Return how much each pair has changed: its difference, or -log(p) in a test of the network's terms."""
        if self.record.is_network_test:
            pval = self.record.dense_block(self.first.group, genes, "pval")
            return np.asarray(-np.log(np.where(pval > 0, pval, 1)))  # 0 means that none is stored
        first, second = self.matrices(genes)
        return np.asarray(first - second)

    def candidate_genes(self, genes: Array) -> Array:
        """Return the genes among which to seek the most changed.

        Two groups' networks are computed again, which is too slow for all genes. So only those are kept whose stored
        edges differ most.
        """
        if not (self.edges_only and self.is_between_groups):
            return genes
        first = signed_strengths(self.record, self.first.group)[genes][:, genes]
        second = signed_strengths(self.record, self.second.group)[genes][:, genes]
        squared_change = np.asarray((first - second).power(2).sum(axis=1)).ravel()
        if not squared_change.any():
            raise ValueError("Neither group has a supported edge, so there is nothing to draw. Pass `network=False`.")
        most_changed = np.argsort(-squared_change, kind="stable")[:_MOST_CANDIDATES]
        most_changed = most_changed[squared_change[most_changed] > 0]
        return np.sort(genes[most_changed])

    def stronger_side(self, genes: Array) -> Array:
        """Return each pair's number, with its sign, on the side where it is further from 0."""
        first, second = self.matrices(genes)
        first = np.nan_to_num(first)
        second = np.nan_to_num(second)
        return np.where(np.abs(first) > np.abs(second), first, second)


class SubtractionResult(NamedTuple):
    """The matrices of one subtraction, each genes x genes in the order of drawing."""

    subtraction: Subtraction
    first: Array
    second: Array
    difference: Array
    is_significant: Array


def _between_groups(
    record: Record, group_a: Label | None, group_b: Label | None, network: bool | None, value: str | None
) -> Subtraction:
    """Return the subtraction of one group of a run of `tl.coexpression` from another."""
    if group_a is None or group_b is None or str(group_a) == str(group_b):
        raise ValueError(f"{record.key!r} holds each group's own network. Name two different groups to compare.")
    name_a = record.one_group(group_a)
    name_b = record.one_group(group_b)
    use = resolve_network_use(record, network, value)
    if not use.chooses_edges:
        record.require_all_scores("Choosing genes by their scores")
    return Subtraction(
        record,
        first=SubtractionSide(name_a, record.groups.at[name_a, "n_used"], group=name_a, field=None),
        second=SubtractionSide(name_b, record.groups.at[name_b, "n_used"], group=name_b, field=None),
        heading="strength" if use.draws_strength else record.score_label,
        edges_only=use.chooses_edges,
        draws_strength=use.draws_strength,
    )


def _between_conditions(
    record: Record, group_a: Label | None, group_b: Label | None, network: bool | None
) -> list[Subtraction]:
    """Return the subtraction of the reference from the case in `group_a` of a differential test, or in each group."""
    if group_b is not None:
        raise ValueError(f"{record.key!r} compares two conditions inside each group. Name one group, or none.")
    subtractions = []
    for group in record.group_names(group_a):
        test = record.groups.loc[group]
        subject = record.score_label if record.params["groupby"] is None else group
        subtraction = Subtraction(
            record,
            first=SubtractionSide(record.params["case"], test["n_case"], group, field="case"),
            second=SubtractionSide(record.params["reference"], test["n_reference"], group, field="reference"),
            heading=f"{subject}\np = {test['pval']:.2g}",
            edges_only=record.is_network_test and network is not False,
        )
        subtractions.append(subtraction)
    return subtractions


def _warn_of_unequal_cell_numbers(subtractions: list[Subtraction]) -> None:
    """Warn once if two sides differ much in their number of cells, on which the level of an unsigned score depends."""
    for subtraction in subtractions:
        first, second = subtraction.sides
        fewer_cells, more_cells = sorted([first.n_cells, second.n_cells])
        if more_cells > _MISLEADING_CELL_RATIO * fewer_cells and not subtraction.is_signed:
            warn(
                f"{first.name!r} has {first.n_cells} cells and {second.name!r} has {second.n_cells}. "
                f"{subtraction.record.score_label} depends on the number of cells, so part of this difference "
                f"comes from that alone. Rerun with `max_cells={fewer_cells}`."
            )
            return


def _choose_genes(subtractions: list[Subtraction], genes: Array, n_genes: int | None) -> Array:
    """Return the `n_genes` most changed of `genes` (None for all), clustered. The panels of the first run decide."""
    leading = subtractions[0]
    if n_genes is not None:
        genes = leading.candidate_genes(genes)
    of_first_run = [subtraction for subtraction in subtractions if subtraction.record is leading.record]
    change = np.sqrt(sum(np.nan_to_num(subtraction.change(genes)) ** 2 for subtraction in of_first_run))
    if n_genes is not None:
        rows = strongest_rows(change, n_genes)
        genes = genes[rows]
        change = change[np.ix_(rows, rows)]

    # On a network, the signs of the edges keep genes that oppose each other apart
    similarity = leading.stronger_side(genes) if leading.edges_only else change
    return genes[cluster_order(similarity)]


def _draw_difference(
    panels: Panels, ax: Axes, layout: MatrixLayout, result: SubtractionResult, scale: ColourScale, *, absolute: bool
) -> None:
    """Draw one difference with its colour bar, and a dot on each pair that has changed significantly."""
    subtraction = result.subtraction
    formula = " \N{MINUS SIGN} ".join(shorten(name, 20, among=subtraction.names) for name in subtraction.names)
    title = f"{subtraction.heading}\n{formula}"
    all_groups = list(subtraction.record.cells)
    image = layout.draw(ax, result.difference, scale, title, among=all_groups, in_user_axes=panels.in_user_axes)
    quantity = "absolute difference" if absolute else "difference"
    panels.add_colour_bar(image, f"{quantity} in {subtraction.value_label}", beside=ax, extend=scale.extend)

    rows, columns = np.nonzero(result.is_significant)
    entry_side = POINTS_PER_INCH * layout.side / layout.n_genes
    ax.scatter(columns, rows, s=0.1 * entry_side**2, c="black", lw=0)


def _draw_sides(
    panels: Panels, axes: list[Axes], layout: MatrixLayout, result: SubtractionResult, blank_colour: str
) -> None:
    """Draw the two matrices that were subtracted on the two `axes`, with one colour bar."""
    subtraction = result.subtraction
    matrices = [result.first, result.second]
    scale = fit_colour_scale(matrices, signed=subtraction.is_signed, blank_colour=blank_colour)
    for ax, side, matrix in zip(axes, subtraction.sides, matrices, strict=True):
        title = f"{side.name}\n{side.n_cells:,} cells"
        image = layout.draw(ax, matrix, scale, title, among=subtraction.names, in_user_axes=False)
    panels.add_colour_bar(image, subtraction.value_label, beside=axes[-1], extend=scale.extend)


def _add_legend(panels: Panels, results: list[SubtractionResult], blank_colour: str, blank_label: str) -> None:
    """Explain the dots of significant pairs and the colour of blank entries, where the panels have them."""
    handles: list[Any] = []
    if any(result.is_significant.any() for result in results):
        label = f"changed, adj. p \N{LESS-THAN OR EQUAL TO} {SIGNIFICANCE_LEVEL}"
        handles.append(legend_marker(label, marker=".", color="black"))
    if has_blanks([result.difference for result in results]):
        handles.append(Patch(color=blank_colour, label=blank_label))
    panels.add_legend(handles)
