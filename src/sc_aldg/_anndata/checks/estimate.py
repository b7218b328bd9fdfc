"""What each step of `coexpression` will take. This backs its size refusal and its progress bar."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._counts.adjustment import most_columns
from ..._counts.values import density
from ..._network.cost import kept_share, network_cost
from ..._network.discovery import find_edges
from ..._network.group import NetworkGroup
from ..._run.cost import Cost
from ..._run.limits import is_allowed
from ..._run.runner import INLINE
from ..._typing import Array
from ..read.counts import CountsReader, read_networks
from ..read.values import covariates_of
from ..select.cells import Group
from ..select.selection import Selection
from .budget import extent, scoring_cost, workload_of

_READ_SECONDS, _CHOSEN_SECONDS = 50e-9, 130e-9  # for a non-zero value: of any gene, and again of a chosen one
_PILOT_GENES = 120, 320
_WORTH_A_PILOT = 5  # core seconds that the edges could take at most
ADVISED = 1000  # edges to score, where all would take long
_LONG_SECONDS = 60
_EDGES_BYTES = 3e8


class Steps(NamedTuple):
    """Core seconds, for one group. Reading keeps one core busy, and counts for all."""

    reading: float
    testing: float
    scoring: float


@dataclass(frozen=True)
class Plan:
    selection: Selection
    fdr: float | None  # None if no network is built
    most_scored: float | None  # of a group's edges; None if every pair is scored
    workers: int
    edge_share: float | None = None  # of the pairs, as a pilot found it
    edge_density: float | None = None  # of the edges' genes

    def steps(self, group: Group) -> Steps:
        if self.fdr is None:
            return Steps(0, 0, scoring_cost(self.selection, group).seconds)
        own, probed = self.selection.of(group), self.selection.stored.probed_values
        read, chosen = probed.nnz / probed.shape[0], density(own.probed_genes) * len(own.genes)  # in one cell
        reading = self.workers * len(group.cells) * (_READ_SECONDS * read + _CHOSEN_SECONDS * chosen)
        return Steps(reading, self._testing(group).seconds, self._scoring(group).seconds)

    def cost(self, group: Group) -> Cost:
        if self.fdr is None:
            return scoring_cost(self.selection, group)
        return self._testing(group).then(self._scoring(group))._replace(seconds=sum(self.steps(group)))

    def edge_seconds(self, group: Group, n_edges: float, of_edges: float | None) -> float:
        workload = workload_of(own := self.selection.of(group))
        if of_edges is None:  # a gene has edges about as it has counts
            detected = np.diff(own.probed_genes.indptr) / own.probed_genes.shape[0]
            of_edges = float(detected @ detected / max(detected.sum(), 1e-9))
        return replace(workload, density=of_edges).listed_seconds(n_edges, len(group.cells), group.strata)

    @property
    def wants_pilot(self) -> bool:
        """Whether the number of edges could matter to the time."""
        if self.most_scored is None:
            return False
        groups = self.selection.kept
        most = sum(self.edge_seconds(group, self._most_edges(group), None) for group in groups)
        return most > _WORTH_A_PILOT + 0.5 * sum(self._testing(group).seconds for group in groups)

    @property
    def advice(self) -> str:
        """For a run that is long."""
        if self.fdr is None or (self.most_scored is not None and self.most_scored <= ADVISED):
            return ""
        edges = '`score="network"` to score only the edges, or ' * (self.most_scored is None)
        return f"Pass {edges}`score={ADVISED}` to score each group's strongest edges; the network stays the same. "

    @property
    def is_long(self) -> bool:
        return sum(self.steps(group).scoring for group in self.selection.kept) > _LONG_SECONDS * self.workers

    @property
    def can_start(self) -> bool:
        """Whether the tests alone are inside the limits, so that it is safe to read a group."""
        seconds, working, _ = np.transpose([self._testing(group) for group in self.selection.kept])
        return is_allowed(seconds.sum() / self.workers, working.max())

    def with_pilot(self, reader: CountsReader, weighted: bool) -> tuple["Plan", Iterator[NetworkGroup]]:
        """Test some genes of the largest group, to learn how many pairs are edges. Also gives each group's network."""
        largest = max(self.selection.kept, key=lambda group: len(group.cells))
        rest = replace(self.selection, groups=tuple(each for each in self.selection.kept if each is not largest))
        pilot = next(read_networks(reader, replace(rest, groups=(largest,))))
        tested = _spread_over(pilot.signal)
        edges = find_edges(pilot, INLINE, fdr=self.fdr or 1, tested=tested, weighted=weighted)
        of_edges = edge_density(np.diff(pilot.values.indptr), edges.first, edges.second, len(largest.cells))
        plan = replace(self, edge_share=len(edges.first) / math.comb(tested.sum(), 2), edge_density=of_edges)
        others = read_networks(reader, rest)
        return plan, (pilot if group is largest else next(others) for group in self.selection.kept)

    def _most_edges(self, group: Group, share: float = 1) -> float:
        n_rows, n_genes = extent(self.selection.of(group))
        return min(share * n_rows * (n_genes - (n_rows + 1) / 2), self.most_scored or 0)

    def _testing(self, group: Group) -> Cost:
        own, width = self.selection.of(group), most_columns(covariates_of(self.selection, group))
        return network_cost(*extent(own), density(own.probed_genes), len(group.cells), self.fdr or 0, width)

    def _scoring(self, group: Group) -> Cost:
        if self.most_scored is None:
            return scoring_cost(self.selection, group)
        share = self.edge_share
        if share is None:  # a limit on the edges is likely to be reached
            share = kept_share(self.fdr or 0) if math.isinf(self.most_scored) else 1
        return Cost(self.edge_seconds(group, self._most_edges(group, share), self.edge_density), _EDGES_BYTES)


def _spread_over(signal: Array) -> Array:
    """A mask of the pilot's genes, at even steps from the most signal to the least."""
    count = min(int(np.clip(len(signal) // 12, *_PILOT_GENES)), len(signal))
    ranks = ((np.arange(count) + 0.5) * len(signal) / count).astype(int)
    return np.isin(np.arange(len(signal)), np.argsort(-signal, kind="stable")[ranks])


def edge_density(detected: Array, first: Array, second: Array, n_cells: int) -> float | None:
    """The share of non-zero values in the genes of these edges."""
    return float(np.mean(detected[first] + detected[second]) / (2 * n_cells)) if len(first) else None
