"""Tell whether stored scores still follow from the values, by computing a few of them again."""

import numpy as np
from scipy import sparse

from .._counts.expression import Expression
from .._run.method import Method
from .._run.runner import INLINE
from .scores import score_pairs

_MOST_PAIRS = 30
_RELATIVE_TOLERANCE = 1e-6  # scores are stored as float32
_ABSOLUTE_TOLERANCE = 1e-9


def reproduces_scores(expr: Expression, method: Method, scores: sparse.csr_matrix) -> bool:
    """Return whether `method` gives the same scores on `expr` for an evenly spaced sample of the non-zero pairs.

    `scores` is symmetric, genes x genes, with the genes in the order of `expr`.
    """
    pairs = sparse.triu(scores, k=1).tocoo()
    step = pairs.nnz // _MOST_PAIRS + 1
    first = pairs.row[::step]
    second = pairs.col[::step]
    expected = pairs.data[::step]

    # A gene with a non-zero score was not constant, and `score_pairs` takes only genes that vary
    sampled_genes = np.union1d(first, second)
    if not expr.varying()[sampled_genes].all():
        return False

    recomputed = score_pairs(expr, method, INLINE, first, second)
    return bool(np.allclose(recomputed, expected, rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE))
