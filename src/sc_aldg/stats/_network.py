from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._counts.coding import completed
from .._counts.depth import Depth, cell_total, find_depth, gene_shares, ranked
from .._counts.matrix import Matrix
from .._counts.signatures import PROBED_CELLS, is_derived, varies_in_depth
from .._engine.matrix import score_pairs
from .._engine.runner import open_runner
from .._engine.strata import as_covariate, is_missing
from .._engine.values import tamed
from .._messages import check_number, warn
from .._methods import make_method
from .._network import SHAPES, Adjustment, find_edges
from .._typing import Array, Seed
from ._arrays import checked_matrix

if TYPE_CHECKING:
    from distributed import Client


def network(
    X: Any,
    *,
    depth: Any = "auto",
    covariates: Any = None,
    fdr: float = 0.05,
    names: Sequence[str] | None = None,
    trust_values: bool = False,
    rng: Seed = 0,
    n_jobs: int | None = None,
    client: "Client | None" = None,
) -> pd.DataFrame:
    """Test all pairs of columns, and list the supported edges.

    Parameters
    ----------
    X
        Cells x genes: an array, a sparse matrix or a DataFrame, whose columns name the genes.
    depth
        Each cell's total count; ``"auto"`` to read it from the values where they allow that; or None.
    covariates
        What else to adjust for: one value per cell, or a DataFrame or dict of such columns. Strings, categories
        and integer codes are labels.
    fdr
        The false discovery rate. 1 keeps every pair.
    names, rng
        As in :func:`pairwise`.
    trust_values, n_jobs, client
        As in :func:`sc_aldg.tl.coexpression`.

    Returns
    -------
    The table of :func:`sc_aldg.get.network` without ``group``. Unnamed genes stand as their positions, and
    ``score`` is the unadjusted aLDG.

    Examples
    --------
    >>> import numpy as np, sc_aldg
    >>> x, noise = np.random.default_rng(0).normal(size=(2, 300))
    >>> sc_aldg.stats.network(np.column_stack([x, x**2, noise]))[["gene_a", "gene_b", "shape"]].values.tolist()
    [[0, 1, 'non-monotone']]
    """
    check_number("fdr", fdr, 0, 1, above=True)
    method = make_method("aldg", rng=rng)
    expr = checked_matrix(X, method, None, names)
    values, depth, shares = _normalised(expr.values, depth, trust_values)
    with open_runner(n_jobs, client, "network") as runner:
        adjustment = Adjustment.of(expr.n_cells, depth, _covariate_table(covariates, expr.n_cells))
        edges = find_edges(values, adjustment, runner.part(0.7), fdr=fdr, tested=expr.varying(), shares=shares)
        first, second = np.sort([edges.first, edges.second], axis=0)
        scores = score_pairs(expr, method, runner.part(0.3), first, second)
    labels = np.arange(expr.values.shape[1]) if expr.names is None else expr.names
    return pd.DataFrame(
        {
            "gene_a": labels[first],
            "gene_b": labels[second],
            "strength": edges.strength,
            "shape": np.array(SHAPES, object)[edges.shape],
            "trend": edges.trend,
            "score": scores,
            "pval": edges.pval,
            "pval_adj": edges.pval_adj,
        }
    )


def _normalised(
    values: sparse.csc_matrix, depth: Any, trust_values: bool
) -> tuple[sparse.csc_matrix, Array | None, Array | None]:
    """The values to rank, the depth, and the genes' shares of a cell's counts."""
    values = tamed(values)
    n_cells, n_genes = values.shape
    cells = np.arange(n_cells)
    matrix = Matrix("X", lambda rows: values[rows], cells[:: n_cells // PROBED_CELLS + 1], np.arange(n_genes))
    if matrix.coding is None and not trust_values and is_derived(matrix.typical):
        raise ValueError(
            "The values look regressed or imputed, which makes unrelated genes depend on each other. Pass the "
            "log-normalised values with `covariates=`. If they are as measured, pass `trust_values=True`."
        )
    if not isinstance(depth, str) or depth != "auto":
        found = None if depth is None else Depth.of_column("depth", _checked_depth(depth, n_cells))
    elif (found := find_depth(matrix, cells, {}, ())) is None and varies_in_depth(matrix.typical):
        warn("The cells differ in sequencing depth, which these values do not give away. Pass it as `depth=`.")
    depth = None if found is None else found.values
    return ranked(matrix, values, depth), depth, gene_shares(matrix, values, depth, cell_total(matrix, found))


def _checked_depth(depth: Any, n_cells: int) -> Array:
    values = np.asarray(depth).ravel()
    if values.shape != (n_cells,) or values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values >= 0)).all():
        raise ValueError(f'`depth` must be "auto", None, or a total count for each of the {n_cells} cells.')
    return completed(values.astype(float))


def _covariate_table(covariates: Any, n_cells: int) -> pd.DataFrame | None:
    if covariates is None:
        return None
    table = pd.DataFrame(covariates)
    if len(table) != n_cells or any(is_missing(column).any() for _, column in table.items()):
        raise ValueError(f"`covariates` must hold a value for each of the {n_cells} cells, none missing.")
    return pd.DataFrame({index: as_covariate(column) for index, (_, column) in enumerate(table.items())})
