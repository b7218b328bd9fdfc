"""`tl.edge_significance`: permutation p-values for stored scores."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData

from .._aldg.significance import EdgeTests, assess_edges
from .._anndata.checks.budget import budget_groups, scoring_cost
from .._anndata.log import Log
from .._anndata.read.values import read_groups
from .._anndata.reopen import reopen_scored, values_changed_error
from .._anndata.select.selection import Selection
from .._anndata.store.reader import Record, read_record, values_at
from .._anndata.store.significance import GroupSignificance, compact_tests, put_significance
from .._anndata.store.writer import Draft
from .._anndata.threads import resolve_n_jobs
from .._messages import check_count, check_number, listing, warn
from .._run.runner import Runner, open_runner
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
    selection = reopen_scored(record, record.group_names())

    # Compute
    log = Log(f"the significance of the scores in {key!r}")
    with open_runner(resolve_n_jobs(n_jobs, client), client, "significance") as runner:
        results = _test_all_groups(
            record, selection, runner, log, fdr=fdr, n_perms=n_perms, allow_large=allow_large, copy=copy
        )
    _warn_of_too_few_shuffles(results, fdr=fdr, n_perms=n_perms)

    # Store
    put_significance(draft, results, fdr=fdr, n_perms=n_perms)
    return log.finish(draft, copy)


def _test_all_groups(
    record: Record,
    selection: Selection,
    runner: Runner,
    log: Log,
    *,
    fdr: float,
    n_perms: int,
    allow_large: bool,
    copy: bool,
) -> dict[str, GroupSignificance]:
    """Refuse a run that is too large, and otherwise test each group's pairs and return the results by group."""
    cost_of_group = partial(scoring_cost, selection, passes=_SHUFFLES_PER_PAIR)
    progress_shares = budget_groups(selection, cost_of_group, runner.workers, allow_large, copy)

    results = {}
    for group, expr in read_groups(selection):
        group_selection = selection.for_group(group)
        group_runner = runner.part(progress_shares[group.name])
        tests = assess_edges(
            expr, selection.method, group_runner, anchors=group_selection.anchors, n_perms=n_perms, fdr=fdr
        )
        _check_same_scores(record, group.name, group_selection.genes, tests)
        results[group.name] = compact_tests(tests, group_selection.genes, selection.adata.n_vars)
        log.note(f"{group.name}: {(tests.pval_adj <= fdr).sum():,} pairs pass")
    return results


def _check_same_scores(record: Record, group_name: str, genes: Array, tests: EdgeTests) -> None:
    """Raise a ValueError unless the tested scores are the stored ones. `genes` are the group's positions in `var`."""
    stored_scores = values_at(record.matrix(group_name), genes[tests.first], genes[tests.second])
    if not np.allclose(stored_scores, tests.scores, rtol=1e-6, atol=1e-9):  # scores are stored as float32
        raise values_changed_error(record)


def _warn_of_too_few_shuffles(results: Mapping[str, GroupSignificance], *, fdr: float, n_perms: int) -> None:
    """Warn of the groups that seem to have edges, but whose p-values cannot get small enough to show it."""
    names = [name for name, result in results.items() if result.needs_more_shuffles]
    if names:
        warn(f"In {listing(names)}, `n_perms={n_perms}` is too few for any pair to reach `fdr={fdr}`. Raise it.")
