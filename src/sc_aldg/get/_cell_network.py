import numbers
from typing import cast

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._aldg.cell_networks import Rule, cell_edges
from .._aldg.methods.local import LocalMethod
from .._anndata.read.values import read_groups
from .._anndata.reopen import revisit, values_changed
from .._anndata.store.keys import CELL_NETWORKS
from .._anndata.store.reader import read
from .._anndata.threads import threads
from .._messages import not_found
from .._run.runner import open_runner


def cell_network(
    adata: AnnData, cell: str | int, *, key: str = "csn", gene_symbols: str | None = None, n_jobs: int | None = None
) -> pd.DataFrame:
    """One cell's whole network, computed now with the stored parameters.

    Parameters
    ----------
    adata
        Holds the results of :func:`sc_aldg.tl.cell_networks`, and still the same cells and values.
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
    One row an edge, with the columns ``gene_a`` and ``gene_b``.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(200)
    >>> sc_aldg.tl.cell_networks(adata, "cell_type", adjust_for="total_counts")
    >>> network = sc_aldg.get.cell_network(adata, "cell7")
    >>> 2 * len(network) == int(adata.layers["csn_degree"][7].sum())
    True
    """
    record, position = read(adata, key, CELL_NETWORKS, check_cells=False), _position(adata, cell)
    if not np.asarray(record.entry("obs", record.uns["cells_key"]))[position]:
        raise ValueError(
            f"Cell {cell!r} was left out of {key!r}: its label or a covariate is missing, or its group was "
            "skipped, not chosen or subsampled. Rerun `sc_aldg.tl.cell_networks` so that it is included."
        )
    name = record.one_group([name for name, cells in record.cells.items() if position in cells] or None)
    genes = record.scored(name)
    network = np.zeros((len(genes),) * 2, bool)
    if len(genes) > 1:
        group, expr = next(read_groups(revisit(record, genes, [name])))
        cells = group.cells
        if "neighbors_key" in record.uns:
            cells = np.sort(sparse.csr_matrix(record.entry("obsp", record.uns["neighbors_key"]))[position].indices)
            expr = expr.of_cells(np.searchsorted(group.cells, cells))
        allowed = record.matrix(name, "allowed")[genes][:, genes] if "allowed_key" in record.groups else None
        rule = Rule(bool(record.params.get("expressed")), allowed)
        with open_runner(threads(n_jobs), None, "cell network") as runner:
            network = cell_edges(
                expr, cast(LocalMethod, record.method), rule, int(np.searchsorted(cells, position)), runner
            )
    if "degree_key" in record.uns:
        stored = sparse.csr_matrix(record.entry("layers", record.uns["degree_key"])[[position]])[:, genes]
        found, stored = network.sum(axis=1), stored.toarray()[0]
        # Dropping genes can only lower a degree
        if (found > stored).any() or (adata.n_vars == record.uns["n_vars"] and (found != stored).any()):
            raise values_changed(record)
    labels = record.labels(gene_symbols)[genes]
    first, second = np.nonzero(np.triu(network))
    return pd.DataFrame({"gene_a": labels[first], "gene_b": labels[second]})


def _position(adata: AnnData, cell: str | int) -> int:
    if isinstance(cell, numbers.Integral):
        if not -adata.n_obs <= int(cell) < adata.n_obs:
            raise KeyError(f"There is no cell {cell}: positions run from 0 to {adata.n_obs - 1}.")
        return int(cell) % adata.n_obs
    matches = np.flatnonzero(adata.obs_names == cell)
    if len(matches) > 1:
        raise ValueError(f"Several cells are called {cell!r}. Pass a position instead.")
    if not len(matches):
        raise KeyError(not_found("cell", cell, adata.obs_names))
    return int(matches[0])
