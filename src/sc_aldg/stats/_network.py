"""The network of a plain matrix."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._aldg.methods.registry import make_method
from .._aldg.scores import score_pairs
from .._counts.expression import Expression
from .._counts.measured import measure_matrix
from .._counts.probe import Probe, Rows, probed_cells
from .._counts.signatures import is_derived, typical_values
from .._counts.source import Source, lost_counts_warning
from .._messages import check_number, warn
from .._network.discovery import SHAPES, Edges, find_edges
from .._network.group import NetworkGroup
from .._network.typical_pair import SHARED_NOISE_WARNING, shared_factor_warning
from .._run.method import Method
from .._run.runner import Runner, open_runner
from .._strata import as_covariate, is_missing
from .._typing import Array, Seed
from ._arrays import checked_matrix

if TYPE_CHECKING:
    from distributed import Client

_TESTING_SHARE = 0.7  # of the progress bar; scoring the edges takes the rest


def network(
    X: Any,
    *,
    depth: Any = "auto",
    covariates: Any = None,
    fdr: float = 0.05,
    weighted: bool = True,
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
        ``"auto"`` reads the counts out of the values, and estimates each cell's size from them. If most genes were
        dropped, pass each cell's total count. None takes the values as they are.
    covariates
        What else to adjust for: one value per cell, or a DataFrame or dict of such columns. Strings, categories
        and integer codes are labels.
    fdr
        The false discovery rate. 1 keeps every pair.
    names, rng
        As in :func:`pairwise`.
    weighted, trust_values, n_jobs, client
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
    covariate_table = _checked_covariates(covariates, expr.n_cells)
    with open_runner(n_jobs, client, "network") as runner:
        group = _network_group(expr.values, depth, covariate_table, trust_values)
        edges, scores = _scored_edges(group, expr, method, fdr, weighted, runner)
    labels = np.arange(expr.values.shape[1]) if expr.names is None else expr.names
    return pd.DataFrame(
        {
            "gene_a": labels[edges.first],
            "gene_b": labels[edges.second],
            "strength": edges.strength,
            "shape": np.array(SHAPES, object)[edges.shape],
            "trend": edges.trend,
            "score": scores,
            "pval": edges.pval,
            "pval_adj": edges.pval_adj,
        }
    )


def _scored_edges(
    group: NetworkGroup, expr: Expression, method: Method, fdr: float, weighted: bool, runner: Runner
) -> tuple[Edges, Array]:
    """Return the edges among the genes that vary, and each edge's aLDG score."""
    edges = find_edges(group, runner.part(_TESTING_SHARE), fdr=fdr, tested=expr.varying(), weighted=weighted)
    scores = score_pairs(expr, method, runner.part(1 - _TESTING_SHARE), edges.first, edges.second)
    return edges, scores


def _network_group(
    values: sparse.csc_matrix, depth: Any, covariates: pd.DataFrame | None, trust_values: bool
) -> NetworkGroup:
    """Return the matrix as the network sees it, and warn if unrelated genes look dependent."""
    by_cell = values.tocsr()
    source = _source(by_cell, depth, trust_values)
    measured = measure_matrix(source, by_cell, covariates)
    group = NetworkGroup.from_measured(measured, covariates, may_adjust=depth is not None)
    if trust_values:
        return group
    if depth is not None and source.has_lost_counts:
        warn(lost_counts_warning(source.given.name, fix="Pass the counts"))
    elif group.typical_pair.shares_a_factor:
        remedy = "Pass the counts of all genes, their totals as `depth=`, or `covariates=`"
        warn(shared_factor_warning(group.typical_pair, "", remedy))
    elif group.typical_pair.cells_share_noise:
        warn(SHARED_NOISE_WARNING.format(""))
    return group


def _source(values: sparse.csr_matrix, depth: Any, trust_values: bool) -> Source:
    """Return how to read counts from the values, and refuse values that look regressed or imputed."""
    n_cells, n_genes = values.shape
    is_total_named = depth is not None and not (isinstance(depth, str) and depth == "auto")
    cells = probed_cells(n_cells)
    probe = Probe(
        name="X",
        rows=Rows(cells, values[cells]),
        columns=np.arange(n_genes),
        totals={"depth": _checked_depth(depth, n_cells)} if is_total_named else {},
        is_rna=np.ones(n_genes, bool),
    )
    if not (trust_values or probe.coding or probe.is_counts) and is_derived(typical_values(probe.values)):
        raise ValueError(
            "The values look regressed or imputed, which makes unrelated genes depend on each other. Pass the "
            "log-normalised values with `covariates=`. If they are as measured, pass `trust_values=True`."
        )
    return Source(probe, probe, has_counts=depth is not None and probe.has_counts, is_total_named=is_total_named)


def _checked_depth(depth: Any, n_cells: int) -> Array:
    """Return each cell's total count as a float, or refuse what cannot be one."""
    total = np.asarray(depth).ravel()
    is_one_number_per_cell = total.shape == (n_cells,) and total.dtype.kind in "iuf"
    if not is_one_number_per_cell or not np.isfinite(total).all() or total.min() < 0:
        raise ValueError(f'`depth` must be "auto", None, or a total count for each of the {n_cells} cells.')
    return total.astype(float)


def _checked_covariates(covariates: Any, n_cells: int) -> pd.DataFrame | None:
    """Return cells x covariates, with integer codes as categories and the columns numbered, or refuse them."""
    if covariates is None:
        return None
    table = pd.DataFrame(covariates)
    columns = [column for _, column in table.items()]
    if len(table) != n_cells or any(is_missing(column).any() for column in columns):
        raise ValueError(f"`covariates` must hold a value for each of the {n_cells} cells, none missing.")
    return pd.DataFrame({number: as_covariate(column) for number, column in enumerate(columns)})
