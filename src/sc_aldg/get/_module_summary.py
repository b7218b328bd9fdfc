"""`get.module_summary` and `get.module_terms`: what each module is."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.select.gene_sets import match_terms
from .._anndata.store.keys import COEXPRESSION, is_record_of
from .._anndata.store.module_cells import has_called_cells
from .._anndata.store.modules import has_modules, is_projected, is_rare, read_module_record, stored_modules
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._messages import check_number
from .._modules.enrichment import GeneSets, enriched_terms
from .._modules.module import Module
from .._typing import Array, Labels
from ._module_cells import called_summary

LISTED_HUBS = 5
_NAMING_FDR = 0.05
_NETWORK_KEY = "aldg"  # of the modules that rare ones are compared with
_COMPARED_GENES = 10  # the best of a rare module
_TERM_COLUMNS = ["group", "module", "term", "term_size", "n_genes", "n_hubs", "pval", "pval_adj", "genes"]


def module_summary(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg",
    terms: Any = None,
    gene_symbols: str | None = None,
    gene_map: Any = None,
) -> pd.DataFrame:
    """Return a row for each module, with its hubs, its stability and the gene set that it is most like.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.modules`, :func:`sc_aldg.tl.project_modules` or
        :func:`sc_aldg.tl.rare_modules`.
    group
        One group or several; by default all. For projected modules, the groups that they came from.
    key
        The key of the results.
    terms
        Gene sets to name the modules by: a decoupler table, a dict of gene lists, or the path of a GMT file; see
        :doc:`/reference/gene_sets`.
    gene_symbols
        A column of ``var`` that names the genes; by default the one that the run used.
    gene_map
        Translates the genes of ``terms``, as in :func:`sc_aldg.tl.project_modules`.

    Returns
    -------
    ``group``, ``module``, ``n_genes``, ``hubs``
        The hubs are its five best connected genes. For a projected module they are the first five that were listed,
        and for a rare one those with the most evidence.
    ``stability``
        The overlap (Jaccard) to expect with a new experiment's module. Under about 0.5, do not rely on its gene list.
    ``foreign_to``
        The group whose RNA half its hubs are, or in which they are over ten times as high, if any. It is then likely
        made by neighbouring cells, doublets or ambient RNA; see :func:`sc_aldg.pp.foreign_genes`.
    ``term``, ``term_pval_adj``
        With ``terms``: the module's first row of :func:`module_terms`. Both are missing if no set passes a false
        discovery rate of 0.05.
    ``missing``
        For projected modules, the genes that could not be matched.
    ``n_cells``, ``n_donors``, ``donor_share``, ``evidence``
        Where cells were called: their number, that of their donors, and the share of them from the commonest donor.
        The evidence that any cell has the module is the log of an e-value: 3 is an error rate of 1 in 20.
    ``size_ratio``, ``cohesion_outside``, ``part_of``
        For rare modules: their cells' median size over the group's, which is high for doublets; the genes' mean
        correlation in the other cells; and the module under the key ``"aldg"`` that has half of their ten best genes,
        if there is one. :doc:`/guide/rare` shows how to read them.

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
        hubs = ", ".join(gene_labels[module.genes[:LISTED_HUBS]])
        rows.append((module.group, module.name, len(module.genes), hubs, module.stability, module.foreign_to or None))
    table = pd.DataFrame(rows, columns=["group", "module", "n_genes", "hubs", "stability", "foreign_to"])

    if terms is not None:
        gene_sets = match_terms(adata, terms, gene_map, record.symbols_column(gene_symbols))
        table = table.join(best_terms(record, modules, gene_sets))
    if is_projected(record):
        missing = record.uns["modules"]["summary"][["group", "module", "missing"]]
        table = table.merge(missing, how="left")
    if has_called_cells(record):
        table = table.join(called_summary(record, modules))
    if is_rare(record):
        traits = record.uns["modules"]["summary"][["group", "module", "size_ratio", "cohesion_outside"]]
        table = table.drop(columns="stability").astype({"group": object, "module": object}).merge(traits, how="left")
        table["part_of"] = np.array(_ordinary_modules(adata, modules), object)
    return table


def module_terms(
    adata: AnnData,
    terms: Any,
    group: Labels | None = None,
    *,
    key: str = "aldg",
    max_pval_adj: float = _NAMING_FDR,
    gene_symbols: str | None = None,
    gene_map: Any = None,
) -> pd.DataFrame:
    """Return the gene sets that are enriched in each module, with the genes that they share with it.

    The test is hypergeometric, and its background is the genes that were tested in the module's group. A module's
    best name comes first: the set that has the most of its ten hubs, and then the least p-value. Projected modules
    have no hubs, so their sets go by the p-value alone.

    Parameters
    ----------
    adata, terms, group, key, gene_symbols, gene_map
        As in :func:`module_summary`.
    max_pval_adj
        The false discovery rate over a module's sets. 1 lists every set that shares two genes with it.

    Returns
    -------
    ``group``, ``module``, ``term``
        A row for each module and set.
    ``term_size``, ``n_genes``, ``n_hubs``
        How many genes of the set are in the background, in the module, and among its ten hubs.
    ``pval``, ``pval_adj``, ``genes``
        The test, and the shared genes with the best connected first.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(500, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata, "cell_type")
    >>> sc_aldg.tl.modules(adata)
    >>> table = sc_aldg.get.module_terms(adata, {"linear": ["LIN1", "LIN2", "LIN3", "LIN4"]}, "A")
    >>> table[["term", "term_size", "n_genes"]].to_numpy().tolist()
    [['linear', 4, 4]]
    """
    check_number("max_pval_adj", max_pval_adj, 0, 1)
    record = read_module_record(adata, key)
    gene_labels = record.gene_labels(gene_symbols)
    gene_sets = match_terms(adata, terms, gene_map, record.symbols_column(gene_symbols))

    rows = []
    for module in stored_modules(record, group):
        for term in enriched_terms(module, _background(record, module), gene_sets, max_pval_adj):
            overlap = (term.size, len(term.genes), term.n_hubs)
            genes = ", ".join(gene_labels[term.genes])
            rows.append((module.group, module.name, term.name, *overlap, term.pval, term.pval_adj, genes))
    return pd.DataFrame(rows, columns=_TERM_COLUMNS)


def best_terms(record: Record, modules: list[Module], gene_sets: GeneSets) -> pd.DataFrame:
    """Return `term` and `term_pval_adj` for each module, which are missing where no set passes."""
    passing = [enriched_terms(module, _background(record, module), gene_sets, _NAMING_FDR) for module in modules]
    names = [terms[0].name if terms else None for terms in passing]
    pvals_adj = [terms[0].pval_adj if terms else np.nan for terms in passing]
    return pd.DataFrame({"term": names, "term_pval_adj": pvals_adj})


def _ordinary_modules(adata: AnnData, rare_modules: list[Module]) -> list[str | None]:
    """Return for each rare module the name of the one in its group's network that has half its best genes, if any."""
    names: list[str | None] = [None] * len(rare_modules)
    if not is_record_of(adata.uns.get(_NETWORK_KEY), COEXPRESSION):
        return names
    record = read_record(adata, _NETWORK_KEY, check_cells=False)
    groups = {rare.group for rare in rare_modules}
    ordinary = {group: stored_modules(record, group) for group in groups if has_modules(record, group)}
    for index, rare in enumerate(rare_modules):
        best_genes = rare.genes[:_COMPARED_GENES]
        for module in ordinary.get(rare.group, []):
            if len(best_genes) and np.isin(best_genes, module.genes).mean() >= 0.5:
                names[index] = module.name
    return names


def _background(record: Record, module: Module) -> Array:
    """Return the positions in `var` of the genes that could have been in the module."""
    if is_projected(record):
        return np.arange(record.adata.n_vars)
    return record.scored_genes(module.group)
