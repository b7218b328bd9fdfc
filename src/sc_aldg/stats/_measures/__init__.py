"""The measures that the paper compares with aLDG. A new one is one file and one line here."""

from collections.abc import Callable
from dataclasses import dataclass

from ..._typing import Array


@dataclass(frozen=True)
class Measure:
    """`score(values, first, second)` takes genes x cells, none constant, and pairs of rows.

    An adjustable measure takes the bounds of the strata as well.
    """

    label: str
    score: Callable[..., Array]
    nanoseconds: Callable[[int], float]  # a pair, on one core, by the number of cells
    signed: bool = False
    adjustable: bool = False


MEASURES: dict[str, Measure] = {}
