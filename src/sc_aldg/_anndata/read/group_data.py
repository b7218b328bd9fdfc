"""Read each group's given values together with the counts behind them."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

from ..._counts.expression import Expression
from ..._network.group import NetworkGroup
from ..select.selection import Selection
from .counts import CountsReader, read_networks
from .values import read_groups


class GroupData(NamedTuple):
    """What is read of one group."""

    expression: Expression  # the values as they are given
    network: NetworkGroup | None  # the counts behind them, if there is a reader of those


def read_group_data(
    selection: Selection, reader: CountsReader | None, read_already: dict[str, NetworkGroup] | None = None
) -> Iterator[GroupData]:
    """Yield the data of each kept group. A group that is `read_already` is taken out of there, which frees it later."""
    if read_already is None:
        read_already = {}
    groups = selection.kept_groups
    if reader is None or reader.used_matrix is not selection.stored.matrix or not reader.reads_ahead(groups):
        yield from _read_both(selection, reader, read_already)
        return

    # The cells that are held for their counts give the values too
    for together, batch_reader in reader.in_batches(groups):
        stored = selection.stored.read_through(batch_reader.used_matrix)
        batch = replace(selection, groups=tuple(together), stored=stored)
        yield from _read_both(batch, batch_reader, read_already)


def _read_both(
    selection: Selection, reader: CountsReader | None, read_already: dict[str, NetworkGroup]
) -> Iterator[GroupData]:
    """Yield each kept group's values, and its counts if there is a reader."""
    unread = tuple(group for group in selection.kept_groups if group.name not in read_already)
    networks = repeat(None) if reader is None else read_networks(reader, replace(selection, groups=unread))
    for group, expression in read_groups(selection):
        network = read_already.pop(group.name) if group.name in read_already else next(networks)
        yield GroupData(expression, network)
