"""Call the cells in which a module is on, at a false discovery rate. docs/reference/rare.md has the method.

The **null** is the cells in which it is off. Those are not known at first, so the calls and the null are found in turn.
"""

from typing import NamedTuple

import numpy as np

from .._counts.surprise import CellBlock, CountModel, largest_e_value
from .._run.runner import checkpoint
from .._typing import Array

MOST_GENES = 100  # of a module, which the calls rest on
_FIRST_NULL_SHARE = 0.25  # of the cells
_SMALL_NULL_SHARE = 0.06  # of the cells, against which a programme that most of them have would show
_FEWEST_NULL_CELLS = 30
_RESPONDING_SHARES = (0.25, 0.5, 1.0)  # of a module's genes; a cell's e-value is the mean over these guesses
_MOST_ROUNDS = 6
_SETTLED = 0.02  # of the calls: the rounds end when no more than this share changes
_UNSETTLED = 0.1  # and the user is told if this share still changed in the last
_FEW_CHANGES = 3  # cells, which count as no change


class Calls(NamedTuple):
    """The cells of one group in which one module is on."""

    cells: Array  # increasing positions among the group's cells
    cell_evidence: Array  # by `cells`: the log e-value
    evidence: float  # the log of the mean e-value of all the group's cells
    is_settled: bool  # False if the cells that are off could not be told
    counts_when_off: float  # the mean, over the other cells, of the genes' summed counts


class _Half(NamedTuple):
    """Half of a module's genes."""

    genes: Array  # columns of the block
    level_in_others: Array  # by cell: the summed log e-values of the other half


def call_cells(block: CellBlock, fdr: float) -> Calls:
    """Return the calls from a group's counts in a module's genes. Ties between genes go to the first."""
    counts = block.counts.toarray()
    n_cells = len(counts)
    halves = _deal_genes(block, counts)
    evidence = _cell_evidence(_first_e_values(block, counts, halves, _FIRST_NULL_SHARE))
    is_on = passes_false_discovery_rate(evidence, fdr)

    changed_share = 0.0
    for _ in range(_MOST_ROUNDS):
        checkpoint()
        if is_on.all():
            break
        was_on = is_on
        evidence = _cell_evidence(_e_values(block, counts, is_null=~was_on))
        is_on = passes_false_discovery_rate(evidence, fdr)
        n_changed = int(np.sum(is_on != was_on))
        n_ever_on = int(np.sum(is_on | was_on))
        changed_share = max(n_changed - _FEW_CHANGES, 0) / max(n_ever_on, 1)
        if changed_share <= _SETTLED:
            break

    is_settled = changed_share <= _UNSETTLED and not _most_may_be_on(block, counts, halves, is_on, fdr)
    mean_evidence = np.logaddexp.reduce(evidence) - np.log(n_cells)
    counts_when_off = counts[~is_on].sum() / max(np.sum(~is_on), 1)
    return Calls(np.flatnonzero(is_on), evidence[is_on], float(mean_evidence), is_settled, float(counts_when_off))


def passes_false_discovery_rate(evidence: Array, fdr: float) -> Array:
    """Return which log e-values pass Benjamini and Hochberg's rule, in which the k-th largest needs n / (fdr k)."""
    n_cells = len(evidence)
    needed = np.log(n_cells / (fdr * np.arange(1, n_cells + 1)))
    passing = np.flatnonzero(np.sort(evidence)[::-1] >= needed)
    if not len(passing):
        return np.zeros(n_cells, bool)
    return np.asarray(evidence >= needed[passing[-1]])


def _most_may_be_on(block: CellBlock, counts: Array, halves: list[_Half], is_on: Array, fdr: float) -> bool:
    """Return whether most cells stand out from the very lowest, though the rounds called under half as many.

    With most cells on, the null takes some in, each round calls fewer, and the last calls none.
    """
    null_share = max(_SMALL_NULL_SHARE, _FEWEST_NULL_CELLS / len(counts))
    if null_share > _FIRST_NULL_SHARE:
        return False
    evidence = _cell_evidence(_first_e_values(block, counts, halves, null_share))
    share_above = passes_false_discovery_rate(evidence, fdr).mean()
    return bool(share_above > 0.5 and is_on.mean() < share_above / 2)


def _deal_genes(block: CellBlock, counts: Array) -> list[_Half]:
    """Return the genes in two halves of like counts."""
    log_e_values = np.log(_e_values(block, counts, is_null=np.ones(len(counts), bool)))
    by_sum = np.argsort(-counts.sum(axis=0), kind="stable")
    first, second = by_sum[0::2], by_sum[1::2]
    return [_Half(first, log_e_values[:, second].sum(axis=1)), _Half(second, log_e_values[:, first].sum(axis=1))]


def _first_e_values(block: CellBlock, counts: Array, halves: list[_Half], null_share: float) -> Array:
    """Return cells x genes before any cell is called. Each half of the genes takes its null from the other half.

    A gene's own low counts would make a null that is too low, and nearly every other cell would be called.
    """
    e_values = np.empty(counts.shape)
    for half, level in halves:
        is_null = level <= np.quantile(level, null_share)
        e_values[:, half] = _e_values(block._replace(counts=block.counts[:, half]), counts[:, half], is_null)
    return e_values


def _e_values(block: CellBlock, counts: Array, is_null: Array) -> Array:
    """Return cells x genes of e-values that average 1 in the null cells. `counts` are the block's, dense."""
    null = CellBlock(block.counts[is_null], block.size[is_null], block.stratum[is_null])
    model = CountModel.fit([null], n_strata=int(block.stratum.max()) + 1)
    e_values = model.e_values(np.ascontiguousarray(counts), block.size, block.stratum)
    np.minimum(e_values, largest_e_value(1, len(counts)), out=e_values)
    return np.asarray(e_values / e_values[is_null].mean(axis=0))


def _cell_evidence(e_values: Array) -> Array:
    """Return each cell's log e-value, from cells x genes. It allows for members that do not respond."""
    by_share = [np.log1p(share * (e_values - 1)).sum(axis=1) for share in _RESPONDING_SHARES]
    return np.asarray(np.logaddexp.reduce(by_share) - np.log(len(by_share)))
