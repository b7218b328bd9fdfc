"""The cells that the paper's differential test scores under each labelling."""

from dataclasses import dataclass

import numpy as np

from .._strata import members
from .._typing import Array
from .design import Design

EVEN_ENOUGH = 0.05  # how far a side's number of cells may vary between labellings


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
