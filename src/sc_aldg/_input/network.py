"""What a network is built from: values that can be trusted, depth, and covariates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from .._counts.depth import Depth, cell_total, detected_genes, find_depth, gene_shares, is_stale, ranked
from .._counts.matrix import Matrix
from .._counts.signatures import varies_in_depth
from .._engine.expression import Expression
from .._engine.runner import Runner
from .._network import Adjustment, Edges, find_edges
from .._typing import Array
from .cells import Group
from .matrices import as_matrix, depth_columns, looks_derived, totals_of, versions
from .reading import read_groups
from .selection import Selection

DERIVED = "look regressed, batch-corrected or imputed, which makes unrelated genes depend on each other"


@dataclass(frozen=True)
class NetworkSource:
    selection: Selection  # of the matrix that the network reads
    matrix: Matrix
    depth: Depth | None
    total: float | None

    def describe(self) -> dict[str, str]:
        return {"values": self.matrix.name, "depth": "none" if self.depth is None else self.depth.source}

    def depth_of(self, group: Group) -> Array | None:
        return None if self.depth is None else self.depth.values[group.cells]

    def prepared(self, expr: Expression, depth: Array | None) -> Expression:
        """With the values that are ranked, and without depth among the covariates."""
        covariates = expr.covariates
        if covariates is not None and self.depth is not None:
            covariates = covariates.drop(columns=[self.depth.column], errors="ignore")
        return replace(expr, values=ranked(self.matrix, expr.values, depth), covariates=covariates)

    def edges(self, group: Group, expr: Expression, runner: Runner, *, fdr: float, tested: Array) -> Edges:
        depth = self.depth_of(group)
        shares, own = gene_shares(self.matrix, expr.values, depth, self.total), self.prepared(expr, depth)
        adjustment = Adjustment.of(expr.n_cells, depth, own.covariates)
        tested, anchors = tested & expr.varying(), self.selection.anchors
        return find_edges(own.values, adjustment, runner, fdr=fdr, tested=tested, anchors=anchors, shares=shares)


def find_source(selection: Selection, depth: str | None, trust_values: bool) -> tuple[NetworkSource | None, str | None]:
    """The source, if there is one, and the one thing that the user must be told about it."""
    note, matrix = None, as_matrix(selection)
    if not trust_values and looks_derived(selection, matrix):
        held = versions(selection)
        sound = [held[m.name] for m in matrix.relatives if not m.is_counts and not looks_derived(held[m.name], m)]
        if not sound or not sound[0].params["use_raw"]:
            return None, _refusal(matrix, sound)
        note = f"The values of `{matrix.name}` {DERIVED}. The network is built from `.raw` instead."
        selection, matrix = sound[0], as_matrix(sound[0])
    source, problem = source_of(selection, matrix, depth)
    return source, " ".join(filter(None, (note, problem))) or None


def source_of(selection: Selection, matrix: Matrix, depth: str | None) -> tuple[NetworkSource, str | None]:
    """For values that are trusted, with what is wrong with their depth, if anything."""
    found = note = None
    if depth == "auto":
        named = depth_columns(selection)
        found = find_depth(matrix, selection.cells, totals_of(selection, named + selection.covariates), named)
        if found is None and varies_in_depth(matrix.typical):
            found = detected_genes(matrix, selection.cells)
            note = (
                "The cells differ in sequencing depth, and no depth was found, so some edges may be depth alone"
                + ("." if found is None else ", though the number of genes detected stands in for it.")
                + " Run `sc.pp.calculate_qc_metrics(adata, inplace=True)` on the counts, before normalising, or name "
                "a column with `depth=`."
            )
    elif depth is not None:
        found = Depth.of_column(depth, totals := _named_totals(selection, depth))
        if is_stale(matrix, totals):
            note = f'{stale_totals(depth)} Leave `depth` at "auto", or compute the totals on the counts.'
    return NetworkSource(selection, matrix, found, cell_total(matrix, found)), note


def _named_totals(selection: Selection, name: str) -> Array:
    if not isinstance(name, str):
        raise TypeError(f'`depth` must be "auto", None or the name of a column of `obs`, not a {type(name).__name__}.')
    if not (totals := totals_of(selection, [name])):
        raise ValueError(
            f"`obs[{name!r}]` cannot be depth: that takes a number of counts, not negative or missing, for every cell. "
            'Pass another column, or `depth="auto"`.'
        )
    return totals[name]


def stale_totals(column: str) -> str:
    return f"`obs[{column!r}]` is not sequencing depth: it looks like totals computed after normalising."


def with_measured(
    source: NetworkSource | None, scored: Selection, groups: Iterator[tuple[Group, Expression]]
) -> Iterator[tuple[Group, Expression, Expression]]:
    """To each group's scored values, add those that the network reads."""
    if source is None or source.selection is scored:
        return ((group, expr, expr) for group, expr in groups)
    return ((*pair, own) for pair, (_, own) in zip(groups, read_groups(source.selection), strict=True))


def _refusal(matrix: Matrix, sound: list[Selection]) -> str:
    fix = "Keep the log-normalised values in `.raw` (`adata.raw = adata` before that step), or pass them with `layer=`"
    if sound:
        layer = sound[0].params["layer"]
        fix = "Leave out `layer` and `use_raw`" if layer is None else f"Pass `layer={layer!r}`"
    return (
        f"The values of `{matrix.name}` {DERIVED}, so no network was built. {fix}, and remove unwanted effects with "
        "`adjust_for=`. If they are as measured, pass `trust_values=True`."
    )
