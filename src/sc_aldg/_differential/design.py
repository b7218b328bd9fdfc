"""The design of a differential test: which cells change condition together, and with which others they may swap.

A **unit** is what swaps conditions: a cell, a sample, or a pseudo-sample. A **block** is a set of units that may swap
with each other, such as a donor's two samples. A **labelling** is a mask over the units that marks the cases, and its
**mirror** is the opposite mask. A **side** is the case or the reference under some labelling.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, combinations, product

import numpy as np

from .._strata import members
from .._typing import Array

_LARGEST_LOG_COUNT = 25  # more than e^25 labellings could never be listed, and count as infinite


@dataclass(frozen=True)
class Design:
    """The units and blocks of one group's cells, with the real labelling. Units and blocks are numbered from 0."""

    unit_of_cell: Array
    is_case: Array  # by unit: the real labelling
    block: Array  # by unit
    by_sample: bool = False  # the units are the user's samples, which may differ by more than sampling noise
    skips_mirrors: bool = False  # list only one of two labellings that are each other's opposite

    @classmethod
    def for_cells(cls, is_case: Array, strata: Array | None) -> "Design":
        """Return the design in which single cells swap, inside their stratum. The arguments are by cell."""
        n_cells = len(is_case)
        block = np.zeros(n_cells, int) if strata is None else strata
        return cls(unit_of_cell=np.arange(n_cells), is_case=is_case, block=block)

    @classmethod
    def for_samples(cls, is_case: Array, sample: Array, donor: Array | None) -> "Design":
        """Return the design in which whole samples swap, inside their donor. The arguments are by cell.

        A sample that has cells in both conditions is taken for a donor with one sample in each.
        """
        sample_and_condition = 2 * sample + is_case
        _, first_cell, unit_of_cell = np.unique(sample_and_condition, return_index=True, return_inverse=True)
        donor_of_cell = sample if donor is None else donor
        donor_of_unit = _renumbered(donor_of_cell[first_cell])

        # A donor with several units is a block. Donors with a single unit share one block, and swap with each other.
        is_paired = np.bincount(donor_of_unit)[donor_of_unit] > 1
        block = _renumbered(np.where(is_paired, donor_of_unit + 1, 0))
        return cls(unit_of_cell=unit_of_cell, is_case=is_case[first_cell], block=block, by_sample=True)

    @property
    def n_units(self) -> int:
        """The number of units in both conditions together."""
        return len(self.block)

    @property
    def cell_is_case(self) -> Array:
        """Whether each cell really is in the case."""
        return np.asarray(self.is_case[self.unit_of_cell])

    @property
    def cell_block(self) -> Array:
        """The block of each cell's unit."""
        return np.asarray(self.block[self.unit_of_cell])

    def subset_cells(self, cells: Array) -> "Design":
        """Return the design of just these cells, without the units and blocks that are left empty."""
        units, unit_of_cell = np.unique(self.unit_of_cell[cells], return_inverse=True)
        block = _renumbered(self.block[units])
        return replace(self, unit_of_cell=unit_of_cell, is_case=self.is_case[units], block=block)

    def n_labellings(self) -> float:
        """Return the number of distinct labellings, the real one included, or infinity if they are far too many."""
        # The product over blocks of (units choose cases)
        log_count = sum(_log_binomial(n_units, n_cases) for n_units, n_cases in self._units_and_cases())
        if log_count < _LARGEST_LOG_COUNT:
            return round(math.exp(log_count))
        return math.inf

    def swapped_share(self) -> float:
        """Return how many labels a random permutation changes, as a share of what it would change without blocks."""
        # Among n units with k cases, k (n - k) / n of the cases are expected to become references
        with_blocks = sum(n_cases * (n_units - n_cases) / n_units for n_units, n_cases in self._units_and_cases())
        all_cases = int(self.is_case.sum())
        without_blocks = all_cases * (self.n_units - all_cases) / self.n_units
        return with_blocks / without_blocks

    def smallest_pvalue(self, n_perms: int) -> float:
        """Return the least p-value that a test with at most `n_perms` permutations can give."""
        if not self._can_list_all(n_perms):
            return 1 / (n_perms + 1)
        # The test is two-sided, so the mirror of the real labelling always ties with it
        n_tied = 2 if self._has_mirrors() else 1
        return n_tied / self.n_labellings()

    def null_labellings(self, n_perms: int, rng: np.random.Generator) -> list[Array]:
        """Return the labellings to compare the real one with: all others if they are few, or `n_perms` random ones."""
        if not self._can_list_all(n_perms):
            return self._random_labellings(n_perms, rng)
        labellings = [is_case for is_case in self._all_labellings() if (is_case != self.is_case).any()]
        if self._drops_mirrors():
            # Of a labelling and its mirror, exactly one leaves the first unit in its real condition
            return [is_case for is_case in labellings if is_case[0] == self.is_case[0]]
        return labellings

    def _all_labellings(self) -> Iterator[Array]:
        """Yield every labelling that gives each block its real number of cases."""
        choices_by_block = []
        for units in members(self.block):
            n_cases = int(self.is_case[units].sum())
            choices_by_block.append(combinations(units, n_cases))
        for cases_by_block in product(*choices_by_block):
            cases = list(chain.from_iterable(cases_by_block))
            yield np.isin(np.arange(self.n_units), cases)

    def _random_labellings(self, n_perms: int, rng: np.random.Generator) -> list[Array]:
        """Return `n_perms` copies of the real labelling, each shuffled inside every block."""
        blocks = members(self.block)
        labellings = []
        for _ in range(n_perms):
            is_case = self.is_case.copy()
            for units in blocks:
                is_case[units] = rng.permutation(is_case[units])
            labellings.append(is_case)
        return labellings

    def _units_and_cases(self) -> list[tuple[int, int]]:
        """Return each block's number of units, and how many of them are cases."""
        return [(len(units), int(self.is_case[units].sum())) for units in members(self.block)]

    def _has_mirrors(self) -> bool:
        """Return whether the opposite of a labelling is a labelling too, which needs every block to be half cases."""
        return all(2 * n_cases == n_units for n_units, n_cases in self._units_and_cases())

    def _drops_mirrors(self) -> bool:
        """Return whether only half of the labellings are listed."""
        return self.skips_mirrors and self._has_mirrors()

    def _can_list_all(self, n_perms: int) -> bool:
        """Return whether `n_perms` permutations are enough to use every other labelling once."""
        n_listed = self.n_labellings()
        if self._drops_mirrors():
            n_listed /= 2
        return n_listed <= n_perms + 1


def sample_weights(n_cells: Array) -> Array:
    """Return each sample's weight from its number of cells: 1 / (1 / its cells + 1 / the median cells).

    The weight levels off because donors differ, so that ten times the cells is far from ten times the evidence.
    """
    median_cells = max(np.median(n_cells), 1)
    return np.asarray(1 / (1 / n_cells + 1 / median_cells))


def _renumbered(codes: Array) -> Array:
    """Return the codes numbered from 0 without gaps, in the same order."""
    _, numbers = np.unique(codes, return_inverse=True)
    return numbers


def _log_binomial(n: int, k: int) -> float:
    """Return the logarithm of n choose k."""
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
