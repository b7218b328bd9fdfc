"""The steps that `modules` and `project_modules` share, once the modules' genes are known."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._anndata.checks.sample_labels import read_sample_labels
from .._anndata.cluster.tasks import read_each, work_on_groups
from .._anndata.log import Log
from .._anndata.read.counts import CountsReader
from .._anndata.read.modules import members_in_matrix, read_groups_for_cohesion, with_own_genes
from .._anndata.read.values import covariates_of, read_values
from .._anndata.select.cells import Group, form_groups
from .._anndata.select.selection import Selection
from .._anndata.store.modules import MeasuredModules
from .._counts.values import gene_of_entry
from .._messages import listing
from .._modules.cell_scores import CellScorer, score_cells, without_covariates
from .._modules.cohesion import Cohesion, cohesion_table, measure_cohesions
from .._modules.module import Module, all_genes
from .._network.confounding import labels_to_try
from .._network.group import NetworkGroup
from .._run.runner import Runner
from .._typing import Array

_CELLS_PER_READ = 20_000
_HOLDS = 0.05  # the false discovery rate at which a module is taken to hold

# Shares of the progress
_COHESION_SHARE = 0.9
_CELL_SCORES_SHARE = 0.1


class _CohesionData(NamedTuple):
    """What is read of one group to measure cohesion there."""

    cells: Array  # those that were read, as positions in `obs`
    network: NetworkGroup  # with every column of the matrix
    reader: CountsReader  # it tells which columns are the group's own RNA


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


def measure_modules(
    selection: Selection,
    reader: CountsReader | None,
    modules: list[Module],
    scorers: list[CellScorer],
    *,
    adjust_scores: bool,
    seed: int,
    runner: Runner,
) -> MeasuredModules:
    """Return the modules' cohesion in each kept group, and their cell scores in all cells.

    The selection holds all the modules' genes. `reader` is None if the values cannot be trusted and no counts can stand
    in for them; the cohesion is then NaN.
    """
    cohesions = _cohesion_in_groups(selection, reader, modules, seed, runner.part(_COHESION_SHARE))
    rows = list(product(selection.kept_groups, modules))  # in the order of `cohesions`
    is_home = [module.has_hubs and module.group == group.name for group, module in rows]
    table = cohesion_table(cohesions, is_home)

    confounded: dict[str, list[str]] = {}
    for (group, module), cohesion, pval_adj in zip(rows, cohesions, table["pval_adj"], strict=True):
        is_from_other_group = module.has_hubs and module.group != group.name
        if cohesion.confounder and pval_adj <= _HOLDS and not is_from_other_group:
            where = "" if selection.params["groupby"] is None else f" in {group.name}"
            confounded.setdefault(cohesion.confounder, []).append(f"{module.name}{where}")

    cell_scores = _score_all_cells(selection, modules, scorers, runner.part(_CELL_SCORES_SHARE))
    if adjust_scores:
        cell_scores = _adjusted_in_each_label(selection, cell_scores)
    return MeasuredModules(modules, cell_scores, table, confounded)


def _cohesion_in_groups(
    selection: Selection, reader: CountsReader | None, modules: list[Module], seed: int, runner: Runner
) -> list[Cohesion]:
    """Return a cohesion for each kept group and, inside it, each module."""
    if reader is None or not modules:
        return [Cohesion()] * (len(selection.kept_groups) * len(modules))
    finished = work_on_groups(
        _read_for_cohesion, _cohesion_in_group, selection, reader, runner, arguments=lambda group: (modules, seed)
    )
    by_group = {group.name: cohesions for group, cohesions in finished}
    return [cohesion for group in selection.kept_groups for cohesion in by_group[group.name]]


def _read_for_cohesion(selection: Selection, reader: CountsReader) -> Iterator[_CohesionData]:
    """Yield the data of each kept group."""
    for group, network in read_groups_for_cohesion(selection, reader):
        yield _CohesionData(group.cells, network, reader.for_own_rna(selection, group))


def _cohesion_in_group(
    selection: Selection, group: Group, data: _CohesionData, runner: Runner, modules: list[Module], seed: int
) -> list[Cohesion]:
    """Return each module's cohesion in one group."""
    members = members_in_matrix(selection, data.reader, with_own_genes(selection, group, modules))
    labels = read_sample_labels(selection, data.cells)
    unadjusted = {name: labels[name] for name in labels_to_try(labels, selection.covariates)}
    return measure_cohesions(data.network, members, data.reader.source.is_in_size, unadjusted, seed, runner)


def _score_block(
    selection: Selection,
    reader: None,
    block: Group,
    modules: list[Module],
    scorers: list[CellScorer],
    left_out: _LeftOut,
) -> Array:
    """Return the cell scores of a block of cells from any groups, as modules x those cells."""
    genes = all_genes(modules)
    values = read_values(selection.for_group(replace(block, genes=genes)), block.cells)
    if selection.foreign is not None:
        is_left_out = left_out.by_group[left_out.group_of_cell[block.cells][values.indices], gene_of_entry(values)]
        values.data[is_left_out] = 0
    return score_cells(values, genes, modules, scorers)


def _score_all_cells(selection: Selection, modules: list[Module], scorers: list[CellScorer], runner: Runner) -> Array:
    """Return the cell scores, as modules x all cells of the AnnData.

    In a group that other cells' RNA is removed from, foreign genes count as 0, and the shares are regressed out.
    """
    n_cells = selection.adata.n_obs
    if not modules:
        return np.zeros((0, n_cells), np.float32)
    block_cells = np.array_split(np.arange(n_cells), n_cells // _CELLS_PER_READ + 1)
    blocks = [Group(str(number), len(cells), cells, skipped=False) for number, cells in enumerate(block_cells)]
    left_out = _left_out_genes(selection, all_genes(modules))
    cell_scores = np.hstack(read_each(_score_block, selection, None, blocks, runner, modules, scorers, left_out))

    for group in selection.kept_groups:
        if selection.foreign is not None and selection.foreign.covers(group.name):
            shares = pd.DataFrame(selection.foreign.covariates(group))
            cell_scores[:, group.cells] = without_covariates(cell_scores[:, group.cells], shares)
    return cell_scores


def _adjusted_in_each_label(selection: Selection, cell_scores: Array) -> Array:
    """Return the cell scores with the run's covariates taken out inside each label of `groupby`, analysed or not.

    The labels keep their means, so they still differ on a UMAP. A cell that lacks a label or a covariate gets NaN.
    """
    all_cells = {**selection.params, "groups": None, "min_cells": None, "max_cells": None}
    adjusted = np.full_like(cell_scores, np.nan)
    for group in form_groups(selection.adata, all_cells, quiet=True):
        if len(group.cells):
            adjusted[:, group.cells] = without_covariates(cell_scores[:, group.cells], covariates_of(selection, group))
    return adjusted


def _left_out_genes(selection: Selection, genes: Array) -> _LeftOut:
    """Return which of `genes`, which are positions in `var`, are left out of each cell's group as foreign."""
    group_of_cell = np.full(selection.adata.n_obs, -1, np.int32)
    by_group = np.zeros((len(selection.kept_groups) + 1, len(genes)), bool)
    for row, group in enumerate(selection.kept_groups):
        group_of_cell[group.cells] = row
        by_group[row] = ~selection.is_usable(group.name)[genes]
    return _LeftOut(group_of_cell, by_group)
