"""`get.network`: the edges of a stored run, as a table."""

from collections.abc import Iterable

import pandas as pd
from anndata import AnnData

from .._anndata.store.reader import read_record
from .._anndata.store.tables import Filters, name_edges, network_tables
from .._typing import Labels


def network(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg",
    shape: str | Iterable[str] | None = None,
    min_strength: float | None = None,
    min_score: float | None = None,
    max_pval_adj: float | None = None,
    genes: Iterable[str] | None = None,
    top_k: int | None = None,
    n_top: int | None = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Return the edges of the network as a table, strongest first.

    These are the pairs of genes that passed the test of :func:`sc_aldg.tl.coexpression`, and so the ones to trust.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.coexpression`.
    group
        One group or several; by default all.
    key
        The key of the results.
    shape
        Keep only edges of these shapes: ``"rising"``, ``"falling"`` or ``"non-monotone"``.
    min_strength, min_score
        The least strength, and the least aLDG score, to keep.
    max_pval_adj
        Keep only the edges that pass this false discovery rate, which should be stricter than the run's ``fdr``.
    genes, top_k, n_top, gene_symbols
        As in :func:`edges`, with edges ranked by strength.

    Returns
    -------
    A table with one row for each edge, and these columns:

    ``group``, ``gene_a``, ``gene_b``
        The edge's group and its two genes. If the run had anchors, ``gene_a`` is one of them.
    ``strength``
        From 0 to 1: how firmly the two genes depend on each other, beyond depth and ``adjust_for``.
    ``shape``, ``trend``
        Whether one gene is ``rising`` or ``falling`` with the other, or neither (``non-monotone``), and their
        adjusted rank correlation.
    ``score``
        The paper's aLDG: the share of cells in which the dependence shows. It is 0 for some weak, smooth edges,
        and NaN for those that ``score=1000`` or the like left out.
    ``pval``, ``pval_adj``
        The p-value, and the lowest false discovery rate at which the edge is kept.
    ``foreign_to``
        The group whose RNA one of the two genes largely is, if any. Such an edge is likely made by neighbouring cells,
        doublets or ambient RNA; see :func:`sc_aldg.pp.foreign_genes`.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(500, mean_count=10, depth_sd=0)
    >>> sc_aldg.tl.coexpression(adata, "cell_type")
    >>> sc_aldg.get.network(adata, "A", shape="non-monotone", n_top=1)["gene_a"].str[:4].tolist()
    ['FOLD']
    """
    record = read_record(adata, key)
    filters = Filters(
        shape=shape,
        min_strength=min_strength,
        min_score=min_score,
        max_pval_adj=max_pval_adj,
        genes=genes,
        top_k=top_k,
        n_top=n_top,
        gene_symbols=gene_symbols,
    )
    tables = network_tables(record, record.group_names(group), filters)
    gene_names = record.gene_labels(gene_symbols)
    return name_edges(tables, gene_names, "strength", abs)
