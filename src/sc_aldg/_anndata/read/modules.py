"""Read what `_modules` needs to find, measure and test modules, and hand it over as plain arrays."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._modules.foreign import GroupRates
from ..._modules.module import Members, Module
from ..._modules.preservation import GroupStrengths
from ..._network.group import NetworkGroup
from ..._run.runner import Runner
from ..._strata import members
from ..._typing import Array, Labels
from ..cluster.tasks import read_each
from ..select.cells import Group, read_labels
from ..select.selection import Selection
from ..store.edges import STRENGTH
from ..store.modules import is_projected, module_titles, stored_modules
from ..store.reader import Record
from ..store.tables import Filters, scored_pairs_table
from .counts import CountsReader, cells_that_fit, read_network, read_networks
from .values import read_values

_COHESION_CELLS = 10_000  # of a group, at most, in which cohesion is measured
_RATE_CELLS = 2000  # of a group, at most, in which the genes' rates are measured
_FEWEST_RATE_CELLS = 5  # a smaller group is not taken for the source of a foreign module
_STANDARDISING_CELLS = 20_000  # at most, in which the genes of projected modules are standardised


class ModulesToTest(NamedTuple):
    """The modules that `tl.differential_modules` tests, and where."""

    modules: list[Module]
    by_group: dict[str, list[Module]]  # only the groups that have any


def read_edge_strengths(record: Record, group: str, genes: Array) -> sparse.csr_matrix:
    """Return the strengths of a group's edges, as genes x genes. `genes` are positions in `var`."""
    return record.matrix(group, STRENGTH)[genes][:, genes]


def read_score_strengths(record: Record, group: str, genes: Array) -> Array:
    """Return a group's scores as stand-ins for strengths, dense genes x genes: absolute if signed, never under 0."""
    scores = record.matrix(group)[genes][:, genes].toarray()
    return np.asarray(np.maximum(record.method.magnitude(scores), 0))


def read_passing_pairs(record: Record, group: str, genes: Array, filters: Filters) -> Array:
    """Return genes x genes: whether the pair has a score in the group, and passes the filters."""
    pairs = scored_pairs_table(record, group, filters)
    gene_a = np.searchsorted(genes, pairs["gene_a"])
    gene_b = np.searchsorted(genes, pairs["gene_b"])
    is_passing = np.zeros((len(genes), len(genes)), bool)
    is_passing[gene_a, gene_b] = True
    is_passing[gene_b, gene_a] = True
    return is_passing


def read_all_strengths(record: Record, network: bool) -> Iterator[GroupStrengths]:
    """Yield the edges of each of the record's groups, or without `network` their scores."""
    for group in record.group_names():
        genes = record.scored_genes(group)
        if network:
            yield GroupStrengths(group, genes, read_edge_strengths(record, group, genes))
        else:
            yield GroupStrengths(group, genes, record.method.magnitude(record.dense_block(group, genes)))


def read_groups_for_cohesion(selection: Selection, reader: CountsReader) -> Iterator[tuple[Group, NetworkGroup]]:
    """Yield some cells of each kept group with all columns of the matrix, from which random sets are drawn."""
    groups = [replace(group, cells=_spread_cells(group.cells, _COHESION_CELLS)) for group in selection.kept_groups]
    groups = [cells_that_fit(reader, group) for group in groups]
    for whole, group, group_reader in zip(selection.kept_groups, groups, reader.for_groups(groups), strict=True):
        # Some of a group's cells get sizes that are fitted to them
        is_whole = len(group.cells) == len(whole.cells)
        with_sizes = selection if is_whole else replace(selection, sizes=None)
        yield group, read_network(group_reader, with_sizes, group, all_genes=True)


def with_own_genes(selection: Selection, group: Group, modules: list[Module]) -> list[Module]:
    """Return the modules without the genes that are left out of this group as foreign."""
    is_usable = selection.is_usable(group.name)
    return [module._replace(genes=module.genes[is_usable[module.genes]]) for module in modules]


def members_in_matrix(selection: Selection, reader: CountsReader, modules: list[Module]) -> list[Members]:
    """Return each module's genes as columns of the groups that `read_groups_for_cohesion` yields."""
    return [
        Members(reader.columns(selection, module.genes), module.is_trendless, module.has_hubs) for module in modules
    ]


def read_group_rates(selection: Selection, reader: CountsReader, runner: Runner) -> GroupRates:
    """Return each chosen gene's share of the RNA under every label of `groupby`, whether it was analysed or not."""
    codes, labels = read_labels(selection.adata, selection.params["groupby"])
    labelled_cells = members(codes + 1)[1:]  # cells without a label have the code -1
    cells_by_label = dict(zip(labels, labelled_cells, strict=True))
    for group in selection.kept_groups:  # these keep the cells that were analysed
        cells_by_label[group.name] = group.cells

    groups = []
    for label, cells in cells_by_label.items():
        if len(cells) >= _FEWEST_RATE_CELLS or label in selection.genes_by_group:
            groups.append(Group(label, len(cells), _spread_cells(cells, _RATE_CELLS), skipped=False))
    rates = read_each(_read_rates, selection, reader, groups, runner)
    return GroupRates([group.name for group in groups], selection.genes, np.array(rates))


def _read_rates(selection: Selection, reader: CountsReader, group: Group) -> Array:
    """Return each chosen gene's share of the RNA in a group's cells."""
    return reader.rates(group.cells)


def read_values_to_standardise(selection: Selection) -> sparse.csc_matrix:
    """Return cells x the selection's genes, for cells that are spread evenly over the whole AnnData."""
    n_cells = selection.adata.n_obs
    step = n_cells // _STANDARDISING_CELLS + 1
    return read_values(selection, np.arange(0, n_cells, step))


def read_modules_to_test(record: Record, groups: Labels | None) -> ModulesToTest:
    """Return the modules to test in these groups: a found module in its own group, and a projected one in all."""
    group_names = record.group_names(groups)
    if is_projected(record):
        modules = stored_modules(record)
        # Modules of several origins meet in one group, so their names must tell them apart
        modules = [
            module._replace(name=title) for module, title in zip(modules, module_titles(record, modules), strict=True)
        ]
    else:
        modules = stored_modules(record, None if groups is None else group_names)
    modules = [module for module in modules if len(module.genes) > 1]  # genes may have been dropped since
    if not modules:
        raise ValueError(
            f"{record.key!r} has no module to test. It may take more cells, or `sc_aldg.pp.informative_genes`."
        )

    by_group = {}
    for group in group_names:
        group_modules = [module for module in modules if is_projected(record) or module.group == group]
        if group_modules:
            by_group[group] = group_modules
    return ModulesToTest(modules, by_group)


def read_group_for_activity(selection: Selection, reader: CountsReader, group: Group) -> NetworkGroup:
    """Return the group's cells and genes with nothing adjusted for.

    The genes that a condition moves then seem to vary by themselves, and so count little towards the cells' size.
    """
    unadjusted = replace(selection, groups=(group,), params={**selection.params, "adjust_for": None})
    return next(read_networks(reader, unadjusted))


def read_group_in_conditions(selection: Selection, reader: CountsReader, group: Group, is_case: Array) -> NetworkGroup:
    """Return the group's cells and genes, for comparing two conditions. `is_case` is by cell of the AnnData."""
    return next(read_networks(reader, replace(selection, groups=(group,)), is_case))


def _spread_cells(cells: Array, most: int) -> Array:
    """Return up to `most` of the cells, evenly spread."""
    return cells[:: math.ceil(len(cells) / most)]
