"""The steps that all kinds of modules share, once their genes are known."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._anndata.checks.labels import labels_by_group
from .._anndata.log import Log
from .._anndata.read.group_data import GroupData
from .._anndata.select.cells import evenly_spread, form_groups
from .._anndata.select.selection import Selection
from .._anndata.store.modules import MeasuredModules
from .._counts.values import gene_of_entry
from .._messages import listing
from .._modules.cell_scores import CellScorer, score_cells, without_covariates
from .._modules.cohesion import Cohesion, cohesion_table, measure_cohesions
from .._modules.foreign import GroupRates, mark_foreign
from .._modules.module import Members, Module, all_genes
from .._run.runner import Runner
from .._typing import Array

_CELLS_PER_READ = 20_000
_COHESION_CELLS = 10_000  # of a group, at most, in which cohesion is measured
_RATE_CELLS = 2000  # of a group, at most, in which the genes' rates are measured
_FEWEST_RATE_CELLS = 5  # a smaller group is not taken for the source of a foreign module
_HOLDS = 0.05  # the false discovery rate at which a module is taken to hold

# Shares of the progress
_COHESION_SHARE = 0.9
_CELL_SCORES_SHARE = 0.1


class _LeftOut(NamedTuple):
    """The foreign genes that count as 0 in the cell scores."""

    group_of_cell: Array  # over `obs`: a row of `by_group`; -1, which is the last, for a cell in no group
    by_group: Array  # (kept groups + 1) x the modules' genes


def check_adjust_scores(covariates: list[str] | None, adjust_scores: bool) -> None:
    """Refuse `adjust_scores` for a run that has no covariates."""
    if adjust_scores and not covariates:
        raise ValueError(
            "`adjust_scores` takes the columns of `adjust_for` out of the cell scores, and this run has none. Run it "
            "with `adjust_for=`, or leave out `adjust_scores`."
        )


def log_cell_scores(selection: Selection, adjust_scores: bool, log: Log) -> None:
    """Log whether the cell scores still hold the run's covariates, if it has any."""
    covariates = listing(selection.covariates)
    if adjust_scores:
        log.note(f"the cell scores have {covariates} taken out")
    elif covariates:
        log.note(f"the cell scores still differ by {covariates}; `adjust_scores=True` takes that out")


def _with_usable_genes(module: Module, is_usable: Array) -> Module:
    """Return the module without the genes that a mask over `var` leaves out as foreign."""
    return module._replace(genes=module.genes[is_usable[module.genes]])


def usable_modules(modules: list[Module], is_usable: Array) -> list[Module]:
    """Return the modules without their foreign genes, but for those that have no pair of genes left."""
    with_own_genes = [_with_usable_genes(module, is_usable) for module in modules]
    return [module for module in with_own_genes if len(module.genes) > 1]


def mark_foreign_modules(
    selection: Selection, modules: list[Module], sources: Mapping[str, Array], runner: Runner
) -> list[Module]:
    """Return the modules, with `foreign_to` set in those that look like another group's RNA.

    `sources` has, for each module's group, the source of every gene of `var` that is known to be foreign, or None.
    """
    if not modules or selection.counts_reader is None or selection.params["groupby"] is None:
        return modules

    # Any label may be the source, whether it was analysed or not
    cells = {name: cells for name, cells in selection.cells_by_label.items() if len(cells) >= _FEWEST_RATE_CELLS}
    cells |= {group.name: group.cells for group in selection.kept_groups}
    labels = selection.of_cells({name: evenly_spread(label_cells, _RATE_CELLS) for name, label_cells in cells.items()})
    rates = labels.map(_gene_rates, runner, side_by_side=True)
    group_rates = GroupRates(list(rates), selection.genes, np.array(list(rates.values())))
    return [mark_foreign(module, sources[module.group], group_rates) for module in modules]


def _gene_rates(group: GroupData) -> Array:
    """Return each of the selection's genes' share of the RNA in a group's cells."""
    return group.reader.rates(group.cells)


