"""The stopping rule alone, on shuffles that are drawn as coin flips."""

import numpy as np
import pytest

from sc_aldg._aldg.stopping import check_schedule, sequential_pvalues


def run(chance, n_perms=5000, fdr=0.05, **settings):
    """`chance` is how often a shuffle reaches each pair's score."""
    rng = np.random.default_rng(0)
    asked = []

    def count_reaching(pairs, begin, end):
        asked.append((len(pairs), begin, end))
        return rng.binomial(end - begin, chance[pairs])

    candidates = settings.pop("candidates", np.ones(len(chance), bool))
    return sequential_pvalues(candidates, count_reaching, n_perms=n_perms, fdr=fdr, **settings), asked


def test_the_schedule():
    assert list(check_schedule(1000)) == [(19, 4), (39, 3), (79, 3), (159, 2), (319, 2), (639, 1), (1000, 1)]
    assert list(check_schedule(39)) == [(19, 4), (39, 1)]
    assert list(check_schedule(5)) == [(5, 1)]


@pytest.mark.parametrize(("n_perms", "fdr"), [(5000, 0.05), (100, 0.05), (5000, 0.9)])
def test_null_pvalues_are_valid_and_not_wasteful(n_perms, fdr):
    n = 400_000
    pval = run(np.random.default_rng(1).random(n), n_perms, fdr)[0].pval
    levels, counts = np.unique(pval, return_counts=True)
    share = np.cumsum(counts) / n
    assert (share <= levels + 4 * np.sqrt(levels / n)).all()
    assert share[0] >= 0.8 * levels[0]


def test_it_stops_once_the_pairs_left_pass_unless_going_on_is_cheap():
    chance = np.r_[np.zeros(100), np.ones(900)]
    stopped, asked = run(chance)
    # 1/640 is the first p-value under 0.05 * 100 / 1000
    assert asked == [(1000, 0, 19), (100, 19, 39), (100, 39, 79), (100, 79, 159), (100, 159, 319), (100, 319, 639)]
    assert stopped.n_perms == 639 and stopped.active.tolist() == list(range(100))
    assert set(stopped.pval[:100]) == {1 / 640} and set(stopped.pval[100:]) == {1}
    assert run(chance, cheap_shuffles=100 * 640)[0].n_perms == 1279


def test_pairs_that_are_no_candidates_are_never_shuffled():
    stopped, asked = run(np.zeros(4), n_perms=19, candidates=np.array([True, False, True, False]))
    assert stopped.pval.tolist() == [0.05, 1, 0.05, 1] and asked == [(2, 0, 19)]
