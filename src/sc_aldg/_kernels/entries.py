"""Genes in the sorted form that kernels read."""

from typing import NamedTuple

from .._typing import Array


class Entries(NamedTuple):
    """Genes as runs of entries in increasing value: one per non-zero cell, one for all zeros."""

    start: Array  # int64, genes + 1: where each gene's run begins
    zero: Array  # int32, genes: the place of the zeros' entry in the run
    seed: Array  # uint64, genes
    value: Array  # float64, entries
    cell: Array  # int32, entries; the number of cells for the zeros' entry
    low: Array  # int32, entries: the entry's window is places low..high - 1 of the run
    high: Array
