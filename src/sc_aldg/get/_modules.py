import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.store.modules import read_modules, searched_groups
from .._anndata.store.reader import Record, read
from .._modules.module import module_name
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
    module's best-connected tenth). Modules of a network also have ``stability``: the overlap (Jaccard) to expect
    with the closest module of a new experiment. Under about 0.5, do not rely on who is in it.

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
    table = pd.concat([module_table(record, name) for name in searched_groups(record, group)])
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
        As in :func:`module_summary`.

    Returns
    -------
    One row for each ``group``, ``module`` and ``in_group``. Read the last three columns:

    ``cohesion``
        The mean adjusted correlation among the module's genes there. It does not grow with the number of cells.
    ``cohesion_z``, ``pval_adj``
        How far that is above random sets of genes with as much signal, and the false discovery rate over the table.

    ``obs_key`` names the module's per-cell score. ``mean_score`` counts supported edges alone, so it needs many cells:
    it is the mean strength, or score, among the module's ``n_genes`` genes that were scored there. ``ratio`` divides it
    by that in the module's own group, and ``z`` sets it against random gene sets. Projected modules have none of these.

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
    record = read_modules(adata, key)
    table = record.uns["modules"]["preservation"].astype(dict.fromkeys(("group", "module", "obs_key", "in_group"), str))
    table = table[table["group"].isin(searched_groups(record, group))]
    table = table.iloc[np.argsort(pd.factorize(table["obs_key"])[0], kind="stable")].reset_index(drop=True)
    own = table[table["group"] == table["in_group"]].set_index("obs_key")["mean_score"]
    table["ratio"] = table["mean_score"] / table["obs_key"].map(own).astype(float)
    columns = ["group", "module", "in_group", "n_genes", "mean_score", "ratio", "z", "obs_key"]
    return table[columns + [name for name in ("cohesion", "cohesion_z", "pval_adj") if name in table]]
