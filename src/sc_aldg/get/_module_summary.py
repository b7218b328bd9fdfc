from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._anndata.select.gene_sets import as_gene_sets
from .._anndata.store.modules import is_projected, read_modules, stored_modules
from .._fdr import benjamini_hochberg
from .._modules.module import Module
from .._typing import Array, Labels

_HUBS = 5
_SMALLEST_TERM, _SMALLEST_OVERLAP = 3, 2  # in tested genes


def module_summary(
    adata: AnnData,
    group: Labels | None = None,
    *,
    key: str = "aldg",
    terms: Any = None,
    gene_symbols: str | None = None,
) -> pd.DataFrame:
    """One row a module, which says what it is.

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
        The overlap (Jaccard) to expect with a new experiment's module. Under about 0.5, do not rely on who is in it.
    ``foreign_to``
        The group in which its hubs are over ten times as high, if any. It is then likely ambient RNA or doublets.
    ``term``, ``term_pval_adj``
        With ``terms``: the one most enriched in it, against the genes that were tested, and its false discovery rate.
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
    record = read_modules(adata, key)
    modules, labels = stored_modules(record, group), record.labels(gene_symbols)
    rows = [
        (
            each.group,
            each.name,
            len(each.genes),
            ", ".join(labels[each.genes[:_HUBS]]),
            each.stability,
            each.foreign_to or None,
        )
        for each in modules
    ]
    table = pd.DataFrame(rows, columns=["group", "module", "n_genes", "hubs", "stability", "foreign_to"])
    if terms is not None:
        names, member = _term_matrix(terms, labels)
        everything = np.arange(adata.n_vars)
        best = [
            _best_term(each, everything if is_projected(record) else record.scored(each.group), member)
            for each in modules
        ]
        table["term"] = [None if at is None else names[at] for at, _ in best]
        table["term_pval_adj"] = [adjusted for _, adjusted in best]
    if is_projected(record):
        table = table.merge(record.uns["modules"]["summary"][["group", "module", "missing"]], "left")
    return table


def _term_matrix(terms: Any, labels: Array) -> tuple[list[str], sparse.csr_matrix]:
    """Their names, and genes x terms."""
    sets, position = as_gene_sets(terms, "terms"), {label: at for at, label in enumerate(labels)}
    pairs = [(position[gene], at) for at, genes in enumerate(sets.values()) for gene in genes if gene in position]
    if not pairs:
        raise ValueError("No gene of `terms` is in the data. Check the species, or pass `gene_symbols=`.")
    return [name for _, name in sets], sparse.csr_matrix(
        (np.ones(len(pairs)), np.transpose(pairs)), (len(labels), len(sets))
    )


def _best_term(module: Module, tested: Array, member: sparse.csr_matrix) -> tuple[int | None, float]:
    from scipy.stats import hypergeom

    sizes, overlaps = (np.ravel(member[genes].sum(axis=0)).astype(int) for genes in (tested, module.genes))
    terms = np.flatnonzero(sizes >= _SMALLEST_TERM)
    pvalues, shared = np.ones(len(terms)), overlaps[terms] >= _SMALLEST_OVERLAP
    if not shared.any():
        return None, np.nan
    pvalues[shared] = hypergeom.sf(overlaps[terms[shared]] - 1, len(tested), sizes[terms[shared]], len(module.genes))
    best = np.flatnonzero(shared)[pvalues[shared].argmin()]
    return int(terms[best]), float(benjamini_hochberg(np.minimum(pvalues, 1))[best])
