"""The stored form of a network: a matrix for each column of its table, so that it follows the genes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from ..._messages import listing, warn
from ..._network.discovery import SHAPES, Edges
from ..._typing import Array
from .reader import Record, values_at
from .writer import Draft, of_pairs

STRENGTH = "network"  # the field of the main matrix
COLUMNS = ["gene_a", "gene_b", "strength", "shape", "trend", "score", "pval", "pval_adj"]


def put_edges(draft: Draft, genes: Mapping[str, Array], networks: Mapping[str, Edges]) -> None:
    def put(field: str, values: Mapping[str, Array]) -> None:
        matrices = {
            name: of_pairs(values[name], genes[name][edges.first], genes[name][edges.second], draft.adata.n_vars)
            for name, edges in networks.items()
        }
        draft.put_matrices(matrices, field)

    put(STRENGTH, {name: edges.strength.astype(np.float32) for name, edges in networks.items()})
    put("edge_shape", {name: (edges.shape + 1).astype(np.int8) for name, edges in networks.items()})
    put("edge_trend", {name: edges.trend.astype(np.float32) for name, edges in networks.items()})
    put("edge_pval", {name: edges.pval for name, edges in networks.items()})
    put("edge_pval_adj", {name: edges.pval_adj for name, edges in networks.items()})
    draft.annotate("n_edges", {name: len(edges.first) for name, edges in networks.items()}, 0)


def has_network(record: Record) -> bool:
    return f"{STRENGTH}_key" in record.groups


def require_network(record: Record) -> None:
    if has_network(record):
        return
    cause = record.uns.get("network", {}).get("note")
    fix = 'Run `sc_aldg.tl.coexpression` again, with `method="aldg"` and without `fdr=None`.'
    raise KeyError(f"{record.key!r} was stored without a network. {cause or fix}")


def network_pairs(record: Record, group: str) -> pd.DataFrame:
    """A group's supported edges by position in `var`, strongest first."""
    require_network(record)
    upper = sparse.triu(record.matrix(group, STRENGTH), 1).tocoo()
    a, b = upper.row, upper.col
    stored = {
        name: values_at(record.matrix(group, f"edge_{name}"), a, b) for name in ("shape", "trend", "pval", "pval_adj")
    }
    swap = ~np.isin(a, record.row_genes(group))
    columns = stored | {
        "gene_a": np.where(swap, b, a),
        "gene_b": np.where(swap, a, b),
        "strength": upper.data,
        "shape": np.array(SHAPES, object)[stored["shape"].astype(int) - 1],
        "score": values_at(record.matrix(group), a, b),
    }
    return pd.DataFrame(columns, columns=COLUMNS).iloc[np.lexsort((stored["pval"], -upper.data))]


def warn_of_no_edges(record: Record, groups: list[str]) -> None:
    empty = [name for name in groups if not record.groups.at[name, "n_edges"]]
    if empty:
        genes = "" if record.params.get("informative") else "Choose genes with `sc_aldg.pp.informative_genes` first. "
        sizes = listing((f"{name} ({record.groups.at[name, 'n_used']:,} cells)" for name in empty), 20)
        warn(
            f"No pair of genes stands out from noise in {sizes} at `fdr={record.params['fdr']}`. That is no proof of "
            f"independence: weak edges take hundreds of cells. {genes}Merge groups, or raise `fdr`."
        )
