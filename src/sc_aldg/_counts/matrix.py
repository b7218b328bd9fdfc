"""A matrix of cells x all genes, and what a first look at a few of its cells tells of its values."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._engine.values import tamed
from .._typing import Array
from .coding import Coding, depth_from_values, is_whole, read_coding, varies
from .signatures import PROBED_GENES, informative


@dataclass(frozen=True)
class Matrix:
    name: str
    fetch: Callable[[Array], sparse.csc_matrix]  # increasing cells
    cells: Array  # those that are looked at
    columns: Array  # of the chosen genes
    scaling: tuple[Array, ...] = ()  # the means and sds by which the genes may have been scaled
    find_relatives: Callable[[], list["Matrix"]] = field(default=list)

    @cached_property
    def relatives(self) -> list["Matrix"]:
        """Other matrices that hold these cells and genes with true zeros."""
        return [other for other in self.find_relatives() if other.values.nnz and other.values.data.min() > 0]

    @cached_property
    def values(self) -> sparse.csc_matrix:
        return _finite(self.fetch(self.cells).copy())

    def read(self, cells: Array) -> sparse.csc_matrix:
        return self.values if cells is self.cells else _finite(self.fetch(cells))

    @cached_property
    def chosen(self) -> Array:
        """Some of the chosen genes, dense."""
        return np.asarray(self.values[:, self.columns[:: len(self.columns) // PROBED_GENES + 1]].toarray())

    @cached_property
    def typical(self) -> Array:
        """The genes that say most about the whole matrix, dense."""
        return informative(self.values)

    @cached_property
    def coding(self) -> Coding | None:
        return read_coding(self.values, *self.scaling)

    @cached_property
    def is_counts(self) -> bool:
        data = self.values.data
        return bool(len(data) and data.min() > 0 and data.max() > 1 and is_whole(data))

    @cached_property
    def is_unnormalised(self) -> bool:
        """Whether the values are counts, perhaps with a logarithm or scaling, that were not divided by depth."""
        if self.is_counts or self.coding is None:
            return self.is_counts
        return not varies(depth_from_values(self.linear(self.values)))

    def linear(self, values: sparse.csc_matrix, columns: Array | None = None) -> sparse.csc_matrix:
        """Undo the logarithm and any scaling, of these columns or of all. Unreadable values are taken for log1p."""
        if columns is None:
            return self._best_coding.linear(values, np.arange(values.shape[1]))
        # Clipped values would mislead a search for the unit, but here they are better than nothing
        return replace(self._best_coding, ceiling=np.inf).linear(values, columns)

    def encoded(self, linear: sparse.csc_matrix) -> sparse.csc_matrix:
        return self._best_coding.encoded(linear)

    @property
    def _best_coding(self) -> Coding:
        return Coding(base=None) if self.is_counts else self.coding or Coding()


def _finite(values: sparse.csc_matrix) -> sparse.csc_matrix:
    values.data[~np.isfinite(values.data)] = 0  # they are refused where their genes are chosen
    values.eliminate_zeros()
    return tamed(values)
