"""The labellings that a differential test compares with the real one."""

import math
from dataclasses import dataclass, replace
from itertools import combinations, product

import numpy as np

from .._strata import members
from .._typing import Array


@dataclass(frozen=True)
class Design:
    """Units, which are cells or samples, may swap conditions inside their block."""

    unit_of_cell: Array
    is_case: Array  # by unit
    block: Array  # by unit
    by_sample: bool = False
    skips_mirrors: bool = False  # list only one of two labellings that are each other's opposite

    @classmethod
    def of_cells(cls, is_case: Array, strata: Array | None) -> "Design":
        return cls(np.arange(len(is_case)), is_case, np.zeros(len(is_case), int) if strata is None else strata)

    @classmethod
    def of_samples(cls, is_case: Array, sample: Array, donor: Array | None) -> "Design":
        """A sample that has cells in both conditions is taken for a donor with one sample in each."""
        _, cell, unit = np.unique(2 * sample + is_case, return_index=True, return_inverse=True)
        owner = np.unique((sample if donor is None else donor)[cell], return_inverse=True)[1]
        # Donors with a single sample can swap only with each other
        block = np.where(np.bincount(owner)[owner] > 1, owner + 1, 0)
        return cls(unit, is_case[cell], np.unique(block, return_inverse=True)[1], by_sample=True)

    @property
    def cell_is_case(self) -> Array:
        return np.asarray(self.is_case[self.unit_of_cell])

    @property
    def cell_block(self) -> Array:
        return np.asarray(self.block[self.unit_of_cell])

    def among(self, cells: Array) -> "Design":
        units, unit_of_cell = np.unique(self.unit_of_cell[cells], return_inverse=True)
        block = np.unique(self.block[units], return_inverse=True)[1]
        return replace(self, unit_of_cell=unit_of_cell, is_case=self.is_case[units], block=block)

    def _sizes(self) -> list[tuple[int, int]]:
        return [(len(units), int(self.is_case[units].sum())) for units in members(self.block)]

    def count(self) -> float:
        """Distinct labellings, the real one included; infinite if far too many to list."""
        logs = sum(math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1) for n, k in self._sizes())
        return round(math.exp(logs)) if logs < 25 else math.inf

    def freedom(self) -> float:
        """How many labels a permutation changes, relative to one without blocks."""
        n, k = len(self.is_case), int(self.is_case.sum())
        return sum(cases * (size - cases) / size for size, cases in self._sizes()) / (k * (n - k) / n)

    def _has_mirrors(self) -> bool:
        """The test is two-sided, so swapping every label ties with the real labelling."""
        return all(2 * k == n for n, k in self._sizes())

    def _can_list(self, n_perms: int) -> bool:
        return self.count() / (2 if self.skips_mirrors and self._has_mirrors() else 1) <= n_perms + 1

    def smallest_pvalue(self, n_perms: int) -> float:
        return (2 if self._has_mirrors() else 1) / self.count() if self._can_list(n_perms) else 1 / (n_perms + 1)

    def others(self, n_perms: int, rng: np.random.Generator) -> list[Array]:
        """Which units are cases: in every other labelling if there are few, else in random ones."""
        blocks = members(self.block)
        if self._can_list(n_perms):
            choices = product(*(combinations(units, int(self.is_case[units].sum())) for units in blocks))
            every = (np.isin(np.arange(len(self.block)), sum(choice, ())) for choice in choices)
            others = [labels for labels in every if (labels != self.is_case).any()]
            halved = self.skips_mirrors and self._has_mirrors()
            return [labels for labels in others if not halved or labels[0] == self.is_case[0]]
        drawn = [self.is_case.copy() for _ in range(n_perms)]
        for labels in drawn:
            for units in blocks:
                labels[units] = rng.permutation(labels[units])
        return drawn


def sample_weights(n_cells: Array) -> Array:
    """Donors differ, so ten times the cells is far from ten times the evidence."""
    return np.asarray(1 / (1 / n_cells + 1 / max(np.median(n_cells), 1)))
