"""Gene sets in the forms that users have them."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .cells import UNGROUPED
from .genes import as_names


def as_gene_sets(sets: Any, argument: str) -> dict[tuple[str, str], list[str]]:
    """By group and name, from a table of `get.modules`, a decoupler table, or a dict of lists."""
    if isinstance(sets, Mapping):
        return {(UNGROUPED, str(name)): as_names(genes, f"{argument}[{name!r}]") for name, genes in sets.items()}
    columns = set(sets.columns) if isinstance(sets, pd.DataFrame) else set()
    if {"module", "gene"} <= columns:
        table = sets[sets["module"] != "unassigned"]
    elif {"source", "target"} <= columns:
        # Genes that fall when the others rise would cancel them
        table = sets[sets["weight"] >= 0] if "weight" in columns else sets
        table = table[["source", "target"]].set_axis(["module", "gene"], axis=1)
    else:
        raise TypeError(
            f"`{argument}` must be a table of `get.modules`, a table with the columns `source` and `target`, or a dict "
            "of gene lists."
        )
    table = (
        (table if "group" in table else table.assign(group=UNGROUPED))[["group", "module", "gene"]].dropna().astype(str)
    )
    return {name: list(genes.unique()) for name, genes in table.groupby(["group", "module"], sort=False)["gene"]}
