"""Permutation p-values for many pairs, with most of the effort spent on the smallest.

Pairs are checked after 19, 39, 79, ... shuffles. One goes on past a check at t shuffles only if fewer than
h of them reached its score, and h never rises. Under the null that happens with probability at most
h / (t + 1), which is therefore a valid p-value for a pair that is still going, whenever the run stops.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._typing import Array
from ._estimator import Estimator
from ._runner import Job, Runner
from ._sample import Sample, SortedGenes, sort_genes
from ._tile import UNSHUFFLED, Tile
from ._tiling import LONGEST_TILE_SECONDS, Pairs, tile_jobs

FIRST_NULL_SHUFFLE = 2**20  # past those that set the thresholds
_FIRST_CHECK = 19
_ALLOWED = (4, 3, 3, 2, 2, 1)  # h at each check, then 1
_CHEAP_CELL_PASSES = 2e8  # a stage this small is worth running for the precision alone
_CORE_DEGREE = 8
_PLANNED_PASSES = 2
_SHUFFLES_A_CALL = 64


class EdgeTests(NamedTuple):
    """One item for each tested pair."""

    first: Array
    second: Array
    scores: Array
    pval: Array
    pval_adj: Array
    n_perms: int
    undecided: int  # pairs that no shuffle reached and that still miss the FDR


def benjamini_hochberg(pvalues: Array) -> Array:
    from scipy.stats import false_discovery_control

    return np.asarray(false_discovery_control(pvalues)) if len(pvalues) else pvalues


def observe(tile: Tile) -> tuple[Array, Array]:
    level = tile.levels()
    return level, tile.shuffled_scores(level, UNSHUFFLED)[0]


def count_reaching(tile: Tile, level: Array, scores: Array, begin: int, end: int) -> Array:
    """How many of null shuffles `begin`..`end` - 1 reach each pair's score; signed measures two-sided."""
    strength = tile.genes.estimator.strength
    reached, bar = np.zeros(len(level), np.int64), strength(scores)
    for start in range(begin, end, _SHUFFLES_A_CALL):
        shuffles = FIRST_NULL_SHUFFLE + np.arange(start, min(start + _SHUFFLES_A_CALL, end))
        null = strength(tile.shuffled_scores(level, shuffles))
        reached += (null >= bar - 1e-10 * np.abs(bar) - 1e-14).sum(axis=0)  # ties count, despite rounding
    return reached


def assess_edges(
    sample: Sample, estimator: Estimator, runner: Runner, anchors: Array | None, n_perms: int, fdr: float
) -> EdgeTests:
    genes = sort_genes(sample, estimator)
    pairs = Pairs.among(genes, sample.scorable(estimator), anchors)
    row, column = np.nonzero(pairs.wanted)
    first, second = pairs.rows[row], pairs.columns[column]
    row_of = np.zeros(len(genes.sizes), np.int64)
    row_of[pairs.rows] = np.arange(len(pairs.rows))
    index = np.zeros((len(pairs.rows), len(genes.sizes)), np.min_scalar_type(len(first)))
    index[row, second] = np.arange(len(first))

    level, scores = np.zeros(len(first)), np.zeros(len(first))
    for place, result in runner.part(0.05).run(observe, tile_jobs(genes, pairs, runner.workers)):
        own = index[row_of[place.first], place.second]
        level[own], scores[own] = result

    def jobs(going: Array, begin: int, end: int) -> Iterator[Job]:
        for part in _core_and_rest(first[going], second[going], genes):
            listed = Pairs.listed(first[going[part]], second[going[part]])
            # Workers share out the shuffles, since a small tile spends its time on shuffling
            for job in tile_jobs(genes, listed, 1, _PLANNED_PASSES):
                own = index[row_of[job.label.first], job.label.second]
                step = int(LONGEST_TILE_SECONDS / 2 / job.label.seconds * _PLANNED_PASSES)
                step = max(min(step, -(-(end - begin) // runner.workers)), 1)
                for start in range(begin, end, step):
                    stop = min(start + step, end)
                    fraction = job.fraction * len(part) / len(going) * (stop - start) / (end - begin)
                    yield Job((*job.arguments, level[own], scores[own], start, stop), own, fraction)

    pval, reached = np.ones(len(first)), np.zeros(len(first), np.int64)
    # No shuffle can fall short of a share of 0
    going = np.flatnonzero(scores > 0) if estimator.is_local else np.arange(len(first))
    done, stage, allowed, share = 0, 0, _ALLOWED[0], 0.95
    while len(going) and done < n_perms:
        check = min((_FIRST_CHECK + 1) * 2**stage - 1, n_perms)
        cheap = len(going) * (check - done) * genes.n_cells <= _CHEAP_CELL_PASSES and estimator.is_local
        if done and not cheap and pval[going[0]] * len(first) <= fdr * len(going):
            break
        for own, counts in runner.part(share / 4).run(count_reaching, jobs(going, done, check)):
            reached[own] += counts
        allowed = _ALLOWED[min(stage, len(_ALLOWED) - 1)] if check < n_perms else 1
        pval[going] = np.minimum(pval[going], np.maximum(reached[going] + 1, allowed) / (check + 1))
        going = going[reached[going] < allowed]
        done, stage, share = check, stage + 1, share * 3 / 4
    adjusted = benjamini_hochberg(pval)
    return EdgeTests(first, second, scores, pval, adjusted, done, int((adjusted[going] > fdr).sum()))


def _core_and_rest(first: Array, second: Array, genes: SortedGenes) -> list[Array]:
    """Set the pairs inside modules apart: together they fill tiles, which bitsets count fastest."""
    core = np.bincount(np.concatenate([first, second]), minlength=len(genes.sizes)) >= _CORE_DEGREE
    inside = core[first] & core[second]
    return [part for part in (np.flatnonzero(inside), np.flatnonzero(~inside)) if len(part)]
