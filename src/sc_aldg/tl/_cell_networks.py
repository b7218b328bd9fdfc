from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._aldg.cell_networks import Rule, group_networks, local_networks
from .._aldg.methods.local import LocalMethod
from .._aldg.methods.registry import as_params, check_edge_rule
from .._aldg.neighbourhoods import find_neighbourhoods
from .._anndata.checks.budget import plan_run, workload_of
from .._anndata.checks.vetting import vetted_groups, warn_of_nothing_scored
from .._anndata.log import Log
from .._anndata.reopen import scored_genes
from .._anndata.select.cells import Group
from .._anndata.select.genes import as_pairs, find_genes, gene_labels
from .._anndata.select.neighbours import neighbour_source
from .._anndata.select.selection import Selection, select
from .._anndata.store.cell_networks import put_networks, supported_pairs
from .._anndata.store.keys import CELL_NETWORKS
from .._anndata.store.reader import read
from .._anndata.store.writer import Draft
from .._anndata.threads import threads
from .._messages import check_count, warn
from .._run.cost import Cost
from .._run.runner import open_runner
from .._typing import Array, Labels, Seed
from ._docs import shared_parameters

if TYPE_CHECKING:
    from distributed import Client

_NEIGHBOURS = 100


@shared_parameters
def cell_networks(
    adata: AnnData,
    groupby: str | None = None,
    *,
    groups: Labels | None = None,
    genes: Iterable[str] | None = None,
    mask_var: str | Array | None = None,
    anchors: Iterable[str] | None = None,
    pairs: Iterable[Sequence[str]] | None = None,
    degree: bool = True,
    expressed: bool = False,
    network: str | None = None,
    n_neighbors: int | None = None,
    neighbors_key: str | None = None,
    use_rep: str | None = None,
    gene_symbols: str | None = None,
    layer: str | None = None,
    use_raw: bool = False,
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
    key_added: str = "csn",
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    allow_large: bool = False,
    copy: bool = False,
) -> AnnData | None:
    """Find in which cells genes are co-expressed.

    The informative genes are taken only through ``network``.

    Parameters
    ----------
    adata
        Log-normalised data: in memory, backed, or held in Dask arrays.
    {main}
    anchors
        Genes that each get a layer of their edges.
    pairs
        Pairs of genes that each get a column of their edge. They and the anchors join the chosen genes.
    degree
        Whether to count each gene's edges. That takes all pairs, so turn it off for a few anchors or pairs.
    expressed
        Give an edge only to cells that express both genes. Otherwise two genes that are off together count too.
    network
        The key of a result of :func:`coexpression`: keep only its supported edges, and by default take its genes. With
        the same ``groupby`` each group keeps its own edges, and otherwise those of any group.

    Other Parameters
    ----------------
    {selection}
    n_neighbors, neighbors_key, use_rep
        Any of these asks for the local form: each cell's network is estimated among the ``n_neighbors``
        (default 100) cells of its group that are nearest to it, itself included. Distance is along scanpy's
        neighbour graph, or with ``use_rep`` in that ``obsm`` embedding.
    method
        The edge rule: ``"aldg"`` or ``"avgcsn"``.
    {estimator}
    key_added
        The key of the results. A rerun replaces them whole.
    {running}

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set:

    ``layers["<key>_degree"]``
        Each gene's number of edges in each cell.
    ``layers["<key>_<anchor>"]``
        1 where anchor-gene is an edge in the cell.
    ``obsm["<key>_edges"]``
        A 0/1 column ``"<gene>|<gene>"`` for each of ``pairs``.
    ``obs["<key>_scored"]``, ``varm["<key>"]``
        Which cells, and which genes in which group, were scored. All else is 0 in the layers.
    ``obsp["<key>_neighbors"]``
        In the local form, each cell's neighbourhood.
    ``uns["<key>"]``
        The parameters, the table of groups, and the layer of each anchor.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.cell_networks(adata, "cell_type", anchors=["LIN1"], adjust_for="total_counts")
    >>> "csn_LIN1" in adata.layers, adata.layers["csn_degree"].shape
    (True, (400, 100))
    """
    check_edge_rule(method)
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
    named = [] if pairs is None else as_pairs(pairs)
    if not (degree or named or anchors is not None):
        raise ValueError("With `degree=False` there is nothing to compute. Pass `anchors` or `pairs`.")
    supporting = None if network is None else read(adata, network)
    if supporting is not None and genes is None and mask_var is None:
        mask_var = np.isin(np.arange(adata.n_vars), scored_genes(supporting, supporting.group_names()))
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
        extra_genes=[gene for pair in named for gene in pair],
    )
    if expressed:
        selection = replace(selection, zeros_needed_by="`expressed=True`")
    allowed = {} if supporting is None else supported_pairs(supporting, selection)
    local = (n_neighbors, neighbors_key, use_rep) != (None, None, None)
    size = _NEIGHBOURS if n_neighbors is None else n_neighbors
    if local:
        check_count("n_neighbors", size, min_cells)
        source = neighbour_source(adata, neighbors_key, use_rep)
    draft = Draft(adata, key_added, copy)
    draft.require_writable_obs()
    form = {"n_neighbors": size if local else None, "neighbors_key": neighbors_key, "use_rep": use_rep}
    draft.describe(CELL_NETWORKS, selection, degree=bool(degree), expressed=bool(expressed), network=network, **form)
    wanted, anchor_names = _wanted_pairs(selection, named)
    scorer = cast(LocalMethod, selection.method)
    work = workload_of(replace(selection, anchors=None if degree else np.unique(wanted[:, 0])))

    def cost_of(group: Group) -> Cost:
        cost = work.cost(len(group.cells), group.strata)
        return cost._replace(seconds=len(group.cells) * work.seconds(size)) if local else cost

    networks, links = [], []
    scored, checks = {}, {}
    used = np.zeros(adata.n_obs, bool)
    log = Log(f"cell networks of {len(selection.genes):,} genes")
    with open_runner(threads(n_jobs, client), client, "cell networks") as runner:
        shares = plan_run(selection, cost_of, runner.workers, allow_large, copy)
        for group, expr in vetted_groups(selection):
            own = allowed[group.name][selection.genes][:, selection.genes] if allowed else None
            task = expr, scorer, Rule(bool(expressed), own), wanted, degree, runner.part(shares[group.name])
            scored[group.name] = expr.scorable(scorer.min_detected)
            log.note(f"{group.name}: {len(group.cells):,} cells")
            checks[group.name] = expr.checks()
            used[group.cells] = True
            if local:
                found = find_neighbourhoods(source, group.cells, size)
                found = [near if len(near) >= min_cells else near[:0] for near in found]
                used[group.cells] = [len(near) > 0 for near in found]
                links += [(cell, group.cells[near]) for cell, near in zip(group.cells, found, strict=True)]
                networks.append(local_networks(*task, found))
            else:
                networks.append(group_networks(*task))
    if local:
        _put_neighbourhoods(draft, links, min_cells)
    if allowed:
        draft.put_matrices(allowed, "allowed")
    put_networks(draft, selection, networks, used, anchor_names, ["|".join(pair) for pair in named])
    warn_of_nothing_scored(selection, scored)
    draft.put_checks(selection.genes_by_group, checks)
    draft.put_scored(selection.genes_by_group, scored)
    return log.finish(draft, copy)


