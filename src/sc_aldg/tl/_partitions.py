"""The two ways in which `modules` parts a group's genes: on its network, or on its scores."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._analysis.modules import find_modules, noise_floors
from .._engine.expression import Expression
from .._engine.runner import Runner
from .._engine.seeds import generator
from .._input import Selection, read_groups
from .._network.modules import connected_genes, network_modules
from .._store import Record
from .._store.edges import STRENGTH
from .._store.revisit import revisited_networks
from .._store.tables import Filters, edge_table
from .._typing import Array


class Settings(NamedTuple):
    resolution: float
    min_size: int
    rng: int


class Partition(NamedTuple):
    """Arrays are by gene of the group."""

    group: str
    expr: Expression
    number: Array
    connectivity: Array
    stability: Array | None = None


def on_network(record: Record, selection: Selection, settings: Settings, runner: Runner) -> Iterator[Partition]:
    for (group, expr), network in zip(read_groups(selection), revisited_networks(record, selection), strict=True):
        genes = selection.genes_by_group[group.name]
        stored = record.matrix(group.name, STRENGTH)[genes][:, genes]
        linked = connected_genes(stored)
        number = np.zeros(len(genes), np.int32)
        connectivity, stability = np.zeros(len(genes), np.float32), np.full(len(genes), np.nan)
        if len(linked) >= settings.min_size:
            strength = stored[linked][:, linked].toarray()
            number[linked], stability[linked] = network_modules(
                network.values[:, linked],
                network.adjustment,
                strength,
                runner.part(1 / len(selection.kept)),
                resolution=settings.resolution,
                min_size=settings.min_size,
                rng=generator(settings.rng, "folds"),
            )
            connectivity[linked] = _connectivity(strength, number[linked])
        yield Partition(group.name, expr, number, connectivity, stability)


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
        yield Partition(group.name, expr, number, _connectivity(strength, number))


def _connectivity(strength: Array, number: Array) -> Array:
    return np.asarray((strength * (number[:, None] == number)).sum(axis=1) * (number > 0))
