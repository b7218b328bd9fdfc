"""Store the results of `tl.coexpression`. docs/reference/storage.md describes the entries."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._network.discovery import Edges
from ..._typing import Array
from ..select.selection import Selection
from .edges import put_edges
from .record import Record
from .writer import Draft, matrix_from_pairs


class GroupResult(NamedTuple):
    """What is stored for one group. It has the scores of all pairs or those of its edges, and the other is None."""

    genes: Array  # positions in `var`; the next three have an item for each
    is_scored: Array
    n_detected: Array  # the cells in which the gene is not 0
    checksums: Array  # by which later steps notice that the values have changed
    edges: Edges | None  # None if no network was built
    size: Array | None  # by cell, if the network had counts; it spares `tl.modules` estimating them again
    all_scores: sparse.csr_matrix | None = None  # symmetric, over all of `var`
    edge_scores: Array | None = None  # by edge; NaN for one that was left out

    def scores(self, n_vars: int) -> sparse.csr_matrix:
        """Return the scores as a symmetric sparse matrix over all of `var`."""
        if self.edges is None or self.edge_scores is None:
            return self.all_scores
        return matrix_from_pairs(self.edge_scores, self.genes[self.edges.first], self.genes[self.edges.second], n_vars)


def put_coexpression(draft: Draft, selection: Selection, results: Mapping[str, GroupResult]) -> None:
    """Add every group's results to the draft."""
    genes = selection.genes_by_group
    scores = {group: result.scores(draft.adata.n_vars) for group, result in results.items()}
    is_scored = {group: result.is_scored for group, result in results.items()}
    n_detected = {group: result.n_detected for group, result in results.items()}
    checksums = {group: result.checksums for group, result in results.items()}
    edges = {group: result.edges for group, result in results.items() if result.edges is not None}

    draft.put_matrices(scores)
    draft.put_scored(genes, is_scored)
    draft.record["detected_key"] = draft.put_by_gene("detected", genes, n_detected, np.int32(0))
    draft.put_checksums(genes, checksums)
    if edges:
        put_edges(draft, genes, edges)

    sizes = np.full((draft.adata.n_obs, 1), np.nan)
    for group in selection.kept_groups:
        if results[group.name].size is not None:
            sizes[group.cells, 0] = results[group.name].size
    if not np.isnan(sizes).all():
        draft.record["sizes_key"] = draft.put("obsm", "sizes", sizes)


def with_stored_sizes(record: Record, selection: Selection) -> Selection:
    """Return a reopened selection whose groups have the sizes that the run's network had, where those are stored."""
    if record.uns.get("sizes_key") not in record.adata.obsm:
        return selection
    sizes = np.ravel(record.entry("obsm", record.uns["sizes_key"]))
    by_group = {group.name: sizes[group.cells] for group in selection.groups}
    return selection.with_sizes({name: size for name, size in by_group.items() if np.isfinite(size).all()})
