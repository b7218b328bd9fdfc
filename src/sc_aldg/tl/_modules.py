"""`tl.modules`: find each group's modules in the results of `tl.coexpression`."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from anndata import AnnData

from .._anndata.checks.sample_labels import warn_of_confounded_modules
from .._anndata.cluster.tasks import work_on_groups
from .._anndata.log import Log
from .._anndata.read.group_data import GroupData, read_group_data
from .._anndata.read.modules import (
    read_all_strengths,
    read_edge_strengths,
    read_group_rates,
    read_passing_pairs,
    read_score_strengths,
)
from .._anndata.read.values import covariates_with_shares
from .._anndata.reopen import reopen_counts, reopen_run, reopen_scored, values_changed_error
from .._anndata.select.cells import Group
from .._anndata.select.selection import Selection
from .._anndata.store.coexpression import read_sizes
from .._anndata.store.edges import has_network, require_network
from .._anndata.store.foreign import read_sources_of_genes
from .._anndata.store.modules import MeasuredModules, put_found_modules
from .._anndata.store.reader import Record, read_record
from .._anndata.store.tables import Filters
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._messages import check_count, check_number, listing, warn
from .._modules.cell_scores import CellScorer, fit_eigengenes
from .._modules.foreign import mark_foreign
from .._modules.module import Module, Partition, all_genes, list_modules
from .._modules.on_network import SearchSettings, network_modules
from .._modules.on_scores import is_above_noise, score_modules
from .._modules.preservation import preservation_table
from .._run.runner import Runner, open_runner
from .._run.seeds import base_seed
from .._typing import Array, Labels, Seed
from ._module_steps import check_adjust_scores, log_cell_scores, measure_modules

if TYPE_CHECKING:
    from distributed import Client

# Shares of the progress
_SEARCH_SHARE = 0.67
_MEASURING_SHARE = 0.33


class _Search(NamedTuple):
    """What was found in one searched group, or in all."""

    partitions: dict[str, Partition]  # by group
    modules: list[Module]
    eigengenes: list[CellScorer]  # by module


class _StoredPairs(NamedTuple):
    """What the run stored of one group's pairs. Both are genes x genes."""

    strength: Any  # sparse for a network's edges, and dense for scores
    is_linked: Array | None = None  # for scores: whether the pair passes the user's filters


def modules(
    adata: AnnData,
    *,
    key: str = "aldg",
    groups: Labels | None = None,
    network: bool | None = None,
    min_score: float | None = None,
    max_pval_adj: float | None = None,
    resolution: float = 1.0,
    min_size: int = 5,
    adjust_scores: bool = False,
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    copy: bool = False,
) -> AnnData | None:
    """Find each group's gene modules, their hubs, their cell scores, and their preservation in the other groups.

    On a network, the genes that have an edge are clustered by average linkage, so that a module's genes rise
    together or are tied without a trend, and genes that oppose each other fall into separate modules. Every gene is
    then tested against each module, and joins its best.

    On scores, the pairs that shuffled genes would match are dropped, and the Louvain algorithm parts the rest.

    Parameters
    ----------
    adata
        Holds the results of :func:`coexpression`, and still the same cells and values.
    key
        The key of those results.
    groups
        Search only these groups. Their modules are still measured in all.
    network
        Whether to use the network. By default it is used if the result has one and no filter is passed.
    min_score, max_pval_adj
        On scores, which edges count, as in :func:`sc_aldg.get.edges`. By default those above the 99th percentile of
        both genes' shuffled scores.
    resolution
        Larger values give smaller modules.
    min_size
        The genes of smaller modules stay unassigned.
    adjust_scores
        Take the columns of ``adjust_for`` out of the cell scores, inside each group. Use it to draw them on a UMAP of
        several batches. Leave it off to compare them between samples, whose differences it removes.
    rng
        The seed of all that is random: the halves of the cells that give the stability, the Louvain algorithm, and
        the gene sets that modules are compared with.
    n_jobs, client
        Threads or a Dask cluster, as in :func:`coexpression`.
    copy
        Return a copy with the results, instead of writing to ``adata``.

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set; read them with
    :func:`sc_aldg.get.module_summary`, :func:`sc_aldg.get.modules` and
    :func:`sc_aldg.get.module_preservation`.

    ``varm["<key>_module"]``, ``varm["<key>_connectivity"]``
        Each gene's module in each group, 0 for none, and its summed strength, or score, to the rest of that module.
    ``varm["<key>_stability"]``
        On a network, how well the gene's module would come back in a new experiment.
    ``obs["<key>_<group>_M1"]``, ...
        Each module's eigengene in all cells, standardised in the group's own. Its weights are fitted with the run's
        covariates taken out, but only with ``adjust_scores`` are they taken out of the scores too.
    ``uns["<key>"]["modules"]``
        The parameters and the table of preservation.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(500, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.tl.modules(adata)
    >>> "aldg_A_M1" in adata.obs
    True
    """
    # Check
    check_number("resolution", resolution, 0, above=True)
    check_count("min_size", min_size, 2)
    record = read_record(adata, key, check_cells=False)
    _require_all_pairs(record)
    filters = Filters(min_score=min_score, max_pval_adj=max_pval_adj)
    network = _uses_network(record, network, filters)
    settings = SearchSettings(resolution, min_size, base_seed(rng))
    group_names = record.group_names(groups)
    draft = Draft(adata, key, copy, "modules", record.uns)
    draft.require_writable_obs()
    check_adjust_scores(record.params["adjust_for"], adjust_scores)

    # Compute
    log = Log(f"the modules of {key!r}")
    with open_runner(resolve_n_jobs(n_jobs, client), client, "modules") as runner:
        selection = replace(reopen_scored(record, group_names, runner), sizes=read_sizes(record))
        log.note_foreign(selection)
        search = _search_groups(record, selection, settings, filters, network=network, runner=runner, log=log)
        measured = _measure_in_all_groups(record, selection, search, adjust_scores, settings.rng, runner)
    preservation = preservation_table(measured.modules, read_all_strengths(record, network), settings.rng)
    _warn_of_groups_without_modules(search, group_names, min_size)
    if has_network(record) and "note" not in record.uns["network"]:  # else the run has given a warning of its own
        warn_of_confounded_modules(selection, measured.confounded, "tl.coexpression")
    log_cell_scores(selection, adjust_scores, log)

    # Store
    params = {"network": network, "min_score": min_score, "max_pval_adj": max_pval_adj, **settings._asdict()}
    params["adjust_scores"] = bool(adjust_scores)
    put_found_modules(
        draft,
        selection,
        measured,
        searched=group_names,
        partitions=search.partitions,
        in_groups=record.group_names(),
        preservation=preservation,
        params=params,
    )
    return log.finish(draft, copy)


