"""From how surprising a group's counts are to its rare modules. docs/reference/rare.md has the method.

**Surprises** are cells x genes: the log e-values that are above 0, in whole steps of 1 / `STEPS_PER_NAT`.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._counts.surprise import largest_e_value, mean_e_value_below
from .._kernels.modules.surprise import STEPS_PER_NAT, count_at_least
from .._run.runner import Runner
from .._typing import Array
from .blocks import FEWEST_CELLS, Block, find_blocks

LEAST_EVIDENCE = 3.0  # independent genes give such a block in at most exp(-3) of groups, or 1 in 20
_SEARCHED_GENES = 3000

# A gene's promise is the sum of its log e-values between these two, which are tails of about 0.01 and 6e-6.
# From a lower one, chance would put common genes ahead of the markers of a few cells.
_NOTABLE_STEPS = 2 * STEPS_PER_NAT
_EXTREME_STEPS = 8 * STEPS_PER_NAT

_LOWEST_E_VALUE = 0.2  # that of a count at the very bottom of its distribution
_SAME_CELLS = 0.5  # the overlap (Jaccard) at which two blocks are one module
_LEADING_GENES = 10  # of a block, by which it is told whether it repeats a better one in fainter cells
_NAMING_GENES = 100  # the best of a module, which say what cells have it


class RareModule(NamedTuple):
    """Genes that are high together in a few cells. Both are positions in the surprises, with the best first."""

    cells: Array
    genes: Array
    cell_evidence: Array  # by `cells`: the sum of log e-values over the genes
    gene_evidence: Array  # by `genes`: that over the cells
    evidence: float  # of its best block, after the cost of the search
    cohesion_outside: float  # the mean correlation of the genes' surprises in all other cells


def gene_promise(surprises: sparse.csr_matrix) -> Array:
    """Return by gene how much it could add to a block. Those of several sets of cells add up."""
    notable = np.clip(surprises.data, _NOTABLE_STEPS, _EXTREME_STEPS) - _NOTABLE_STEPS
    return np.bincount(surprises.indices, notable, surprises.shape[1])


def genes_to_search(promise: Array, n_surprising: Array, names: Array) -> Array:
    """Return the positions of the most promising genes, the best first. Of equal ones the first name wins.

    No gene is chosen for what other genes do, so the choice costs no evidence.
    """
    by_promise = np.lexsort((names.astype(str), -promise))
    could_join_block = (promise > 0) & (n_surprising >= FEWEST_CELLS)
    return by_promise[could_join_block[by_promise]][:_SEARCHED_GENES]


def calibrated(surprises: sparse.csc_matrix) -> tuple[sparse.csc_matrix, Array]:
    """Return the log e-values of cells x genes, in steps, as a sparse matrix and each gene's baseline to add to it.

    Whatever a gene's true distribution, its e-values then average 1 over the cells.
    """
    n_cells = surprises.shape[0]
    n_surprising = np.diff(surprises.indptr)

    # Each e-value is capped by its rank in the gene
    ranks = count_at_least(surprises.indptr.astype(np.int64), surprises.data)
    cap_by_rank = _as_steps(largest_e_value(np.arange(n_cells + 1), n_cells))
    steps = np.minimum(surprises.data, cap_by_rank[ranks])

    # All counts that do not surprise get one e-value, which keeps the matrix sparse
    low = np.maximum(mean_e_value_below(n_surprising / n_cells), _LOWEST_E_VALUE)
    low_steps = _as_steps(low)

    # The gene's mean e-value, by which all are divided
    e_value_of_step = np.exp(np.arange(cap_by_rank.max() + 1) / STEPS_PER_NAT)
    high = sparse.csc_matrix((e_value_of_step[steps], surprises.indices, surprises.indptr), surprises.shape)
    sum_of_low = (n_cells - n_surprising) * np.exp(low_steps / STEPS_PER_NAT)
    mean = (np.ravel(high.sum(axis=0)) + sum_of_low) / n_cells

    # log(e / mean) = (log e - log low) + (log low - log mean). The first term is 0 for most counts.
    baseline = low_steps - np.ceil(np.log(mean) * STEPS_PER_NAT).astype(np.int32)
    steps -= np.repeat(low_steps, n_surprising)
    return sparse.csc_matrix((steps, surprises.indices, surprises.indptr), surprises.shape), baseline


def find_rare_modules(surprises: sparse.csc_matrix, max_share: float, runner: Runner) -> list[RareModule]:
    """Return the modules in the surprises of `genes_to_search`, with the most evidence first."""
    most_cells = most_rare_cells(surprises.shape[0], max_share)
    if not surprises.nnz:
        return []
    steps, baseline = calibrated(surprises)
    blocks = find_blocks(steps, baseline, most_cells, LEAST_EVIDENCE, runner)
    return [_as_module(block, steps, baseline, most_cells) for block in _joined(blocks)]


def most_rare_cells(n_cells: int, max_share: float) -> int:
    """Return how many of a group's cells a module may have."""
    return int(max_share * n_cells + 1e-9)  # 0.29 x 100 is a little under 29


