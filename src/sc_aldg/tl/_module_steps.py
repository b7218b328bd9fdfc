"""The steps that `modules` and `project_modules` share, once the modules' genes are known."""

from itertools import product

import numpy as np
import pandas as pd
from scipy import sparse

from .._anndata.checks.sample_labels import read_sample_labels
from .._anndata.log import Log
from .._anndata.read.counts import CountsReader
from .._anndata.read.modules import members_in_matrix, read_genes, read_groups_for_cohesion, with_own_genes
from .._anndata.read.values import covariates_of
from .._anndata.select.cells import form_groups
from .._anndata.select.selection import Selection
from .._anndata.store.modules import MeasuredModules
from .._counts.values import gene_of_entry
from .._messages import listing
from .._modules.cell_scores import CellScorer, score_cells, without_covariates
from .._modules.cohesion import Cohesion, cohesion_table, measure_cohesions
from .._modules.module import Module, all_genes
from .._network.confounding import labels_to_try
from .._run.runner import Job, Runner
from .._typing import Array

_CELLS_PER_READ = 20_000
_HOLDS = 0.05  # the false discovery rate at which a module is taken to hold

# Shares of the progress
_COHESION_SHARE = 0.9
_CELL_SCORES_SHARE = 0.1


def check_adjust_scores(selection: Selection, adjust_scores: bool) -> None:
    """Refuse `adjust_scores` for a run that has no covariates."""
    if adjust_scores and not selection.covariates:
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
    n_groups = len(selection.kept_groups)
    if reader is None or not modules:
        return [Cohesion()] * (n_groups * len(modules))
    group_runner = runner.part(1 / n_groups)
    cohesions = []
    for group, network in runner.prefetch(read_groups_for_cohesion(selection, reader)):
        members = members_in_matrix(selection, reader, with_own_genes(selection, group, modules))
        is_own_rna = reader.for_own_rna(selection, group).source.is_in_size
        labels = read_sample_labels(selection, group.cells)
        unadjusted = {name: labels[name] for name in labels_to_try(labels, selection.covariates)}
        cohesions += measure_cohesions(network, members, is_own_rna, unadjusted, seed, group_runner)
    return cohesions


def _score_all_cells(selection: Selection, modules: list[Module], scorers: list[CellScorer], runner: Runner) -> Array:
    """Return the cell scores, as modules x all cells of the AnnData.

    In a group that other cells' RNA is removed from, foreign genes count as 0, and the shares are regressed out.
    """
    n_cells = selection.adata.n_obs
    cell_scores = np.zeros((len(modules), n_cells), np.float32)
    if not modules:
        return cell_scores
    genes = all_genes(modules)

    def score_block(cells: Array) -> None:
        """Read these cells, and fill in their columns."""
        values = _without_foreign_values(selection, read_genes(selection, genes, cells), genes, cells)
        cell_scores[:, cells] = score_cells(values, genes, modules, scorers)

    blocks = np.array_split(np.arange(n_cells), n_cells // _CELLS_PER_READ + 1)
    jobs = [Job((cells,), label=None, fraction=len(cells) / n_cells) for cells in blocks]
    runner.in_order(score_block, jobs)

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


def _without_foreign_values(
    selection: Selection, values: sparse.csc_matrix, genes: Array, cells: Array
) -> sparse.csc_matrix:
    """Return `values`, of these `cells` x `genes`, with 0 for each gene that is left out of its cell's group."""
    if selection.foreign is None:
        return values
    values = values.copy()
    gene = genes[gene_of_entry(values)]  # by stored entry, like `is_in_group`
    for group in selection.kept_groups:
        is_in_group = np.isin(cells, group.cells)[values.indices]
        values.data[is_in_group & ~selection.is_usable(group.name)[gene]] = 0
    return values
