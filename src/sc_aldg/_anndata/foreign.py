"""Give the groups of a new run what `pp.foreign_genes` found in their cells."""

from dataclasses import replace

import numpy as np

from .._messages import listing, warn
from .._typing import Array
from .select.cells import Group
from .select.foreign import ForeignRna
from .select.group_genes import with_group_genes
from .select.selection import Selection
from .store.foreign import read_foreign_rna
from .store.keys import FOREIGN, FOREIGN_KEY, MEMBERSHIP_GROUP, is_record
from .store.reader import Record, read_record

# Stored as the `reason` of a skipped group
_TOO_FEW_GENES = "fewer than 2 of the genes are its own, and the others are foreign"


def with_foreign_rna(selection: Selection, remove_foreign: bool, keeps_genes: bool = False) -> Selection:
    """Return the selection with the stored foreign genes and shares, if there are any and they are to be removed.

    A group takes those of the stored group that all its cells belong to, so a subtype takes those of its type. Any
    other group stays as it is, with a warning. The anchors are never left out, nor with `keeps_genes` any chosen gene.
    """
    entry = selection.adata.uns.get(FOREIGN_KEY)
    if not remove_foreign or not is_record(entry) or entry["kind"] != FOREIGN:
        return selection
    record = read_record(selection.adata, FOREIGN_KEY, FOREIGN, check_cells=False)
    try:
        found = read_foreign_rna(record)
        stored_group_of = _match_groups(record, selection.kept_groups)
    except KeyError as gone:
        raise KeyError(f"{gone.args[0]} Or pass `remove_foreign=False`.") from None
    if found is None or not stored_group_of:
        return selection

    is_named = np.zeros(selection.adata.n_vars, bool)
    if keeps_genes:
        is_named[selection.genes] = True
    elif selection.anchors is not None:
        is_named[selection.genes[selection.anchors]] = True

    source_of_gene, is_left_out, counts_per_cell = {}, {}, {}
    for group, stored_group in stored_group_of.items():
        source_of_gene[group] = found.genes.source_of_gene[stored_group]
        is_left_out[group] = found.is_left_out[stored_group] & ~is_named
        counts_per_cell[group] = found.counts_per_cell[stored_group]
    genes = replace(found.genes, source_of_gene=source_of_gene)
    foreign = ForeignRna(genes, is_left_out, counts_per_cell, found.cell_shares, found.profiles)
    return replace(selection, foreign=foreign, params={**selection.params, "remove_foreign": True})


def without_foreign_genes(selection: Selection) -> Selection:
    """Return the selection in which each group has only those of its genes that are not left out as foreign."""
    if selection.foreign is None:
        return selection
    genes_by_group: dict[str, Array] = {}
    for group in selection.kept_groups:
        genes = selection.genes_by_group[group.name]
        genes_by_group[group.name] = genes[selection.is_usable(group.name)[genes]]
    return with_group_genes(selection, genes_by_group, _TOO_FEW_GENES)


def _match_groups(record: Record, groups: list[Group]) -> dict[str, str]:
    """Return, by group, the name of the stored group that has all its cells. Warn of the groups that have none."""
    membership = np.asarray(record.entry("obsm", record.uns["membership_key"]))
    stored_group_of = {}
    for group in groups:
        rows = np.unique(membership[group.cells, MEMBERSHIP_GROUP])
        if len(rows) == 1 and rows[0] >= 0 and not record.groups["skipped"].iloc[rows[0]]:
            stored_group_of[group.name] = str(record.groups.index[rows[0]])

    unmatched = [group.name for group in groups if group.name not in stored_group_of]
    if unmatched:
        warn(
            f"Other cells' RNA stays in {listing(unmatched)}: all cells of a group must be in one group of "
            f"{record.params['groupby']!r} that `sc_aldg.pp.foreign_genes` looked at. Run that again on the present "
            "labels, without `groups` and with a `min_cells` that skips none, or pass `remove_foreign=False`."
        )
    return stored_group_of
