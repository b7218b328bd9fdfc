"""Notice, without being asked, which of a run's genes are other groups' RNA, and whether many edges are theirs."""

from collections.abc import Mapping

import numpy as np

from ..._counts.foreign import FEWEST_SOURCE_CELLS, NO_SOURCE, find_leaks
from ..._network.discovery import Edges
from ..._trajectory.discovery import DynamicEdges
from ..._typing import Array
from ..read.counts import CountsReader
from ..read.group_data import GroupData
from ..select.foreign import ForeignGenes
from ..select.selection import Selection
from .findings import Finding

# What it takes for a group to be named in the warning
_SHARE_OF_EDGES = 0.25  # with a foreign gene
_FEWEST_EDGES = 10  # with two foreign genes
_SHARE_OF_COUNTS = 0.015  # in foreign genes; clean droplet data has up to 0.008, and tissue sections 0.02 to 0.5

_NAMED_GROUPS = 8
_NAMED_SOURCES = 2  # for each group


def check_foreign_rna(
    selection: Selection, edges: Mapping[str, Edges | DynamicEdges], pooled: Mapping[str, Array]
) -> tuple[ForeignGenes | None, list[Finding]]:
    """Return the foreign genes among the chosen ones, if any, and findings on the groups with many foreign edges.

    It looks in the groups that such RNA was not removed from. `edges` and `pooled` are by group. The latter has
    `Measured.pooled`, which saves reading those cells again.
    """
    reader = selection.counts_reader
    if selection.params["groupby"] is None or reader is None or not reader.source.has_counts:
        return None, []
    groups = [name for name in selection.names if not selection.removes_foreign_from(name)]
    cells = selection.cells_by_label
    sources = [name for name in cells if len(cells[name]) >= FEWEST_SOURCE_CELLS]
    if not groups or len(sources) < 2:
        return None, []

    # A group that lacks some of its label's cells is read again, so that no result depends on how others were chosen
    whole_groups = [group.name for group in selection.kept_groups if len(group.cells) == len(cells[group.name])]
    unread = [name for name in sources + groups if name not in whole_groups]
    spread_cells = {name: cells[name][:: reader.source.pooling_step(len(cells[name]))] for name in unread}
    pooled = {**pooled, **selection.of_cells(spread_cells).map(pool_counts)}
    pooled_sources = np.array([pooled[name] for name in sources])

    source_of_gene = {}
    descriptions = {}
    for group in groups:
        genes = selection.genes_by_group[group]
        source_of_column = find_leaks(pooled[group], pooled_sources).source_of_gene
        source_of_chosen = source_of_column[reader.columns(genes)]
        source_of_gene[group] = np.full(selection.adata.n_vars, NO_SOURCE)
        source_of_gene[group][genes] = source_of_chosen

        foreign_counts = pooled[group][source_of_column != NO_SOURCE].sum()
        share_of_counts = foreign_counts / _all_counts(reader, cells[group], pooled[group])
        description = _describe_if_many(edges[group], source_of_chosen, sources)
        if description is not None and share_of_counts >= _SHARE_OF_COUNTS:
            descriptions[group] = description

    if all((group_sources == NO_SOURCE).all() for group_sources in source_of_gene.values()):
        return None, []
    groupby = selection.params["groupby"]
    marks = ForeignGenes.of(groupby, {name: cells[name] for name in sources}, selection.adata.n_obs, source_of_gene)
    return marks, _findings(descriptions, groupby)


def pool_counts(group: GroupData) -> Array:
    """Return the sum over a group's cells, which must fit in memory together, of every column of the matrix."""
    return group.reader.pooled_counts(group.cells)


def _all_counts(reader: CountsReader, cells: Array, pooled: Array) -> float:
    """Return the counts of those of a label's `cells` that were `pooled`, with any dropped genes' if a total tells."""
    totals = reader.source.total(cells).values
    in_totals = 0 if totals is None else totals[:: reader.source.pooling_step(len(cells))].sum()
    return float(max(pooled.sum(), in_totals, 1))


def _describe_if_many(edges: Edges | DynamicEdges, source_of_gene: Array, sources: list[str]) -> str | None:
    """Return the share of foreign edges and their main sources in words, if they are many, and otherwise None."""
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


def _findings(descriptions: Mapping[str, str], groupby: str | list[str]) -> list[Finding]:
    """Return a finding for each group in which many edges are foreign, from its words by `_describe_if_many`."""
    problem = (
        "Many edges have a gene that is largely another group's RNA, as from neighbouring cells, doublets or "
        "ambient RNA"
    )
    fix = (
        "The table of edges marks them in `foreign_to`. To remove that RNA, run "
        f"`sc_aldg.pp.foreign_genes(adata, {groupby!r})` first."
    )
    by_group = [f"in {group!r} {description}" for group, description in descriptions.items()]
    listed = "; ".join(by_group[:_NAMED_GROUPS])
    if len(by_group) > _NAMED_GROUPS:
        listed += f"; and many in {len(by_group) - _NAMED_GROUPS} more groups"
    warning = f"{problem}: {listed}. {fix}"
    return [Finding(group, "foreign_rna", f"{problem}: {text}. {fix}", warning) for group, text in descriptions.items()]
