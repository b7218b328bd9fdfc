"""Choose each group's genes that can have edges."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from .._aldg.methods.registry import as_params
from .._anndata.checks.gate import admit
from .._anndata.cluster.tasks import read_each
from .._anndata.foreign import with_foreign_rna
from .._anndata.log import Log
from .._anndata.read.counts import CountsReader, cells_that_fit, read_network
from .._anndata.select.cells import Group
from .._anndata.select.genes import as_names, choose_genes, find_genes
from .._anndata.select.selection import Selection, select
from .._anndata.store.informative import put_informative_genes
from .._anndata.store.keys import INFORMATIVE, INFORMATIVE_KEY
from .._anndata.store.writer import Draft
from .._anndata.threads import threads_for_whole_groups
from .._counts.signal import most_informative, signal_of
from .._messages import check_count
from .._run.runner import Runner, open_runner
from .._typing import Array, Labels

if TYPE_CHECKING:
    from distributed import Client

_WHY_COUNTS = "A gene's signal is measured against the noise of counting"


def informative_genes(
    adata: AnnData,
    groupby: str | None = None,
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
    choice for the same groups, unless you name genes.

    Parameters
    ----------
    adata
        With all its genes: counts or log-normalised values, in memory, backed, or held in Dask arrays.
    groupby
        A column of ``obs``, such as the cell type.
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
    selection = select(
        adata,
        as_params("aldg"),
        groupby=groupby,
        groups=groups,
        mask_var=np.ones(getattr(adata, "n_vars", 0), bool),
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        adjust_for=adjust_for,
        min_cells=min_cells,
    )
    selection = with_foreign_rna(selection, remove_foreign)
    draft = Draft(adata, INFORMATIVE_KEY, copy)
    draft.start_record(INFORMATIVE, selection, n_top_genes=n_top_genes, depth=depth)
    reader = admit(selection, depth, needs_counts=_WHY_COUNTS, otherwise="Or use `sc.pp.highly_variable_genes`.").reader
    is_rna = reader.source.used.is_rna[reader.source.used.columns]
    is_allowed = is_rna & ~_excluded_genes(adata, exclude, gene_symbols)

    # Compute
    log = Log("informative genes")
    log.note_foreign(selection)
    with open_runner(threads_for_whole_groups(n_jobs, client), client, "informative genes") as runner:
        choices = _choose_in_each_group(reader, selection, is_allowed, n_top_genes, runner)
    for name, choice in choices.items():
        log.note(f"{name}: {choice.is_chosen.sum():,} genes")

    # Store
    chosen = {name: choice.is_chosen for name, choice in choices.items()}
    signal = {name: choice.signal for name, choice in choices.items()}
    put_informative_genes(draft, selection, chosen, signal)
    return log.finish(draft, copy)


class _Choice(NamedTuple):
    """One group's result. Both are over all of `var`."""

    is_chosen: Array
    signal: Array


def _choose_in_each_group(
    reader: CountsReader, selection: Selection, is_allowed: Array, n_top_genes: int, runner: Runner
) -> dict[str, _Choice]:
    """Return each kept group's choice among the allowed genes. A group is read and judged on one thread."""
    read_groups = [cells_that_fit(reader, group) for group in selection.kept_groups]
    choices = read_each(_choose, selection, reader, read_groups, runner, is_allowed, n_top_genes)
    return {group.name: choice for group, choice in zip(read_groups, choices, strict=True)}


def _choose(selection: Selection, reader: CountsReader, group: Group, is_allowed: Array, n_top_genes: int) -> _Choice:
    """Return the choice for one group, judged on its `cells`, which are those that fit in memory."""
    columns = reader.source.used.columns
    network = read_network(reader, selection, group, all_genes=True)
    excess = network.excess_variance[columns]
    n_detected = np.diff(network.measured.values.indptr)[columns]
    signal = signal_of(excess, n_detected * group.n_cells / len(group.cells))  # a large group is read in part
    is_candidate = is_allowed & selection.is_usable(group.name)
    return _Choice(most_informative(excess, signal, network.adjustment.freedom, is_candidate, n_top_genes), signal)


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
