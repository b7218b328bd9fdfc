"""The labellings that a differential test compares with the real one."""

import math
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from .._engine.strata import members
from .._typing import Array

EVEN_ENOUGH = 0.05  # how far a side's number of cells may vary between labellings


@dataclass(frozen=True)
class Design:
    """Units, which are cells or samples, may swap conditions inside their block."""

    unit_of_cell: Array
    is_case: Array  # by unit
    block: Array  # by unit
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
        return cls(unit, is_case[cell], np.unique(block, return_inverse=True)[1])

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


@dataclass(frozen=True)
class EvenSides:
    """Gives either side the same number of cells under every labelling.

    Scores and their noise depend on that number. If one condition has the larger samples, the real labelling would
    be the most lopsided, and stand out for that alone.
    """

    unit_of_cell: Array
    order: Array  # the cells that may be used, in an order that takes from all units in turn
    sizes: tuple[int, int] | None  # None if all of those are used

    @classmethod
    def of(cls, design: Design, others: list[Array], rng: np.random.Generator) -> "EvenSides":
        units = design.unit_of_cell
        labellings = np.array([design.is_case, *others])
        available = np.bincount(units)
        if _fixed_sizes(labellings, available) is None:
            return cls(units, np.arange(len(units)), None)
        for pair in (block for block in members(design.block) if len(block) == 2):
            available[pair] = available[pair].min()  # so that each donor weighs the same on both sides
        shuffled = rng.permutation(len(units))
        turn = np.zeros(len(units), int)
        for own in members(units[shuffled]):
            turn[own] = np.arange(len(own))
        order = np.argsort(turn, kind="stable")
        order = shuffled[order[turn[order] < available[units[shuffled[order]]]]]
        sizes = _fixed_sizes(labellings, available)
        if sizes is not None and 2 * design.is_case.sum() == len(design.is_case):
            sizes = min(sizes), min(sizes)
        return cls(units, order, sizes)

    def cells(self, is_case: Array) -> tuple[Array, Array]:
        """Of the case and of the reference, for a labelling of the units."""
        side = is_case[self.unit_of_cell[self.order]]
        most = self.sizes or (None, None)
        return np.sort(self.order[side][: most[0]]), np.sort(self.order[~side][: most[1]])


def _fixed_sizes(labellings: Array, available: Array) -> tuple[int, int] | None:
    """The sizes that every labelling can fill, or None if they all have about the same."""
    totals = np.array([labellings @ available, ~labellings @ available])
    if (totals.min(axis=1) >= (1 - EVEN_ENOUGH) * totals.max(axis=1)).all():
        return None
    return int(totals[0].min()), int(totals[1].min())
