"""The first step of `tl.modules`: find each group's modules in its stored edges or scores."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._anndata.cluster.tasks import ByGroup
from .._anndata.read.group_data import GroupData
from .._anndata.reopen import with_scored_genes
from .._anndata.select.selection import Selection
from .._anndata.store.edges import STRENGTH
from .._anndata.store.record import Record
from .._anndata.store.tables import Filters, scored_pairs_table
from .._anndata.store.writer import matrix_from_pairs
from .._modules.cell_scores import CellScorer, fit_eigengenes
from .._modules.module import Module, Partition, list_modules
from .._modules.on_network import SearchSettings, network_modules
from .._modules.on_scores import is_above_noise, score_modules
from .._modules.preservation import GroupStrengths
from .._run.method import Method
from .._run.runner import Runner
from .._typing import Array


class Search(NamedTuple):
    """What was found in one group."""

    genes: Array  # the positions in `var` of those that were searched
    partition: Partition  # of those genes
    modules: list[Module]
    eigengenes: list[CellScorer]  # by module


def search_networks(
    record: Record, selection: Selection, settings: SearchSettings, runner: Runner
) -> dict[str, Search]:
    """Return the modules in each group's network."""
    strengths = ByGroup({name: record.matrix(name, STRENGTH) for name in selection.names})
    return _with_own_genes(record, selection).map(
        _search_network, runner, read_ahead=["expression", "network"], strengths=strengths, settings=settings
    )


def _search_network(group: GroupData, strengths: sparse.csr_matrix, settings: SearchSettings) -> Search:
    """Return one group's modules. `strengths` holds its edges, over all of `var`."""
    strengths = strengths[group.genes][:, group.genes]
    return _with_eigengenes(group, network_modules(group.network, strengths, settings, group.runner))


def search_scores(
    record: Record, selection: Selection, settings: SearchSettings, filters: Filters, runner: Runner
) -> dict[str, Search]:
    """Return the modules in each group's scores, among the pairs that pass the filters."""
    passing = ByGroup.fromkeys(selection.names)
    for name in selection.names if filters.has_limits else ():
        pairs = scored_pairs_table(record, name, filters)
        passing[name] = matrix_from_pairs(
            np.ones(len(pairs), bool), pairs["gene_a"], pairs["gene_b"], record.adata.n_vars
        )
    return replace(_with_own_genes(record, selection), counts_reader=None).map(
        _search_scores,
        runner,
        read_ahead=["expression"],
        method=selection.method,
        scores=ByGroup({name: record.matrix(name) for name in selection.names}),
        passing=ByGroup(passing),
        settings=settings,
    )


def _search_scores(
    group: GroupData,
    method: Method,
    scores: sparse.csr_matrix,
    passing: sparse.csr_matrix | None,
    settings: SearchSettings,
) -> Search:
    """Return one group's modules. Both matrices are over `var`. Without `passing`, scores above the noise pass."""
    group_scores = scores[group.genes][:, group.genes].toarray()
    strength = np.asarray(np.maximum(method.magnitude(group_scores), 0))
    if passing is None:
        is_linked = (group_scores != 0) & is_above_noise(strength, group.expression, method, group.runner)
    else:
        is_linked = passing[group.genes][:, group.genes].toarray()
    return _with_eigengenes(group, score_modules(strength, is_linked, settings))


def _with_own_genes(record: Record, selection: Selection) -> Selection:
    """Return the selection in which each group has the genes that it had in the run."""
    return replace(selection, groups=tuple(with_scored_genes(record, group) for group in selection.groups))


def _with_eigengenes(group: GroupData, partition: Partition) -> Search:
    """Return the modules of a partition of the group's genes, with what gives each its cell scores."""
    modules = list_modules(group.name, group.genes, partition)
    eigengenes = fit_eigengenes(group.expression.values, group.genes, modules, group.all_covariates, group.runner)
    return Search(group.genes, partition, modules, eigengenes)


def all_strengths(record: Record, network: bool) -> Iterator[GroupStrengths]:
    """Yield the edges of each of the record's groups, or without `network` their scores."""
    for group in record.group_names():
        genes = record.scored_genes(group)
        if network:
            yield GroupStrengths(group, genes, record.matrix(group, STRENGTH)[genes][:, genes])
        else:
            yield GroupStrengths(group, genes, record.method.magnitude(record.dense_block(group, genes)))
