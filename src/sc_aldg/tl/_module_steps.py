"""The steps that `modules` and `project_modules` share, once the modules' genes are known."""

import numpy as np
import pandas as pd
from scipy import sparse

from .._anndata.read.counts import CountsReader
from .._anndata.read.modules import members_in_matrix, read_genes, read_groups_for_cohesion, with_own_genes
from .._anndata.select.selection import Selection
from .._anndata.store.modules import MeasuredModules
from .._counts.values import gene_of_entry
from .._modules.cell_scores import CellScorer, adjust_scores, score_cells
from .._modules.cohesion import Cohesion, cohesion_table, measure_cohesions
from .._modules.module import Module, all_genes
from .._run.runner import Job, Runner
from .._typing import Array

_CELLS_PER_READ = 20_000

# Shares of the progress
_COHESION_SHARE = 0.9
_CELL_SCORES_SHARE = 0.1


def measure_modules(
    selection: Selection,
    reader: CountsReader | None,
    modules: list[Module],
    scorers: list[CellScorer],
    seed: int,
    runner: Runner,
) -> MeasuredModules:
    """Return the modules' cohesion in each kept group, and their cell scores in all cells.

    The selection holds all the modules' genes. `reader` is None if the values cannot be trusted and no counts can stand
    in for them; the cohesion is then NaN.
    """
    cohesion = _cohesion_in_groups(selection, reader, modules, seed, runner.part(_COHESION_SHARE))
    cell_scores = _score_all_cells(selection, modules, scorers, runner.part(_CELL_SCORES_SHARE))
    return MeasuredModules(modules, cell_scores, cohesion)


def _cohesion_in_groups(
    selection: Selection, reader: CountsReader | None, modules: list[Module], seed: int, runner: Runner
) -> pd.DataFrame:
    """Return a row of cohesion for each kept group and, inside it, each module."""
    n_groups = len(selection.kept_groups)
    if reader is None or not modules:
        return cohesion_table([Cohesion()] * (n_groups * len(modules)))
    group_runner = runner.part(1 / n_groups)
    cohesions = []
    networks = runner.prefetch(read_groups_for_cohesion(selection, reader))
    for group, network in zip(selection.kept_groups, networks, strict=True):
        members = members_in_matrix(selection, reader, with_own_genes(selection, group, modules))
        is_own_rna = reader.for_own_rna(selection, group).source.is_in_size
        cohesions += measure_cohesions(network, members, is_own_rna, seed, group_runner)
    return cohesion_table(cohesions)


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
            shares = selection.foreign.covariates(group)
            cell_scores[:, group.cells] = adjust_scores(cell_scores[:, group.cells], list(shares.values()))
    return cell_scores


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
