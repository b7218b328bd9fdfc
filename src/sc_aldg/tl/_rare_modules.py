"""`tl.rare_modules`: find the programmes of a few cells."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._anndata.checks.findings import Finding, in_groups
from .._anndata.checks.network_checks import check_confounded_modules
from .._anndata.checks.value_checks import check_raw_counts
from .._anndata.log import Log
from .._anndata.opening import open_groups, with_counts
from .._anndata.select.donors import find_donor_key
from .._anndata.select.selection import Selection
from .._anndata.store.keys import RARE
from .._anndata.store.module_cells import put_called_cells, put_clearest_modules
from .._anndata.store.modules import put_gene_evidence, put_listed_modules
from .._anndata.store.run import start_record
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._messages import check_number
from .._modules.blocks import FEWEST_CELLS
from .._modules.rare import most_rare_cells
from .._run.runner import open_runner
from .._typing import Array, GroupBy, Labels, Seed
from ._module_steps import mark_foreign_modules, measure_modules
from ._rare_search import fit_scorers, search_groups

if TYPE_CHECKING:
    from distributed import Client

# Shares of the progress
_SEARCH_SHARE = 0.7
_MEASURING_SHARE = 0.3


def rare_modules(
    adata: AnnData,
    groupby: GroupBy | None = None,
    *,
    adjust_for: str | Iterable[str] | None = None,
    max_share: float = 0.1,
    key_added: str = "rare",
    donor_key: str | None = None,
    groups: Labels | None = None,
    mask_var: str | Array | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    remove_foreign: bool = True,
    depth: str | None = "auto",
    min_cells: int = 30,
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    copy: bool = False,
) -> AnnData | None:
    """Find sets of genes that are high together in a few cells of a group, and name those cells.

    It needs no earlier step. Where genes are independent, at most one group in twenty gets a module. A module may be
    a rare type or state, but also doublets or the top end of a broad programme: :doc:`/guide/rare` shows how to tell.
    The search is our extension of the paper.

    Parameters
    ----------
    adata
        Log-normalised data with all its genes, or counts. It is refused if no counts can be found behind the values.
    groupby
        As in :func:`coexpression`.
    adjust_for
        Columns of ``obs``, such as the donor. A count is then set against the cells that share its labels, or its
        bin of a numeric column.
    max_share
        The largest share of a group's cells that a module may have, up to 0.5. It has at least 3 cells and 4 genes.
    key_added
        The key of the results. A rerun replaces them whole.
    donor_key
        The column of ``obs`` by which donors are counted and drawn. It does not change the search. By default it is
        one that is named like a donor, or the first label in ``adjust_for``, or one named like a sample or batch.
    mask_var
        Search only these genes: a boolean mask, or a column of ``var``. By default all of ``var``, highly
        variable or not.
    rng
        The seed of the gene sets that a module's cohesion is compared with. The search itself is not random.
    groups, gene_symbols, layer, use_raw, remove_foreign, depth, min_cells, n_jobs, client, copy
        As in :func:`coexpression`.

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set; read them with :func:`sc_aldg.get.module_summary`,
    :func:`sc_aldg.get.modules` and :func:`sc_aldg.get.module_cells`, whose tables are empty if nothing was found.

    ``obs["<key>_module"]``
        Each cell's clearest module, or ``"none"``.
    ``obs["<key>_<group>_R1"]``, ...
        Each module's cell score in all cells: the mean of its genes, standardised in its own group.
    ``uns["<key>"]``
        The parameters, the modules' evidence, and their cohesion in each group.

    Examples
    --------
    >>> import sc_aldg
    >>> import scanpy as sc
    >>> adata = sc.datasets.pbmc68k_reduced().raw.to_adata()
    >>> sc_aldg.tl.rare_modules(adata, "bulk_labels", groups="Dendritic")
    >>> sc_aldg.get.modules(adata, key="rare").query("gene == 'FCGR3A'")["module"].tolist()
    ['R1']
    """
    # Check
    check_number("max_share", max_share, 0, 0.5, above=True)
    selection = open_groups(
        adata,
        groupby,
        settings={"depth": depth, "max_share": float(max_share)},
        groups=groups,
        mask_var=mask_var,
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        adjust_for=adjust_for,
        min_cells=min_cells,
        remove_foreign=remove_foreign,
        rng=rng,
        all_genes_by_default=True,
    )
    donor_key = find_donor_key(selection, donor_key)
    draft = Draft(adata, key_added, copy, layer=layer)
    draft.require_writable_obs()
    selection = with_counts(selection, needed_for="The search asks how surprising each count is").keeping_counts()
    selection.report(_check_room(selection, max_share))
    if mask_var is None:
        selection.report(_check_dropped_genes(selection))
    # Raw counts harm only the cell scores, so this is listed with no warning
    selection.report(finding._replace(warning="") for finding in check_raw_counts(selection))

    # Compute
    log = Log("rare modules", selection)
    with open_runner(resolve_n_jobs(n_jobs, client), client, "rare modules") as runner:
        searches = search_groups(selection, max_share, runner.part(_SEARCH_SHARE))
        found = [each for search in searches.values() for each in search.found]
        modules = [each.module for each in found]
        measured, confounded = measure_modules(
            selection.with_sizes({name: search.size for name, search in searches.items()}),
            mark_foreign_modules(selection, modules, _sources_of_genes(selection), runner.part(0)),
            fit_scorers(selection, searches, runner.part(0)),
            adjust_scores=False,
            seed=selection.seed,
            runner=runner.part(_MEASURING_SHARE),
        )
    for name, search in searches.items():
        log.note(f"{name}: {len(search.found)} modules")
    selection.report(check_confounded_modules(selection, confounded, "tl.rare_modules", told=set()))

    # Store
    by_group = groupby is not None
    start_record(draft, RARE, selection)
    searched = {name: search.genes for name, search in searches.items()}
    draft.put_scored(searched, {name: np.ones(len(genes), bool) for name, genes in searched.items()})
    put_listed_modules(
        draft,
        selection,
        measured,
        by_group,
        size_ratio=np.array([each.size_ratio for each in found], float),
        cohesion_outside=np.array([each.cohesion_outside for each in found], float),
    )
    put_gene_evidence(draft, modules, [each.gene_evidence for each in found])
    called = [each.called for each in found]
    put_called_cells(draft, called, {"donor_key": donor_key})
    put_clearest_modules(draft, called, [len(module.genes) for module in modules], by_group)
    return draft.commit(selection.findings, log)


def _check_room(selection: Selection, max_share: float) -> list[Finding]:
    """Return a finding for each group in which `max_share` allows too few cells for any module."""
    groups = selection.kept_groups
    too_small = [group.name for group in groups if most_rare_cells(len(group.cells), max_share) < FEWEST_CELLS]
    problem = f"A module needs {FEWEST_CELLS} cells, which is more than `max_share` of {{groups}}. Raise it."
    return in_groups("skipped", too_small, problem)


def _check_dropped_genes(selection: Selection) -> list[Finding]:
    """Return a finding for every group if `var` has lost most of the genes that the counts have."""
    n_searchable = selection.adata.n_vars
    n_counted = len(selection.reader.source.used.is_rna)
    if n_searchable >= n_counted / 2:
        return []
    problem = (
        f"Only the {n_searchable:,} genes of `var` are searched, of the {n_counted:,} in `.raw`. The markers of a few "
        "cells are often not highly variable. Pass `adata.raw.to_adata()`."
    )
    return in_groups("dropped_genes", selection.names, problem)


def _sources_of_genes(selection: Selection) -> dict[str, Array]:
    """Return for each group the source of every gene of `var` that `pp.foreign_genes` found foreign, or else None."""
    no_sources = np.full(selection.adata.n_vars, None, object)
    return {
        group.name: no_sources if group.foreign is None else group.foreign.genes.source_names(group.name)
        for group in selection
    }
