"""Choose and check what says which cells are near each other, for the local form of cell networks."""

from typing import NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._anndata.checks.findings import Finding
from .._messages import check_count, not_found
from .._typing import Array

_DEFAULT_NEIGHBOURS = 100


class LocalForm(NamedTuple):
    """How each cell's neighbourhood is to be found."""

    graph_or_embedding: sparse.csr_matrix | Array  # sparse distances (cells x cells), or dense cells x dimensions
    n_neighbors: int  # the cells in a neighbourhood, counting the cell itself
    min_cells: int  # a cell that reaches fewer is left out


def select_local_form(
    adata: AnnData, *, n_neighbors: int | None, neighbors_key: str | None, use_rep: str | None, min_cells: int
) -> LocalForm | None:
    """Check the arguments of the local form and return it, or None if none of the three that ask for it was passed."""
    if n_neighbors is None and neighbors_key is None and use_rep is None:
        return None

    if n_neighbors is None:
        n_neighbors = _DEFAULT_NEIGHBOURS
    check_count("n_neighbors", n_neighbors, min_cells)
    if use_rep is not None and neighbors_key is not None:
        raise ValueError("Pass `neighbors_key` or `use_rep`, not both.")

    if use_rep is not None:
        graph_or_embedding = _read_embedding(adata, use_rep)
    else:
        graph_or_embedding = _read_graph(adata, neighbors_key or "neighbors")
    return LocalForm(graph_or_embedding, n_neighbors, min_cells)


def check_neighbourhoods(neighbourhoods: dict[str, list[Array]], min_cells: int) -> list[Finding]:
    """Return a finding for each group in which some cells have an empty neighbourhood. Raise if all cells have.

    A neighbourhood is empty if the cell reaches fewer than `min_cells` cells of its group along the graph.
    """
    n_empty = {group: sum(len(cells) == 0 for cells in by_cell) for group, by_cell in neighbourhoods.items()}
    problem = f"reach fewer than `min_cells={min_cells}` cells of their group along the neighbour graph"
    if sum(n_empty.values()) == sum(map(len, neighbourhoods.values())):
        raise ValueError(f'All cells {problem}. Pass `use_rep="X_pca"`, or leave out `groupby`.')
    text = f'cells {problem}, and are left out. To include them, pass `use_rep="X_pca"`.'
    warning = f"{sum(n_empty.values())} {text}"
    return [Finding(group, "left_out", f"{n_cells} {text}", warning) for group, n_cells in n_empty.items() if n_cells]


def _read_embedding(adata: AnnData, use_rep: str) -> Array:
    """Return `obsm[use_rep]` as a dense array of finite floats, cells x dimensions."""
    if use_rep not in adata.obsm:
        raise KeyError(not_found("`obsm` key", use_rep, adata.obsm))
    stored = adata.obsm[use_rep]
    if sparse.issparse(stored):
        stored = stored.toarray()
    embedding = np.asarray(stored, float)
    if not np.isfinite(embedding).all():
        raise ValueError(f"`obsm[{use_rep!r}]` has NaN or infinite values. Drop those cells.")
    return embedding.reshape(adata.n_obs, -1)


def _read_graph(adata: AnnData, neighbors_key: str) -> sparse.csr_matrix:
    """Return the distances (cells x cells) of the graph that `sc.pp.neighbors` stored under this key."""
    distances_key = adata.uns.get(neighbors_key, {}).get("distances_key", "distances")
    if neighbors_key not in adata.uns or distances_key not in adata.obsp:
        raise KeyError(f'No neighbour graph under {neighbors_key!r}. Run `sc.pp.neighbors`, or pass `use_rep="X_pca"`.')
    return sparse.csr_matrix(adata.obsp[distances_key])
