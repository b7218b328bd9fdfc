import numpy as np
import pandas as pd
from anndata import AnnData

from .._anndata.log import Log
from .._anndata.reopen import revisit, revisit_scored, revisited_counts
from .._anndata.store.edges import STRENGTH, has_network, require_network
from .._anndata.store.modules import summary_table
from .._anndata.store.reader import Record, read
from .._anndata.store.tables import Filters
from .._anndata.store.writer import Draft
from .._anndata.threads import threads
from .._messages import check_count, check_number, listing, warn
from .._modules.cell_scores import fit_eigengene
from .._modules.module import Module, modules_of
from .._modules.on_network import Settings
from .._modules.preservation import network_preservation, preservation
from .._run.runner import Job, open_runner
from .._run.seeds import base_seed, generator
from .._typing import Labels, Seed
from ._module_steps import cell_scores, cohesion_table, put_cell_scores, with_foreign
from ._partitions import on_network, on_scores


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
    rng: Seed = 0,
    n_jobs: int | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Find each group's gene modules, their hubs, their score in every cell, and their preservation.

    On a network, the genes that have an edge are clustered by average linkage, so that a module's genes rise
    together or are tied without a trend, and genes that oppose each other fall into separate modules. Every gene is
    then tested against each module, and joins its best. On scores,
    edges that shuffled genes would give are dropped, and the Louvain algorithm parts the rest.

    Parameters
    ----------
    adata
        Holds the results of :func:`coexpression`, and still the same cells and values.
    key
        The key of those results.
    groups
        Only these groups.
    network
        Whether to use the network. By default it is used if the result has one and no filter is passed.
    min_score, max_pval_adj
        On scores, which edges count, as in :func:`sc_aldg.get.edges`. By default those above the 99th percentile of
        both genes' shuffled scores.
    resolution
        Larger values give smaller modules.
    min_size
        The genes of smaller modules stay unassigned.
    rng
        Seed of the resampling; on scores, of Louvain and of the gene sets that preservation is measured against.
    n_jobs
        Threads, as in :func:`coexpression`.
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
        Each module's eigengene in all cells, standardised in the group's own.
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
    check_number("resolution", resolution, 0, above=True)
    check_count("min_size", min_size, 2)
    record = read(adata, key, check_cells=False)
    if record.params["anchors"] is not None:
        raise ValueError(f"{key!r} holds only its anchors' edges. Run `tl.coexpression` without `anchors`.")
    filters = Filters(min_score=min_score, max_pval_adj=max_pval_adj)
    network = _uses_network(record, network, filters)
    if not network:
        record.require_all_scores("Finding modules on scores")
    settings = Settings(resolution, min_size, base_seed(rng))
    names = record.group_names(groups)
    draft = Draft(adata, key, copy, "modules", record.uns)
    draft.require_writable_obs()
    selection = revisit_scored(record, names)
    genes = selection.genes_by_group

    assigned, connectivity, stability = {}, {}, {}
    found, eigengenes = [], []
    log = Log(f"the modules of {key!r}")
    with open_runner(threads(n_jobs), None, "modules") as runner:
        task = record, selection, settings, runner.part(0.67)
        for part in on_network(*task) if network else on_scores(*task, filters):
            assigned[part.group], connectivity[part.group] = part.number, part.connectivity
            if part.stability is not None:
                stability[part.group] = part.stability
            log.note(f"{part.group}: {part.number.max(initial=0)} modules of {np.count_nonzero(part.number):,} genes")
            jobs = []
            for module in modules_of(part.group, genes[part.group], part.number, part.connectivity, part.stability):
                own = np.searchsorted(genes[part.group], np.sort(module.genes))
                found.append(module._replace(is_trendless=part.is_trendless is not None and part.is_trendless[own[0]]))
                jobs.append(Job((part.expr.values[:, own],), None, 0))
            eigengenes += runner.in_order(fit_eigengene, jobs)
        everywhere = revisit(record, selection.genes, record.group_names(), checked=names)
        reader = revisited_counts(record, everywhere)
        cohesion = cohesion_table(everywhere, reader, found, runner.part(0.3), settings.rng)
        found = with_foreign(everywhere, reader, found)
        scores = cell_scores(selection, found, eigengenes, runner.part(0.03))
    if empty := [name for name in names if not assigned[name].any()]:
        warn(f"No module of {min_size} genes stands out from noise in {listing(empty)}. It may take more cells.")

    columns = put_cell_scores(draft, found, scores, by_group=selection.params["groupby"] is not None)
    draft.record.pop("differential_modules", None)
    draft.record["modules"] = {
        "params": {"network": network, "min_score": min_score, "max_pval_adj": max_pval_adj, **settings._asdict()},
        "groups": names,
        "module_key": draft.put_by_gene("module", genes, assigned, np.int32(0)),
        "connectivity_key": draft.put_by_gene("connectivity", genes, connectivity, np.float32(0)),
        "preservation": _preservation_table(record, found, columns, settings.rng, network).join(cohesion),
        "summary": summary_table(found),
    }
    if network:
        draft.record["modules"]["stability_key"] = draft.put_by_gene("stability", genes, stability, np.nan)
    return log.finish(draft, copy)


def _uses_network(record: Record, network: bool | None, filters: Filters) -> bool:
    filtered = filters.min_score is not None or filters.max_pval_adj is not None
    if network:
        require_network(record)
        if filtered:
            raise ValueError("`min_score` and `max_pval_adj` choose among the scores. Leave them out, or `network`.")
    return has_network(record) and not filtered if network is None else bool(network)


def _preservation_table(
    record: Record, found: list[Module], columns: list[str], seed: int, network: bool
) -> pd.DataFrame:
    rows = []
    for other in record.group_names():
        scored = record.scored(other)
        if network:
            strength = record.matrix(other, STRENGTH)[scored][:, scored]
        else:
            strength = record.method.strength(record.block(other, scored))
        for module, column in zip(found, columns, strict=True):
            inside = np.flatnonzero(np.isin(scored, module.genes))
            rng = generator(seed, f"{module.group} {module.name[1:]} in {other}")
            mean, z = network_preservation(strength, inside) if network else preservation(strength, inside, rng)
            rows.append((module.group, module.name, column, other, len(inside), mean, z))
    kinds = {
        "group": object,
        "module": object,
        "obs_key": object,
        "in_group": object,
        "n_genes": int,
        "mean_score": float,
        "z": float,
    }
    return pd.DataFrame(rows, columns=list(kinds)).astype(kinds)
