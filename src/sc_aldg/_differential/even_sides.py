"""Choose the cells that the test on scores uses, so that their number on each side is steady across labellings.

Scores and their noise depend on the number of cells. If one condition had the larger samples, the real labelling would
be the most lopsided, and would stand out for that alone.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._strata import members
from .._typing import Array
from .design import Design

_EVEN_ENOUGH = 0.05  # the share by which a side's number of cells may vary between labellings


class SideCells(NamedTuple):
    """The cells of the two sides under one labelling, as increasing positions in the group."""

    case: Array
    reference: Array


class SideSizes(NamedTuple):
    """The numbers of cells that the two sides are cut to."""

    case: int
    reference: int


@dataclass(frozen=True)
class EvenSides:
    """The rule that picks each side's cells for any labelling."""

    unit_of_cell: Array
    usable_cells: Array  # in an order that takes from all units in turn, so that a cut falls on the largest units
    sizes: SideSizes | None  # None if all the usable cells are used

    def cells(self, is_case: Array) -> SideCells:
        """Return the cells of the case and of the reference, for a labelling of the units."""
        is_case_cell = is_case[self.unit_of_cell[self.usable_cells]]
        case = self.usable_cells[is_case_cell]
        reference = self.usable_cells[~is_case_cell]
        if self.sizes is not None:
            case = case[: self.sizes.case]
            reference = reference[: self.sizes.reference]
        return SideCells(np.sort(case), np.sort(reference))


def even_out_sides(design: Design, null_labellings: list[Array], rng: np.random.Generator) -> EvenSides:
    """Return the rule that gives each side about the same number of cells under the real and the null labellings."""
    unit_of_cell = design.unit_of_cell
    labellings = np.array([design.is_case, *null_labellings])
    unit_cells = np.bincount(unit_of_cell)
    if _common_sizes(labellings, unit_cells) is None:
        return EvenSides(unit_of_cell, usable_cells=np.arange(len(unit_of_cell)), sizes=None)

    # Cut paired samples to the smaller of the two, so that each donor weighs the same on both sides
    for units in members(design.block):
        if len(units) == 2:
            unit_cells[units] = unit_cells[units].min()
    usable_cells = _cells_in_turns(unit_of_cell, unit_cells, rng)

    sizes = _common_sizes(labellings, unit_cells)
    half_are_cases = 2 * design.is_case.sum() == design.n_units
    if sizes is not None and half_are_cases:
        sizes = SideSizes(case=min(sizes), reference=min(sizes))
    return EvenSides(unit_of_cell, usable_cells, sizes)


def _cells_in_turns(unit_of_cell: Array, unit_cells: Array, rng: np.random.Generator) -> Array:
    """Return `unit_cells` random cells of each unit: first one cell of every unit, then a second of each, and so on."""
    shuffled = rng.permutation(len(unit_of_cell))
    unit = unit_of_cell[shuffled]
    turn = np.zeros(len(shuffled), int)  # how many cells of the same unit come earlier in the shuffle
    for positions in members(unit):
        turn[positions] = np.arange(len(positions))

    by_turn = np.argsort(turn, kind="stable")
    is_usable = turn < unit_cells[unit]
    return np.asarray(shuffled[by_turn[is_usable[by_turn]]])


def _common_sizes(labellings: Array, unit_cells: Array) -> SideSizes | None:
    """Return the sizes that every labelling can fill, or None if all labellings have about the same sizes anyway.

    `labellings` is labellings x units, and `unit_cells` is each unit's number of cells.
    """
    case_cells = labellings @ unit_cells
    reference_cells = ~labellings @ unit_cells
    if _are_even(case_cells) and _are_even(reference_cells):
        return None
    return SideSizes(case=int(case_cells.min()), reference=int(reference_cells.min()))


def _are_even(n_cells: Array) -> bool:
    """Return whether the smallest of these numbers is close to the largest."""
    return bool(n_cells.min() >= (1 - _EVEN_ENOUGH) * n_cells.max())
