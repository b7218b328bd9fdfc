"""The differential test of one group on the network's terms."""

import numpy as np

from .._analysis.differential import TIE, Comparison
from .._analysis.relabel import Design
from .._analysis.sled import QUICK, Leader, sparse_leader
from .._engine.runner import Job, Runner
from .._typing import Array
from .changes import Weighing, find_changes, product_variance
from .unit_terms import Side, unit_terms

BATCHES = 32  # that stand in for samples where cells are permuted
_FEWEST_BATCHES = 4


def batch_design(is_case: Array, rng: np.random.Generator) -> Design:
    """Deal each condition's cells into batches of one size. Swapping those is as valid as swapping cells."""
    n_case = int(np.clip(round(BATCHES * is_case.mean()), _FEWEST_BATCHES, BATCHES - _FEWEST_BATCHES))
    batch = np.zeros(len(is_case), int)
    batch[is_case] = rng.permutation(is_case.sum()) % n_case
    batch[~is_case] = n_case + rng.permutation((~is_case).sum()) % (BATCHES - n_case)
    return Design.of_samples(is_case, batch, None)


def compare_terms(
    sides: list[Side],
    design: Design,
    relabellings: list[Array],
    runner: Runner,
    *,
    anchors: Array | None,
    sparsity: float,
    of_samples: bool,
) -> Comparison:
    """`sides` are the case and the reference, and `relabellings` say which units are cases."""
    n_genes = sides[0].values.shape[1]
    terms = unit_terms(sides, len(design.block), anchors, runner.part(0.3))
    weighing = Weighing(terms, design)
    # Without the scatter, a programme that swings between donors would drown a change that they all share
    spread = np.sqrt((product_variance(terms) + weighing.scatter(terms.sums)) / 2)

    def job(number: int, is_case: Array) -> Job:
        contrast = weighing.contrast(is_case)
        # Lopsided labellings are noisier, and must not look larger for that
        contrast = (contrast / np.sqrt(weighing.sampling_variance(contrast))).astype(np.float32)
        z = np.tensordot(contrast, terms.sums, 1) / spread
        return Job((z, terms.first, terms.second, n_genes, sparsity), number, 1 / (len(relabellings) + 1))

    jobs = (job(*item) for item in enumerate([design.is_case, *relabellings]))
    leaders = dict(runner.part(0.7).run(_leader, jobs))
    reached = sum(leader.statistic >= leaders[0].statistic * TIE for leader in leaders.values())
    changes = find_changes(terms, design, of_samples)

    def matrix(values: Array, fill: float = 0) -> Array:
        return _square(values, terms.first, terms.second, n_genes, fill)

    return Comparison(
        case=matrix(changes.case),
        reference=matrix(changes.reference),
        sled=leaders[0],
        pvalue=reached / len(leaders),
        edge_pvalues=matrix(changes.pval, 1),
        edge_pvalues_adjusted=matrix(changes.pval_adj, 1),
        labels={
            name: matrix(codes.astype(np.int8) + 1)
            for name, codes in (("change", changes.change), ("shape", changes.shape))
        },
    )


def _leader(z: Array, first: Array, second: Array, n_genes: int, sparsity: float) -> Leader:
    leaders = (sparse_leader(_square(channel.astype(float), first, second, n_genes), sparsity, QUICK) for channel in z)
    return max(leaders, key=lambda leader: leader.statistic)


def _square(values: Array, first: Array, second: Array, n_genes: int, fill: float = 0) -> Array:
    matrix = np.full((n_genes, n_genes), fill, values.dtype)
    matrix[first, second] = matrix[second, first] = values
    return matrix
