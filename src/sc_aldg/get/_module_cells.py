"""`get.module_cells`: the cells in which each module is on."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.store.module_cells import stored_called_cells, stored_donors
from .._anndata.store.modules import is_projected, module_titles, read_module_record
from .._anndata.store.record import Record
from .._modules.module import Module
from .._typing import Labels


def module_cells(adata: AnnData, group: Labels | None = None, *, key: str = "aldg") -> pd.DataFrame:
    """Return a row for each cell in which a module is on, with a module's clearest cells first.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.rare_modules` or :func:`sc_aldg.tl.module_cells`.
    group
        Only the cells of one group or several.
    key
        The key of the modules.

    Returns
    -------
    Columns ``group``, ``module``, ``cell`` and ``evidence``: the natural log of how much likelier the cell's counts
    are if the module is on. A cell may have several modules. For a rare module the error rate holds for its being
    there, and not for each cell.

    Examples
    --------
    >>> import sc_aldg
    >>> import scanpy as sc
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> sc_aldg.tl.rare_modules(adata, "bulk_labels", groups="Dendritic")
    >>> sc_aldg.get.module_cells(adata, key="rare").columns.tolist()
    ['group', 'module', 'cell', 'evidence']
    """
    record = read_module_record(adata, key)
    groups = record.group_names(group)
    called = [each for each in stored_called_cells(record) if each.group in groups]
    n_cells = np.array([len(each.cells) for each in called], int)
    cells = np.concatenate([np.zeros(0, int), *(each.cells for each in called)])
    columns = {
        "group": np.repeat(np.array([each.group for each in called], object), n_cells),
        "module": np.repeat(np.array([each.module for each in called], object), n_cells),
        "cell": adata.obs_names.to_numpy(object)[cells],
        "evidence": np.concatenate([np.zeros(0), *(each.cell_evidence for each in called)]),
    }
    return pd.DataFrame(columns)


def called_summary(record: Record, modules: list[Module]) -> pd.DataFrame:
    """Return a row for each module on its called cells. Those of a projected module are from all groups."""
    called = stored_called_cells(record)
    donors = stored_donors(record)
    rows: list[dict[str, float]] = []
    for module, title in zip(modules, module_titles(record, modules), strict=True):
        if is_projected(record):
            own = [each for each in called if each.module == title]
        else:
            own = [each for each in called if (each.group, each.module) == (module.group, module.name)]
        if not own:  # its group was left out of the calls
            rows.append({})
            continue
        cells = np.concatenate([each.cells for each in own])
        row = {"n_cells": len(cells), "evidence": max(each.evidence for each in own)}
        if donors is not None:
            codes = donors.codes[cells]
            cells_per_donor = np.bincount(codes[codes >= 0])
            row["n_donors"] = int(np.count_nonzero(cells_per_donor))
            row["donor_share"] = cells_per_donor.max() / cells_per_donor.sum() if len(cells_per_donor) else np.nan
        rows.append(row)

    table = pd.DataFrame(rows, columns=["n_cells", "n_donors", "donor_share", "evidence"], dtype=float)
    complete_counts = [name for name in ("n_cells", "n_donors") if table[name].notna().all()]
    return table.astype(dict.fromkeys(complete_counts, int))
