"""The stored form of a differential test."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._differential.comparison import Comparison
from ..._fdr import benjamini_hochberg
from ..._typing import Array
from .writer import Draft, over_var


class Difference(NamedTuple):
    """One group's result, with its matrices already sparse."""

    matrices: dict[str | None, sparse.csr_matrix]  # by field
    scored: Array
    leverage: Array
    log_fold_change: Array
    test: dict[str, float]

    @classmethod
    def of(cls, result: Comparison, genes: Array, n_vars: int) -> "Difference":
        """`genes` are the positions in `var` of those that the test was given."""
        dense: dict[Any, Array] = {None: result.matrices["case"] - result.matrices["reference"], **result.matrices}
        dense |= {field: dense[field].astype(np.float32) for field in (None, "case", "reference")}
        dense |= {field: dense[field] * (dense[field] < 1) for field in ("pval", "pval_adj")}
        leverage = np.full(len(genes), np.nan)
        leverage[result.tested] = result.sled.leverage * (result.sled.statistic > 0)
        matrices = {field: over_var(matrix, genes[result.tested], n_vars) for field, matrix in dense.items()}
        change = np.broadcast_to(result.log_fold_change, len(genes))
        test = {"statistic": result.sled.statistic, "pval": result.pval, "smallest_pval": result.smallest_pval}
        counts = {"n_perms": result.n_perms, "n_case": result.n_cells[0], "n_reference": result.n_cells[1]}
        counts["n_untested"] = int((~result.tested).sum())
        return cls(matrices, result.tested, leverage, change, test | counts | dict(result.facts))


def put_differences(draft: Draft, genes: Mapping[str, Array], found: Mapping[str, Difference]) -> None:
    for field in next(iter(found.values())).matrices:
        draft.put_matrices({name: each.matrices[field] for name, each in found.items()}, field)
    tests = pd.DataFrame.from_dict({name: each.test for name, each in found.items()}, "index")
    tests["pval_adj"] = benjamini_hochberg(tests["pval"].to_numpy())
    for column in tests:
        draft.annotate(column, tests[column].to_dict(), {"b": False, "i": 0}.get(tests[column].dtype.kind, np.nan))
    draft.put_scored(genes, {name: each.scored for name, each in found.items()})
    leverage = {name: each.leverage for name, each in found.items()}
    draft.record["leverage_key"] = draft.put_by_gene("leverage", genes, leverage, np.nan)
    changes = {name: each.log_fold_change for name, each in found.items()}
    draft.record["log_fold_change_key"] = draft.put_by_gene("log_fold_change", genes, changes, np.nan)
    untested = {name: ~each.scored for name, each in found.items()}
    draft.record["untested_key"] = draft.put_by_gene("untested", genes, untested, False)
