"""What is measured of modules once their genes are known: where they hold, whose they look like, and their scores."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._analysis.modules import Eigengene
from .._analysis.significance import benjamini_hochberg
from .._counts.source import Source
from .._engine.runner import Runner
from .._engine.strata import members
from .._input import Selection, read_labels, read_values
from .._input.network import network_groups
from .._network.preservation import Cohesion, cohesions
from .._store import Draft
from .._store.modules import Module

FOREIGN_RATIO = 10
_CELLS_A_READ = 20_000
_HUBS, _FEWEST_CELLS, _MOST_CELLS = 10, 5, 2000


def cohesion_table(
    selection: Selection, source: Source | None, depth: str | None, modules: list[Module], runner: Runner, seed: int
) -> pd.DataFrame:
    """A row for each kept group and, inside it, each module. The selection holds all the modules' genes."""
    found = [Cohesion()] * (len(selection.kept) * len(modules))
    if source is not None and modules:
        sets = [
            (source.matrix.columns[np.searchsorted(selection.genes, each.genes)], each.is_trendless) for each in modules
        ]
        part, found = runner.part(1 / len(selection.kept)), []
        for network in runner.ahead(network_groups(source, selection, depth, all_genes=True)):
            found += cohesions(network, sets, source.matrix.is_rna, part, seed)
    table = pd.DataFrame(found, columns=list(Cohesion._fields), dtype=float).assign(pval_adj=np.nan)
    known = table["pval"].notna()
    table.loc[known, "pval_adj"] = benjamini_hochberg(table.loc[known, "pval"].to_numpy())
    return table


def with_foreign(selection: Selection, source: Source | None, modules: list[Module]) -> list[Module]:
    """Ambient RNA and doublets make a tight module of genes that are many times higher in another group."""
    if source is None or selection.params["groupby"] is None or not modules:
        return modules
    codes, labels = read_labels(selection.adata, selection.params["groupby"])
    by_label = dict(zip(labels, members(codes + 1)[1:], strict=True)) | {
        each.name: each.cells for each in selection.kept
    }
    names = [
        name for name, cells in by_label.items() if len(cells) >= _FEWEST_CELLS or name in selection.genes_by_group
    ]
    rates = np.array([source.rates(by_label[name][:: len(by_label[name]) // _MOST_CELLS + 1]) for name in names])
    marked = []
    for module in modules:
        own = rates[:, np.searchsorted(selection.genes, module.genes[:_HUBS])]
        ratios = np.median(own / np.maximum(own[names.index(module.group)], 1e-12), axis=1)
        marked.append(module._replace(foreign_to=names[ratios.argmax()] if ratios.max() > FOREIGN_RATIO else ""))
    return marked


def put_cell_scores(
    draft: Draft, selection: Selection, modules: list[Module], eigengenes: list[Eigengene], by_group: bool
) -> list[str]:
    """Score each module in all cells, and return the names of the new columns of `obs`. Weights go by rising gene."""
    n_cells = selection.adata.n_obs
    scores = np.zeros((len(modules), n_cells), np.float32)
    genes = np.unique([gene for module in modules for gene in module.genes]).astype(int)
    for begin in range(0, n_cells if modules else 0, _CELLS_A_READ):
        cells = np.arange(begin, min(begin + _CELLS_A_READ, n_cells))
        values = read_values(selection.of(replace(selection.kept[0], genes=genes)), cells)
        for row, (module, fit) in enumerate(zip(modules, eigengenes, strict=True)):
            scores[row, cells] = values[:, np.searchsorted(genes, np.sort(module.genes))] @ fit.weights - fit.offset
    labels = [f"{module.group}_{module.name}" if by_group else module.name for module in modules]
    return list(draft.put_many("obs", f"{draft.key}_", dict(zip(labels, scores, strict=True))).values())
