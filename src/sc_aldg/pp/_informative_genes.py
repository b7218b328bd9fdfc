from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._aldg.methods.registry import as_params
from .._anndata.log import Log
from .._anndata.read.counts import CountsReader, cells_that_fit, read_network
from .._anndata.read.source import open_counts
from .._anndata.select.cells import Group, read_labels
from .._anndata.select.genes import as_names, choose_genes, find_genes
from .._anndata.select.selection import Selection, select
from .._anndata.store.keys import INFORMATIVE, INFORMATIVE_KEY
from .._anndata.store.writer import Draft
from .._anndata.threads import threads
from .._counts.signal import LEAST_SIGNAL, signal_of
from .._messages import check_count, warn
from .._network.group import NetworkGroup
from .._run.runner import Job, count_workers, open_runner
from .._typing import Array, Labels

_GROUPS_AT_ONCE = 4  # each may take 0.6 GB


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
    depth: str = "auto",
    min_cells: int = 20,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Choose the genes that vary inside each group by more than counting makes them.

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
        Columns of ``obs``, such as the donor, whose effect is no signal.
    exclude
        Genes never to choose, such as the ribosomal and mitochondrial ones: names, a boolean mask, or a ``var`` column.
        They still count towards a cell's size.
    groups, gene_symbols, layer, use_raw, depth, min_cells, n_jobs, copy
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
    draft = Draft(adata, INFORMATIVE_KEY, copy)
    draft.describe(INFORMATIVE, selection, n_top_genes=n_top_genes, depth=depth)
    reader, note = open_counts(selection, depth, trust_values=False)
    if reader is None or not reader.source.has_counts:
        raise ValueError(
            "A gene's signal is measured against the noise of counting, and no counts were found. Keep them in "
            '`layers["counts"]`, or use `sc.pp.highly_variable_genes`.'
        )
    source = reader.source
    allowed = source.used.is_rna[source.used.columns] & ~_excluded(adata, exclude, gene_symbols)
    if note:
        warn(note)

    def choose(group: Group, group_reader: CountsReader, n_cells: int) -> tuple[Array, Array]:
        return _choose(
            read_network(group_reader, selection, group, all_genes=True),
            source.used.columns,
            n_cells,
            allowed,
            n_top_genes,
        )

    log, chosen, signals = Log("informative genes"), {}, {}
    n_read = [len(group.cells) / source.step(len(group.cells)) for group in selection.kept]
    fitting = [cells_that_fit(reader, group) for group in selection.kept]
    work = zip(selection.kept, fitting, reader.for_groups(fitting), n_read, strict=True)
    jobs = (Job((part, own, len(group.cells)), None, count / sum(n_read)) for group, part, own, count in work)
    with open_runner(min(count_workers(threads(n_jobs)), _GROUPS_AT_ONCE), None, "informative genes") as runner:
        for group, found in zip(selection.kept, runner.in_order(choose, jobs), strict=True):
            signals[group.name], chosen[group.name] = found
            log.note(f"{group.name}: {chosen[group.name].sum():,} genes")

    draft.put_scored(selection.genes_by_group, chosen)
    draft.record["signal_key"] = draft.put_by_gene("signal", selection.genes_by_group, signals, np.float32(0))
    draft.annotate("n_genes", {name: int(mask.sum()) for name, mask in chosen.items()}, 0)
    draft.annotate("n_labelled", _label_sizes(selection), 0)
    return log.finish(draft, copy)


def _choose(network: NetworkGroup, columns: Array, n_cells: int, allowed: Array, most: int) -> tuple[Array, Array]:
    excess, detected = network.excess[columns], np.diff(network.measured.values.indptr)[columns]
    signal = signal_of(excess, detected * n_cells / len(network.covariates))  # a large group is read in part
    by_chance = np.sqrt(2 / max(network.adjustment.freedom, 1))  # one standard error of a Poisson gene's excess
    candidates = np.flatnonzero(allowed & (excess > by_chance) & (signal > LEAST_SIGNAL))
    return signal, np.isin(np.arange(len(signal)), candidates[np.argsort(-signal[candidates], kind="stable")[:most]])


def _excluded(adata: AnnData, exclude: Any, gene_symbols: str | None) -> Array:
    if exclude is None:
        return np.zeros(adata.n_vars, bool)
    if isinstance(exclude, str):
        is_mask = exclude in adata.var.columns
    else:
        exclude = exclude if isinstance(exclude, pd.Series) else np.array(list(exclude), object)
        is_mask = pd.api.types.infer_dtype(exclude) in ("boolean", "integer")
    if is_mask:
        genes = choose_genes(adata, None, exclude, gene_symbols, "exclude")
    else:
        genes = find_genes(adata, as_names(exclude, "exclude") if len(exclude) else [], gene_symbols, "exclude")
    return np.isin(np.arange(adata.n_vars), genes)


def _label_sizes(selection: Selection) -> dict[str, int]:
    if (groupby := selection.params["groupby"]) is None:
        return {selection.groups[0].name: selection.adata.n_obs}
    codes, names = read_labels(selection.adata, groupby)
    return dict(zip(names, np.bincount(codes[codes >= 0]).tolist(), strict=True))
