"""What is measured of modules once their genes are known: where they hold, whose they look like, and their scores."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._anndata.read.counts import CountsReader, read_networks
from .._anndata.read.values import read_values
from .._anndata.select.cells import Group, read_labels
from .._anndata.select.selection import Selection
from .._anndata.store.writer import Draft
from .._fdr import benjamini_hochberg
from .._modules.cell_scores import Eigengene
from .._modules.cohesion import Cohesion, cohesions
from .._modules.module import Module
from .._run.runner import Job, Runner
from .._strata import members
from .._typing import Array

FOREIGN_RATIO = 10
_CELLS_A_READ, _COHESION_CELLS = 20_000, 10_000
_HUBS, _FEWEST_CELLS, _RATE_CELLS = 10, 5, 2000


def cohesion_table(
    selection: Selection, reader: CountsReader | None, modules: list[Module], runner: Runner, seed: int
) -> pd.DataFrame:
    """A row for each kept group and, inside it, each module. The selection holds all the modules' genes."""
    found = [Cohesion()] * (len(selection.kept) * len(modules))
    if reader is not None and modules:
        sets = [(reader.columns(selection, each.genes), each.is_trendless) for each in modules]
        part, found = runner.part(1 / len(selection.kept)), []
        groups = tuple(replace(each, cells=_at_most(each.cells, _COHESION_CELLS)) for each in selection.kept)
        networks = read_networks(reader, replace(selection, groups=groups), all_genes=True)
        for network in runner.ahead(networks):
            found += cohesions(network, sets, reader.source.used.is_rna, part, seed)
    table = pd.DataFrame(found, columns=list(Cohesion._fields), dtype=float).assign(pval_adj=np.nan)
    known = table["pval"].notna()
    table.loc[known, "pval_adj"] = benjamini_hochberg(table.loc[known, "pval"].to_numpy())
    return table


def _at_most(cells: Array, count: int) -> Array:
    return cells[:: -(-len(cells) // count)]


def with_foreign(selection: Selection, reader: CountsReader | None, modules: list[Module]) -> list[Module]:
    """Ambient RNA and doublets make a tight module of genes that are many times higher in another group."""
    if reader is None or selection.params["groupby"] is None or not modules:
        return modules
    codes, labels = read_labels(selection.adata, selection.params["groupby"])
    by_label = dict(zip(labels, members(codes + 1)[1:], strict=True)) | {
        each.name: each.cells for each in selection.kept
    }
    names = [
        name for name, cells in by_label.items() if len(cells) >= _FEWEST_CELLS or name in selection.genes_by_group
    ]
    samples = [Group(name, len(by_label[name]), _at_most(by_label[name], _RATE_CELLS), False) for name in names]
    readers = reader.for_groups(samples)
    rates = np.array([own.rates(each.cells) for each, own in zip(samples, readers, strict=True)])
    marked = []
    for module in modules:
        own = rates[:, np.searchsorted(selection.genes, module.genes[:_HUBS])]
        ratios = np.median(own / np.maximum(own[names.index(module.group)], 1e-12), axis=1)
        marked.append(module._replace(foreign_to=names[ratios.argmax()] if ratios.max() > FOREIGN_RATIO else ""))
    return marked


def cell_scores(selection: Selection, modules: list[Module], eigengenes: list[Eigengene], runner: Runner) -> Array:
    """Modules x all cells. An eigengene's weights go by rising gene."""
    n_cells = selection.adata.n_obs
    scores = np.zeros((len(modules), n_cells), np.float32)
    genes = np.unique([gene for module in modules for gene in module.genes]).astype(int)

    def fill(cells: Array) -> None:
        values = read_values(selection.of(replace(selection.kept[0], genes=genes)), cells)
        for row, (module, fit) in enumerate(zip(modules, eigengenes, strict=True)):
            scores[row, cells] = values[:, np.searchsorted(genes, np.sort(module.genes))] @ fit.weights - fit.offset

    blocks = np.array_split(np.arange(n_cells), n_cells // _CELLS_A_READ + 1) if modules else []
    runner.in_order(fill, (Job((cells,), None, len(cells) / n_cells) for cells in blocks))
    return scores


def put_cell_scores(draft: Draft, modules: list[Module], scores: Array, by_group: bool) -> list[str]:
    """Returns the names of the new columns of `obs`."""
    labels = [f"{module.group}_{module.name}" if by_group else module.name for module in modules]
    return list(draft.put_many("obs", f"{draft.key}_", dict(zip(labels, scores, strict=True))).values())
