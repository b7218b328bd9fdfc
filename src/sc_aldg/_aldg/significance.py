"""Permutation p-values for the scores of all the pairs in a group.

Each pair's threshold and score are computed once. The genes are then shuffled in stages, and `stopping.py` decides
after each stage which pairs need more shuffles. A threshold depends only on the two genes' margins, which shuffling
keeps, so it stays fixed throughout.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._counts.expression import Expression
from .._fdr import benjamini_hochberg
from .._run.method import Method, sort_genes
from .._run.runner import Job, Runner
from .._run.sorted_genes import SortedGenes
from .._run.tile import UNSHUFFLED, Tile
from .._run.tiling import LONGEST_TILE_SECONDS, Pairs, Placement, tile_jobs
from .._strata import finer_runs
from .._typing import Array
from .stopping import sequential_pvalues

FIRST_NULL_SHUFFLE = 2**20  # shuffles are numbered, and the test's must differ from those that set the thresholds

# A shuffled score this close to the observed one is a tie that rounding has broken, and counts as reaching it
_RELATIVE_TIE = 1e-10
_ABSOLUTE_TIE = 1e-14

_CHEAP_CELL_PASSES = 2e8  # a stage of so few pairs x shuffles x cells is worth running for finer p-values alone
_MODULE_DEGREE = 8  # a gene in this many of the pairs that are still shuffled is taken to be in a module
_PLANNED_PASSES = 2  # tiles are cut as if for this many shuffles; a job then takes as many as it has time for
_SHUFFLES_PER_CALL = 64  # bounds the memory of the shuffled scores

# Shares of the progress bar
_OBSERVING_SHARE = 0.05  # for scoring the data as it stands
_STAGE_SHARE = 0.25  # of what is left of the bar, since the number of stages is not known beforehand


class EdgeTests(NamedTuple):
    """The permutation tests of one group. Each array has an item for each tested pair."""

    first: Array  # the pair's two genes, as positions among the group's
    second: Array
    scores: Array
    pval: Array
    pval_adj: Array  # by Benjamini-Hochberg
    n_perms: int  # the most shuffles that any pair got
    n_undecided: int  # pairs that were still being shuffled at the end, and yet miss the false discovery rate

    @property
    def needs_more_shuffles(self) -> bool:
        """Whether clearly more pairs are undecided than chance explains, so that more shuffles would find edges."""
        # A pair of independent genes beats all its shuffles with probability 1 / (n_perms + 1)
        expected_by_chance = len(self.pval) / (self.n_perms + 1)
        # "Clearly" is twice as many, and 3 more in case very few are expected
        return self.n_undecided > 3 + 2 * expected_by_chance


class Observed(NamedTuple):
    """Each pair's threshold and score, on the data as it stands."""

    thresholds: Array
    scores: Array


def assess_edges(
    expr: Expression, method: Method, runner: Runner, *, anchors: Array | None, n_perms: int, fdr: float
) -> EdgeTests:
    """Test every pair of a group's scorable genes, or with `anchors` every pair that includes one of those genes.

    No pair gets more than `n_perms` shuffles, and shuffling may end once the pairs that are left pass `fdr`.
    """
    genes = sort_genes(expr, method)
    pair_list, observed = _observe_all_pairs(expr, method, genes, anchors, runner.part(_OBSERVING_SHARE))

    if expr.strata is not None and expr.covariates is not None:
        # Where small donors leave the depth bins too wide, shuffles stay inside short runs of cells of like depth
        runs = finer_runs(expr.strata, expr.covariates)
        if runs is not None:
            genes = sort_genes(replace(expr, finer_strata=runs), method)

    if method.counts_cells:
        # The score is a share of cells, so every shuffle reaches a score of 0, and its p-value is 1 without any
        candidates = observed.scores > 0
        cheap_shuffles = _CHEAP_CELL_PASSES / expr.n_cells
    else:
        candidates = np.ones(len(observed.scores), bool)
        cheap_shuffles = 0

    shuffler = _Shuffler(method, genes, pair_list, observed, runner.part(1 - _OBSERVING_SHARE))
    result = sequential_pvalues(candidates, shuffler.run_stage, n_perms=n_perms, fdr=fdr, cheap_shuffles=cheap_shuffles)
    pval_adj = benjamini_hochberg(result.pval)
    return EdgeTests(
        first=pair_list.first,
        second=pair_list.second,
        scores=observed.scores,
        pval=result.pval,
        pval_adj=pval_adj,
        n_perms=result.n_perms,
        n_undecided=int((pval_adj[result.active] > fdr).sum()),
    )


def observe(method: Method, tile: Tile) -> Observed:
    """Return the threshold and the score of each pair in a tile."""
    thresholds = method.pair_thresholds(tile)
    scores = method.scores(tile, thresholds, UNSHUFFLED)[0]
    return Observed(thresholds, scores)


def count_reaching(method: Method, tile: Tile, thresholds: Array, scores: Array, begin: int, end: int) -> Array:
    """Return for each pair in a tile how many of the shuffles from `begin` to `end` - 1 reach its score.

    `thresholds` and `scores` are those from `observe`. A signed measure is tested on both sides.
    """
    observed = method.magnitude(scores)
    lowest_tie = observed - _RELATIVE_TIE * np.abs(observed) - _ABSOLUTE_TIE
    n_reaching = np.zeros(tile.n_pairs, np.int64)
    for start in range(begin, end, _SHUFFLES_PER_CALL):
        stop = min(start + _SHUFFLES_PER_CALL, end)
        shuffles = FIRST_NULL_SHUFFLE + np.arange(start, stop)
        shuffled = method.magnitude(method.scores(tile, thresholds, shuffles))  # shuffles x pairs
        n_reaching += (shuffled >= lowest_tie).sum(axis=0)
    return n_reaching


