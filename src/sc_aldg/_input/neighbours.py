"""Each cell's nearest cells within its group, for the local form of cell networks."""

import heapq
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._messages import not_found
from .._typing import Array


def neighbour_source(adata: AnnData, neighbors_key: str | None, use_rep: str | None) -> Any:
    """A sparse graph of distances, or a dense embedding."""
    if use_rep is not None:
        if neighbors_key is not None:
            raise ValueError("Pass `neighbors_key` or `use_rep`, not both.")
        if use_rep not in adata.obsm:
            raise KeyError(not_found("`obsm` key", use_rep, adata.obsm))
        embedding = adata.obsm[use_rep]
        embedding = np.asarray(embedding.toarray() if sparse.issparse(embedding) else embedding, float)
        if not np.isfinite(embedding).all():
            raise ValueError(f"`obsm[{use_rep!r}]` has NaN or infinite values. Drop those cells.")
        return embedding.reshape(adata.n_obs, -1)
    key = neighbors_key or "neighbors"
    distances = adata.uns.get(key, {}).get("distances_key", "distances")
    if key not in adata.uns or distances not in adata.obsp:
        raise KeyError(f'No neighbour graph under {key!r}. Run `sc.pp.neighbors`, or pass `use_rep="X_pca"`.')
    return sparse.csr_matrix(adata.obsp[distances])


def find_neighbourhoods(source: Any, cells: Array, size: int) -> list[Array]:
    """Sorted positions in `cells`, the cell's own included. A graph may offer fewer than `size`."""
    size = min(size, len(cells))
    if not sparse.issparse(source):
        from scipy.spatial import KDTree

        nearest = KDTree(source[cells]).query(source[cells], size)[1]
        own = np.arange(len(cells))
        lost = ~(nearest == own[:, None]).any(axis=1)  # among its exact duplicates
        nearest[lost, -1] = own[lost]
        return list(np.sort(nearest, axis=1))
    graph = source[cells][:, cells].tocoo()
    links: list[list[tuple[int, float]]] = [[] for _ in cells]
    for a, b, distance in zip(graph.row.tolist(), graph.col.tolist(), graph.data.tolist(), strict=True):
        links[a].append((b, distance))
        links[b].append((a, distance))
    return [_closest_by_path(links, cell, size) for cell in range(len(cells))]


def _closest_by_path(links: list[list[tuple[int, float]]], origin: int, size: int) -> Array:
    """Dijkstra's search, cut short: scanpy's 15 direct neighbours are too few to estimate a network."""
    settled: set[int] = set()
    frontier = [(0.0, origin)]
    while frontier and len(settled) < size:
        distance, cell = heapq.heappop(frontier)
        if cell not in settled:
            settled.add(cell)
            for other, step in links[cell]:
                if other not in settled:
                    heapq.heappush(frontier, (distance + step, other))
    return np.array(sorted(settled))