def _wanted_pairs(selection: Selection, named: list[tuple[str, str]]) -> tuple[Array, list[str]]:
    """Each anchor against every gene and then the named pairs, by position among the chosen genes."""
    adata = selection.adata
    symbols = selection.params["gene_symbols"]
    n_genes = len(selection.genes)
    anchors = np.zeros(0, int) if selection.anchors is None else selection.anchors
    anchored = np.column_stack([np.repeat(anchors, n_genes), np.tile(np.arange(n_genes), len(anchors))])
    listed = np.searchsorted(selection.genes, find_genes(adata, [gene for pair in named for gene in pair], symbols))
    anchor_names = list(gene_labels(adata, symbols)[selection.genes[anchors]])
    return np.concatenate([anchored, listed.reshape(-1, 2)]), anchor_names


def _put_neighbourhoods(draft: Draft, links: list[tuple[int, Array]], min_cells: int) -> None:
    sizes = np.array([len(near) for _, near in links])
    if not sizes.all():
        problem = f"reach fewer than `min_cells={min_cells}` cells of their group along the neighbour graph"
        if not sizes.any():
            raise ValueError(f'All cells {problem}. Pass `use_rep="X_pca"`, or leave out `groupby`.')
        warn(f'{(sizes == 0).sum()} cells {problem}, and are left out. `use_rep="X_pca"` has no such gaps.')
    places = np.repeat([cell for cell, _ in links], sizes), np.concatenate([near for _, near in links])
    graph = sparse.csr_matrix((np.ones(sizes.sum(), bool), places), shape=(draft.adata.n_obs,) * 2)
    draft.record["neighbors_key"] = draft.put("obsp", "neighbors", graph)
