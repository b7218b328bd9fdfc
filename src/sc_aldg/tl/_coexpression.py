from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._engine.matrix import score_matrix
from .._engine.method import Method
from .._engine.runner import open_runner
from .._input import plan_run, select, vetted_samples
from .._input.budget import workload_of
from .._input.network import NetworkSource, find_source, with_measured
from .._input.probe import Probe
from .._input.vetting import warn_of_nothing_scored
from .._messages import check_number
from .._methods import make_method
from .._network import Edges
from .._store import COEXPRESSION, Draft, over_var
from .._store.edges import put_edges
from .._typing import Array, Labels, Seed
from ._docs import shared_parameters

if TYPE_CHECKING:
    from distributed import Client

_DEFAULT_FDR = 0.05
_EDGE_BYTES = 90  # at the peak, for each of a kept pair's two entries
_NETWORK_SHARE = 0.1  # of the progress bar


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
    depth: str | None = "auto",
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
    {selection}
    anchors
        Score only these genes against all the chosen ones. Any that were not measured are left out, with a warning.
    method
        ``"aldg"``, or another measure of :func:`sc_aldg.stats.pairwise`. Only aLDG comes with a network.
    fdr
        The network's false discovery rate in each group. 1 keeps every pair, and None builds no network.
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
        The scores: symmetric, sparse, over all of ``var``.
    ``varm["<key>"]``, ``varm["<key>_detected"]``
        Which genes were scored in which group (constant genes are not), and in how many cells each is non-zero.
    ``uns["<key>"]``
        The parameters, the table of groups, and under ``"network"`` which depth and values were used.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.coexpression(adata, "cell_type", adjust_for="total_counts")
    >>> sc_aldg.get.network(adata, "A").columns.tolist()
    ['group', 'gene_a', 'gene_b', 'strength', 'shape', 'trend', 'score', 'pval', 'pval_adj']
    """
    scorer = make_method(
        method,
        threshold=threshold,
        bandwidth=bandwidth,
        min_expression=min_expression,
        window=window,
        alpha=alpha,
        min_detected=min_detected,
        rng=rng,
    )
    fdr = _network_level(scorer, fdr, depth)
    selection = select(
        adata,
        scorer,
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
    draft = Draft(adata, method if key_added is None else key_added, copy)
    draft.describe(COEXPRESSION, selection, fdr=fdr, depth=depth, trust_values=bool(trust_values))
    work = workload_of(selection)
    with open_runner(n_jobs, client, method) as runner:
        kept_edges = 0 if fdr is None else fdr**2 * work.n_rows * work.n_genes * len(selection.kept)
        shares = plan_run(selection, runner.workers, allow_large, more_bytes=_EDGE_BYTES * kept_edges, copy=copy)
        probe = Probe(selection)
        source, note = (None, None) if fdr is None else find_source(probe, depth, trust_values)
        samples = vetted_samples(
            selection, note, has_network=source is not None and source.depth is not None, probe=probe
        )
        found = {}
        for group, sample, measured in with_measured(source, selection, samples):
            part = runner.part(shares[group.name])
            scores = score_matrix(sample, scorer, part.part(1 - _NETWORK_SHARE), selection.anchors, np.float32)
            scored = sample.scorable(scorer)
            edges = None
            if source is not None and fdr is not None:
                edges = source.edges(group, measured, part.part(_NETWORK_SHARE), fdr=fdr, tested=scored)
            matrix = over_var(scores, selection.genes, adata.n_vars, selection.anchors)
            found[group.name] = _GroupResult(matrix, scored, sample.detected, sample.checks(), edges)
    warn_of_nothing_scored(selection, {name: result.scored for name, result in found.items()})
    _put_results(draft, selection.genes, found)
    if fdr is not None:
        draft.record["network"] = _provenance(source, note)
    return draft.commit(copy)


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


def _put_results(draft: Draft, genes: Array, found: dict[str, _GroupResult]) -> None:
    draft.put_matrices({name: result.scores for name, result in found.items()})
    draft.put_scored(genes, {name: result.scored for name, result in found.items()})
    detected = {name: result.detected for name, result in found.items()}
    draft.record["detected_key"] = draft.put_by_gene("detected", genes, detected, np.int32(0))
    draft.put_checks(genes, {name: result.checks for name, result in found.items()})
    if networks := {name: result.edges for name, result in found.items() if result.edges is not None}:
        put_edges(draft, genes, networks)


def _provenance(source: NetworkSource | None, note: str | None) -> dict[str, str]:
    used = {} if source is None else source.describe()
    return used if note is None else used | {"note": note}
