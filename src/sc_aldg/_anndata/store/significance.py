"""The stored form of the permutation p-values of scores."""

from collections.abc import Mapping
from typing import NamedTuple

from scipy import sparse

from ..._aldg.significance import EdgeTests
from ..._typing import Array
from .writer import Draft, matrix_from_pairs


class GroupSignificance(NamedTuple):
    """What is kept of one group's tests. The matrices are symmetric over all of `var`, and store no value of 1."""

    pval: sparse.csr_matrix
    pval_adj: sparse.csr_matrix
    n_perms: int  # the most shuffles that any pair got
    needs_more_shuffles: bool  # for the warning; it is not stored


def compact_tests(tests: EdgeTests, genes: Array, n_vars: int) -> GroupSignificance:
    """Return a group's tests in their stored form. `genes` are the positions in `var` of the group's genes."""
    return GroupSignificance(
        pval=_pvalue_matrix(tests.pval, tests, genes, n_vars),
        pval_adj=_pvalue_matrix(tests.pval_adj, tests, genes, n_vars),
        n_perms=tests.n_perms,
        needs_more_shuffles=tests.needs_more_shuffles,
    )


def put_significance(draft: Draft, results: Mapping[str, GroupSignificance], *, fdr: float, n_perms: int) -> None:
    """Add each group's p-values and number of shuffles to the draft, with the parameters of the run."""
    draft.put_matrices({name: result.pval for name, result in results.items()}, "pval")
    draft.put_matrices({name: result.pval_adj for name, result in results.items()}, "pval_adj")
    shuffles_by_group = {name: result.n_perms for name, result in results.items()}
    draft.add_group_column("n_perms", shuffles_by_group, 0)  # a group that was not tested gets the 0
    draft.record["significance"] = {"fdr": float(fdr), "n_perms": int(n_perms)}


def _pvalue_matrix(pvalues: Array, tests: EdgeTests, genes: Array, n_vars: int) -> sparse.csr_matrix:
    """Return a p-value for each of the tested pairs as a symmetric matrix over `var`, leaving out those that are 1."""
    is_stored = pvalues < 1
    first = genes[tests.first[is_stored]]
    second = genes[tests.second[is_stored]]
    return matrix_from_pairs(pvalues[is_stored], first, second, n_vars)