class _PairList:
    """A group's tested pairs in one fixed order: pair k is of the genes `first[k]` and `second[k]`."""

    def __init__(self, pairs: Pairs, n_genes: int) -> None:
        """List the pairs row by row, and build the table that finds a pair's place from its genes."""
        row_of_pair, column_of_pair = np.nonzero(pairs.wanted)
        self.first = pairs.rows[row_of_pair]
        self.second = pairs.columns[column_of_pair]

        n_rows = len(pairs.rows)
        self._row_of_gene = np.zeros(n_genes, np.int64)
        self._row_of_gene[pairs.rows] = np.arange(n_rows)
        self._place_table = np.zeros((n_rows, n_genes), np.min_scalar_type(len(self)))
        self._place_table[row_of_pair, self.second] = np.arange(len(self))

    def __len__(self) -> int:
        """Return the number of pairs."""
        return len(self.first)

    def places_of(self, placement: Placement) -> Array:
        """Return the place in this list of each pair of a tile."""
        rows = self._row_of_gene[placement.first]
        return np.asarray(self._place_table[rows, placement.second])


def _observe_all_pairs(
    expr: Expression, method: Method, genes: SortedGenes, anchors: Array | None, runner: Runner
) -> tuple[_PairList, Observed]:
    """Return the list of the pairs to test, and their thresholds and scores in its order."""
    pairs = Pairs.among(genes, expr.scorable(method.min_detected), anchors)
    pair_list = _PairList(pairs, genes.n_genes)

    thresholds = np.zeros(len(pair_list))
    scores = np.zeros(len(pair_list))
    jobs = tile_jobs(method, genes, pairs, runner.workers)
    for placement, in_tile in runner.run(partial(observe, method), jobs):
        places = pair_list.places_of(placement)
        thresholds[places] = in_tile.thresholds
        scores[places] = in_tile.scores
    return pair_list, Observed(thresholds, scores)


class _Shuffler:
    """Runs the stages of shuffles that the stopping rule asks for, spread over the workers."""

    def __init__(
        self, method: Method, genes: SortedGenes, pair_list: _PairList, observed: Observed, runner: Runner
    ) -> None:
        """Keep what every stage needs. `observed` is in the order of `pair_list`, and `runner` is for all stages."""
        self._method = method
        self._genes = genes
        self._pair_list = pair_list
        self._observed = observed
        self._runner = runner  # for the stages still to come

    def run_stage(self, active: Array, begin: int, end: int) -> Array:
        """Return for each active pair how many of the shuffles from `begin` to `end` - 1 reach its score.

        `active` gives the pairs by their places in the list.
        """
        stage_runner = self._runner.part(_STAGE_SHARE)
        self._runner = self._runner.part(1 - _STAGE_SHARE)

        n_reaching = np.zeros(len(self._pair_list), np.int64)
        jobs = self._stage_jobs(active, begin, end)
        for places, n_reaching_in_job in stage_runner.run(partial(count_reaching, self._method), jobs):
            n_reaching[places] += n_reaching_in_job
        return n_reaching[active]

    def _stage_jobs(self, active: Array, begin: int, end: int) -> Iterator[Job]:
        """Yield the jobs of one stage. Each is some of the shuffles of one tile."""
        for subset in self._split_by_modules(active):
            subset_share = len(subset) / len(active)  # of the progress bar
            pairs = Pairs.listed(self._pair_list.first[subset], self._pair_list.second[subset])
            # A small tile spends most of its time on shuffling its genes. So tiles are cut large, as if for one
            # worker, and the workers share out the shuffles instead.
            for tile_job in tile_jobs(self._method, self._genes, pairs, workers=1, passes=_PLANNED_PASSES):
                (tile,) = tile_job.arguments
                yield from self._jobs_of_tile(tile, tile_job.label, begin, end, tile_job.fraction * subset_share)

    def _jobs_of_tile(self, tile: Tile, placement: Placement, begin: int, end: int, fraction: float) -> Iterator[Job]:
        """Yield the jobs that share out one tile's shuffles, each labelled with the places of the tile's pairs.

        `fraction` is the tile's fraction of the work of the stage.
        """
        n_shuffles = end - begin
        seconds_per_shuffle = placement.seconds / _PLANNED_PASSES
        # A job takes at most half the time allowed for a tile, and at most one worker's part of the shuffles
        shuffles_in_time = int(LONGEST_TILE_SECONDS / 2 / seconds_per_shuffle)
        shuffles_per_worker = math.ceil(n_shuffles / self._runner.workers)
        shuffles_per_job = max(min(shuffles_in_time, shuffles_per_worker), 1)

        places = self._pair_list.places_of(placement)
        thresholds = self._observed.thresholds[places]
        scores = self._observed.scores[places]
        for start in range(begin, end, shuffles_per_job):
            stop = min(start + shuffles_per_job, end)
            yield Job(
                arguments=(tile, thresholds, scores, start, stop),
                label=places,
                fraction=fraction * (stop - start) / n_shuffles,
            )

    def _split_by_modules(self, active: Array) -> list[Array]:
        """Return the active pairs that lie inside modules, and then the others, leaving out a subset that is empty.

        Tiled on their own, the pairs inside modules make full tiles, which the bitset kernel counts fastest.
        """
        first = self._pair_list.first[active]
        second = self._pair_list.second[active]
        degree = np.bincount(np.concatenate([first, second]), minlength=self._genes.n_genes)
        is_module_gene = degree >= _MODULE_DEGREE
        is_inside = is_module_gene[first] & is_module_gene[second]
        subsets = [active[is_inside], active[~is_inside]]
        return [subset for subset in subsets if len(subset) > 0]
