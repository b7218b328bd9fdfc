"""`tl.cell_networks`: find in which cells genes are co-expressed."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._aldg.cell_networks import EdgeFilter, group_networks, local_networks
from .._aldg.methods.local import LocalMethod
from .._aldg.methods.registry import as_params, check_edge_rule
from .._aldg.neighbourhoods import find_neighbourhoods
from .._anndata.checks.budget import budget_groups, workload_of
from .._anndata.checks.value_checks import (
    check_depth_in_scores,
    check_nothing_scored,
    check_outliers,
    find_outliers,
    refuse_bad_values,
)
from .._anndata.cluster.tasks import ByGroup
from .._anndata.log import Log
from .._anndata.opening import open_groups
from .._anndata.read.group_data import GroupData
from .._anndata.reopen import scored_genes
from .._anndata.select.cells import Group
from .._anndata.select.genes import as_pairs, find_genes
from .._anndata.select.selection import Selection
from .._anndata.store.cell_networks import GroupCellNetworks, WantedPairs, put_cell_networks, supported_pairs
from .._anndata.store.keys import CELL_NETWORKS
from .._anndata.store.reader import read_record
from .._anndata.store.run import start_record
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._run.cost import Cost
from .._run.runner import open_runner
from .._typing import Array, GroupBy, Labels, Seed
from ._cell_neighbours import LocalForm, check_neighbourhoods, select_local_form
from ._docs import shared_parameters

if TYPE_CHECKING:
    from distributed import Client


@shared_parameters
def cell_networks(
    adata: AnnData,
    groupby: GroupBy | None = None,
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

    Each cell gets a network of its own: it has an edge between two genes if more cells lie close to it in both genes
    than would if the genes were independent. Only what you ask for is stored: each gene's number of edges, and the
    edges of ``anchors`` and ``pairs``. :func:`sc_aldg.get.cell_network` gives the whole network of one cell.

    Unlike in :func:`coexpression`, the genes that :func:`sc_aldg.pp.informative_genes` marked are not the default for
    ``genes``. To use them, pass as ``network`` the key of a result that was computed on them.

    Parameters
    ----------
    adata
        Log-normalised data: in memory, backed, or held in Dask arrays.
    {main}
    anchors
        Genes whose edges to all the chosen genes are stored, in one layer for each anchor.
    pairs
        Pairs of genes whose edge is stored, in one column for each pair. Their genes and the anchors are added to the
        chosen genes.
    degree
        Whether to count each gene's edges. That takes all pairs of genes, so turn it off if you need only a few
        anchors or pairs.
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
        1 where the cell has an edge between the anchor and the gene.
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
    # Check the arguments, and choose the cells and genes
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
    named_pairs = [] if pairs is None else as_pairs(pairs)
    if not degree and not named_pairs and anchors is None:
        raise ValueError("With `degree=False` there is nothing to compute. Pass `anchors` or `pairs`.")

    network_record = None if network is None else read_record(adata, network)
    if network_record is not None and genes is None and mask_var is None:
        network_genes = scored_genes(network_record, network_record.group_names())
        mask_var = np.isin(np.arange(adata.n_vars), network_genes)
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
        extra_genes=_genes_of(named_pairs),
    )
    allowed = {} if network_record is None else supported_pairs(network_record, selection)
    local_form = select_local_form(
        adata, n_neighbors=n_neighbors, neighbors_key=neighbors_key, use_rep=use_rep, min_cells=min_cells
    )

    selection = selection.with_params(
        degree=bool(degree),
        expressed=bool(expressed),
        network=network,
        n_neighbors=None if local_form is None else local_form.n_neighbors,
        neighbors_key=neighbors_key,
        use_rep=use_rep,
    )
    draft = Draft(adata, key_added, copy, layer=layer)
    draft.require_writable_obs()
    wanted = _list_wanted_pairs(selection, named_pairs)

    # Compute
    log = Log(f"cell networks of {len(selection.genes):,} genes", selection)
    with open_runner(resolve_n_jobs(n_jobs, client), client, "cell networks") as runner:
        costs = [_estimate_cost(selection, group, wanted, local_form) for group in selection.kept_groups]
        shares = budget_groups(selection, costs, runner.workers, allow_large, copy)
        refuse_bad_values(selection)
        selection.report(check_depth_in_scores(selection))
        results = selection.map(
            _networks_of_group,
            runner,
            shares=shares,
            sends="tiles",
            method=cast(LocalMethod, selection.method),
            pairs=wanted.genes,
            with_degree=bool(degree),
            expressed=bool(expressed),
            allowed=ByGroup(allowed) if allowed else None,
            local_form=local_form,
        )
    for name, result in results.items():
        log.note(f"{name}: {len(result.cells):,} cells")
    selection.report(check_outliers(selection, {name: result.has_outliers for name, result in results.items()}))
    if local_form is not None:
        neighbourhoods = {name: result.neighbourhoods for name, result in results.items()}
        selection.report(check_neighbourhoods(neighbourhoods, local_form.min_cells))
    selection.report(check_nothing_scored(selection, {name: result.scored for name, result in results.items()}))

    # Store
    start_record(draft, CELL_NETWORKS, selection)
    put_cell_networks(draft, selection, results, wanted, allowed)
    return draft.commit(selection.findings, log)


def _genes_of(named_pairs: list[tuple[str, str]]) -> list[str]:
    """Return the genes of the pairs in one list, pair after pair."""
    return [gene for pair in named_pairs for gene in pair]


def _list_wanted_pairs(selection: Selection, named_pairs: list[tuple[str, str]]) -> WantedPairs:
    """Return the pairs whose edges are to be stored: each anchor against every chosen gene, then the named pairs."""
    adata = selection.adata
    gene_symbols = selection.params["gene_symbols"]
    n_genes = len(selection.genes)

    anchors = np.zeros(0, int)
    if selection.anchor_genes is not None:
        anchors = np.searchsorted(selection.genes, selection.anchor_genes)
    anchor_of_pair = np.repeat(anchors, n_genes)
    partner_of_pair = np.tile(np.arange(n_genes), len(anchors))
    anchor_pair_genes = np.column_stack([anchor_of_pair, partner_of_pair])

    positions_in_var = find_genes(adata, _genes_of(named_pairs), gene_symbols)
    named_pair_genes = np.searchsorted(selection.genes, positions_in_var).reshape(-1, 2)

    return WantedPairs(
        genes=np.concatenate([anchor_pair_genes, named_pair_genes]),
        anchor_names=list(selection.values.labels[selection.genes[anchors]]),
        named_pairs=named_pairs,
    )


def _estimate_cost(selection: Selection, group: Group, wanted: WantedPairs, local_form: LocalForm | None) -> Cost:
    """Return the time and memory that one group's cell networks will take."""
    # Degrees take all pairs. Without them, the cost is at most that of the pairs' first genes against all genes.
    row_genes = None if selection.params["degree"] else selection.genes[np.unique(wanted.genes[:, 0])]
    workload = workload_of(replace(selection, anchor_genes=row_genes), group)
    cost = workload.cost(len(group.cells), group.strata)
    if local_form is None:
        return cost
    # Every cell is a run of its own, on its neighbourhood
    return cost._replace(seconds=len(group.cells) * workload.seconds(local_form.n_neighbors))


