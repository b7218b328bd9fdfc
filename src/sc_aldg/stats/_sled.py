"""The sparse leading eigenvalue of a difference matrix (Zhu et al. 2017)."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._kernels.sparse_eigen import ascend
from .._messages import check_number
from .._typing import Array

_STARTS = 6  # of each kind
_STEPS = 500
_EIGENVECTOR_STEPS = 60


@dataclass(frozen=True)
class SledResult:
    """What :func:`sled` returns.

    Attributes
    ----------
    statistic
        The largest absolute value of v'Dv that was found.
    vector
        That v.
    leverage
        Its squares, which sum to 1.
    sign
        1 if v'Dv is positive, -1 if negative, and 0 if it is 0.
    """

    statistic: float
    vector: Array
    leverage: Array
    sign: int


def sled(D: Any, *, sparsity: float = 0.2) -> SledResult:
    """Find the few genes among which a symmetric matrix is largest.

    Maximises the absolute value of v'Dv over unit vectors whose L1 norm is at most
    max(1, sparsity * sqrt(p)). The problem is not convex: this climbs from the leading eigenvector, the largest
    entries and the largest rows, and keeps the best.

    Parameters
    ----------
    D
        A symmetric p x p matrix, usually case minus reference with a zero diagonal.
    sparsity
        In (0, 1]. Smaller values keep fewer genes; at a bound of 1, v has a single entry.

    Returns
    -------
    The statistic, the vector and each gene's leverage.

    Examples
    --------
    >>> import numpy as np, sc_aldg
    >>> D = np.zeros((50, 50))
    >>> D[3, 7] = D[7, 3] = -0.5
    >>> result = sc_aldg.stats.sled(D)
    >>> round(result.statistic, 3), np.flatnonzero(result.leverage > 0.1).tolist()
    (0.5, [3, 7])
    """
    check_number("sparsity", sparsity, 0, 1, above=True)
    D = np.asarray(D.toarray() if sparse.issparse(D) else D, float)
    if D.ndim != 2 or D.shape[0] != D.shape[1] or not D.size:
        raise ValueError(f"`D` must be a square matrix, not of shape {D.shape}.")
    if not np.isfinite(D).all():
        raise ValueError("`D` has NaN or infinite entries. Set the undefined ones to 0.")
    scale = np.abs(D).max()
    if np.abs(D - D.T).max() > 1e-6 * scale:
        raise ValueError("`D` must be symmetric. Pass `(D + D.T) / 2`.")
    bound = max(1.0, sparsity * np.sqrt(len(D)))
    best = np.eye(1, len(D), int(np.abs(np.diag(D)).argmax()))[0]
    value = float(np.diag(D) @ best)
    for sign in (1, -1) if scale and bound > 1 else ():
        matrix = np.ascontiguousarray(D * (sign / scale))
        for v in _starts(matrix):
            found = ascend(matrix, bound, v, _STEPS) * scale
            if found > abs(value):
                best, value = v, float(sign * found)
    best = best * np.sign(best[np.abs(best).argmax()])
    return SledResult(abs(value), best, best * best, int(np.sign(value)))


def _starts(matrix: Array) -> Iterator[Array]:
    p = len(matrix)
    weight = (matrix * matrix).sum(axis=1)
    eigenvector = np.sqrt(weight) * np.linspace(1, 1.1, p)
    ascend(matrix, np.inf, eigenvector, _EIGENVECTOR_STEPS)
    yield eigenvector
    partner = np.abs(matrix).argmax(axis=1)
    for gene in np.argsort(-np.abs(matrix[np.arange(p), partner]), kind="stable")[: 2 * _STARTS : 2]:
        edge = np.eye(1, p, gene)[0]
        edge[partner[gene]] += 0.9 * np.sign(matrix[gene, partner[gene]])
        yield edge
    for gene in np.argsort(-weight, kind="stable")[:_STARTS]:
        star = matrix[gene].copy()
        star[gene] = 1.1 * np.abs(star).max() or 1.0
        yield star
