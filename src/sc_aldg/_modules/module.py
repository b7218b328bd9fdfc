"""The two forms that modules take: a number for each gene, and a list of genes for each module."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._typing import Array

UNASSIGNED = "unassigned"
HUB_SHARE = 0.1  # of a module's genes: the best connected, which are its hubs


class Partition(NamedTuple):
    """One group's genes, parted into modules. All arrays are by gene, and only a network gives the last two."""

    number: Array  # of the gene's module, from 1 by falling size; 0 for none
    connectivity: Array  # the gene's summed strength to the rest of its module
    stability: Array | None = None  # of the gene's module
    is_trendless: Array | None = None  # whether the gene's module is trendless; see `Module`


class Module(NamedTuple):
    """One module, with its genes and what is known of it."""

    group: str  # where it was found
    name: str
    genes: Array  # positions in `var`, hubs first if it has any
    is_trendless: bool = False  # its genes vary together, but do not rise together
    stability: float = np.nan  # the overlap (Jaccard) to expect with a new experiment's module
    foreign_to: str = ""  # the group whose RNA it looks like, if any
    has_hubs: bool = True  # False for a set from elsewhere, where the order of the genes must not matter


class Members(NamedTuple):
    """A module's genes as columns of one matrix, for measuring their cohesion."""

    columns: Array  # hubs first, if it has any
    is_trendless: bool
    has_hubs: bool = True

    @property
    def degree(self) -> int:
        """Return which of `leading_features` ties these genes: 0 for the first feature, and 1 for the second."""
        return 1 if self.is_trendless else 0


def module_name(number: int) -> str:
    """Return the name that users see for a module's number."""
    return f"M{number}" if number else UNASSIGNED


def list_modules(group: str, genes: Array, partition: Partition) -> list[Module]:
    """Return a partition's modules, the largest first. `genes` gives its genes' positions in `var`."""
    by_connectivity = np.argsort(-partition.connectivity, kind="stable")
    modules = []
    for number in np.unique(partition.number[partition.number > 0]):
        members = by_connectivity[partition.number[by_connectivity] == number]
        module = Module(group, module_name(number), genes[members])
        # All members carry their module's values, so any of them will do
        if partition.stability is not None:
            module = module._replace(stability=partition.stability[members[0]])
        if partition.is_trendless is not None:
            module = module._replace(is_trendless=bool(partition.is_trendless[members[0]]))
        modules.append(module)
    return modules


def all_genes(modules: list[Module]) -> Array:
    """Return the increasing positions in `var` of the genes that are in any of these modules."""
    return np.unique([gene for module in modules for gene in module.genes]).astype(int)


def gene_table(group: str, partition: Partition, genes: Array) -> pd.DataFrame:
    """Return a row for each of `genes`: module by module with the hubs first, and the unassigned genes last.

    `genes` are positions in the partition's arrays, and become the table's index.
    """
    number = partition.number[genes]
    connectivity = partition.connectivity[genes]
    names = [module_name(module) for module in number]
    table = pd.DataFrame({"group": group, "module": names, "connectivity": connectivity}, index=genes)
    table = table.iloc[np.lexsort((-connectivity, number, number == 0))]  # the last key sorts first

    by_module = table.groupby("module")["module"]
    is_best_connected = by_module.cumcount() < HUB_SHARE * by_module.transform("size")
    table = table.assign(hub=is_best_connected & (table["module"] != UNASSIGNED))
    if partition.stability is not None:
        table["stability"] = partition.stability[table.index]
    return table
