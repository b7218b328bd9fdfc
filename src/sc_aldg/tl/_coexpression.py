"""`tl.coexpression`: the scores and the network of each group of cells."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

from anndata import AnnData

from .._aldg.methods.registry import as_params, from_params
from .._anndata.informative import WHY_COUNTS
from .._anndata.log import Log
from .._anndata.opening import open_groups, with_counts
from .._anndata.select.selection import Selection
from .._anndata.store.coexpression import put_coexpression
from .._anndata.store.foreign import put_foreign_marks
from .._anndata.store.keys import COEXPRESSION
from .._anndata.store.run import describe_source, start_record
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._messages import check_count, check_number, warn_of_ignored
from .._run.method import Method
from .._run.runner import open_runner
from .._typing import Array, GroupBy, Labels, Seed
from ._coexpression_checks import check_results, check_values
from ._coexpression_groups import analyse_groups
from ._coexpression_plan import Options, plan_run
from ._docs import shared_parameters

if TYPE_CHECKING:
    from distributed import Client


class _Unset(str):
    """A default that can be told from the same text passed by the user."""


_DEFAULT_FDR = 0.05
_DEFAULT_SCORE = _Unset("all")  # as released, but for a run that chooses its own genes


@shared_parameters
def coexpression(
    adata: AnnData,
    groupby: GroupBy | None = None,
    *,
    n_top_genes: int | None = None,
    groups: Labels | None = None,
    genes: Iterable[str] | None = None,
    mask_var: str | Array | None = None,
    anchors: Iterable[str] | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    remove_foreign: bool = True,
    method: str = "aldg",
    fdr: float | None = _DEFAULT_FDR,
    weighted: bool = True,
    depth: str | None = "auto",
    score: str | int = _DEFAULT_SCORE,
    trust_values: bool = False,
    threshold: str | float = "uniform_error",
    bandwidth: float = 1.0,
    min_expression: float | None = None,
    window: str = "bandwidth",
    alpha: float | str = 0.01,
    adjust_for: str | Iterable[str] | None = None,
    min_detected: int | str = 0,
    min_cells: int = 20,
    max_cells: int | None = None,
    key_added: str | None = None,
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    allow_large: bool = False,
    copy: bool = False,
) -> AnnData | None:
    """Find which genes work together in each group of cells.

    Every pair of the chosen genes is tested. The pairs that pass form the group's network, which
    :func:`sc_aldg.get.network` lists, and get an aLDG score. On an object with all its genes, pass
    ``n_top_genes=2000``. :func:`sc_aldg.get.checks` lists what may mislead.

    Parameters
    ----------
    adata
        Log-normalised data: in memory, backed, or held in Dask arrays.
    n_top_genes
        Choose up to this many informative genes in each group, as :func:`sc_aldg.pp.informative_genes` does: among
        all genes, or among ``genes`` or ``mask_var``. A call that names no genes, and would be refused as too large,
        chooses 2,000 and says so.
    {main}
    fdr
        The network's false discovery rate in each group. 1 keeps every pair, and None builds no network.
    score
        Which pairs get an aLDG score: ``"all"``, the edges of the ``"network"``, or this number of each group's
        strongest edges. The network is the same either way, and an edge that was not scored has NaN. If you leave it
        out, a run that chooses its own genes scores its edges, or the 1,000 strongest if all would take long. Any
        other run scores all pairs.

    Other Parameters
    ----------------
    {selection}
    anchors
        Score only these genes against all the chosen ones. Any that were not measured are left out, with a warning.
    method
        ``"aldg"``, or another measure of :func:`sc_aldg.stats.pairwise`. Only aLDG comes with a network.
    weighted
        Spend the false discovery rate mostly on pairs of genes that vary by more than counting noise, which finds
        several times as many edges. False is plain Benjamini-Hochberg.
    {network}
    {estimator}
    key_added
        The key of the results; by default the method's name. Another run with the same key replaces them all.
    {running}

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set:

    ``varp["<key>_network_<group>"]``, or ``varp["<key>_network"]`` without ``groupby``
        The strength of each edge. Four ``varp["<key>_edge_..."]`` hold its shape, trend and p-values.
    ``varp["<key>_<group>"]``, or ``varp["<key>"]`` without ``groupby``
        The scores: symmetric, sparse, over all of ``var``. An edge that ``score`` left out holds NaN.
    ``varm["<key>"]``, ``varm["<key>_detected"]``
        Which genes were scored in which group (constant genes are not), and in how many cells each is non-zero.
    ``uns["<key>"]``
        The parameters, the table of groups, and under ``"network"`` where the counts and sizes came from.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", n_top_genes=50)
    >>> sc_aldg.get.network(adata, "A").columns.tolist()
    ['group', 'gene_a', 'gene_b', 'strength', 'shape', 'trend', 'score', 'pval', 'pval_adj', 'foreign_to']
    """
    # Check the arguments, and choose the cells and genes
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
    fdr = _check_fdr(fdr, depth, from_params(settings))
    most_scored = _check_score(score, has_network=fdr is not None)
    if n_top_genes is not None:
        check_count("n_top_genes", n_top_genes, 2)
    settings |= {
        "fdr": fdr,
        "depth": depth,
        "score": str(score) if isinstance(score, str) else int(score),
        "weighted": bool(weighted),
        "trust_values": bool(trust_values),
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
        min_cells=min_cells,
        max_cells=max_cells,
        remove_foreign=remove_foreign,
        all_genes_by_default=n_top_genes is not None,  # the candidates, of which each group then takes its own
        uses_stored_genes=n_top_genes is None,
    )
    draft = Draft(adata, method if key_added is None else key_added, copy, layer=layer)
    selection = _with_needed_counts(selection, n_top_genes, scores_all_pairs=most_scored is None)
    options = Options(
        fdr=None if selection.counts_reader is None else fdr,
        weighted=weighted,
        most_scored=most_scored,
        is_score_unset=isinstance(score, _Unset),
    )
    if n_top_genes is not None:
        options = options.choosing(n_top_genes)

    # Compute each group's genes, edges and scores
    log = Log(f"co-expression by {selection.method.label}", selection)
    with open_runner(resolve_n_jobs(n_jobs, client), client, method) as runner:
        plan = plan_run(selection, options, runner, log, allow_large=allow_large, copy=copy)
        selection.report(check_values(plan.selection, plan.options))
        selection, analysed = analyse_groups(plan, runner, log)
    foreign_genes, findings = check_results(selection, analysed)
    selection.report(findings)

    # Store them
    start_record(draft, COEXPRESSION, selection)
    put_coexpression(draft, selection, {name: group.result for name, group in analysed.items()})
    put_foreign_marks(draft, foreign_genes)
    if fdr is not None:  # if no network could be built, its note says why
        origins = [group.signs.size_origin for group in analysed.values() if group.signs is not None]
        draft.record["network"] = describe_source(selection, origins)
    return draft.commit(selection.findings, log)


def _check_fdr(fdr: float | None, depth: str | None, method: Method) -> float | None:
    """Return the network's false discovery rate, or None if the run builds no network.

    A method that has no network refuses any `fdr` or `depth` but the default and None.
    """
    if fdr is not None:
        check_number("fdr", fdr, 0, 1, above=True)
    if method.has_network:
        return fdr
    if fdr not in (None, _DEFAULT_FDR) or depth not in (None, "auto"):
        raise ValueError(
            f"`fdr` and `depth` set the network, and method={method.name!r} has none. Leave them out, and use "
            "`adjust_for` and `tl.edge_significance`."
        )
    return None


def _check_score(score: str | int, *, has_network: bool) -> float | None:
    """Return how many of each group's edges `score` asks to score: infinity for all, or None for every pair."""
    if not isinstance(score, str):
        check_count("score", score, 0)
    elif score == "all":
        return None
    elif score != "network":
        raise ValueError(
            f'Unknown value of `score` {score!r}. Pass "all", "network" or a number of edges, such as 1000.'
        )
    if not has_network:
        raise ValueError(f'`score={score!r}` needs a network. Use `method="aldg"`, and do not pass `fdr=None`.')
    return math.inf if score == "network" else int(score)


def _with_needed_counts(selection: Selection, n_top_genes: int | None, *, scores_all_pairs: bool) -> Selection:
    """Return the selection with the counts that the run needs, and warn of arguments that have no effect on it."""
    params = selection.params
    if params["fdr"] is None:
        unread = ["trust_values", "weighted"] if n_top_genes else ["depth", "trust_values", "weighted"]
        warn_of_ignored(coexpression, "where no network is built", **{name: params[name] for name in unread})

    if n_top_genes is not None:
        selection = with_counts(
            selection, needed_for=WHY_COUNTS, otherwise="Or name `genes` in place of `n_top_genes`."
        )
    elif params["fdr"] is not None:  # values that give no network still give all pairs their scores
        selection = with_counts(selection, is_optional=scores_all_pairs)

    if params["fdr"] is not None and selection.counts_reader is not None:
        warn_of_ignored(
            coexpression,
            "by the network, which takes all cells. It holds for the scores; for those alone, pass `fdr=None`",
            min_expression=params["min_expression"],
        )
    return selection
