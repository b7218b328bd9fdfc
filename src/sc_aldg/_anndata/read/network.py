"""What a network is built from: the counts if they can be had, and else values that can be trusted."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import repeat

import numpy as np
import pandas as pd

from ..._counts.signatures import rise_together
from ..._counts.source import Source
from ..._network.group import NetworkGroup
from ..._strata import is_numeric
from ..._typing import Array
from ..select.cells import DEPTH_COLUMNS, Group
from ..select.selection import Selection
from .matrices import as_matrix, looks_derived, stale_totals, totals_of, versions
from .values import batches, covariates_of

_DERIVED = "look regressed, batch-corrected or imputed, which makes unrelated genes depend on each other"


def given_source(selection: Selection, depth: str | None) -> Source:
    """The values that the user pointed at, with the counts that they were made from."""
    given = as_matrix(selection, totals_of(selection, depth))
    return Source(given, given, False) if depth is None else Source.of(given, depth != "auto")


def find_source(selection: Selection, depth: str | None, trust_values: bool) -> tuple[Source | None, str | None]:
    """The source, if there is one, and the one thing that the user must be told about it."""
    source = given_source(selection, depth)
    given, is_named = source.given, depth not in (None, "auto")
    if not source.has_counts and looks_derived(selection, given):
        return (source, None) if trust_values else _in_place_of_derived(selection, source, depth is not None)
    if not source.has_counts and depth is not None:  # as after scaling
        source = Source.of(given, is_named, lambda other: rise_together(given.chosen, other.chosen))
    if is_named and (problem := stale_totals(selection, str(depth))):
        return source, f'{problem} Leave `depth` at "auto", or compute the totals on the counts.'
    return source, None


def _in_place_of_derived(selection: Selection, source: Source, wants_counts: bool) -> tuple[Source | None, str]:
    given, held = source.given, versions(selection)
    sound = [other for other in given.relatives if not other.is_counts and not looks_derived(held[other.name], other)]
    found = Source.of(given, source.is_total_named, lambda _: True) if wants_counts else source
    if not found.has_counts and sound and sound[0].name == "raw":
        found = replace(source, matrix=sound[0])
    if found.matrix is not given:
        name = ".raw" if found.matrix.name == "raw" else found.matrix.name
        note = f"The network is built from `{name}` instead, so pass what you corrected for as `adjust_for=`."
        return replace(found, given=found.matrix), f"The values of `{given.name}` {_DERIVED}. {note}"
    fix = 'Keep the counts in `layers["counts"]`, or the values in `.raw` (`adata.raw = adata` before that step)'
    if sound:
        layer = held[sound[0].name].params["layer"]
        fix = "Leave out `layer` and `use_raw`" if layer is None else f"Pass `layer={layer!r}`"
    return None, (
        f"The values of `{given.name}` {_DERIVED}, so no network was built. {fix}, and remove unwanted effects with "
        "`adjust_for=`. If they are as measured, pass `trust_values=True`."
    )


def network_groups(
    source: Source, selection: Selection, depth: str | None, is_case: Array | None = None, all_genes: bool = False
) -> Iterator[NetworkGroup]:
    """What the network reads of each of the selection's kept groups."""
    return (measure() for measure in unmeasured_groups(source, selection, depth, is_case, all_genes))


def unmeasured_groups(
    source: Source, selection: Selection, depth: str | None, is_case: Array | None = None, all_genes: bool = False
) -> Iterator[Callable[[], NetworkGroup]]:
    """The same as work to be done, which threads can share.

    With `all_genes` it reads the whole width of the matrix, in as many cells as can be held.
    """

    def measure(group: Group, own: Source) -> NetworkGroup:
        covariates = covariates_of(selection, group)
        side = None if is_case is None else is_case[group.cells]
        columns = np.arange(len(own.matrix.is_rna)) if all_genes else columns_of(own, selection, group)
        measured = own.measure(group.cells, columns, covariates, side)
        if covariates is not None and measured.size is not None:  # a total would bring back what moves it
            covariates = covariates[[name for name in covariates if not is_total(covariates[name], depth)]]
        return NetworkGroup.of(measured, covariates, may_adjust=depth is not None)

    groups = selection.kept
    if all_genes:
        groups = [replace(each, cells=each.cells[:: source.step(len(each.cells))]) for each in groups]
    return map(partial, repeat(measure), groups, sources_by_group(source, groups))


def columns_of(source: Source, selection: Selection, group: Group) -> Array:
    """Where the group's genes stand in the matrix that is read."""
    return np.asarray(source.matrix.columns[np.searchsorted(selection.genes, selection.genes_by_group[group.name])])


def is_total(column: pd.Series, depth: str | None) -> bool:
    return is_numeric(column) and (str(column.name).lower() in DEPTH_COLUMNS or column.name == depth)


def sources_by_group(source: Source, groups: list[Group]) -> Iterator[Source]:
    for batch in batches(groups, source.entries_a_cell):
        cells = np.unique(np.concatenate([group.cells for group in batch]))
        yield from [source if len(batch) == 1 else source.holding(cells)] * len(batch)