def measure_modules(
    selection: Selection,
    modules: list[Module],
    scorers: list[CellScorer],
    *,
    adjust_scores: bool,
    seed: int,
    runner: Runner,
) -> tuple[MeasuredModules, dict[tuple[str, str], list[str]]]:
    """Return the modules' cohesion in each kept group and their cell scores, and which of them are confounded.

    The latter are, by a group and a label such as the donor, the names of those that hold there mostly through it.
    If the selection has no reader of counts or of sound values, the cohesion is NaN.
    """
    rows = list(product(selection.names, modules))
    cohesions = [Cohesion()] * len(rows)
    if selection.counts_reader is not None and modules:
        sampled = selection.cells_that_fit(most=_COHESION_CELLS)
        by_group = sampled.map(
            _cohesions_in_group,
            runner.part(_COHESION_SHARE),
            read_ahead=["all_genes"],
            modules=modules,
            labels=labels_by_group(sampled),
            seed=seed,
        )
        cohesions = [cohesion for group_cohesions in by_group.values() for cohesion in group_cohesions]
    is_home = [module.has_hubs and module.group == group for group, module in rows]
    table = cohesion_table(cohesions, is_home)

    confounded: dict[tuple[str, str], list[str]] = {}
    for (group, module), cohesion, pval_adj in zip(rows, cohesions, table["pval_adj"], strict=True):
        for label in cohesion.confounders if pval_adj <= _HOLDS else ():
            confounded.setdefault((group, label), []).append(module.name)

    cell_scores = _score_all_cells(selection, modules, scorers, runner.part(_CELL_SCORES_SHARE))
    if adjust_scores:
        cell_scores = _adjusted_in_each_label(selection, cell_scores)
    return MeasuredModules(modules, cell_scores, table), confounded


def _cohesions_in_group(group: GroupData, modules: list[Module], labels: dict[str, Array], seed: int) -> list[Cohesion]:
    """Return each module's cohesion in one group. `labels` has the codes of the columns that could confound it."""
    members = []
    labels_to_try = []
    for module in modules:
        columns = group.reader.columns(_with_usable_genes(module, group.is_usable).genes)
        members.append(Members(columns, module.is_trendless, module.has_hubs))
        is_from_other_group = module.has_hubs and module.group != group.name
        labels_to_try.append({} if is_from_other_group else labels)
    # The random sets that a module is compared with are drawn from all genes
    is_rna = group.reader.source.is_in_size
    return measure_cohesions(group.all_genes, members, is_rna, labels_to_try, seed, group.runner)


def _score_all_cells(selection: Selection, modules: list[Module], scorers: list[CellScorer], runner: Runner) -> Array:
    """Return the cell scores, as modules x all cells of the AnnData.

    In a group that other cells' RNA is removed from, foreign genes count as 0, and the shares are regressed out.
    """
    n_cells = selection.adata.n_obs
    if not modules:
        return np.zeros((0, n_cells), np.float32)
    genes = all_genes(modules)
    block_cells = np.array_split(np.arange(n_cells), n_cells // _CELLS_PER_READ + 1)
    blocks = selection.of_cells({str(number): cells for number, cells in enumerate(block_cells)})
    left_out = None if selection.foreign is None else _left_out_genes(selection, genes)
    by_block = replace(blocks, genes=genes, counts_reader=None).map(
        _score_block, runner, side_by_side=True, modules=modules, scorers=scorers, left_out=left_out
    )
    cell_scores = np.hstack(list(by_block.values()))

    for group in selection:
        if group.foreign is not None:
            shares = pd.DataFrame(group.foreign.covariates(group.name, group.cells))
            cell_scores[:, group.cells] = without_covariates(cell_scores[:, group.cells], shares)
    return cell_scores


def _score_block(
    block: GroupData, modules: list[Module], scorers: list[CellScorer], left_out: _LeftOut | None
) -> Array:
    """Return the cell scores of a block of cells from any groups, as modules x those cells."""
    values = block.expression.values
    if left_out is not None:
        is_left_out = left_out.by_group[left_out.group_of_cell[block.cells][values.indices], gene_of_entry(values)]
        values.data[is_left_out] = 0
    return score_cells(values, block.genes, modules, scorers)


def _left_out_genes(selection: Selection, genes: Array) -> _LeftOut:
    """Return which of `genes`, which are positions in `var`, are left out of each cell's group as foreign."""
    group_of_cell = np.full(selection.adata.n_obs, -1, np.int32)
    by_group = np.zeros((len(selection.kept_groups) + 1, len(genes)), bool)
    for row, group in enumerate(selection):
        group_of_cell[group.cells] = row
        by_group[row] = ~group.is_usable[genes]
    return _LeftOut(group_of_cell, by_group)


def _adjusted_in_each_label(selection: Selection, cell_scores: Array) -> Array:
    """Return the cell scores with the run's covariates taken out inside each label of `groupby`, analysed or not.

    The labels keep their means, so they still differ on a UMAP. A cell that lacks a label or a covariate gets NaN.
    """
    labels, _ = form_groups(selection.adata, {**selection.params, "groups": None, "min_cells": None, "max_cells": None})
    adjusted = np.full_like(cell_scores, np.nan)
    for label in labels:
        if len(label.cells):
            covariates = selection.covariate_table.iloc[label.cells].reset_index(drop=True)
            adjusted[:, label.cells] = without_covariates(cell_scores[:, label.cells], covariates)
    return adjusted
