"""Notice, without being asked, which of a run's genes are other groups' RNA, and warn if many edges are theirs."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._counts.foreign import FEWEST_SOURCE_CELLS, NO_SOURCE, find_leaks
from ..._network.discovery import Edges
from ..._trajectory.discovery import DynamicEdges
from ..._typing import Array
from ..read.counts import CountsReader
from ..read.foreign import as_foreign_genes, cells_by_label, read_pooled_labels
from ..select.foreign import ForeignGenes
from ..select.selection import Selection

# What it takes for a group to be named in the warning
_SHARE_OF_EDGES = 0.25  # with a foreign gene
_FEWEST_EDGES = 10  # with two foreign genes
_SHARE_OF_COUNTS = 0.015  # in foreign genes; clean droplet data has up to 0.008, and tissue sections 0.02 to 0.5

_NAMED_GROUPS = 8
_NAMED_SOURCES = 2  # for each group


class ForeignCheck(NamedTuple):
    """What the check found. Both are None if it found nothing."""

    marks: ForeignGenes | None = None  # among each group's chosen genes
    warning: str | None = None


def check_foreign_rna(
    selection: Selection,
    reader: CountsReader | None,
    edges: Mapping[str, Edges | DynamicEdges | None],
    pooled: Mapping[str, Array],
) -> ForeignCheck:
    """Look for other cells' RNA in the groups that it was not removed from.

    `edges` and `pooled` are by group. The latter has `Measured.pooled`, which saves reading those cells again.
    """
    if selection.params["groupby"] is None or reader is None or not reader.source.has_counts:
        return ForeignCheck()
    groups = [group.name for group in selection.kept_groups if not selection.removes_foreign_from(group.name)]
    cells = cells_by_label(selection)
    sources = [name for name in cells if len(cells[name]) >= FEWEST_SOURCE_CELLS]
    if not groups or len(sources) < 2:
        return ForeignCheck()

    # A group that lacks some of its label's cells is read again, so that no result depends on how others were chosen
    whole_groups = [group.name for group in selection.kept_groups if len(group.cells) == len(cells[group.name])]
    unread = {name: cells[name] for name in sources + groups if name not in whole_groups}
    newly_read = read_pooled_labels(selection, reader, unread, reader.source.pooling_step)
    pooled = {**pooled, **dict(zip(newly_read.names, newly_read.counts, strict=True))}
    pooled_sources = np.array([pooled[name] for name in sources])

    source_of_gene = {}
    findings = []
    for group in groups:
        genes = selection.genes_by_group[group]
        source_of_column = find_leaks(pooled[group], pooled_sources).source_of_gene
        source_of_chosen = source_of_column[reader.columns(selection, genes)]
        source_of_gene[group] = np.full(selection.adata.n_vars, NO_SOURCE)
        source_of_gene[group][genes] = source_of_chosen

        foreign_counts = pooled[group][source_of_column != NO_SOURCE].sum()
        share_of_counts = foreign_counts / _all_counts(reader, cells[group], pooled[group])
        finding = _describe_if_many(edges[group], source_of_chosen, sources)
        if finding is not None and share_of_counts >= _SHARE_OF_COUNTS:
            findings.append(f"in {group!r} {finding}")

    if all((group_sources == NO_SOURCE).all() for group_sources in source_of_gene.values()):
        return ForeignCheck()
    marks = as_foreign_genes(selection, sources, source_of_gene)
    return ForeignCheck(marks, _warning(findings, marks.groupby) if findings else None)


def _all_counts(reader: CountsReader, cells: Array, pooled: Array) -> float:
    """Return the counts of those of a label's `cells` that were `pooled`, with any dropped genes' if a total tells."""
    totals = reader.source.total(cells).values
    in_totals = 0 if totals is None else totals[:: reader.source.pooling_step(len(cells))].sum()
    return float(max(pooled.sum(), in_totals, 1))


def _describe_if_many(edges: Edges | DynamicEdges | None, source_of_gene: Array, sources: list[str]) -> str | None:
    """Return the share of foreign edges and their main sources in words, if they are many, and otherwise None."""
    if edges is None:
        return None
    edge_sources = source_of_gene[np.column_stack([edges.first, edges.second])]  # edges x 2
    is_foreign = edge_sources != NO_SOURCE
    has_one = is_foreign.any(axis=1)
    has_two = is_foreign.all(axis=1)
    if has_two.sum() < _FEWEST_EDGES or has_one.mean() < _SHARE_OF_EDGES:
        return None
    edges_by_source = np.bincount(edge_sources[is_foreign])
    by_edges = np.argsort(-edges_by_source, kind="stable")
    main_sources = [repr(sources[source]) for source in by_edges[:_NAMED_SOURCES] if edges_by_source[source]]
    return f"{has_one.mean():.0%} of them, mostly from {' and '.join(main_sources)}"


def _warning(findings: list[str], groupby: str) -> str:
    """Return the one warning for all groups in which many edges are foreign."""
    listed = "; ".join(findings[:_NAMED_GROUPS])
    if len(findings) > _NAMED_GROUPS:
        listed += f"; and many in {len(findings) - _NAMED_GROUPS} more groups"
    return (
        "Many edges have a gene that is largely another group's RNA, as from neighbouring cells, doublets or ambient "
        f"RNA: {listed}. The table of edges marks them in `foreign_to`. To remove that RNA, run "
        f"`sc_aldg.pp.foreign_genes(adata, {groupby!r})` first."
    )
