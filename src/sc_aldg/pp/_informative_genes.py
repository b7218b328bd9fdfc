"""Choose each group's genes that can have edges."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.informative import WHY_COUNTS, choose_informative
from .._anndata.log import Log
from .._anndata.opening import open_groups, with_counts
from .._anndata.select.genes import as_names, choose_genes, find_genes
from .._anndata.store.keys import INFORMATIVE, INFORMATIVE_KEY
from .._anndata.store.run import start_record
from .._anndata.store.writer import Draft
from .._anndata.threads import threads_for_whole_groups
from .._messages import check_count
from .._run.runner import open_runner
from .._typing import Array, GroupBy, Labels

if TYPE_CHECKING:
    from distributed import Client


def informative_genes(
    adata: AnnData,
    groupby: GroupBy | None = None,
    *,
    n_top_genes: int = 2000,
    adjust_for: str | Iterable[str] | None = None,
    exclude: Iterable[str] | Array | None = None,
    groups: Labels | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    remove_foreign: bool = True,
    depth: str = "auto",
    min_cells: int = 20,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    copy: bool = False,
) -> AnnData | None:
    """Choose the genes that vary inside each group by more than counting (Poisson) noise.

    Only such genes can have edges. scanpy's highly variable genes differ between cell types, and most are silent or
    pure noise inside one. :func:`sc_aldg.tl.coexpression` and :func:`sc_aldg.tl.differential_coexpression` use this
    choice for the same groups, unless you name genes. ``tl.coexpression(n_top_genes=...)`` makes the same choice by
    itself, so run this step to share one choice among tools, or to look at it.

    Parameters
    ----------
    adata
        With all its genes: counts or log-normalised values, in memory, backed, or held in Dask arrays.
    groupby
        A column of ``obs``, such as the cell type, or a list of columns.
    n_top_genes
        The most genes for a group. It gets fewer where fewer have any signal.
    adjust_for
        Columns of ``obs``, such as the donor, whose effect on a gene is not counted as signal.
    exclude
        Genes never to choose, such as the ribosomal and mitochondrial ones: names, a boolean mask, or a ``var`` column.
        They still count towards a cell's size.
    groups, gene_symbols, layer, use_raw, remove_foreign, depth, min_cells, n_jobs, client, copy
        As in :func:`sc_aldg.tl.coexpression`.

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set, with a column for each group:

    ``varm["informative"]``
        Whether the gene is chosen.
    ``varm["informative_signal"]``
        From 0 to 1: the share of its variance that counting does not explain, lowered if under 30 cells detect it.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.pp.informative_genes(adata, "cell_type", n_top_genes=50, exclude=["LIN1"])
    >>> adata.varm["informative"].sum().to_dict()
    {'A': 50, 'B': 50}
    """
    # Check
    check_count("n_top_genes", n_top_genes, 2)
    selection = open_groups(
        adata,
        groupby,
        settings={"n_top_genes": n_top_genes, "depth": depth},
        groups=groups,
        all_genes_by_default=True,
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        adjust_for=adjust_for,
        min_cells=min_cells,
        remove_foreign=remove_foreign,
    )
    draft = Draft(adata, INFORMATIVE_KEY, copy, layer=layer)
    selection = with_counts(selection, needed_for=WHY_COUNTS, otherwise="Or use `sc.pp.highly_variable_genes`.")
    is_excluded = _excluded_genes(adata, exclude, gene_symbols)

    # Compute
    log = Log("informative genes", selection)
    with open_runner(threads_for_whole_groups(n_jobs, client), client, "informative genes") as runner:
        choices = selection.cells_that_fit().map(
            choose_informative, runner, side_by_side=True, n_top_genes=n_top_genes, is_excluded=is_excluded
        )
    n_chosen = {name: int(choice.is_chosen.sum()) for name, choice in choices.items()}
    for name, n_genes in n_chosen.items():
        log.note(f"{name}: {n_genes:,} genes")

    # Store
    start_record(draft, INFORMATIVE, selection)
    signal = {name: choice.signal for name, choice in choices.items()}
    draft.put_scored(selection.genes_by_group, {name: choice.is_chosen for name, choice in choices.items()})
    draft.record["signal_key"] = draft.put_by_gene("signal", selection.genes_by_group, signal, np.float32(0))
    draft.add_group_column("n_genes", n_chosen, 0)
    return draft.commit(selection.findings, log)


def _excluded_genes(adata: AnnData, exclude: Any, gene_symbols: str | None) -> Array:
    """Return a mask over `var` of the genes that `exclude` names, marks, or marks through a column of `var`."""
    is_excluded = np.zeros(adata.n_vars, bool)
    if exclude is None:
        return is_excluded
    if isinstance(exclude, str):
        is_mask = exclude in adata.var.columns
    else:
        if not isinstance(exclude, pd.Series):
            exclude = np.array(list(exclude), object)
        is_mask = pd.api.types.infer_dtype(exclude) in ("boolean", "integer")

    if is_mask:
        is_excluded[choose_genes(adata, None, exclude, gene_symbols, "exclude")] = True
    elif len(exclude):
        is_excluded[find_genes(adata, as_names(exclude, "exclude"), gene_symbols, "exclude")] = True
    return is_excluded
