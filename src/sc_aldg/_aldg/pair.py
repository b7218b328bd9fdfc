"""One pair of genes, cell by cell."""

from typing import NamedTuple

import numpy as np

from .._counts.expression import Expression
from .._kernels.aldg.request import NO_SINKS
from .._run.method import sort_genes
from .._run.sorted_genes import stratum_order
from .._run.tile import Tile
from .._run.tiling import Pairs
from .._typing import Array
from .methods.local import LocalMethod


class CellResult(NamedTuple):
    """`values` holds each cell's gap for aLDG and its S for avgCSN, and `threshold` their limit."""

    statistic: float
    threshold: float
    values: Array
    edges: Array


def pair_tile(expr: Expression, method: LocalMethod) -> Tile:
    """The first two genes, on the kernel that can report each cell's value."""
    return Pairs.first_two().tile(sort_genes(expr, method), method.counters()[-1])[0]


def cell_values(tile: Tile, method: LocalMethod, shuffle: int = 0) -> Array:
    """r or S for the cells of a one-pair tile, in the tile's order."""
    values = np.zeros((1, tile.genes.n_cells))
    method.count(tile, np.zeros(1), np.array([shuffle]), sinks=NO_SINKS._replace(scores=values))
    return values[0]


def cell_result(expr: Expression, method: LocalMethod) -> CellResult:
    tile = pair_tile(expr, method)
    position, _ = stratum_order(expr)
    level = method.levels(tile)
    edges = np.zeros((1, expr.n_cells), np.uint8)
    method.count(tile, level, sinks=NO_SINKS._replace(edges=edges))
    scale = method.cell_scale(tile)
    return CellResult(
        statistic=float(edges.mean()),
        threshold=method.reported_threshold(float(level[0]), scale),
        values=cell_values(tile, method)[position] / (scale or 1.0),
        edges=edges[0, position].astype(bool),
    )
