"""Find, in each group, the genes that are largely other groups' RNA, and how much of that each cell holds."""

from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._aldg.methods.registry import as_params
from .._anndata.checks.gate import admit
from .._anndata.cluster.tasks import read_each
from .._anndata.log import Log
from .._anndata.read.counts import CountsReader
from .._anndata.read.foreign import (
    PooledLabels,
    as_foreign_genes,
    cells_by_label,
    read_cell_shares,
    read_pooled_labels,
)
from .._anndata.select.cells import Group
from .._anndata.select.foreign import ForeignRna
from .._anndata.select.genes import as_names
from .._anndata.select.selection import Selection, select
from .._anndata.store.foreign import put_findings
from .._anndata.store.keys import FOREIGN, FOREIGN_KEY
from .._anndata.store.writer import Draft
from .._anndata.threads import threads_for_whole_groups
from .._counts.foreign import FEWEST_SOURCE_CELLS, NO_SOURCE, Leaks, as_profiles, find_leaks
from .._messages import listing, not_found, warn
from .._run.runner import Runner, open_runner
from .._typing import Array, Labels

if TYPE_CHECKING:
    from distributed import Client


def foreign_genes(
    adata: AnnData,
    groupby: str,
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
        The column of ``obs`` with the cell types.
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
    selection = select(
        adata,
        as_params("aldg"),  # no pairs are scored, but every selection has a method
        groupby=groupby,
        groups=groups,
        mask_var=np.ones(getattr(adata, "n_vars", 0), bool),  # `select` refuses what is no AnnData
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        min_cells=min_cells,
    )
    source_names = _choose_sources(selection, sources)
    draft = Draft(adata, FOREIGN_KEY, copy)
    draft.start_record(FOREIGN, selection, depth=depth)
    reader = admit(selection, depth, needs_counts="Foreign genes are found in the groups' pooled counts").reader

    # Compute
    log = Log("foreign genes")
    group_names = [group.name for group in selection.kept_groups]
    cells = {name: cells for name, cells in cells_by_label(selection).items() if name in group_names + source_names}
    with open_runner(threads_for_whole_groups(n_jobs, client), client, "foreign genes") as runner:
        step_runner = runner.part(1 / 2)
        pooled = read_pooled_labels(selection, reader, cells, reader.source.sampling_step, step_runner)
        leaks = {name: find_leaks(pooled.of([name])[0], pooled.of(source_names)) for name in group_names}
        foreign = _measure_cells(reader, selection, source_names, pooled, leaks, step_runner)
    for name in group_names:
        log.note(f"{name}: {foreign.is_left_out[name].sum():,} genes")

    # Store
    columns = reader.source.used.columns
    explained = {name: leaks[name].explained[columns] for name in group_names}
    source_shares = {name: leaks[name].source_shares for name in group_names}
    put_findings(draft, foreign, explained, source_shares)
    return log.finish(draft, copy)


def _choose_sources(selection: Selection, sources: Labels | None) -> list[str]:
    """Return the labels that serve as sources, or raise if no group would have any."""
    n_cells = {name: len(cells) for name, cells in cells_by_label(selection).items()}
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
        warn(f"{too_few_cells} Their RNA is not looked for. Merge them with a like type, or name the `sources`.")
    return chosen


def _measure_cells(
    reader: CountsReader,
    selection: Selection,
    sources: list[str],
    pooled: PooledLabels,
    leaks: dict[str, Leaks],
    runner: Runner,
) -> ForeignRna:
    """Return the groups' foreign genes over `var`, with each cell's shares. `leaks` are over the matrix's columns."""
    columns = reader.source.used.columns
    cell_shares = np.zeros((selection.adata.n_obs, len(sources)), np.float32)
    source_of_gene, is_left_out, counts_per_cell = {}, {}, {}
    shares = read_each(_read_shares, selection, reader, selection.kept_groups, runner, len(sources), pooled, leaks)
    for group, group_shares in zip(selection.kept_groups, shares, strict=True):
        source_of_column = leaks[group.name].source_of_gene
        is_foreign = source_of_column != NO_SOURCE
        mean_counts = pooled.mean_counts(group.name)
        cell_shares[group.cells] = group_shares
        counts_per_cell[group.name] = np.bincount(
            source_of_column[is_foreign], weights=mean_counts[is_foreign], minlength=len(sources)
        )
        source_of_gene[group.name] = source_of_column[columns]
        is_left_out[group.name] = is_foreign[columns]

    genes = as_foreign_genes(selection, sources, source_of_gene)
    profiles = as_profiles(pooled.of(sources))[:, columns]
    return ForeignRna(genes, is_left_out, counts_per_cell, cell_shares, profiles)


def _read_shares(
    selection: Selection,
    reader: CountsReader,
    group: Group,
    n_sources: int,
    pooled: PooledLabels,
    leaks: dict[str, Leaks],
) -> Array:
    """Return one group's cells x sources: their shares."""
    return read_cell_shares(reader, group, leaks[group.name].source_of_gene, n_sources, pooled.mean_counts(group.name))
