"""Open the groups of a stored run again, for a later step that must agree with it.

If the cells or the values are no longer those that the run saw, the step is refused before any work is done.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from anndata import AnnData

from .._messages import listing
from .._run.runner import INLINE, Runner
from .._typing import Array
from .read.source import open_counts
from .select.cells import Group, form_groups
from .select.selection import Selection
from .store.fingerprint import (
    has_other_counts,
    require_same_cells,
    require_same_values,
    values_changed_error,
    warn_of_changed_labels,
)
from .store.foreign import read_foreign_rna
from .store.keys import MEMBERSHIP_STRATUM
from .store.record import Record


def reopen_groups(record: Record, names: list[str], genes: Array | None = None, runner: Runner = INLINE) -> Selection:
    """Return a selection of the named groups with the run's cells and settings, or raise if their data have changed.

    `genes` are positions in `var`. By default each group has the genes and anchors that it scored.
    """
    if record.membership is not None:
        require_same_cells(record, {name: record.cells[name] for name in names})
        groups = stored_groups(record, names)
    else:  # format 1, whose cells are drawn again
        require_same_cells(record, {name: record.cells[name] for name in names if not len(record.cells[name])})
        groups = draw_groups(record.adata, record.params, names)
        require_same_cells(record, {group.name: group.cells for group in groups})
    warn_of_changed_labels(record)

    anchor_genes = None
    if genes is None:
        genes = scored_genes(record, names)
        anchor_genes = record.anchors(genes)
        groups = [with_scored_genes(record, group) for group in groups]
    params = record.params | {"gene_symbols": record.symbols_column(None)}
    foreign = read_foreign_rna(record)
    selection = Selection.of(
        record.adata, params, groups, genes, anchor_genes=anchor_genes, seeds=record.seeds, foreign=foreign
    )
    require_same_values(record, selection, runner)
    return selection


def reopen_counts(record: Record, selection: Selection, is_optional: bool = False) -> Selection:
    """Return the selection with a reader of what the run's network read, or would have. Raise if that has changed."""
    depth = record.params["depth"] if "network" in record.uns else "auto"
    reader, _ = open_counts(selection, depth, bool(record.params.get("trust_values")))
    selection = replace(selection, counts_reader=reader)
    if (reader is None and not is_optional) or has_other_counts(record.uns, selection):
        raise values_changed_error(record)
    return selection


def scored_genes(record: Record, groups: list[str]) -> Array:
    """Return the increasing positions in `var` of the genes that any of the groups scored, or raise if under two."""
    genes = np.unique(np.concatenate([record.scored_genes(group) for group in groups]))
    if len(genes) < 2:
        raise ValueError(
            f"No pair of genes was scored in {listing(groups)}, so there is nothing to go on with. Run "
            f"`sc_aldg.tl.{record.uns['kind']}` again with a lower `min_detected`, or with other genes."
        )
    return genes


def with_scored_genes(record: Record, group: Group) -> Group:
    """Return the group with just the genes that it scored, if the run gave it genes of its own and it scored a pair."""
    genes = record.scored_genes(group.name)
    return replace(group, genes=genes) if record.has_group_genes and len(genes) >= 2 else group


def stored_groups(record: Record, names: Iterable[str]) -> list[Group]:
    """Return the named groups with the cells and strata that the record's membership gives them."""
    groups = []
    for name in names:
        cells = record.cells[name]
        strata = np.asarray(record.membership)[cells, MEMBERSHIP_STRATUM] if record.params["adjust_for"] else None
        groups.append(Group(name, int(record.groups.at[name, "n_cells"]), cells, skipped=False, strata=strata))
    return groups


def draw_groups(adata: AnnData, params: Mapping[str, Any], names: list[str] | None) -> list[Group]:
    """Return the named groups, or all, with the cells that a run with these `params` would find by their labels."""
    if params["groupby"] is None:
        names = None
    groups, _ = form_groups(adata, {**params, "groups": names})
    if names is None:
        return groups
    by_name = {group.name: group for group in groups}
    return [by_name[name] for name in names]  # the categories may have been reordered since the run
