import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.store.edges import STRENGTH
from .._anndata.store.keys import COEXPRESSION, DIFFERENTIAL
from .._anndata.store.reader import read
from .._typing import Labels


def matrix(
    adata: AnnData, group: Labels | None = None, *, key: str = "aldg", gene_symbols: str | None = None
) -> pd.DataFrame:
    """One group's scores, for the genes that were scored.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression`, or the differences of
        :func:`sc_aldg.tl.differential_coexpression`.
    group
        May be left out where there is only one.
    key
        The key of the results.
    gene_symbols
        A column of ``var`` that names the genes; by default the one that the run used.

    Returns
    -------
    Genes x genes with a zero diagonal; anchors x genes after a run with ``anchors``. After a run with
    ``score="network"`` or a number, the pairs that were not scored are NaN.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.get.matrix(adata, "A").shape
    (100, 100)
    """
    record = read(adata, key, COEXPRESSION, DIFFERENTIAL)
    name, labels = record.one_group(group), record.labels(gene_symbols)
    rows, columns = record.row_genes(name), record.scored(name)
    values = record.matrix(name)[rows][:, columns].toarray()
    if record.scores_edges_only:
        known = record.matrix(name, STRENGTH)[rows][:, columns].astype(bool).toarray()
        values[~known & (rows[:, None] != columns)] = np.nan
    return pd.DataFrame(values, labels[rows], labels[columns], copy=False)
