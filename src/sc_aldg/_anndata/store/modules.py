"""Modules as lists of genes, whether they were found here or projected from elsewhere."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._messages import not_found
from ..._modules.module import Module, modules_of
from ..select.genes import as_names
from .keys import COEXPRESSION, PROJECTED
from .reader import Record, read


def read_modules(adata: AnnData, key: str, check_cells: bool = True) -> Record:
    record = read(adata, key, COEXPRESSION, PROJECTED, check_cells=check_cells)
    record.part("modules", "modules")
    return record


def is_projected(record: Record) -> bool:
    return bool(record.uns["kind"] == PROJECTED)


def searched_groups(record: Record, groups: Any) -> list[str]:
    """The groups whose modules are asked for; of projected modules, those that they came from."""
    part = record.part("modules", "modules")
    searched = list(dict.fromkeys(map(str, part["summary"]["group"] if is_projected(record) else part["groups"])))
    if groups is None:
        return searched
    for name in (names := as_names(groups, "group") if is_projected(record) else record.group_names(groups)):
        if name not in searched and is_projected(record):
            raise KeyError(not_found("origin of projected modules", name, searched))
        if name not in searched:
            raise KeyError(f"Group {name!r} was not searched for modules. Run `sc_aldg.tl.modules` without `groups`.")
    return names


def stored_modules(record: Record, groups: Any = None) -> list[Module]:
    part, names = record.uns["modules"], searched_groups(record, groups)
    if is_projected(record):
        ranks = sparse.csc_matrix(record.entry("varm", part["members_key"]))
        members = [own.indices[np.argsort(own.data)] for own in (ranks[:, [at]] for at in range(ranks.shape[1]))]
        found = [
            Module(row.group, row.module, own) for row, own in zip(part["summary"].itertuples(), members, strict=True)
        ]
    else:
        found = []
        for name in names:
            number, connectivity = (record.by_gene(part[f"{each}_key"], name) for each in ("module", "connectivity"))
            stability = record.by_gene(part["stability_key"], name) if "stability_key" in part else None
            found += modules_of(name, np.arange(len(number)), number, connectivity, stability)
    notes = {(row.group, row.module): row for row in part["summary"].itertuples()} if "summary" in part else {}
    for at, module in enumerate(found):
        if (row := notes.get((module.group, module.name))) is not None:
            foreign_to = record.former_names.get(row.foreign_to, row.foreign_to)
            found[at] = module._replace(is_trendless=bool(row.is_trendless), foreign_to=foreign_to)
    return [module for module in found if module.group in names]


def summary_table(modules: list[Module]) -> pd.DataFrame:
    """What is stored of each module besides its genes."""
    rows = [(each.group, each.name, each.is_trendless, each.foreign_to) for each in modules]
    kinds = {"group": object, "module": object, "is_trendless": bool, "foreign_to": object}
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)


def titles(record: Record, modules: list[Module]) -> list[str]:
    """A name for each module that tells it from all the others of the record."""
    several = len(searched_groups(record, None)) > 1
    return [f"{each.group} {each.name}" if several else each.name for each in modules]
