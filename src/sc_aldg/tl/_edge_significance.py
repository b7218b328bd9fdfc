"""`tl.edge_significance`: permutation p-values for stored scores."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._aldg.significance import assess_edges
from .._anndata.checks.budget import budget_groups, scoring_cost
from .._anndata.checks.findings import in_groups
from .._anndata.cluster.tasks import ByGroup
from .._anndata.log import Log
from .._anndata.read.group_data import GroupData
from .._anndata.reopen import reopen_groups
from .._anndata.store.fingerprint import values_changed_error
from .._anndata.store.reader import read_record
from .._anndata.store.record import values_at
from .._anndata.store.writer import Draft, matrix_from_pairs
from .._anndata.threads import resolve_n_jobs
from .._messages import check_count, check_number
from .._run.method import Method
from .._run.runner import open_runner
from .._typing import Array
from ._docs import shared_parameters

if TYPE_CHECKING:
    from distributed import Client

_SHUFFLES_PER_PAIR = 120  # for the estimate of time: about how many shuffles an average pair gets


@shared_parameters
def edge_significance(
    adata: AnnData,
    *,
    key: str = "aldg",
    fdr: float = 0.05,
    n_perms: int = 100_000,
    n_jobs: int | None = None,
    client: "Client | None" = None,
    allow_large: bool = False,
    copy: bool = False,
) -> AnnData | None:
    """Give every scored pair a permutation p-value, and adjust it by Benjamini-Hochberg within its group.

    The cells, genes, settings, strata and seed are those of the stored scores, and shuffles stay inside the
    strata. A pair drops out as soon as a few shuffles reach its score, so large p-values are valid but rough.

    Parameters
    ----------
    adata
        The results of :func:`coexpression`. The cells and values must not have changed since.
    key
        The key of those results.
    fdr
        The false discovery rate that you will filter at. Shuffling may stop once the pairs that have not dropped out
        pass it, so a stricter filter needs a run with a smaller ``fdr``.
    n_perms
        The most shuffles that any pair gets.
    {running}

    Returns
    -------
    A copy if ``copy``, else None. Either way these are set, and :func:`sc_aldg.get.edges` shows them:

    ``varp["<key>_pval_<group>"]``, ``varp["<key>_pval_adj_<group>"]``
        Sparse; a value that is not stored is 1.
    ``uns["<key>"]["significance"]``
        The parameters.

    Examples
    --------
    >>> import sc_aldg
    >>> adata = sc_aldg.datasets.planted_modules(300, n_genes=40, n_cell_types=1, mean_count=10)
    >>> sc_aldg.tl.coexpression(adata, adjust_for="total_counts")
    >>> sc_aldg.tl.edge_significance(adata)
    >>> len(sc_aldg.get.edges(adata, max_pval_adj=0.05)) > 28
    True
    """
    # Check the arguments, and that the cells and values are still those that were scored
    check_number("fdr", fdr, 0, 1, above=True)
    check_count("n_perms", n_perms)
    record = read_record(adata, key, check_cells=False)
    record.require_all_scores("`tl.edge_significance`")
    draft = Draft(adata, key, copy, "significance", record.uns)
    selection = reopen_groups(record, record.group_names())

    # Compute
    log = Log(f"the significance of the scores in {key!r}", selection)
    with open_runner(resolve_n_jobs(n_jobs, client), client, "significance") as runner:
        costs = [scoring_cost(selection, group, passes=_SHUFFLES_PER_PAIR) for group in selection.kept_groups]
        results = selection.map(
            _test_group,
            runner,
            shares=budget_groups(selection, costs, runner.workers, allow_large, copy),
            sends="tiles",
            method=selection.method,
            stored_scores=ByGroup({name: record.matrix(name) for name in selection.names}),
            fdr=fdr,
            n_perms=n_perms,
        )
    if not all(result.has_stored_scores for result in results.values()):  # with a fixed threshold, even scale matters
        raise values_changed_error(record)
    for name, result in results.items():
        log.note(f"{name}: {(result.pval_adj.data <= fdr).sum() // 2:,} pairs pass")
    problem = f"In {{groups}}, `n_perms={n_perms}` is too few for any pair to reach `fdr={fdr}`. Raise it."
    selection.report(in_groups("power", [name for name in results if results[name].needs_more_shuffles], problem))

    # Store
    draft.put_matrices({name: result.pval for name, result in results.items()}, "pval")
    draft.put_matrices({name: result.pval_adj for name, result in results.items()}, "pval_adj")
    draft.add_group_column("n_perms", {name: result.n_perms for name, result in results.items()}, 0)
    draft.record["significance"] = {"fdr": float(fdr), "n_perms": int(n_perms)}
    return draft.commit(selection.findings, log)


class _GroupTests(NamedTuple):
    """What is kept of one group's tests. The matrices are symmetric over all of `var`, and store no value of 1."""

    pval: sparse.csr_matrix
    pval_adj: sparse.csr_matrix
    n_perms: int  # the most shuffles that any pair got
    needs_more_shuffles: bool  # the group seems to have edges, but its p-values cannot get small enough to show it
    has_stored_scores: bool  # the scores that were tested are those of the run


def _test_group(
    group: GroupData, method: Method, stored_scores: sparse.csr_matrix, fdr: float, n_perms: int
) -> _GroupTests:
    """Return the permutation tests of a group's pairs. `stored_scores` is over all of `var`."""
    tests = assess_edges(group.expression, method, group.runner, anchors=group.anchors, n_perms=n_perms, fdr=fdr)
    first, second = group.genes[tests.first], group.genes[tests.second]

    def as_matrix(pvalues: Array) -> sparse.csr_matrix:
        """Return a p-value for each tested pair in its stored form."""
        is_stored = pvalues < 1
        return matrix_from_pairs(pvalues[is_stored], first[is_stored], second[is_stored], stored_scores.shape[0])

    are_same = np.allclose(values_at(stored_scores, first, second), tests.scores, rtol=1e-6, atol=1e-9)  # float32
    return _GroupTests(
        as_matrix(tests.pval), as_matrix(tests.pval_adj), tests.n_perms, tests.needs_more_shuffles, are_same
    )
