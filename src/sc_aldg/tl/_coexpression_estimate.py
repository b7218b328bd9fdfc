"""Estimate the time and memory of `tl.coexpression`, for its refusal of large runs and for its progress bar.

This file gathers the sizes from the selection. The formulas are in `_network/cost.py` and `_run/cost.py`.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._anndata.checks.budget import count_anchors_and_genes, scoring_cost, workload_of
from .._anndata.read.batches import READ_ENTRIES
from .._anndata.select.cells import Group
from .._anndata.select.selection import Selection
from .._counts.adjustment import most_columns
from .._counts.values import density
from .._network.cost import Pilot, chance_edge_share, guess_edge_density, reading_seconds, testing_cost
from .._network.pair_weights import count_pairs
from .._run.cost import Cost, clock_seconds
from .._run.limits import is_allowed

ADVISED_EDGES = 1000  # the value of `score` that is advised where scoring more would take long
_EDGE_SCORING_BYTES = 3e8  # the working memory that is allowed for scoring only the edges, however many they are

# A pilot is a small trial of the tests, which estimates the share of pairs that are edges.
# It is run if scoring the edges could take more than these core seconds, plus this share of the tests' time
_PILOT_WORTHY_SECONDS = 5
_PILOT_WORTHY_SHARE = 0.5


class StepSeconds(NamedTuple):
    """The core seconds of each step of the work on one group."""

    reading: float
    testing: float
    scoring: float

    @property
    def total(self) -> float:
        """The core seconds of all three steps."""
        return self.reading + self.testing + self.scoring


@dataclass(frozen=True)
class CoexpressionEstimate:
    """What one call of `tl.coexpression` is expected to take."""

    selection: Selection
    fdr: float | None  # None if no network is built
    most_scored: float | None  # the most edges to score in a group; infinite for all edges, and None for every pair
    workers: int
    readers: int = 1  # how many groups are read at once, which is more than one only on a cluster
    pilot: Pilot | None = None

    def step_seconds(self, group: Group) -> StepSeconds:
        """Return the time of each step for one group."""
        testing = self._testing_cost(group).seconds
        scoring = self._scoring_cost(group).seconds
        reading = self._reading_seconds(group)
        # A core that has nothing to do while a group is read loses that time too
        with_waiting = reading * self.workers / self.readers
        if group is not self.selection.kept_groups[0]:  # it is read while the one before is worked on
            with_waiting = max(reading, with_waiting - testing - scoring)
        return StepSeconds(with_waiting, testing, scoring)

    @cached_property
    def costs(self) -> list[Cost]:
        """The time and memory of all steps, for each kept group."""
        costs = []
        for group in self.selection.kept_groups:
            cost = self._testing_cost(group).followed_by(self._scoring_cost(group))
            costs.append(cost._replace(seconds=self.step_seconds(group).total))
        return costs

    @property
    def advice(self) -> str:
        """A sentence on how `score` can shorten this run, or nothing if it cannot."""
        if self.fdr is None:
            return ""
        strongest = f"`score={ADVISED_EDGES}` to score each group's strongest edges; the network stays the same."
        if self.most_scored is None:
            return f'Pass `score="network"` to score only the edges, or {strongest}'
        if self.most_scored > ADVISED_EDGES:
            return f"Pass {strongest}"
        return ""

    @property
    def wants_pilot(self) -> bool:
        """Whether the time depends so much on the number of edges that a pilot should find it out."""
        if self.most_scored is None:
            return False
        groups = self.selection.kept_groups
        longest_scoring = sum(self._edge_scoring_seconds(group, edge_share=1) for group in groups)
        testing = sum(self._testing_cost(group).seconds for group in groups)
        return longest_scoring > _PILOT_WORTHY_SECONDS + _PILOT_WORTHY_SHARE * testing

    @property
    def tests_are_within_limits(self) -> bool:
        """Whether the tests alone would not be refused, so that it is safe to read a group for a pilot."""
        costs = [self._testing_cost(group) for group in self.selection.kept_groups]
        seconds = clock_seconds(sum(cost.seconds for cost in costs), self.workers)
        return is_allowed(seconds, max(cost.working_bytes for cost in costs))

    def _probed(self, group: Group) -> sparse.csc_matrix:
        """Return the values of a sample of the cells and of the group's genes."""
        return self.selection.probed_sample(self.selection.genes_by_group[group.name])

    def _reading_seconds(self, group: Group) -> float:
        """Return the core seconds of reading the group's counts for the network."""
        if self.fdr is None:
            return 0
        probed = self.selection.stored.probed_values
        entries_per_cell = probed.nnz / probed.shape[0]
        chosen_entries_per_cell = density(self._probed(group)) * len(self.selection.genes_by_group[group.name])
        n_passed = self._rows_passed(group, entries_per_cell)
        return reading_seconds(len(group.cells), n_passed, entries_per_cell, chosen_entries_per_cell)

    def _rows_passed(self, group: Group, entries_per_cell: float) -> float:
        """Return the group's share of a file's rows that reading goes through: one pass for each batch of groups."""
        matrix = self.selection.stored.matrix
        if isinstance(matrix, np.ndarray) or sparse.issparse(matrix):
            return 0
        n_cells = len(group.cells)
        share_of_batch = max(n_cells * entries_per_cell / READ_ENTRIES, n_cells / len(self.selection.cells))
        if self.readers > 1:  # each worker reads for itself
            share_of_batch = 1
        return float(min(share_of_batch, 1) * (group.cells[-1] - group.cells[0] + 1))

    def _testing_cost(self, group: Group) -> Cost:
        """Return the cost of finding the group's edges."""
        if self.fdr is None:
            return Cost(seconds=0, working_bytes=0)
        n_anchors, n_genes = count_anchors_and_genes(self.selection, group)
        return testing_cost(
            n_anchors=n_anchors,
            n_genes=n_genes,
            n_cells=len(group.cells),
            density=density(self._probed(group)),
            n_covariates=most_columns(self.selection.covariate_table.iloc[group.cells]),
            fdr=self.fdr,
        )

    def _scoring_cost(self, group: Group) -> Cost:
        """Return the cost of scoring the group's pairs, or just its edges."""
        if self.fdr is None or self.most_scored is None:
            return scoring_cost(self.selection, group)
        if self.pilot is not None:
            edge_share = self.pilot.edge_share
        elif math.isinf(self.most_scored):
            edge_share = chance_edge_share(self.fdr)
        else:  # a limit on the edges is likely to be reached
            edge_share = 1
        return Cost(seconds=self._edge_scoring_seconds(group, edge_share), working_bytes=_EDGE_SCORING_BYTES)

    def _edge_scoring_seconds(self, group: Group, edge_share: float) -> float:
        """Return the core seconds of scoring the group's edges, up to `most_scored`, if this share of pairs pass."""
        assert self.most_scored is not None
        n_anchors, n_genes = count_anchors_and_genes(self.selection, group)
        n_edges = min(edge_share * count_pairs(n_anchors, n_genes), self.most_scored)

        if self.pilot is not None and self.pilot.edge_density is not None:
            edge_density = self.pilot.edge_density
        else:
            probed = self._probed(group)
            density_by_gene = np.diff(probed.indptr) / probed.shape[0]  # the share of cells in which it is not 0
            edge_density = guess_edge_density(density_by_gene)
        workload = replace(workload_of(self.selection, group), density=edge_density)
        return workload.listed_seconds(n_edges, len(group.cells), group.strata)
