"""Give the groups of a new run what `pp.foreign_genes` found in their cells. `GroupData` then allows for it."""

from dataclasses import replace

import numpy as np

from .checks.findings import in_groups
from .select.selection import Selection
from .store.fingerprint import group_containing
from .store.foreign import read_foreign_rna
from .store.keys import FOREIGN, FOREIGN_KEY, is_record_of
from .store.reader import read_earlier_step

# Stored as the `reason` of a skipped group
_TOO_FEW_GENES = "fewer than 2 of the genes are its own, and the others are foreign"


def with_foreign_rna(selection: Selection, keeps_genes: bool) -> Selection:
    """Return the selection with the stored foreign genes and shares, if there are any.

    A group takes those of the stored group that all its cells belong to, so a subtype takes those of its type. Any
    other group stays as it is, with a warning. The anchors are never left out, nor with `keeps_genes` any chosen gene.
    """
    if not is_record_of(selection.adata.uns.get(FOREIGN_KEY), FOREIGN):
        return selection
    try:
        record = read_earlier_step(selection.adata, FOREIGN_KEY, FOREIGN)
        found = read_foreign_rna(record)
        stored_groups = {group.name: group_containing(record, group.cells) for group in selection.kept_groups}
    except (KeyError, ValueError) as error:
        raise type(error)(f"{error.args[0]} Or pass `remove_foreign=False`.") from None

    stored_group_of = {name: stored for name, stored in stored_groups.items() if stored is not None}
    problem = (
        f"Other cells' RNA stays in {{groups}}: all cells of a group must be in one group of "
        f"{record.params['groupby']!r} that `sc_aldg.pp.foreign_genes` looked at. Run that again on the present "
        "labels, without `groups` and with a `min_cells` that skips none, or pass `remove_foreign=False`."
    )
    selection.report(in_groups(FOREIGN, [name for name in stored_groups if name not in stored_group_of], problem))
    if found is None or not stored_group_of:
        return selection

    is_named = np.zeros(selection.adata.n_vars, bool)
    if keeps_genes:
        is_named[selection.genes] = True
    elif selection.anchor_genes is not None:
        is_named[selection.anchor_genes] = True

    source_of_gene, is_left_out, counts_per_cell = {}, {}, {}
    for group, stored_group in stored_group_of.items():
        source_of_gene[group] = found.genes.source_of_gene[stored_group]
        is_left_out[group] = found.is_left_out[stored_group] & ~is_named
        counts_per_cell[group] = found.counts_per_cell[stored_group]
    genes = replace(found.genes, source_of_gene=source_of_gene)
    foreign = replace(found, genes=genes, is_left_out=is_left_out, counts_per_cell=counts_per_cell)
    return replace(selection.with_params(remove_foreign=True), foreign=foreign)


def without_foreign_genes(selection: Selection) -> Selection:
    """Return the selection in which each group has only those of its genes that are not left out as foreign."""
    if selection.foreign is None:
        return selection
    genes_by_group = {group.name: group.genes[group.is_usable[group.genes]] for group in selection}
    return selection.with_genes(genes_by_group, _TOO_FEW_GENES)
