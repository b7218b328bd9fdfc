"""Climb to blocks of cells and genes with much evidence. `_modules/blocks.py` has the method.

A cell's evidence in a gene is the gene's `baseline` plus an entry of a sparse matrix, all in whole steps. Of equal
sums the first cell or gene is taken.
"""

from typing import NamedTuple

import numpy as np

from ..._typing import Array
from ..jit import allocator, helper, kernel


class Lines(NamedTuple):
    """A sparse matrix, by cell or by gene."""

    starts: Array  # int64
    positions: Array  # int32
    steps: Array  # int16


class Evidence(NamedTuple):
    """Every cell's evidence in every gene, and what a block costs."""

    by_cell: Lines
    by_gene: Lines
    baseline: Array  # int32, by gene
    cell_costs: Array  # by the number of cells, up to the most that a block may have; infinite for too few
    gene_costs: Array  # likewise


@helper
def _add_lines(lines: Lines, chosen: Array, sums: Array) -> None:
    """Add the chosen lines of a sparse matrix to `sums`."""
    for line in chosen:
        for entry in range(lines.starts[line], lines.starts[line + 1]):
            sums[np.uintp(lines.positions[np.uintp(entry)])] += lines.steps[np.uintp(entry)]


@helper
def _sum_genes(evidence: Evidence, cells: Array, sums: Array) -> None:
    """Write each gene's evidence in these cells to `sums`."""
    for gene in range(len(sums)):
        sums[gene] = len(cells) * evidence.baseline[gene]
    _add_lines(evidence.by_cell, cells, sums)


@helper
def _sum_cells(evidence: Evidence, genes: Array, sums: Array) -> None:
    """Write each cell's evidence in these genes to `sums`."""
    baseline = 0
    for gene in genes:
        baseline += evidence.baseline[gene]
    for cell in range(len(sums)):
        sums[cell] = baseline
    _add_lines(evidence.by_gene, genes, sums)


@helper
def _take_largest(sums: Array, chosen: Array) -> int:
    """Fill `chosen` with the positions of the largest sums, largest first, and return the total of those."""
    n_chosen = 0
    least = -(2**40)
    for position in range(len(sums)):
        if sums[position] <= least:
            continue
        place = min(n_chosen, len(chosen) - 1)
        while place > 0 and sums[chosen[place - 1]] < sums[position]:
            chosen[place] = chosen[place - 1]
            place -= 1
        chosen[place] = position
        n_chosen += 1
        if n_chosen >= len(chosen):
            least = sums[chosen[-1]]
    total = 0
    for position in chosen:
        total += sums[position]
    return total


@allocator
def _best_number(sums: Array, costs: Array, fewest: int) -> tuple[Array, float]:
    """Return the positions of as many of the largest sums as leave the most after their cost, and what they leave."""
    n_positive = 0
    for value in sums:
        n_positive += value > 0
    chosen = np.empty(min(max(n_positive, fewest), len(costs) - 1), np.int32)
    if len(chosen) <= 64:
        _take_largest(sums, chosen)
    else:  # one whole number holds the sum and then the position
        keys = np.empty(n_positive, np.int64)
        n_keys = 0
        for position in range(len(sums)):
            if sums[position] > 0:
                keys[n_keys] = position - np.int64(sums[position]) * len(sums)
                n_keys += 1
        keys.sort()
        for place in range(len(chosen)):
            chosen[place] = keys[place] % len(sums)

    total = 0
    best_number, best_gain = fewest, -np.inf
    for place in range(len(chosen)):
        total += sums[chosen[place]]
        if total - costs[place + 1] > best_gain:
            best_number, best_gain = place + 1, total - costs[place + 1]
    return chosen[:best_number], best_gain


@kernel
def climb_seeds(
    evidence: Evidence, starts: Array, are_cells: bool, n_cells: int, n_genes: int, n_swaps: int
) -> tuple[Array, Array]:
    """Return starts x the genes of a block of a fixed shape that each start leads to, and each block's summed evidence.

    The starts are cells if `are_cells`, and else genes.
    """
    cell_sums = np.empty(len(evidence.by_cell.starts) - 1, np.int32)
    gene_sums = np.empty(len(evidence.baseline), np.int32)
    cells = np.empty(n_cells, np.int32)
    genes = np.empty((len(starts), n_genes), np.int32)
    totals = np.zeros(len(starts), np.int64)
    for number in range(len(starts)):
        start = starts[number : number + 1]
        if are_cells:
            _sum_genes(evidence, start, gene_sums)
            _take_largest(gene_sums, genes[number])
            start = genes[number]
        for swap in range(n_swaps):
            _sum_cells(evidence, start if swap == 0 else genes[number], cell_sums)
            _take_largest(cell_sums, cells)
            _sum_genes(evidence, cells, gene_sums)
            total = _take_largest(gene_sums, genes[number])
            if total == totals[number]:
                break
            totals[number] = total
    return genes, totals


@kernel
def climb(evidence: Evidence, genes: Array, fewest_cells: int, fewest_genes: int) -> tuple[Array, Array, float]:
    """Return the cells, the genes and the evidence after costs of the block, of any shape, that some genes lead to."""
    cell_sums = np.empty(len(evidence.by_cell.starts) - 1, np.int32)
    gene_sums = np.empty(len(evidence.baseline), np.int32)
    last_gain = -np.inf
    while True:  # no swap loses evidence, so this ends
        _sum_cells(evidence, genes, cell_sums)
        cells, _ = _best_number(cell_sums, evidence.cell_costs, fewest_cells)
        _sum_genes(evidence, cells, gene_sums)
        genes, gain = _best_number(gene_sums, evidence.gene_costs, fewest_genes)
        gain -= evidence.cell_costs[len(cells)]
        if gain <= last_gain:
            return cells, genes, gain
        last_gain = gain


@kernel
def lower_block(lines: Lines, chosen: Array, is_across: Array) -> None:
    """Set to 0 the entries of the chosen lines at the positions that the mask `is_across` marks."""
    for line in chosen:
        for entry in range(lines.starts[line], lines.starts[line + 1]):
            if is_across[lines.positions[entry]]:
                lines.steps[entry] = 0


@kernel
def line_sums(lines: Lines) -> Array:
    """Return the sum of each line's entries."""
    sums = np.zeros(len(lines.starts) - 1, np.int64)
    for line in range(len(sums)):
        for entry in range(lines.starts[line], lines.starts[line + 1]):
            sums[line] += lines.steps[entry]
    return sums
