"""`get.checks`: what may mislead in a stored run."""

import pandas as pd
from anndata import AnnData

from .._anndata.select.genes import as_names
from .._anndata.store.keys import KINDS
from .._anndata.store.reader import read_record
from .._anndata.store.run import read_findings
from .._messages import not_found
from .._typing import Labels


def checks(adata: AnnData, group: Labels | None = None, *, key: str = "aldg") -> pd.DataFrame:
    """Return what the checks of a run found, with a row for each finding in each group.

    A warning names a few groups and is soon gone. This table has them all, with those of later steps such
    as :func:`sc_aldg.tl.modules`, and what was found but is not worth a warning: a clustering that explains edges, say.

    Parameters
    ----------
    adata
        Holds the results of any function of ``tl`` or ``pp``.
    group
        One group or several, skipped ones included; by default all.
    key
        The key of the results, such as ``"projected"`` or ``"dynamic"``.

    Returns
    -------
    A table that is empty if nothing was found, with these columns:

    ``group``
        Missing if the finding is about no one group. Such rows are listed for any ``group``.
    ``check``
        Its name, as in :doc:`/reference/checks`. Results of 0.4 and earlier have only their ``note``.
    ``warned``
        Whether the call gave a warning.
    ``message``
        What was found, and what to do.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.tissue_section(spill_over=0)
    >>> sc_aldg.tl.coexpression(adata, n_top_genes=50)  # all cell types together
    >>> sc_aldg.get.checks(adata).query("check == 'confounder'")[["group", "check", "warned"]].values.tolist()
    [['all', 'confounder', False]]
    """
    record = read_record(adata, key, *KINDS)
    findings = read_findings(record)
    if group is None:
        return findings

    names = [record.current_name(name) for name in as_names(group, "group")]
    for name in names:
        if name not in record.groups.index:
            raise KeyError(not_found("group", name, record.groups.index))
    return findings[findings["group"].isin(names) | findings["group"].isna()].reset_index(drop=True)
