"""Each cell's nearest cells within its group, for the local form of cell networks."""

import heapq
from typing import Any

import numpy as np
from scipy import sparse

from .._typing import Array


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
