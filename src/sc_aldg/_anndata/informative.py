"""The genes that `pp.informative_genes` chose, for a later run on the same groups."""

from dataclasses import replace

import numpy as np

from .._messages import listing, warn
from .._typing import Array
from .select.cells import read_labels
from .select.selection import Selection, with_own_genes
from .store.keys import INFORMATIVE, INFORMATIVE_KEY, is_record
from .store.reader import Record, read


def with_informative_genes(selection: Selection, sides: tuple[Array, ...] = ()) -> Selection:
    """Each group takes the genes chosen for its very cells, or else those of both its `sides`, which mark cells."""
    if not selection.has_default_genes:
        return selection
    adata, groupby = selection.adata, selection.params["groupby"]
    added = np.zeros(0, np.int64) if selection.anchors is None else selection.genes[selection.anchors]
    if not is_record(entry := adata.uns.get(INFORMATIVE_KEY)) or entry["kind"] != INFORMATIVE:
        return selection
    record = read(adata, INFORMATIVE_KEY, INFORMATIVE, check_cells=False)
    codes, names = (np.zeros(adata.n_obs), []) if groupby is None else read_labels(adata, groupby)
    found: dict[str, Array] = {}
    for group in selection.kept:
        labelled = codes == (names.index(group.name) if names else 0)
        for parts in [[labelled], [labelled & side for side in sides]][: 1 + bool(sides)]:
            chosen = [_chosen_for(record, part) for part in parts]
            if all(each is not None for each in chosen):
                found.setdefault(group.name, np.unique(np.concatenate([added, *chosen])))  # type: ignore[list-item]
    if unfit := [group.name for group in selection.kept if group.name not in found]:
        warn(
            f"The informative genes were chosen for other cells or groups than {listing(unfit)}, so the highly "
            "variable genes, or all, are used there. Run `sc_aldg.pp.informative_genes` again, or name the genes."
        )
    if not found:
        return selection
    reason = "fewer than 2 of its genes vary by more than counting makes them"
    groups = [replace(group, genes=found.get(group.name, selection.genes)) for group in selection.kept]
    if empty := [group.name for group in groups if group.genes is not None and len(group.genes) < 2]:
        if len(empty) == len(groups):
            raise ValueError(f"No group has a network to find: in each, {reason}. Merge groups, or name the genes.")
        warn(f"Skipped {listing(empty)}: {reason}.")
    own = {
        group.name: replace(group, skipped=True, reason=reason) if group.name in empty else group for group in groups
    }
    return with_own_genes(selection, [own.get(group.name, group) for group in selection.groups])


def _chosen_for(record: Record, cells: Array) -> Array | None:
    """The genes of the stored group that still has all its cells, if it is the one that this mask marks."""
    if record.membership is None or record.uns["scored_key"] not in record.adata.varm:
        return None
    rows = np.setdiff1d(record.membership[cells, 0], [-1])  # cells with no covariate joined no group
    if len(rows) != 1 or (stored := record.groups.iloc[rows[0]])["skipped"]:
        return None
    own = record.cells[str(stored.name)]
    is_whole = len(own) == stored["n_used"] and cells[own].all() and cells.sum() == stored["n_labelled"]
    return record.scored(str(stored.name)) if is_whole else None
