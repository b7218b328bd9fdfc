"""Decide when to stop shuffling a pair, and which p-value it then gets.

A pair is *active* while it is still being shuffled. A shuffle *reaches* its score if it scores at least as high. A
*stage* is the shuffles between two checks.

Pairs are checked after 19, 39, 79, ... shuffles. A pair stays active past the check at t shuffles only if fewer than h
of them reached its score, and this limit h never rises from one check to the next. Under the null a pair stays active
with probability at most h / (t + 1). That is therefore a valid p-value for an active pair, whenever the run ends.
"""

from collections.abc import Callable, Iterator
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from .._typing import Array

_FIRST_CHECK = 19
_EARLY_LIMITS = (4, 3, 3, 2, 2)  # h at the first checks
_FINAL_LIMIT = 1  # h at all later checks, and at the last


class Check(NamedTuple):
    """A point at which pairs may drop out."""

    n_shuffles: int  # t: the shuffles so far
    limit: int  # h: a pair drops out if this many of them have reached its score


class SequentialResult(NamedTuple):
    """The outcome of shuffling with early stopping."""

    pval: Array  # of every pair
    active: Array  # the positions of the pairs that had not dropped out at the end
    n_perms: int  # the number of shuffles at the last check that was made


def check_schedule(n_perms: int) -> Iterator[Check]:
    """Yield the checks of a run of at most `n_perms` shuffles. The last is at `n_perms` itself."""
    n_shuffles = _FIRST_CHECK
    for limit in chain(_EARLY_LIMITS, repeat(_FINAL_LIMIT)):
        if n_shuffles >= n_perms:
            break
        yield Check(n_shuffles, limit)
        n_shuffles = 2 * n_shuffles + 1  # doubles t + 1, the denominator of the p-values
    yield Check(n_perms, _FINAL_LIMIT)


def sequential_pvalues(
    candidates: Array,
    count_reaching: Callable[[Array, int, int], Array],
    *,
    n_perms: int,
    fdr: float,
    cheap_shuffles: float = 0,
) -> SequentialResult:
    """Return a permutation p-value for every pair, shuffling each only for as long as it might be significant.

    Parameters
    ----------
    candidates
        A mask over all the pairs. Those that it leaves out are never shuffled, and get a p-value of 1.
    count_reaching
        `count_reaching(pairs, begin, end)` runs the shuffles from `begin` to `end` - 1 for the pairs at these
        positions, and returns for each pair how many reached its score.
    n_perms
        The most shuffles that any pair gets.
    fdr
        The run ends early once the active pairs pass the Benjamini-Hochberg test at this rate.
    cheap_shuffles
        Even then it goes on, for finer p-values, while the next stage has at most this many pairs x shuffles.
    """
    n_pairs = len(candidates)
    pval = np.ones(n_pairs)
    n_reaching = np.zeros(n_pairs, np.int64)
    active = np.flatnonzero(candidates)
    n_done = 0

    for check in check_schedule(n_perms):
        if len(active) == 0:
            break
        if n_done > 0:
            # The active pairs share the smallest p-value. Benjamini-Hochberg passes k such pairs of m if
            # p <= fdr * k / m.
            active_pval = pval[active[0]]
            all_active_pass = active_pval * n_pairs <= fdr * len(active)
            is_cheap = len(active) * (check.n_shuffles - n_done) <= cheap_shuffles
            if all_active_pass and not is_cheap:
                break

        n_reaching[active] += count_reaching(active, n_done, check.n_shuffles)
        # A pair that stays active gets h / (t + 1). One that drops out, reached by k shuffles, gets (k + 1) / (t + 1).
        # Either keeps its earlier p-value if that is smaller.
        pval_at_check = np.maximum(n_reaching[active] + 1, check.limit) / (check.n_shuffles + 1)
        pval[active] = np.minimum(pval[active], pval_at_check)
        active = active[n_reaching[active] < check.limit]
        n_done = check.n_shuffles

    return SequentialResult(pval=pval, active=active, n_perms=n_done)
