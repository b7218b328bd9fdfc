"""`tl.modules`: find each group's modules in the results of `tl.coexpression`."""

from typing import TYPE_CHECKING

from anndata import AnnData

from .._anndata.checks.findings import in_groups
from .._anndata.checks.network_checks import check_confounded_modules
from .._anndata.checks.value_checks import check_raw_counts
from .._anndata.log import Log
from .._anndata.reopen import reopen_counts, reopen_groups, scored_genes
from .._anndata.select.selection import Selection
from .._anndata.store.coexpression import with_stored_sizes
from .._anndata.store.edges import has_network, require_network
from .._anndata.store.foreign import read_sources_of_genes
from .._anndata.store.modules import put_found_modules
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._anndata.store.run import confounders_warned_of
from .._anndata.store.tables import Filters
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._messages import check_count, check_number
from .._modules.module import all_genes
from .._modules.on_network import SearchSettings
from .._modules.preservation import preservation_table
from .._run.runner import Runner, open_runner
from .._run.seeds import base_seed
from .._typing import Labels, Seed
from ._module_search import all_strengths, search_networks, search_scores
from ._module_steps import check_adjust_scores, log_cell_scores, mark_foreign_modules, measure_modules

if TYPE_CHECKING:
    from distributed import Client

# Shares of the progress
_SEARCH_SHARE = 0.67
_MEASURING_SHARE = 0.33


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

    with open_runner(resolve_n_jobs(n_jobs, client), client, "modules") as runner:
        selection = _reopen(record, group_names, runner, needs_counts=network)
        if record.params.get("score") == 0:  # otherwise the run has said so
            selection.report(check_raw_counts(selection))

        # Compute
        log = Log(f"the modules of {key!r}", selection)
        searched = selection.only(group_names)
        if network:
            found = search_networks(record, searched, settings, runner.part(_SEARCH_SHARE))
        else:
            found = search_scores(record, searched, settings, filters, runner.part(_SEARCH_SHARE))
        found = {name: found[name] for name in group_names}  # in the order in which the user named them
        for name, search in found.items():
            log.note(f"{name}: {len(search.modules)} modules of {len(all_genes(search.modules)):,} genes")
        all_modules = [module for search in found.values() for module in search.modules]
        sources = {name: read_sources_of_genes(record, name) for name in found}
        measured, confounded = measure_modules(
            selection,
            mark_foreign_modules(selection, all_modules, sources, runner.part(0)),
            scorers=[eigengene for search in found.values() for eigengene in search.eigengenes],
            adjust_scores=adjust_scores,
            seed=settings.rng,
            runner=runner.part(_MEASURING_SHARE),
        )
    preservation = preservation_table(measured.modules, all_strengths(record, network), settings.rng)

    problem = f"No module of {min_size} genes stands out from noise in {{groups}}. It may take more cells."
    selection.report(in_groups("no_modules", [name for name in found if not found[name].modules], problem))
    told = confounders_warned_of(record)
    selection.report(check_confounded_modules(selection, confounded, "tl.coexpression", told))
    log_cell_scores(selection, adjust_scores, log)

    # Store
    params = {"network": network, "min_score": min_score, "max_pval_adj": max_pval_adj, **settings._asdict()}
    params["adjust_scores"] = bool(adjust_scores)
    put_found_modules(
        draft,
        selection,
        measured,
        genes={name: search.genes for name, search in found.items()},
        partitions={name: search.partition for name, search in found.items()},
        preservation=preservation,
        params=params,
    )
    return draft.commit(selection.findings, log)


def _reopen(record: Record, searched: list[str], runner: Runner, *, needs_counts: bool) -> Selection:
    """Return all groups of the run, since modules are measured in each, with the genes of the `searched` ones."""
    # A searched group that has lost all its cells is not among the run's present ones, and must be refused
    names = list(dict.fromkeys([*record.group_names(), *searched]))
    selection = reopen_groups(record, names, scored_genes(record, searched), runner)
    selection = reopen_counts(record, selection, is_optional=not needs_counts)
    selection = with_stored_sizes(record, selection)
    return selection.keeping_counts()  # the search, the cohesion and the rates all read the same cells


def _require_all_pairs(record: Record) -> None:
    """Refuse a run that took in only the pairs of some anchors."""
    if record.params["anchors"] is not None:
        raise ValueError(f"{record.key!r} holds only its anchors' edges. Run `tl.coexpression` without `anchors`.")


def _uses_network(record: Record, network: bool | None, filters: Filters) -> bool:
    """Return whether the modules come from the network or else from the scores, and refuse if the run lacks those."""
    if network is None:
        network = has_network(record) and not filters.has_limits
    if not network:
        record.require_all_scores("Finding modules on scores")
        return False
    require_network(record)
    if filters.has_limits:
        raise ValueError(
            "`min_score` and `max_pval_adj` choose among the scores. Leave them out, or pass `network=False`."
        )
    return True
