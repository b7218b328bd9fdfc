"""Store the results of `tl.coexpression`. docs/reference/storage.md describes the entries."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._network.discovery import Edges
from ..._typing import Array
from ..select.selection import Selection
from .edges import put_edges
from .reader import Record
from .writer import Draft, matrix_from_pairs, matrix_over_var


class GroupResult(NamedTuple):
    """What is stored for one group. The three arrays have an item for each of the group's genes."""

    scores: sparse.csr_matrix  # from `scores_over_var`
    edges: Edges | None  # None if no network was built
    is_scored: Array
    n_detected: Array  # the cells in which the gene is not 0
    checksums: Array  # by which later steps notice that the values have changed
    size: Array | None  # by cell, if the network had counts; it spares `tl.modules` estimating them again


def scores_over_var(selection: Selection, scores: Array, scored_edges: Edges | None) -> sparse.csr_matrix:
    """Return one group's scores as a symmetric sparse matrix over all of `var`. `selection` is that of the group.

    `scores` has an item for each of `scored_edges`. If that is None, it is genes x genes, or anchors x genes.
    """
    genes = selection.genes
    n_vars = selection.adata.n_vars
    if scored_edges is None:
        return matrix_over_var(scores, genes, n_vars, selection.anchors)
    return matrix_from_pairs(scores, genes[scored_edges.first], genes[scored_edges.second], n_vars)


def put_coexpression(draft: Draft, selection: Selection, results: Mapping[str, GroupResult]) -> None:
    """Add every group's results to the draft."""
    genes = selection.genes_by_group
    scores = {group: result.scores for group, result in results.items()}
    is_scored = {group: result.is_scored for group, result in results.items()}
    n_detected = {group: result.n_detected for group, result in results.items()}
    checksums = {group: result.checksums for group, result in results.items()}
    edges = {group: result.edges for group, result in results.items() if result.edges is not None}

    draft.put_matrices(scores)
    draft.put_scored(genes, is_scored)
    draft.record["detected_key"] = draft.put_by_gene("detected", genes, n_detected, np.int32(0))
    draft.put_checks(genes, checksums)
    if edges:
        put_edges(draft, genes, edges)

    sizes = np.full((draft.adata.n_obs, 1), np.nan)
    for group in selection.kept_groups:
        if results[group.name].size is not None:
            sizes[group.cells, 0] = results[group.name].size
    if not np.isnan(sizes).all():
        draft.record["sizes_key"] = draft.put("obsm", "sizes", sizes)


def read_sizes(record: Record) -> Array | None:
    """Return each cell's size in the run's network, with NaN where it had none; None if no sizes are stored."""
    if record.uns.get("sizes_key") not in record.adata.obsm:
        return None
    return np.ravel(record.entry("obsm", record.uns["sizes_key"]))
