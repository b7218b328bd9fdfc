"""Take gene sets in the forms that users have them, and match their genes to `var`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._messages import listing, warn
from ..._modules.enrichment import GeneSets
from ..._modules.module import UNASSIGNED, Module
from .cells import UNGROUPED
from .genes import as_names, gene_positions


class MatchedModules(NamedTuple):
    """Modules from elsewhere that have enough genes in the data."""

    modules: list[Module]
    missing: list[list[str]]  # for each module, the names that match no gene

    @property
    def n_missing(self) -> int:
        """Return how many different names match no gene."""
        return len({name for names in self.missing for name in names})


def match_modules(
    adata: AnnData, modules: Any, gene_map: Any, gene_symbols: str | None, min_size: int
) -> MatchedModules:
    """Return the modules that have `min_size` genes in `var`, and warn of the others.

    The arguments are those of `tl.project_modules`.
    """
    gene_sets = _as_gene_sets(modules, "modules")
    local_names = _as_gene_map(gene_map)
    position_of = gene_positions(adata, gene_symbols)

    matched = MatchedModules(modules=[], missing=[])
    too_small = []
    for (group, module_name), gene_names in gene_sets.items():
        positions = []
        missing = []
        for name in gene_names:
            position = position_of.get(local_names.get(name, name))
            if position is None:
                missing.append(name)
            else:
                positions.append(position)
        genes = pd.unique(np.array(positions, int))  # several names may lead to one gene
        if len(genes) < min_size:
            too_small.append(module_name)
        else:
            matched.modules.append(Module(group, module_name, genes))
            matched.missing.append(missing)

    fix = "For another species pass `gene_map=`, and for other names `gene_symbols=`."
    if not matched.modules:
        module_examples = listing((name for gene_names in gene_sets.values() for name in gene_names), 3)
        data_examples = listing(adata.var_names, 3)
        raise ValueError(
            f"No module has {min_size} genes here. The modules' genes are called {module_examples}, and the data's "
            f"{data_examples}. {fix}"
        )
    if too_small:
        warn(
            f"{len(too_small)} modules have under {min_size} genes here, and are left out: {listing(too_small)}. {fix}"
        )
    return matched


def match_terms(adata: AnnData, terms: Any, gene_symbols: str | None) -> GeneSets:
    """Return the `terms` of `get.module_summary` as sets over all of `var`."""
    gene_sets = _as_gene_sets(terms, "terms")
    position_of = gene_positions(adata, gene_symbols)
    rows = []
    columns = []
    for column, gene_names in enumerate(gene_sets.values()):
        genes = sorted({position_of[name] for name in gene_names if name in position_of})
        rows += genes
        columns += [column] * len(genes)
    if not rows:
        raise ValueError("No gene of `terms` is in the data. Check the species, or pass `gene_symbols=`.")
    is_member = sparse.csr_matrix((np.ones(len(rows)), (rows, columns)), shape=(adata.n_vars, len(gene_sets)))
    return GeneSets([name for _, name in gene_sets], is_member)


def _as_gene_sets(sets: Any, argument: str) -> dict[tuple[str, str], list[str]]:
    """Return each set's gene names, under its group and its name.

    `sets` is a table of `get.modules`, a decoupler table or a dict of lists. `argument` names it in errors.
    """
    if isinstance(sets, Mapping):
        return {(UNGROUPED, str(name)): as_names(genes, f"{argument}[{name!r}]") for name, genes in sets.items()}
    table = _as_module_table(sets, argument)
    if "group" not in table:
        table = table.assign(group=UNGROUPED)
    table = table[["group", "module", "gene"]].dropna().astype(str)
    genes_by_set = table.groupby(["group", "module"], sort=False)["gene"]
    return {group_and_name: list(genes.unique()) for group_and_name, genes in genes_by_set}


def _as_module_table(sets: Any, argument: str) -> pd.DataFrame:
    """Return either kind of table with the columns `module` and `gene`, and only the rows that stand for members."""
    columns = set(sets.columns) if isinstance(sets, pd.DataFrame) else set()
    if {"module", "gene"} <= columns:
        return sets[sets["module"] != UNASSIGNED]
    if {"source", "target"} <= columns:
        if "weight" in columns:  # genes that fall when the others rise would cancel them
            sets = sets[sets["weight"] >= 0]
        return sets[["source", "target"]].set_axis(["module", "gene"], axis=1)
    raise TypeError(
        f"`{argument}` must be a table of `get.modules`, a table with the columns `source` and `target`, or a dict "
        "of gene lists."
    )


def _as_gene_map(gene_map: Any) -> dict[str, str]:
    """Return the argument `gene_map` as a dict, which is empty for None."""
    if gene_map is None:
        return {}
    if not isinstance(gene_map, Mapping | pd.Series):
        raise TypeError("`gene_map` must be a dict or a Series, such as `dict(zip(table['human'], table['mouse']))`.")
    return dict(gene_map.items())
