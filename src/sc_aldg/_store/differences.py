"""The stored form of a differential test."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._analysis.differential import Comparison
from .._analysis.significance import benjamini_hochberg
from .._typing import Array
from .writer import Draft, over_var


class Difference(NamedTuple):
    """One group's result, with its matrices already sparse."""

    matrices: dict[str | None, sparse.csr_matrix]  # by field
    scored: Array
    leverage: Array
    test: dict[str, float]

    @classmethod
    def of(cls, result: Comparison, genes: Array, scored: Array, n_vars: int, **counts: float) -> "Difference":
        """`result` is over those of the positions `genes` in `var` that the mask `scored` marks."""
        dense: dict[str | None, Array] = {
            None: (result.case - result.reference).astype(np.float32),
            "case": result.case.astype(np.float32),
            "reference": result.reference.astype(np.float32),
            "pval": result.edge_pvalues * (result.edge_pvalues < 1),
            "pval_adj": result.edge_pvalues_adjusted * (result.edge_pvalues_adjusted < 1),
        }
        dense.update((result.labels or {}).items())
        leverage = np.full(len(genes), np.nan)
        leverage[scored] = result.sled.leverage * (result.sled.statistic > 0)
        matrices = {field: over_var(matrix, genes[scored], n_vars) for field, matrix in dense.items()}
        return cls(matrices, scored, leverage, {"statistic": result.sled.statistic, "pval": result.pvalue, **counts})


def put_differences(draft: Draft, genes: Array, found: Mapping[str, Difference]) -> None:
    for field in next(iter(found.values())).matrices:
        draft.put_matrices({name: each.matrices[field] for name, each in found.items()}, field)
    tests = pd.DataFrame.from_dict({name: each.test for name, each in found.items()}, "index")
    tests["pval_adj"] = benjamini_hochberg(tests["pval"].to_numpy())
    for column in tests:
        draft.annotate(column, tests[column].to_dict(), 0 if column.startswith("n_") else np.nan)
    draft.put_scored(genes, {name: each.scored for name, each in found.items()})
    leverage = {name: each.leverage for name, each in found.items()}
    draft.record["leverage_key"] = draft.put_by_gene("leverage", genes, leverage, np.nan)
