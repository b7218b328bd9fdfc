from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._anndata.select.genes import as_names
from .._anndata.store.edges import STRENGTH
from .._anndata.store.keys import COEXPRESSION, DIFFERENTIAL
from .._anndata.store.reader import Record, read
from .._messages import check_count, warn
from .._network.discovery import CLEAR_TREND
from .._typing import Array, Label
from ._colours import FAINT, GREY
from ._figure import Drawn, Panels, Save
from ._gene_choice import cluster_order, genes_to_draw, strongest_genes
from ._matrices import MatrixLayout, Scale, mark_unscored
from ._stored import rescored, retested, signed_strengths, uses_network
from ._text import shortened

_CANDIDATES = 250  # genes that are tested again, to choose the most changed among


class Contrast(NamedTuple):
    record: Record
    sides: tuple[tuple[str, str | None], ...]  # the group and field of either matrix
    names: tuple[str, str]
    sizes: tuple[int, int]
    heading: str
    supported_only: bool = False
    by_strength: bool = False

    @property
    def label(self) -> str:
        return "signed strength" if self.by_strength else self.record.label

    @property
    def signed(self) -> bool:
        return self.by_strength or self.record.of_network or self.record.method.signed

    def candidates(self, genes: Array) -> Array:
        """Those of the genes whose stored edges differ most."""
        if not self.supported_only or self.record.uns["kind"] != COEXPRESSION:
            return genes
        a, b = (signed_strengths(self.record, group)[genes][:, genes] for group, _ in self.sides)
        change = np.asarray((a - b).power(2).sum(axis=1)).ravel()
        best = np.argsort(-change, kind="stable")[:_CANDIDATES]
        if not change.any():
            raise ValueError("Neither group has a supported edge, so there is nothing to draw. Pass `network=False`.")
        return np.sort(genes[best[change[best] > 0]])

    def matrices(self, genes: Array) -> list[Array]:
        own_genes = self.record.params.get("informative") and self.record.uns["kind"] == COEXPRESSION
        if self.by_strength or self.record.scores_edges_only or own_genes:
            groups, (used, place) = [group for group, _ in self.sides], np.unique(genes, return_inverse=True)
            again = (
                [pairs.signed_strength for pairs in retested(self.record, groups, used)]
                if self.by_strength
                else rescored(self.record, groups, used)
            )
            # Where the groups had genes of their own, each is computed on the genes of both
            known = [self.record.tested(group, genes) | bool(own_genes) for group in groups]
            values = [
                np.where(mask, each[np.ix_(place, place)], np.nan) for mask, each in zip(known, again, strict=True)
            ]
        else:
            values = [self.record.block(group, genes, field) for group, field in self.sides]
        if not self.supported_only:
            return values
        if self.record.uns["kind"] == COEXPRESSION:
            clear = [self.record.matrix(group, STRENGTH)[genes][:, genes].toarray() > 0 for group, _ in self.sides]
        else:
            clear = [np.abs(each) * np.sqrt(size) >= CLEAR_TREND for each, size in zip(values, self.sizes, strict=True)]
        return [np.where(clear[0] | clear[1] | self.called(genes), each, np.nan) for each in values]

    def change(self, genes: Array) -> Array:
        """What the most changed genes are chosen by. In a test of the network's terms, that is the evidence."""
        if not self.record.of_network:
            return np.asarray(np.subtract(*self.matrices(genes)))
        pvalues = self.record.block(self.sides[0][0], genes, "pval")
        return np.asarray(-np.log(np.where(pvalues > 0, pvalues, 1)))

    def called(self, genes: Array) -> Array:
        """The pairs whose change passes a level of 0.05, in a differential test."""
        if self.record.uns["kind"] == COEXPRESSION:
            return np.zeros((len(genes),) * 2, bool)
        adjusted = self.record.block(self.sides[0][0], genes, "pval_adj")
        return np.asarray((adjusted > 0) & (adjusted <= 0.05))

    def likeness(self, genes: Array) -> Array:
        """Each pair where it is stronger, with its sign, so that genes which oppose each other stand apart."""
        a, b = map(np.nan_to_num, self.matrices(genes))
        return np.where(np.abs(a) > np.abs(b), a, b)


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
