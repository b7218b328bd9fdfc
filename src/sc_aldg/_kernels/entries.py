"""Genes in the sorted form that kernels read."""

from typing import NamedTuple

from .._typing import Array


class Entries(NamedTuple):
    """Some genes' values, stored gene after gene and sorted within each gene.

    A gene has one entry for each cell in which it is not zero, and one more, the zeros' entry, that stands for all the
    other cells. A gene's entries are its run, and a place is a position counted from the start of that run. Since the
    run is sorted, the window of cells with values close to an entry's is a range of places.

    For example, a gene with the values [0, 5, 0, 2] has `value` [0, 2, 5], `cell` [4, 3, 1] and `zero` 0.
    """

    start: Array  # int64, genes + 1: where each gene's run begins in the arrays by entry
    zero: Array  # int32, by gene: the place of the zeros' entry
    seed: Array  # uint64, by gene: the seed of its shuffles
    value: Array  # float64, by entry
    cell: Array  # int32, by entry: its cell; the zeros' entry has the number of cells, which is one past the last
    low: Array  # int32, by entry: the first place in its window
    high: Array  # int32, by entry: the first place after its window
