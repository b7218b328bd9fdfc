"""The stored form of a differential test: sparse matrices in `varp`, tables in `varm`, and the table of groups."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._differential.comparison import Comparison
from ..._typing import Array
from .record import Record
from .writer import Draft, matrix_over_var


class StoredComparison(NamedTuple):
    """One group's result, with its matrices already sparse so that the dense ones can be freed."""

    matrices: dict[str | None, sparse.csr_matrix]  # over all of `var`, by field; None is the difference itself
    is_tested: Array  # by chosen gene, as are the next two
    leverage: Array  # the gene's share of the difference between the conditions
    log_fold_change: Array
    test: dict[str, float]  # the group's row in the table of groups


def to_stored(comparison: Comparison, genes: Array, n_vars: int) -> StoredComparison:
    """Return a group's result in the form that is stored. `genes` are the positions in `var` of its chosen genes."""
    tested_genes = genes[comparison.is_tested]
    matrices: dict[str | None, sparse.csr_matrix] = {}
    matrices[None] = matrix_over_var(comparison.difference().astype(np.float32), tested_genes, n_vars)
    for field, matrix in comparison.matrices.items():
        matrices[field] = matrix_over_var(_compact(field, matrix), tested_genes, n_vars)

    return StoredComparison(
        matrices=matrices,
        is_tested=comparison.is_tested,
        leverage=comparison.leverage(),
        log_fold_change=np.broadcast_to(comparison.log_fold_change, len(genes)),
        test={
            "statistic": comparison.leader.statistic,
            "pval": comparison.pval,
            "smallest_pval": comparison.smallest_pval,
            "n_perms": comparison.n_perms,
            "n_case": comparison.n_case,
            "n_reference": comparison.n_reference,
            "n_untested": comparison.n_untested,
            "depth_ratio": comparison.depth_ratio,
            "depth_matched": comparison.depth_matched,
        },
    )


def _compact(field: str, matrix: Array) -> Array:
    """Return a field's dense matrix as it is stored: each condition's in float32, and p-values of 1 as 0."""
    if field in ("case", "reference"):
        return matrix.astype(np.float32)
    if field in ("pval", "pval_adj"):
        return np.where(matrix >= 1, 0, matrix)  # a missing entry stands for a p-value of 1
    return matrix


def put_differences(
    draft: Draft, genes: Mapping[str, Array], results: Mapping[str, StoredComparison], pval_adj: Mapping[str, float]
) -> None:
    """Add the tested groups' results to a draft. All three mappings are by group, and `genes` are the chosen ones."""
    fields = next(iter(results.values())).matrices  # the same in every group
    for field in fields:
        draft.put_matrices({name: result.matrices[field] for name, result in results.items()}, field)

    tests = pd.DataFrame.from_dict({name: result.test for name, result in results.items()}, orient="index")
    for column in tests:
        draft.add_group_column(column, tests[column].to_dict(), fill=_fill_for_skipped(tests[column]))
    draft.add_group_column("pval_adj", pval_adj, fill=np.nan)

    is_tested = {name: result.is_tested for name, result in results.items()}
    leverage = {name: result.leverage for name, result in results.items()}
    log_fold_change = {name: result.log_fold_change for name, result in results.items()}
    is_untested = {name: ~result.is_tested for name, result in results.items()}
    draft.put_scored(genes, is_tested)
    draft.record["leverage_key"] = draft.put_by_gene("leverage", genes, leverage, fill=np.nan)
    draft.record["log_fold_change_key"] = draft.put_by_gene("log_fold_change", genes, log_fold_change, fill=np.nan)
    draft.record["untested_key"] = draft.put_by_gene("untested", genes, is_untested, fill=False)


def _fill_for_skipped(column: pd.Series) -> float:
    """Return what a skipped group gets in a column of the table of groups, so that the column keeps its dtype."""
    if pd.api.types.is_bool_dtype(column):
        return False
    if pd.api.types.is_integer_dtype(column):
        return 0
    return np.nan


def leverage_table(record: Record, group: str, gene_symbols: str | None) -> pd.DataFrame:
    """Return a group's genes in a differential test, by name, with the highest leverage first.

    A gene's `change` is the sum of its differences, case minus reference, with the genes that have any leverage.
    """
    genes = record.scored_genes(group)
    leverage = record.by_gene(record.uns["leverage_key"], group)[genes]
    differences = record.matrix(group)
    if record.is_network_test:
        # Compare the trends without their signs, so that gaining a falling edge counts as a gain
        differences = abs(record.matrix(group, "case")) - abs(record.matrix(group, "reference"))
    has_leverage = leverage > 0
    change = differences[genes][:, genes] @ has_leverage.astype(float)

    gene_names = record.gene_labels(gene_symbols)[genes]
    table = pd.DataFrame({"group": group, "gene": gene_names, "leverage": leverage, "change": change})
    return table.sort_values("leverage", ascending=False, kind="stable")
