"""Store a network's edges, and read them back as the table that every getter, graph and plot is made from."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..._messages import listing, warn
from ..._network.discovery import SHAPES, Edges
from ..._typing import Array
from .foreign import with_foreign_to
from .record import Record, values_at
from .writer import Draft

STRENGTH = "network"  # the name of the matrix of strengths, whose entries say which pairs are edges

# For each stored column of the table, which is a field of `Edges` too: the name and the dtype of its matrix
_COLUMNS = {
    "strength": (STRENGTH, np.float32),
    "shape": ("edge_shape", np.int8),
    "trend": ("edge_trend", np.float32),
    "pval": ("edge_pval", np.float64),
    "pval_adj": ("edge_pval_adj", np.float64),
}


def put_edges(draft: Draft, genes: Mapping[str, Array], edges_by_group: Mapping[str, Edges]) -> None:
    """Add each group's edges to the draft. `genes` holds each group's genes, as positions in `var`."""
    tables = {}
    for group, edges in edges_by_group.items():
        edges = edges._replace(shape=edges.shape + 1)  # a sparse matrix cannot hold a 0
        columns = {field: getattr(edges, column).astype(dtype) for column, (field, dtype) in _COLUMNS.items()}
        ends = {"gene_a": genes[group][edges.first], "gene_b": genes[group][edges.second]}
        tables[group] = pd.DataFrame(ends | columns, copy=False)
    draft.put_pairs(tables)
    draft.add_group_column("n_edges", {group: len(table) for group, table in tables.items()}, 0)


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
    column_of_field = {field: column for column, (field, _) in _COLUMNS.items()}
    table = record.pairs(group, column_of_field).rename(columns=column_of_field)
    first, second = table["gene_a"].to_numpy(), table["gene_b"].to_numpy()
    is_first_an_anchor = np.isin(first, record.row_genes(group))  # in a run without anchors, every gene is one
    table = table.assign(
        gene_a=np.where(is_first_an_anchor, first, second),
        gene_b=np.where(is_first_an_anchor, second, first),
        shape=np.array(SHAPES, object)[table["shape"] - 1],
    )
    table.insert(table.columns.get_loc("pval"), "score", values_at(record.matrix(group), first, second))
    # Strengths are stored in float32, so the p-values break their ties
    table = table.iloc[np.lexsort((table["pval"], -table["strength"]))]
    return with_foreign_to(record, group, table)


def warn_of_no_edges(record: Record, groups: list[str]) -> None:
    """Warn if any of these groups of a stored run has no edges, and say how to find some."""
    empty_groups = [name for name in groups if not record.groups.at[name, "n_edges"]]
    if not empty_groups:
        return
    with_sizes = [f"{name} ({record.groups.at[name, 'n_used']:,} cells)" for name in empty_groups]
    remedy = "Merge groups, or raise `fdr`."
    if not record.params.get("informative"):
        remedy = f"Choose genes with `n_top_genes=2000`, or with `sc_aldg.pp.informative_genes`. {remedy}"
    warn(
        f"No pair of genes stands out from noise in {listing(with_sizes, 20)} at `fdr={record.params['fdr']}`. "
        f"That is no proof of independence: weak edges take hundreds of cells. {remedy}"
    )
