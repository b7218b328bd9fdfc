import math
from collections.abc import Iterable, Iterator
from itertools import repeat
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._aldg.methods.registry import as_params, from_params
from .._aldg.scores import score_matrix, score_pairs
from .._anndata.checks.budget import plan_run
from .._anndata.checks.estimate import ADVISED, Plan, edge_density
from .._anndata.checks.network_checks import NetworkChecks
from .._anndata.checks.vetting import vetted_groups, warn_of_nothing_scored
from .._anndata.informative import with_informative_genes
from .._anndata.log import Log
from .._anndata.read.counts import read_networks
from .._anndata.read.source import open_counts
from .._anndata.select.cells import Group
from .._anndata.select.selection import select
from .._anndata.store.edges import put_edges
from .._anndata.store.keys import COEXPRESSION
from .._anndata.store.writer import Draft, of_pairs, over_var
from .._anndata.threads import threads
from .._counts.expression import Expression
from .._messages import check_count, check_number, warn_of_ignored
from .._network.discovery import Edges, find_edges
from .._network.group import NetworkGroup
from .._run.method import Method
from .._run.runner import Runner, open_runner
from .._typing import Array, Labels, Seed
from ._docs import shared_parameters

if TYPE_CHECKING:
    from distributed import Client

_DEFAULT_FDR = 0.05


class _GroupResult(NamedTuple):
    scores: sparse.csr_matrix
    scored: Array
    detected: Array
    checks: Array
    edges: Edges | None


