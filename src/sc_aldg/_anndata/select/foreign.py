"""What a run knows of other cells' RNA in its groups. `_counts/foreign.py` has the method, and its terms."""

from dataclasses import dataclass

import numpy as np

from ..._counts.foreign import NO_SOURCE, sources_to_adjust_for
from ..._typing import Array


@dataclass(frozen=True)
class ForeignGenes:
    """The foreign genes of some groups. A source is given by its position in `sources`."""

    groupby: str | list[str]  # the column of `obs` whose labels are the sources
    sources: list[str]
    source_of_cell: Array  # by cell of `obs`: the source that it belongs to, by which a renamed source is followed
    source_of_gene: dict[str, Array]  # by group, and then by gene of `var`; `NO_SOURCE` for the group's own

    @classmethod
    def of(
        cls, groupby: str | list[str], source_cells: dict[str, Array], n_obs: int, source_of_gene: dict[str, Array]
    ) -> "ForeignGenes":
        """Return the groups' foreign genes, given the positions in `obs` of each source's cells."""
        source_of_cell = np.full(n_obs, NO_SOURCE)
        for position, cells in enumerate(source_cells.values()):
            source_of_cell[cells] = position
        return cls(groupby, list(source_cells), source_of_cell, source_of_gene)

    def source_names(self, group: str) -> Array:
        """Return, for every gene of `var`, the name of its source in this group, or None for the group's own."""
        names = np.array([*self.sources, None], object)  # `NO_SOURCE`, which is -1, picks the None
        return np.asarray(names[self.source_of_gene[group]])


@dataclass(frozen=True)
class ForeignRna:
    """All that it takes to remove other cells' RNA from the groups that `genes` has. Other groups stay as they are."""

    genes: ForeignGenes
    is_left_out: dict[str, Array]  # by group, and then by gene of `var`: foreign, and not named by the user
    counts_per_cell: dict[str, Array]  # by group, and then by source: a cell's mean count in its foreign genes
    cell_shares: Array  # cells of `obs` x sources
    profiles: Array  # sources x genes of `var`

    def covers(self, group: str) -> bool:
        """Return whether other cells' RNA is removed from this group."""
        return group in self.is_left_out

    def foreign_genes(self, group: str) -> Array:
        """Return the increasing positions in `var` of a group's foreign genes, those that the user named included."""
        return np.flatnonzero(self.genes.source_of_gene[group] != NO_SOURCE)

    def covariates(self, group: str, cells: Array) -> dict[str, Array]:
        """Return what a group is adjusted for, by name: the root of its cells' share from each of the main sources."""
        covariates = {}
        for source in sources_to_adjust_for(self.counts_per_cell[group], len(cells)):
            shares = self.cell_shares[cells, source].astype(float)
            covariates[f"/share {source}"] = np.sqrt(shares)  # the slash keeps the name apart from the user's columns
        return covariates