def _as_steps(e_values: Array) -> Array:
    """Return the logarithms of e-values, in whole steps."""
    return np.asarray(np.round(np.log(e_values) * STEPS_PER_NAT), np.int16)


def _joined(blocks: list[Block]) -> list[Block]:
    """Return the blocks by falling evidence, with one for each set of cells and for each programme."""
    kept: list[Block] = []
    for block in sorted(blocks, key=lambda block: -block.evidence):
        for index, better in enumerate(kept):
            n_shared_cells = np.isin(block.cells, better.cells).sum()
            if n_shared_cells >= _SAME_CELLS * len(np.union1d(block.cells, better.cells)):
                new_genes = block.genes[~np.isin(block.genes, better.genes)]
                kept[index] = better._replace(genes=np.concatenate([better.genes, new_genes]))
                break
            is_repeated = np.isin(block.genes[:_LEADING_GENES], better.genes[: 2 * _LEADING_GENES])
            if is_repeated.mean() >= 0.5:
                break
        else:
            kept.append(block)
    return kept


def _as_module(block: Block, steps: sparse.csc_matrix, baseline: Array, most_cells: int) -> RareModule:
    """Return a block with the cells that have its programme, and with what tells a user what it is."""
    cells = _cells_like_block(steps[:, block.genes[:_NAMING_GENES]].astype(np.int64), block.cells, most_cells)
    in_genes = steps[:, block.genes].tocsr()
    log_e_values = (in_genes[cells].toarray() + baseline[block.genes]) / STEPS_PER_NAT  # cells x genes
    cell_evidence = log_e_values.sum(axis=1)
    gene_evidence = log_e_values.sum(axis=0)
    cell_order = np.argsort(-cell_evidence, kind="stable")
    gene_order = np.argsort(-gene_evidence, kind="stable")

    other_cells = np.delete(np.arange(steps.shape[0]), cells)
    return RareModule(
        cells=cells[cell_order],
        genes=block.genes[gene_order],
        cell_evidence=cell_evidence[cell_order],
        gene_evidence=gene_evidence[gene_order],
        evidence=block.evidence,
        cohesion_outside=_mean_correlation(in_genes[other_cells][:, gene_order[:_NAMING_GENES]]),
    )


def _cells_like_block(steps: sparse.csc_matrix, block_cells: Array, most_cells: int) -> Array:
    """Return the cells that are nearer to the block's median cell than to the group's mean. `steps` has its genes.

    A block takes any cell whose evidence exceeds the cost of one more cell. That leaves out faint members of a weak
    programme, and lets in cells with a mere trace of a strong one.
    """
    excess = np.ravel(steps[block_cells].mean(axis=0)) - np.ravel(steps.mean(axis=0))  # by gene
    scores = steps @ np.maximum(excess, 0).round()
    halfway = (np.median(scores[block_cells]) + scores.mean()) / 2
    n_cells = np.clip(np.count_nonzero(scores > halfway), FEWEST_CELLS, most_cells)
    return np.argsort(-scores, kind="stable")[:n_cells]


def _mean_correlation(values: sparse.csr_matrix) -> float:
    """Return the mean correlation over all pairs of those columns that vary, or 0 if there is no such pair."""
    values = values.astype(float)
    mean = np.ravel(values.mean(axis=0))
    sd = np.sqrt(np.maximum(np.ravel(values.power(2).mean(axis=0)) - mean**2, 0))
    n_varying = np.count_nonzero(sd)
    if n_varying < 2:
        return 0.0
    # The variance of a sum of standardised genes is their number, plus the correlations of all ordered pairs
    standardised_sums = values @ np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    return float((standardised_sums.var() - n_varying) / (n_varying * (n_varying - 1)))
