"""The computing step of `tl.rare_modules`: search each group's counts, and fit the modules' cell scores."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._anndata.cluster.tasks import ByGroup
from .._anndata.read.cell_blocks import cell_blocks, plain_sizes, strata_beside_size
from .._anndata.read.group_data import GroupData
from .._anndata.select.selection import Selection
from .._anndata.store.module_cells import CalledCells
from .._counts.surprise import CountModel
from .._modules.cell_scores import CellScorer, fit_standardised_means
from .._modules.module import Module, all_genes
from .._modules.rare import find_rare_modules, gene_promise, genes_to_search
from .._run.runner import Job, Runner
from .._typing import Array

# Shares of a group's progress
_MODEL_SHARE = 0.3
_SURPRISE_SHARE = 0.3
_BLOCKS_SHARE = 0.4


class Found(NamedTuple):
    """One rare module, with all that is stored of it."""

    module: Module
    gene_evidence: Array  # by its genes
    called: CalledCells
    cohesion_outside: float
    size_ratio: float  # its cells' median size over the group's


class RareSearch(NamedTuple):
    """What was found in one group."""

    found: list[Found]
    genes: Array  # the positions in `var` of those that were searched
    size: Array  # by cell


def search_groups(selection: Selection, max_share: float, runner: Runner) -> dict[str, RareSearch]:
    """Return each group's rare modules."""
    return selection.map(_search_group, runner, by_name=selection.name_orders(), max_share=max_share)


def fit_scorers(selection: Selection, searches: dict[str, RareSearch], runner: Runner) -> list[CellScorer]:
    """Return what gives each module its cell scores: the mean of its genes, standardised in its own group."""
    modules = ByGroup({name: [found.module for found in search.found] for name, search in searches.items()})
    with_modules = selection.only(name for name in modules if modules[name])
    by_group = replace(with_modules, counts_reader=None).map(_fit_scorers, runner, side_by_side=True, modules=modules)
    return [scorer for scorers in by_group.values() for scorer in scorers]


def _fit_scorers(group: GroupData, modules: list[Module]) -> list[CellScorer]:
    """Return the scorers of one group's modules."""
    genes = all_genes(modules)
    return fit_standardised_means(group.values.read(group.cells, genes), genes, modules)


def _search_group(group: GroupData, by_name: Array, max_share: float) -> RareSearch:
    """Return one group's rare modules. Ties go by the names of cells and genes, so their order does not matter."""
    size = plain_sizes(group, by_name)
    genes, surprises = _surprises(group, size)
    rare_modules = find_rare_modules(surprises[by_name].tocsc(), max_share, group.runner)
    group.runner.advance(_BLOCKS_SHARE)

    found = []
    for number, rare in enumerate(rare_modules, start=1):
        module = Module(group.name, f"R{number}", genes[rare.genes])
        cells = by_name[rare.cells]
        called = CalledCells(group.name, module.name, group.cells[cells], rare.cell_evidence, rare.evidence)
        size_ratio = float(np.median(size[cells]) / np.median(size))
        found.append(Found(module, rare.gene_evidence, called, rare.cohesion_outside, size_ratio))
    return RareSearch(found, genes, size)


def _surprises(group: GroupData, size: Array) -> tuple[Array, sparse.csr_matrix]:
    """Return the genes to search, as positions in `var`, and the group's cells x their surprises."""
    stratum = strata_beside_size(group)
    model = CountModel.fit(cell_blocks(group, size, stratum), n_strata=int(stratum.max()) + 1)
    group.runner.advance(_MODEL_SHARE)

    parts = (part for block in cell_blocks(group, size, stratum) for part in block.split(group.runner.workers))
    blocks = group.runner.in_order(model.surprises, (Job((part,), label=None, fraction=0) for part in parts))
    promise = np.sum([gene_promise(block) for block in blocks], axis=0)
    n_surprising = np.sum([block.getnnz(axis=0) for block in blocks], axis=0)
    group.runner.advance(_SURPRISE_SHARE)

    is_rna = group.reader.source.used.is_rna[group.reader.columns(group.genes)]
    genes = group.genes[is_rna & group.is_usable[group.genes]]
    columns = group.reader.columns(genes)
    searched = genes_to_search(promise[columns], n_surprising[columns], group.values.names[genes])
    return genes[searched], sparse.vstack([block[:, columns[searched]] for block in blocks], format="csr")