def _require_all_pairs(record: Record) -> None:
    """Refuse a run that took in only the pairs of some anchors."""
    if record.params["anchors"] is not None:
        raise ValueError(f"{record.key!r} holds only its anchors' edges. Run `tl.coexpression` without `anchors`.")


def _is_filtered(filters: Filters) -> bool:
    """Return whether the user has said which scores count."""
    return filters.min_score is not None or filters.max_pval_adj is not None


def _uses_network(record: Record, network: bool | None, filters: Filters) -> bool:
    """Return whether the modules come from the network or else from the scores, and refuse if the run lacks those."""
    if network is None:
        network = has_network(record) and not _is_filtered(filters)
    if not network:
        record.require_all_scores("Finding modules on scores")
        return False
    require_network(record)
    if _is_filtered(filters):
        raise ValueError(
            "`min_score` and `max_pval_adj` choose among the scores. Leave them out, or pass `network=False`."
        )
    return True


def _search_groups(
    record: Record,
    selection: Selection,
    settings: SearchSettings,
    filters: Filters,
    *,
    network: bool,
    runner: Runner,
    log: Log,
) -> _Search:
    """Return the modules of each selected group, with their eigengenes."""
    reader = reopen_counts(record, selection) if network else None
    if network and reader is None:
        raise values_changed_error(record)

    def arguments(group: Group) -> tuple[_StoredPairs, SearchSettings, bool]:
        """Return the arguments of `_search_group` for one group."""
        genes = selection.genes_by_group[group.name]
        if network:
            pairs = _StoredPairs(read_edge_strengths(record, group.name, genes))
        else:
            is_passing = read_passing_pairs(record, group.name, genes, filters)
            pairs = _StoredPairs(read_score_strengths(record, group.name, genes), is_passing)
        return pairs, settings, not _is_filtered(filters)

    found = {}
    search_runner = runner.part(_SEARCH_SHARE)
    for group, search in work_on_groups(
        read_group_data, _search_group, selection, reader, search_runner, arguments=arguments
    ):
        found[group.name] = search
        log.note(f"{group.name}: {len(search.modules)} modules of {len(all_genes(search.modules)):,} genes")

    together = _Search(partitions={}, modules=[], eigengenes=[])
    for group in selection.kept_groups:
        together.partitions.update(found[group.name].partitions)
        together.modules.extend(found[group.name].modules)
        together.eigengenes.extend(found[group.name].eigengenes)
    return together


def _search_group(
    selection: Selection,
    group: Group,
    data: GroupData,
    runner: Runner,
    pairs: _StoredPairs,
    settings: SearchSettings,
    drops_noise: bool,
) -> _Search:
    """Return one group's modules. With `drops_noise`, scores that shuffled genes would match link no genes."""
    if data.network is not None:
        partition = network_modules(data.network, pairs.strength, settings, runner)
    else:
        is_linked = np.asarray(pairs.is_linked)
        if drops_noise:
            is_linked = is_linked & is_above_noise(pairs.strength, data.expression, selection.method, runner)
        partition = score_modules(pairs.strength, is_linked, settings)

    genes = selection.genes_by_group[group.name]
    found = list_modules(group.name, genes, partition)
    eigengenes = fit_eigengenes(data.expression.values, genes, found, covariates_with_shares(selection, group), runner)
    return _Search({group.name: partition}, found, eigengenes)


def _measure_in_all_groups(
    record: Record, searched: Selection, search: _Search, adjust_scores: bool, seed: int, runner: Runner
) -> MeasuredModules:
    """Mark the foreign modules, and measure all modules in every group of the run, searched or not."""
    selection = reopen_run(record, searched.genes, record.group_names(), checked=list(search.partitions), runner=runner)
    selection = replace(selection, sizes=searched.sizes)
    reader = reopen_counts(record, selection)
    found_modules = search.modules
    if found_modules and reader is not None and selection.params["groupby"] is not None:
        group_rates = read_group_rates(selection, reader, runner.part(0))
        sources = {group: read_sources_of_genes(record, group) for group in search.partitions}
        found_modules = [mark_foreign(module, sources[module.group], group_rates) for module in found_modules]
    return measure_modules(
        selection,
        reader,
        found_modules,
        search.eigengenes,
        adjust_scores=adjust_scores,
        seed=seed,
        runner=runner.part(_MEASURING_SHARE),
    )


def _warn_of_groups_without_modules(search: _Search, group_names: list[str], min_size: int) -> None:
    """Warn of the searched groups in which every gene stays unassigned."""
    empty = [name for name in group_names if not search.partitions[name].number.any()]
    if empty:
        warn(f"No module of {min_size} genes stands out from noise in {listing(empty)}. It may take more cells.")
