"""`get.differential_modules`: the tests of modules between conditions, as a table."""

import pandas as pd
from anndata import AnnData

from .._anndata.store.modules import read_module_record
from .._typing import Labels


def differential_modules(adata: AnnData, group: Labels | None = None, *, key: str = "aldg") -> pd.DataFrame:
    """Return the tests of whether a condition changes each module, with the smallest p-value first.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.differential_modules`.
    group
        One group or several; by default all that were tested.
    key
        The key of the modules.

    Returns
    -------
    Columns ``group``, ``module``, ``case``, ``measure``, ``difference``, ``pval``, ``pval_adj`` and ``unit``. The
    difference in ``"activity"`` is a log2 fold change, or in standard deviations where there are no counts, and that
    in ``"cohesion"`` is one of the mean correlation; ``unit`` says which. Where cells were called, ``"share"`` is the
    share of a sample's cells that are on, from 0 to 1. For a numeric trait the difference is the slope.
    ``pval_adj`` is the false discovery rate among all tests of that measure. A module with too few counts has no row.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(600, n_cell_types=1, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata)
    >>> sc_aldg.tl.modules(adata)
    >>> sc_aldg.tl.differential_modules(adata, "condition", reference="ctrl", sample_key="donor")
    >>> sc_aldg.get.differential_modules(adata).loc[0, ["case", "measure"]].tolist()
    ['stim', 'cohesion']
    """
    record = read_module_record(adata, key)
    tests = record.step_results("differential_modules", "differential_modules")["tests"]
    tests = tests[tests["group"].isin(record.group_names(group))]
    return tests.sort_values("pval", kind="stable", ignore_index=True)
