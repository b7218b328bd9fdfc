"""`get.modules` and `get.module_preservation`: which genes are in each module, and in which groups it holds."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.store.modules import (
    is_listed,
    is_rare,
    read_module_record,
    searched_groups,
    stored_gene_evidence,
    stored_modules,
    stored_partition,
)
from .._anndata.store.record import Record
from .._modules.module import HUB_SHARE, gene_table
from .._modules.preservation import ratio_to_own_group
from .._typing import Labels

_PRESERVATION_COLUMNS = ["group", "module", "in_group", "n_genes", "mean_score", "ratio", "z", "obs_key"]
_COHESION_COLUMNS = ["cohesion", "cohesion_z", "pval_adj"]  # the records of older releases lack these


def modules(
    adata: AnnData, group: Labels | None = None, *, key: str = "aldg", gene_symbols: str | None = None
) -> pd.DataFrame:
    """Return each scored gene's module, with the hubs of a module first.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.modules`, :func:`sc_aldg.tl.project_modules` or
        :func:`sc_aldg.tl.rare_modules`.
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
    with the closest module of a new experiment. Under about 0.5, do not rely on its gene list.

    Projected and rare modules may share genes. They have a row for each member, and no ``connectivity``. Rare ones
    are ``"R1"``, ``"R2"``, ... by evidence, and their genes go by ``evidence`` too.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(500, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.tl.modules(adata)
    >>> sc_aldg.get.modules(adata, "A").columns.tolist()
    ['group', 'gene', 'module', 'connectivity', 'hub', 'stability']
    """
    record = read_module_record(adata, key)
    if is_listed(record):
        table = _member_table(record, group)
    else:
        table = pd.concat([module_table(record, name) for name in searched_groups(record, group)])
    table.insert(1, "gene", record.gene_labels(gene_symbols)[table.index])
    return table.reset_index(drop=True)


def module_preservation(adata: AnnData, group: Labels | None = None, *, key: str = "aldg") -> pd.DataFrame:
    """Return how tightly each module's genes are co-expressed in every group.

    Parameters
    ----------
    adata, group, key
        As in :func:`module_summary`.

    Returns
    -------
    One row for each ``group``, ``module`` and ``in_group``. The last three columns say whether the module, which is
    from ``group``, holds in ``in_group``:

    ``cohesion``
        The mean adjusted correlation among the module's genes there. It does not grow with the number of cells.
    ``cohesion_z``, ``pval_adj``
        How far that is above random sets of genes with as much signal, and the false discovery rate. In its own
        group a module was chosen for holding, so those rows say nothing, and are adjusted apart from the others.

    ``obs_key`` names the column of ``obs`` with the module's cell scores, and ``n_genes`` counts its genes that were
    scored in that group. ``mean_score`` is the mean strength, or score, among those. It counts supported edges alone,
    so it needs many cells. ``ratio`` divides it by that in the module's own group, and ``z`` sets it against random
    gene sets. ``mean_score``, ``ratio`` and ``z`` are NaN for projected modules.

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
    record = read_module_record(adata, key)
    table = record.uns["modules"]["preservation"]
    table = table.astype({"group": str, "module": str, "obs_key": str, "in_group": str})
    table = table[table["group"].isin(searched_groups(record, group))]

    # The rows are stored group by group, and shown module by module
    module_of_row, _ = pd.factorize(table["obs_key"])
    table = table.iloc[np.argsort(module_of_row, kind="stable")].reset_index(drop=True)
    table["ratio"] = ratio_to_own_group(table)
    cohesion_columns = [name for name in _COHESION_COLUMNS if name in table]
    return table[_PRESERVATION_COLUMNS + cohesion_columns]


def _member_table(record: Record, groups: Labels | None) -> pd.DataFrame:
    """Return the rows of `modules` for projected or rare modules, in the form of `module_table`."""
    rows = []
    listed = stored_modules(record, groups)
    for module in listed:
        n_hubs = HUB_SHARE * len(module.genes) if module.has_hubs else 0
        for place, gene in enumerate(module.genes):
            rows.append((gene, module.group, module.name, np.nan, place < n_hubs))
    dtypes = {"position": int, "group": object, "module": object, "connectivity": float, "hub": bool}
    table = pd.DataFrame(rows, columns=list(dtypes)).astype(dtypes).set_index("position")
    if is_rare(record):
        evidence = stored_gene_evidence(record)
        table["evidence"] = np.concatenate([np.zeros(0), *(evidence[module.group, module.name] for module in listed)])
    return table


def module_table(record: Record, group: str) -> pd.DataFrame:
    """Return one group's rows of `modules`, indexed by position in `var` and without the genes' names."""
    return gene_table(group, stored_partition(record, group), record.scored_genes(group))
