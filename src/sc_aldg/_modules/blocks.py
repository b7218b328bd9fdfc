"""Find blocks of a few cells and a few genes whose counts are high together.

A block's **evidence** is the sum of its counts' log e-values, less the cost of having chosen it. The costs are the
logarithms of weights that sum to 1 over all blocks. So if genes are independent and cells alike, the chance that any
block has the evidence log(1 / alpha) is at most alpha, however hard we search. docs/reference/rare.md has the method.

The search has two stages. Many starts each climb to a **seed**, a block of a fixed shape. The best seeds then climb on
to blocks of any shape.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from .._kernels.modules.blocks import Evidence, Lines, climb, climb_seeds, line_sums, lower_block
from .._kernels.modules.surprise import STEPS_PER_NAT
from .._run.runner import Job, Runner, checkpoint
from .._typing import Array

FEWEST_CELLS = 3
FEWEST_GENES = 4

# The search starts from the most surprising eighth of the cells, within these limits, and from twice as many genes
_STARTING_SHARE = 1 / 8
_CELL_STARTS = (125, 500)
_SEED_SHAPES = ((6, 12), (20, 30))  # cells and genes
_SEED_SWAPS = 2
_STARTS_PER_JOB = 64
_MOST_ROUNDS = 3
_MOST_BLOCKS = 100  # cells that are in the data twice, or a mix of many types, would give thousands
_MOST_FAILURES = 30  # seeds in a row that lead to no block


class Block(NamedTuple):
    """Cells and genes, as positions in the matrix that was searched, each with the most evidence first."""

    cells: Array
    genes: Array
    evidence: float


def costs(n_available: int, fewest: int, most: int) -> Array:
    """Return the cost of choosing 0, 1, ..., `most` cells or genes, which is infinite for too few.

    Their number k has the weight 1 / (j (j + 1)), where j = k - fewest + 1. All sets of that number share it.
    """
    number = np.arange(most + 1)
    log_choices = gammaln(n_available + 1) - gammaln(number + 1) - gammaln(n_available - number + 1)
    place = np.maximum(number - fewest + 1, 1)
    return np.where(number >= fewest, log_choices + np.log(place * (place + 1)), np.inf)


def find_blocks(
    steps: sparse.csc_matrix, baseline: Array, most_cells: int, least_evidence: float, runner: Runner
) -> list[Block]:
    """Return the blocks with enough evidence, in the order of finding. No count is evidence for two of them.

    A cell's log e-value in a gene is `steps[cell, gene] + baseline[gene]`. The most promising genes must come first.
    """
    n_cells, n_genes = steps.shape
    if most_cells < FEWEST_CELLS or n_genes < FEWEST_GENES:
        return []
    evidence = Evidence(
        by_cell=_as_lines(steps.tocsr()),
        by_gene=_as_lines(steps),
        baseline=baseline,
        cell_costs=costs(n_cells, FEWEST_CELLS, most_cells) * STEPS_PER_NAT,
        gene_costs=costs(n_genes, FEWEST_GENES, n_genes) * STEPS_PER_NAT,
    )

    blocks: list[Block] = []
    for _ in range(_MOST_ROUNDS):  # a strong block draws most starts, and hides weaker ones until it is used up
        n_known = len(blocks)
        for n_seed_cells, n_seed_genes in _SEED_SHAPES:
            seeds = _seeds(evidence, min(n_seed_cells, most_cells), min(n_seed_genes, n_genes), runner)
            blocks += islice(_climb_from(seeds, evidence, least_evidence), _MOST_BLOCKS - len(blocks))
        if len(blocks) in (n_known, _MOST_BLOCKS):
            break
    return blocks


def _as_lines(matrix: sparse.csr_matrix | sparse.csc_matrix) -> Lines:
    """Return a matrix as the kernels take it, with entries of its own for `_use_up` to change."""
    return Lines(matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False), matrix.data.copy())


def _seeds(evidence: Evidence, n_cells: int, n_genes: int, runner: Runner) -> Iterator[Array]:
    """Yield the genes of seeds of this shape, the best first. One that mostly repeats better ones is left out."""
    cell_sums = line_sums(evidence.by_cell)
    n_starts = int(np.clip(_STARTING_SHARE * len(cell_sums), *_CELL_STARTS))
    cell_starts = np.argsort(-cell_sums, kind="stable")[:n_starts].astype(np.int32)
    gene_starts = np.arange(len(evidence.baseline), dtype=np.int32)[: 2 * n_starts]
    jobs = []
    for starts, are_cells in ((cell_starts, True), (gene_starts, False)):
        for first in range(0, len(starts), _STARTS_PER_JOB):
            arguments = (evidence, starts[first : first + _STARTS_PER_JOB], are_cells, n_cells, n_genes, _SEED_SWAPS)
            jobs.append(Job(arguments, label=None, fraction=0))
    climbed = runner.in_order(climb_seeds, jobs)
    seeds = np.concatenate([genes for genes, _ in climbed])  # starts x genes
    totals = np.concatenate([totals for _, totals in climbed])

    is_tried = np.zeros(len(evidence.baseline), bool)
    for seed in seeds[np.argsort(-totals, kind="stable")]:
        if np.count_nonzero(is_tried[seed]) <= n_genes / 2:
            is_tried[seed] = True
            yield seed


def _climb_from(seeds: Iterator[Array], evidence: Evidence, least_evidence: float) -> Iterator[Block]:
    """Yield the blocks with enough evidence that the seeds lead to, and use up their counts."""
    n_failures = 0
    for seed in seeds:
        checkpoint()
        cells, genes, gain = climb(evidence, seed, FEWEST_CELLS, FEWEST_GENES)
        if gain >= least_evidence * STEPS_PER_NAT:
            _use_up(evidence, cells, genes)
            yield Block(cells, genes, gain / STEPS_PER_NAT)
            n_failures = 0
        else:
            n_failures += 1
        if n_failures == _MOST_FAILURES:
            break


def _use_up(evidence: Evidence, cells: Array, genes: Array) -> None:
    """Lower a block's counts to their genes' baselines, so that it is not found again."""
    is_in_cells = np.zeros(len(evidence.by_cell.starts) - 1, bool)
    is_in_cells[cells] = True
    is_in_genes = np.zeros(len(evidence.baseline), bool)
    is_in_genes[genes] = True
    lower_block(evidence.by_cell, cells, is_in_genes)
    lower_block(evidence.by_gene, genes, is_in_cells)
