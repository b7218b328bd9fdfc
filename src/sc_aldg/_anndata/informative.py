"""Give the groups of a new run the genes that `pp.informative_genes` chose for the same cells."""

from dataclasses import replace

import numpy as np

from .._messages import listing, warn
from .._typing import Array
from .select.cells import read_labels
from .select.group_genes import with_group_genes
from .select.selection import Selection
from .store.keys import INFORMATIVE, INFORMATIVE_KEY, MEMBERSHIP_GROUP, is_record
from .store.reader import Record, read_record

# Stored as the `reason` of a skipped group
_TOO_FEW_GENES = "fewer than 2 of its genes vary by more than counting makes them"


def with_informative_genes(selection: Selection, remove_foreign: bool, sides: tuple[Array, ...] = ()) -> Selection:
    """Return the selection with each group's informative genes, if some are stored and the user chose no genes.

    A group takes the genes that were chosen for exactly its cells. In a comparison, `sides` holds a mask over `obs`
    for each condition, and a group may instead take the genes chosen for its cells in each condition, together.
    A group for which neither was done keeps the selection's genes, with a warning.
    """
    if not selection.has_default_genes:
        return selection
    entry = selection.adata.uns.get(INFORMATIVE_KEY)
    if not is_record(entry) or entry["kind"] != INFORMATIVE:
        return selection

    if entry["params"].get("remove_foreign") and not remove_foreign:
        warn(
            "The informative genes were chosen without the foreign ones, so those stay out. To have them back, run "
            "`sc_aldg.pp.informative_genes` with `remove_foreign=False` too, or name the genes."
        )

    genes_by_group = _informative_genes_by_group(selection, sides)
    unmatched = [group.name for group in selection.kept_groups if group.name not in genes_by_group]
    if unmatched:
        warn(
            f"The informative genes were chosen for other cells or groups than {listing(unmatched)}, so the highly "
            "variable genes, or all, are used there. Run `sc_aldg.pp.informative_genes` again, or name the genes."
        )
    if not genes_by_group:
        return selection
    selection = replace(selection, params={**selection.params, "informative": True})
    return with_group_genes(selection, genes_by_group, _TOO_FEW_GENES)


def _informative_genes_by_group(selection: Selection, sides: tuple[Array, ...]) -> dict[str, Array]:
    """Return the increasing positions in `var` of the informative genes and anchors, for the groups that have any."""
    adata = selection.adata
    record = read_record(adata, INFORMATIVE_KEY, INFORMATIVE, check_cells=False)
    groupby = selection.params["groupby"]
    labels = None if groupby is None else read_labels(adata, groupby)

    genes_by_group = {}
    for group in selection.kept_groups:
        # Match by label and not by `group.cells`, which `max_cells` or a missing covariate may have cut
        in_group = np.ones(adata.n_obs, bool)
        if labels is not None:
            in_group = labels.codes == labels.names.index(group.name)

        genes = _genes_chosen_for(record, in_group)
        if genes is None and sides:
            genes = _genes_chosen_for_sides(record, in_group, sides)
        if genes is None:
            continue
        if selection.anchors is not None:
            genes = np.union1d(genes, selection.genes[selection.anchors])
        genes_by_group[group.name] = genes
    return genes_by_group


def _genes_chosen_for_sides(record: Record, in_group: Array, sides: tuple[Array, ...]) -> Array | None:
    """Return the union of the genes chosen for a group's cells in each condition; None if a condition has no choice."""
    gene_lists = []
    for in_condition in sides:
        genes = _genes_chosen_for(record, in_group & in_condition)
        if genes is None:
            return None
        gene_lists.append(genes)
    return np.unique(np.concatenate(gene_lists))


def _genes_chosen_for(record: Record, cell_mask: Array) -> Array | None:
    """Return the positions in `var` of the genes that were chosen for exactly the cells in a mask over `obs`.

    Returns None unless those cells are one of the record's groups, and that group has neither lost nor gained a cell.
    """
    if record.membership is None or record.uns["scored_key"] not in record.adata.varm:
        return None

    # A labelled cell may have joined no group, and has -1: for example, if it lacked a covariate
    group_rows = np.setdiff1d(record.membership[cell_mask, MEMBERSHIP_GROUP], [-1])
    if len(group_rows) != 1:
        return None
    name = str(record.groups.index[group_rows[0]])
    if record.groups.at[name, "skipped"]:
        return None

    used_cells = record.cells[name]
    has_lost_none = len(used_cells) == record.groups.at[name, "n_used"] and cell_mask[used_cells].all()
    has_same_count = cell_mask.sum() == record.groups.at[name, "n_labelled"]
    if has_lost_none and has_same_count:
        return record.scored_genes(name)
    return None
