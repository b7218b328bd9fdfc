"""The stored form of cell networks."""

import numpy as np
import pandas as pd
from scipy import sparse

from ..._aldg.cell_networks import Networks
from ..._typing import Array
from ..select.selection import Selection
from .edges import STRENGTH, require_network
from .keys import distinct_names
from .reader import Record
from .writer import Draft


def spread(blocks: list[sparse.csr_matrix], rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_matrix:
    """Stack the groups' blocks, and put their rows and columns in place in a larger matrix."""
    stacked = sparse.vstack(blocks, "coo")
    return sparse.csr_matrix((stacked.data.astype(np.float32), (rows[stacked.row], columns[stacked.col])), shape=shape)


def put_networks(
    draft: Draft, selection: Selection, networks: list[Networks], used: Array, anchors: list[str], pairs: list[str]
) -> None:
    """The networks' edge columns are each anchor against every gene, and then the named pairs."""
    adata, genes = draft.adata, selection.genes
    cells = np.concatenate([group.cells for group in selection.kept])
    record = draft.record
    if networks[0].degree is not None:
        degree = spread([part.degree for part in networks], cells, genes, adata.shape)
        record["degree_key"] = draft.put("layers", "degree", degree)
    layers = {}
    for index, anchor in enumerate(anchors):
        own = slice(index * len(genes), (index + 1) * len(genes))
        layers[anchor] = spread([part.edges[:, own] for part in networks], cells, genes, adata.shape)
    if anchors:
        keys = draft.put_many("layers", f"{draft.key}_", layers)
        record["anchor_layers"] = pd.DataFrame({"anchor": anchors, "layer": list(keys.values())}, dtype=object)
    if pairs:
        table = np.zeros((adata.n_obs, len(pairs)), np.int8)
        table[cells] = sparse.vstack([part.edges[:, -len(pairs) :] for part in networks]).toarray()
        frame = pd.DataFrame(table, adata.obs_names, distinct_names(pairs))
        record["edges_key"] = draft.put("obsm", "edges", frame)
    record["cells_key"] = draft.put("obs", "scored", used)


def supported_pairs(source: Record, selection: Selection) -> dict[str, sparse.csr_matrix]:
    """For each group, the supported edges over all of `var`: its own, or with other groups those of any."""
    require_network(source)
    names = source.group_names()
    if selection.params["groupby"] != source.params["groupby"]:
        any_group = sum(source.matrix(name, STRENGTH) for name in names) > 0
        return {group.name: sparse.csr_matrix(any_group) for group in selection.kept}
    return {group.name: source.matrix(source.one_group(group.name), STRENGTH) > 0 for group in selection.kept}
