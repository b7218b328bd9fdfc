"""`tl.differential_coexpression`: test whether each group's network differs between two conditions."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from anndata import AnnData

from .._aldg.methods.aldg import Aldg
from .._aldg.methods.registry import NETWORK, as_params
from .._anndata.log import Log
from .._anndata.opening import open_groups
from .._anndata.select.cells import as_groupby
from .._anndata.store.differences import put_differences
from .._anndata.store.keys import DIFFERENTIAL
from .._anndata.store.run import describe_source, start_record
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._differential.comparison import adjust_across_groups
from .._messages import check_count, check_number, warn_of_ignored
from .._run.runner import open_runner
from .._typing import Array, GroupBy, Label, Labels, Seed
from ._comparing import check_unmatched, compare_on_network, compare_on_scores
from ._conditions import Conditions, limit_cells_by_condition, without_untestable
from ._docs import shared_parameters

if TYPE_CHECKING:
    from distributed import Client


@shared_parameters
def differential_coexpression(
    adata: AnnData,
    condition: str,
    *,
    case: Label,
    reference: Label,
    groupby: GroupBy | None = None,
    sample_key: str | None = None,
    pair_key: str | None = None,
    n_perms: int = 200,
    sparsity: float = 0.2,
    drop_hollow: bool = True,
    match_depth: bool = True,
    match_means: bool | None = None,
    depth: str | None = "auto",
    trust_values: bool = False,
    groups: Labels | None = None,
    genes: Iterable[str] | None = None,
    mask_var: str | Array | None = None,
    anchors: Iterable[str] | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    remove_foreign: bool = True,
    method: str = "aldg",
    threshold: str | float = "uniform_error",
    bandwidth: float = 1.0,
    min_expression: float | None = None,
    window: str = "bandwidth",
    alpha: float | str = 0.01,
    adjust_for: str | Iterable[str] | None = None,
    min_detected: int | str = 0,
    min_cells: int = 20,
    max_cells: int | None = None,
    key_added: str = "aldg_diff",
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    allow_large: bool = False,
    copy: bool = False,
) -> AnnData | None:
    """Test whether each group's network differs between two conditions (sLED).

    Without ``sample_key``, cells are permuted inside the strata of ``adjust_for``. That only tells whether these two
    sets of cells differ, and differences between donors are enough to cause that. To test the condition itself, pass
    ``sample_key``.

    ``min_cells``, ``max_cells`` and ``min_detected`` apply to each condition separately, and a gene that is too rare
    in one has no edges there. A group that cannot be tested is skipped with a warning.

    Parameters
    ----------
    adata
        Log-normalised data: in memory, backed, or held in Dask arrays.
    condition
        A column of ``obs``. It may be the cell type, to compare two types.
    case, reference
        Two of its labels. Differences are case minus reference.
    method
        ``"network"`` compares the terms of the network's test, and is the choice for droplet data. ``"aldg"`` is the
        paper's test, which also takes the other measures of :func:`sc_aldg.stats.pairwise`.
    sample_key
        A column of ``obs``: permute whole samples. If its levels have cells in both conditions they are taken
        for donors, and each donor's two conditions are swapped.
    pair_key
        A column of ``obs``, such as the donor, inside whose levels samples are permuted. Several libraries of one
        donor are not independent, so pass the donor as ``sample_key`` for those.
    {main}

    Other Parameters
    ----------------
    n_perms
        The number of permutations. If there are no more labellings than that, each is used once.
    sparsity
        In (0, 1]. Smaller values look for a change among fewer genes; see :func:`sc_aldg.stats.sled`.
    drop_hollow
        For aLDG, count as 0 a pair of rarely detected genes that owes its score to the cells expressing neither.
        Such scores jump between 0 and 1 by chance, and drown real changes.
    match_depth
        Where the conditions differ in sequencing depth, drop counts at random from the deeper cells until they do not.
    match_means
        Drop each gene's counts at random in the condition where it is higher, so that a shift in its mean is no change
        of its edges. By default this is on for ``method="network"``, and off for the other methods.
    {network}
    {selection}
    anchors
        Compare only the edges of these genes.
    {estimator}
    key_added
        The key of the results. A rerun replaces them whole.
    {running}

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set; read them with
    :func:`~sc_aldg.get.differential_test`, :func:`~sc_aldg.get.differential_genes` and
    :func:`~sc_aldg.get.differential_edges`.

    ``varp["<key>_<group>"]``
        The difference. ``"<key>_case_<group>"`` and ``"<key>_reference_<group>"`` hold the two networks, and
        ``"<key>_pval_<group>"`` and ``"<key>_pval_adj_<group>"`` each edge's p-values.
    ``varm["<key>"]``, ``varm["<key>_leverage"]``
        Which genes were tested, and their leverage. ``"<key>_untested"`` marks those with too few counts, and
        ``"<key>_log_fold_change"`` gives the shift in each gene's mean.
    ``uns["<key>"]``
        The parameters, and the table of groups with each one's test, ``depth_ratio`` and ``depth_matched``.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(600, n_cell_types=1, mean_count=10)
    >>> sc_aldg.tl.differential_coexpression(
    ...     adata, "condition", case="stim", reference="ctrl", adjust_for="total_counts", n_perms=19
    ... )
    >>> sc_aldg.get.differential_test(adata)["pval"].tolist()
    [0.05]
    """
    # Check
    check_count("n_perms", n_perms)
    check_number("sparsity", sparsity, 0, 1, above=True)
    groupby = as_groupby(groupby)
    if groupby == condition or (isinstance(groupby, list) and condition in groupby):
        raise ValueError(
            "`groupby` and `condition` are the same column. To compare two cell types, leave out `groupby`."
        )
    settings = as_params(
        method,
        threshold=threshold,
        bandwidth=bandwidth,
        min_expression=min_expression,
        window=window,
        alpha=alpha,
        min_detected=min_detected,
        rng=rng,
    )
    conditions = Conditions.read(adata, condition, case, reference, sample_key, pair_key)
    case_name, reference_name = conditions.names
    settings |= {
        "condition": condition,
        "case": case_name,
        "reference": reference_name,
        "sample_key": sample_key,
        "pair_key": pair_key,
        "n_perms": n_perms,
        "sparsity": sparsity,
        "depth": depth,
        "drop_hollow": drop_hollow,
        "match_depth": bool(match_depth),
        "trust_values": bool(trust_values),
        "match_means": (method == NETWORK) if match_means is None else bool(match_means),
    }
    selection = open_groups(
        adata,
        groupby,
        settings=settings,
        groups=groups,
        genes=genes,
        mask_var=mask_var,
        anchors=anchors,
        gene_symbols=gene_symbols,
        layer=layer,
        use_raw=use_raw,
        adjust_for=adjust_for,
        min_cells=None,  # it applies to each condition, below
        remove_foreign=remove_foreign,
        uses_stored_genes=True,
        usable=conditions.usable,
        sides=conditions.sides,
    )
    for column, is_unlabelled in conditions.unlabelled.items():
        selection.report_left_out(is_unlabelled, f"no {column!r} label")
    selection = limit_cells_by_condition(selection, conditions, min_cells=min_cells, max_cells=max_cells)
    draft = Draft(adata, key_added, copy, layer=layer)
    _warn_of_ignored_arguments(selection.params)

    # Compute
    log = Log(f"differential co-expression of {len(selection.genes):,} genes, method={method!r}", selection)
    compare = compare_on_network if method == NETWORK else compare_on_scores
    with open_runner(resolve_n_jobs(n_jobs, client), client, "differential test") as runner:
        selection, outcomes = compare(selection, conditions, runner, allow_large=allow_large, copy=copy)
    results = {name: outcome.result for name, outcome in outcomes.items() if outcome.result is not None}
    for name, result in results.items():
        _log_result(log, name, result.test)
    selection = without_untestable(selection, {name: outcomes[name].reason for name in outcomes if name not in results})
    selection.report(check_unmatched(outcomes, conditions))
    pval_adj = adjust_across_groups({name: result.test["pval"] for name, result in results.items()})

    # Store
    start_record(draft, DIFFERENTIAL, selection)
    put_differences(draft, selection.genes_by_group, results, pval_adj)
    draft.record["source"] = describe_source(selection, [outcome.depth_origin for outcome in outcomes.values()])
    if method != NETWORK:  # the scores are those of the given values, wherever their counts are
        draft.record["source"]["values"] = selection.stored.name
    return draft.commit(selection.findings, log)


def _log_result(log: Log, group: str, test: Mapping[str, float]) -> None:
    """Tell a group's p-value, and what was done to its data, where the verbosity asks for it."""
    log.note(f"{group}: p = {test['pval']:.2g}" + (", with depths matched" if test["depth_matched"] else ""))
    if test["n_untested"]:
        log.note(f"    {test['n_untested']:,} genes have too few counts to test; `get.untested_genes` lists them")


def _warn_of_ignored_arguments(params: Mapping[str, Any]) -> None:
    """Warn of the arguments that were set although the chosen method does not read them."""
    method = params["method"]
    ignored = {}
    if method != Aldg.name:
        ignored["drop_hollow"] = params["drop_hollow"]
    if method != NETWORK:
        ignored["trust_values"] = params["trust_values"]
        if not params["match_depth"] and not params["match_means"]:  # the scores need a depth only for matching
            ignored["depth"] = params["depth"]
    warn_of_ignored(differential_coexpression, f"by method={method!r} with these settings", **ignored)
