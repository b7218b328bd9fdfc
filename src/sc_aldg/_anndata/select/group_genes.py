"""Give each group of a selection genes of its own."""

from dataclasses import replace

import numpy as np

from ..._messages import listing, warn
from ..._typing import Array
from .cells import Group
from .selection import Selection, build_selection


def with_group_genes(selection: Selection, genes_by_group: dict[str, Array], reason: str) -> Selection:
    """Return the selection with these genes, as increasing positions in `var`. A group that has none keeps its own.

    A group that is left with no pair of genes is skipped, for this `reason`.
    """
    groups = _assign_genes(selection, genes_by_group, reason)
    genes = np.unique(np.concatenate([group.genes for group in groups if group.genes is not None]))
    anchor_genes = None if selection.anchors is None else selection.genes[selection.anchors]
    with_genes = build_selection(selection.adata, selection.params, genes, anchor_genes, groups)
    return replace(with_genes, foreign=selection.foreign)


def _assign_genes(selection: Selection, genes_by_group: dict[str, Array], reason: str) -> list[Group]:
    """Return the selection's groups with their genes set, and skip those that are left with no pair of genes."""
    groups = []
    newly_skipped = []
    for group in selection.groups:
        if group.skipped:
            groups.append(group)
            continue
        genes = genes_by_group.get(group.name, selection.genes_by_group[group.name])
        if len(genes) < 2:
            groups.append(replace(group, genes=genes, skipped=True, reason=reason))
            newly_skipped.append(group.name)
        else:
            groups.append(replace(group, genes=genes))

    if all(group.skipped for group in groups):
        raise ValueError(f"No group has a network to find: in each, {reason}. Merge groups, or name the genes.")
    if newly_skipped:
        warn(f"Skipped {listing(newly_skipped)}: {reason}.")
    return groups
