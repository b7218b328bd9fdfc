"""Store a network's edges, and read them back as a table.

Each column of the table is stored as a sparse genes x genes matrix in `varp`. So the edges follow the genes when the
AnnData is subset or reordered.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from ..._messages import listing, warn
from ..._network.discovery import SHAPES, Edges
from ..._typing import Array
from .reader import Record, values_at
from .writer import Draft, matrix_from_pairs

STRENGTH = "network"  # the name of the matrix of strengths, whose entries say which pairs are edges
_SHAPE_OFFSET = 1  # shapes are stored from 1, since a sparse matrix cannot hold a 0


def put_edges(draft: Draft, genes: Mapping[str, Array], edges_by_group: Mapping[str, Edges]) -> None:
    """Add each group's edges to the draft. `genes` holds each group's genes, as positions in `var`."""

    def put_column(field: str, column_of: Callable[[Edges], Array]) -> None:
        """Add one value of every edge, as a matrix for each group."""
        matrices = {}
        for group, edges in edges_by_group.items():
            first = genes[group][edges.first]
            second = genes[group][edges.second]
            matrices[group] = matrix_from_pairs(column_of(edges), first, second, draft.adata.n_vars)
        draft.put_matrices(matrices, field)

    put_column(STRENGTH, lambda edges: edges.strength.astype(np.float32))
    put_column("edge_shape", lambda edges: (edges.shape + _SHAPE_OFFSET).astype(np.int8))
    put_column("edge_trend", lambda edges: edges.trend.astype(np.float32))
    put_column("edge_pval", lambda edges: edges.pval)
    put_column("edge_pval_adj", lambda edges: edges.pval_adj)
    n_edges = {group: len(edges.first) for group, edges in edges_by_group.items()}
    draft.add_group_column("n_edges", n_edges, 0)


def has_network(record: Record) -> bool:
    """Return whether a stored run has a network."""
    return f"{STRENGTH}_key" in record.groups


def require_network(record: Record) -> None:
    """Raise a KeyError unless a stored run has a network. The message says why it has none, if that was recorded."""
    if has_network(record):
        return
    cause = record.uns.get("network", {}).get("note")
    fix = 'Run `sc_aldg.tl.coexpression` again, with `method="aldg"` and without `fdr=None`.'
    raise KeyError(f"{record.key!r} was stored without a network. {cause or fix}")


def read_edges(record: Record, group: str) -> pd.DataFrame:
    """Return a group's edges, strongest first, as the table of `get.network` but with genes as positions in `var`."""
    require_network(record)
    strengths = sparse.triu(record.matrix(group, STRENGTH), 1).tocoo()
    first = strengths.row
    second = strengths.col

    def read_column(field: str) -> Array:
        """Return each edge's value in one of the group's matrices."""
        return values_at(record.matrix(group, field), first, second)

    shape = read_column("edge_shape").astype(int) - _SHAPE_OFFSET
    pval = read_column("edge_pval")
    is_first_an_anchor = np.isin(first, record.row_genes(group))  # in a run without anchors, every gene is one
    table = pd.DataFrame(
        {
            "gene_a": np.where(is_first_an_anchor, first, second),
            "gene_b": np.where(is_first_an_anchor, second, first),
            "strength": strengths.data,
            "shape": np.array(SHAPES, object)[shape],
            "trend": read_column("edge_trend"),
            "score": values_at(record.matrix(group), first, second),
            "pval": pval,
            "pval_adj": read_column("edge_pval_adj"),
        }
    )
    # Strengths are stored in float32, so the p-values break their ties
    return table.iloc[np.lexsort((pval, -strengths.data))]


def warn_of_no_edges(record: Record, groups: list[str]) -> None:
    """Warn if any of these groups of a stored run has no edges, and say how to find some."""
    empty_groups = [name for name in groups if not record.groups.at[name, "n_edges"]]
    if not empty_groups:
        return
    with_sizes = [f"{name} ({record.groups.at[name, 'n_used']:,} cells)" for name in empty_groups]
    remedy = "Merge groups, or raise `fdr`."
    if not record.params.get("informative"):
        remedy = f"Choose genes with `sc_aldg.pp.informative_genes` first. {remedy}"
    warn(
        f"No pair of genes stands out from noise in {listing(with_sizes, 20)} at `fdr={record.params['fdr']}`. "
        f"That is no proof of independence: weak edges take hundreds of cells. {remedy}"
    )
