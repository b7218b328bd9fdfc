"""`get.module_summary`: a table with one row for each module."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.select.gene_sets import match_terms
from .._anndata.store.modules import is_projected, read_module_record, stored_modules
from .._anndata.store.reader import Record
from .._modules.enrichment import most_enriched
from .._modules.module import Module
from .._typing import Array, Labels

_LISTED_HUBS = 5


def module_summary(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg",
    terms: Any = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """Return a row for each module, with its hubs, its stability and the gene set that it is most like.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.modules` or :func:`sc_aldg.tl.project_modules`.
    group
        One group or several; by default all. For projected modules, the groups that they came from.
    key
        The key of the results.
    terms
        Gene sets to name the modules by: a decoupler table with ``source`` and ``target``, or a dict of gene lists.
    gene_symbols
        A column of ``var`` that names the genes; by default the one that the run used.

    Returns
    -------
    ``group``, ``module``, ``n_genes``, ``hubs``
        The hubs are its five best connected genes.
    ``stability``
        The overlap (Jaccard) to expect with a new experiment's module. Under about 0.5, do not rely on its gene list.
    ``foreign_to``
        The group whose RNA half its hubs are, or in which they are over ten times as high, if any. It is then likely
        made by neighbouring cells, doublets or ambient RNA; see :func:`sc_aldg.pp.foreign_genes`.
    ``term``, ``term_pval_adj``
        With ``terms``: the gene set that is most enriched in the module, and its false discovery rate. The background
        is the genes that were tested.
    ``missing``
        For projected modules, the genes that could not be matched.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(500, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata, "cell_type")
    >>> sc_aldg.tl.modules(adata)
    >>> table = sc_aldg.get.module_summary(adata, "A", terms={"linear": ["LIN1", "LIN2", "LIN3", "LIN4"]})
    >>> table.query("term == 'linear'")["n_genes"].tolist()
    [8]
    """
    record = read_module_record(adata, key)
    modules = stored_modules(record, group)
    gene_labels = record.gene_labels(gene_symbols)

    rows = []
    for module in modules:
        hubs = ", ".join(gene_labels[module.genes[:_LISTED_HUBS]])
        rows.append((module.group, module.name, len(module.genes), hubs, module.stability, module.foreign_to or None))
    table = pd.DataFrame(rows, columns=["group", "module", "n_genes", "hubs", "stability", "foreign_to"])

    if terms is not None:
        gene_sets = match_terms(adata, terms, record.symbols_column(gene_symbols))
        enrichments = [most_enriched(module.genes, _background(record, module), gene_sets) for module in modules]
        table["term"] = [enrichment.name for enrichment in enrichments]
        table["term_pval_adj"] = [enrichment.pval_adj for enrichment in enrichments]
    if is_projected(record):
        missing = record.uns["modules"]["summary"][["group", "module", "missing"]]
        table = table.merge(missing, how="left")
    return table


def _background(record: Record, module: Module) -> Array:
    """Return the positions in `var` of the genes that could have been in the module."""
    if is_projected(record):
        return np.arange(record.adata.n_vars)
    return record.scored_genes(module.group)
