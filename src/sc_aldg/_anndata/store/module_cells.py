"""The stored form of the cells in which modules are on, and how it is read back.

It is a sparse cells x modules matrix in `obsm`, where it follows the cells through any subsetting. A projected module
has a column for each group.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._typing import Array
from ..select.cells import CellLabels
from .following import current_labels
from .modules import sparse_columns
from .record import Record
from .writer import Draft

_LEAST_STORED = 1e-3  # a cell's evidence is stored as at least this, since 0 stands for a cell that is not called
_NO_MODULE = "none"


class CalledCells(NamedTuple):
    """The cells of one group in which one module is on."""

    group: str
    module: str  # as `modules_in_each_group` names it
    cells: Array  # positions in `obs`
    cell_evidence: Array  # by `cells`
    evidence: float  # that any of the group's cells has it


def put_called_cells(draft: Draft, called: list[CalledCells], params: Mapping[str, Any]) -> None:
    """Add the calls to the draft."""
    cell_evidence = [np.maximum(each.cell_evidence, _LEAST_STORED) for each in called]
    matrix = sparse_columns([each.cells for each in called], cell_evidence, draft.adata.n_obs, np.float32)
    dtypes = {"group": object, "module": object, "evidence": float}
    table = pd.DataFrame([(each.group, each.module, each.evidence) for each in called], columns=list(dtypes))
    draft.record["module_cells"] = {
        "params": dict(params),
        "modules": table.astype(dtypes),
        "cells_key": draft.put("obsm", "module_cells", matrix),
    }


def put_clearest_modules(draft: Draft, called: list[CalledCells], n_genes: list[int], by_group: bool) -> None:
    """Add the column of `obs` that gives each cell the module in which it has the most evidence per gene.

    By the sum, a long programme that two types share would win over the short one that tells them apart.
    """
    codes = np.full(draft.adata.n_obs, len(called))
    best_evidence = np.full(draft.adata.n_obs, -np.inf)
    for code, each in enumerate(called):
        per_gene = each.cell_evidence / n_genes[code]
        is_better = per_gene > best_evidence[each.cells]
        codes[each.cells[is_better]] = code
        best_evidence[each.cells[is_better]] = per_gene[is_better]
    # `sc.tl.rank_genes_groups` refuses a label of one cell, so a module that others have left only one gets none
    codes[np.bincount(codes)[codes] == 1] = len(called)

    names = [f"{each.group} {each.module}" if by_group else each.module for each in called]
    labels = pd.Categorical.from_codes(codes, pd.Index([*names, _NO_MODULE], dtype=object))
    draft.record["module_cells"]["obs_key"] = draft.put("obs", "module", labels.remove_unused_categories())


def has_called_cells(record: Record) -> bool:
    """Return whether the cells of the record's modules have been called."""
    return "module_cells" in record.uns


def stored_called_cells(record: Record) -> list[CalledCells]:
    """Return the calls that the object's cells still have, each with the most evidence first, or raise if none ran."""
    stored = record.step_results("module_cells", "module_cells")
    matrix = sparse.csc_matrix(record.entry("obsm", stored["cells_key"]))
    names = record.adata.obs_names.to_numpy(object)
    called = []
    for column, row in enumerate(stored["modules"].itertuples()):
        entries = slice(matrix.indptr[column], matrix.indptr[column + 1])
        cells, cell_evidence = matrix.indices[entries], matrix.data[entries]
        order = np.lexsort((names[cells].astype(str), -cell_evidence))
        called.append(CalledCells(row.group, row.module, cells[order], cell_evidence[order], row.evidence))
    return called


def donor_column(record: Record) -> str | None:
    """Return the name of the column of `obs` that had the donors when the cells were called, if any."""
    donor_key = record.uns["module_cells"]["params"].get("donor_key")
    return None if donor_key is None else str(donor_key)


def stored_donors(record: Record) -> CellLabels | None:
    """Return every cell's donor, or None if the run knew of no such column, or it is gone."""
    return current_labels(record.adata, donor_column(record))
