"""The sparse leading eigenvalue of a difference matrix (Zhu et al. 2017)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._differential.sled import sparse_leader
from .._messages import check_number
from .._typing import Array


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
    if np.abs(D - D.T).max() > 1e-6 * np.abs(D).max():
        raise ValueError("`D` must be symmetric. Pass `(D + D.T) / 2`.")
    leader = sparse_leader(D, sparsity)
    return SledResult(leader.statistic, leader.vector, leader.leverage, int(np.sign(leader.value)))
