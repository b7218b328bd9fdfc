"""`get.foreign_genes`: each group's genes that are largely another group's RNA, as a table."""

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.store.foreign import read_explained_shares, read_sources_of_genes
from .._anndata.store.keys import FOREIGN, FOREIGN_KEY
from .._anndata.store.reader import read_record
from .._typing import Labels


def foreign_genes(adata: AnnData, group: Labels | None = None, *, gene_symbols: str | None = None) -> pd.DataFrame:
    """Return the genes that are largely another group's RNA, with the surest first in each group.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.pp.foreign_genes`.
    group
        One group or several; by default all.
    gene_symbols
        A column of ``var`` that names the genes; by default the one that the step used.

    Returns
    -------
    ``group``, ``gene``, ``source``
        The gene is foreign in that group, and most of what is foreign comes from that source.
    ``share``
        From 0.25 to 1: the share of the gene's counts in the group that the source's RNA explains.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.tissue_section()
    >>> sc_aldg.pp.foreign_genes(adata, "cell_type")
    >>> sc_aldg.get.foreign_genes(adata, "A").groupby("source").size().to_dict()
    {'B': 10, 'C': 10}
    """
    record = read_record(adata, FOREIGN_KEY, FOREIGN)
    gene_names = record.gene_labels(gene_symbols)
    tables = []
    for name in record.group_names(group):
        sources = read_sources_of_genes(record, name)
        shares = read_explained_shares(record, name)
        genes = np.flatnonzero(pd.notna(sources))
        genes = genes[np.argsort(-shares[genes], kind="stable")]
        columns = {"group": name, "gene": gene_names[genes], "source": sources[genes], "share": shares[genes]}
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)
