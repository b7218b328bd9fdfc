"""Permutation p-values for many pairs: the shuffles that the stopping rule asks for, spread over the workers."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._counts.expression import Expression
from .._fdr import benjamini_hochberg
from .._run.method import Method, sort_genes
from .._run.runner import Job, Runner
from .._run.tile import UNSHUFFLED, Tile
from .._run.tiling import LONGEST_TILE_SECONDS, Pairs, Placement, tile_jobs
from .._strata import finer_runs
from .._typing import Array
from .stopping import sequential_pvalues

FIRST_NULL_SHUFFLE = 2**20  # past those that set the thresholds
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


def observe(method: Method, tile: Tile) -> tuple[Array, Array]:
    level = method.levels(tile)
    return level, method.scores(tile, level, UNSHUFFLED)[0]


def count_reaching(method: Method, tile: Tile, level: Array, scores: Array, begin: int, end: int) -> Array:
    """How many of null shuffles `begin`..`end` - 1 reach each pair's score; signed measures two-sided."""
    bar = method.strength(scores)
    reached = np.zeros(len(level), np.int64)
    for start in range(begin, end, _SHUFFLES_A_CALL):
        shuffles = FIRST_NULL_SHUFFLE + np.arange(start, min(start + _SHUFFLES_A_CALL, end))
        null = method.strength(method.scores(tile, level, shuffles))
        reached += (null >= bar - 1e-10 * np.abs(bar) - 1e-14).sum(axis=0)  # ties count, despite rounding
    return reached


def assess_edges(
    expr: Expression, method: Method, runner: Runner, anchors: Array | None, n_perms: int, fdr: float
) -> EdgeTests:
    pairs = _ObservedPairs(expr, method, runner, anchors)
    # No shuffle can fall short of a share of 0
    candidates = pairs.scores > 0 if method.counts_cells else np.ones(len(pairs.scores), bool)
    cheap = _CHEAP_CELL_PASSES / expr.n_cells if method.counts_cells else 0
    stopped = sequential_pvalues(candidates, pairs.count_reaching, n_perms=n_perms, fdr=fdr, cheap_shuffles=cheap)
    adjusted = benjamini_hochberg(stopped.pval)
    undecided = int((adjusted[stopped.going] > fdr).sum())
    return EdgeTests(pairs.first, pairs.second, pairs.scores, stopped.pval, adjusted, stopped.n_perms, undecided)


class _ObservedPairs:
    """A group's pairs with their thresholds and scores, ready to be shuffled."""

    def __init__(self, expr: Expression, method: Method, runner: Runner, anchors: Array | None) -> None:
        self._genes = genes = sort_genes(expr, method)
        pairs = Pairs.among(genes, expr.scorable(method.min_detected), anchors)
        row, column = np.nonzero(pairs.wanted)
        self.first, self.second = pairs.rows[row], pairs.columns[column]
        self._row_of = np.zeros(len(genes.sizes), np.int64)
        self._row_of[pairs.rows] = np.arange(len(pairs.rows))
        self._index = np.zeros((len(pairs.rows), len(genes.sizes)), np.min_scalar_type(len(row)))
        self._index[row, self.second] = np.arange(len(row))

        self._level = np.zeros(len(row))
        self.scores = np.zeros(len(row))
        jobs = tile_jobs(method, genes, pairs, runner.workers)
        for place, result in runner.part(0.05).run(partial(observe, method), jobs):
            own = self._positions(place)
            self._level[own], self.scores[own] = result
        self._method, self._runner = method, runner.part(0.95)
        if expr.strata is not None and expr.covariates is not None:
            runs = finer_runs(expr.strata, expr.covariates)
            if runs is not None:
                self._genes = sort_genes(replace(expr, runs=runs), method)

    def count_reaching(self, going: Array, begin: int, end: int) -> Array:
        # The number of stages is unknown, so each takes a quarter of the progress bar that is left
        stage, self._runner = self._runner.part(1 / 4), self._runner.part(3 / 4)
        reached = np.zeros(len(self.scores), np.int64)
        for own, counts in stage.run(partial(count_reaching, self._method), self._jobs(going, begin, end)):
            reached[own] += counts
        return reached[going]

    def _positions(self, place: Placement) -> Array:
        return np.asarray(self._index[self._row_of[place.first], place.second])

    def _jobs(self, going: Array, begin: int, end: int) -> Iterator[Job]:
        for part in self._core_and_rest(going):
            listed = Pairs.listed(self.first[part], self.second[part])
            # Workers share out the shuffles, since a small tile spends its time on shuffling
            for job in tile_jobs(self._method, self._genes, listed, 1, _PLANNED_PASSES):
                own = self._positions(job.label)
                step = int(LONGEST_TILE_SECONDS / 2 / job.label.seconds * _PLANNED_PASSES)
                step = max(min(step, -(-(end - begin) // self._runner.workers)), 1)
                for start in range(begin, end, step):
                    stop = min(start + step, end)
                    fraction = job.fraction * len(part) / len(going) * (stop - start) / (end - begin)
                    yield Job((*job.arguments, self._level[own], self.scores[own], start, stop), own, fraction)

    def _core_and_rest(self, going: Array) -> list[Array]:
        """Set the pairs inside modules apart: together they fill tiles, which bitsets count fastest."""
        first, second = self.first[going], self.second[going]
        core = np.bincount(np.concatenate([first, second]), minlength=len(self._genes.sizes)) >= _CORE_DEGREE
        inside = core[first] & core[second]
        return [part for part in (going[inside], going[~inside]) if len(part)]
