"""One group of cells as the network sees it: the values that are ranked, and what they are adjusted for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.adjustment import Adjustment
from .._counts.measured import Measured
from .._counts.signal import excess_variance, signal_of
from .._kernels.network.features import N_FEATURES
from .._typing import Array
from .typical_pair import TypicalPair, mean_ranks, measure_typical_pair

_FEWEST_GENES_FOR_MEAN_RANKS = 100  # the mean of fewer genes would take out real programmes
_LARGEST_SHARE = 0.5  # of a gene in the size; two such genes are already allowed a correlation of -1


@dataclass(frozen=True)
class NetworkGroup:
    """A group's counts and covariates. What follows from them is computed when it is first needed."""

    measured: Measured
    covariates: pd.DataFrame  # cells x what to adjust for besides the size; it may have no columns
    has_mean_ranks: bool = False  # whether the cells' mean ranks are among the covariates

    @classmethod
    def from_measured(cls, measured: Measured, covariates: pd.DataFrame | None, may_adjust: bool) -> "NetworkGroup":
        """Return the group of these measured cells.

        Values that are not counts can still hold a factor that all genes share. If they do, and `may_adjust` allows
        it, the cells' mean ranks join the covariates to take it out.
        """
        if covariates is None:
            covariates = pd.DataFrame(index=range(measured.values.shape[0]))
        group = cls(measured, covariates)

        has_enough_genes = measured.typical.shape[1] >= _FEWEST_GENES_FOR_MEAN_RANKS
        if may_adjust and not measured.are_counts and has_enough_genes and group.typical_pair.shares_a_factor:
            mean_rank, mean_squared_rank = mean_ranks(measured.typical)
            # The slash keeps these names apart from the user's columns
            adjusted = group.adjusted_for({"/mean rank": mean_rank, "/mean squared rank": mean_squared_rank})
            return replace(adjusted, has_mean_ranks=True)
        return group

    def every_nth_cell(self, step: int) -> "NetworkGroup":
        """Return the group with only every `step`-th cell."""
        if step == 1:
            return self
        return self.subset_cells(np.arange(0, len(self.covariates), step))

    def subset_cells(self, cells: Array) -> "NetworkGroup":
        """Return the group with only the cells at these positions. They keep their sizes."""
        measured = self.measured._replace(
            values=self.measured.values[cells],
            typical=self.measured.typical[cells],
            size=None if self.measured.size is None else self.measured.size[cells],
        )
        return replace(self, measured=measured, covariates=self.covariates.iloc[cells])

    def adjusted_for(self, columns: dict[str, Array]) -> "NetworkGroup":
        """Return the group with these further covariates, each of which has a value for every cell."""
        return replace(self, covariates=self.covariates.assign(**columns))

    @property
    def origin(self) -> str:
        """What stands for the cells' size, in words for the stored record."""
        if not self.has_mean_ranks:
            return self.measured.origin
        if self.measured.size is None:
            return "the cells' mean ranks"
        return f"the cells' mean ranks, and {self.measured.origin}"

    @cached_property
    def values(self) -> sparse.csc_matrix:
        """The cells x chosen genes that are ranked: counts over their cell's size, or other values as they are."""
        return self.measured.relative(self.measured.values)

    @cached_property
    def adjustment(self) -> Adjustment:
        """The cells' weights, and the basis of the size and the covariates that is taken out of every feature."""
        return Adjustment.for_cells(len(self.covariates), self.measured.size, self.covariates)

    @cached_property
    def shares(self) -> Array:
        """Each feature's share in the size or the mean ranks that it is adjusted for, as genes x 4."""
        shares = np.zeros((len(self.measured.shares), N_FEATURES))
        shares[:, 0] = np.minimum(self.measured.shares, _LARGEST_SHARE)
        if self.has_mean_ranks:  # the first two features of the typical genes make up the two means
            n_typical_genes = self.measured.typical.shape[1]
            shares[self.measured.is_typical, :2] = 1 / n_typical_genes
        return shares

    @cached_property
    def excess_variance(self) -> Array:
        """The share of each gene's adjusted variance that counting does not explain."""
        return excess_variance(self.measured.values, self.measured.size, self.adjustment)

    @cached_property
    def signal(self) -> Array:
        """Each gene's signal, from 0 to 1. Without counts, it depends only on how many cells detect the gene."""
        excess = self.excess_variance if self.measured.are_counts else np.ones(1)
        n_detected = np.diff(self.measured.values.indptr)
        return signal_of(excess, n_detected)

    @cached_property
    def typical_pair(self) -> TypicalPair:
        """How dependent the typical pair of the matrix's genes looks after the adjustment."""
        values = self.measured.relative(self.measured.typical)
        return measure_typical_pair(values, self.measured.size, self.covariates)
