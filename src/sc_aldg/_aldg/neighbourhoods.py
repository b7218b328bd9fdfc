"""Find each cell's nearest cells within its group, for the local form of cell networks."""

import heapq
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._typing import Array


class _Link(NamedTuple):
    """A step from a cell to one of its direct neighbours in the graph."""

    neighbour: int
    distance: float


def find_neighbourhoods(
    graph_or_embedding: sparse.csr_matrix | Array, cells: Array, *, n_neighbors: int, min_cells: int
) -> list[Array]:
    """Return for each of a group's `cells` the `n_neighbors` cells of the group nearest to it, itself included.

    `graph_or_embedding` covers the whole data set, and `cells` are positions in it. It is either a sparse graph of
    distances (cells x cells) or a dense embedding (cells x dimensions).

    A neighbourhood is a sorted array of positions in `cells`. Along a graph a cell may reach fewer than `n_neighbors`
    cells. If it reaches fewer than `min_cells`, its neighbourhood is empty.
    """
    n_neighbors = min(n_neighbors, len(cells))
    if isinstance(graph_or_embedding, np.ndarray):
        neighbourhoods = _nearest_in_embedding(graph_or_embedding[cells], n_neighbors)
    else:
        neighbourhoods = _nearest_along_graph(graph_or_embedding[cells][:, cells], n_neighbors)

    for cell, neighbours in enumerate(neighbourhoods):
        if len(neighbours) < min_cells:
            neighbourhoods[cell] = np.zeros(0, neighbours.dtype)
    return neighbourhoods


def _nearest_in_embedding(embedding: Array, n_neighbors: int) -> list[Array]:
    """Return each cell's nearest cells by Euclidean distance, in increasing order of position."""
    from scipy.spatial import KDTree

    _, nearest = KDTree(embedding).query(embedding, n_neighbors)  # cells x n_neighbors, the nearest first

    # A cell with many exact duplicates may be missing from its own list. It then takes the last place.
    cells = np.arange(len(embedding))
    is_missing = ~(nearest == cells[:, None]).any(axis=1)
    nearest[is_missing, -1] = cells[is_missing]
    return list(np.sort(nearest, axis=1))


def _nearest_along_graph(distances: sparse.csr_matrix, n_neighbors: int) -> list[Array]:
    """Return each cell's nearest cells by shortest path, in increasing order of position.

    Paths are needed because scanpy's 15 direct neighbours are too few to estimate a network.
    """
    n_cells = distances.shape[0]
    graph = distances.tocoo()
    links: list[list[_Link]] = [[] for _ in range(n_cells)]
    for cell, neighbour, distance in zip(graph.row.tolist(), graph.col.tolist(), graph.data.tolist(), strict=True):
        # A graph of nearest neighbours is not symmetric, but a path may take a link either way
        links[cell].append(_Link(neighbour, distance))
        links[neighbour].append(_Link(cell, distance))
    return [_nearest_by_path(links, cell, n_neighbors) for cell in range(n_cells)]


def _nearest_by_path(links: list[list[_Link]], origin: int, n_neighbors: int) -> Array:
    """Return the cells nearest to `origin`, by Dijkstra's search stopped once it has `n_neighbors` of them."""
    nearest: set[int] = set()
    frontier = [(0.0, origin)]  # a heap of (length of the path, cell at its end)
    while frontier and len(nearest) < n_neighbors:
        path_length, cell = heapq.heappop(frontier)
        if cell in nearest:
            continue
        nearest.add(cell)
        for neighbour, distance in links[cell]:
            if neighbour not in nearest:
                heapq.heappush(frontier, (path_length + distance, neighbour))
    return np.array(sorted(nearest))
