"""A module as a list of genes."""

from typing import NamedTuple

import numpy as np

from .._typing import Array


def module_name(number: int) -> str:
    return f"M{number}" if number else "unassigned"


class Module(NamedTuple):
    group: str  # where it was found
    name: str
    genes: Array  # positions in `var`, hubs first
    is_trendless: bool = False
    stability: float = np.nan
    foreign_to: str = ""


def modules_of(group: str, genes: Array, number: Array, connectivity: Array, stability: Array | None) -> list[Module]:
    """The arrays are by gene, and `genes` gives those genes' positions in `var`."""
    order = np.argsort(-connectivity, kind="stable")
    members = {each: order[number[order] == each] for each in np.unique(number[number > 0])}
    return [
        Module(group, module_name(each), genes[own], stability=np.nan if stability is None else stability[own[0]])
        for each, own in members.items()
    ]
