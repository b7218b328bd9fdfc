"""Read the pooled counts in which foreign genes show, and those genes' counts in each cell."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ..._counts.foreign import NO_SOURCE, Leaked, shares_in_cells
from ..._counts.measured import Measured
from ..._run.runner import INLINE, Runner
from ..._typing import Array
from ..cluster.tasks import read_each
from ..select.cells import Group, cells_by_code, read_labels
from ..select.foreign import ForeignGenes
from ..select.selection import Selection
from .counts import CountsReader


class PooledLabels(NamedTuple):
    """The counts under some labels of `groupby`, whether those are analysed or not."""

    names: list[str]
    counts: Array  # labels x columns of the matrix, summed over the cells that were read; 0 for other assays
    n_read: Array  # by label: how many cells that was

    def of(self, names: list[str]) -> Array:
        """Return the rows of `counts` for these labels."""
        return self.counts[[self.names.index(name) for name in names]]

    def mean_counts(self, name: str) -> Array:
        """Return a label's mean count in a cell, by column of the matrix."""
        row = self.names.index(name)
        return np.asarray(self.counts[row] / self.n_read[row])


def cells_by_label(selection: Selection) -> dict[str, Array]:
    """Return the positions in `obs` of all cells under each label of `groupby`."""
    labels = read_labels(selection.adata, selection.params["groupby"])
    return dict(zip(labels.names, cells_by_code(labels.codes, len(labels.names)), strict=True))


def as_foreign_genes(selection: Selection, sources: list[str], source_of_gene: dict[str, Array]) -> ForeignGenes:
    """Return the groups' foreign genes, together with the cells that make up each source."""
    cells = cells_by_label(selection)
    source_of_cell = np.full(selection.adata.n_obs, NO_SOURCE)
    for position, source in enumerate(sources):
        source_of_cell[cells[source]] = position
    return ForeignGenes(selection.params["groupby"], sources, source_of_cell, source_of_gene)


def read_pooled_labels(
    selection: Selection,
    reader: CountsReader,
    cells: Mapping[str, Array],
    step_for: Callable[[int], int],
    runner: Runner = INLINE,
) -> PooledLabels:
    """Return the counts of each label's `cells`. Of n cells, every `step_for(n)`-th is read."""
    groups = []
    for name, label_cells in cells.items():
        spread_cells = label_cells[:: step_for(len(label_cells))]
        groups.append(Group(name, len(label_cells), spread_cells, skipped=False))
    counts = read_each(_pool, selection, reader, groups, runner)
    return PooledLabels(list(cells), np.array(counts), np.array([len(group.cells) for group in groups]))


def _pool(selection: Selection, reader: CountsReader, group: Group) -> Array:
    """Return the sum over a group's cells of every column of the matrix."""
    return reader.pooled_counts(group.cells)


def read_cell_shares(
    reader: CountsReader, group: Group, source_of_column: Array, n_sources: int, mean_counts: Array
) -> Array:
    """Return the group's cells x sources: their shares. `source_of_column` and `mean_counts` are over the matrix."""
    is_foreign = source_of_column != NO_SOURCE
    if not is_foreign.any():
        return np.zeros((len(group.cells), n_sources))
    columns = np.flatnonzero(is_foreign)
    # The plain size is exact enough to divide by, and its scale is then set to the mean count in the other genes
    measured = reader.without_columns(columns).measure(group.cells, columns, cancel_sway=False)
    size = np.ones(len(group.cells)) if measured.size is None else measured.size
    own_counts = size / size.mean() * mean_counts[~is_foreign].sum()
    return shares_in_cells(measured.values, source_of_column[columns], n_sources, own_counts)


def read_leaked(reader: CountsReader, selection: Selection, group: Group, measured: Measured) -> Leaked | None:
    """Return other cells' RNA in a group with these `measured` genes and sizes, or None if none is to be removed."""
    foreign = selection.foreign
    if foreign is None or not foreign.covers(group.name) or not measured.are_counts:
        return None
    foreign_genes = foreign.foreign_genes(group.name)
    if not len(foreign_genes):
        return None
    sources = np.unique(foreign.genes.source_of_gene[group.name][foreign_genes])
    profiles = foreign.profiles[sources].astype(float)

    return Leaked(
        foreign_counts=reader.counts_in(group.cells, reader.columns_of_var(selection, foreign_genes)),
        foreign_profiles=profiles[:, foreign_genes],
        chosen_profiles=profiles[:, selection.for_group(group).genes],
        size_per_count=_size_per_count(reader, selection, measured, profiles, foreign_genes),
    )


def _size_per_count(
    reader: CountsReader, selection: Selection, measured: Measured, profiles: Array, foreign_genes: Array
) -> Array:
    """Return what one count of each source adds to a size: sum(weight x profile) over the genes that are not foreign.

    `profiles` is sources x genes of `var`. If the size is no sum of genes, this cannot be told, and is taken as 0.
    """
    if measured.weights is None:
        return np.zeros(len(profiles))
    own_genes = np.setdiff1d(np.flatnonzero(profiles.any(axis=0)), foreign_genes)
    own_profiles = profiles[:, own_genes]
    weights = measured.weights[reader.columns_of_var(selection, own_genes)]
    # The matrix may have more genes than `var`. They are taken to weigh as much as these do on average.
    mean_weight = own_profiles @ weights / np.maximum(own_profiles.sum(axis=1), 1e-300)
    return np.asarray(mean_weight * (1 - profiles[:, foreign_genes].sum(axis=1)))