@shared_parameters
def coexpression(
    adata: AnnData,
    groupby: str | None = None,
    *,
    groups: Labels | None = None,
    genes: Iterable[str] | None = None,
    mask_var: str | Array | None = None,
    anchors: Iterable[str] | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
    method: str = "aldg",
    fdr: float | None = _DEFAULT_FDR,
    weighted: bool = True,
    depth: str | None = "auto",
    score: str | int = "all",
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

    Every pair of genes gets an aLDG score, and is tested. The pairs that pass form the group's network, which
    :func:`sc_aldg.get.network` lists.

    Parameters
    ----------
    adata
        Log-normalised data: in memory, backed, or held in Dask arrays.
    {main}
    fdr
        The network's false discovery rate in each group. 1 keeps every pair, and None builds no network.
    score
        Which pairs get an aLDG score: ``"all"``, the edges of the ``"network"``, or this number of each group's
        strongest edges. The network is the same either way. Pass 1000 for an atlas or for every gene, and 0 for no
        scores at all. Tables have NaN for an edge that was not scored.

    Other Parameters
    ----------------
    {selection}
    anchors
        Score only these genes against all the chosen ones. Any that were not measured are left out, with a warning.
    method
        ``"aldg"``, or another measure of :func:`sc_aldg.stats.pairwise`. Only aLDG comes with a network.
    weighted
        Spend the false discovery rate mostly on pairs of genes that vary by more than counting makes them, which finds
        several times the edges. False is plain Benjamini-Hochberg.
    {network}
    {estimator}
    key_added
        The key of the results; by default the method's name. A rerun replaces them whole.
    {running}

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set:

    ``varp["<key>_network_<group>"]``, or ``varp["<key>_network"]`` without ``groupby``
        The strength of each supported edge. Four ``varp["<key>_edge_..."]`` hold its shape, trend and p-values.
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
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.get.network(adata, "A").columns.tolist()
    ['group', 'gene_a', 'gene_b', 'strength', 'shape', 'trend', 'score', 'pval', 'pval_adj']
    """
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
    fdr = _network_level(from_params(settings), fdr, depth)
    most_scored = _most_scored(score)
    edges_only = most_scored is not None
    if edges_only and fdr is None:
        raise ValueError(f'`score={score!r}` needs a network. Use `method="aldg"`, and do not pass `fdr=None`.')
    selection = select(
        adata,
        settings,
        groupby=groupby,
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
    )
    selection = with_informative_genes(selection)
    draft = Draft(adata, method if key_added is None else key_added, copy)
    draft.describe(
        COEXPRESSION,
        selection,
        fdr=fdr,
        depth=depth,
        score=score if isinstance(score, str) else int(score),
        weighted=bool(weighted),
        trust_values=bool(trust_values),
    )
    reader, note = (None, None) if fdr is None else open_counts(selection, depth, trust_values)
    if edges_only and reader is None:
        raise ValueError(note)
    if reader is not None:
        by = "by the network, which takes all cells. It holds for the scores; for those alone, pass `fdr=None`"
        warn_of_ignored(coexpression, by, min_expression=min_expression)
    elif fdr is None:
        warn_of_ignored(
            coexpression, "where no network is built", depth=depth, trust_values=trust_values, weighted=weighted
        )

    log = Log(f"co-expression of {len(selection.genes):,} genes by {selection.method.label}")
    with open_runner(threads(n_jobs, client), client, method) as runner:
        plan = Plan(selection, None if reader is None else fdr, most_scored, runner.workers)
        networks: Iterator[NetworkGroup | None] = read_networks(reader, selection) if reader else repeat(None)
        if reader is not None and plan.wants_pilot and (allow_large or plan.can_start):
            plan, networks = plan.with_pilot(reader, weighted)
        shares = plan_run(selection, plan.cost, runner.workers, allow_large, copy, plan.advice)
        if plan.advice and plan.is_long:
            log.note(plan.advice.strip())
            runner.progress.set_description_str(f"{method} (`score={ADVISED}` is faster)", refresh=False)
        checks, found = NetworkChecks(selection, depth, trust_values), {}
        vetted = vetted_groups(selection, note, None if reader is None else checks.remarks.append, ahead=runner.ahead)
        for (group, expr), network in zip(vetted, runner.ahead(networks), strict=False):
            steps, own, scored, edges = plan.steps(group), selection.of(group), expr.scorable(min_detected), None
            a_second = runner.part(shares[group.name] / sum(steps))
            a_second.advance(steps.reading)
            if network is not None and fdr is not None:
                testing = a_second.part(steps.testing)
                edges = find_edges(network, testing, fdr=fdr, tested=scored, anchors=own.anchors, weighted=weighted)
                checks.look_at(group, network, edges)
            if edges is None or most_scored is None:
                matrix = score_matrix(expr, own.method, a_second.part(steps.scoring), own.anchors, np.float32)
                scores = over_var(matrix, own.genes, adata.n_vars, own.anchors)
            else:
                scores = _edge_scores(plan, group, expr, edges, a_second)
            found[group.name] = _GroupResult(scores, scored, expr.detected, expr.checks(), edges)
            log.note(f"{group.name}: {len(group.cells):,} cells" + (f", {len(edges.first):,} edges" if edges else ""))
    warn_of_nothing_scored(selection, {name: result.scored for name, result in found.items()})
    if reader is not None and reader.source.has_counts and not selection.params.get("informative") and genes is None:
        log.note("`sc_aldg.pp.informative_genes` chooses each group's own genes, which have far more edges")
    for remark in checks.remarks:
        log.note(remark)

    _put_results(draft, selection.genes_by_group, found)
    if fdr is not None:
        draft.record["network"] = {"note": note} if reader is None else checks.finish(reader.source.used.name, note)
    return log.finish(draft, copy)


def _network_level(scorer: Method, fdr: float | None, depth: str | None) -> float | None:
    """The false discovery rate of the network, or None if the run builds none."""
    if fdr is not None:
        check_number("fdr", fdr, 0, 1, above=True)
    if scorer.has_network:
        return fdr
    if fdr not in (None, _DEFAULT_FDR) or depth not in (None, "auto"):
        raise ValueError(
            f"`fdr` and `depth` set the network, and method={scorer.name!r} has none. Leave them out, and use "
            "`adjust_for` and `tl.edge_significance`."
        )
    return None


def _most_scored(score: str | int) -> float | None:
    """Of a group's edges, or None if every pair is scored."""
    if isinstance(score, str):
        if score not in ("all", "network"):
            raise ValueError(
                f'Unknown value of `score` {score!r}. Pass "all", "network" or a number of edges, such as 1000.'
            )
        return None if score == "all" else math.inf
    check_count("score", score, 0)
    return int(score)


def _edge_scores(plan: Plan, group: Group, expr: Expression, edges: Edges, a_second: Runner) -> sparse.csr_matrix:
    """Over all of `var`, with NaN for the edges that are left out. `a_second` has one planned second of the bar."""
    own, count = plan.selection.of(group), int(min(len(edges.first), plan.most_scored or 0))
    first, second, scores = edges.first[:count], edges.second[:count], np.full(len(edges.first), np.nan, np.float32)
    seconds = plan.edge_seconds(group, count, edge_density(np.diff(expr.values.indptr), first, second, expr.n_cells))
    a_second.extra(seconds - plan.steps(group).scoring)
    scores[:count] = score_pairs(expr, own.method, a_second.part(seconds), first, second)
    return of_pairs(scores, own.genes[edges.first], own.genes[edges.second], own.adata.n_vars)


def _put_results(draft: Draft, genes: dict[str, Array], found: dict[str, _GroupResult]) -> None:
    draft.put_matrices({name: result.scores for name, result in found.items()})
    draft.put_scored(genes, {name: result.scored for name, result in found.items()})
    detected = {name: result.detected for name, result in found.items()}
    draft.record["detected_key"] = draft.put_by_gene("detected", genes, detected, np.int32(0))
    draft.put_checks(genes, {name: result.checks for name, result in found.items()})
    if networks := {name: result.edges for name, result in found.items() if result.edges is not None}:
        put_edges(draft, genes, networks)
