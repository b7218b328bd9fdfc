"""`get.matrix`: one group's scores as a dense table of genes x genes."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.store.edges import STRENGTH
from .._anndata.store.keys import COEXPRESSION, DIFFERENTIAL
from .._anndata.store.reader import read_record
from .._typing import Labels


def matrix(
    adata: AnnData, group: Labels | None = None, *, key: str = "aldg", gene_symbols: str | None = None
) -> pd.DataFrame:
    """Return one group's scores as a table of the scored genes against each other.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression`, or the differences of
        :func:`sc_aldg.tl.differential_coexpression`.
    group
        The group to read. It may be left out if there is only one.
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
    record = read_record(adata, key, COEXPRESSION, DIFFERENTIAL)
    group_name = record.one_group(group)
    labels = record.gene_labels(gene_symbols)
    row_genes = record.row_genes(group_name)
    column_genes = record.scored_genes(group_name)

    scores = record.matrix(group_name)[row_genes][:, column_genes].toarray()
    if record.scores_edges_only:
        # A pair that is not an edge was never scored, so its stored 0 is not a score
        is_known = record.matrix(group_name, STRENGTH)[row_genes][:, column_genes].astype(bool).toarray()
        is_known |= row_genes[:, None] == column_genes  # a gene against itself stays 0
        scores[~is_known] = np.nan
    return pd.DataFrame(scores, index=labels[row_genes], columns=labels[column_genes], copy=False)
