"""`get.cell_network`: the whole network of one cell."""

import numbers
from typing import cast

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._aldg.cell_networks import EdgeFilter, network_of_cell
from .._aldg.methods.local import LocalMethod
from .._anndata.reopen import reopen_groups
from .._anndata.store.fingerprint import values_changed_error
from .._anndata.store.keys import CELL_NETWORKS
from .._anndata.store.reader import read_record
from .._anndata.store.record import Record
from .._anndata.threads import resolve_n_jobs
from .._messages import not_found
from .._run.runner import open_runner
from .._typing import Array


def cell_network(
    adata: AnnData, cell: str | int, *, key: str = "csn", gene_symbols: str | None = None, n_jobs: int | None = None
) -> pd.DataFrame:
    """Return one cell's whole network. It is not stored, so it is computed with the stored parameters.

    Parameters
    ----------
    adata
        The results of :func:`sc_aldg.tl.cell_networks`. The cells and values must not have changed since.
    cell
        A name in ``obs_names``, or a position.
    key
        The key of the results.
    gene_symbols
        A column of ``var`` that names the genes; by default the one that the run used.
    n_jobs
        Threads, as in :func:`sc_aldg.tl.coexpression`.

    Returns
    -------
    A table with a row for each edge, and the columns ``gene_a`` and ``gene_b``.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.cell_networks(adata, "cell_type", adjust_for="total_counts")
    >>> network = sc_aldg.get.cell_network(adata, "cell7")
    >>> 2 * len(network) == int(adata.layers["csn_degree"][7].sum())
    True
    """
    record = read_record(adata, key, CELL_NETWORKS, check_cells=False)
    position = _find_cell(adata, cell)
    is_scored = np.asarray(record.entry("obs", record.uns["cells_key"]))
    if not is_scored[position]:
        raise ValueError(
            f"Cell {cell!r} was left out of {key!r}: its label or a covariate is missing, or its group was "
            "skipped, not chosen or subsampled. Rerun `sc_aldg.tl.cell_networks` so that it is included."
        )

    group_name = _group_of_cell(record, position)
    genes = record.scored_genes(group_name)
    network = _compute_network(record, group_name, genes, position, n_jobs)
    _check_same_degrees(record, genes, position, network)

    labels = record.gene_labels(gene_symbols)[genes]
    first, second = np.nonzero(np.triu(network))
    return pd.DataFrame({"gene_a": labels[first], "gene_b": labels[second]})


def _find_cell(adata: AnnData, cell: str | int) -> int:
    """Return the position in `obs` of a cell that is given by name or by position, which may count from the end."""
    if isinstance(cell, numbers.Integral):
        if not -adata.n_obs <= int(cell) < adata.n_obs:
            raise KeyError(f"There is no cell {cell}: positions run from 0 to {adata.n_obs - 1}.")
        return int(cell) % adata.n_obs
    matches = np.flatnonzero(adata.obs_names == cell)
    if len(matches) > 1:
        raise ValueError(f"Several cells are called {cell!r}. Pass a position instead.")
    if len(matches) == 0:
        raise KeyError(not_found("cell", cell, adata.obs_names))
    return int(matches[0])


def _group_of_cell(record: Record, position: int) -> str:
    """Return the name of the group that has the cell at this position in `obs`."""
    names = [name for name, cells in record.cells.items() if position in cells]
    # If no group has it, None asks for the run's only group, and is an error if there are several
    return record.one_group(names or None)


def _compute_network(record: Record, group_name: str, genes: Array, position: int, n_jobs: int | None) -> Array:
    """Return the network of the cell at `position` in `obs`, as a boolean matrix over `genes` (positions in `var`)."""
    if len(genes) < 2:
        return np.zeros((len(genes), len(genes)), bool)

    (group,) = reopen_groups(record, [group_name], genes)
    expr = group.expression
    cells = group.cells
    if "neighbors_key" in record.uns:  # the local form, which estimates the network among the cell's neighbours
        neighbourhoods = sparse.csr_matrix(record.entry("obsp", record.uns["neighbors_key"]))
        cells = np.sort(neighbourhoods[position].indices)
        expr = expr.subset_cells(np.searchsorted(group.cells, cells))
    place_of_cell = int(np.searchsorted(cells, position))

    allowed = None
    if "allowed_key" in record.groups:
        allowed = record.matrix(group_name, "allowed")[genes][:, genes]
    edge_filter = EdgeFilter(expressed=bool(record.params.get("expressed")), allowed=allowed)

    method = cast(LocalMethod, record.method)
    with open_runner(resolve_n_jobs(n_jobs), title="cell network") as runner:
        return network_of_cell(expr, method, edge_filter, place_of_cell, runner)


def _check_same_degrees(record: Record, genes: Array, position: int, network: Array) -> None:
    """Raise a ValueError if the run stored degrees for the cell, and its network as computed disagrees with them."""
    if "degree_key" not in record.uns:
        return
    degree_layer = record.entry("layers", record.uns["degree_key"])
    stored_degree = sparse.csr_matrix(degree_layer[[position]])[:, genes].toarray()[0]
    degree = network.sum(axis=1)

    # If genes were dropped since the run, a degree may be lower than it was, but never higher
    has_all_genes = record.adata.n_vars == record.uns["n_vars"]
    disagrees = (degree != stored_degree) if has_all_genes else (degree > stored_degree)
    if disagrees.any():
        raise values_changed_error(record)
