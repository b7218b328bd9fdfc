"""`tl.coexpression`: the scores and the network of each group of cells."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

from anndata import AnnData

from .._aldg.methods.registry import as_params, from_params
from .._anndata.checks.foreign_check import check_foreign_rna
from .._anndata.checks.network_checks import NetworkChecks
from .._anndata.foreign import with_foreign_rna, without_foreign_genes
from .._anndata.informative import with_informative_genes
from .._anndata.log import Log
from .._anndata.read.source import open_counts
from .._anndata.select.selection import Selection, select
from .._anndata.store.coexpression import put_coexpression
from .._anndata.store.foreign import put_foreign_marks, put_foreign_rna
from .._anndata.store.keys import COEXPRESSION
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._messages import check_count, check_number, warn_of_ignored
from .._run.method import Method
from .._run.runner import open_runner
from .._typing import Array, Labels, Seed
from ._coexpression_groups import NetworkInput, Options, analyse_groups
from ._docs import shared_parameters

if TYPE_CHECKING:
    from distributed import Client

_DEFAULT_FDR = 0.05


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
    remove_foreign: bool = True,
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
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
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
    options = Options(
        fdr=fdr,
        weighted=weighted,
        depth=depth,
        trust_values=trust_values,
        most_scored=_check_score(score, has_network=fdr is not None),
        allow_large=allow_large,
        copy=copy,
    )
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
    selection = with_informative_genes(selection, remove_foreign)
    selection = with_foreign_rna(selection, remove_foreign, keeps_genes=genes is not None)
    selection = without_foreign_genes(selection)
    draft = Draft(adata, method if key_added is None else key_added, copy)
    draft.start_record(
        COEXPRESSION,
        selection,
        fdr=fdr,
        depth=depth,
        score=score if isinstance(score, str) else int(score),
        weighted=bool(weighted),
        trust_values=bool(trust_values),
    )
    network_input = _open_network_input(selection, options)

    # Compute each group's edges and scores
    log = Log(f"co-expression of {len(selection.genes):,} genes by {selection.method.label}")
    log.note_foreign(selection)
    checks = NetworkChecks(selection, depth, checks_typical_pair=not (trust_values or network_input.has_lost_counts))
    with open_runner(resolve_n_jobs(n_jobs, client), client, method) as runner:
        results = analyse_groups(selection, network_input, options, checks, runner, log)
    edges = {group: result.edges for group, result in results.items()}
    foreign_check = check_foreign_rna(selection, network_input.reader, edges, checks.pooled)
    checks.foreign_warning = foreign_check.warning
    if genes is None:
        _suggest_informative_genes(selection, network_input, log)
    for remark in checks.score_remarks:
        log.note(remark)

    # Store them
    put_coexpression(draft, selection, results)
    put_foreign_rna(draft, selection.foreign)
    put_foreign_marks(draft, foreign_check.marks)
    if network_input.reader is not None:
        draft.record["network"] = checks.finish(network_input.reader.source.used.name, network_input.note)
    elif fdr is not None:  # the note says why no network could be built
        draft.record["network"] = {"note": network_input.note}
    return log.finish(draft, copy)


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


def _open_network_input(selection: Selection, options: Options) -> NetworkInput:
    """Return what the networks are built from, and warn of arguments that have no effect on this run."""
    if options.fdr is None:
        warn_of_ignored(
            coexpression,
            "where no network is built",
            depth=options.depth,
            trust_values=options.trust_values,
            weighted=options.weighted,
        )
        return NetworkInput(reader=None, note=None)

    reader, note = open_counts(selection, options.depth, options.trust_values)
    if reader is not None:
        warn_of_ignored(
            coexpression,
            "by the network, which takes all cells. It holds for the scores; for those alone, pass `fdr=None`",
            min_expression=selection.params["min_expression"],
        )
    elif options.most_scored is not None:  # with no network there are no edges to score
        raise ValueError(note)
    return NetworkInput(reader, note)


def _suggest_informative_genes(selection: Selection, network_input: NetworkInput, log: Log) -> None:
    """Mention `pp.informative_genes` in the log, if the run did not use it and has the counts that it needs."""
    has_counts = network_input.reader is not None and network_input.reader.source.has_counts
    if has_counts and not selection.params.get("informative"):
        log.note("`sc_aldg.pp.informative_genes` chooses each group's own genes, which have far more edges")
