"""Find, in each group, the genes that are largely other groups' RNA, and how much of that each cell holds."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._anndata.checks.findings import in_groups
from .._anndata.checks.foreign_check import pool_counts
from .._anndata.cluster.tasks import ByGroup
from .._anndata.log import Log
from .._anndata.opening import open_groups, with_counts
from .._anndata.read.group_data import GroupData
from .._anndata.select.foreign import ForeignGenes, ForeignRna
from .._anndata.select.genes import as_names
from .._anndata.select.selection import Selection
from .._anndata.store.foreign import put_leaks
from .._anndata.store.keys import FOREIGN, FOREIGN_KEY
from .._anndata.store.run import start_record
from .._anndata.store.writer import Draft
from .._anndata.threads import threads_for_whole_groups
from .._counts.foreign import FEWEST_SOURCE_CELLS, NO_SOURCE, Leaks, as_profiles, find_leaks, shares_in_cells
from .._messages import listing, not_found
from .._run.runner import Runner, open_runner
from .._typing import Array, GroupBy, Labels

if TYPE_CHECKING:
    from distributed import Client


def foreign_genes(
    adata: AnnData,
    groupby: GroupBy,
    *,
    groups: Labels | None = None,
    sources: Labels | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    depth: str = "auto",
    min_cells: int = 20,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    copy: bool = False,
) -> AnnData | None:
    """Find other cell types' RNA in each group, so that the tools can remove it.

    In a tissue section a cell's outline holds some of its neighbours' RNA, and in droplets there are doublets and
    ambient RNA. The markers of each other type then form a tight module. After this step the tools leave those genes
    out, also from a cell's size, and adjust the other genes for each cell's share from each source. A gene that you
    name in ``genes`` or ``anchors`` is still tested. ``remove_foreign=False`` switches all this off for one call.

    It costs true edges, among genes that a group does express and another group has far more of.

    Parameters
    ----------
    adata
        With all its genes and all its cell types: counts or log-normalised values, in memory, backed, or held in Dask
        arrays. You can drop cells afterwards.
    groupby
        The column of ``obs`` with the cell types, or a list of columns.
    groups
        Look only in these labels of ``groupby``. The others are still sources.
    sources
        Only these labels can be sources; by default all with 10 cells. Leave out a close relative whose programme a
        group really shares, and labels such as "doublet" or "unknown".
    gene_symbols, layer, use_raw, depth, min_cells, n_jobs, client, copy
        As in :func:`sc_aldg.tl.coexpression`.

    Returns
    -------
    A copy if ``copy``, else None. A rerun replaces the last one whole. Either way these are set;
    see :func:`sc_aldg.get.foreign_genes` and :func:`sc_aldg.pl.foreign_genes`.

    ``varm["foreign_left_out"]``
        With a column for each group: whether the gene is foreign there.
    ``obsm["foreign_shares"]``
        With a column for each source: the share of the cell's counts that are in that source's foreign genes.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.tissue_section()
    >>> sc_aldg.pp.foreign_genes(adata, "cell_type")
    >>> adata.varm["foreign_left_out"].sum().to_dict()
    {'A': 20, 'B': 20, 'C': 20}
    """
    # Check
    if groupby is None:
        raise ValueError("Foreign genes are found by comparing cell types. Pass their column of `obs` as `groupby`.")
    selection = open_groups(
        adata,
        groupby,
        settings={"depth": depth},
        groups=groups,
        all_genes_by_default=True,
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        min_cells=min_cells,
    )
    source_names = _choose_sources(selection, sources)
    draft = Draft(adata, FOREIGN_KEY, copy, layer=layer)
    selection = with_counts(selection, needed_for="Foreign genes are found in the groups' pooled counts")

    # Compute. Pooled counts and leaks are over the columns of the matrix.
    log = Log("foreign genes", selection)
    wanted = selection.names + source_names
    labels = selection.of_cells({name: cells for name, cells in selection.cells_by_label.items() if name in wanted})
    labels = labels.cells_that_fit()
    with open_runner(threads_for_whole_groups(n_jobs, client), client, "foreign genes") as runner:
        pooled = labels.map(pool_counts, runner.part(1 / 2), side_by_side=True)
        pooled_sources = np.array([pooled[name] for name in source_names])
        leaks = {name: find_leaks(pooled[name], pooled_sources) for name in selection.names}
        mean_counts = {label.name: pooled[label.name] / len(label.cells) for label in labels.groups}
        foreign = _measure_cells(selection, source_names, pooled_sources, leaks, mean_counts, runner.part(1 / 2))
    for name in selection.names:
        log.note(f"{name}: {foreign.is_left_out[name].sum():,} genes")

    # Store
    start_record(draft, FOREIGN, replace(selection, foreign=foreign))
    columns = selection.reader.columns(selection.genes)
    explained = {name: group_leaks.explained[columns] for name, group_leaks in leaks.items()}
    put_leaks(draft, explained, source_shares={name: group_leaks.source_shares for name, group_leaks in leaks.items()})
    return draft.commit(selection.findings, log)


def _choose_sources(selection: Selection, sources: Labels | None) -> list[str]:
    """Return the labels that serve as sources, or raise if no group would have any."""
    n_cells = {name: len(cells) for name, cells in selection.cells_by_label.items()}
    wanted = list(n_cells) if sources is None else list(dict.fromkeys(as_names(sources, "sources")))
    for name in wanted:
        if name not in n_cells:
            raise KeyError(not_found("source", name, n_cells))

    chosen = [name for name in wanted if n_cells[name] >= FEWEST_SOURCE_CELLS]
    tiny = [f"{name} ({n_cells[name]})" for name in wanted if name not in chosen]
    too_few_cells = f"A source takes {FEWEST_SOURCE_CELLS} cells, and these have fewer: {listing(tiny)}."
    if tiny and sources is not None:
        raise ValueError(f"{too_few_cells} Leave them out of `sources`, or merge them with a like type.")
    if not any(source != group.name for group in selection.kept_groups for source in chosen):
        raise ValueError(
            f"Foreign genes are found by comparing a group with others of {FEWEST_SOURCE_CELLS} cells or more, and "
            "there is no other source here. Run this step with all cell types in the object, and subset it afterwards."
        )
    if tiny:
        problem = f"{too_few_cells} Their RNA is not looked for. Merge them with a like type, or name the `sources`."
        selection.report(in_groups("small_sources", selection.names, problem))
    return chosen


def _measure_cells(
    selection: Selection,
    sources: list[str],
    pooled_sources: Array,
    leaks: dict[str, Leaks],
    mean_counts: dict[str, Array],
    runner: Runner,
) -> ForeignRna:
    """Return the groups' foreign genes over `var`, with each cell's shares. `mean_counts` are those of one cell."""
    shares = selection.map(
        _shares_in_group,
        runner,
        side_by_side=True,
        leaks=ByGroup(leaks),
        mean_counts=ByGroup(mean_counts),
        n_sources=len(sources),
    )
    columns = selection.reader.columns(selection.genes)
    cell_shares = np.zeros((selection.adata.n_obs, len(sources)), np.float32)
    source_of_gene, is_left_out, counts_per_cell = {}, {}, {}
    for group in selection.kept_groups:
        source_of_column = leaks[group.name].source_of_gene
        is_foreign = source_of_column != NO_SOURCE
        cell_shares[group.cells] = shares[group.name]
        counts_per_cell[group.name] = np.bincount(
            source_of_column[is_foreign], weights=mean_counts[group.name][is_foreign], minlength=len(sources)
        )
        source_of_gene[group.name] = source_of_column[columns]
        is_left_out[group.name] = is_foreign[columns]

    source_cells = {name: selection.cells_by_label[name] for name in sources}
    genes = ForeignGenes.of(selection.params["groupby"], source_cells, selection.adata.n_obs, source_of_gene)
    return ForeignRna(genes, is_left_out, counts_per_cell, cell_shares, as_profiles(pooled_sources)[:, columns])


def _shares_in_group(group: GroupData, leaks: Leaks, mean_counts: Array, n_sources: int) -> Array:
    """Return the group's cells x sources: the share of a cell's counts that are in that source's foreign genes."""
    is_foreign = leaks.source_of_gene != NO_SOURCE
    if not is_foreign.any():
        return np.zeros((len(group.cells), n_sources))
    columns = np.flatnonzero(is_foreign)
    # The plain size is exact enough to divide by, and its scale is then set to the mean count in the other genes
    measured = group.reader.without_columns(columns).measure(group.cells, columns, cancel_sway=False)
    size = np.ones(len(group.cells)) if measured.size is None else measured.size
    own_counts = size / size.mean() * mean_counts[~is_foreign].sum()
    return shares_in_cells(measured.values, leaks.source_of_gene[columns], n_sources, own_counts)
