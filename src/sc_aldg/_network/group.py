"""One group as the network sees it: the values that are ranked, and what they are adjusted for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.adjustment import Adjustment
from .._counts.measured import Measured
from .._counts.signal import excess_variance, signal_of
from .._typing import Array
from .typical_pair import Typical, mean_ranks, typical_pair

FEWEST_FOR_MEAN_RANKS = 100  # the mean of fewer genes would take out real programmes


@dataclass(frozen=True)
class NetworkGroup:
    measured: Measured
    covariates: pd.DataFrame
    has_mean_ranks: bool = False

    @classmethod
    def of(cls, measured: Measured, covariates: pd.DataFrame | None, may_adjust: bool) -> "NetworkGroup":
        """With no counts to give a size, a factor that all genes share is taken out by the cells' mean ranks."""
        group = cls(measured, pd.DataFrame(index=range(measured.values.shape[0])) if covariates is None else covariates)
        can_adjust = may_adjust and not measured.are_counts and measured.typical.shape[1] >= FEWEST_FOR_MEAN_RANKS
        if not can_adjust or not group.typical.shares_a_factor:
            return group
        level, spread = mean_ranks(measured.typical)
        return replace(group.adjusted_for({"/level": level, "/spread": spread}), has_mean_ranks=True)

    def every(self, step: int) -> "NetworkGroup":
        """With every so many of its cells."""
        return self if step == 1 else self.among(np.arange(0, len(self.covariates), step))

    def among(self, cells: Array) -> "NetworkGroup":
        own = self.measured
        size = None if own.size is None else own.size[cells]
        measured = own._replace(values=own.values[cells], typical=own.typical[cells], size=size)
        return replace(self, measured=measured, covariates=self.covariates.iloc[cells])

    def adjusted_for(self, columns: dict[str, Array]) -> "NetworkGroup":
        return replace(self, covariates=self.covariates.assign(**columns))

    @property
    def origin(self) -> str:
        """Of what stands for the cells' size."""
        if not self.has_mean_ranks:
            return self.measured.origin
        return "the cells' mean ranks" + ("" if self.measured.size is None else f", and {self.measured.origin}")

    @cached_property
    def values(self) -> sparse.csc_matrix:
        return self.measured.relative(self.measured.values)

    @cached_property
    def adjustment(self) -> Adjustment:
        return Adjustment.of(len(self.covariates), self.measured.size, self.covariates)

    @cached_property
    def shares(self) -> Array:
        """Genes x features: the part that each has in what it is adjusted for."""
        shares = np.zeros((len(self.measured.shares), 4))
        shares[:, 0] = np.minimum(self.measured.shares, 0.5)
        if self.has_mean_ranks:
            shares[self.measured.is_typical, :2] = 1 / self.measured.typical.shape[1]
        return shares

    @cached_property
    def excess(self) -> Array:
        return excess_variance(self.measured.values, self.measured.size, self.adjustment)

    @cached_property
    def signal(self) -> Array:
        """From 0 to 1 by gene. Without counts, only how often it is detected."""
        return signal_of(self.excess if self.measured.are_counts else np.ones(1), np.diff(self.measured.values.indptr))

    @cached_property
    def typical(self) -> Typical:
        return typical_pair(self.measured.relative(self.measured.typical), self.measured.size, self.covariates)
