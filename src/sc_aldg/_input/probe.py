"""A first look at a few cells, to learn what kind of values a matrix holds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._engine.strata import is_missing, is_numeric
from .._engine.values import tamed
from .._network.counts import Coding, depth_from_values, is_whole, read_coding, varies
from .._network.signatures import PROBED_GENES, informative, is_derived, keeps_zeros_of, lost_zeros
from .._typing import Array
from .blocks import read_columns
from .cells import obs_column
from .genes import column_of, source_columns, source_matrix
from .selection import Selection

_LAYER_WORDS = ("count", "raw", "norm", "log")  # of layers that the values may have been made from
_UNCORRELATED = 1e-4


@dataclass(frozen=True)
class Probe:
    selection: Selection

    @property
    def name(self) -> str:
        params = self.selection.params
        return "raw" if params["use_raw"] else "X" if params["layer"] is None else f"layers[{params['layer']!r}]"

    @property
    def cells(self) -> Array:
        return self.selection.probed_cells

    @cached_property
    def values(self) -> sparse.csc_matrix:
        """Of all the matrix's genes."""
        return _finite(self.selection.probed_values.copy())

    def read(self, cells: Array) -> sparse.csc_matrix:
        if cells is self.cells:
            return self.values
        matrix = self.selection.matrix
        return _finite(read_columns(matrix, cells, np.arange(matrix.shape[1])))

    @cached_property
    def chosen(self) -> Array:
        """Some of the chosen genes, dense."""
        columns = self.selection.columns
        return np.asarray(self.values[:, columns[:: len(columns) // PROBED_GENES + 1]].toarray())

    @cached_property
    def typical(self) -> Array:
        """The genes that say most about the whole matrix, dense."""
        return informative(self.values)

    @cached_property
    def coding(self) -> Coding | None:
        var = self.selection.adata.var
        if self.selection.params["use_raw"] or not {"mean", "std"} <= set(var.columns):
            return read_coding(self.values)
        mean, sd = (column_of(var, "var", name) for name in ("mean", "std"))  # as `sc.pp.scale` leaves them
        if not (is_numeric(mean) and is_numeric(sd)):
            return read_coding(self.values)
        return read_coding(self.values, mean.to_numpy(float), sd.to_numpy(float))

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

    @cached_property
    def relatives(self) -> list["Probe"]:
        """The object's other matrices that hold these genes with true zeros, `.raw` first."""
        selection = self.selection
        adata = selection.adata
        layers = [name for name in adata.layers if name and any(word in name.lower() for word in _LAYER_WORDS)]
        found = []
        for layer, use_raw in [(None, True), (None, False), *((name, False) for name in layers)]:
            if (layer, use_raw) == (selection.params["layer"], selection.params["use_raw"]):
                continue
            try:
                matrix = source_matrix(adata, layer, use_raw)
                columns = source_columns(adata, selection.genes, use_raw)
            except (KeyError, ValueError):  # it is not there, or lacks these genes
                continue
            params = {**selection.params, "layer": layer, "use_raw": use_raw}
            other = Probe(replace(selection, params=params, matrix=matrix, columns=columns))
            if other.values.nnz and other.values.data.min() > 0:
                found.append(other)
        return found

    @cached_property
    def is_derived(self) -> bool:
        """Whether the values were regressed, corrected or imputed, which ties unrelated genes to each other."""
        return self.coding is None and not self.is_counts and (self._looks_derived() or self._parts_a_relatives_zeros())

    def _looks_derived(self) -> bool:
        if is_derived(self.typical):
            return True
        if self.values.data.min(initial=0) >= 0 or not lost_zeros(self.typical):
            return False
        return "log1p" in self.selection.adata.uns or self._is_residual()

    def _parts_a_relatives_zeros(self) -> bool:
        kept = [
            keeps_zeros_of(self.chosen, other.chosen) for other in self.relatives if other.coding or other.is_counts
        ]
        # Corrected counts have fewer zeros than raw ones, so one relative that agrees is enough
        return bool(kept) and not any(kept)

    def _is_residual(self) -> bool:
        """Whether genes are exactly uncorrelated with a column of `obs`, as `sc.pp.regress_out` leaves them."""
        adata = self.selection.adata
        values = read_columns(self.selection.matrix, np.arange(adata.n_obs), self.selection.columns[:32]).toarray()
        values = values[:, np.ptp(values, axis=0) > 0].astype(float)
        for column in (obs_column(adata, name) for name in adata.obs.columns if isinstance(name, str)):
            if values.size and is_numeric(column) and not is_missing(column).any() and column.std() > 0:
                along = column.to_numpy(float) - column.mean()
                correlation = along @ values / (along.std() * values.std(axis=0) * len(values))
                if np.quantile(np.abs(correlation), 0.25) < _UNCORRELATED / np.sqrt(len(values) / 1000):
                    return True
        return False


def _finite(values: sparse.csc_matrix) -> sparse.csc_matrix:
    values.data[~np.isfinite(values.data)] = 0  # they are refused where their genes are chosen
    values.eliminate_zeros()
    return tamed(values)
