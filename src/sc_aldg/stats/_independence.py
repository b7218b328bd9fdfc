"""A permutation test of one pair."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._messages import check_count
from .._typing import Seed
from ._arrays import pair_sample
from ._estimator import Estimator
from ._pair import pair_tile
from ._pairwise import check_sample_size
from ._seeds import base_seed
from ._significance import count_reaching, observe


@dataclass(frozen=True)
class IndependenceResult:
    """What :func:`independence_test` returns.

    Attributes
    ----------
    statistic
        The measure's value.
    pvalue
        (1 + the permutations that reach it) / (1 + permutations).
    """

    statistic: float
    pvalue: float


def independence_test(
    x: Any,
    y: Any,
    method: str = "aldg",
    *,
    n_perms: int = 200,
    strata: Any = None,
    names: Sequence[str] | None = None,
    rng: Seed = 0,
    allow_large: bool = False,
    **settings: Any,
) -> IndependenceResult:
    """Test whether two genes are independent.

    aLDG's threshold is held fixed over the permutations. Correlations are tested on both sides.

    Parameters
    ----------
    x, y, method, names, rng, allow_large
        As in :func:`dependence`.
    n_perms
        The number of permutations.
    strata
        A label per cell. Permutations stay inside the strata.
    **settings
        As in :func:`dependence`.

    Returns
    -------
    The statistic and its p-value.

    Examples
    --------
    >>> import numpy as np, sc_aldg
    >>> x = np.linspace(-1, 1, 200)
    >>> sc_aldg.stats.independence_test(x, x**2, n_perms=99).pvalue
    0.01
    """
    check_count("n_perms", n_perms)
    estimator = Estimator(method, rng=base_seed(rng), **settings)
    sample = pair_sample(x, y, estimator, strata, names)
    if not allow_large:
        check_sample_size(sample, estimator, 1, n_perms)
    if not sample.varying().all():
        return IndependenceResult(0.0, 1.0)
    tile = pair_tile(sample, estimator)
    level, score = observe(tile)
    reached = int(count_reaching(tile, level, score, 0, n_perms)[0])
    return IndependenceResult(float(score[0]), (1 + reached) / (1 + n_perms))
