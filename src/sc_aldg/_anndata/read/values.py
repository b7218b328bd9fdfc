"""Read some cells and genes of the matrix that the user pointed at, as they are."""

from dataclasses import dataclass
from typing import Any

from scipy import sparse

from ..._counts.values import check_values
from ..._typing import Array
from .blocks import read_columns


@dataclass(frozen=True, kw_only=True)
class ValuesReader:
    """Reads the given values. `genes` are positions in `var`, and the arrays here are over all of `var`."""

    matrix: Any  # in memory, on disk or in Dask
    density: float  # roughly the share of the chosen genes' values that are not 0
    column_of_gene: Array
    names: Array  # `var_names`, which seed the genes' shuffles
    seeds: Array | None  # those of a stored run, which hold even if the genes were renamed
    labels: Array  # what the user calls the genes
    zeros_needed_by: str | None  # the argument, if any, that takes a value of 0 to mean "not expressed"

    def read(self, cells: Array, genes: Array) -> sparse.csc_matrix:
        """Return increasing `cells` x `genes`, once `check` has passed them."""
        values = read_columns(self.matrix, cells, self.column_of_gene[genes])
        self.check(values, genes)
        return values

    def check(self, values: sparse.csc_matrix, genes: Array) -> None:
        """Refuse values of these genes that are not finite, or scaled where true zeros are needed."""
        fix = "Point `layer=` or `use_raw=` at log-normalised values."
        check_values(values, self.labels[genes], self.zeros_needed_by, fix)
