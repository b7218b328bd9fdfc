"""A permutation test of one pair."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._aldg.methods.registry import make_method
from .._aldg.significance import count_reaching, observe
from .._messages import check_count
from .._run.limits import check_scoring_size
from .._run.method import sort_genes
from .._run.tiling import Pairs, choose_algorithm
from .._typing import Seed
from ._arrays import checked_pair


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
    scorer = make_method(method, rng=rng, **settings)
    expr = checked_pair(x, y, scorer, strata, names)
    if not allow_large:
        check_scoring_size(expr, scorer, workers=1, repeats=n_perms)
    if not expr.varying().all():
        return IndependenceResult(statistic=0.0, pvalue=1.0)
    genes = sort_genes(expr, scorer)
    pair = Pairs.first_two()
    algorithm, _ = choose_algorithm(pair.load(genes), scorer)
    tile, _ = pair.tile(genes, algorithm)
    threshold, score = observe(scorer, tile)
    (n_reaching,) = count_reaching(scorer, tile, threshold, score, 0, n_perms)
    return IndependenceResult(statistic=float(score[0]), pvalue=(1 + int(n_reaching)) / (1 + n_perms))
