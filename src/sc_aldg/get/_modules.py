from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._store import Record, module_name, read
from .._typing import Labels

_HUB_SHARE = 0.1


def modules(
    adata: AnnData, group: Labels | None = None, *, key: str = "aldg", gene_symbols: str | None = None
) -> pd.DataFrame:
    """Each scored gene's module, hubs first.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.modules`.
    group
        One group or several; by default all that were searched.
    key
        The key of the results.
    gene_symbols
        A column of ``var`` that names the genes; by default the one that the run used.

    Returns
    -------
    Columns ``group``, ``gene``, ``module`` (``"M1"``, ``"M2"``, ... by size, or ``"unassigned"``),
    ``connectivity`` (the summed strength, or score, to the rest of the module) and ``hub`` (whether the gene is in its
    module's best-connected tenth). Modules of a network also have ``stability``: the mean overlap (Jaccard) with
    the closest module when the cells are resampled. Under about 0.5, do not rely on who is in it.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(500, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.tl.modules(adata)
    >>> sc_aldg.get.modules(adata, "A").columns.tolist()
    ['group', 'gene', 'module', 'connectivity', 'hub', 'stability']
    """
    record = read(adata, key)
    table = pd.concat([module_table(record, name) for name in _searched(record, group)])
    table.insert(1, "gene", record.labels(gene_symbols)[table.index])
    return table.reset_index(drop=True)


def module_table(record: Record, group: str) -> pd.DataFrame:
    """Indexed by position in `var`."""
    part, genes = record.uns["modules"], record.scored(group)
    number, connectivity = (record.by_gene(part[name], group)[genes] for name in ("module_key", "connectivity_key"))
    table = pd.DataFrame(
        {"group": group, "module": [module_name(n) for n in number], "connectivity": connectivity}, genes
    )
    table = table.iloc[np.lexsort((-connectivity, number, number == 0))]
    by_module = table.groupby("module")["module"]
    hub = by_module.cumcount() < _HUB_SHARE * by_module.transform("size")
    table = table.assign(hub=hub & (table["module"] != module_name(0)))
    if "stability_key" in part:
        table["stability"] = record.by_gene(part["stability_key"], group)[table.index]
    return table


def has_modules(record: Record, group: str) -> bool:
    return "modules" in record.uns and group in list(record.uns["modules"]["groups"])


def module_preservation(adata: AnnData, group: Labels | None = None, *, key: str = "aldg") -> pd.DataFrame:
    """How tightly each module's genes are co-expressed in every group.

    Parameters
    ----------
    adata, group, key
        As in :func:`modules`.

    Returns
    -------
    One row for each ``group``, ``module`` and ``in_group``. ``mean_score`` is among the module's ``n_genes`` genes that
    were scored there; for modules of a network it is the mean strength, with 0 for no edge. ``ratio`` divides it by
    that in the module's own group, and ``z`` sets it against random gene sets of that size. ``obs_key`` names the
    module's per-cell score. More cells give more edges and higher scores, so read ``ratio`` only after a run with
    ``max_cells``.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(500, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.tl.modules(adata)
    >>> table = sc_aldg.get.module_preservation(adata, "A")
    >>> table.query("module == 'M1'")["in_group"].tolist()
    ['A', 'B']
    """
    record = read(adata, key)
    names = _searched(record, group)
    table = record.uns["modules"]["preservation"].astype(dict.fromkeys(("group", "module", "obs_key", "in_group"), str))
    table = table[table["group"].isin(names)]
    own = table[table["group"] == table["in_group"]][["obs_key", "mean_score"]]
    table = own.merge(table, on="obs_key", suffixes=("_own", ""))
    table["ratio"] = table["mean_score"] / table["mean_score_own"]
    return table[["group", "module", "in_group", "n_genes", "mean_score", "ratio", "z", "obs_key"]]


def _searched(record: Record, group: Any) -> list[str]:
    searched = [str(name) for name in record.part("modules", "modules")["groups"]]
    names = searched if group is None else record.group_names(group)
    for name in names:
        if name not in searched:
            raise KeyError(f"Group {name!r} was not searched for modules. Run `sc_aldg.tl.modules` without `groups`.")
    return names