def _networks_of_group(
    group: GroupData,
    method: LocalMethod,
    pairs: Array,
    with_degree: bool,
    expressed: bool,
    allowed: sparse.csr_matrix | None,
    local_form: LocalForm | None,
) -> GroupCellNetworks:
    """Return the networks of one group's cells. `pairs` are `WantedPairs.genes`, and `allowed` is over `var`."""
    expr = group.expression
    if allowed is not None:
        allowed = allowed[group.genes][:, group.genes]
    edge_filter = EdgeFilter(expressed=expressed, allowed=allowed)

    if local_form is None:
        neighbourhoods = []
        networks = group_networks(expr, method, edge_filter, group.runner, pairs=pairs, with_degree=with_degree)
    else:
        neighbourhoods = find_neighbourhoods(
            local_form.graph_or_embedding,
            group.cells,
            n_neighbors=local_form.n_neighbors,
            min_cells=local_form.min_cells,
        )
        networks = local_networks(
            expr, method, edge_filter, group.runner, neighbourhoods=neighbourhoods, pairs=pairs, with_degree=with_degree
        )
    return GroupCellNetworks(
        cells=group.cells,
        networks=networks,
        scored=expr.scorable(method.min_detected),
        checks=expr.checksums(),
        has_outliers=find_outliers(method, expr),
        neighbourhoods=neighbourhoods,
    )
