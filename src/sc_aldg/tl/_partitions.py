"""The two ways in which `modules` parts a group's genes: on its network, or on its scores."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._anndata.read.values import read_groups
from .._anndata.reopen import revisited_networks
from .._anndata.select.selection import Selection
from .._anndata.store.edges import STRENGTH
from .._anndata.store.reader import Record
from .._anndata.store.tables import Filters, edge_table
from .._counts.expression import Expression
from .._modules.on_network import Settings, network_modules
from .._modules.on_scores import find_modules, noise_floors
from .._run.runner import Runner
from .._typing import Array


class Partition(NamedTuple):
    """Arrays are by gene of the group."""

    group: str
    expr: Expression
    number: Array
    connectivity: Array
    stability: Array | None = None
    is_trendless: Array | None = None


def on_network(record: Record, selection: Selection, settings: Settings, runner: Runner) -> Iterator[Partition]:
    networks = runner.ahead(revisited_networks(record, selection))
    for (group, expr), network in zip(read_groups(selection), networks, strict=True):
        genes = selection.genes_by_group[group.name]
        strength = record.matrix(group.name, STRENGTH)[genes][:, genes]
        found = network_modules(network, strength, settings, runner.part(1 / len(selection.kept)))
        edges = sparse.coo_matrix(strength)
        inside = (found.number[edges.row] == found.number[edges.col]) & (found.number[edges.row] > 0)
        connectivity = np.bincount(edges.row[inside], edges.data[inside], len(found.number))
        yield Partition(group.name, expr, found.number, connectivity, found.stability, found.is_trendless)


def on_scores(
    record: Record, selection: Selection, settings: Settings, runner: Runner, filters: Filters
) -> Iterator[Partition]:
    for group, expr in read_groups(selection):
        genes = selection.genes_by_group[group.name]
        strength = np.maximum(record.method.strength(record.matrix(group.name)[genes][:, genes].toarray()), 0)
        edges = edge_table(record, group.name, filters)
        a, b = (np.searchsorted(genes, edges[column]) for column in ("gene_a", "gene_b"))
        linked = np.zeros((len(genes),) * 2, bool)
        linked[a, b] = linked[b, a] = True
        if filters.min_score is None and filters.max_pval_adj is None:
            floors = noise_floors(expr, record.method, runner.part(1 / len(selection.kept)))
            linked &= strength > np.maximum(floors[:, None], floors)
        number = find_modules(strength, linked, settings.resolution, settings.min_size, settings.rng)
        yield Partition(group.name, expr, number, (strength * (number[:, None] == number)).sum(axis=1) * (number > 0))
