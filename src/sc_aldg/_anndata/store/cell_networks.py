"""The stored form of cell networks, and the stored edges that `network=` limits them to."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._aldg.cell_networks import CellNetworks
from ..._typing import Array
from ..select.selection import Selection
from .edges import STRENGTH, require_network
from .keys import distinct_names
from .record import Record
from .writer import Draft


class WantedPairs(NamedTuple):
    """The pairs whose edges are stored for each cell: each anchor against every chosen gene, then the named pairs."""

    genes: Array  # pairs x 2: the two genes of each, as positions among the chosen genes
    anchor_names: list[str]
    named_pairs: list[tuple[str, str]]  # as the user passed them in `pairs`


class GroupCellNetworks(NamedTuple):
    """All that is stored of one group's cell networks."""

    cells: Array  # positions in `obs`
    networks: CellNetworks  # the columns of its edges are the `WantedPairs`
    scored: Array  # a mask of the chosen genes that could be scored in this group
    checks: Array  # a number for each gene, by which a later step can tell that its values have changed
    has_outliers: Array  # by gene; it is not stored
    neighbourhoods: list[Array]  # each cell's neighbours as positions in `cells`; empty unless the form is local


def put_cell_networks(
    draft: Draft,
    selection: Selection,
    by_group: Mapping[str, GroupCellNetworks],
    wanted: WantedPairs,
    allowed: Mapping[str, sparse.csr_matrix],
) -> None:
    """Add all the results of `tl.cell_networks` to the draft. `allowed` is from `supported_pairs`, or is empty."""
    n_obs = draft.adata.n_obs
    record = draft.record
    results = list(by_group.values())
    cells = np.concatenate([result.cells for result in results])

    # `get.cell_network` needs these two to compute a cell's network again
    if results[0].neighbourhoods:
        record["neighbors_key"] = draft.put("obsp", "neighbors", _neighbourhood_graph(results, n_obs))
    if allowed:
        draft.put_matrices(allowed, "allowed")

    if results[0].networks.degree is not None:
        degree_by_group = [result.networks.degree for result in results]
        degree = _as_layer(degree_by_group, cells, selection.genes, draft.adata.shape)
        record["degree_key"] = draft.put("layers", "degree", degree)

    edges_by_group = [result.networks.edges for result in results]
    if wanted.anchor_names:
        _put_anchor_layers(draft, edges_by_group, cells, selection.genes, wanted.anchor_names)
    if wanted.named_pairs:
        _put_named_pairs(draft, edges_by_group, cells, wanted.named_pairs)

    record["cells_key"] = draft.put("obs", "scored", _scored_cells(results, n_obs))
    draft.put_checksums(selection.genes_by_group, {name: result.checks for name, result in by_group.items()})
    draft.put_scored(selection.genes_by_group, {name: result.scored for name, result in by_group.items()})


def supported_pairs(record: Record, selection: Selection) -> dict[str, sparse.csr_matrix]:
    """Return for each selected group the edges of a stored network, as a boolean matrix over all of `var`.

    If the stored run had the same `groupby`, each group gets its own edges. Otherwise all get the edges of any group.
    """
    require_network(record)
    stored_groups = record.group_names()
    if selection.params["groupby"] != record.params["groupby"]:
        summed_strength = sum(record.matrix(name, STRENGTH) for name in stored_groups)
        in_any_group = sparse.csr_matrix(summed_strength > 0)
        return {group.name: sparse.csr_matrix(in_any_group) for group in selection.kept_groups}

    supported = {}
    for group in selection.kept_groups:
        stored_name = record.one_group(group.name)
        supported[group.name] = record.matrix(stored_name, STRENGTH) > 0
    return supported


def _put_anchor_layers(
    draft: Draft, edges_by_group: list[sparse.csr_matrix], cells: Array, genes: Array, anchor_names: list[str]
) -> None:
    """Add a layer of each anchor's edges, and a table of the layers' names.

    The columns of the edges begin with a stretch of `len(genes)` for each anchor.
    """
    layers = {}
    for number, anchor in enumerate(anchor_names):
        anchor_columns = slice(number * len(genes), (number + 1) * len(genes))
        anchor_edges = [edges[:, anchor_columns] for edges in edges_by_group]
        layers[anchor] = _as_layer(anchor_edges, cells, genes, draft.adata.shape)
    layer_of_anchor = draft.put_many("layers", f"{draft.key}_", layers)
    table = {"anchor": anchor_names, "layer": list(layer_of_anchor.values())}
    draft.record["anchor_layers"] = pd.DataFrame(table, dtype=object)


def _put_named_pairs(
    draft: Draft, edges_by_group: list[sparse.csr_matrix], cells: Array, named_pairs: list[tuple[str, str]]
) -> None:
    """Add an `obsm` table with a 0/1 column for each named pair. These pairs are the last columns of the edges."""
    n_pairs = len(named_pairs)
    has_edge = np.zeros((draft.adata.n_obs, n_pairs), np.int8)
    has_edge[cells] = sparse.vstack([edges[:, -n_pairs:] for edges in edges_by_group]).toarray()
    column_names = distinct_names(["|".join(pair) for pair in named_pairs])
    table = pd.DataFrame(has_edge, index=draft.adata.obs_names, columns=column_names)
    draft.record["edges_key"] = draft.put("obsm", "edges", table)


def _as_layer(
    matrices: list[sparse.csr_matrix], cells: Array, genes: Array, shape: tuple[int, int]
) -> sparse.csr_matrix:
    """Return the groups' cells x genes matrices as one float32 layer of the whole object, which is 0 elsewhere.

    `cells` are the positions in `obs` of all their rows, group after group, and `genes` those in `var` of the columns.
    """
    stacked = sparse.vstack(matrices, format="coo")
    values = stacked.data.astype(np.float32)
    return sparse.csr_matrix((values, (cells[stacked.row], genes[stacked.col])), shape=shape)


def _scored_cells(results: list[GroupCellNetworks], n_obs: int) -> Array:
    """Return a mask over `obs` of the cells that got a network. In the local form, one with no neighbours got none."""
    is_scored = np.zeros(n_obs, bool)
    for result in results:
        if result.neighbourhoods:
            is_scored[result.cells] = [len(neighbours) > 0 for neighbours in result.neighbourhoods]
        else:
            is_scored[result.cells] = True
    return is_scored


def _neighbourhood_graph(results: list[GroupCellNetworks], n_obs: int) -> sparse.csr_matrix:
    """Return a boolean matrix of `obs` x `obs`, in which each cell's row marks its neighbourhood."""
    rows_by_group = []
    columns_by_group = []
    for result in results:
        group_cells = result.cells
        n_neighbours = [len(neighbours) for neighbours in result.neighbourhoods]
        rows_by_group.append(np.repeat(group_cells, n_neighbours))
        columns_by_group.append(group_cells[np.concatenate(result.neighbourhoods)])
    rows = np.concatenate(rows_by_group)
    columns = np.concatenate(columns_by_group)
    return sparse.csr_matrix((np.ones(len(rows), bool), (rows, columns)), shape=(n_obs, n_obs))
