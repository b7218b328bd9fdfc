"""Numbers that a plot needs and the run did not store, computed from the run's own cells."""

from .._aldg.scores import score_matrix
from .._anndata.read.values import read_groups
from .._anndata.reopen import revisit, revisited_networks
from .._anndata.store.reader import Record
from .._network.all_pairs import PairMatrices, all_pairs
from .._typing import Array


def rescored(record: Record, groups: list[str], genes: Array) -> list[Array]:
    """Return each group's score of every pair of `genes`, which are increasing positions in `var`."""
    selection = revisit(record, genes, groups)
    scores = {group.name: score_matrix(expr, record.method) for group, expr in read_groups(selection)}
    return [scores[name] for name in groups]


def retested(record: Record, groups: list[str], genes: Array) -> list[PairMatrices]:
    """Return each group's strength and trend of every pair of `genes`, which are increasing positions in `var`."""
    selection = revisit(record, genes, groups)
    networks = zip(selection.kept, revisited_networks(record, selection), strict=True)
    matrices = {group.name: all_pairs(network) for group, network in networks}
    return [matrices[name] for name in groups]
