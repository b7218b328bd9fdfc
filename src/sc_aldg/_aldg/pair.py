"""Look at one pair of genes cell by cell: each cell's statistic, and whether the cell has the edge."""

from typing import NamedTuple

import numpy as np

from .._counts.expression import Expression
from .._kernels.aldg.request import NO_SINKS
from .._run.method import sort_genes
from .._run.sorted_genes import order_by_stratum
from .._run.tile import Tile
from .._run.tiling import Pairs
from .._typing import Array
from .methods.local import LocalMethod


class CellResult(NamedTuple):
    """One pair's score, with the result in each cell of the group."""

    score: float  # the score: the share of cells that have the edge
    threshold: float  # on the scale of `values`
    values: Array  # each cell's local density gap T for aLDG, or its statistic S for avgCSN
    edges: Array  # whether each cell's value exceeds the threshold


def cell_result(expr: Expression, method: LocalMethod) -> CellResult:
    """Return the score of the first two genes of `expr`, with each cell's value and edge in the cells' own order."""
    tile = pair_tile(expr, method)
    thresholds = method.pair_thresholds(tile)
    edges = np.zeros((1, expr.n_cells), np.uint8)  # pairs x cells, filled by the kernel
    method.run_kernel(tile, thresholds, sinks=NO_SINKS._replace(edges=edges))

    position = order_by_stratum(expr).position
    values = cell_values(tile, method)[position]
    scale = method.cell_scale(tile)
    if scale != 0:  # it is 0 for a pair that has no bandwidth, as with a constant gene
        values = values / scale

    return CellResult(
        score=float(edges.mean()),
        threshold=method.reported_threshold(float(thresholds[0]), scale),
        values=values,
        edges=edges[0, position].astype(bool),
    )


def pair_tile(expr: Expression, method: LocalMethod) -> Tile:
    """Return a tile of the first two genes of `expr`, with an algorithm that can report each cell's value."""
    genes = sort_genes(expr, method)
    algorithm = method.counters()[-1]  # the last is always one that reports each cell's value
    tile, _ = Pairs.first_two().tile(genes, algorithm)
    return tile


def cell_values(tile: Tile, method: LocalMethod, shuffle: int = 0) -> Array:
    """Return each cell's statistic (r for aLDG, S for avgCSN) for a tile from `pair_tile`, in the tile's cell order.

    `shuffle` is the number of a shuffle of the genes, and 0 is the data as it stands.
    """
    values = np.zeros((1, tile.genes.n_cells))  # pairs x cells, filled by the kernel
    unused_threshold = np.zeros(1)
    method.run_kernel(tile, unused_threshold, shuffles=np.array([shuffle]), sinks=NO_SINKS._replace(scores=values))
    return values[0]
