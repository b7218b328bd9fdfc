from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from anndata import AnnData
from scipy import sparse

from .._aldg.significance import EdgeTests, assess_edges
from .._anndata.checks.budget import plan_run, scoring_cost
from .._anndata.log import Log
from .._anndata.read.values import read_groups
from .._anndata.reopen import revisit_scored, values_changed
from .._anndata.store.reader import read, values_at
from .._anndata.store.writer import Draft, of_pairs
from .._anndata.threads import threads
from .._messages import check_count, check_number, listing, warn
from .._run.runner import open_runner
from .._typing import Array
from ._docs import shared_parameters

if TYPE_CHECKING:
    from distributed import Client

_PASSES = 120  # about what a pair costs in all, in passes of the scores' kernel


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
    """Give every scored pair a p-value, and a Benjamini-Hochberg value within its group.

    The cells, genes, settings, strata and seed are those of the stored scores, and shuffles stay inside the
    strata. A pair drops out as soon as a few shuffles reach its score, so large p-values are valid but rough.

    Parameters
    ----------
    adata
        Holds the results of :func:`coexpression`, and still the same cells and values.
    key
        The key of those results.
    fdr
        The false discovery rate that you will filter at. Shuffling may stop once the pairs still going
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
    check_number("fdr", fdr, 0, 1, above=True)
    check_count("n_perms", n_perms)
    record = read(adata, key, check_cells=False)
    record.require_all_scores("`tl.edge_significance`")
    draft = Draft(adata, key, copy, "significance", record.uns)
    selection = revisit_scored(record, record.group_names())
    pvals, adjusted, used = {}, {}, {}
    undecided = []
    log = Log(f"the significance of the scores in {key!r}")
    with open_runner(threads(n_jobs, client), client, "significance") as runner:
        shares = plan_run(
            selection, partial(scoring_cost, selection, passes=_PASSES), runner.workers, allow_large, copy
        )
        for group, expr in read_groups(selection):
            part, own = runner.part(shares[group.name]), selection.of(group)
            genes = own.genes
            tests = assess_edges(expr, selection.method, part, own.anchors, n_perms, fdr)
            stored = values_at(record.matrix(group.name), genes[tests.first], genes[tests.second])
            if not np.allclose(stored, tests.scores, rtol=1e-6, atol=1e-9):
                raise values_changed(record)
            pvals[group.name] = _below_one(tests, tests.pval, genes, adata.n_vars)
            adjusted[group.name] = _below_one(tests, tests.pval_adj, genes, adata.n_vars)
            log.note(f"{group.name}: {(tests.pval_adj <= fdr).sum():,} pairs pass")
            used[group.name] = tests.n_perms
            # More pairs than chance leaves unbeaten, yet too few shuffles to say so
            if tests.undecided > 3 + 2 * len(tests.pval) / (tests.n_perms + 1):
                undecided.append(group.name)
    if undecided:
        warn(f"In {listing(undecided)}, `n_perms={n_perms}` is too few for any pair to reach `fdr={fdr}`. Raise it.")
    draft.put_matrices(pvals, "pval")
    draft.put_matrices(adjusted, "pval_adj")
    draft.annotate("n_perms", used, 0)
    draft.record["significance"] = {"fdr": float(fdr), "n_perms": int(n_perms)}
    return log.finish(draft, copy)


def _below_one(tests: EdgeTests, values: Array, genes: Array, n_vars: int) -> sparse.csr_matrix:
    held = values < 1
    return of_pairs(values[held], genes[tests.first[held]], genes[tests.second[held]], n_vars)
