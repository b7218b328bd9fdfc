"""When to stop shuffling a pair, and the p-value that it then gets.

Pairs are checked after 19, 39, 79, ... shuffles. One goes on past a check at t shuffles only if fewer than
h of them reached its score, and h never rises. Under the null that happens with probability at most
h / (t + 1), which is therefore a valid p-value for a pair that is still going, whenever the run stops.
"""

from collections.abc import Callable, Iterator
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from .._typing import Array

_FIRST_CHECK = 19
_ALLOWED = (4, 3, 3, 2, 2)  # h at each check, then 1


class Stopped(NamedTuple):
    pval: Array
    going: Array  # the pairs that had not dropped out
    n_perms: int


def checks(n_perms: int) -> Iterator[tuple[int, int]]:
    """The number of shuffles at each check, and its h."""
    check = _FIRST_CHECK
    for allowed in chain(_ALLOWED, repeat(1)):
        if check >= n_perms:
            break
        yield check, allowed
        check = 2 * check + 1
    yield n_perms, 1


def sequential_pvalues(
    candidates: Array,
    count_reaching: Callable[[Array, int, int], Array],
    *,
    n_perms: int,
    fdr: float,
    cheap_shuffles: float = 0,
) -> Stopped:
    """P-values for all pairs; those that the mask `candidates` leaves out get 1.

    `count_reaching(pairs, begin, end)` says how many of those shuffles reach each pair's score. The run ends once
    the pairs still going pass `fdr`, unless the next stage shuffles no more than `cheap_shuffles` pairs in all.
    """
    pval = np.ones(len(candidates))
    reached = np.zeros(len(candidates), np.int64)
    going = np.flatnonzero(candidates)
    done = 0
    for check, allowed in checks(n_perms):
        if not len(going):
            break
        decided = done > 0 and pval[going[0]] * len(pval) <= fdr * len(going)
        if decided and len(going) * (check - done) > cheap_shuffles:
            break
        reached[going] += count_reaching(going, done, check)
        pval[going] = np.minimum(pval[going], np.maximum(reached[going] + 1, allowed) / (check + 1))
        going = going[reached[going] < allowed]
        done = check
    return Stopped(pval, going, done)
